"""Noticing that the scene changed, from the mean signal of tiles and regions.

Radiance grows faster than temperature, so the wave of a steady part grows as the part warms, by
up to 3 % a kelvin. That is no change. Its rate, as a share for each count, is the `curvature`.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth

from processing.aliasing import Waveform
from processing.basis import Basis, solve
from processing.pooling import bin_sums, bin_waves, shared_variance
from processing.reference import PhaseMap
from processing.sidebands import Sidebands, fit_growth

_TILES_ACROSS = 32
_SMALLEST_TILE = 4  # pixels along a side
# Noise must not pass for a change in any of a thousand tiles, once a second.
_SIGNIFICANT = 8.0  # standard deviations
_TILE_CHANCE, _REGION_CHANCE = 1e-8, 1e-6  # that noise gives one certain change in one channel
_JUMP = 15.0  # one frame may be off by this many times what a stretch's wave may be
_JUMP_FRAMES = (1, 4, 16)  # that a jump may take
_EDGES = 0.6  # of the wave: what the fitted harmonics miss at the edges of a square
_DIMMEST = 0.25  # of the bright tiles' wave; a draught over an unlit tile is no change of part
_MOST_GROWTH = 0.25  # of the wave, on warming by its own amplitude: that of a wave of 8 K
_CURVATURE_SPREAD = 1.5  # factor between one window's curvature and that over a whole turn
_GROSS = 5.0  # times the threshold: so large a change may fill the band and pass for its noise
_MOST_COLOUR = 12.0  # which is then at most so many times the noise from frame to frame


class Watch:
    """Its channels are the tiles that touch a region, and then each region as a whole."""

    def __init__(self, regions: Sequence[np.ndarray], threshold: float) -> None:
        """`regions` are (y, x) masks, and `threshold` is a share of the wave's amplitude."""
        shape = regions[0].shape
        self._regions, self._threshold = regions, threshold
        self._size = max(_SMALLEST_TILE, math.ceil(max(shape) / _TILES_ACROSS))
        self._areas = bin_sums(np.ones(shape), self._size).ravel()
        weights = np.array([bin_sums(mask, self._size).ravel() for mask in regions])
        self._tiles = np.flatnonzero(weights.any(axis=0))
        self._weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)
        self._curvatures = np.zeros((2, 1))  # least and most, by channel, in the newest window

    def _channels(self, tiles: np.ndarray, power: int = 1) -> np.ndarray:
        tiles = np.nan_to_num(tiles, posinf=0, neginf=0)
        return np.concatenate([tiles[..., self._tiles], tiles @ self._weights.T**power], axis=-1)

    def signals(self, frames: np.ndarray) -> np.ndarray:
        """(time, channel), from frames (time, y, x)."""
        size, (count, height, width) = self._size, frames.shape
        bands = [frames[:, y : y + size].sum(1, dtype=np.float32) for y in range(0, height, size)]
        sums = np.add.reduceat(np.stack(bands, 1), np.arange(0, width, size), 2, dtype=float)
        return self._channels(sums.reshape(count, -1) / self._areas)

    def changed_within(
        self,
        signals: np.ndarray,
        times: np.ndarray,
        frequency: float,
        waveform: Waveform,
        *,
        patch: bool = False,
        steps: Sequence[float] = (),
    ) -> bool:
        """Whether one steady wave on a smooth drift fails to describe these signals.

        With `patch`, the last region is the reference patch. At the times of `steps` a shutter
        has given every channel a new offset.
        """
        basis = Basis(frequency, (times[0], times[-1]), 0.0, waveform, (1,), tuple(steps))
        functions = basis.at(times).T
        solution = solve(basis, functions.T @ functions)
        if solution is None:
            return True
        signals = signals - signals[0]
        coefficients = np.zeros((basis.size, signals.shape[1]))
        coefficients[solution.chosen] = np.linalg.lstsq(functions[:, solution.chosen], signals)[0]
        drift = functions[:, : basis.drift_terms] @ coefficients[: basis.drift_terms]
        periodic = slice(basis.drift_terms, basis.first_step)
        growth = functions[:, periodic] @ coefficients[periodic] * (drift - drift.mean(axis=0))
        rows = solution.chosen
        if waveform == "square" and len(times) > 2 * basis.size:
            # Harmonics that alias too near the wave to be fitted beside it would beat with it.
            rows = sorted({*rows, *range(basis.drift_terms, basis.size)})
        fitted = orth(functions[:, rows])
        residual, growth = (part - fitted @ (fitted.T @ part) for part in (signals, growth))
        wave = basis.rows_of(1)
        scale = _scale(np.hypot(*coefficients[wave]))

        sidebands = Sidebands(times, frequency, functions[:, wave], fitted)
        left, grown = sidebands.of(residual), sidebands.of(growth)
        most, tiles = _MOST_GROWTH / scale, len(self._tiles)
        curvature = fit_growth(left, grown, most)[0]
        size, energy, variance = sidebands.likeliest_change(left, grown, most)
        # Of a thousand estimates from few numbers some are far too low, and all tiles are alike.
        variance[:tiles] = np.maximum(variance[:tiles], np.median(variance[:tiles]))
        doubt = _SIGNIFICANT * np.sqrt(variance) / (np.linalg.norm(grown, axis=0) + 1e-30)
        span = [curvature / _CURVATURE_SPREAD - doubt, curvature * _CURVATURE_SPREAD + doubt]
        self._curvatures = np.clip(span, 0, most)

        residual -= curvature * growth
        allowed = self._threshold * scale
        chance = np.where(np.arange(len(scale)) < tiles, _TILE_CHANCE, _REGION_CHANCE)
        changed = (size > allowed) & (energy > sidebands.limit(chance) * variance)
        most_noise = _MOST_COLOUR * _steps(residual, 1)[1] / math.sqrt(2)
        changed |= (size > _GROSS * allowed) & (energy > (_SIGNIFICANT * most_noise) ** 2)
        if patch:  # it shows the noise that whole frames share, which no averaging shrinks
            parts = slice(tiles, -1)
            left = left[:, parts] - sidebands.of(residual[:, -1:])
            size, energy, variance = sidebands.likeliest_change(left, grown[:, parts], most[parts])
            significant = energy > sidebands.limit(chance[parts]) * variance
            changed[parts] |= (size > allowed[parts]) & significant
        jump = _JUMP * self._threshold + (_EDGES if waveform == "square" else 0.0)
        far = np.abs(residual).max(axis=0) > jump * scale
        return bool(changed.any()) or _jumps(residual[:, far])

    def change_between(self, older: PhaseMap, newer: PhaseMap, warming: np.ndarray) -> float:
        """The share by which the regions' wave has drifted; infinite where the scene changed.

        `warming` is (y, x): the newer window's mean image minus the older one's.
        """
        first, first_variance = self._wave(older)
        second, second_variance = self._wave(newer)
        warming = self._channels(bin_sums(np.nan_to_num(warming), self._size).ravel() / self._areas)
        # The curvature is the newer window's, so it is a share of that one's wave.
        least, most = np.sort(1 - self._curvatures * warming, axis=0)
        second *= np.clip(np.abs(first) / (np.abs(second) + 1e-30), least, most)
        noise = np.sqrt(first_variance + second_variance)
        change, scale = np.abs(second - first), _scale(np.abs(first))
        # A step in the middle of a window puts each half off by half the step. But what warming
        # may hide of it has to be told from the phase, which a step moves a third as much.
        limit = self._threshold * np.where(most - least > 2 * self._threshold, 2 / 3, 2)
        if ((change > limit * scale) & (change > _SIGNIFICANT * noise)).any():
            return math.inf
        drift = np.sqrt(np.maximum(change**2 - (2 * noise) ** 2, 0)) / scale
        return float(drift[len(self._tiles) :].max())

    def _wave(self, wave: PhaseMap) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's complex amplitude, and the variance of either of its parts."""
        amplitude, phase, std = bin_waves(wave.amplitude, wave.phase, wave.noise, self._size)
        waves = self._channels((amplitude * np.exp(1j * phase)).ravel())
        tile = np.ones((self._size, self._size), bool)
        lines = [shared_variance(m, wave.row_std, wave.column_std) for m in (tile, *self._regions)]
        shared = np.repeat(lines, [len(self._tiles)] + [1] * len(self._regions))
        typical = np.maximum(np.abs(waves), np.median(np.abs(waves)))
        own = self._channels((amplitude * std).ravel() ** 2, power=2)
        return waves, own + (shared + wave.common_std**2) * typical**2


def _scale(amplitude: np.ndarray) -> np.ndarray:
    return np.maximum(amplitude, _DIMMEST * np.quantile(amplitude, 0.95) + 1e-30)


def _steps(residual: np.ndarray, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest step over that many frames, and the σ of such steps whatever else happens."""
    steps = np.abs(residual[frames:] - residual[:-frames])
    return steps.max(axis=0), np.median(steps, axis=0) / 0.6745


def _jumps(residual: np.ndarray) -> bool:
    found = (_steps(residual, frames) for frames in _JUMP_FRAMES if 4 * frames < len(residual))
    return any((largest > _SIGNIFICANT * usual).any() for largest, usual in found)
