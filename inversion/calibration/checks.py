"""Whether the samples agree with the model and with each other, and what to do if not.

With every thickness left free, a misfit can only be the phases' or the model's. Whatever misfit
the known thicknesses then add is theirs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, fdtri, ndtri, stdtrit

from inversion.calibration.fit import Solution, solve
from inversion.calibration.samples import Sample

_CHANCE = 1e-3  # that sound samples fail a test
_COVERED = 0.975  # the quantile at which an estimated noise is to cover as a known one would
_UNKNOWN = 0.7  # a spread of ln(thickness) that leaves it to the phases
_FEWEST_SPARE = 3  # degrees of freedom that a test needs
_LEAST_NOISE = 1e-5  # rad; what a fit in single precision can use
_ROUNDING = 3 * _LEAST_NOISE  # residuals below it are the arithmetic's
_ASSUMED_NOISE = math.radians(0.3)  # of a modest instrument, where nothing tells the noise
_MOST_REWEIGHTINGS, _SAME_WEIGHT = 4, 1.4  # a fit is repeated until its noise moves by less
_UNDERSTATED = 2.0  # noise is seldom stated too low by more
_SERIAL_SIGMAS = 3.0  # of the correlation between the residuals at neighbouring frequencies

_FEWEST_TO_OUTVOTE = 4  # samples, of which one can be called an outlier
_OUTLIER_SUSPECTED, _OUTLIER_PROVEN = 4.0, 10.0  # its chi-square over that of the others
_LEAST_MISLABEL = 0.05  # of the thickness; less may be the gauge's ordinary error
_MOST_MISLABELLED = 2  # labels get swapped, and then each hides the other
_LEAST_SCATTER, _SCATTER_PRECISION = 1e-5, 0.05  # relative, of the search for the labels' scatter


@dataclass(frozen=True)
class Noise:
    """What the residuals tell of the phases' errors."""

    factor: float = 1.0  # on the noise that was given
    misfit: float = 0.0  # rad RMS that is systematic; 0 if the model fits
    student: float = 1.0  # Student's factor on a noise that is estimated, for the covariance only
    assumed: float = 0.0  # rad, if the noise is neither stated nor can be estimated


@dataclass(frozen=True)
class Screened:
    """The samples to calibrate on, with errors as large as the fit shows them to be."""

    samples: list[Sample]
    solution: Solution
    left_out: dict[str, str]  # by name, why
    noise: Noise
    scatter: float  # of ln(thickness), beyond the stated uncertainty


def screen(samples: Sequence[Sample], start: Solution, noise_known: bool) -> Screened:
    left_out = {}
    # A mislabelled sample can have led the search astray, so the guesses get a second chance.
    unlabelled = min(
        (
            _without_labels(samples, begin, noise_known)
            for begin in (start, replace(start, shifts=dict.fromkeys(start.shifts, 0.0)))
        ),
        key=lambda solution: solution.chi_square,
    )
    if outlier := _outlier(samples, unlabelled, noise_known):
        index, unlabelled = outlier
        left_out[samples[index].name] = (
            "its phases fit no thickness of this coating, while the other samples do. Check that "
            "they are the right ones, and measured like the others"
        )
        samples = [s for i, s in enumerate(samples) if i != index]

    # In few phases, free thicknesses take up all the noise.
    labels_needed = not noise_known and unlabelled.freedom < _FEWEST_SPARE
    judged = _reweighted(samples, start, noise_known) if labels_needed else unlabelled
    noise = _judge_noise(judged, noise_known)
    samples = [s.noisier(noise.factor) for s in samples]

    wrong: dict[str, str] = {}
    scatter = 0.0
    if not labels_needed and len(samples) > 1:
        freedom = math.inf if noise_known else judged.freedom
        wrong, scatter = _Labels(samples, unlabelled, freedom).verdict()
    kept = [s.vaguer(scatter) for s in samples if s.name not in wrong]
    solution = min(
        (solve(start.guess, kept, list(b.shifts), b.shifts) for b in (start, unlabelled)),
        key=lambda solution: solution.objective,
    )
    return Screened(kept, solution, left_out | wrong, noise, scatter)


def _reweighted(samples: Sequence[Sample], start: Solution, noise_known: bool) -> Solution:
    """A fit that is weighted by the noise that it finds, if none is known."""
    solution = solve(start.guess, samples, list(start.shifts), start.shifts)
    points, weighted = solution.points, 1.0
    for _ in range(0 if noise_known else _MOST_REWEIGHTINGS):
        factor = _noise_factor(solution)
        change = max(factor / weighted, weighted / factor)
        if solution.freedom < _FEWEST_SPARE or change < _SAME_WEIGHT:
            break
        weighted, solution = factor, solution.refitted([s.noisier(factor) for s in samples])
        solution = replace(solution, points=points, whitened=solution.whitened * factor)
    return solution


def _without_labels(samples: Sequence[Sample], start: Solution, noise_known: bool) -> Solution:
    return _reweighted([s.vaguer(_UNKNOWN) for s in samples], start, noise_known)


def _noise_factor(solution: Solution) -> float:
    least = _LEAST_NOISE / solution.points.noise.max()
    return max(math.sqrt(solution.chi_square / max(solution.freedom, 1.0)), least)


def _too_large(solution: Solution) -> bool:
    return bool(solution.chi_square > chdtri(max(solution.freedom, 1.0), _CHANCE))


def _patterned(solution: Solution) -> bool:
    """Whether residuals follow the thickness at each frequency, or run smoothly along them."""
    points, values = solution.points, solution.whitened
    if np.abs(solution.residual).max() < _ROUNDING:
        return False
    # An F-test of a straight line through each frequency's residuals.
    explained, terms = 0.0, 0
    for row in np.unique(points.row):
        at = points.row == row
        total = points.total[at] / points.total.max()
        line = np.column_stack([total**0, total]) / points.noise[at, None]
        coefficients, _, rank, _ = np.linalg.lstsq(line, values[at])
        explained, terms = explained + np.square(line @ coefficients).sum(), terms + int(rank)
    between = solution.freedom * terms / len(values)
    within = solution.freedom - between
    if within >= _FEWEST_SPARE:
        limit = fdtri(between, within, 1 - _CHANCE / 2) * between / within  # one of two tests
        if explained > limit * (solution.chi_square - explained):
            return True
    order = np.lexsort((points.row, points.ring))
    pairs = (values[order][1:] * values[order][:-1])[np.diff(points.ring[order]) == 0]
    return bool(pairs.sum() * math.sqrt(len(values)) > _SERIAL_SIGMAS * solution.chi_square)


def _judge_noise(fit: Solution, noise_known: bool) -> Noise:
    if noise_known and not _too_large(fit):
        return Noise()
    factor, given = _noise_factor(fit), float(np.median(fit.points.noise))
    if not noise_known and fit.freedom < _FEWEST_SPARE:
        factor = max(factor, _ASSUMED_NOISE / given)
        return Noise(factor, assumed=factor * given)
    if not (_patterned(fit) or (noise_known and factor > _UNDERSTATED)):
        student = stdtrit(max(fit.freedom, 1.0), _COVERED) / ndtri(_COVERED)
        return Noise(factor, student=float(student))
    beyond_noise = 1 - factor**-2 if noise_known else 1.0
    return Noise(factor, misfit=math.sqrt(beyond_noise) * fit.rms)


def _outlier(
    samples: Sequence[Sample], fit: Solution, noise_known: bool
) -> tuple[int, Solution] | None:
    """The one sample without which the model fits, and that fit."""
    if len(samples) < _FEWEST_TO_OUTVOTE or (noise_known and not _too_large(fit)):
        return None
    shares = np.bincount(fit.points.sample, fit.whitened**2)
    worst = int(shares.argmax())
    suspected = shares[worst] >= _OUTLIER_SUSPECTED * np.median(shares)
    if not suspected or np.abs(fit.residual).max() < _ROUNDING:
        return None
    rest = _without_labels([s for i, s in enumerate(samples) if i != worst], fit, noise_known)
    own = fit.freedom - rest.freedom
    if rest.freedom < _FEWEST_SPARE or round(own) < 1:
        return None
    level = max(rest.chi_square / rest.freedom, 1.0 if noise_known else 0.0)
    limit = max(fdtri(own, rest.freedom, 1 - _CHANCE / len(samples)), _OUTLIER_PROVEN)
    stands_out = (fit.chi_square - rest.chi_square) / own > limit * level
    fits = not (_too_large(rest) if noise_known else _patterned(rest))
    return (worst, rest) if stands_out and fits else None


class _Labels:
    """What the known thicknesses add to the misfit of a fit that leaves them free: F-tests."""

    _SCATTER_CHANCE = 3 * _CHANCE  # a false alarm only widens the uncertainty
    _MISLABEL_CHANCE = 2 * _CHANCE  # shared among the samples

    def __init__(self, samples: Sequence[Sample], start: Solution, noise_freedom: float) -> None:
        self._samples = samples
        self._noise_freedom = min(noise_freedom, 1e6)  # the F-distribution takes no infinity
        self._unlabelled = start.refitted([s.vaguer(_UNKNOWN) for s in samples])

    def verdict(self) -> tuple[dict[str, str], float]:
        """The mislabelled samples with the reason, and the scatter of the others."""
        scatter = self._scatter([])[0]
        if not scatter:
            return {}, 0.0
        offsets = self._unlabelled.offsets
        apart = np.abs(offsets - np.median(offsets, axis=1, keepdims=True)).max(axis=0)
        ranked = [int(i) for i in np.argsort(-apart) if apart[i] > _LEAST_MISLABEL]
        minority = (len(self._samples) - 1) // 2
        for count in range(min(len(ranked), minority, _MOST_MISLABELLED), 0, -1):
            doubted = ranked[:count]
            rest, freedom = self._scatter(doubted)
            base = self._fit(rest, doubted)
            if all(self._stands_out(index, doubted, rest, freedom, base) for index in doubted):
                return {self._samples[i].name: self._reason(i, base) for i in sorted(doubted)}, rest
        return {}, scatter

    def _fit(self, scatter: float, doubted: Sequence[int]) -> Solution:
        return self._unlabelled.refitted(
            [s.vaguer(_UNKNOWN if i in doubted else scatter) for i, s in enumerate(self._samples)]
        )

    def _scatter(self, doubted: Sequence[int]) -> tuple[float, float]:
        """The least scatter that reconciles the other samples, and the freedom of that estimate."""
        free, strict = self._unlabelled, self._fit(0.0, doubted)
        released = sum(np.count_nonzero(self._samples[i].thickness) for i in doubted)
        freedom = max(len(free.residual) - free.freedom - strict.fitted_terms - released, 1.0)
        limit = freedom * fdtri(freedom, self._noise_freedom, 1 - self._SCATTER_CHANCE)
        if strict.objective - free.objective < limit:
            return 0.0, self._noise_freedom

        def surplus(log_scatter: float) -> float:
            added = self._fit(math.exp(log_scatter), doubted).objective - free.objective
            return math.log(max(added / freedom, _CHANCE))

        least, most = math.log(_LEAST_SCATTER), math.log(_UNKNOWN)
        if surplus(least) <= 0:
            return _LEAST_SCATTER, freedom
        if surplus(most) >= 0:
            return _UNKNOWN, freedom
        return math.exp(brentq(surplus, least, most, xtol=_SCATTER_PRECISION)), freedom

    def _stands_out(
        self, index: int, doubted: list[int], scatter: float, freedom: float, base: Solution
    ) -> bool:
        layers, chance = len(base.offsets), self._MISLABEL_CHANCE / len(self._samples)
        added = self._fit(scatter, [i for i in doubted if i != index]).objective - base.objective
        return bool(added > layers * fdtri(layers, freedom, 1 - chance))

    def _reason(self, index: int, fit: Solution) -> str:
        known = self._samples[index].thickness
        found = known * np.exp(fit.offsets[:, index])
        said, stated = (" + ".join(f"{1e6 * x:.3g}" for x in row) for row in (found, known))
        return (
            f"it looks mislabelled. By the other samples its phases mean {said} µm, not "
            f"{stated} µm. Check its thickness and that the phases are its own"
        )
