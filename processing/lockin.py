"""Streaming least squares of a wave, its harmonics and the drift, on each frame's own time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _coatwave_errors import InputError
from processing.aliasing import FEWEST_PERIODS, Waveform, check_frequency, check_request, refusal
from processing.basis import Basis, Solution, solve
from processing.kernels import PASS
from processing.sums import Sums
from processing.wave import Wave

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
            raise InputError(f"The frames must span some time, not {first} s to {last} s.")
        if switch_on is not None:
            if not -math.inf < switch_on < last:
                raise InputError(f"Switch-on at {switch_on} s must precede the end at {last} s.")
            first = max(first, switch_on)
        if frame_rate is not None:
            duration = last - first + (1 / frame_rate if frame_rate > 0 else 0)
            check_frequency(frequency, frame_rate, duration, waveform, harmonics)
        wanted = tuple(sorted({int(k) for k in harmonics}))
        self._basis = Basis(float(frequency), (first, last), switch_on, waveform, wanted)
        self._saturation = saturation
        self._sums: Sums | None = None
        self._first, self._last = math.inf, -math.inf
        self._interval = math.inf  # s between frames, for messages
        self._waves: dict[int, Wave] = {}

    def add(self, frames: Any, times: ArrayLike) -> None:
        """Take a block of frames, (time, ...), of any length. The caller may then reuse it."""
        self._add(frames, times, only=False)

    def _add(self, frames: Any, times: ArrayLike, *, only: bool) -> None:
        """If they are the `only` frames, they may be read as late as in `result`."""
        frames, times = _checked(frames, times)
        if self._sums is None and len(times):
            self._sums = Sums(self._basis, frames.shape[1:], np.dtype(frames.dtype))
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
                self._sums.add(piece, when, borrow=only and len(times) <= step)

    def result(self, harmonic: int = 1) -> Wave:
        """The wave at `harmonic` times the frequency, from all frames so far."""
        if harmonic not in self._basis.wanted:
            raise InputError(f"Harmonic {harmonic} must be named in `harmonics` beforehand.")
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
            raise InputError("There are too few frames to demodulate. Record for longer.")
        sums.flush()
        duration = self._last - self._first + self._interval
        long_enough = duration * basis.frequency >= FEWEST_PERIODS * (1 - 1e-9)
        solution = solve(basis, sums.gram) if long_enough else None
        if solution is None:
            rate = 1 / self._interval
            raise refusal(basis.frequency, rate, duration, basis.waveform, basis.wanted)
        return _waves(basis, solution, sums, self._saturation)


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
        raise InputError("There are too few frames to demodulate. Record for longer.")
    span = (times.min(), times.max())
    lock_in = LockIn(frequency, span, switch_on=switch_on, saturation=saturation, waveform=waveform)
    lock_in._add(frames, times, only=True)
    return lock_in.result()


def warm_up() -> None:
    """Load or compile the kernels for cameras' frames, so that no measurement waits for it."""
    times = np.arange(PASS) / PASS
    for dtype in (np.uint16, np.float32):
        demodulate(np.zeros((PASS, 2), dtype), times, 3.0)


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


def _waves(
    basis: Basis, solution: Solution, sums: Sums, saturation: float | None
) -> dict[int, Wave]:
    count = sums.gram[0, 0]
    gauge = _gauge(basis, solution, count)
    pairs = [basis.rows_of(k) for k in (*basis.wanted, gauge)]
    maps = np.vstack([*(solution.inverse[rows] for rows in pairs), solution.whiten])
    maps = maps @ sums.unrounding(solution.chosen)
    covariances = np.array([solution.inverse[np.ix_(rows, rows)] for rows in pairs])
    leaks = np.array([_leak(basis, solution, sums.gram, rows, gauge) for rows in pairs])
    # Two fewer, for the variance of Student's t: few spare frames leave the noise uncertain.
    spare = count - len(solution.chosen) - 2
    parts = np.empty((len(basis.wanted), 4, sums.pixels))
    gauged = np.empty((2, sums.pixels))
    mean, invalid = np.empty(sums.pixels), np.empty(sums.pixels, bool)
    sums.finish(maps, spare, covariances, leaks, parts, gauged, mean, invalid)
    flags = sums.flags(invalid, saturation)
    shared = _shared_stds([*parts[:, :2], gauged], leaks, flags)
    parts[:, :, np.flatnonzero(flags)] = np.nan
    with np.errstate(invalid="ignore"):
        mean /= count
        mean += sums.origin
    waves = {}
    for harmonic, part, shared_std in zip(basis.wanted, parts, shared, strict=True):
        real, imaginary, amplitude, phase_std = part
        fields = (amplitude, np.arctan2(imaginary, real, out=real), phase_std, mean, flags)
        amplitude, phase, phase_std, level, marks = (x.reshape(sums.shape) for x in fields)
        waves[harmonic] = Wave(amplitude, phase, phase_std, level, marks, float(shared_std))
    return waves


def _shared_stds(
    coefficients: list[np.ndarray], leaks: np.ndarray, flags: np.ndarray
) -> np.ndarray:
    """What leaks into each wanted harmonic's phase, judged on the sum of all good pixels."""
    if not leaks.any():
        return leaks[:-1]
    pooled = np.array([pair.sum(axis=1, where=flags == 0) for pair in coefficients])
    powers = (pooled**2).sum(axis=1)
    return np.sqrt(leaks[:-1] * powers[-1] / np.maximum(powers[:-1], 1e-300))


def _gauge(basis: Basis, solution: Solution, count: float) -> int:
    """A well-measured harmonic of a square wave, whose size tells that of the unfitted ones."""
    for harmonic in (7, 5, 3) if basis.waveform == "square" else ():
        rows = basis.rows_of(harmonic)
        variances = solution.inverse[rows, rows] * count / 2
        if variances.min() > 0 and variances.max() < 4:
            return harmonic
    return basis.wanted[0]


def _leak(basis: Basis, solution: Solution, gram: np.ndarray, rows: list[int], gauge: int) -> float:
    """The variance that a square wave's unfitted harmonics add, if the gauge has amplitude 1."""
    if basis.waveform == "sine":
        return 0.0
    leaks = solution.inverse[rows] @ gram
    leaks[:, solution.chosen] = 0
    orders = np.repeat(basis.orders, 2)
    powers = np.where(orders % 2, (gauge / orders) ** (2 * _THERMAL_DECAY), 0)
    return float((leaks[:, basis.drift_terms :] ** 2 @ powers).mean() / 2)
