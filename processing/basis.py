"""The functions of time that are fitted to every pixel, and which of them a window can afford.

All candidates are summed while frames arrive. The choice among them is made at the end, from
the frames' times alone, so that it is the same for every pixel and can be planned.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from processing.aliasing import STRONG_HARMONICS, Waveform, check_frequency, refusal

_FEW_PERIODS = 8
_FITTED_HARMONICS = {"sine": (1, 2, 3, 4, 5), "square": (1, 2, 4, *range(3, 32, 2))}
# Too many to fit, but their leak into the result is worked out and counted as uncertainty.
_TAIL_HARMONICS = {"sine": (), "square": tuple(range(33, 256, 2))}

# Variances are relative to that of a bare sine fitted to whole periods.
_WORST_VARIANCE = 30.0  # beyond this a frequency counts as not resolved
_LATE_DRIFT_COST = 1.15
_EARLY_DRIFT_COST = 2.0  # soon after switch-on, where the drift is strongly curved
_WEAK_HARMONIC_COST = 1.25
_REDUNDANT = 1e-6  # mean square of what is new in a function, below which it adds nothing
_FEWEST_SPARE_FRAMES = 3


@dataclass(frozen=True)
class Basis:
    """Rows: the drift terms, then a cosine and a sine for each of `orders`."""

    frequency: float
    span: tuple[float, float]
    switch_on: float | None
    waveform: Waveform
    wanted: tuple[int, ...]

    @property
    def periods(self) -> float:
        return (self.span[1] - self.span[0]) * self.frequency

    @cached_property
    def drift_terms(self) -> int:
        """More in a long window, where the warming dwarfs the wave and terms cost no variance."""
        return min(max(8, round(1.5 * math.log2(self.periods) + 2)), 18)

    @cached_property
    def fitted(self) -> tuple[int, ...]:
        return tuple(sorted({*_FITTED_HARMONICS[self.waveform], *self.wanted}))

    @cached_property
    def orders(self) -> tuple[int, ...]:
        fitted = self.fitted
        return fitted + tuple(k for k in _TAIL_HARMONICS[self.waveform] if k not in fitted)

    @property
    def size(self) -> int:
        """The number of leading rows that are summed for each pixel."""
        return self.drift_terms + 2 * len(self.fitted)

    def rows_of(self, harmonic: int) -> list[int]:
        cosine = self.drift_terms + 2 * self.orders.index(harmonic)
        return [cosine, cosine + 1]

    def at(self, times: np.ndarray) -> np.ndarray:
        """Every function at these times, as (function, time)."""
        start = self.span[0]
        # Exact, because epoch seconds times a frequency leave few digits for the phase.
        cycles_at_start = float(Fraction(self.frequency) * Fraction(start) % 1)
        cycles = (times - start) * self.frequency + cycles_at_start
        angles = 2 * np.pi * np.outer(self.orders, cycles % 1)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(times))
        return np.vstack([self._separation @ self._drift(times), waves])

    @cached_property
    def _separation(self) -> np.ndarray:
        """Takes from each drift term what it shares with the earlier ones.

        The fit is the same, but terms that look alike would magnify float32's rounding.
        """
        first, last = self.span
        drift = self._drift(first + (last - first) * np.linspace(0, 1, 128) ** 2)
        triangle = np.linalg.qr(drift.T).R
        return np.linalg.inv(triangle / triangle[0, 0]).T

    def _drift(self, times: np.ndarray) -> np.ndarray:
        """The drift terms, of order 1 within the span, the most needed first."""
        first, last = self.span
        if self.switch_on is None and self.periods < _FEW_PERIODS:
            # Few terms are affordable, and the light may have come on at any time so far.
            elapsed = np.maximum(times - first, 0) / (last - first)
            x = 2 * elapsed - 1
            early = [np.sqrt(elapsed + shift / self.periods) for shift in (0, 1, 0.1)]
            return np.array([x**0, x, x**2, x**3, early[0], early[1], x**4, early[2]])
        origin = first if self.switch_on is None else self.switch_on
        root = np.sqrt(np.maximum(times - origin, 0))
        low, high = (math.sqrt(max(end - origin, 0)) for end in self.span)
        # These span 1, √t, t, t^1.5, then 1/√t (a late lamp, a vague switch-on), t², ...,
        # but stay distinct long after switch-on, where the plain powers all look alike.
        terms = legvander(2 * (root - low) / (high - low) - 1, self.drift_terms - 1).T
        pole = max(0.0, 0.5 / math.sqrt(self.frequency) - low)
        terms[4:] *= (low + pole) / (root + pole)
        return terms

    def drift_budget(self) -> tuple[int, float]:
        """The drift terms to fit at any cost, and what more may multiply the variance by."""
        first, last = self.span
        if self.switch_on is None:
            return 2, _EARLY_DRIFT_COST
        if first - self.switch_on > 5 * (last - first):
            return 2, _LATE_DRIFT_COST
        return (4 if self.periods > 1.7 else 3), _EARLY_DRIFT_COST


@dataclass(frozen=True)
class Solution:
    """The least-squares fit, as linear maps of a pixel's sums over the basis."""

    whiten: np.ndarray  # (chosen, size): to the parts along orthonormal functions
    inverse: np.ndarray  # (size, size): to the coefficients; their covariance for unit noise
    chosen: list[int]


def solve(basis: Basis, gram: np.ndarray) -> Solution | None:
    """Choose the functions to fit, or None if the wanted harmonics cannot be resolved.

    `gram` holds the sums over frames of the products of the functions.
    """
    count = gram[0, 0]
    gram = gram[: basis.size, : basis.size] / count
    chosen = [row for k in basis.wanted for row in basis.rows_of(k)]
    signal = len(chosen)

    def variance(rows: list[int]) -> float:
        # The ridge makes a function that copies the signal ruinous, and any other copy harmless.
        inverse = np.linalg.inv(gram[np.ix_(rows, rows)] + 1e-12 * np.eye(len(rows)))
        return float(np.abs(np.diag(inverse)[:signal]).reshape(-1, 2).mean(axis=1).max() / 2)

    def include(row: int, limit: float, spare: float) -> bool:
        if variance([*chosen, row]) > limit:
            return False
        overlap = gram[chosen, row]
        shares = np.linalg.solve(gram[np.ix_(chosen, chosen)], overlap)
        # Large shares mean a cluster of aliases, whose differences would drown in rounding.
        if gram[row, row] - overlap @ shares < _REDUNDANT * (1 + 0.1 * shares @ shares):
            return True
        if count - len(chosen) - 1 < spare:
            return False
        chosen.append(row)
        return True

    strong = sorted({1, *STRONG_HARMONICS[basis.waveform]} - set(basis.wanted))
    needed = [0, 1, *(row for k in strong for row in basis.rows_of(k))]
    if variance(chosen) > _WORST_VARIANCE or not all(
        include(row, _WORST_VARIANCE, _FEWEST_SPARE_FRAMES) for row in needed
    ):
        return None

    spare = max(_FEWEST_SPARE_FRAMES, count / 4)
    vital, cost = basis.drift_budget()
    limit = variance(chosen) * cost
    for row in range(2, basis.drift_terms):
        if not include(row, _WORST_VARIANCE if row < vital else limit, spare):
            break
    limit = variance(chosen) * _WEAK_HARMONIC_COST
    for row in range(basis.drift_terms, basis.size):
        if row not in chosen:
            include(row, limit, spare)

    whiten = np.zeros((len(chosen), basis.size))
    whiten[:, chosen] = np.linalg.inv(np.linalg.cholesky(count * gram[np.ix_(chosen, chosen)]))
    return Solution(whiten, whiten.T @ whiten, chosen)


def phase_variance_factor(
    frequency: float,
    frame_rate: float,
    duration: float,
    waveform: Waveform = "sine",
    harmonics: Sequence[int] = (1,),
    *,
    settling: float | None = None,
    harmonic: int = 1,
) -> float:
    """F in phase_std² = F·(2/frames)·(noise/amplitude)², averaged over the wave's phase.

    The window starts `settling` seconds after switch-on; None is for an unknown switch-on.
    """
    check_frequency(frequency, frame_rate, duration, waveform, harmonics)
    times = (settling or 0.0) + np.arange(round(duration * frame_rate)) / frame_rate
    switch_on = None if settling is None else 0.0
    basis = Basis(frequency, (times[0], times[-1]), switch_on, waveform, tuple(harmonics))
    pieces = np.array_split(times, 1 + len(times) // 4096)
    functions = (basis.at(piece)[: basis.size] for piece in pieces)
    solution = solve(basis, np.asarray(sum(rows @ rows.T for rows in functions)))
    if solution is None:
        raise refusal(frequency, frame_rate, duration, waveform, harmonics)
    rows = basis.rows_of(harmonic)
    return float(solution.inverse[rows, rows].mean() * len(times) / 2)
