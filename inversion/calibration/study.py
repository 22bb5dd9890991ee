"""A stack's terms from samples of known thickness."""

import logging
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from numpy.typing import ArrayLike

from _coatwave_errors import InputError
from inversion.calibration import choice
from inversion.calibration.causes import likely_cause
from inversion.calibration.checks import Screened, screen
from inversion.calibration.fit import Solution, holding
from inversion.calibration.inputs import check_samples, samples_from_arrays
from inversion.calibration.samples import Sample
from inversion.calibration.search import PLAIN, other_beam, prior_for, search
from inversion.calibration.uncertainty import calibrated_stack, covariance
from inversion.conventions import PhaseConvention
from inversion.priors import GUESSED_PROPERTY, MODEL_ERRORS, Prior, stated_widths
from inversion.properties import SHEET, with_properties
from inversion.stack import Stack

log = logging.getLogger("coatwave")

_WORST_MISFIT = math.radians(10)  # RMS; beyond it no uncertainty makes a calibration useful
_SURPRISING = 10.0  # factor between a guess and the property found
_EFFECTS_SHOW = 14.0  # chi-square that effects must save; noise alone lets them save about 2
_USUAL_MISFIT = math.radians(0.5)  # RMS, which counts as much as a guess that is 1σ off
_PLAUSIBLE = 4.0  # chi-square of misfit and guesses together, beyond 1 for each property
_CLEARLY_BETTER = 3.0  # factor on that chi-square, for another convention
_UNPHYSICAL = "the fit would give its layer a heat capacity that no solid has"

Fits = Callable[[Sequence[Sample]], bool]


@dataclass(frozen=True)
class Calibration:
    stack: Stack  # with the terms found, and their covariance for `invert`
    fitted: Mapping[str, float]  # each property's relative uncertainty
    held: Mapping[str, str]  # why each stays at its guess
    left_out: tuple[int, ...]  # samples that contradict the others
    misfit: float  # rad RMS that neither model nor noise explains; 0 if the model fits
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Task:
    """What is to be calibrated, apart from the samples."""

    stack: Stack  # if it is calibrated already, that calibration is the prior of this one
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
    uncertain: Prior  # in which the terms that are held at a mere guess are free, too

    def without(self, panel: str) -> Stack:
        """Fitted again without one panel. What is held, and the errors, stay as decided."""
        rest = [sample for sample in self.solution.problem.samples if sample.panel_name != panel]
        return calibrated_stack(self.screened, self.solution.refitted(samples=rest), self.uncertain)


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
    plain, properties = replace(task, effects=False), choice.unknowns(task.stack)
    plausible = _PLAUSIBLE + len(properties)

    def implausibility(fit: Solution) -> float:
        return (fit.rms / _USUAL_MISFIT) ** 2 + sum(
            x**2 for name, x in fit.shifts.items() if name in properties
        ) / GUESSED_PROPERTY**2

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
    uncertain = prior_for(stack, samples, exact, task.effects, task.referenced)
    least_error = MODEL_ERRORS[0] * task.effects
    while True:
        start = search(stack, holding(uncertain, held), samples, thorough=True)
        start = replace(start.problem, samples=samples).solved(
            [start.scenario], start.coordinates[None]
        )
        screened = screen(start, least_error, task.noise_known)
        if (other := other_beam(screened.solution)) is not screened.solution:
            screened = screen(other.refitted(samples=samples), least_error, task.noise_known)
        beyond = choice.unphysical(screened.solution)
        if not beyond or set(choice.unknowns(stack)) <= {*held, *beyond}:
            break
        held |= dict.fromkeys(beyond, _UNPHYSICAL)
        uncertain = holding(uncertain, beyond)
        warnings += [f"{name} stays at its guess: {_UNPHYSICAL}." for name in beyond]
    warnings += [f"Sample {name} is left out: {why}." for name, why in screened.left_out.items()]
    warnings += _on_the_fit(screened, [n for n in choice.unknowns(stack) if n in held], task)

    solution = screened.solution
    if solution.scenario != PLAIN:
        # Effects and sheet stay as stated if the samples allow it, so that none follows the noise.
        plain = solution.refitted(PLAIN)
        solution = plain if plain.cost - solution.cost < _EFFECTS_SHOW else solution
    unseen: dict[str, str] = {}
    if stack.calibrated is None:  # or else what these samples do not show is known from before
        solution, unseen = choice.hold_the_unseen(solution, screened.misfit > 0)
    warnings += _surprises(solution)
    calibrated = calibrated_stack(screened, solution, uncertain)
    calibration = Calibration(
        calibrated,
        fitted=_relative_std(screened, solution, uncertain, [*held]),
        held=unseen | held,
        left_out=tuple(i for i, sample in enumerate(samples) if sample.name in screened.left_out),
        misfit=screened.misfit,
        warnings=tuple(warnings),
    )
    return Study(calibration, stack, screened, solution, uncertain)


def rough_fit(task: Task, samples: Sequence[Sample]) -> Solution:
    """Nearly what `study` finds, in a fraction of its time."""
    check_samples(task.stack, samples)
    held = choice.held_from_the_start(task.stack, task.hold)
    prior = prior_for(task.stack, samples, held, task.effects, task.referenced)
    return search(task.stack, prior, samples, thorough=False)


def _relative_std(
    screened: Screened, solution: Solution, uncertain: Prior, given: list[str]
) -> dict[str, float]:
    """Of each fitted property. One that is `given` adds the ± that the stack states for it."""
    stack = solution.problem.guess
    width, stated = uncertain.width.copy(), stated_widths(stack)
    for name in {*given} & {*uncertain.names}:
        width[:, uncertain.names.index(name)] = stated.get(name, 0.0)
    names, matrix = covariance(screened, solution, replace(uncertain, width=width))
    fitted = (name for name in solution.shifts if name in choice.unknowns(stack))
    return {name: math.sqrt(matrix[names.index(name), names.index(name)]) for name in fitted}


def _surprises(solution: Solution) -> list[str]:
    return [
        f"{name} is {math.exp(shift):.2g} times its guess. Check the layers and the units."
        for name, shift in solution.shifts.items()
        if abs(shift) > math.log(_SURPRISING) and name.endswith(("usivity", "beam_radius"))
    ]


def _on_the_fit(screened: Screened, held: Collection[str], task: Task) -> list[str]:
    """Warnings, or else the refusal of a fit that is too poor to use."""
    found, errors, warnings = screened.solution, screened.errors, []
    if found.rms > _WORST_MISFIT:
        raise InputError(
            f"the model cannot fit these samples: it misses their phases by "
            f"{math.degrees(found.rms):.2g}° RMS. {likely_cause(found, held)}"
        )
    if screened.misfit:
        warnings.append(
            f"The model does not fit: it misses the phases by {math.degrees(screened.misfit):.2g}° "
            "RMS, which is more than noise explains. The calibration's uncertainty is widened for "
            "that. " + likely_cause(found, held)
        )
    elif screened.assumed:
        warnings.append(
            "The phases are too few to show their noise, which is taken as "
            f"{math.degrees(screened.assumed):.2g}°. State their uncertainty if you know it."
        )
    elif task.noise_known and errors.noise_factor > 1:
        warnings.append(
            f"The phases scatter {errors.noise_factor:.2g} times as much as stated, and the "
            "calibration's uncertainty is widened for that."
        )
    if errors.gauge_share or errors.gauge_length:
        by = f"{100 * errors.gauge_share:.2g} %"
        by = f"{1e6 * errors.gauge_length:.2g} µm" if errors.gauge_length else by
        scales = choice.scales(task.stack)
        warnings.append(
            f"The known thicknesses disagree with the phases by {by} "
            "more than their stated uncertainty. That may be the coating's or the model's doing, "
            "so every later result carries it. If it is the gauge's, state its uncertainty."
            + "".join(f" Check {name}, which is held." for name in held if name in scales)
        )
    return warnings
