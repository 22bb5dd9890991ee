"""The sums over frames from which each pixel's fit follows."""

import math
from typing import Any

import numpy as np

from processing import kernels
from processing.basis import Basis
from processing.kernels import PASS
from processing.wave import PixelFlag

_PIECE_BYTES = 32 << 20  # read or converted at a time, unless one pass is larger
_PIECE_FRAMES = 1024


class Sums:
    """All that is kept of the frames. Short blocks wait until they fill a pass."""

    def __init__(self, basis: Basis, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.basis, self.shape, self.dtype = basis, tuple(shape), dtype.newbyteorder("=")
        self.pixels = math.prod(shape)
        exact = (to for to in (np.uint16, np.float32) if np.can_cast(dtype, to))
        self.stored = np.dtype(next(exact, np.float64))  # the kernel is compiled for these only
        self.gram = np.zeros((basis.size, len(basis.at(np.array(basis.span)))))
        self.origin = np.zeros(self.pixels, self.stored)
        self.products = np.zeros((basis.size + 1, self.pixels))  # last: with the frames themselves
        self.lowest = np.zeros(self.pixels, self.stored)
        self.highest = np.zeros(self.pixels, self.stored)
        self._waiting = np.empty((PASS, self.pixels), self.stored)
        self._waiting_times: list[float] = []

    def check(self, frames: Any) -> None:
        if tuple(frames.shape[1:]) != self.shape or frames.dtype.newbyteorder("=") != self.dtype:
            raise ValueError(
                f"Frames changed from {self.shape} of {self.dtype} "
                f"to {frames.shape[1:]} of {frames.dtype}."
            )

    def piece_length(self, frames: Any) -> int:
        if type(frames) is np.ndarray and frames.dtype == self.stored and frames.flags.c_contiguous:
            return _PIECE_FRAMES
        passes = _PIECE_BYTES // self._waiting.nbytes
        return min(max(passes, 1) * PASS, _PIECE_FRAMES)

    def add(self, frames: Any, times: np.ndarray) -> None:
        frames = np.ascontiguousarray(frames, self.stored).reshape(len(times), self.pixels)
        if len(times) >= PASS:
            self._accumulate(frames, times)
            return
        for frame, time in zip(frames, times, strict=True):
            self._waiting[len(self._waiting_times)] = frame
            self._waiting_times.append(time)
            if len(self._waiting_times) == PASS:
                self.flush()

    def flush(self) -> None:
        if times := self._waiting_times:
            self._accumulate(self._waiting[: len(times)], np.array(times))
            self._waiting_times = []

    def _accumulate(self, frames: np.ndarray, times: np.ndarray) -> None:
        if self.gram[0, 0] == 0:
            self.origin[:] = self.lowest[:] = self.highest[:] = frames[0]
        size = self.basis.size
        functions = self.basis.at(times)
        starts = range(0, len(times), PASS)
        weights = np.zeros((len(starts), size, PASS))
        centres = np.zeros((len(starts), size))
        for index, start in enumerate(starts):
            part = functions[:, start : start + PASS]
            self.gram += part[:size] @ part.T
            centres[index, 1:] = part[1:size].mean(axis=1)
            weights[index, :, : part.shape[1]] = part[:size] - centres[index, :, None]
        frames = frames.view()
        frames.flags.writeable = False  # numba compiles once more for writable arrays
        state = (self.origin, self.products, self.lowest, self.highest)
        kernels.over_pixels(kernels.accumulate, self.pixels, frames, weights, centres, *state)

    def flags(self, saturation: float | None) -> np.ndarray:
        invalid = ~np.isfinite(self.products[-1])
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
