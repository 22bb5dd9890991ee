"""Noticing that the scene changed, from the mean signal of tiles and regions."""

import math
from collections.abc import Sequence

import numpy as np

from acquisition import Modulation
from processing.basis import Basis, solve
from processing.pooling import bin_sums, bin_waves
from processing.reference import PhaseMap

_TILES_ACROSS = 32
_SMALLEST_TILE = 4  # pixels along a side
_STRETCHES = 6  # into which a window is cut
_FEWEST_FRAMES = 12  # in a stretch
# Noise must not pass for a change in any of a thousand tiles, once a second.
_SIGNIFICANT = 8.0  # standard deviations
_JUMP = 15.0  # one frame may be off by this many times what a stretch's wave may be
_EDGES = 0.6  # of the wave: what the fitted harmonics miss at the edges of a square
_DIMMEST = 0.25  # of the bright tiles' wave; a draught over an unlit tile is no change of part


class Watch:
    """Its channels are the tiles that touch a region, and then each region as a whole."""

    def __init__(self, regions: Sequence[np.ndarray], threshold: float) -> None:
        """`regions` are (y, x) masks, and `threshold` is a share of the wave's amplitude."""
        shape = regions[0].shape
        self._threshold = threshold
        self._size = max(_SMALLEST_TILE, math.ceil(max(shape) / _TILES_ACROSS))
        self._areas = bin_sums(np.ones(shape), self._size).ravel()
        weights = np.array([bin_sums(mask, self._size).ravel() for mask in regions])
        self._tiles = np.flatnonzero(weights.any(axis=0))
        self._weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)

    def _channels(self, tiles: np.ndarray, power: int = 1) -> np.ndarray:
        tiles = np.nan_to_num(tiles, posinf=0, neginf=0)
        return np.concatenate([tiles[..., self._tiles], tiles @ self._weights.T**power], axis=-1)

    def signals(self, frames: np.ndarray) -> np.ndarray:
        """(time, channel), from frames (time, y, x)."""
        size, (count, height, width) = self._size, frames.shape
        bands = [frames[:, y : y + size].sum(1, dtype=np.float32) for y in range(0, height, size)]
        sums = np.add.reduceat(np.stack(bands, 1), np.arange(0, width, size), 2, dtype=float)
        return self._channels(sums.reshape(count, -1) / self._areas)

    def changed_within(self, signals: np.ndarray, times: np.ndarray, light: Modulation) -> bool:
        """Whether one steady wave on a smooth drift fails to describe these signals."""
        basis = Basis(light.frequency, (times[0], times[-1]), 0.0, light.waveform, (1,))
        functions = basis.at(times)[: basis.size]
        solution = solve(basis, functions @ functions.T)
        if solution is None:
            return True
        signals = signals - signals[0]
        coefficients = np.zeros((basis.size, signals.shape[1]))
        coefficients[solution.chosen] = np.linalg.lstsq(functions[solution.chosen].T, signals)[0]
        residual = signals - functions.T @ coefficients
        if light.waveform == "square" and len(times) > 2 * basis.size:
            # Harmonics that alias too near the wave to be fitted beside it would beat with it.
            rows = functions[sorted({*solution.chosen, *range(basis.drift_terms, basis.size)})].T
            residual -= rows @ np.linalg.lstsq(rows, residual)[0]
        wave = basis.rows_of(1)
        scale = _scale(np.hypot(*coefficients[wave]))

        # The median step from frame to frame is 0.954 σ of white noise, whatever else happens.
        white = np.median(np.abs(np.diff(residual, axis=0)), axis=0) / 0.954
        peak = np.abs(residual).max(axis=0)
        jump = _JUMP * self._threshold + (_EDGES if light.waveform == "square" else 0.0)
        if ((peak > jump * scale) & (peak > _SIGNIFICANT * white)).any():
            return True
        return _wave_varies(residual, functions[wave].T, self._threshold * scale)

    def change_between(self, one: PhaseMap, other: PhaseMap) -> float:
        """The share by which the regions' wave has drifted; infinite where the scene changed."""
        (first, first_variance), (second, second_variance) = self._wave(one), self._wave(other)
        common = math.hypot(one.common_std, other.common_std) * np.abs(first)
        noise = np.sqrt(first_variance + second_variance + common**2)
        change, scale = np.abs(second - first), _scale(np.abs(first))
        # A step in the middle of a window puts each half off by half the step.
        if ((change > 2 * self._threshold * scale) & (change > _SIGNIFICANT * noise)).any():
            return math.inf
        drift = np.sqrt(np.maximum(change**2 - (2 * noise) ** 2, 0)) / scale
        return float(drift[len(self._tiles) :].max())

    def _wave(self, wave: PhaseMap) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's complex amplitude, and the variance of either of its parts."""
        amplitude, phase, std = bin_waves(wave.amplitude, wave.phase, wave.noise, self._size)
        return (
            self._channels((amplitude * np.exp(1j * phase)).ravel()),
            self._channels((amplitude * std).ravel() ** 2, power=2),
        )


def _scale(amplitude: np.ndarray) -> np.ndarray:
    return np.maximum(amplitude, _DIMMEST * np.quantile(amplitude, 0.95) + 1e-30)


def _wave_varies(residual: np.ndarray, wave: np.ndarray, allowed: np.ndarray) -> bool:
    """Whether some stretch has a wave of its own left over. `wave` is (time, cosine and sine)."""
    count = min(_STRETCHES, max(2, len(residual) // _FEWEST_FRAMES))
    energies, variances = [], []
    for rest, part in zip(
        np.array_split(residual, count), np.array_split(wave, count), strict=True
    ):
        energy = ((np.linalg.qr(part)[0].T @ rest) ** 2).sum(axis=0)
        energies.append(energy)
        variances.append(((rest**2).sum(axis=0) - energy) / (len(rest) - 2))
    largest = np.max(energies, axis=0)
    amplitude = np.sqrt(2 * largest * count / len(residual))
    significant = largest > _SIGNIFICANT**2 * np.median(variances, axis=0)
    return bool((significant & (amplitude > allowed)).any())
