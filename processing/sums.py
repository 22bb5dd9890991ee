"""The sums over frames from which each pixel's fit follows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from _coatwave_errors import InputError
from processing import kernels
from processing.basis import Basis
from processing.kernels import PASS, TILE
from processing.vectors import FUNCTIONS
from processing.wave import PixelFlag

_PIECE_BYTES = 32 << 20  # read or converted at a time, unless one pass is larger
_PIECE_FRAMES = 1024
_CACHED_TILES = 6  # whose sums are still in the cache when they are finished


class Sums:
    """All that is kept of the frames. Short blocks wait until they fill a pass."""

    def __init__(self, basis: Basis, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.basis, self.shape, self.dtype = basis, tuple(shape), dtype.newbyteorder("=")
        self.pixels = math.prod(shape)
        exact = (to for to in (np.uint16, np.float32) if np.can_cast(dtype, to))
        self.stored = np.dtype(next(exact, np.float64))  # the kernel is compiled for these only
        self.gram = np.zeros((basis.size, len(basis.at(np.array(basis.span)))))
        self.origin = np.zeros(self.pixels, self.stored)
        # As the Gram matrix, but the rows are the functions as they were rounded for summing.
        self.rounded_gram = np.zeros((basis.size, basis.size))
        self._tiles = self._new_tiles(self.pixels)
        self.lowest = np.zeros(self.pixels, self.stored)
        self.highest = np.zeros(self.pixels, self.stored)
        self._waiting = np.empty((PASS, self.pixels), self.stored)
        self._waiting_times: list[float] = []
        self._borrowed: tuple | None = None

    def check(self, frames: Any) -> None:
        if tuple(frames.shape[1:]) != self.shape or frames.dtype.newbyteorder("=") != self.dtype:
            raise InputError(
                f"Frames changed from {self.shape} of {self.dtype} "
                f"to {frames.shape[1:]} of {frames.dtype}."
            )

    def piece_length(self, frames: Any) -> int:
        if type(frames) is np.ndarray and frames.dtype == self.stored and frames.flags.c_contiguous:
            return _PIECE_FRAMES
        passes = _PIECE_BYTES // self._waiting.nbytes
        return min(max(passes, 1) * PASS, _PIECE_FRAMES)

    def add(self, frames: Any, times: np.ndarray, *, borrow: bool = False) -> None:
        """To `borrow`, these must be the only frames, and stay as they are until `finish`.

        Then the sums never exist all at once, which saves getting the memory for them.
        """
        frames = np.ascontiguousarray(frames, self.stored).reshape(len(times), self.pixels)
        if borrow:
            self._borrowed = self._prepare(frames, times)
        elif len(times) >= PASS:
            self._accumulate(frames, times)
        else:
            for frame, time in zip(frames, times, strict=True):
                self._waiting[len(self._waiting_times)] = frame
                self._waiting_times.append(time)
                if len(self._waiting_times) == PASS:
                    self.flush()

    def flush(self) -> None:
        if times := self._waiting_times:
            self._accumulate(self._waiting[: len(times)], np.array(times))
            self._waiting_times = []

    def finish(self, *arguments: object) -> None:
        """Hand all the sums to kernels.finish."""
        borrowed = self._borrowed
        if borrowed is None:
            self._over_tiles(kernels.finish, arguments)
            return

        def sum_and_finish(start: int, stop: int) -> None:
            tiles = self._new_tiles(stop - start)
            kernels.accumulate(start, stop, tiles, *borrowed)
            kernels.finish(start, stop, tiles, *arguments)

        kernels.over_pixels(sum_and_finish, self.pixels, _CACHED_TILES)

    def _new_tiles(self, pixels: int) -> np.ndarray:
        """A row for each function, and one for the product with the frames themselves."""
        return kernels.aligned((-(-pixels // TILE), self.basis.size + 1, TILE), np.float64)

    def _over_tiles(self, kernel: Callable[..., None], arguments: tuple) -> None:
        def job(start: int, stop: int) -> None:
            kernel(start, stop, self._tiles[start // TILE :], *arguments)

        kernels.over_pixels(job, self.pixels)

    def _accumulate(self, frames: np.ndarray, times: np.ndarray) -> None:
        self._over_tiles(kernels.accumulate, self._prepare(frames, times))

    def _prepare(self, frames: np.ndarray, times: np.ndarray) -> tuple:
        """Add the times to the Gram matrices, and give the arguments of kernels.accumulate."""
        if fresh := bool(self.gram[0, 0] == 0):
            self.origin[:] = self.lowest[:] = self.highest[:] = frames[0]
        size = self.basis.size
        functions = self.basis.at(times)
        passes = -(-len(times) // PASS)
        present = (np.arange(passes * PASS) < len(times)).reshape(passes, 1, PASS)
        parts = np.zeros((passes, size, PASS))
        parts.transpose(1, 0, 2)[:, present[:, 0]] = functions[:size]
        centres = parts.sum(axis=2) / present.sum(axis=2)
        centres[:, 0] = 0
        weights, scales = (parts - centres[..., None]) * present, np.ones((passes, size))
        whole = np.zeros((passes, size + FUNCTIONS, PASS), np.int16)
        if self.stored == np.uint16:
            weights[:, 1:], scales[:, 1:] = _as_int16(weights[:, 1:])
            whole[:, :size] = weights
        rounded = centres[..., None] + scales[..., None] * weights
        self.rounded_gram += (rounded @ parts.transpose(0, 2, 1)).sum(axis=0)
        for start in range(0, len(times), PASS):  # in parts, so that BLAS starts no threads
            part = functions[:, start : start + PASS]
            self.gram += part[:size] @ part.T
        frames = frames.view()
        frames.flags.writeable = False  # numba compiles once more for writable arrays
        state = (fresh, self.origin, self.lowest, self.highest)
        return frames, weights, whole, scales, centres, *state

    def unrounding(self, chosen: list[int]) -> np.ndarray:
        """The map from the sums to those with the functions themselves.

        It is exact for whatever the chosen functions can fit, so the rounding of the weights,
        about 1e-5, touches only the residual.
        """
        block = np.ix_(chosen, chosen)
        matrix = np.eye(self.basis.size)
        rounding = self.rounded_gram[block] - self.gram[block]
        matrix[block] -= np.linalg.solve(self.rounded_gram[block].T, rounding.T).T
        return matrix

    def flags(self, invalid: np.ndarray, saturation: float | None) -> np.ndarray:
        dead = (self.lowest == self.highest) & ~invalid
        clipped = np.zeros(self.pixels, bool)
        if self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype)
            clipped = (self.highest >= limits.max) | ((self.lowest <= limits.min) & ~dead)
        if saturation is not None:
            clipped |= (self.highest >= saturation) & ~invalid
        flags = np.zeros(self.pixels, np.uint8)
        flags[dead] = PixelFlag.DEAD
        flags[clipped] = PixelFlag.SATURATED
        flags[invalid] = PixelFlag.INVALID
        return flags


def _as_int16(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of zero mean as whole numbers, still of zero mean, and the scale of each."""
    scales = np.maximum(np.abs(rows).max(axis=-1), 1e-6) / 32766
    running = np.rint(np.cumsum(rows / scales[..., None], axis=-1))
    return np.diff(running, prepend=0), scales
