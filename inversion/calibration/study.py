"""Thermal properties from samples of known thickness."""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _coatwave_errors import InputError
from inversion.calibration import causes
from inversion.calibration.checks import Screened, screen
from inversion.calibration.choice import held_from_the_start, hold_the_unseen, scales, unknowns
from inversion.calibration.fit import Sample, Solution, search, solve
from inversion.calibration.inputs import check_samples, samples_from_arrays
from inversion.model import with_scaled_properties
from inversion.stack import Calibrated, Stack

log = logging.getLogger("coatwave")

_WORST_MISFIT = math.radians(10)  # RMS; beyond it no uncertainty makes a calibration useful
_PLAUSIBLE_MISFIT = math.radians(1)
_VAGUE = 0.5  # std of ln(thickness) of a layer that phase does not show
_SURPRISING = 10.0  # factor between a guess and the property found


@dataclass(frozen=True)
class Calibration:
    stack: Stack  # with the properties found, and their covariance for `invert`
    fitted: Mapping[str, float]  # each property's relative uncertainty, given those that are held
    held: Mapping[str, str]  # why each stays at its guess
    left_out: tuple[int, ...]  # samples that contradict the others
    misfit: float  # rad RMS that neither model nor noise explains; 0 if the model fits
    warnings: tuple[str, ...]


def calibrate(
    stack: Stack,
    frequencies: ArrayLike,
    phases: ArrayLike,
    thicknesses: ArrayLike,
    *,
    phase_std: ArrayLike | None = None,
    thickness_std: ArrayLike | None = None,
    hold: Collection[str] = (),
) -> Calibration:
    """Fit the properties that the samples can show, from the stack's as guesses.

    `phases` is (sample, frequency) in radians, NaN where there is none, and `thicknesses` is
    (sample, fitted layer) in metres. The standard deviations broadcast to them; without them they
    are estimated from the residuals. `hold` names properties that are known, such as
    "paint.effusivity" or "beam_radius". Under a beam the phases are those on its axis.
    """
    samples = samples_from_arrays(stack, frequencies, phases, thicknesses, phase_std, thickness_std)
    names = [hold] if isinstance(hold, str) else hold
    calibration = study(stack, samples, names, noise_known=phase_std is not None).calibration
    for warning in calibration.warnings:
        log.warning("%s", warning)
    return calibration


@dataclass(frozen=True)
class Study:
    """A calibration, and what it takes to repeat it on fewer samples."""

    calibration: Calibration
    guess: Stack
    screened: Screened
    solution: Solution
    uncertain: tuple[str, ...]  # the fitted properties, and those held at a mere guess

    @property
    def plausible(self) -> bool:
        return self.screened.misfit < _PLAUSIBLE_MISFIT and not _surprises(self.solution)

    def without(self, name: str) -> Stack:
        """Fitted again without one sample. What is held, and the noise, stay as decided."""
        rest = [sample for sample in self.screened.samples if sample.name != name]
        solution = solve(self.guess, rest, list(self.solution.shifts), self.solution.shifts)
        return _calibrated(
            self.guess, replace(self.screened, samples=rest), solution, self.uncertain
        )


def study(
    stack: Stack, samples: Sequence[Sample], hold: Collection[str], *, noise_known: bool
) -> Study:
    """`calibrate`, for samples with their own names, frequencies and rings."""
    guess = replace(stack, calibrated=None)
    warnings = check_samples(guess, samples)
    held = held_from_the_start(guess, hold)
    free = [name for name in unknowns(guess) if name not in held]
    start = search(guess, samples, free, starts=len(free) + 1)
    causes.require_our_convention(guess, samples, start)
    screened = screen(guess, samples, start, noise_known)
    warnings += [f"Sample {name} is left out: {why}." for name, why in screened.left_out.items()]
    warnings += _on_the_fit(guess, screened, [n for n in unknowns(guess) if n in held], noise_known)

    solution, unseen = hold_the_unseen(guess, screened.samples, screened.solution)
    warnings += _surprises(solution)
    uncertain = tuple(name for name in unknowns(guess) if name not in hold)
    names = list(solution.shifts)
    own = np.sqrt(np.diag(_covariance(guess, screened, solution, names)[1]))
    calibration = Calibration(
        _calibrated(guess, screened, solution, uncertain),
        fitted=dict(zip(names, own.tolist(), strict=False)),
        held=unseen | held,
        left_out=tuple(i for i, sample in enumerate(samples) if sample.name in screened.left_out),
        misfit=screened.misfit,
        warnings=tuple(warnings),
    )
    return Study(calibration, guess, screened, solution, uncertain)


def rough_fit(stack: Stack, samples: Sequence[Sample], hold: Collection[str]) -> Stack:
    """Nearly the stack that `study` finds, in a fraction of its time."""
    check_samples(stack, samples)
    held = held_from_the_start(stack, hold)
    free = [name for name in unknowns(stack) if name not in held]
    return with_scaled_properties(stack, search(stack, samples, free, starts=1).shifts)


def _surprises(solution: Solution) -> list[str]:
    return [
        f"{name} is {math.exp(shift):.2g} times its guess. Check the layers and the units."
        for name, shift in solution.shifts.items()
        if abs(shift) > math.log(_SURPRISING) and not name.endswith("penetration_depth")
    ]


def _on_the_fit(
    guess: Stack, screened: Screened, held: Collection[str], noise_known: bool
) -> list[str]:
    """Warnings, or else the refusal of a fit that is too poor to use."""
    found, warnings = screened.solution, []
    if found.rms > _WORST_MISFIT or (found.astray and screened.misfit):
        raise InputError(
            f"the model cannot fit these samples: it misses their phases by "
            f"{math.degrees(found.rms):.2g}° RMS. "
            f"{causes.likely_cause(guess, screened.samples, found, held)}"
        )
    if screened.misfit:
        warnings.append(
            f"The model does not fit: it misses the phases by {math.degrees(screened.misfit):.2g}° "
            "RMS more than noise explains, and the calibration's uncertainty is widened for that. "
            + causes.likely_cause(guess, screened.samples, found, held)
        )
    elif noise_known and screened.noise_factor > 1:
        warnings.append(
            f"The phases scatter {screened.noise_factor:.2g} times as much as stated, and the "
            "calibration's uncertainty is widened for that."
        )
    if screened.scatter:
        warnings.append(
            f"The known thicknesses disagree with the phases by {100 * screened.scatter:.2g} % "
            "more than their stated uncertainty. That may be the coating's or the model's doing, "
            "so every later result carries it. If it is the gauge's, state its uncertainty."
            + "".join(f" Check {name}, which is held." for name in held if name in scales(guess))
        )
    return warnings


def _calibrated(
    guess: Stack, screened: Screened, solution: Solution, uncertain: Sequence[str]
) -> Stack:
    names, covariance = _covariance(guess, screened, solution, uncertain)
    known = np.array([sample.thickness for sample in screened.samples])
    ranges = zip(known.min(axis=0).tolist(), known.max(axis=0).tolist(), strict=True)
    return replace(
        with_scaled_properties(guess, solution.shifts),
        calibrated=Calibrated(tuple(names), tuple(map(tuple, covariance.tolist())), tuple(ranges)),
    )


def _covariance(
    guess: Stack, screened: Screened, solution: Solution, uncertain: Sequence[str]
) -> tuple[list[str], NDArray]:
    """The mean square error of ln(property), also of those that are held at a guess.

    A guess is as wrong as the samples and `GUESS_STD` allow, and the fitted properties have made
    up for that as far as they can: the covariance holds both.
    """
    samples = [sample.noisier(screened.caution) for sample in screened.samples]
    linear = solve(guess, samples, uncertain, solution.shifts, solution.offsets, descend=False)
    covariance = linear.covariance + np.outer(linear.step, linear.step)
    names = list(uncertain)
    if screened.scatter or screened.misfit:
        # Only diffusivity is widened. It leaves no residual, so a misfit stays flagged later.
        names += [name for name in scales(guess) if name not in names]
        covariance = np.pad(covariance, (0, len(names) - len(uncertain)))
        at = [names.index(name) for name in scales(guess)]
        covariance[np.ix_(at, at)] += 4 * _unexplained(guess, screened, solution)  # L ∝ √α
    return names, (covariance + covariance.T) / 2


def _unexplained(guess: Stack, screened: Screened, solution: Solution) -> NDArray:
    """The covariance of ln(thickness) that no number of samples averages away.

    As much of a model's error as shows in a sample's residuals is taken to hide in its thickness.
    """
    identity, points = np.eye(len(guess.fitted)), solution.points
    covariance = screened.scatter**2 * identity
    if screened.misfit:
        known = np.array([sample.thickness for sample in screened.samples])
        slope = points.compare(with_scaled_properties(guess, solution.shifts), known.T)[1]
        shown = max(solution.freedom / len(known), 1.0)  # each sample's chi-square
        present = np.flatnonzero(known.any(axis=1))
        for index in present:
            own = points.whiten((slope * (points.sample == index)).T)
            covariance += np.linalg.inv(own.T @ own / shown + identity / _VAGUE**2) / len(present)
    return covariance
