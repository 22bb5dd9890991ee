"""Streaming least squares of a wave, its harmonics and the drift, on each frame's own time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from processing import kernels
from processing.aliasing import FEWEST_PERIODS, Waveform, check_frequency, check_request, refusal
from processing.basis import Basis, Solution, solve
from processing.kernels import PASS
from processing.wave import PixelFlag, Wave

_PIECE_BYTES = 32 << 20  # read or converted at a time, unless one pass is larger
_PIECE_FRAMES = 1024
_THERMAL_DECAY = 1.5  # harmonic k of a square wave heats a thick sample as k^−1.5


class LockIn:
    """Takes frames as they come, in memory that does not grow with their number.

    `span` is the expected first and last time in seconds; it need only be roughly right.
    Frames before `switch_on` hold no wave and are left out. `harmonics` are those that `result`
    will be asked for. With `frame_rate`, a frequency that will not work is refused at once.
    One LockIn serves one thread at a time; several may run side by side.
    """

    def __init__(
        self,
        frequency: float,
        span: tuple[float, float],
        *,
        switch_on: float | None = None,
        saturation: float | None = None,
        waveform: Waveform = "sine",
        harmonics: Sequence[int] = (1,),
        frame_rate: float | None = None,
    ) -> None:
        check_request(frequency, waveform, harmonics)
        first, last = float(span[0]), float(span[1])
        if not (math.isfinite(last - first) and last > first):
            raise ValueError(f"The frames must span some time, not {first} s to {last} s.")
        if switch_on is not None:
            if not -math.inf < switch_on < last:
                raise ValueError(f"Switch-on at {switch_on} s must precede the end at {last} s.")
            first = max(first, switch_on)
        if frame_rate is not None:
            duration = last - first + (1 / frame_rate if frame_rate > 0 else 0)
            check_frequency(frequency, frame_rate, duration, waveform, harmonics)
        wanted = tuple(sorted({int(k) for k in harmonics}))
        self._basis = Basis(float(frequency), (first, last), switch_on, waveform, wanted)
        self._saturation = saturation
        self._sums: _Sums | None = None
        self._first, self._last = math.inf, -math.inf
        self._interval = math.inf  # s between frames, for messages
        self._waves: dict[int, Wave] = {}

    def add(self, frames: Any, times: ArrayLike) -> None:
        """Take a block of frames, (time, ...), of any length. The caller may then reuse it."""
        frames, times = _checked(frames, times)
        if self._sums is None and len(times):
            self._sums = _Sums(self._basis, frames.shape[1:], np.dtype(frames.dtype))
        if self._sums is None or not len(times):
            return
        self._sums.check(frames)
        self._waves = {}
        step = self._sums.piece_length(frames)
        switch_on = self._basis.switch_on
        for start in range(0, len(times), step):
            piece, when = frames[start : start + step], times[start : start + step]
            if switch_on is not None and when.min() < switch_on:
                piece, when = piece[when >= switch_on], when[when >= switch_on]
            if len(when):
                self._note_times(when)
                self._sums.add(piece, when)

    def result(self, harmonic: int = 1) -> Wave:
        """The wave at `harmonic` times the frequency, from all frames so far."""
        if harmonic not in self._basis.wanted:
            raise ValueError(f"Harmonic {harmonic} must be named in `harmonics` beforehand.")
        if not self._waves:
            self._waves = self._fit()
        return self._waves[harmonic]

    def _note_times(self, times: np.ndarray) -> None:
        steps = np.diff(np.sort(times), prepend=self._last)
        steps = steps[steps > 0]
        if len(steps) and (len(steps) >= PASS or steps.min() < self._interval):
            self._interval = float(np.quantile(steps, 0.5, method="lower"))
        self._first, self._last = min(self._first, times.min()), max(self._last, times.max())

    def _fit(self) -> dict[int, Wave]:
        basis, sums = self._basis, self._sums
        if sums is None or self._last <= self._first:
            raise ValueError("There are too few frames to demodulate. Record for longer.")
        sums.flush()
        duration = self._last - self._first + self._interval
        long_enough = duration * basis.frequency >= FEWEST_PERIODS * (1 - 1e-9)
        solution = solve(basis, sums.gram) if long_enough else None
        if solution is None:
            rate = 1 / self._interval
            raise refusal(basis.frequency, rate, duration, basis.waveform, basis.wanted)
        return _waves(basis, solution, sums, sums.flags(self._saturation))


def demodulate(
    frames: Any,
    times: ArrayLike,
    frequency: float,
    *,
    switch_on: float | None = None,
    saturation: float | None = None,
    waveform: Waveform = "sine",
) -> Wave:
    """Fit amplitude·cos(2π·frequency·times + phase) and the drift to every pixel.

    `frames` is (time, ...) of any real dtype; a memory map or an HDF5 dataset is read in pieces.
    `times` and `switch_on`, when the light came on, are seconds on the same clock. Pixels that
    reach `saturation`, by default the top of an integer dtype, are flagged.
    """
    frames, times = _checked(frames, times)
    if len(times) < 2:
        raise ValueError("There are too few frames to demodulate. Record for longer.")
    span = (times.min(), times.max())
    lock_in = LockIn(frequency, span, switch_on=switch_on, saturation=saturation, waveform=waveform)
    lock_in.add(frames, times)
    return lock_in.result()


def warm_up() -> None:
    """Load or compile the kernels for cameras' frames, so that no measurement waits for it."""
    times = np.arange(PASS) / PASS
    for dtype in (np.uint16, np.float32):
        demodulate(np.zeros((PASS, 2), dtype), times, 3.0)


def _checked(frames: Any, times: ArrayLike) -> tuple[Any, np.ndarray]:
    if np.ma.isMaskedArray(frames):
        frames = frames.astype(np.result_type(frames.dtype, np.float32)).filled(np.nan)
    if not hasattr(frames, "dtype") or not hasattr(frames, "shape"):
        frames = np.asarray(frames)
    if np.asarray(times).dtype.kind in "mM":
        raise ValueError("Times must be plain numbers of seconds, not dates or time spans.")
    seconds = np.asarray(times, dtype=float)
    if np.dtype(frames.dtype).kind not in "iuf":
        raise ValueError(f"Frames must hold real numbers, not {frames.dtype}.")
    if seconds.ndim != 1 or tuple(frames.shape[:1]) != seconds.shape:
        raise ValueError(
            f"Frames of shape {frames.shape} do not match times of shape {seconds.shape}. "
            "Time must be the first axis, with one time for each frame."
        )
    if 0 in frames.shape[1:]:
        raise ValueError(f"Frames of shape {frames.shape} have no pixels.")
    if not np.isfinite(seconds).all():
        raise ValueError(f"The time of frame {np.argmin(np.isfinite(seconds))} is not a number.")
    return frames, seconds


class _Sums:
    """All that is kept of the frames. Short blocks wait until they fill a pass."""

    def __init__(self, basis: Basis, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.basis, self.shape, self.dtype = basis, tuple(shape), dtype.newbyteorder("=")
        self.pixels = math.prod(shape)
        self.precision = np.result_type(np.float32 if np.can_cast(dtype, np.float32) else float)
        self.stored = np.dtype(np.uint16) if np.can_cast(dtype, np.uint16) else self.precision
        self.gram = np.zeros((basis.size, len(basis.at(np.array(basis.span)))))
        self.origin = np.zeros(self.pixels)
        self.products = np.zeros((basis.size, self.pixels))
        self.squares = np.zeros(self.pixels)
        self.lowest = np.full(self.pixels, np.inf, self.precision)
        self.highest = np.full(self.pixels, -np.inf, self.precision)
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
            self.origin[:] = frames[0]
        size = self.basis.size
        functions = self.basis.at(times)
        starts = range(0, len(times), PASS)
        weights = np.zeros((len(starts), size, PASS), self.precision)
        centres = np.zeros((len(starts), size))
        for index, start in enumerate(starts):
            part = functions[:, start : start + PASS]
            self.gram += part[:size] @ part.T
            centres[index, 1:] = part[1:size].mean(axis=1)
            weights[index, :, : part.shape[1]] = part[:size] - centres[index, :, None]
        frames = frames.view()
        frames.flags.writeable = False  # numba compiles once more for writable arrays
        state = (self.origin, self.products, self.squares, self.lowest, self.highest)
        kernels.over_pixels(kernels.accumulate, self.pixels, frames, weights, centres, *state)

    def flags(self, saturation: float | None) -> np.ndarray:
        invalid = ~np.isfinite(self.squares)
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


def _waves(basis: Basis, solution: Solution, sums: _Sums, flags: np.ndarray) -> dict[int, Wave]:
    count = sums.gram[0, 0]
    gauge = _tail_gauge(basis, solution, count)
    rows = [row for k in (*basis.wanted, *gauge) for row in basis.rows_of(k)]
    maps = np.vstack([solution.inverse[rows], solution.whiten])
    coefficients, explained = np.empty((len(rows), sums.pixels)), np.zeros(sums.pixels)
    kernels.over_pixels(kernels.project, sums.pixels, sums.products, maps, coefficients, explained)
    coefficients[:, flags != 0] = np.nan

    waves = {}
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = (sums.origin + sums.products[0] / count).reshape(sums.shape)
        spare = count - len(solution.chosen)
        # Rounding must not pass for an absence of noise.
        swing = sums.highest - sums.lowest
        floor = np.finfo(sums.precision).eps * 1e-3 * swing * swing
        # With few spare frames the noise is itself uncertain: the variance of Student's t.
        noise = np.maximum(np.abs(sums.squares - explained) / (spare - 2), floor)
        for index, harmonic in enumerate(basis.wanted):
            a, b = coefficients[2 * index : 2 * index + 2]
            own = basis.rows_of(harmonic)
            (aa, ab), (_, bb) = solution.inverse[np.ix_(own, own)]
            power = a * a + b * b
            across = noise * (aa * b * b - 2 * ab * a * b + bb * a * a) / power
            for top in gauge:
                scatter = solution.inverse[rows[-2:], rows[-2:]].sum() * noise
                strength = np.maximum((coefficients[-2:] ** 2).sum(axis=0) - scatter, 0)
                across += strength * _leak(basis, solution, sums.gram, own, top)
            std = np.sqrt(across / power)
            std[power == 0] = np.inf
            parts = (np.sqrt(power), np.arctan2(-b, a), std)
            amplitude, phase, std = (part.reshape(sums.shape) for part in parts)
            waves[harmonic] = Wave(amplitude, phase, std, mean, flags.reshape(sums.shape))
    return waves


def _tail_gauge(basis: Basis, solution: Solution, count: float) -> list[int]:
    """The harmonic of a square wave whose size tells that of the unfitted ones; none for a sine."""
    if basis.waveform == "sine":
        return []
    for harmonic in (7, 5, 3):
        rows = basis.rows_of(harmonic)
        variances = solution.inverse[rows, rows] * count / 2
        if variances.min() > 0 and variances.max() < 4:
            return [harmonic]
    return [basis.wanted[0]]


def _leak(basis: Basis, solution: Solution, gram: np.ndarray, own: list[int], top: int) -> float:
    """The variance that unfitted odd harmonics add to `own`, if harmonic `top` has amplitude 1."""
    leaks = solution.inverse[own] @ gram
    leaks[:, solution.chosen] = 0
    orders = np.repeat(basis.orders, 2)
    powers = np.where(orders % 2, (top / orders) ** (2 * _THERMAL_DECAY), 0)
    return float((leaks[:, -len(orders) :] ** 2 @ powers).mean() / 2)
