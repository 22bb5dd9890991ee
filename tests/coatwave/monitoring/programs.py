"""PLC programs as people wrote them from the first release's manual.

Each handles one part, and is a generator that yields after every request, so that anything can
happen in between. It returns the number of the result on which it accepts the part, or None.
They share no code with the server: Modbus goes over a plain socket.
"""

import socket
import struct


class Wire:
    """One Modbus TCP connection, which is opened when it is needed."""

    def __init__(self, find_port, source="127.0.0.1", lasting=True):
        self._find_port, self._source, self._lasting = find_port, source, lasting
        self._socket, self._abandoned = None, []

    def request(self, body):
        if self._socket is None:
            server = ("127.0.0.1", self._find_port())
            self._socket = socket.create_connection(server, 30, (self._source, 0))
        self._socket.sendall(struct.pack(">HHHB", 1, 0, len(body) + 1, 1) + body)
        with self._socket.makefile("rb") as stream:
            answer = stream.read(struct.unpack(">4xH", stream.read(6))[0])[1:]
        if not self._lasting:
            self.drop()
        return answer

    def write(self, address, *words):
        head = struct.pack(">BHHB", 16, address, len(words), 2 * len(words))
        assert self.request(head + struct.pack(f">{len(words)}H", *words)) == head[:5]

    def read(self, address, layout):
        count = struct.calcsize(layout) // 2
        return struct.unpack(layout, self.request(struct.pack(">BHH", 3, address, count))[2:])

    def drop(self, silently=False):
        """After a pulled cable, the server still takes the connection for open."""
        if self._socket is not None:
            self._abandoned.append(self._socket) if silently else self._socket.close()
        self._socket = None

    def close(self):
        self.drop()
        while self._abandoned:
            self._abandoned.pop().close()


def words(text, registers=None):
    data = text.encode().ljust(2 * (registers or (len(text) + 1) // 2), b"\0")
    return struct.unpack(f">{len(data) // 2}H", data)


STATUS = ">HHIIIH10xH16x"  # 200 to 222: done, refusal, expected, sequence, first, verdict, ready


def _judged(expected, read):
    """Steps 3 and 4 of the handshake. `read` gives sequence, first_sequence and verdict_code."""
    while True:
        sequence, first, verdict = read()
        if sequence >= expected:
            return expected if (first, verdict) == (expected, 1) else None
        yield


class Stepping:
    """Modbus, one request at a time. With a `reader`, it reads on a connection of its own."""

    def __init__(self, writer, reader=None, ids=True):
        self.writer, self.reader, self.ids = writer, reader or writer, ids
        self.wires = {self.writer, self.reader}

    def handle(self, part):
        self.reader.read(200, STATUS)  # it looks at `ready`, and triggers all the same
        yield
        if self.ids:
            self.writer.write(2, *words(part.id))
            yield
        self.writer.write(0, 1)
        part.triggered = True
        yield
        while not (status := self.reader.read(200, STATUS))[0] & 1:
            yield
        yield
        self.writer.write(0, 0)
        if status[1]:
            return None
        part.promised = status[2]
        yield
        return (yield from _judged(status[2], lambda: self.reader.read(200, STATUS)[3:6]))


class Cyclic:
    """Modbus: in every scan it reads its inputs, and then writes 0 to 101."""

    def __init__(self, wire, ids=True):
        self.wire, self.wires, self.ids = wire, {wire}, ids

    def handle(self, part):
        image = words(part.id if self.ids else "", 100)
        while not (status := self.wire.read(200, STATUS))[0] & 1:
            yield
            self.wire.write(0, 1, 0, *image)
            part.triggered = True
            yield
        yield
        self.wire.write(0, 0, 0, *image)
        if status[1]:
            return None
        part.promised = status[2]

        def scan():
            found = self.wire.read(200, STATUS)[3:6]
            self.wire.write(0, 0, 0, *image)
            return found

        yield
        return (yield from _judged(status[2], scan))


class Calling:
    """HTTP or OPC UA, through a client from plcs.py."""

    wires, ids = (), True

    def __init__(self, plc):
        self.plc = plc

    def handle(self, part):
        expected = self.plc.trigger(part.id)
        part.triggered = True
        if not expected:
            return None
        part.promised = expected
        yield
        return (yield from _judged(expected, self.plc.result))
