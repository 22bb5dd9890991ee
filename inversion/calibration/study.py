"""A stack's terms from samples of known thickness."""

import logging
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from _coatwave_errors import InputError
from inversion.calibration import choice
from inversion.calibration.causes import likely_cause
from inversion.calibration.checks import Screened, screen
from inversion.calibration.fit import Guess, Solution, solve
from inversion.calibration.inputs import check_samples, samples_from_arrays
from inversion.calibration.samples import Sample
from inversion.calibration.search import (
    effects_prior,
    scenario_guess,
    search_effects,
    search_properties,
)
from inversion.calibration.uncertainty import calibrated_stack, covariance
from inversion.conventions import PhaseConvention
from inversion.estimation import Prior
from inversion.estimation.priors import GUESSED_DIFFUSIVITY
from inversion.properties import SHEET, with_properties
from inversion.stack import Stack

log = logging.getLogger("coatwave")

_WORST_MISFIT = math.radians(10)  # RMS; beyond it no uncertainty makes a calibration useful
_SURPRISING = 10.0  # factor between a guess and the property found
_FITS_WELL = 0.2  # the chance of so large a chi-square, above which no effect is looked for
_EFFECTS_SHOW = 14.0  # chi-square that they must save; noise alone lets them save about 2
_USUAL_MISFIT = math.radians(0.5)  # RMS, which counts as much as a guess that is 1σ off
_PLAUSIBLE = 4.0  # chi-square of misfit and guesses together, beyond 1 for each property
_CLEARLY_BETTER = 3.0  # factor on that chi-square, for another convention
_UNPHYSICAL = "the fit would give its layer a heat capacity that no solid has"

Fits = Callable[[Sequence[Sample]], bool]


@dataclass(frozen=True)
class Calibration:
    stack: Stack  # with the terms found, and their covariance for `invert`
    fitted: Mapping[str, float]  # each property's relative uncertainty, given those that are held
    held: Mapping[str, str]  # why each stays at its guess
    left_out: tuple[int, ...]  # samples that contradict the others
    misfit: float  # rad RMS that neither model nor noise explains; 0 if the model fits
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Task:
    """What is to be calibrated, apart from the samples."""

    stack: Stack
    hold: Collection[str] = ()
    noise_known: bool = True
    effects: bool = True  # whether effects and a sheet are fitted too
    referenced: bool = True  # whether the phases are counted from those of a known sample


@dataclass(frozen=True)
class Study:
    """A calibration, and what it takes to repeat it on fewer samples."""

    calibration: Calibration
    guess: Stack
    screened: Screened
    solution: Solution
    uncertain: tuple[str, ...]  # the fitted terms, and those held at a mere guess

    def without(self, name: str) -> Stack:
        """Fitted again without one sample. What is held, and the noise, stay as decided."""
        rest, whole = [s for s in self.screened.samples if s.name != name], self.solution
        solution = solve(whole.guess, rest, list(whole.shifts), whole.shifts)
        return calibrated_stack(replace(self.screened, samples=rest), solution, self.uncertain)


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

    If the stack states an effect or a sheet, those that it does not state exactly are fitted too.
    """
    samples = samples_from_arrays(stack, frequencies, phases, thicknesses, phase_std, thickness_std)
    task = Task(
        as_guess(stack),
        [hold] if isinstance(hold, str) else hold,
        noise_known=phase_std is not None,
        effects=bool(stack.effects or stack.substrate.thickness),
    )
    if advice := _convention_advice(samples, fits_far_better(task, samples)):
        raise InputError(advice)
    calibration = study(task, samples).calibration
    for warning in calibration.warnings:
        log.warning("%s", warning)
    return calibration


def _convention_advice(samples: Sequence[Sample], fits: Fits) -> str:
    ours = PhaseConvention()
    for other in ours.others():
        if fits([replace(s, phase=ours.reread(s.phase, other)) for s in samples]):
            steps = ["their sign is reversed"] * other.lag_positive
            steps += ["45° are added"] * other.includes_45
            return (
                f"the phases fit this stack only if {' and '.join(steps)}. Here a lag is negative, "
                "and a thick homogeneous sample has phase 0"
            )
    return ""


def fits_far_better(task: Task, samples: Sequence[Sample]) -> Fits:
    """The test of these samples as another convention would have read them.

    With the wrong sign a good insulator fits as a good conductor, so the guesses count too.
    """
    plain, plausible = replace(task, effects=False), _PLAUSIBLE + len(choice.unknowns(task.stack))

    def implausibility(fit: Solution) -> float:
        return (fit.rms / _USUAL_MISFIT) ** 2 + fit.surprise

    @cache
    def as_read(effects: bool) -> float:
        return implausibility(rough_fit(replace(task, effects=effects), samples))

    def fits(other: Sequence[Sample]) -> bool:
        if as_read(effects=False) < plausible:
            return False
        bar = max(_CLEARLY_BETTER * implausibility(rough_fit(plain, other)), plausible)
        return as_read(effects=False) > bar and as_read(effects=task.effects) > bar

    return fits


def as_guess(stack: Stack) -> Stack:
    """Without its calibration, and without the effects and the sheet which that has found."""
    found = stack.calibrated.properties if stack.calibrated else ()
    effects = {name: size for name, size in stack.stated_effects.items() if name not in found}
    stack = with_properties(stack, {SHEET: math.inf} if SHEET in found else {})
    return replace(stack, calibrated=None, effects=effects)


def study(task: Task, samples: Sequence[Sample]) -> Study:
    """`calibrate`, for samples with their own names, frequencies and rings."""
    stack, warnings = task.stack, check_samples(task.stack, samples)
    held = choice.held_from_the_start(stack, task.hold)
    exact = set(task.hold)
    if task.effects and choice.SCALE in held:  # the effects take up what little it does
        exact.add(choice.SCALE)
    while True:
        plain, start = _searched(task, samples, held, thorough=True)
        screened = screen(samples, start, task.noise_known)
        beyond = choice.unphysical(screened.solution)
        if not beyond or len(beyond) == len(plain.shifts):
            break
        held |= dict.fromkeys(beyond, _UNPHYSICAL)
        exact.update(beyond)
        warnings += [f"{name} stays at its guess: {_UNPHYSICAL}." for name in beyond]
    warnings += [f"Sample {name} is left out: {why}." for name, why in screened.left_out.items()]
    warnings += _on_the_fit(screened, [n for n in choice.unknowns(stack) if n in held], task)

    solution = screened.solution
    if task.effects:
        solution = _simplest(screened, plain, _prior(task, samples))
    solution, unseen = choice.hold_the_unseen(screened.samples, solution, screened.noise.misfit > 0)
    warnings += _surprises(solution)
    properties = choice.unknowns(stack)
    effects = [name for name in solution.guess.widths if name not in properties]
    uncertain = (*(name for name in properties if name not in exact), *effects)
    names = [name for name in solution.shifts if name in properties]
    own = np.sqrt(np.diag(covariance(screened, solution, [*names, *effects])[1]))
    calibration = Calibration(
        calibrated_stack(screened, solution, uncertain),
        fitted=dict(zip(names, own.tolist(), strict=False)),
        held=unseen | held,
        left_out=tuple(i for i, sample in enumerate(samples) if sample.name in screened.left_out),
        misfit=screened.noise.misfit,
        warnings=tuple(warnings),
    )
    return Study(calibration, stack, screened, solution, uncertain)


def rough_fit(task: Task, samples: Sequence[Sample]) -> Solution:
    """Nearly what `study` finds, in a fraction of its time."""
    check_samples(task.stack, samples)
    held = choice.held_from_the_start(task.stack, task.hold)
    return _searched(task, samples, held, thorough=False)[1]


def _prior(task: Task, samples: Sequence[Sample]) -> Prior:
    lowest = min(float(sample.frequencies.min()) for sample in samples)
    return effects_prior(task.stack, lowest, task.referenced, task.hold)


def _searched(
    task: Task, samples: Sequence[Sample], held: Collection[str], thorough: bool
) -> tuple[Solution, Solution]:
    """With the properties alone, and with all that the task fits."""
    stack = task.stack
    free = [name for name in choice.unknowns(stack) if name not in held]
    # A sheet's echo would else pass for any diffusivity.
    widths = {"substrate.diffusivity": GUESSED_DIFFUSIVITY} if stack.substrate.thickness else {}
    plain = search_properties(Guess(stack, widths), samples, free, 1 + thorough * len(free))
    if not task.effects:
        return plain, plain
    prior = _prior(task, samples)
    if task.noise_known:
        stated = solve(scenario_guess(plain.guess, prior, 0), samples, free, plain.shifts)
        freedom = max(len(stated.residual) - stated.fitted_terms, 1.0)
        if stated.objective - stated.surprise < chdtri(freedom, _FITS_WELL):
            return plain, stated
    return plain, search_effects(plain, samples, prior)


def _simplest(screened: Screened, plain: Solution, prior: Prior) -> Solution:
    """Effects and sheet stay as stated if the samples allow it, so that none follows the noise."""
    full, guess = screened.solution, scenario_guess(plain.guess, prior, 0)
    stated = solve(guess, screened.samples, list(plain.shifts), plain.shifts, full.offsets)
    return stated if stated.objective - full.objective < _EFFECTS_SHOW else full


def _surprises(solution: Solution) -> list[str]:
    return [
        f"{name} is {math.exp(shift):.2g} times its guess. Check the layers and the units."
        for name, shift in solution.shifts.items()
        if abs(shift) > math.log(_SURPRISING) and name.endswith(("usivity", "beam_radius"))
    ]


def _on_the_fit(screened: Screened, held: Collection[str], task: Task) -> list[str]:
    """Warnings, or else the refusal of a fit that is too poor to use."""
    found, noise, warnings = screened.solution, screened.noise, []
    if found.rms > _WORST_MISFIT:
        raise InputError(
            f"the model cannot fit these samples: it misses their phases by "
            f"{math.degrees(found.rms):.2g}° RMS. {likely_cause(screened.samples, found, held)}"
        )
    if noise.misfit:
        warnings.append(
            f"The model does not fit: it misses the phases by {math.degrees(noise.misfit):.2g}° "
            "RMS more than noise explains, and the calibration's uncertainty is widened for that. "
            + likely_cause(screened.samples, found, held)
        )
    elif noise.assumed:
        warnings.append(
            "The phases are too few to show their noise, which is taken as "
            f"{math.degrees(noise.assumed):.2g}°. State their uncertainty if you know it."
        )
    elif task.noise_known and noise.factor > 1:
        warnings.append(
            f"The phases scatter {noise.factor:.2g} times as much as stated, and the "
            "calibration's uncertainty is widened for that."
        )
    if screened.scatter:
        scales = choice.scales(task.stack)
        warnings.append(
            f"The known thicknesses disagree with the phases by {100 * screened.scatter:.2g} % "
            "more than their stated uncertainty. That may be the coating's or the model's doing, "
            "so every later result carries it. If it is the gauge's, state its uncertainty."
            + "".join(f" Check {name}, which is held." for name in held if name in scales)
        )
    return warnings
