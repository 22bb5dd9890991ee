"""Lines of text to and from an instrument. No library's exception gets past a link."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyvisa
import serial

from acquisition.errors import DeviceLost

LONGEST_REPLY = 1024  # bytes; more comes only from something that is no generator


class Link(ABC):
    """A connection that knows whether an exchange on it was cut short."""

    def __init__(self, address: str, timeout: float) -> None:
        self.address = address
        self.timeout = timeout  # s
        # False where the next line read may answer an earlier question.
        self.in_step = False
        self._port: Any = None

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

    def garbled(self, command: str, reply: str) -> DeviceLost:
        """The error for a reply that does not fit its question."""
        self.in_step = False
        return self._lost(f"answered {command!r} with {reply[:80]!r}")

    def _read_line(self) -> str:
        line = self._read()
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
        return DeviceLost(
            f"The generator at {self.address} {failure}. Check its power, cable and address, "
            "and that no other program is using it."
        )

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


@functools.cache
def _resource_manager() -> pyvisa.ResourceManager:
    # pyvisa picks an installed VISA library, else pyvisa-py. The manager is shared by the
    # whole process and is never closed: that would close other people's instruments.
    return pyvisa.ResourceManager()


class VisaLink(Link):
    """Never calls `clear`, which in pyvisa-py spins for ever on a socket that the peer closed."""

    def _open(self) -> Any:
        milliseconds = max(1, round(1000 * self.timeout))
        return _resource_manager().open_resource(
            self.address, open_timeout=milliseconds, timeout=milliseconds, read_termination="\n"
        )

    def _send(self, line: bytes) -> None:
        self._port.write_raw(line)

    def _read(self) -> bytes:
        return self._port.read_bytes(LONGEST_REPLY, break_on_termchar=True)


class SerialLink(Link):
    def __init__(self, address: str, timeout: float, stop_bits: int) -> None:
        super().__init__(address, timeout)
        self._stop_bits = stop_bits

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
