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

from processing.aliasing import STRONG_HARMONICS, Waveform, check_frequency, refusal

_FITTED_HARMONICS = {"sine": (1, 2, 3, 4, 5), "square": (1, 2, 4, *range(3, 32, 2))}
# Too many to fit, but their leak into the result is worked out and counted as uncertainty.
_TAIL_HARMONICS = {"sine": (), "square": tuple(range(33, 256, 2))}

THERMAL_DECAY = 1.5  # harmonic k of a square wave heats a thick sample as k^−1.5

_DECAYS, _DECAY_TIMES = 60, 120
_SLOWEST, _FASTEST = 0.02, 30.0  # decay rates: per window, and per radian of the wave
_UNFORESEEN = 1e-4  # of a decay's size at switch-on, which any window allows for
_PERHAPS_JUST_ON = 0.03  # the same, where the switch-on is not known
_EARLIEST = 3.0  # times of the fastest decay; before the span the decays must not run away

_PERIODS_FROM_SWITCH_ON = 3  # in fewer, the switch-on cannot be told from the wave
_SETTLING_PERIODS = 2
_HARMLESS_LAG = {"sine": 0.2, "square": 0.1}  # rad; more weakens the wave, but not the transient
_LAGS = 2  # time constants to wait where the lag is not harmless

# Variances are relative to that of a bare sine fitted to whole periods.
_WORST_VARIANCE = 30.0  # beyond this a frequency counts as not resolved
_LATE_DRIFT_COST = 1.15
_EARLY_DRIFT_COST = 2.0  # soon after switch-on, where the drift is strongly curved
_WEAK_HARMONIC_COST = 1.25
_CORNER_COST = 1.03
_REDUNDANT = 1e-6  # mean square of what is new in a function, below which it adds nothing
_FEWEST_SPARE_FRAMES = 3


@dataclass(frozen=True)
class Basis:
    """Rows: the drift terms, a cosine and a sine for each of `fitted`, the corners, the steps."""

    frequency: float
    span: tuple[float, float]
    switch_on: float | None
    waveform: Waveform
    wanted: tuple[int, ...]
    steps: tuple[float, ...] = ()  # s; from each of these times on, every pixel has a new offset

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
    def tail(self) -> tuple[int, ...]:
        return tuple(k for k in _TAIL_HARMONICS[self.waveform] if k not in self.fitted)

    @property
    def size(self) -> int:
        return self.first_step + len(self.steps)

    @property
    def first_step(self) -> int:
        return self.drift_terms + 2 * len(self.fitted) + 2 * len(self._corner_mixes)

    def rows_of(self, harmonic: int) -> list[int]:
        cosine = self.drift_terms + 2 * self.fitted.index(harmonic)
        return [cosine, cosine + 1]

    def at(self, times: np.ndarray) -> np.ndarray:
        """Every function at these times, as (function, time)."""
        rows = [self._drift(times), self._waves(self.fitted, times)]
        if len(self._corner_mixes):
            cosines, sines = self.unfitted(times).reshape(len(self.tail), 2, -1).transpose(1, 0, 2)
            corners = self._corner_mixes @ (cosines + 1j * sines)
            rows += [corners.real, corners.imag]
        return np.vstack([*rows, times >= np.array(self.steps)[:, None]])

    @cached_property
    def _corner_mixes(self) -> np.ndarray:
        """(octave, harmonic of the tail): what is left of the signal's corners, in each octave.

        A delay or an exposure changes a whole octave nearly alike, so two functions fit it.
        """
        if self.switch_on is None or not self.tail:
            return np.empty((0, 0))
        orders = np.array(self.tail)
        start = float(Fraction(self.frequency) * Fraction(self.switch_on) % 1)
        # The light's edges come a quarter and three quarters into each period.
        tail = np.exp(-2j * np.pi * orders * (start + 0.25)) * orders**-THERMAL_DECAY
        octaves = np.log2(orders).astype(int)
        mixes = tail * (octaves == np.unique(octaves)[:, None])
        return np.asarray(mixes / np.linalg.norm(mixes, axis=1, keepdims=True))

    def unfitted(self, times: np.ndarray) -> np.ndarray:
        """A cosine and a sine for each of `tail`."""
        return self._waves(self.tail, times)

    def _waves(self, orders: tuple[int, ...], times: np.ndarray) -> np.ndarray:
        start = self.span[0]
        # Exact, because epoch seconds times a frequency leave few digits for the phase.
        cycles_at_start = float(Fraction(self.frequency) * Fraction(start) % 1)
        cycles = (times - start) * self.frequency + cycles_at_start
        # Each wave is the one before it, turned further: far quicker than a cosine and a sine.
        steps = np.diff(orders, prepend=0).tolist()
        turns = {step: np.exp(2j * np.pi * step * (cycles % 1)) for step in set(steps)}
        waves, wave = np.empty((len(orders), 2, len(times))), np.ones(len(times), complex)
        for parts, step in zip(waves, steps, strict=True):
            wave *= turns[step]
            parts[0], parts[1] = wave.real, wave.imag
        return waves.reshape(-1, len(times))

    def _drift(self, times: np.ndarray) -> np.ndarray:
        """A line, and then the shapes that a warming sample takes, the most needed first."""
        rates, mixes = self._drift_shapes
        elapsed = (times - self.span[0]) / (self.span[1] - self.span[0])
        line = _line(elapsed)
        decays = np.expm1(-np.outer(rates, np.maximum(elapsed, -_EARLIEST / rates[-1])))
        return np.vstack([line, mixes @ np.vstack([decays, line])])

    @cached_property
    def _drift_shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Decay rates per span, and the orthonormal mixes of those decays and the line.

        Whatever the layers, the lags and the earlier heat, all that is not the steady wave is a
        sum of decays. Beside the wave that it carries, a decay of rate λ starts with a size of
        about (ω/λ)/(1 + λ²/ω²). These are the principal components of all such decays.
        """
        first, last = self.span
        length, omega = last - first, 2 * np.pi * self.frequency
        rates = np.geomspace(_SLOWEST / length, _FASTEST * max(omega, 1 / length), _DECAYS)
        if self.switch_on is None:
            left = np.exp(-rates * min(2 / self.frequency, length)) + _PERHAPS_JUST_ON
        else:
            left = np.exp(-rates * min(first - self.switch_on, length)) + _UNFORESEEN
        sizes = left * (omega / rates) / (1 + (rates / omega) ** 2)
        elapsed = np.linspace(0, 1, _DECAY_TIMES) ** 3  # dense where the fast ones live
        weights = np.sqrt(np.gradient(elapsed))
        decays = sizes[:, None] * np.expm1(-np.outer(rates * length, elapsed)) * weights
        line = _line(elapsed) * weights
        straight = np.linalg.lstsq(line.T, decays.T)[0].T
        components, strengths, _ = np.linalg.svd(decays - straight @ line, full_matrices=False)
        mixes = (components / strengths).T[: self.drift_terms - 2]
        return rates * length, np.hstack([mixes * sizes, -mixes @ straight])

    def warming(self, times: np.ndarray) -> np.ndarray:
        """That of a thick sample, from −1 to 1 within the span."""
        origin = self.span[0] if self.switch_on is None else self.switch_on
        low, high = (math.sqrt(end - origin) for end in self.span)
        return np.asarray(2 * (np.sqrt(np.maximum(times - origin, 0)) - low) / (high - low) - 1)

    def drift_budget(self) -> tuple[int, float]:
        """The drift terms to fit at any cost, and what more may multiply the variance by."""
        first, last = self.span
        if self.switch_on is None:
            return 2, _EARLY_DRIFT_COST
        if first - self.switch_on > 5 * (last - first):
            return 2, _LATE_DRIFT_COST
        return (4 if self.periods > 1.7 else 3), _EARLY_DRIFT_COST


def _line(elapsed: np.ndarray) -> np.ndarray:
    return np.array([np.ones(len(elapsed)), 2 * elapsed - 1])


@dataclass(frozen=True)
class Solution:
    """The least-squares fit, as a linear map of a pixel's sums over the basis."""

    inverse: np.ndarray  # (size, size): to the coefficients; their covariance for unit noise
    chosen: list[int]


class _Choice:
    """The functions chosen so far, beginning with the signal's cosines and sines.

    The Gram matrix is swept on each, as in stepwise regression. Among the chosen it then holds
    minus its inverse. The column of any other function holds its shares of the chosen ones, and
    on the diagonal the mean square of what is new in it.
    """

    def __init__(self, gram: np.ndarray, frames: float, signal: list[int]) -> None:
        # The ridge makes a function that copies the signal ruinous, and any other copy harmless.
        self._swept = gram + 1e-12 * np.eye(len(gram))
        self._frames, self._signal = frames, np.array(signal)
        self.rows: list[int] = []
        for row in signal:
            self._sweep(row)

    def variance(self, added: int | None = None) -> float:
        """That of the worst wanted harmonic, with one more function if it is `added`."""
        swept, signal = self._swept, self._signal
        variances = np.abs(swept[signal, signal])
        if added is not None:
            variances += swept[signal, added] ** 2 / abs(swept[added, added])
        return float((variances[::2] + variances[1::2]).max() / 4)

    def include(self, row: int, limit: float, spare: float) -> bool:
        """Fit it if the variance stays within `limit` and `spare` frames are left."""
        if self.variance(row) > limit:
            return False
        shares = self._swept[self.rows, row]
        # Large shares mean a cluster of aliases, whose differences would drown in rounding.
        if self._swept[row, row] < _REDUNDANT * (1 + 0.1 * shares @ shares):
            return True
        if self._frames - len(self.rows) - 1 < spare:
            return False
        self._sweep(row)
        return True

    def _sweep(self, row: int) -> None:
        swept = self._swept
        new = swept[row, row]
        scaled = swept[row] / new
        swept -= swept[row, :, None] * scaled
        swept[row], swept[:, row], swept[row, row] = scaled, scaled, -1 / new
        self.rows.append(row)


def solve(basis: Basis, gram: np.ndarray) -> Solution | None:
    """Choose the functions to fit, or None if the wanted harmonics cannot be resolved.

    `gram` holds the sums over frames of the products of the functions.
    """
    count = gram[0, 0]
    gram = gram[: basis.size, : basis.size] / count
    choice = _Choice(gram, count, [row for k in basis.wanted for row in basis.rows_of(k)])
    strong = sorted({1, *STRONG_HARMONICS[basis.waveform]} - set(basis.wanted))
    needed = [0, 1, *(row for k in strong for row in basis.rows_of(k))]
    needed += range(basis.first_step, basis.size)
    if choice.variance() > _WORST_VARIANCE or not all(
        choice.include(row, _WORST_VARIANCE, _FEWEST_SPARE_FRAMES) for row in needed
    ):
        return None

    spare = max(_FEWEST_SPARE_FRAMES, count / 4)
    vital, cost = basis.drift_budget()
    limit = choice.variance() * cost
    for row in range(2, basis.drift_terms):
        if not choice.include(row, _WORST_VARIANCE if row < vital else limit, spare):
            break
    corners = basis.drift_terms + 2 * len(basis.fitted)
    for rows, cost in [
        (range(basis.drift_terms, corners), _WEAK_HARMONIC_COST),
        (range(corners, basis.first_step), _CORNER_COST),
    ]:
        limit = choice.variance() * cost
        for row in rows:
            if row not in choice.rows:
                choice.include(row, limit, spare)

    chosen = choice.rows
    whiten = np.zeros((len(chosen), basis.size))
    whiten[:, chosen] = np.linalg.inv(np.linalg.cholesky(count * gram[np.ix_(chosen, chosen)]))
    return Solution(whiten.T @ whiten, chosen)


def least_settling(
    frequency: float, duration: float, waveform: Waveform = "sine", *, lag: float = 0.0
) -> float:
    """Seconds from switch-on to a window of `duration` seconds, for a bias below 0.05°.

    `lag` is the source's and the detector's time constants together. The bias is that of the
    wave and its third harmonic, also where earlier light went off a tenth of a period before.
    """
    if duration * frequency < _PERIODS_FROM_SWITCH_ON * (1 - 1e-9):
        return _SETTLING_PERIODS / frequency
    if math.tau * frequency * lag < _HARMLESS_LAG[waveform]:
        return 0.0
    return min(_LAGS * lag, _SETTLING_PERIODS / frequency)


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
    functions = (basis.at(piece) for piece in pieces)
    solution = solve(basis, np.asarray(sum(rows @ rows.T for rows in functions)))
    if solution is None:
        raise refusal(frequency, frame_rate, duration, waveform, harmonics)
    rows = basis.rows_of(harmonic)
    return float(solution.inverse[rows, rows].mean() * len(times) / 2)
