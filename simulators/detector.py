"""From temperatures to counts: timing within a frame, noise, dead pixels and the shutter."""

from functools import cache

import numba
import numpy as np
from scipy.special import ndtri

from simulators.presets import Preset

AMBIENT = 293.15  # K, of the room and of a cold sample
_ROW_SLICES = 17  # times at which a rolling readout is solved; rows between are interpolated
_SHUTTER_STEP = 0.1  # K RMS, by which a shutter correction moves the whole image


class Detector:
    """The camera's focal plane. Its fixed patterns and its noise follow from the generator."""

    def __init__(self, preset: Preset, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self._preset, self._shape = preset, shape
        offsets = AMBIENT + preset.fixed_pattern * rng.standard_normal(shape)
        self._offset = (offsets / preset.kelvin_per_count).astype(np.float32)
        self._key = int(rng.integers(2**62))
        self._steps = _SHUTTER_STEP * rng.standard_normal(64) * (np.arange(64) > 0)
        size = shape[0] * shape[1]
        self.dead = rng.choice(size, round(preset.dead_pixels * size), replace=False)
        stuck = [0, preset.saturation, min(AMBIENT / preset.kelvin_per_count, preset.saturation)]
        self._stuck = np.resize(stuck, len(self.dead)).astype(np.uint16)
        self._frozen: tuple[float, np.ndarray] | None = None

        slices = np.linspace(0, preset.row_readout, _ROW_SLICES if preset.row_readout else 1)
        points, shares = np.polynomial.legendre.leggauss(5 if preset.exposure else 1)
        delays = slices[:, None] + preset.exposure * (1 + points) / 2
        # s after the start of a frame, rising, and the share of each in each slice's exposure.
        self.delays, position = np.unique(delays, return_inverse=True)
        self._position, self._shares = position.reshape(delays.shape), shares / 2

    def skip_noise(self) -> None:
        self._key += 1 << 60  # each pixel of each frame takes one key

    def temperatures(self, weights: np.ndarray, state: np.ndarray) -> np.ndarray:
        """K above ambient, (slice, row of weights), from the modes' heat at `delays`."""
        return _weigh(weights, np.einsum("spr,p->sr", state[self._position], self._shares))

    def image(
        self, time: float, table: np.ndarray, row: np.ndarray, blend: np.ndarray, gain: np.ndarray
    ) -> np.ndarray:
        """Counts of pixels that see `gain` times their place in a table of `temperatures`."""
        preset = self._preset
        correction, closed = 0.0, False
        if preset.shutter_interval:
            correction, since = divmod(time, preset.shutter_interval)
            closed = since >= preset.shutter_interval - preset.shutter_duration
        if closed and self._frozen and self._frozen[0] == correction:
            return self._frozen[1].copy()

        pixels = np.empty(self._shape, dtype=np.uint16)
        step = self._steps[int(correction) % len(self._steps)]
        scale = 1 / preset.kelvin_per_count
        _digitise(
            pixels,
            (table * scale).astype(np.float32),
            row,
            blend,
            gain,
            self._offset,
            np.float32(step * scale),
            np.float32(preset.noise * scale),
            _normal_quantiles(),
            np.uint64(self._key),
            np.float32(preset.saturation),
        )
        self._key += pixels.size
        pixels.flat[self.dead] = self._stuck
        if closed:
            self._frozen = (correction, pixels.copy())
        return pixels


@cache
def _normal_quantiles() -> np.ndarray:
    return ndtri((np.arange(65536) + 0.5) / 65536).astype(np.float32)


def compile_kernels() -> None:
    """Compile now, so that no frame has to wait for it."""
    one, plane = np.float32(1), np.zeros((1, 2), dtype=np.float32)
    _weigh(np.zeros((1, 1)), np.zeros((1, 1)))
    pixels, row = np.zeros((1, 2), dtype=np.uint16), np.zeros((1, 2), dtype=np.uint32)
    _digitise(
        pixels, plane, row, plane, plane, plane, one, one, _normal_quantiles(), np.uint64(0), one
    )


# Not a BLAS product: its threads would spin on the cores that the measurement needs.
@numba.njit(cache=True, nogil=True, fastmath=True)
def _weigh(weights: np.ndarray, state: np.ndarray) -> np.ndarray:
    table = np.empty((len(state), len(weights)))
    for row in range(len(weights)):
        for moment in range(len(state)):
            total = 0.0
            for rate in range(weights.shape[1]):
                total += weights[row, rate] * state[moment, rate]
            table[moment, row] = total
    return table


@numba.njit(cache=True, nogil=True, fastmath=True)
def _digitise(
    pixels: np.ndarray,
    table: np.ndarray,
    row: np.ndarray,
    blend: np.ndarray,
    gain: np.ndarray,
    offset: np.ndarray,
    step: np.float32,
    noise: np.float32,
    quantiles: np.ndarray,
    key: np.uint64,
    saturation: np.float32,
) -> None:
    height, width = pixels.shape
    slices, rows = table.shape
    line = np.zeros(rows + 1, dtype=np.float32)
    draws = np.empty(width, dtype=np.uint16)
    for y in range(height):
        if y == 0 or slices > 1:
            position = (slices - 1) * y / max(height - 1, 1)
            early = int(position)
            late, share = min(early + 1, slices - 1), np.float32(position - early)
            for i in range(rows):
                line[i] = table[early, i] + share * (table[late, i] - table[early, i])
        # SplitMix64 of a count that never repeats: each pixel of each frame has its own draw.
        for x in range(width):
            z = (key + np.uint64(y * width + x)) * np.uint64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            draws[x] = z >> np.uint64(48)
        for x in range(width):
            near = line[row[y, x]]
            rise = near + blend[y, x] * (line[row[y, x] + np.uint32(1)] - near)
            counts = offset[y, x] + (step + gain[y, x] * rise + noise * quantiles[draws[x]])
            pixels[y, x] = np.int32(min(max(counts + np.float32(0.5), np.float32(0)), saturation))
