"""What can go wrong with a device. Each message names the device and the remedy."""

from collections.abc import Iterable


class DeviceError(Exception):
    """A camera or source cannot be reached, or cannot do what was asked."""


class DeviceLost(DeviceError):
    """A device that was connected has stopped answering or sending frames."""


class DeviceInUse(DeviceError):
    """Another program holds the device, and nothing on it was changed."""


class TriggersLost(DeviceError):
    """The camera missed triggers or took stray ones, so the frames of this burst have wrong times.

    The station waits longer from then on, so the same burst is worth repeating.
    """


class SettingRefused(DeviceError):
    """A device lacks a setting, or read back another value than was written."""


class Overheated(DeviceError):
    """The sample passed the rig's temperature limit, and the source was turned off."""


class SourceMayBeOn(DeviceError):
    """The output could not be read back as off. Someone must check the source now."""


def causes(error: BaseException | None) -> list[BaseException]:
    """The error, then each that was being handled when the one before was raised."""
    return [] if error is None else [error, *causes(error.__context__)]


def refuse(device: str, faults: Iterable[str]) -> None:
    """Raises SettingRefused with a line for each fault, if there is any."""
    if lines := [f"{device} {fault}" for fault in faults]:
        raise SettingRefused("\n".join(lines))
