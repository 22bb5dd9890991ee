"""The camera's side of each command channel. Each keeps its settings in a dictionary."""

import errno
import os
import select
import struct
import threading
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import usb.backend

Settings = dict[str, int]  # "shutter" is 1 while it is automatic, and "filter" 0 while it is off


class InfirayBus(usb.backend.IBackend):
    """A pyusb backend with one camera. `received` lists the code of each command."""

    _NAMES = {(0x0214, 0): "shutter", (0x0314, 0): "filter", (0x0514, 5): "gain"}  # noqa: RUF012

    def __init__(self, settings: Settings) -> None:
        self._settings, self.received = settings, list[int]()
        self._command, self._answer, self._busy = b"", b"", 0

    def enumerate_devices(self) -> Iterator[str]:
        yield "camera"

    def get_device_descriptor(self, device: str) -> Any:
        class Descriptor(SimpleNamespace):
            def __getattr__(self, name: str) -> int:
                return 0

        return Descriptor(idVendor=0x0BDA, idProduct=0x5830)

    def open_device(self, device: str) -> str:
        return device

    def close_device(self, handle: str) -> None: ...

    def claim_interface(self, handle: str, interface: int) -> None:
        raise OSError(errno.EBUSY, "the video driver holds the interface")

    def ctrl_transfer(
        self, handle: str, kind: int, request: int, value: int, index: int, data: Any, timeout: int
    ) -> int:
        match kind, request, value, index:
            case 0x41, 0x45, 0x78, 0x9D00:
                self._command = bytes(data)
            case 0x41, 0x45, 0x78, 0x1D08:
                self._run(answer_bytes=data[7])
            case 0xC1, 0x44, 0x78, 0x0200:
                data[0], self._busy = min(self._busy, 1), max(self._busy - 1, 0)
            case 0xC1, 0x44, 0x78, 0x1D10 if not self._busy:
                memoryview(data)[:] = self._answer
            case _:
                raise OSError(errno.EPIPE, "the camera stalls")
        return len(data)

    def _run(self, answer_bytes: int) -> None:
        code = self._command[0] | self._command[1] << 8
        parameter, value = struct.unpack(">HI", self._command[2:])
        self.received.append(code)
        name, self._busy = self._NAMES[code & 0x3FFF, parameter], 2
        if code & 0x4000:
            self._settings[name] = value
        self._answer = self._settings[name].to_bytes(2, "big")[:answer_bytes]


class BosonPort:
    """On a pty. Each answer comes after a stale one, as after a command that timed out."""

    _READS = {0x50013: "shutter", 0xA0002: "filter", 0x50015: "gain", 0xC: "averager"}  # noqa: RUF012
    _WRITES = {0x50012: "shutter", 0xA0001: "filter", 0x50014: "gain"}  # noqa: RUF012
    _SERIAL_NUMBER = 0x018EAE9E  # has all three bytes that must be escaped

    def __init__(self, settings: Settings) -> None:
        import tty

        self._settings, self.received = settings, list[int]()
        self._own, self._other = os.openpty()
        tty.setraw(self._other)
        self.name, self._open = os.ttyname(self._other), True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._open = False
        self._thread.join()
        os.close(self._own)
        os.close(self._other)

    def _serve(self) -> None:
        waiting = b""
        while self._open:
            if select.select([self._own], [], [], 0.05)[0]:
                *frames, waiting = (waiting + os.read(self._own, 4096)).split(b"\xae")
                for frame in frames:
                    self._answer(frame.removeprefix(b"\x8e"))

    def _answer(self, message: bytes) -> None:
        for escaped, plain in (
            (b"\x9e\x81", b"\x8e"),
            (b"\x9e\xa1", b"\xae"),
            (b"\x9e\x91", b"\x9e"),
        ):
            message = message.replace(escaped, plain)
        if _crc(message[:-2]) != message[-2:]:
            return
        sequence, function = struct.unpack_from(">II", message, 1)
        self.received.append(function)
        status, data = 0, b""
        if function in self._READS:
            data = struct.pack(">I", self._settings.get(self._READS[function], 0))
        elif function in self._WRITES:
            (self._settings[self._WRITES[function]],) = struct.unpack(">I", message[13:-2])
        elif function == 0x50002:
            data = struct.pack(">I", self._SERIAL_NUMBER)
        elif function == 0x5005F:
            data = struct.pack(">H", self._settings.get("wants another table", 0))
        elif function == 0x50050:
            self._settings["wants another table"] = 0
        else:
            status = 0x0161  # no such function
        self._send(struct.pack(">BIIII", 0, sequence - 1, function, 0, 77))
        self._send(struct.pack(">BIII", 0, sequence, function, status) + data)

    def _send(self, message: bytes) -> None:
        message += _crc(message)
        for plain, escaped in (
            (b"\x9e", b"\x9e\x91"),
            (b"\x8e", b"\x9e\x81"),
            (b"\xae", b"\x9e\xa1"),
        ):
            message = message.replace(plain, escaped)
        os.write(self._own, b"\x8e" + message + b"\xae")


def _crc(message: bytes) -> bytes:
    """CRC-16/AUG-CCITT, bit by bit."""
    crc = 0x1D0F
    for byte in message:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return crc.to_bytes(2, "big")


class LeptonUnits:
    """The extension units of a radiometric Lepton. `received` lists the controls written to."""

    # By unit and by the command's offset: the setting, and the control's length.
    _CONTROLS = {  # noqa: RUF012
        (6, 0x08): ("serial number", 8),
        (6, 0x3C): ("shutter", 32),
        (6, 0x48): ("gain", 4),
        (4, 0x70): ("filter", 4),
        (5, 0xC0): ("linear", 4),
        (5, 0xC4): ("fine", 4),
        (5, 0xC8): ("automatic resolution", 4),
    }

    def __init__(self, settings: Settings) -> None:
        settings |= {"serial number": 0xC0FFEE, "linear": 1, "fine": 1, "automatic resolution": 0}
        self._settings, self.received = settings, list[int]()

    def __call__(self, unit: int, selector: int, query: int, data: memoryview) -> None:
        if (unit, 4 * (selector - 1)) not in self._CONTROLS:
            raise OSError(errno.ENOENT, "no such control")
        name, length = self._CONTROLS[unit, 4 * (selector - 1)]
        others = bytes(range(length - 4))  # further fields, which a write must keep
        if query == 0x85:
            data[:] = struct.pack("<H", length)
        elif query == 0x81 and len(data) == length:
            data[:] = struct.pack("<I", self._settings[name]) + others
        elif query == 0x01 and data[4:] == others:
            self.received.append(unit << 8 | selector)
            (self._settings[name],) = struct.unpack_from("<I", data)
        else:
            raise OSError(errno.EINVAL, "the control takes no such query")
