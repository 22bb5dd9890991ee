"""The weights over time that give a pixel's wave, and samples of the noise beside it.

The noise is sampled by probes: waves of neighbouring frequencies, with all that the fit explains
taken out of them. What a probe finds in a pixel is one draw of the noise that the wave met.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from processing.basis import THERMAL_DECAY, Basis, Solution, solve
from processing.kernels import PASS

FEWEST_POOLED = 32  # pixels; fewer are taken as series that have nothing to do with each other
_MANY_PIXELS, _MANY_PERIODS = 200_000, 16
_LEAST_NEW = 0.01  # share of a probe that must be new, or rounding would pass for noise
_NEAREST = 2  # bins; closer than this, a wave that slowly grows would pass for noise
_CLEAR = 0.6  # bins between a probe and a fitted harmonic
_TONES_PER_BIN = 2
_REACH = 4  # bins beyond its own frequency, from which a probe still takes noise


@dataclass(frozen=True, eq=False)
class Readout:
    """How one harmonic is read from the outputs: its cosine and sine, and then its probes."""

    rows: slice
    covariance: np.ndarray  # of the cosine and the sine, for unit noise
    # What the first two probes find in a cosine and in a sine that grow; None if they are not two.
    growth: np.ndarray | None
    # (wave and then each probe, tone): the share of its noise that comes from each of the tones.
    # A growing wave's two probes count as one.
    hearing: np.ndarray
    pitch: np.ndarray  # each tone's frequency as the frames see it, over the wave's
    distance: np.ndarray  # bins from each tone to the wave
    leak: float  # the variance that unfitted harmonics add, if the pilot harmonic has amplitude 1


@dataclass(frozen=True)
class Estimator:
    """Turns the sums over the design's functions into outputs."""

    matrix: np.ndarray  # (output, function)
    readouts: dict[int, Readout]
    pilot: slice  # the outputs of a harmonic whose size tells that of the unfitted ones


@dataclass(frozen=True)
class Design:
    """Rows: the basis, then for each wanted harmonic a growing wave and its neighbours."""

    basis: Basis
    pixels: int

    @property
    def neighbours(self) -> int:
        """Frequencies beside each wanted harmonic."""
        if self.pixels < FEWEST_POOLED:
            return 60  # a lone series has no others to lean on, and costs nothing
        # Where they cost most, fewer will do: among many periods they lie close on either side.
        return 4 if self.pixels > _MANY_PIXELS and self.basis.periods > _MANY_PERIODS else 7

    @property
    def size(self) -> int:
        return self.basis.size + len(self.basis.wanted) * 2 * (1 + self.neighbours)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The functions that are summed, as (function, time)."""
        basis = self.basis
        fitted = basis.at(times)
        rows = [fitted]
        for harmonic, bins in self._bins.items():
            # As the sample warms, Planck's law makes the wave grow.
            rows.append(fitted[basis.rows_of(harmonic)] * basis.warming(times))
            angles = 2 * np.pi * np.outer(harmonic * basis.periods + bins, self._elapsed(times))
            rows.append(np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(times)))
        return np.vstack(rows)

    def gram(self, times: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """The products of `functions`, from `at`, with themselves, the unfitted ones and tones."""
        cycles = np.outer(self._tones, self._elapsed(times))
        angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        every = np.vstack([functions, self.basis.unfitted(times), np.cos(angles), np.sin(angles)])
        parts = np.split(every, range(PASS, len(times), PASS), axis=1)  # so BLAS starts no threads
        return np.asarray(sum(part[: self.size] @ part.T for part in parts))

    def estimator(self, gram: np.ndarray, frame_rate: float) -> Estimator | None:
        """None if the wanted harmonics cannot be resolved."""
        basis = self.basis
        solution = solve(basis, gram)
        if solution is None:
            return None
        coefficients = np.pad(solution.inverse, [(0, 0), (0, self.size - basis.size)])
        pilot = _pilot(basis, solution, gram[0, 0])
        gram, tones = np.split(gram, [-2 * len(self._tones)], axis=1)
        matrix, readouts = np.empty((0, self.size)), {}
        for index, harmonic in enumerate(basis.wanted):
            rows = basis.rows_of(harmonic)
            probes, growth = self._probes(index, coefficients, gram[:, : self.size])
            if len(probes) < 2:  # nothing is left to show the noise
                return None
            cycles = harmonic * basis.periods
            heard = self._heard(np.vstack([coefficients[rows], probes]) @ tones, growth is not None)
            readouts[harmonic] = Readout(
                slice(len(matrix), len(matrix) + 2 + len(probes)),
                solution.inverse[np.ix_(rows, rows)],
                growth,
                heard,
                self._seen(self._tones, frame_rate) / self._seen(cycles, frame_rate),
                np.abs(self._tones - cycles),
                self._leak(coefficients[rows] @ gram, solution, pilot),
            )
            matrix = np.vstack([matrix, coefficients[rows], probes])
        if pilot in basis.wanted:
            first = readouts[pilot].rows.start
        else:
            first, matrix = len(matrix), np.vstack([matrix, coefficients[basis.rows_of(pilot)]])
        return Estimator(matrix, readouts, slice(first, first + 2))

    @cached_property
    def _bins(self) -> dict[int, np.ndarray]:
        """The neighbours of each wanted harmonic, in cycles per window from it."""
        return {
            harmonic: np.fromiter(self._free_bins(harmonic), float, self.neighbours)
            for harmonic in self.basis.wanted
        }

    def _free_bins(self, harmonic: int) -> Iterator[int]:
        """Those that neither the drift nor a harmonic takes, the nearest first."""
        periods = self.basis.periods
        taken = np.array(self.basis.fitted) * periods
        for distance in itertools.count(_NEAREST):
            for offset in (distance, -distance):
                cycles = harmonic * periods + offset
                # In one period the harmonics leave no gaps, but then few of them are fitted.
                clear = periods < 3 * _CLEAR or np.abs(cycles - taken).min() > _CLEAR
                if clear and cycles > self.basis.drift_terms / 2:
                    yield offset

    @cached_property
    def _tones(self) -> np.ndarray:
        """Cycles per window: the slow ones, and those about the wanted harmonics' probes."""
        bands = [(0.0, self.basis.drift_terms / 2 + _REACH)]
        for harmonic, bins in self._bins.items():
            cycles = harmonic * self.basis.periods
            bands.append((max(cycles + min(*bins, 0) - _REACH, 0), cycles + bins.max() + _REACH))
        steps = [np.arange(*np.rint(_TONES_PER_BIN * np.array(band))) for band in bands]
        return np.asarray(np.unique(np.concatenate(steps)) + 0.5) / _TONES_PER_BIN

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        first, last = self.basis.span
        return (times - first) / (last - first)

    def _seen(self, cycles: np.ndarray | float, frame_rate: float) -> np.ndarray:
        """A measure of frequency that folds as the frames do, and that a frame filter acts on."""
        per_cycle = np.pi / frame_rate / (self.basis.span[1] - self.basis.span[0])
        return np.asarray(np.hypot(np.sin(cycles * per_cycle), per_cycle / 4))

    @staticmethod
    def _heard(overlaps: np.ndarray, growing: bool) -> np.ndarray:
        """`Readout.hearing`, from what the outputs find in the tones' cosines and then sines."""
        power = (overlaps**2).reshape(len(overlaps), 2, -1).sum(axis=1)
        firsts = [0, 2, *range(4 if growing else 3, len(power))]
        power = np.add.reduceat(power, firsts, axis=0)
        return np.asarray(power / power.sum(axis=1, keepdims=True))

    def _probes(
        self, index: int, coefficients: np.ndarray, gram: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Orthonormal probes for the index-th wanted harmonic, and `Readout.growth`."""
        basis, count = self.basis, 2 * (1 + self.neighbours)
        first = basis.size + index * count
        candidates = np.eye(self.size)[first : first + count]
        candidates -= gram[first : first + count, : basis.size] @ coefficients
        products = candidates @ gram @ candidates.T
        mixes, kept = np.empty((0, count)), []
        for row, own in enumerate(np.eye(count)):
            mix = own - (mixes @ products[row]) @ mixes
            new = mix @ products @ mix
            if new > _LEAST_NEW * gram[first + row, first + row]:
                mixes = np.vstack([mixes, mix / np.sqrt(new)])
                kept.append(row)
        return mixes @ candidates, mixes[:2] @ products[:, :2] if kept[:2] == [0, 1] else None

    def _leak(self, overlaps: np.ndarray, solution: Solution, pilot: int) -> float:
        """`overlaps` is what the wave's cosine and sine find in each column of the Gram matrix."""
        basis = self.basis
        if basis.waveform == "sine":
            return 0.0
        overlaps[:, solution.chosen] = 0
        leaks = np.hstack(
            [overlaps[:, basis.drift_terms :][:, : 2 * len(basis.fitted)], overlaps[:, self.size :]]
        )
        orders = np.repeat([*basis.fitted, *basis.tail], 2)
        powers = np.where(orders % 2, (pilot / orders) ** (2 * THERMAL_DECAY), 0)
        return float((leaks**2 @ powers).mean() / 2)


def _pilot(basis: Basis, solution: Solution, count: float) -> int:
    """A well-measured harmonic of a square wave, whose size tells that of the unfitted ones."""
    for harmonic in (7, 5, 3) if basis.waveform == "square" else ():
        rows = basis.rows_of(harmonic)
        variances = solution.inverse[rows, rows] * count / 2
        if variances.min() > 0 and variances.max() < 4:
            return harmonic
    return basis.wanted[0]
