"""From instruments to timestamped frames."""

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
from acquisition.errors import DeviceError, DeviceLost, Overheated, SettingRefused, SourceMayBeOn

__all__ = [
    "Camera",
    "CameraInfo",
    "DeviceError",
    "DeviceLost",
    "Frame",
    "Modulation",
    "Overheated",
    "SettingRefused",
    "Source",
    "SourceLimits",
    "SourceMayBeOn",
    "Timing",
    "Waveform",
]
