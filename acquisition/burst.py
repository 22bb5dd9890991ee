"""One frequency: light on, frames with their times since switch-on, light off."""

import logging
import math
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from _coatwave_errors import InputError
from acquisition.arming import Arming
from acquisition.buffering import ReadAhead
from acquisition.counts import FrameCounts, count_frames
from acquisition.devices import Frame, Modulation, Timing, Waveform
from acquisition.errors import DeviceError, DeviceLost, TriggersLost
from acquisition.interrupts import signals_deferred
from acquisition.light import Light
from acquisition.plausibility import require_sound_frame
from acquisition.pulses import LATE_FRAME, DarkTrains
from acquisition.temperature import require_cool
from acquisition.timeline import Timeline

log = logging.getLogger("coatwave")

BUFFER_BYTES = 1 << 30  # frames that may wait for a slow reader before some are dropped
BLOCK_FRAMES = 32
BLOCK_SECONDS = 0.2  # keeps live results and progress current at low frame rates
SILENCE_SECONDS = 3.0  # without a frame for this long, the camera counts as lost
PATCH_MARGIN = 0.5  # s that a burst started by the PC may be early or late
BLIND_SECONDS = 5.0  # longer than any shutter correction; the temperature goes unwatched
STALE_SECONDS = 0.1  # after which a burst on real devices is read back again
LONG_BURST = 20.0  # s; a reader may use its frames before its last pulse has been counted

_Placed = tuple[np.ndarray, float, bool]  # pixels, s since switch-on, and whether they are a repeat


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
    is_last: bool = False  # that is expected; the burst has yet to prove sound


class StampRepair(Protocol):
    """Corrects the times of frames, and may hold some back until it can."""

    @property
    def waiting(self) -> int: ...
    def add(self, frame: Frame) -> list[Frame]: ...
    def flush(self) -> list[Frame]: ...


class Burst:
    """Enter it to switch the light on, iterate for blocks of frames, leave it to switch off.

    The blocks include frames that repeat the one before. Set `repair` before entering it.
    """

    def __init__(
        self, light: Light, arming: Arming, step: Step, max_temperature: float | None
    ) -> None:
        self._light, self._arming, self._max_temperature = light, arming, max_temperature
        self._camera, self._timing = arming.camera, arming.timing
        self._cancelled = threading.Event()
        self._reader: ReadAhead[_Placed] | None = None
        self._frames: Iterable[_Placed] = ()
        self._first_number = 0  # the camera's, for the frame at switch-on
        self.repair: StampRepair | None = None
        self._fresh: list[float] = []  # the times of the new images that were handed on
        self._repeated: list[float] = []
        self.span = (step.settling, step.settling + step.duration)  # s from switch-on
        self._request = self._modulation_for(step)
        self.modulation = light.prepare(self._request)  # as read back
        self._prepared_at = time.monotonic()
        clock_rate = self.modulation.frame_rate if self._timing is Timing.CLOCK else None
        self.frame_rate = clock_rate or self._camera.info.frame_rate
        self._timeline = Timeline(self._timing, self.frame_rate, step.settling)
        untried = self._camera.starts_ahead and arming.answers_in_the_dark is None
        if self._request.frames and untried:
            self._try_in_the_dark()

    @property
    def start_std(self) -> float:
        """Uncertainty in seconds of the times' common origin."""
        return self._timeline.origin_std

    @property
    def counts(self) -> FrameCounts:
        """What became of the frames of the whole window."""
        return self.counts_in(self.span)

    def counts_in(self, span: tuple[float, float]) -> FrameCounts:
        """What became of the frames of a span that has ended."""
        camera = self._camera
        return count_frames(
            self._fresh,
            self._repeated,
            span,
            self.frame_rate,
            camera.incomplete_frames if span == self.span else 0,
            camera.usual_loss,
        )

    def _modulation_for(self, step: Step) -> Modulation:
        if not 0 < step.power <= 1:
            raise InputError(f"power must be above 0 and at most 1, not {step.power}")
        if not (0 < step.frequency < math.inf and 0 <= self.span[0] < self.span[1] < math.inf):
            raise InputError(f"a burst needs a finite frequency and duration above 0, not {step}")
        rate = self._camera.info.frame_rate
        low, top = self._light.limits.off_level, self._light.limits.max_level
        margin = PATCH_MARGIN if self._timing is Timing.PATCH else 0.0
        # The burst outlasts the window, also on a camera whose clock is slow or that loses frames.
        seconds = 1.001 * self.span[1] + margin + 8 / rate
        clocked = self._timing is Timing.CLOCK
        counted = clocked and self._light.source.counts_frames
        return Modulation(
            frequency=step.frequency,
            waveform=step.waveform,
            low=low,
            high=min(top, low + step.power * (top - low)),
            cycles=math.ceil(seconds * step.frequency),
            frame_rate=rate if clocked else None,
            frames=math.ceil(self.span[1] * rate) + 2 if counted else None,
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
                self._light.off()
            finally:
                if self._reader is not None:
                    self._reader.join()
                self._arming.stop()

    def cancel(self) -> None:
        """End the burst early. May be called from any thread."""
        self._cancelled.set()
        self._light.off()

    def _switch_on(self) -> None:
        if self._timing is Timing.CAMERA_SYNC:
            self._fire()
            self._arming.start()
            return
        if self._timing is Timing.PATCH:
            self._arming.start()
            if (dark := self._first_frame()) is not None:
                seen = time.monotonic()
                self._check_temperature(dark)
                self._fire()  # which can take as long as the settling, if it has to set up again
                delay = 0.0 if self._camera.info.waits else time.monotonic() - seen
                self._timeline.switched_on_at(dark.time + delay)
                if self.repair is not None:
                    self.repair.add(dark)  # the later stamps must continue from this one
            return
        self._arm()
        doubtful = self.span[1] > LONG_BURST or self._arming.missed_triggers
        if doubtful and self._arming.answers_in_the_dark:
            self._first_number = self._dark_trains().until_answered() or 0
            if not self._first_number:  # its numbers are in doubt, and a new start resets them
                self._arming.stop()
                self._arm()
        self._fire()

    def _arm(self) -> None:
        self._arming.arm(self.frame_rate, self._cancelled, self._refresh)

    def _refresh(self) -> float:
        """A set-up can give an edge, so one that the panel made necessary must not come later."""
        if self._camera.starts_ahead and time.monotonic() - self._prepared_at > STALE_SECONDS:
            self._light.prepare(self._request)
            self._prepared_at = time.monotonic()
        return self._light.changed_at

    def _try_in_the_dark(self) -> None:
        try:
            self._arm()
            self._dark_trains().try_fresh_camera()
        finally:
            self._arming.stop()
        self._light.prepare(self._request)

    def _fire(self) -> None:
        self._light.fire(self._request, self._cancelled)

    def _dark_trains(self) -> DarkTrains:
        return DarkTrains(self._light, self._arming, self._request, self._cancelled)

    def _check_temperature(self, frame: Frame) -> None:
        if self._max_temperature is not None:
            require_cool(self._camera, frame.pixels, self._max_temperature)

    def _read(self, patience: float) -> Frame | None:
        """The next frame, or None after so many seconds or once the burst is cancelled."""
        deadline = time.monotonic() + patience + 3 / self.frame_rate
        while not self._cancelled.is_set():
            late = time.monotonic() > deadline  # beforehand: a PC that stalls must look again
            if (frame := self._camera.read(0.1)) is not None:
                require_sound_frame(self._camera, frame)
                return replace(frame, number=frame.number - self._first_number)
            if late:
                break
        return None

    def _first_frame(self) -> Frame | None:
        if not self._timing.triggers_camera:  # it may take seconds to begin
            return self._expect(2 * SILENCE_SECONDS, "Check cable and power.")
        if self._camera.starts_ahead and (self._first_number or not self._arming.missed_triggers):
            if (frame := self._read(SILENCE_SECONDS)) is not None or self._cancelled.is_set():
                return frame
            self._light.confirm(now=True)
            self._light.off()
            log.warning("%s: ignored its trigger. Trying once more, later.", self._camera.identity)
            if self._first_number:  # it took the dark pulses and then no more
                self._arming.answers_in_the_dark = False
            self._arming.missed_triggers, self._first_number = True, 0
            self._arming.stop()
            self._arm()
            self._fire()
        return self._expect(SILENCE_SECONDS, "Check the trigger cable from the generator.")

    def _expect(self, patience: float, remedy: str) -> Frame | None:
        if (frame := self._read(patience)) is None and not self._cancelled.is_set():
            raise DeviceLost(f"{self._camera.identity}: no frame for {patience:.0f} s. {remedy}")
        return frame

    def _arrivals(self) -> Iterator[Frame]:
        """Each frame, to be placed before the next is asked for. A counted clock ends them."""
        frame, pulses = self._first_frame(), self._request.frames
        while frame is not None:
            yield frame
            if pulses is None:
                frame = self._expect(SILENCE_SECONDS, "Check cable and power.")
                continue
            if (missing := pulses - 1 - self._timeline.pulse) <= 0:
                # Where timestamps made up part of the count, the clock must really have ended.
                if self._timeline.pulse != frame.number and self._read(0.0) is not None:
                    raise self._slip("sent more frames than there were trigger pulses")
                return
            last = frame
            frame = self._read(min(SILENCE_SECONDS, LATE_FRAME + missing / self.frame_rate))
            if frame is None and not self._cancelled.is_set():
                self._account_for(missing, last.number + self._first_number)
            elif frame is not None and 0 < (frame.time - last.time) * self.frame_rate < 0.5:
                raise self._slip("took a frame between two trigger pulses")

    def _slip(self, what: str) -> TriggersLost:
        return TriggersLost(
            f"{self._camera.identity}: {what}, so its frames would slip against the light. Check "
            "the trigger cable, lower `frame_rate`, or give it a longer `arming_time`."
        )

    def _account_for(self, missing: int, last_number: int) -> None:
        """The frames ended short of the clock's count. Were the last lost, or the first ignored?"""
        self._light.confirm(now=True)
        self._light.off()
        if self._dark_trains().lost_after(last_number) != missing and not self._cancelled.is_set():
            self._arming.missed_triggers = True
            raise self._slip(f"missed {missing} of {self._request.frames} trigger pulses")

    def _placed(self) -> Iterator[tuple[Frame, float]]:
        """Each frame with its time since switch-on. The temperature is watched as they arrive."""
        # Counted pulses time the frames themselves, and show any slip.
        repair = None if self._request.frames else self.repair
        now, checked = 0.0, -math.inf
        for frame in self._arrivals():
            if frame.number - checked >= 0.05 * self.frame_rate:
                self._check_temperature(frame)
                checked = frame.number
            ready = [frame] if repair is None else repair.add(frame)
            if repair and not ready and now + repair.waiting / self.frame_rate >= self.span[1]:
                ready = repair.flush()
            for one in ready:
                now = self._timeline.place(one) + self._camera.info.exposure / 2
                yield one, now

    def _capture(self) -> Iterator[_Placed]:
        """Frames inside the window. The light goes off here, however far the reader lags."""
        previous, changed, deadline = None, 0.0, math.inf
        try:
            for frame, now in self._placed():
                if now >= self.span[1]:
                    if self._request.frames:
                        continue  # to the last pulse
                    break
                if previous is None and not self._camera.info.waits:
                    # Timestamps that stand still must not keep on a source without finite bursts.
                    deadline = time.monotonic() + 1.5 * self.span[1] + 10
                if time.monotonic() > deadline:
                    raise DeviceError(
                        f"{self._camera.identity}: its timestamps advance too slowly. "
                        "Run `coatwave check` on the rig."
                    )
                repeated = previous is not None and same_image(previous, frame.pixels)
                previous = frame.pixels
                if not repeated:
                    changed = now
                elif now - changed > BLIND_SECONDS:
                    raise DeviceLost(
                        f"{self._camera.identity}: the image froze for over {BLIND_SECONDS:g} s. "
                        "Check that it is not saturated, then restart the camera."
                    )
                if changed >= self.span[0]:
                    yield frame.pixels, now, repeated
                elif now >= self.span[0]:  # the reader could not know this image for an old one
                    self._repeated.append(now)
        finally:
            if not self._cancelled.is_set():  # whoever cancels also switches off
                self._light.off()

    def __iter__(self) -> Iterator[Block]:
        frames: list[np.ndarray] = []
        times: list[float] = []
        for pixels, now, repeated in self._frames:
            frames.append(pixels)
            times.append(now)
            (self._repeated if repeated else self._fresh).append(now)
            # The reader gets the last block while pulses are counted and the light goes off.
            is_last = now + 1 / self.frame_rate >= self.span[1]
            if is_last or len(times) == BLOCK_FRAMES or now - times[0] >= BLOCK_SECONDS:
                self._light.confirm()
                yield Block(np.stack(frames), np.array(times), is_last)
                frames, times = [], []
        if times:
            yield Block(np.stack(frames), np.array(times), True)


def same_image(one: np.ndarray, other: np.ndarray) -> bool:
    # Noise makes two live frames differ within any one row, so the full comparison is rare.
    middle = len(one) // 2
    return np.array_equal(one[middle], other[middle]) and np.array_equal(one, other)
