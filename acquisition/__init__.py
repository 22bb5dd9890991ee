"""From instruments to timestamped frames."""

from acquisition.burst import Block, Burst, Step
from acquisition.counts import FrameCounts
from acquisition.devices import (
    Camera,
    CameraInfo,
    Frame,
    Modulation,
    Source,
    SourceLimits,
    Timing,
    Waveform,
)
from acquisition.errors import (
    DeviceError,
    DeviceLost,
    Overheated,
    SettingRefused,
    SourceMayBeOn,
    TriggersLost,
)
from acquisition.station import Station

__all__ = [
    "Block",
    "Burst",
    "Camera",
    "CameraInfo",
    "DeviceError",
    "DeviceLost",
    "Frame",
    "FrameCounts",
    "Modulation",
    "Overheated",
    "SettingRefused",
    "Source",
    "SourceLimits",
    "SourceMayBeOn",
    "Station",
    "Step",
    "Timing",
    "TriggersLost",
    "Waveform",
]
