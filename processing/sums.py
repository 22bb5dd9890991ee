"""Weighted sums over frames, for every pixel."""

import math
from typing import Any

import numpy as np

from processing.kernels import PASS, TILE, accumulate, aligned
from processing.threads import over_pixels, single_threaded_blas
from processing.vectors import FRAMES, LANES
from processing.wave import PixelFlag

_PIECE_BYTES = 32 << 20  # read or converted at a time, unless one pass is larger
PIECE_FRAMES = 12 * PASS
_NO_DATA = 1e30  # software marks a missing value with the largest float, which overflows the sums


def stored_type(dtype: np.dtype) -> np.dtype:
    """The first of the kernel's three types that holds these values."""
    exact = (to for to in (np.uint16, np.float32) if np.can_cast(dtype, to))
    return np.dtype(next(exact, np.float64))


def piece_length(frames: Any) -> int:
    """How many frames to take at a time, so that copies and weights stay small."""
    stored = stored_type(frames.dtype)
    if type(frames) is np.ndarray and frames.dtype == stored and frames.flags.c_contiguous:
        return PIECE_FRAMES
    passes = _PIECE_BYTES // (PASS * math.prod(frames.shape[1:]) * stored.itemsize)
    return min(max(passes, 1) * PASS, PIECE_FRAMES)


class Sums:
    """All that is kept of the frames. The first frame is taken off all of them."""

    def __init__(self, functions: int, pixels: int, dtype: np.dtype) -> None:
        self._dtype, self._stored = dtype, stored_type(dtype)
        # An odd number of vectors, or the rows would compete for the same cache lines.
        padded = (functions + 1, (-(-pixels // LANES) | 1) * LANES)
        self.padded = aligned(padded, np.float64)
        self.weighted = self.padded[:functions, :pixels]
        self._level = self.padded[functions, :pixels]
        self._origin, self._lowest, self._highest = np.empty((3, pixels), self._stored)
        self._count = 0

    def add(self, frames: Any, weights: np.ndarray) -> None:
        """`frames` is (time, ...) and `weights` is (function, time)."""
        frames = np.ascontiguousarray(frames, self._stored).reshape(len(frames), -1)
        frames.flags.writeable = False  # numba compiles once more for writable arrays
        if fresh := self._count == 0:
            self._origin[:] = self._lowest[:] = self._highest[:] = frames[0]
        self._count += len(frames)
        rows = np.vstack([weights, np.ones(len(frames))])
        rows = np.pad(rows, [(0, 0), (0, -len(frames) % PASS)])
        passes = rows.reshape(len(rows), -1, PASS // FRAMES, FRAMES).transpose(1, 2, 0, 3)
        rounded = np.ascontiguousarray(passes[:, :, :-1], np.result_type(self._stored, np.float32))
        totals = np.ascontiguousarray(passes.sum(axis=(1, 3)))
        state = (self.padded, self._origin, self._lowest, self._highest)
        over_pixels(accumulate, len(self._level), frames, rounded, totals, fresh, state, step=TILE)

    def insert(self, row: int) -> None:
        """Make room for a function that has been 0 in all frames so far."""
        old, pixels = self.padded, len(self._level)
        self.padded = aligned((len(old) + 1, old.shape[1]), np.float64)
        self.padded[:row], self.padded[row], self.padded[row + 1 :] = old[:row], 0, old[row:]
        self.weighted, self._level = self.padded[:-1, :pixels], self.padded[-1, :pixels]

    def mixed(self, matrix: np.ndarray) -> np.ndarray:
        """matrix @ weighted."""
        result = np.empty((len(matrix), len(self._level)))

        def job(start: int, stop: int) -> None:
            with np.errstate(invalid="ignore"):  # of a pixel that was infinite
                np.matmul(matrix, self.weighted[:, start:stop], out=result[:, start:stop])

        with single_threaded_blas():
            over_pixels(job, len(self._level))
        return result

    def mean(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._level / self._count + self._origin

    def flags(self, saturation: float | None) -> np.ndarray:
        invalid = ~np.isfinite(self._level)
        if self._dtype.kind == "f":
            invalid |= (self._lowest < -_NO_DATA) | (self._highest > _NO_DATA)
        dead = (self._lowest == self._highest) & ~invalid
        clipped = np.zeros(len(dead), bool)
        if self._dtype.kind in "iu":
            limits = np.iinfo(self._dtype)
            clipped = (self._highest >= limits.max) | ((self._lowest <= limits.min) & ~dead)
        if saturation is not None:
            clipped |= (self._highest >= saturation) & ~invalid
        flags = np.zeros(len(dead), np.uint8)
        flags[dead] = PixelFlag.DEAD
        flags[clipped] = PixelFlag.SATURATED
        flags[invalid] = PixelFlag.INVALID
        return flags
