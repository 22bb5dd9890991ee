"""Streaming least squares of a wave, its harmonics and the drift, on each frame's own time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _coatwave_errors import InputError
from processing.aliasing import FEWEST_PERIODS, Waveform, check_frequency, check_request, refusal
from processing.basis import Basis
from processing.design import FEWEST_POOLED, Design, Estimator
from processing.kernels import PASS
from processing.noise import View
from processing.reading import Outputs, read_waves
from processing.sums import PIECE_FRAMES, Sums, piece_length, stored_type
from processing.threads import single_threaded_blas
from processing.wave import Wave

_TOO_FEW = "There are too few frames to demodulate. Record for longer."
_LONGEST_GAP = 1000  # times all other intervals together


class LockIn:
    """Takes frames as they come, in memory that does not grow with their number.

    `span` is the expected first and last time in seconds; it need only be roughly right.
    Frames before `switch_on` hold no wave and are left out. `harmonics` are those that `result`
    will be asked for. With `frame_rate`, a frequency that will not work is refused at once.
    The shared noise is that of the `watched` pixels, less that of the `patch`; both are masks.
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
        patch: np.ndarray | None = None,
        watched: np.ndarray | None = None,
    ) -> None:
        self._basis = _checked_basis(frequency, span, switch_on, waveform, harmonics)
        if frame_rate is not None:
            first, last = self._basis.span
            duration = last - first + (1 / frame_rate if frame_rate > 0 else 0)
            check_frequency(frequency, frame_rate, duration, waveform, harmonics)
        self._saturation, self._view = saturation, View(patch, watched)
        self._stream: _Stream | None = None
        self._waves: dict[int, Wave] = {}

    def add(self, frames: Any, times: ArrayLike) -> None:
        """Take a block of frames, (time, ...), of any length. The caller may then reuse it."""
        frames, times = _checked(frames, times)
        if not len(times):
            return
        if self._stream is None:
            self._stream = _Stream(self._basis, frames)
        self._stream.check(frames)
        self._waves = {}
        for piece, when in _pieces(frames, times, self._basis.switch_on):
            self._stream.add(piece, when)

    def fit_step(self, time: float) -> None:
        """Give every pixel a new offset from `time` on. Call it before such a frame is added."""
        self._basis = replace(self._basis, steps=(*self._basis.steps, time))
        if self._stream is not None:
            self._stream.extend(self._basis)

    def result(self, harmonic: int = 1) -> Wave:
        """The wave at `harmonic` times the frequency, from all frames so far."""
        if harmonic not in self._basis.wanted:
            raise InputError(f"Harmonic {harmonic} must be named in `harmonics` beforehand.")
        if self._stream is None:
            raise InputError(_TOO_FEW)
        if not self._waves:
            self._waves = read_waves(self._stream.outputs(), self._saturation, self._view)
        return self._waves[harmonic]


class _Times:
    """All that is kept of the frames' times."""

    def __init__(self, basis: Basis, shape: tuple[int, ...]) -> None:
        self.design = Design(basis, math.prod(shape))
        self._gram: Any = 0.0
        self._first, self._last = math.inf, -math.inf
        self._interval = math.inf  # s between frames

    def add(self, times: np.ndarray) -> np.ndarray:
        """Gives the design's functions at these times."""
        steps = np.diff(np.sort(times), prepend=self._last)
        steps = steps[steps > 0]
        if len(steps) and (len(steps) >= PASS or steps.min() < self._interval):
            self._interval = float(np.quantile(steps, 0.5, method="lower"))
        self._first, self._last = min(self._first, times.min()), max(self._last, times.max())
        functions = self.design.at(times)
        self._gram = self._gram + self.design.gram(times, functions)
        return functions

    def extend(self, basis: Basis) -> None:
        """Go on with a basis that has one more row at its end, which has been 0 so far."""
        self.design = replace(self.design, basis=basis)
        if np.ndim(self._gram):
            for axis in (0, 1):
                self._gram = np.insert(self._gram, basis.size - 1, 0, axis=axis)

    def estimator(self) -> Estimator:
        basis = self.design.basis
        if self._last <= self._first:
            raise InputError(_TOO_FEW)
        duration, rate = self._last - self._first + self._interval, 1 / self._interval
        long_enough = duration * basis.frequency >= FEWEST_PERIODS * (1 - 1e-9)
        estimator = self.design.estimator(self._gram, rate) if long_enough else None
        if estimator is None:
            raise refusal(basis.frequency, rate, duration, basis.waveform, basis.wanted)
        return estimator


class _Stream:
    """Frames whose times are not known ahead, so that each of the design's functions is summed.

    They wait until they fill a pass, and at first until they take more room than their sums
    would. So a short burst is never summed that way.
    """

    def __init__(self, basis: Basis, frames: Any) -> None:
        self._shape, self._dtype = tuple(frames.shape[1:]), frames.dtype.newbyteorder("=")
        self._times = _Times(basis, self._shape)
        self._sums: Sums | None = None
        stored = stored_type(self._dtype)
        room = max(self._times.design.size * np.dtype(float).itemsize // stored.itemsize, PASS)
        self._waiting = np.empty((room, *self._shape), stored)
        self._waiting_times: list[float] = []

    def check(self, frames: Any) -> None:
        if tuple(frames.shape[1:]) != self._shape or frames.dtype.newbyteorder("=") != self._dtype:
            raise InputError(
                f"Frames changed from {self._shape} of {self._dtype} "
                f"to {frames.shape[1:]} of {frames.dtype}."
            )

    def add(self, frames: np.ndarray, times: np.ndarray) -> None:
        if len(times) >= len(self._waiting):
            self._flush()
            self._sum(frames, times)
            return
        for frame, time in zip(frames, times, strict=True):
            self._waiting[len(self._waiting_times)] = frame
            self._waiting_times.append(time)
            if len(self._waiting_times) == len(self._waiting):
                self._flush()

    def extend(self, basis: Basis) -> None:
        self._times.extend(basis)
        if self._sums is not None:
            self._sums.insert(basis.size - 1)

    def outputs(self) -> Outputs:
        if self._sums is None:
            times = np.array(self._waiting_times)
            basis = self._times.design.basis
            return _at_known_times(basis, self._waiting[: len(times)], times, self._dtype)
        self._flush()
        estimator = self._times.estimator()
        return Outputs(estimator, self._sums.mixed(estimator.matrix), self._sums, self._shape)

    def _flush(self) -> None:
        if times := self._waiting_times:
            self._waiting_times = []
            self._sum(self._waiting[: len(times)], np.array(times))

    def _sum(self, frames: np.ndarray, times: np.ndarray) -> None:
        if self._sums is None:
            self._sums = Sums(self._times.design.size, math.prod(self._shape), self._dtype)
            self._waiting = np.empty_like(self._waiting[:PASS])
        self._sums.add(frames, self._times.add(times))


def _at_known_times(basis: Basis, frames: Any, times: np.ndarray, dtype: np.dtype) -> Outputs:
    """With all times known, only the outputs are summed, however many functions are fitted."""
    shape = tuple(frames.shape[1:])
    known = _Times(basis, shape)
    lit = times if basis.switch_on is None else times[times >= basis.switch_on]
    for start in range(0, len(lit), PIECE_FRAMES):
        known.add(lit[start : start + PIECE_FRAMES])
    estimator = known.estimator()
    sums = Sums(len(estimator.matrix), math.prod(shape), dtype)
    for piece, when in _pieces(frames, times, basis.switch_on):
        sums.add(piece, estimator.matrix @ known.design.at(when))
    return Outputs(estimator, sums.padded, sums, shape)


def _pieces(
    frames: Any, times: np.ndarray, switch_on: float | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The frames from switch-on, and their times, in pieces that fit into memory."""
    step = piece_length(frames)
    for start in range(0, len(times), step):
        piece, when = frames[start : start + step], times[start : start + step]
        if switch_on is not None and when.min() < switch_on:
            piece, when = piece[when >= switch_on], when[when >= switch_on]
        if len(when):
            yield piece, when


@single_threaded_blas()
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
        raise InputError(_TOO_FEW)
    _require_no_stray(times)
    basis = _checked_basis(frequency, (times.min(), times.max()), switch_on, waveform, (1,))
    outputs = _at_known_times(basis, frames, times, np.dtype(frames.dtype))
    return read_waves(outputs, saturation, View())[1]


def _require_no_stray(times: np.ndarray) -> None:
    order = np.argsort(times)
    steps = np.diff(times[order])
    if steps.max() > _LONGEST_GAP * (steps.sum() - steps.max()) > 0:
        before, after = order[np.argmax(steps) :][:2]
        raise InputError(
            f"The times jump by {steps.max():.4g} s from frame {before} to frame {after}. "
            "Leave out the frames on one side of that jump, or correct their times."
        )


def warm_up() -> None:
    """Load or compile the kernels for cameras' frames, so that no measurement waits for it."""
    times = np.arange(PASS) / PASS
    noise = np.random.default_rng(0).integers(1, 100, (PASS, FEWEST_POOLED))  # as an image has
    for dtype in (np.uint16, np.float32):
        demodulate(noise.astype(dtype), times, 3.0)


def _checked_basis(
    frequency: float,
    span: tuple[float, float],
    switch_on: float | None,
    waveform: Waveform,
    harmonics: Sequence[int],
) -> Basis:
    check_request(frequency, waveform, harmonics)
    first, last = float(span[0]), float(span[1])
    if not (math.isfinite(last - first) and last > first):
        raise InputError(f"The frames must span some time, not {first} s to {last} s.")
    if switch_on is not None:
        if not -math.inf < switch_on < last:
            raise InputError(f"Switch-on at {switch_on} s must precede the end at {last} s.")
        first = max(first, switch_on)
    wanted = tuple(sorted({int(k) for k in harmonics}))
    return Basis(float(frequency), (first, last), switch_on, waveform, wanted)


def _checked(frames: Any, times: ArrayLike) -> tuple[Any, np.ndarray]:
    if np.ma.isMaskedArray(frames):
        frames = np.ma.filled(frames.astype(np.result_type(frames.dtype, np.float32)), np.nan)
    if not hasattr(frames, "dtype") or not hasattr(frames, "shape"):
        frames = np.asarray(frames)
    if np.asarray(times).dtype.kind in "mM":
        raise InputError("Times must be plain numbers of seconds, not dates or time spans.")
    seconds = np.asarray(times, dtype=float)
    if np.dtype(frames.dtype).kind not in "iuf":
        raise InputError(f"Frames must hold real numbers, not {frames.dtype}.")
    if seconds.ndim != 1 or tuple(frames.shape[:1]) != seconds.shape:
        raise InputError(
            f"Frames of shape {frames.shape} do not match times of shape {seconds.shape}. "
            "Time must be the first axis, with one time for each frame."
        )
    if 0 in frames.shape[1:]:
        raise InputError(f"Frames of shape {frames.shape} have no pixels.")
    if not np.isfinite(seconds).all():
        raise InputError(f"The time of frame {np.argmin(np.isfinite(seconds))} is not a number.")
    return frames, seconds
