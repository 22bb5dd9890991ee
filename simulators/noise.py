"""A camera's noise: each pixel's own, white and 1/f, and what rows, columns and frames share."""

from functools import cache
from math import exp, log, sqrt

import numpy as np
from scipy.special import ndtri

from simulators.kernels import kernel
from simulators.presets import Preset
from simulators.world import CameraFlaws

# 1/f noise is a sum of random walks of equal variance, each pulled back to 0 at its own rate.
_FLICKER_RATIO = 6.0
_FLICKER_RATES = 2 * np.pi * 0.08 * _FLICKER_RATIO ** np.arange(4)  # 1/s: 0.08 to 17 Hz
_FLICKER_BITS = 12  # for a step of each walk; with the white noise's 16 they use up a hash
# s. A bolometer's 32×32 mean is then 18 times noisier than 1/√N at 1 Hz, and twice at 9 Hz.
_FRAME_MEMORY = 8.0
_KEYS = 1 << 64


class Noise:
    """The same `key` repeats every draw."""

    def __init__(
        self, preset: Preset, flaws: CameraFlaws, shape: tuple[int, int], key: int
    ) -> None:
        self._white, self._flaws, self._key = preset.noise, flaws, key
        self._rng = np.random.default_rng(key)
        # Such walks have the density variance/(f·ln ratio), and white noise has 2σ²/frame rate.
        variance = 2 * flaws.flicker_knee * log(_FLICKER_RATIO) / preset.frame_rate
        self._flicker = preset.noise * sqrt(variance)
        walks = len(_FLICKER_RATES) if flaws.flicker_knee else 0
        self._walks = np.zeros((walks, *shape), dtype=np.float32)
        self._whole_frame = 0.0

    def change(self) -> None:
        """From now on, repeat no draw of another `Noise` with this key."""
        # Each pixel of each frame takes one key, so the new start must lie far from all others.
        laps, key = divmod(self._key + (1 << 60), _KEYS)
        self._key = (key + (laps << 44)) % _KEYS
        self._rng = np.random.default_rng(self._key)

    def add_to(self, frame: np.ndarray, interval: float) -> None:
        """Add K of noise to a frame (y, x) that comes `interval` seconds after the last."""
        kept = np.exp(-_FLICKER_RATES * interval)
        fresh = self._flicker * np.sqrt(1 - kept**2)
        white, key = np.float32(self._white), np.uint64(self._key)
        steps = np.array([kept, fresh], dtype=np.float32)
        _add_own(frame, white, _normal_quantiles(), key, self._walks, steps)
        self._key = (self._key + frame.size) % _KEYS

        flaws, normal = self._flaws, self._rng.standard_normal
        if flaws.row_noise or flaws.column_noise or flaws.frame_noise:
            memory = exp(-interval / _FRAME_MEMORY)
            self._whole_frame = memory * self._whole_frame + sqrt(1 - memory**2) * normal()
            rows = flaws.row_noise * normal(len(frame)) + flaws.frame_noise * self._whole_frame
            columns = flaws.column_noise * normal(frame.shape[1])
            frame += np.asarray(self._white * rows, dtype=np.float32)[:, None]
            frame += np.asarray(self._white * columns, dtype=np.float32)


@cache
def _normal_quantiles() -> np.ndarray:
    return ndtri((np.arange(65536) + 0.5) / 65536).astype(np.float32)


def compile_noise() -> None:
    """Compile now, so that no frame has to wait for it."""
    plane = np.zeros((2, 2), dtype=np.float32)
    _add_own(plane, np.float32(1), _normal_quantiles(), np.uint64(0), plane[None][:0], plane)


@kernel
def _add_own(
    frame: np.ndarray,
    white: np.float32,
    quantiles: np.ndarray,
    key: np.uint64,
    walks: np.ndarray,
    steps: np.ndarray,
) -> None:
    """`steps` has, for each walk, the share that it keeps and the RMS that it gains."""
    height, width = frame.shape
    hashes = np.empty(width, dtype=np.uint64)
    most = 2**_FLICKER_BITS - 1
    for y in range(height):
        # SplitMix64 of a count that never repeats: each pixel of each frame has its own draw.
        for x in range(width):
            z = (key + np.uint64(y * width + x)) * np.uint64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            hashes[x] = z ^ (z >> np.uint64(31))
        line = frame[y]
        for x in range(width):
            line[x] += white * quantiles[hashes[x] >> np.uint64(48)]
        for number in range(len(walks)):
            walk, shift = walks[number, y], np.uint64(number * _FLICKER_BITS)
            # Even steps need no table, and their sums are near enough to normal.
            kept, gained = steps[0, number], np.float32(steps[1, number] * sqrt(12) / most)
            for x in range(width):
                draw = np.float32(np.int32((hashes[x] >> shift) & np.uint64(most)))
                walk[x] = kept * walk[x] + gained * (draw - np.float32(most / 2))
                line[x] += walk[x]
