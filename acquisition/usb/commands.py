"""A camera's second channel, which OpenCV cannot reach: its shutter, its filter and its gain."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

SHUTTER, FILTER, GAIN = "automatic shutter", "temporal filter", "gain"


class CommandFailed(Exception):
    """The channel cannot be opened, or the camera did not carry out a command."""


@dataclass(frozen=True)
class Setting:
    address: Any  # what the channel needs to read and to write it
    wanted: int | None  # None is only read, and stored with a reference
    optional: bool = False  # some versions of the camera lack it


@dataclass(frozen=True)
class Whereabouts:
    """How a channel can find the camera whose video is open."""

    video: int | str  # index or path
    usb_ids: tuple[tuple[int, int], ...]
    port: str | None = None  # serial, as the rig names it


class Commands(ABC):
    """Making one opens the channel. No command that writes to flash is in any of the tables."""

    SETTINGS: ClassVar[Mapping[str, Setting]]

    @abstractmethod
    def __init__(self, whereabouts: Whereabouts) -> None: ...

    @abstractmethod
    def read(self, address: Any) -> int: ...

    @abstractmethod
    def write(self, address: Any, value: int) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def serial_number(self) -> str | None:
        return None

    def kelvin_per_count(self, settings: Mapping[str, int]) -> float | None:
        """Where these settings, as they were read back, make the counts temperatures."""
        return None

    def between_bursts(self) -> None:
        """Do what the camera would do by itself if its shutter were not held."""
        return


@dataclass
class Held:
    """The settings of a connected camera, and what they were before."""

    commands: Commands
    values: dict[str, int] = field(default_factory=dict)  # as read back
    faults: dict[str, str] = field(default_factory=dict)  # by the setting's name
    _before: dict[str, int] = field(default_factory=dict)

    def apply(self) -> None:
        for name, setting in self.commands.SETTINGS.items():
            try:
                self._set(name, setting)
            except CommandFailed as error:
                if not setting.optional:
                    self.faults[name] = str(error)

    def _set(self, name: str, setting: Setting) -> None:
        self.values[name] = self.commands.read(setting.address)
        if setting.wanted not in (None, self.values[name]):
            self._before[name] = self.values.pop(name)  # first, since the write may half succeed
            self.values[name] = self._written(setting, setting.wanted)
            if self.values[name] != setting.wanted:
                raise CommandFailed(f"it read back {self.values[name]}, not {setting.wanted}")

    def _written(self, setting: Setting, value: Any) -> int:
        self.commands.write(setting.address, value)
        return self.commands.read(setting.address)

    def restore(self) -> list[str]:
        """Close the channel too. Gives the names of the settings that could not be put back."""
        failed = []
        while self._before:
            name, value = self._before.popitem()
            if attempt(self._written, self.commands.SETTINGS[name], value) != value:
                failed.append(name)
        attempt(self.commands.close)
        return failed


def attempt(command: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or None if the command failed."""
    try:
        return command(*arguments)
    except CommandFailed:
        return None
