"""Lines of text to and from an instrument. No library's exception gets past a link."""

import functools
import ipaddress
import os
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyvisa
import serial
from pyvisa import constants, rname

from acquisition.errors import DeviceLost
from acquisition.generators import usb_support

LONGEST_REPLY = 1024  # bytes; more comes only from something that is no generator
BUSY_SECONDS = 0.15  # twice the longest for which an AFG31000 was seen to fail its reads


class Link(ABC):
    """A connection that knows whether an exchange on it was cut short."""

    # True where replies queue up in order. Elsewhere a new question cancels an unread reply.
    streams = True

    def __init__(self, address: str, timeout: float) -> None:
        self.address = address
        self.timeout = timeout  # s
        # False where the next line read may answer an earlier question.
        self.in_step = False
        self._port: Any = None

    @property
    @abstractmethod
    def lock_name(self) -> str:
        """The same for every spelling of the address."""

    @property
    def names_a_whole_instrument(self) -> bool:
        """Whether the serial number behind this address is that of real, unique hardware."""
        return False

    def open(self) -> None:
        """Connect, or connect anew. The link is out of step until a known reply shows otherwise."""
        self.close()
        with self._exchange("cannot be opened"):
            self._port = self._open()

    def close(self) -> None:
        port, self._port, self.in_step = self._port, None, False
        if port is not None:
            with suppress(Exception):  # a dead link may fail to close, and is gone all the same
                port.close()

    def write(self, command: str) -> None:
        with self._exchange(f"did not take {command!r}"):
            self._write(command.encode("ascii") + b"\n")

    def read(self) -> str:
        with self._exchange("did not answer"):
            return self._read_line()

    def query(self, command: str) -> str:
        with self._exchange(f"did not answer {command!r}"):
            self._write(command.encode("ascii") + b"\n")
            return self._read_line()

    def read_within(self, seconds: float) -> str | None:
        """None if no line comes that soon. The link is then out of step: it may yet come."""
        line = None
        with self._exchange("did not answer"):
            self._set_timeout(min(seconds, self.timeout))
            try:
                with suppress(TimeoutError):
                    line = self._read_line()
            finally:
                self._set_timeout(self.timeout)
        self.in_step &= line is not None
        return line

    def garbled(self, command: str, reply: str) -> DeviceLost:
        """The error for a reply that does not fit its question."""
        self.in_step = False
        return self._lost(f"answered {command!r} with {reply[:80]!r}")

    def _read_line(self) -> str:
        # Over USB a reply may be padded with NULs, which come with it or as a message after it.
        line = self._read()
        if line and not line.strip(b"\0"):
            line = self._read()
        line = line.strip(b"\0")
        if not line.endswith(b"\n"):
            raise TimeoutError(f"no whole line within {self.timeout:g} s")
        return line.decode("ascii", "replace").strip()

    @contextmanager
    def _exchange(self, failure: str) -> Iterator[None]:
        # Cleared beforehand, so that Ctrl-C leaves its mark too.
        was_in_step, self.in_step = self.in_step, False
        try:
            yield
        except Exception as error:  # pyvisa-py raises plain Exception, pyserial termios.error
            raise self._lost(f"{failure} ({' '.join(str(error).split())})") from error
        self.in_step = was_in_step

    def _lost(self, failure: str) -> DeviceLost:
        return DeviceLost(f"The generator at {self.address} {failure}. {self._remedy()}")

    def _remedy(self) -> str:
        return "Check its power, cable and address, and that no other program is using it."

    def _write(self, line: bytes) -> None:
        if self._port is None:
            raise ConnectionError("not connected")
        self._send(line)

    @abstractmethod
    def _open(self) -> Any: ...

    @abstractmethod
    def _send(self, line: bytes) -> None: ...

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def _set_timeout(self, seconds: float) -> None: ...


def _port_name(port: str) -> str:
    """COM3, com3, \\\\.\\COM3 and VISA's 3 are one port, and so are a device and its links."""
    port = port.removeprefix("\\\\.\\")
    if port.upper().removeprefix("COM").isdigit():
        return f"port COM{port.upper().removeprefix('COM')}"
    return f"port {os.path.realpath(port)}"


@functools.cache
def _resource_manager() -> pyvisa.ResourceManager:
    # pyvisa picks an installed VISA library, else pyvisa-py. The manager is shared by the
    # whole process and is never closed: that would close other people's instruments.
    return pyvisa.ResourceManager()


class VisaLink(Link):
    """Never calls `clear`, which in pyvisa-py spins for ever on a socket that the peer closed."""

    def __init__(self, address: str, timeout: float) -> None:
        super().__init__(address, timeout)
        try:
            self._parts: Any = rname.parse_resource_name(address)
        except ValueError:  # an installed VISA library may know it as an alias
            self._parts = None
        self.streams = isinstance(self._parts, rname.TCPIPSocket | rname.ASRLInstr)

    @property
    def lock_name(self) -> str:
        parts = self._parts
        if isinstance(parts, rname.ASRLInstr):
            return _port_name(parts.board)
        if isinstance(parts, rname.TCPIPSocket):
            return f"host {self._host} {parts.port.lstrip('0')}"
        if isinstance(parts, rname.TCPIPInstr):
            port = parts.host_address.partition(",")[2]
            return f"host {self._host} {port} {parts.lan_device_name.lower()}"
        return str(parts or self.address).lower()

    @property
    def names_a_whole_instrument(self) -> bool:
        # Behind loopback and ptys are simulators, of which many share one serial number.
        return self._host != "loopback" and not isinstance(self._parts, rname.ASRLInstr)

    @functools.cached_property
    def _host(self) -> str:
        host = getattr(self._parts, "host_address", "").partition(",")[0].lower()
        with suppress(OSError, ValueError):
            host = host and socket.gethostbyname(host)
            return "loopback" if ipaddress.ip_address(host).is_loopback else host
        return host

    def _open(self) -> Any:
        if isinstance(self._parts, rname.USBInstr):
            usb_support.load_libusb()
        milliseconds = max(1, round(1000 * self.timeout))
        resource = _resource_manager().open_resource(
            self.address, open_timeout=milliseconds, timeout=milliseconds, read_termination="\n"
        )
        if isinstance(self._parts, rname.TCPIPSocket):
            _send_at_once(resource)
        return resource

    def _remedy(self) -> str:
        if self._port is None and isinstance(self._parts, rname.USBInstr):
            return usb_support.missing_piece(self._parts)
        return super()._remedy()

    def _send(self, line: bytes) -> None:
        self._port.write_raw(line)

    def _read(self, *, again: bool = True) -> bytes:
        try:
            return self._port.read_bytes(LONGEST_REPLY, break_on_termchar=True)
        except pyvisa.VisaIOError as error:
            if error.error_code == constants.StatusCode.error_timeout:
                raise TimeoutError(f"no reply within {self.timeout:g} s") from error
            if self.streams or not again:
                raise
        time.sleep(BUSY_SECONDS)  # over VXI-11 a busy instrument fails a read instead of waiting
        return self._read(again=False)

    def _set_timeout(self, seconds: float) -> None:
        self._port.timeout = max(1, round(1000 * seconds))


def _send_at_once(resource: Any) -> None:
    """Turn Nagle's algorithm off, which holds each question after a write back by 40 ms.

    Other VISA libraries do so by themselves. pyvisa-py raises on the attribute for it.
    """
    with suppress(AttributeError, KeyError, OSError):
        connection = resource.visalib.sessions[resource.session].interface
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class SerialLink(Link):
    def __init__(self, address: str, timeout: float, stop_bits: int) -> None:
        super().__init__(address, timeout)
        self._stop_bits = stop_bits

    @property
    def lock_name(self) -> str:
        return _port_name(self.address)

    def discard_input(self) -> None:
        with self._exchange("was lost"):
            self._port.reset_input_buffer()

    def _set_timeout(self, seconds: float) -> None:
        self._port.timeout = seconds

    def _open(self) -> Any:
        return serial.Serial(
            self.address,
            baudrate=115200,
            stopbits=self._stop_bits,
            timeout=self.timeout,
            write_timeout=self.timeout,
            exclusive=True,
        )

    def _send(self, line: bytes) -> None:
        self._port.write(line)

    def _read(self) -> bytes:
        return self._port.read_until(b"\n", LONGEST_REPLY)
