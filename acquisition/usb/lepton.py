"""The commands of a Lepton on a PureThermal board: UVC extension units, reached on Linux only."""

import ctypes
import os
import struct
import sys
from collections.abc import Mapping
from typing import Any

from acquisition.usb.commands import (
    FILTER,
    GAIN,
    SHUTTER,
    CommandFailed,
    Commands,
    Setting,
    Whereabouts,
)
from acquisition.usb.finding import node_of

_OEM, _RAD, _SYS = 4, 5, 6  # units
_SERIAL_NUMBER = (_SYS, 3)
_SET_CURRENT, _GET_CURRENT, _GET_LENGTH = 0x01, 0x81, 0x85
_QUERY = struct.Struct("BBBHP")  # uvc_xu_control_query: unit, selector, query, size and data
_UVCIOC_CTRL_QUERY = 0xC0007521 | _QUERY.size << 16
_LINEAR, _FINE = "linear temperatures", "fine temperature steps"


class LeptonCommands(Commands):
    SETTINGS = {  # noqa: RUF012
        # The unit and the selector. The value is the control's first 32 bits.
        SHUTTER: Setting((_SYS, 16), wanted=0),  # manual
        FILTER: Setting((_OEM, 29), wanted=0),
        # Only the radiometric versions have these.
        GAIN: Setting((_SYS, 19), wanted=0, optional=True),  # high
        "automatic temperature steps": Setting((_RAD, 51), wanted=0, optional=True),
        _FINE: Setting((_RAD, 50), wanted=1, optional=True),
        _LINEAR: Setting((_RAD, 49), wanted=None, optional=True),
    }

    def __init__(self, whereabouts: Whereabouts) -> None:
        if sys.platform != "linux":
            raise CommandFailed("a Lepton takes commands only on Linux")
        try:
            self._file = os.open(node_of(whereabouts.video), os.O_RDWR | os.O_NONBLOCK)
        except OSError as error:
            raise CommandFailed(str(error)) from None

    def read(self, address: Any) -> int:
        return int.from_bytes(self._control(address)[:4], "little")

    def write(self, address: Any, value: int) -> None:
        self._query(address, _SET_CURRENT, struct.pack("<I", value) + self._control(address)[4:])

    def close(self) -> None:
        os.close(self._file)

    def serial_number(self) -> str:
        return f"{int.from_bytes(self._control(_SERIAL_NUMBER), 'little'):x}"

    def kelvin_per_count(self, settings: Mapping[str, int]) -> float | None:
        if settings.get(_LINEAR) != 1 or _FINE not in settings:
            return None
        return 0.01 if settings[_FINE] else 0.1

    def _control(self, address: tuple[int, int]) -> bytes:
        length = int.from_bytes(self._query(address, _GET_LENGTH, bytes(2)), "little")
        return self._query(address, _GET_CURRENT, bytes(length))

    def _query(self, address: tuple[int, int], query: int, data: bytes) -> bytes:
        import fcntl

        buffer = ctypes.create_string_buffer(data, len(data))
        request = _QUERY.pack(*address, query, len(data), ctypes.addressof(buffer))
        try:
            fcntl.ioctl(self._file, _UVCIOC_CTRL_QUERY, request)
        except OSError as error:
            raise CommandFailed(f"{error.strerror}. Update the board's firmware") from None
        return buffer.raw
