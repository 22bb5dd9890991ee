"""The commands of a FLIR Boson, on the serial port that comes with its USB connection."""

import binascii
import re
import struct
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

_START, _END = b"\x8e", b"\xae"
_ESCAPE_SHIFT = 0x0D  # 8E, 9E and AE inside a frame are sent as 9E and then the byte less this
_HEADER = struct.Struct(">BIII")  # channel, sequence number, function and status
_CRC_START = 0x1D0F
_SERIAL_NUMBER, _TABLE_WANTED, _SWITCH_TABLE = 0x00050002, 0x0005005F, 0x00050050
_PATIENCE = 1.0  # s


class BosonCommands(Commands):
    SETTINGS = {  # noqa: RUF012
        # The functions that read and write it.
        SHUTTER: Setting((0x00050013, 0x00050012), wanted=0),  # manual
        FILTER: Setting((0x000A0002, 0x000A0001), wanted=0),
        GAIN: Setting((0x00050015, 0x00050014), wanted=0),  # high
        "averager": Setting((0x0000000C, None), wanted=None, optional=True),  # kept in flash
    }

    def __init__(self, whereabouts: Whereabouts) -> None:
        import serial

        name = whereabouts.port or _only_port(whereabouts)
        try:
            self._port = serial.Serial(
                name, 921600, timeout=0.1, write_timeout=_PATIENCE, exclusive=True
            )
        except OSError as error:
            raise CommandFailed(
                f"{name} did not open ({error}). Close other programs that use it, and on Linux "
                "add yourself to the group dialout"
            ) from None
        self._sequence = 0

    def read(self, address: Any) -> int:
        return int.from_bytes(self._call(address[0]), "big")

    def write(self, address: Any, value: int) -> None:
        self._call(address[1], struct.pack(">I", value))

    def close(self) -> None:
        self._port.close()

    def serial_number(self) -> str:
        return str(int.from_bytes(self._call(_SERIAL_NUMBER), "big"))

    def between_bursts(self) -> None:
        """As it warms, the camera needs another table of corrections."""
        if any(self._call(_TABLE_WANTED)):
            self._call(_SWITCH_TABLE)

    def _call(self, function: int, data: bytes = b"") -> bytes:
        self._sequence += 1
        message = _HEADER.pack(0, self._sequence, function, 0xFFFFFFFF) + data
        message += struct.pack(">H", binascii.crc_hqx(message, _CRC_START))
        escaped = re.sub(
            rb"[\x8e\x9e\xae]", lambda m: bytes([0x9E, m[0][0] - _ESCAPE_SHIFT]), message
        )
        try:
            self._port.write(_START + escaped + _END)
            status, answer = self._answer()
        except OSError as error:
            raise CommandFailed(f"{self._port.port} failed ({error})") from None
        if status:
            raise CommandFailed(f"function {function:#010x} gave the error {status:#06x}")
        return answer

    def _answer(self) -> tuple[int, bytes]:
        """To the last message. A late answer to an earlier one may come first."""
        deadline, received = time.monotonic() + _PATIENCE, b""
        while time.monotonic() < deadline:
            received += self._port.read_until(_END)
            if not received.endswith(_END):
                continue
            escaped, received = received[:-1].rpartition(_START)[2], b""
            message = re.sub(
                rb"\x9e([\x81\x91\xa1])", lambda m: bytes([m[1][0] + _ESCAPE_SHIFT]), escaped
            )
            # A message that ends with its own CRC has a CRC of 0.
            if len(message) >= _HEADER.size + 2 and not binascii.crc_hqx(message, _CRC_START):
                _, sequence, _, status = _HEADER.unpack_from(message)
                if sequence == self._sequence:
                    return status, message[_HEADER.size : -2]
        raise CommandFailed(f"{self._port.port} did not answer. Check `port` under [camera]")


def _only_port(whereabouts: Whereabouts) -> str:
    from serial.tools.list_ports import comports

    found = [port.device for port in comports() if (port.vid, port.pid) in whereabouts.usb_ids]
    if len(found) != 1:
        raise CommandFailed(
            f"{len(found)} serial ports belong to a Boson. Name this one's as `port` under [camera]"
        )
    return str(found[0])
