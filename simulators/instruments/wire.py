"""The cable to the PC: a socket on loopback, or a pty. One thread serves one instrument."""

import os
import select
import socket
import struct
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from simulators.instruments.instrument import Instrument


class Wire(ABC):
    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._stopping = threading.Event()
        self._bell, self._bell_pull = socket.socketpair()  # wakes the thread from `select`
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, name=instrument.model, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Unplug, and raise whatever a callback raised in the instrument's thread."""
        self._stopping.set()
        self._bell_pull.close()
        self._thread.join()
        self._bell.close()
        self._release()
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                self._serve()
        except Exception as error:
            self._failure = error

    def _wait(self, seconds: float) -> None:
        self._stopping.wait(min(seconds, threading.TIMEOUT_MAX))

    def _take(self, pending: bytearray) -> None:
        """Carry out the whole lines that have arrived."""
        while b"\n" in pending:
            line, _, rest = pending.partition(b"\n")
            pending[:] = rest
            outcome = self._instrument.receive(line.decode("ascii", "replace").removesuffix("\r"))
            if outcome.down_for is not None:
                pending.clear()
                self._drop(outcome.down_for)
                return
            if outcome.delay:
                self._wait(outcome.delay)
            if outcome.reply is not None:
                with suppress(OSError):  # the PC has stopped listening
                    self._send((outcome.reply + self._instrument.line_end).encode("ascii"))

    @abstractmethod
    def _serve(self) -> None: ...

    @abstractmethod
    def _send(self, reply: bytes) -> None: ...

    @abstractmethod
    def _drop(self, seconds: float) -> None: ...

    @abstractmethod
    def _release(self) -> None: ...


class SocketWire(Wire):
    def __init__(self, instrument: Instrument) -> None:
        super().__init__(instrument)
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=64)
        self._clients: dict[socket.socket, bytearray] = {}
        self._down_until = 0.0
        instrument.resource = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"

    def _serve(self) -> None:
        sockets = [*self._clients, self._listener]
        ready = select.select([*sockets, self._bell], [], [])[0]
        if self._bell in ready:
            return
        # The oldest connection goes first, so that commands keep their order.
        self._current = client = min(ready, key=sockets.index)
        if client is self._listener:
            with suppress(OSError):
                client = self._listener.accept()[0]
                self._clients[client] = bytearray()
                # The port stays ours while the link is down, or another test might be given it.
                if time.monotonic() < self._down_until:
                    self._reset(client)
            return
        data = b""
        with suppress(OSError):
            data = client.recv(4096)
        if data:
            self._clients[client] += data
            self._take(self._clients[client])
        else:
            self._reset(client)

    def _send(self, reply: bytes) -> None:
        self._current.sendall(reply)

    def _reset(self, client: socket.socket) -> None:
        del self._clients[client]
        linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        with client, suppress(OSError):
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def _drop(self, seconds: float) -> None:
        self._down_until = time.monotonic() + seconds
        for client in list(self._clients):
            self._reset(client)

    def _release(self) -> None:
        self._drop(0.0)
        self._listener.close()


class PtyWire(Wire):
    """The port is a link to the pty, so that it can vanish and return like a USB adapter."""

    def __init__(self, instrument: Instrument) -> None:
        super().__init__(instrument)
        self._ends: tuple[int, ...] = ()
        self._pending = bytearray()
        self._folder = tempfile.TemporaryDirectory(prefix="coatwave-")
        self._path = Path(self._folder.name) / "tty"
        self._plug()
        instrument.port = str(self._path)

    def _plug(self) -> None:
        if sys.platform == "win32":
            raise OSError("Serial instruments are simulated on a pty, which Windows lacks.")
        else:
            import tty

            self._ends = os.openpty()
            tty.setraw(self._ends[1])
            self._path.symlink_to(os.ttyname(self._ends[1]))

    def _unplug(self) -> None:
        self._path.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def _serve(self) -> None:
        if self._ends[0] in select.select([self._ends[0], self._bell.fileno()], [], [])[0]:
            self._pending += os.read(self._ends[0], 4096)
            self._take(self._pending)

    def _send(self, reply: bytes) -> None:
        os.write(self._ends[0], reply)

    def _drop(self, seconds: float) -> None:
        self._unplug()
        self._wait(seconds)
        self._plug()

    def _release(self) -> None:
        self._unplug()
        self._folder.cleanup()
