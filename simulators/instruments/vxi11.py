"""VXI-11's core channel on loopback. The address names its port, so no port mapper is needed."""

import struct
import time

from simulators.instruments.instrument import Instrument
from simulators.instruments.wire import SocketWire

CREATE_LINK, DEVICE_WRITE, DEVICE_READ = 10, 11, 12
IO_TIMEOUT, IO_ERROR = 15, 17
END = 4  # the reason that a read is complete
LAST_FRAGMENT = 1 << 31
DEAF_SECONDS = 0.07  # after a change of shape or mode, as on an AFG31000
_CALL_HEADER = 40  # bytes, with empty credentials


class Vxi11Wire(SocketWire):
    """A reply waits until it is read or the next message comes. A busy instrument fails reads."""

    def __init__(self, instrument: Instrument) -> None:
        super().__init__(instrument)
        instrument.resource = f"TCPIP::127.0.0.1,{self._listener.getsockname()[1]}::INSTR"
        self._reply: str | None = None
        self._deaf_until = 0.0

    def _take(self, pending: bytearray) -> None:
        while len(pending) >= 4:
            end = 4 + struct.unpack_from(">I", pending)[0] % LAST_FRAGMENT
            if len(pending) < end:
                return
            call, pending[:] = bytes(pending[4:end]), pending[end:]
            call_id, *_, procedure = struct.unpack_from(">6I", call)
            result = self._answer(procedure, call[_CALL_HEADER:])
            reply = struct.pack(">6I", call_id, 1, 0, 0, 0, 0) + result  # accepted
            self._send(struct.pack(">I", LAST_FRAGMENT | len(reply)) + reply)

    def _answer(self, procedure: int, arguments: bytes) -> bytes:
        if procedure == CREATE_LINK:
            return struct.pack(">4I", 0, 1, 0, 4096)  # no error, link, abort port, longest write
        if procedure == DEVICE_WRITE:
            (size,) = struct.unpack_from(">I", arguments, 16)
            outcome = self._instrument.receive(arguments[20 : 20 + size].decode().strip())
            self._reply = outcome.reply
            if outcome.busy:
                self._deaf_until = time.monotonic() + DEAF_SECONDS
            return struct.pack(">2I", 0, size)
        if procedure != DEVICE_READ:
            return struct.pack(">I", 0)
        if time.monotonic() < self._deaf_until:
            return struct.pack(">3I", IO_ERROR, 0, 0)
        if self._reply is None:
            return struct.pack(">3I", IO_TIMEOUT, 0, 0)
        data, self._reply = (self._reply + self._instrument.line_end).encode(), None
        return struct.pack(">3I", 0, END, len(data)) + data + b"\0" * (-len(data) % 4)
