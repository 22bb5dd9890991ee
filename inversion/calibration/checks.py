"""Whether the samples agree with the model and with each other, and what to do if not.

With every thickness left free, a misfit can only be the phases' or the model's. Whatever misfit
the known thicknesses then add is theirs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, fdtri, stdtrit

from _coatwave_errors import InputError
from inversion.calibration.fit import Sample, Solution, solve
from inversion.stack import Stack

_CHANCE = 1e-3  # that sound samples fail a test
_FREE = 0.7  # a spread of ln(thickness) that leaves it to the phases
_FEWEST_SPARE = 3  # degrees of freedom that a test needs
_LEAST_NOISE = 1e-5  # rad; what a fit in single precision can use
_LEAST_MISLABEL = 0.05  # of the thickness; less may be the gauge's ordinary error
_UNDERSTATED = 2.0  # noise is seldom stated too low by more


@dataclass(frozen=True)
class Screened:
    """The samples to calibrate on, with errors as large as the fit shows them to be."""

    samples: list[Sample]
    solution: Solution
    left_out: dict[str, str]  # by name, why
    noise_factor: float  # by which the noise that was given has been multiplied
    misfit: float  # rad RMS that is systematic; 0 if the model fits
    caution: float  # Student's factor on a noise that is estimated, for the covariance only
    scatter: float  # of ln(thickness), beyond the stated uncertainty


def screen(guess: Stack, samples: Sequence[Sample], start: Solution, noise_known: bool) -> Screened:
    free, left_out = list(start.shifts), {}
    # A mislabelled sample can have led the search astray, so the guesses get a second chance.
    loose = min(
        (
            _loosely(guess, samples, at, noise_known)
            for at in (start.shifts, dict.fromkeys(free, 0.0))
        ),
        key=lambda solution: solution.chi_square,
    )
    if odd := _odd_one(guess, samples, loose, noise_known):
        index, loose = odd
        left_out[samples[index].name] = (
            "its phases fit no thickness of this coating, while the other samples do. Check that "
            "they are the right ones, and measured like the others"
        )
        samples = [s for i, s in enumerate(samples) if i != index]

    judge = loose
    if not noise_known and loose.freedom < _FEWEST_SPARE:  # free thicknesses take up all noise
        judge = _with_own_noise(guess, samples, start.shifts, noise_known)
    factor, misfit, caution = _noise_verdict(judge, samples, noise_known)
    samples = [s.noisier(factor) for s in samples]

    labels = _Labels(guess, samples, loose, math.inf if noise_known else judge.freedom)
    wrong, scatter = labels.verdict() if judge is loose else ({}, 0.0)
    left_out |= wrong
    kept = [s.vaguer(scatter) for s in samples if s.name not in wrong]
    solution = min(
        (solve(guess, kept, free, begin.shifts) for begin in (start, loose)),
        key=lambda solution: solution.objective,
    )
    return Screened(kept, solution, left_out, factor, misfit, caution, scatter)


def _with_own_noise(
    guess: Stack, samples: Sequence[Sample], shifts: dict[str, float], noise_known: bool
) -> Solution:
    """A fit that is weighted by the noise that it finds, if none is known."""
    solution = solve(guess, samples, list(shifts), shifts)
    weighted = 1.0
    for _ in range(0 if noise_known else 4):
        factor = _noise_factor(solution, samples)
        if solution.freedom < _FEWEST_SPARE or 0.7 < factor / weighted < 1.4:
            break
        weighted, scaled = factor, [s.noisier(factor) for s in samples]
        solution = solve(guess, scaled, list(shifts), solution.shifts, solution.offsets)
        solution = replace(solution, whitened=solution.whitened * factor)
    return solution


def _loosely(
    guess: Stack, samples: Sequence[Sample], shifts: dict[str, float], noise_known: bool
) -> Solution:
    return _with_own_noise(guess, [s.vaguer(_FREE) for s in samples], shifts, noise_known)


def _noise_factor(solution: Solution, samples: Sequence[Sample]) -> float:
    least = _LEAST_NOISE / max(float(np.nanmax(s.noise)) for s in samples)
    return max(math.sqrt(solution.chi_square / max(solution.freedom, 0.1)), least)


def _too_large(solution: Solution) -> bool:
    return bool(solution.chi_square > chdtri(max(solution.freedom, 1.0), _CHANCE))


def _patterned(solution: Solution) -> bool:
    """Whether residuals follow the thickness at each frequency, or run smoothly along them."""
    points, values = solution.points, solution.whitened
    if np.abs(solution.residual).max() < 3 * _LEAST_NOISE:
        return False
    shared, terms = 0.0, 0
    for row in np.unique(points.row):
        at = points.row == row
        total = points.total[at] / points.total.max()
        line = np.column_stack([total**0, total]) / points.noise[at, None]
        coefficients, _, rank, _ = np.linalg.lstsq(line, values[at])
        shared, terms = shared + np.square(line @ coefficients).sum(), terms + int(rank)
    between = solution.freedom * terms / len(values)
    within = solution.freedom - between
    if within >= _FEWEST_SPARE:
        limit = fdtri(between, within, 1 - _CHANCE / 2) * between / within
        if shared > limit * (solution.chi_square - shared):
            return True
    order = np.lexsort((points.row, points.ring))
    pairs = (values[order][1:] * values[order][:-1])[np.diff(points.ring[order]) == 0]
    return bool(pairs.sum() * math.sqrt(len(values)) > 3 * solution.chi_square)


def _noise_verdict(
    judge: Solution, samples: Sequence[Sample], noise_known: bool
) -> tuple[float, float, float]:
    """The factor on the noise, the systematic misfit and the caution, as in `Screened`."""
    if not noise_known and judge.freedom < _FEWEST_SPARE:
        raise InputError(
            f"too few samples: {len(judge.residual)} phases leave nothing over to estimate their "
            "noise from. Add samples or frequencies, or state the phases' uncertainty"
        )
    if noise_known and not _too_large(judge):
        return 1.0, 0.0, 1.0
    factor, freedom = _noise_factor(judge, samples), max(judge.freedom, 1.0)
    if not (_patterned(judge) or (noise_known and factor > _UNDERSTATED)):
        return factor, 0.0, float(stdtrit(freedom, 0.975)) / 1.96
    share = 1 - factor**-2 if noise_known else 1.0
    return factor, math.sqrt(share) * judge.rms, 1.0


def _odd_one(
    guess: Stack, samples: Sequence[Sample], loose: Solution, noise_known: bool
) -> tuple[int, Solution] | None:
    """The one sample without which the model fits, and that fit."""
    if len(samples) < 4 or (noise_known and not _too_large(loose)):
        return None
    shares = np.bincount(loose.points.sample, loose.whitened**2)
    worst = int(shares.argmax())
    if shares[worst] < 4 * np.median(shares) or np.abs(loose.residual).max() < 3 * _LEAST_NOISE:
        return None
    others = [s for i, s in enumerate(samples) if i != worst]
    rest = _loosely(guess, others, loose.shifts, noise_known)
    own = loose.freedom - rest.freedom
    if rest.freedom < _FEWEST_SPARE or own < 0.5:
        return None
    level = max(rest.chi_square / rest.freedom, 1.0 if noise_known else 0.0)
    limit = fdtri(own, rest.freedom, 1 - _CHANCE / len(samples))
    stands_out = (loose.chi_square - rest.chi_square) / own > max(limit, 10) * level
    fits = not (_too_large(rest) if noise_known else _patterned(rest))
    return (worst, rest) if stands_out and fits else None


class _Labels:
    """What the known thicknesses add to the misfit of a fit that leaves them free."""

    def __init__(
        self, guess: Stack, samples: Sequence[Sample], loose: Solution, noise_freedom: float
    ) -> None:
        self._guess, self._samples = guess, samples
        self._noise_freedom = min(noise_freedom, 1e6)
        self._loose = loose
        self._loose = self._fit(0.0, range(len(samples)))

    def verdict(self) -> tuple[dict[str, str], float]:
        """The mislabelled samples with the reason, and the scatter of the others."""
        scatter = self._scatter([])[0]
        if not scatter:
            return {}, 0.0
        offsets = self._loose.offsets
        apart = np.abs(offsets - np.median(offsets, axis=1, keepdims=True)).max(axis=0)
        ranked = [int(i) for i in np.argsort(-apart) if apart[i] > _LEAST_MISLABEL]
        # Two at once, since labels get swapped, and then each hides the other.
        for count in range(min(len(ranked), (len(self._samples) - 1) // 2, 2), 0, -1):
            doubted = ranked[:count]
            rest, freedom = self._scatter(doubted)
            base = self._fit(rest, doubted)
            if all(self._stands_out(index, doubted, rest, freedom, base) for index in doubted):
                return {self._samples[i].name: self._reason(i, base) for i in sorted(doubted)}, rest
        return {}, scatter

    def _fit(self, scatter: float, doubted: Sequence[int]) -> Solution:
        samples = [
            s.vaguer(_FREE if i in doubted else scatter) for i, s in enumerate(self._samples)
        ]
        start = self._loose
        return solve(self._guess, samples, list(start.shifts), start.shifts, start.offsets)

    def _scatter(self, doubted: Sequence[int]) -> tuple[float, float]:
        """The least scatter that reconciles the other samples, and the freedom of that estimate."""
        loose, strict = self._loose, self._fit(0.0, doubted)
        released = sum(np.count_nonzero(self._samples[i].thickness) for i in doubted)
        freedom = max(
            len(loose.residual) - loose.freedom - strict.fitted_properties - released, 1.0
        )
        if strict.objective - loose.objective < freedom * fdtri(
            freedom, self._noise_freedom, 1 - 3 * _CHANCE
        ):
            return 0.0, self._noise_freedom

        def surplus(log_scatter: float) -> float:
            added = self._fit(math.exp(log_scatter), doubted).objective - loose.objective
            return math.log(max(added / freedom, 1e-3))

        least, most = math.log(1e-5), math.log(_FREE)
        if surplus(least) <= 0:
            return math.exp(least), freedom
        return math.exp(brentq(surplus, least, most, xtol=0.05)), freedom

    def _stands_out(
        self, index: int, doubted: list[int], scatter: float, freedom: float, base: Solution
    ) -> bool:
        layers = len(self._guess.fitted)
        added = self._fit(scatter, [i for i in doubted if i != index]).objective - base.objective
        return bool(added > layers * fdtri(layers, freedom, 1 - 2 * _CHANCE / len(self._samples)))

    def _reason(self, index: int, fit: Solution) -> str:
        known = self._samples[index].thickness
        found = known * np.exp(fit.offsets[:, index])
        said, stated = (" + ".join(f"{1e6 * x:.3g}" for x in row) for row in (found, known))
        return (
            f"it looks mislabelled. By the other samples its phases mean {said} µm, not "
            f"{stated} µm. Check its thickness and that the phases are its own"
        )
