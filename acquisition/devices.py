"""The two devices of a rig. Drivers, simulators and users' own classes all derive from these."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, Self

import numpy as np

Waveform = Literal["sine", "square"]


class Timing(StrEnum):
    """How frames are tied to the phase of the light. The PC's clock is never used for it."""

    TRIGGER = "trigger"  # the start of the burst starts the camera, which then runs free
    CLOCK = "clock"  # the generator triggers every frame, the first at the start of the burst
    CAMERA_SYNC = "camera-sync"  # the camera's first frame starts the burst
    PATCH = "patch"  # no cable: a patch in view shows the phase of the light

    @property
    def triggers_camera(self) -> bool:
        return self in (Timing.TRIGGER, Timing.CLOCK)


@dataclass(frozen=True)
class SourceLimits:
    """What the source's modulation input takes, in volts as they really arrive there."""

    off_level: float
    max_level: float
    input_impedance: Literal["high", "50 ohm"] = "high"


@dataclass(frozen=True)
class Modulation:
    """One burst. It starts at `low` and rests there afterwards.

    A sine is low + (high − low)·(1 − cos 2πft)/2. A square is high wherever that sine is
    above its mean. Both therefore have a fundamental of −cos 2πft.
    """

    frequency: float  # Hz
    waveform: Waveform
    low: float  # V at the source's input
    high: float  # V at the source's input
    cycles: int
    frame_rate: float | None = None  # Hz, of the frame triggers; with Timing.CLOCK only
    frames: int | None = None  # how many such triggers; None for enough to cover the burst


@dataclass(frozen=True)
class Frame:
    """One image. The array is the frame's own: the camera never writes to it again."""

    pixels: np.ndarray  # (y, x), in counts
    time: float  # s on the camera's clock, at the start of the exposure
    number: int  # 0 for the first frame exposed after `start`; a lost frame leaves a gap


@dataclass(frozen=True)
class CameraInfo:
    """A connected camera as it was read back."""

    shape: tuple[int, int]  # (y, x), without header rows
    frame_rate: float  # Hz
    exposure: float = 0.0  # s; 0 where the camera has none or does not tell
    saturation: float | None = None  # counts at which a pixel clips
    kelvin: tuple[float, float] | None = None  # (scale, offset): K = counts·scale + offset
    # Whatever else changes the camera's phase. A reference is refused when one differs.
    settings: Mapping[str, str | int | float | bool] = field(default_factory=dict)
    # True when frames wait for their reader (a replay, an unpaced simulation).
    waits: bool = False


class Device(ABC):
    """Making a device touches no hardware; `connect` does."""

    identity: str = "unnamed device"  # vendor, model and serial number, once connected
    lock_name: str | None = None  # names the hardware, so that one program at a time has it

    @abstractmethod
    def connect(self, timing: Timing) -> None:
        """Open the device for this timing, or raise `DeviceError` with every fault found.

        Each fault is one line of the message. After a failure `close` must still be called.
        """

    @abstractmethod
    def close(self) -> None:
        """Disable the device, then release it. Safe to repeat, and without `connect`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Camera(Device):
    """An infrared camera. `read` may be called from another thread than the other methods."""

    info: CameraInfo  # set by `connect`
    incomplete_frames: int = 0  # arrived damaged since `start`; each is also a gap in numbers
    has_timestamps: bool = True  # False once times had to be made from frame numbers
    time_source: str = "its own timestamps"  # where it has them, as `check` names it
    usual_loss: float = 0.0  # share of its frames that it loses even when all is well
    starts_ahead: bool = False  # True where it may be started long before its trigger comes

    @abstractmethod
    def start(self) -> None:
        """Begin to stream or, with Timing.TRIGGER and CLOCK, to wait for the generator."""

    @abstractmethod
    def read(self, timeout: float) -> Frame | None:
        """The next frame, or None after `timeout` seconds."""

    @abstractmethod
    def stop(self) -> None:
        """End the stream and drop unread frames. Safe to repeat."""

    def confirm(self) -> None:
        """Raise `DeviceError` if the camera is gone. Polled while it does not stream."""

    def takes_triggers(self) -> bool:
        """False after `start` for as long as it may ignore a trigger."""
        return True

    @contextmanager
    def running_free(self, timing: Timing) -> Iterator[None]:
        """Leave the timing that it was connected for, and return to it. It is stopped at both."""
        self.close()
        self.connect(Timing.PATCH)
        try:
            yield
        finally:
            self.close()
            self.connect(timing)


class Source(Device):
    """A generator and the light that it drives. `connect` turns the output off first.

    Calls come from more than one thread, but never at the same time.
    """

    finite_bursts: bool = True  # False where the light stays on if the process is killed
    counts_frames: bool = False  # True where it obeys `Modulation.frames`, and has `start_clock`
    found_ready: bool = False  # True where the last `prepare` had to change nothing

    @abstractmethod
    def prepare(self, modulation: Modulation) -> Modulation:
        """Set up a burst with the output off, and return it as the instrument read it back."""

    @abstractmethod
    def start(self) -> None:
        """Turn the output on and fire or, with Timing.CAMERA_SYNC, wait for the camera."""

    @abstractmethod
    def off(self) -> None:
        """Turn the output off and read that back, or raise `SourceMayBeOn`. Safe to repeat."""

    def confirm(self) -> None:
        """Raise `DeviceError` unless the burst can still be running. Polled while it should."""

    def start_clock(self) -> None:
        """Like `start`, but give only the frame triggers, and leave the light's output off."""
        raise NotImplementedError

    def keep_ready(self) -> None:
        """Do in the dark whatever makes the last burst quick to prepare again. Polled at rest."""
