"""The commands of the InfiRay P2 Pro family: USB vendor requests beside the open video stream."""

import struct
import sys
import time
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

_WRITE, _READ = (0x41, 0x45, 0x78), (0xC1, 0x44, 0x78)  # request type, request and wValue
_COMMAND, _LENGTHS, _ANSWER, _STATUS = 0x9D00, 0x1D08, 0x1D10, 0x0200  # wIndex
_SET = 0x4000  # turns a command that reads into the one that writes
_BUSY = 0b11
_PATIENCE = 2.0  # s


class InfirayCommands(Commands):
    SETTINGS = {  # noqa: RUF012
        # The code of the command that reads it, and the parameter.
        SHUTTER: Setting((0x8214, 0), wanted=0),
        FILTER: Setting((0x8314, 0), wanted=0),
        GAIN: Setting((0x8514, 5), wanted=1),  # high
    }

    def __init__(self, whereabouts: Whereabouts) -> None:
        import usb.core

        from acquisition.generators.usb_support import load_libusb  # it brings in pyvisa

        if (backend := load_libusb()) is None:
            raise CommandFailed("libusb is missing. Run `pip install libusb-package`")
        try:
            devices = list(usb.core.find(find_all=True, backend=backend))
        except OSError as error:
            raise CommandFailed(f"USB cannot be searched ({error})") from None
        found = [one for one in devices if (one.idVendor, one.idProduct) in whereabouts.usb_ids]
        if len(found) != 1:  # nothing tells which of several belongs to the video
            raise CommandFailed(f"libusb sees {len(found)} such cameras, and needs exactly one")
        self._device = found[0]

    def read(self, address: Any) -> int:
        code, parameter = address
        self._command(code, parameter, value=0, answer_bytes=2)
        return int.from_bytes(self._transfer(_READ, _ANSWER, 2), "big")

    def write(self, address: Any, value: int) -> None:
        code, parameter = address
        self._command(code | _SET, parameter, value, answer_bytes=0)

    def close(self) -> None:
        import usb.util

        usb.util.dispose_resources(self._device)

    def _command(self, code: int, parameter: int, value: int, answer_bytes: int) -> None:
        self._transfer(
            _WRITE, _COMMAND, struct.pack("<H", code) + struct.pack(">HI", parameter, value)
        )
        self._transfer(_WRITE, _LENGTHS, struct.pack(">II", 0, answer_bytes))
        deadline = time.monotonic() + _PATIENCE
        while (status := int.from_bytes(self._transfer(_READ, _STATUS, 1))) & _BUSY:
            if status > _BUSY or time.monotonic() > deadline:
                raise CommandFailed(f"command {code:#06x} ended with status {status:#04x}")
            time.sleep(0.002)

    def _transfer(self, request: tuple[int, int, int], index: int, data: bytes | int) -> bytes:
        try:
            answer = self._device.ctrl_transfer(*request, index, data, round(1000 * _PATIENCE))
        except (OSError, NotImplementedError) as error:  # the second is libusb's, without a driver
            raise CommandFailed(f"{error}. {self._remedy()}") from None
        return bytes(answer) if isinstance(data, int) else b""

    def _remedy(self) -> str:
        if sys.platform == "win32":
            return "Install libusb-win32 as a filter driver on the camera's interface 0"
        return (
            f'Put SUBSYSTEM=="usb", ATTR{{idVendor}}=="{self._device.idVendor:04x}", MODE="0666" '
            "into /etc/udev/rules.d/99-coatwave.rules, and plug the camera in again"
        )
