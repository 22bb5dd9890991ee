"""Whether another instrument's phases fit under the convention that was stated, or another."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coatwave.analysis.observations import Observed, under_recipe
from coatwave.analysis.unstated_noise import MOST_STD
from coatwave.config.recipe import Recipe
from coatwave.run import Run
from coatwave.tables.phases import LEAST_STD, Convention
from inversion import Flag
from inversion.conventions import PhaseConvention

_TILES = 16  # along an image's longer side
_ODDS = 20  # by which another convention must fit better than one that seems to fit
_CLEARLY_BETTER = 2.0  # factor between two misfits; within it, conventions are named together
_TOLERATED = MOST_STD / 2  # rad; the least noise of a trial, so that small effects still fit
_FULL_TURN = 6.3  # 2π, as it may be rounded; a larger number cannot be in radians
_MOSTLY_UNFIT = (
    "Most of the image fits no thickness, and no frequency is to spare for checking the rest. "
    "Add a frequency, or crop the image to the part."
)


def other_conventions(
    runs: Sequence[Run],
) -> Iterator[tuple[Convention, list[Run]]]:
    """Each other convention, with the runs as it would have read them. Ours stay as they are."""
    imported = [run for run in runs if run.provenance.is_imported]
    if not imported:
        return
    stated = Convention.of(imported[0])
    may_be_radians = all(
        run.provenance.phase_unit == "assumed"
        and np.nanmax(np.abs(stated.from_model(run.phase))) < math.radians(_FULL_TURN)
        for run in imported
    )
    for other in _meaning(stated).others(may_be_radians):
        yield Convention(*other), [_read_as(run, other) for run in runs]


def _meaning(convention: Convention) -> PhaseConvention:
    return PhaseConvention(convention.lag_positive, convention.includes_45, convention.radians)


def _read_as(run: Run, other: PhaseConvention) -> Run:
    if not run.provenance.is_imported:
        return run
    phase = _meaning(Convention.of(run)).reread(run.phase, other)
    return run.with_waves(phase=phase).noting(phase_convention=Convention(*other).options)


def convention_advice(runs: Sequence[Run], fits: Callable[[list[Run]], bool]) -> str:
    """For runs that do not fit: the options under which `fits` says they do. Empty if none."""
    return _advice([other for other, changed in other_conventions(runs) if fits(changed)])


def _advice(fitting: Sequence[Convention]) -> str:
    if not fitting:
        return ""
    return (
        f"The phases do not fit as they were read, but they do {_options(fitting)}. "
        "Check what your instrument means by phase, and run again."
    )


def _options(conventions: Sequence[Convention]) -> str:
    return ", or ".join(
        f"with {other.options}" if other.options else "without any option for the convention"
        for other in conventions
    )


@dataclass(frozen=True)
class Finding:
    wrong: bool = False  # no phase can be trusted as it was read
    advice: str = ""


@dataclass(frozen=True)
class _Trial:
    fits: bool
    misfit: float  # rad, RMS at a typical point
    freedom: float


def check_convention(recipe: Recipe, run: Run) -> Finding:
    """Fit the recipe under every convention. One alone may fit well enough by chance."""
    stated = _meaning(Convention.of(run))
    own = _trial(recipe, run)
    trials = {other: _trial(recipe, changed) for other, (changed,) in other_conventions([run])}
    # Misfits are compared in the file's own numbers, in which radians look small.
    gains = {
        other: own.misfit * stated.stretch_to(_meaning(other)) / max(trial.misfit, LEAST_STD / 2)
        for other, trial in trials.items()
        if trial.fits
    }
    best = max(gains.values(), default=0.0)
    fitting = [
        other for other in gains if gains[other] >= best / _CLEARLY_BETTER or own.freedom < 1
    ]
    if not own.fits and fitting and (best > _CLEARLY_BETTER or own.freedom < 1):
        return Finding(True, _advice(fitting))
    if own.freedom < 1 and not own.fits and run.is_image:
        # The rest of the image fits as any phase within the model's range would.
        return Finding(True, _MOSTLY_UNFIT)
    if own.freedom < 1:
        return Finding(False, "With no frequency to spare, nothing checks convention or recipe.")
    if best > max(_CLEARLY_BETTER, _ODDS ** (1 / own.freedom)):
        return Finding(True, _advice(fitting))
    if best > 1:
        advice = f"The phases also fit {_options(fitting)}. Check the instrument's convention."
        return Finding(False, advice)
    return Finding()


def _trial(recipe: Recipe, run: Run) -> _Trial:
    observed = _points(recipe, run)
    usable = np.isfinite(observed.phase)
    some = usable.any(axis=0)
    if not some.any():
        return _Trial(False, math.inf, 0)
    tolerance = np.full(usable.shape, _TOLERATED)
    if run.provenance.noise_is_known:
        tolerance = np.fmax(observed.noise, tolerance)
    fit = replace(observed, noise=tolerance, common=0 * observed.common).fit()
    freedom = usable.sum(axis=0)[some] - len(observed.stack.fitted)
    variance = np.nanmean(np.where(usable, tolerance**2, np.nan)[:, some], axis=0)
    misfit = np.sqrt(fit.chi_square[some] * variance / np.maximum(freedom, 1))
    failed = fit.total_flags[some] & (Flag.POOR_FIT | Flag.AT_BOUND) != 0
    mostly_fits = bool(2 * failed.sum() < failed.size)
    return _Trial(mostly_fits, float(np.median(misfit)), float(np.median(freedom)))


def _points(recipe: Recipe, run: Run) -> Observed:
    """A table's samples, or an image's tiles, in which noise no longer hides a misfit."""
    observed = under_recipe(recipe, run)[1]
    if not run.is_image:
        return observed
    return observed.binned(min(math.ceil(max(observed.flags.shape) / _TILES), _TILES))
