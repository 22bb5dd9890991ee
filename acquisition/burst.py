"""One frequency: light on, frames with their times since switch-on, light off."""

import math
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from _coatwave_errors import InputError
from acquisition.buffering import ReadAhead
from acquisition.devices import Frame, Modulation, Timing, Waveform
from acquisition.errors import DeviceError, DeviceLost
from acquisition.interrupts import signals_deferred
from acquisition.timeline import Timeline

if TYPE_CHECKING:
    from acquisition.station import Station

BUFFER_BYTES = 1 << 30  # frames that may wait for a slow reader before some are dropped
BLOCK_FRAMES = 32
BLOCK_SECONDS = 0.2  # keeps live results and progress current at low frame rates
SILENCE_SECONDS = 3.0  # without a frame for this long, the camera counts as lost
PATCH_MARGIN = 0.5  # s that a burst started by the PC may be early or late
MOST_MISSING = 0.1  # share of a window's frames
BLIND_SECONDS = 5.0  # longer than any shutter correction; the temperature goes unwatched
LONGEST_FREEZE = 0.15  # s; longer is a shutter correction, which leaves a step behind


@dataclass(frozen=True)
class Step:
    """One frequency of a sweep."""

    frequency: float  # Hz
    settling: float  # s from switch-on that are left out
    duration: float  # s that are kept
    waveform: Waveform = "sine"
    power: float = 1.0  # share of the span from the off level to the highest level


@dataclass(frozen=True)
class Block:
    frames: np.ndarray  # (time, y, x)
    times: np.ndarray  # s from switch-on to mid-exposure


@dataclass
class FrameCounts:
    """What became of the frames of one window."""

    kept: int = 0
    lost: int = 0
    incomplete: int = 0
    frozen: int = 0
    longest_freeze: float = 0.0  # s

    def problem(self) -> str | None:
        """Why the window cannot be trusted, with the remedy."""
        if self.longest_freeze > LONGEST_FREEZE:
            return (
                f"the image froze for {self.longest_freeze:.1f} s. Turn off the camera's "
                "automatic shutter correction, and check that the image is not saturated"
            )
        missing = self.lost + self.incomplete + self.frozen
        if missing > MOST_MISSING * (self.kept + missing):
            return (
                f"of {self.kept + missing} frames, {self.lost} were lost, {self.incomplete} "
                f"incomplete and {self.frozen} frozen. Lower the frame rate or shrink the window, "
                "and give the camera a network port of its own"
            )
        return None


class Burst:
    """Enter it to switch the light on, iterate for blocks of frames, leave it to switch off."""

    def __init__(self, station: "Station", step: Step) -> None:
        self._station = station
        self._step = step
        self._camera = station.camera
        self._cancelled = threading.Event()
        self._reader: ReadAhead[tuple[np.ndarray, float]] | None = None
        self._frames: Iterable[tuple[np.ndarray, float]] = ()
        self.counts = FrameCounts()
        self.span = (step.settling, step.settling + step.duration)  # s from switch-on
        self.modulation = station.prepare(self._request())  # as read back
        self.frame_rate = self.modulation.frame_rate or self._camera.info.frame_rate
        self._timeline = Timeline(station.timing, self.frame_rate, step.settling)

    @property
    def start_std(self) -> float:
        """Uncertainty in seconds of the times' common origin."""
        return self._timeline.origin_std

    def _request(self) -> Modulation:
        step, station, info = self._step, self._station, self._camera.info
        if not 0 < step.power <= 1:
            raise InputError(f"power must be above 0 and at most 1, not {step.power}")
        low, top = station.limits.off_level, station.limits.max_level
        margin = PATCH_MARGIN if station.timing is Timing.PATCH else 0.0
        # The burst outlasts the window, also on a camera whose clock is slow or that loses frames.
        seconds = 1.001 * self.span[1] + margin + 8 / info.frame_rate
        return Modulation(
            frequency=step.frequency,
            waveform=step.waveform,
            low=low,
            high=min(top, low + step.power * (top - low)),
            cycles=math.ceil(seconds * step.frequency),
            frame_rate=info.frame_rate if station.timing is Timing.CLOCK else None,
        )

    def __enter__(self) -> Self:
        try:
            self._switch_on()
            self._frames = frames = self._capture()
            if not self._camera.info.waits:
                frame_bytes = 2 * math.prod(self._camera.info.shape)
                self._frames = self._reader = ReadAhead(frames, BUFFER_BYTES // frame_bytes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with signals_deferred():
            self._cancelled.set()
            try:
                self._station.off()
            finally:
                if self._reader is not None:
                    self._reader.join()
                self._station.stop_camera()

    def cancel(self) -> None:
        """End the burst early. May be called from any thread."""
        self._cancelled.set()
        self._station.off()

    def _switch_on(self) -> None:
        if self._station.timing is Timing.CAMERA_SYNC:
            self._station.fire()
            self._camera.start()
            return
        self._camera.start()
        if self._station.timing is not Timing.PATCH:
            if self._camera.read(min(2 / self.frame_rate, 0.1)) is not None:
                raise DeviceError(
                    f"{self._camera.identity}: sent a frame before it was triggered, so its frames "
                    "do not mark the phase of the light. Check its trigger settings and cable."
                )
        elif (dark := self._read(first=True)) is not None:
            self._station.check_temperature(dark.pixels)
            self._timeline.switched_on_after(dark)
        if not self._cancelled.is_set():
            self._station.fire()

    def _read(self, *, first: bool) -> Frame | None:
        """The next frame, or None once the burst is cancelled."""
        patience = SILENCE_SECONDS + 3 / self.frame_rate
        deadline = time.monotonic() + patience
        while not self._cancelled.is_set():
            if (frame := self._camera.read(0.1)) is not None:
                return frame
            if time.monotonic() > deadline:
                triggered = first and self._station.timing in (Timing.TRIGGER, Timing.CLOCK)
                raise DeviceLost(
                    f"{self._camera.identity}: no frame for {patience:.0f} s. Check "
                    + ("the trigger cable from the generator." if triggered else "cable and power.")
                )
        return None

    def _capture(self) -> Iterator[tuple[np.ndarray, float]]:
        """Frames inside the window. The light goes off here, however far the reader lags."""
        info = self._camera.info
        # Timestamps that stand still must not keep a source on that has no finite bursts.
        deadline = math.inf if info.waits else time.monotonic() + 1.5 * self.span[1] + 10
        previous, changed, checked = None, 0.0, -math.inf
        try:
            while (frame := self._read(first=previous is None)) is not None:
                now = self._timeline.place(frame) + info.exposure / 2
                if now >= self.span[1]:
                    break
                if time.monotonic() > deadline:
                    raise DeviceError(
                        f"{self._camera.identity}: its timestamps advance too slowly. "
                        "Run `coatwave check` on the rig."
                    )
                if now - checked >= 0.05:
                    self._station.check_temperature(frame.pixels)
                    checked = now
                repeated = previous is not None and same_image(previous, frame.pixels)
                previous = frame.pixels
                if not repeated:
                    changed = now
                elif now - changed > BLIND_SECONDS:
                    raise DeviceLost(
                        f"{self._camera.identity}: the image froze for over {BLIND_SECONDS:g} s. "
                        "Check that it is not saturated, then restart the camera."
                    )
                if now < self.span[0]:
                    continue
                if repeated:
                    self.counts.frozen += 1
                    self.counts.longest_freeze = max(self.counts.longest_freeze, now - changed)
                else:
                    yield frame.pixels, now
        finally:
            if not self._cancelled.is_set():  # whoever cancels also switches off
                self._station.off()

    def __iter__(self) -> Iterator[Block]:
        frames: list[np.ndarray] = []
        times: list[float] = []
        for pixels, now in self._frames:
            frames.append(pixels)
            times.append(now)
            if len(times) == BLOCK_FRAMES or now - times[0] >= BLOCK_SECONDS:
                self._station.confirm()
                yield self._block(frames, times, now)
                frames, times = [], []
        if times:
            yield self._block(frames, times, times[-1])
        if not self._cancelled.is_set():
            self._count_missing(self.span[1])

    def _block(self, frames: list[np.ndarray], times: list[float], now: float) -> Block:
        self.counts.kept += len(times)
        self._count_missing(now)
        return Block(np.stack(frames), np.array(times))

    def _count_missing(self, now: float) -> None:
        counts = self.counts
        due = math.floor((now - self.span[0]) * self.frame_rate + 1e-6)
        missing = max(0, due - counts.kept - counts.frozen)
        counts.incomplete = min(missing, self._camera.incomplete_frames)
        counts.lost = missing - counts.incomplete


def same_image(one: np.ndarray, other: np.ndarray) -> bool:
    # Noise makes two live frames differ within any one row, so the full comparison is rare.
    middle = len(one) // 2
    return np.array_equal(one[middle], other[middle]) and np.array_equal(one, other)
