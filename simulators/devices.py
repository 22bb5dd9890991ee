"""The bench's camera and source, behind the same interfaces as the drivers."""

import threading
import time
from dataclasses import dataclass, field, replace
from math import ceil, inf, pi
from typing import Protocol

import numpy as np

from acquisition import (
    Camera,
    CameraInfo,
    DeviceError,
    DeviceLost,
    Frame,
    Modulation,
    SettingRefused,
    Source,
    SourceMayBeOn,
    Timing,
)
from simulators.presets import Preset
from simulators.signal import Signal

_PREPARE_TIME = 0.1  # s to write and read back a generator's settings
_BUFFERS = 64  # frames that a paced camera keeps for a late reader


class Physics(Protocol):
    """What the devices need of the bench that they stand on."""

    preset: Preset
    shape: tuple[int, int]
    paced: bool

    @property
    def now(self) -> float: ...
    def drive(self, signal: Signal, start_time: float | None = None) -> None: ...
    def expose(self, start_time: float) -> np.ndarray: ...
    def lose(self, start_time: float) -> None: ...
    def advance(self, seconds: float) -> None: ...
    def camera_time(self, bench_time: float) -> float: ...
    def warm_up(self) -> None: ...


@dataclass
class _Frames:
    """When the camera exposes, in the bench's time."""

    start: float
    period: float
    end: float = inf
    number: int = 0  # of the next frame to be read

    @property
    def due(self) -> float:
        return self.start + self.number * self.period


@dataclass
class Cable:
    """What the two devices know of each other."""

    changed: threading.Condition = field(default_factory=threading.Condition)
    camera_waits_for: Timing | None = None
    frames: _Frames | None = None
    waiting_burst: Signal | None = None


def _free_run(bench: Physics, start: float) -> _Frames:
    return _Frames(start, 1 / (bench.preset.frame_rate * (1 + bench.preset.clock_ppm * 1e-6)))


class _Plug:
    """Set `unplugged` to pull a device's cable, and clear it to put the cable back."""

    identity: str
    unplugged = False
    _timing: Timing | None = None

    def _connect(self, timing: Timing) -> None:
        if self.unplugged:
            raise DeviceError(f"{self.identity} was not found. Check its cable.")
        self._timing = Timing(timing)

    def _check(self) -> None:
        if self._timing is None:
            raise DeviceError(f"{self.identity} is not connected. Connect it first.")
        if self.unplugged:
            raise DeviceLost(f"{self.identity} has stopped answering. Check its cable.")


class BenchCamera(_Plug, Camera):
    def __init__(self, bench: Physics, cable: Cable, rng: np.random.Generator) -> None:
        self._bench, self._cable, self._rng = bench, cable, rng
        self.identity = f"Simulated {bench.preset.name} camera"

    def connect(self, timing: Timing) -> None:
        self.stop()
        self._connect(timing)
        bench, preset = self._bench, self._bench.preset
        bench.warm_up()
        self.info = CameraInfo(
            shape=bench.shape,
            frame_rate=preset.frame_rate,
            exposure=preset.exposure,
            saturation=preset.saturation,
            kelvin=(preset.kelvin_per_count, 0.0),
            settings={"detector": preset.name, "pixel_format": "Mono16"},
            waits=not bench.paced,
        )

    def start(self) -> None:
        self._check()
        bench, cable = self._bench, self._cable
        with cable.changed:
            self.stop()
            if self._timing in (Timing.TRIGGER, Timing.CLOCK):
                cable.camera_waits_for = self._timing
                return
            cable.frames = _free_run(bench, bench.now)
            if cable.waiting_burst:
                bench.drive(cable.waiting_burst, cable.frames.start + bench.preset.trigger_delay)
                cable.waiting_burst = None
            cable.changed.notify_all()

    def read(self, timeout: float) -> Frame | None:
        bench, cable = self._bench, self._cable
        deadline = time.monotonic() + timeout
        with cable.changed:
            while True:
                self._check()
                frames = cable.frames
                wait = self._time_to_next(frames) if frames else inf
                if frames and wait <= 0:
                    start, number = frames.due, frames.number
                    frames.number += 1
                    if self._rng.random() >= bench.preset.lost_frames:
                        break
                    bench.lose(start)
                elif (left := deadline - time.monotonic()) > 0:
                    cable.changed.wait(min(wait, left, 1.0))
                else:
                    return None
        return Frame(bench.expose(start), bench.camera_time(start), number)

    def _time_to_next(self, frames: _Frames) -> float:
        """Real seconds until a frame is complete. Frames that overran the buffers are skipped."""
        bench = self._bench
        wait = 0.0
        if bench.paced:
            complete = bench.now - bench.preset.exposure - bench.preset.row_readout
            exposed = ceil((min(complete, frames.end) - frames.start) / frames.period)
            frames.number = max(frames.number, exposed - _BUFFERS)
            wait = frames.due - complete
        return wait if frames.due < frames.end else inf

    def confirm(self) -> None:
        self._check()

    def stop(self) -> None:
        with self._cable.changed:
            self._cable.frames = self._cable.camera_waits_for = None

    def close(self) -> None:
        self.stop()
        self._timing = None


class BenchSource(_Plug, Source):
    def __init__(self, bench: Physics, cable: Cable, rng: np.random.Generator) -> None:
        self._bench, self._cable, self._rng = bench, cable, rng
        self._modulation: Modulation | None = None
        self._clocked: _Frames | None = None
        self.identity = f"Simulated generator and {bench.preset.source_kind}"

    def connect(self, timing: Timing) -> None:
        self._connect(timing)
        self._modulation = None
        self.off()

    def prepare(self, modulation: Modulation) -> Modulation:
        self._check()
        self.off()
        self._modulation = None
        rate = modulation.frame_rate
        modulation = replace(
            modulation,
            frequency=round(modulation.frequency, 6),
            frame_rate=None if rate is None else round(rate, 6),
        )
        if fault := self._fault(modulation):
            raise SettingRefused(f"{self.identity}: {fault}")
        self._bench.advance(_PREPARE_TIME)
        self._modulation = modulation
        return modulation

    def _fault(self, modulation: Modulation) -> str | None:
        preset = self._bench.preset
        off, highest = preset.limits.off_level, preset.limits.max_level
        if not off <= modulation.low <= modulation.high <= highest:
            return (
                f"levels of {modulation.low:g} V to {modulation.high:g} V are refused. "
                f"Keep them from {off:g} V to {highest:g} V, the lower one first."
            )
        if modulation.waveform not in ("sine", "square"):
            return f"there is no waveform {modulation.waveform!r}. Choose sine or square."
        if not (0 < modulation.frequency < inf and modulation.cycles >= 1):
            return "a burst needs a frequency of 1 µHz or more, and at least one cycle."
        if self._timing is Timing.CLOCK:
            rate = modulation.frame_rate
            if rate is None or not 0 < rate < inf:
                return "give the frame rate at which it is to clock the camera."
            if rate * (preset.exposure + preset.row_readout) > 1:
                return f"the camera cannot follow {rate:g} frames/s. Lower the frame rate."
        return None

    def start(self) -> None:
        self._check()
        bench, cable, modulation = self._bench, self._cable, self._modulation
        if modulation is None:
            raise DeviceError(f"{self.identity} has no burst to start. Prepare one first.")
        low, high = modulation.low, modulation.high
        burst = Signal(
            modulation.waveform, modulation.frequency, low, high, -pi / 2, modulation.cycles, low
        )
        with cable.changed:
            now = bench.now
            bench.drive(Signal(idle=low), now)
            if self._timing is Timing.PATCH:
                bench.drive(burst, now + bench.preset.start_delay * self._rng.uniform(0.5, 1))
            elif self._timing is not Timing.CAMERA_SYNC:
                bench.drive(burst, now)
                self._trigger(now + bench.preset.trigger_delay, modulation)
            elif frames := cable.frames:  # already running: its next frame fires the burst
                pulse = now + (frames.start - now) % frames.period
                bench.drive(burst, pulse + bench.preset.trigger_delay)
            else:
                cable.waiting_burst = burst

    def _trigger(self, start: float, modulation: Modulation) -> None:
        cable = self._cable
        if cable.camera_waits_for is not self._timing:
            return
        if self._timing is Timing.CLOCK and (rate := modulation.frame_rate):
            # The triggers are a burst too, just long enough to cover the light's.
            count = ceil(modulation.cycles * rate / modulation.frequency)
            cable.frames = self._clocked = _Frames(start, 1 / rate, start + (count - 0.5) / rate)
        else:
            cable.frames = _free_run(self._bench, start)
        cable.camera_waits_for = None
        cable.changed.notify_all()

    def confirm(self) -> None:
        self._check()

    def off(self) -> None:
        if self._timing is None:
            return
        if self.unplugged:
            raise SourceMayBeOn(f"{self.identity} does not answer. Switch the source off by hand.")
        bench = self._bench
        with self._cable.changed:
            self._cable.waiting_burst = None
            bench.drive(Signal(idle=bench.preset.limits.off_level))
            if self._clocked:
                self._clocked.end = min(self._clocked.end, bench.now)
                self._clocked = None

    def close(self) -> None:
        try:
            self.off()
        finally:
            self._timing = None
