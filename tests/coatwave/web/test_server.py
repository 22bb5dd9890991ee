"""Clients that misbehave must not close a port. The faults are Windows' own: see `.ci/wine`."""

import asyncio
import selectors
import socket
import struct
import sys
from contextlib import ExitStack, asynccontextmanager, contextmanager

import pytest
from starlette.responses import PlainTextResponse

from coatwave.web import server

HOST = "127.0.0.1"
REQUEST = b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n"


@contextmanager
def http():
    with (
        server.listen(HOST, 0) as listener,
        server.serving(PlainTextResponse("alive"), listener, HOST, None),
    ):
        yield listener.getsockname()[1]


@contextmanager
def own_loop():
    """As the Modbus and OPC UA libraries serve."""
    listener = server.listen(HOST, 0)

    class Answering(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport = transport

        def data_received(self, _):
            self.transport.write(b"alive")
            self.transport.close()

    @asynccontextmanager
    async def opened():
        running = await asyncio.get_running_loop().create_server(Answering, sock=listener)
        yield
        running.close()

    with server.in_own_loop("test", opened()):
        yield listener.getsockname()[1]


def connect(port):
    return socket.create_connection((HOST, port), timeout=20)


def is_answered(client):
    with client, client.makefile("rb") as answer:
        client.sendall(REQUEST)
        return answer.read().endswith(b"alive")


@pytest.mark.parametrize("serving", [http, own_loop])
def test_clients_that_reset_while_connecting_do_not_close_the_port(serving):
    abort = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
    with serving() as port:
        for _ in range(5):
            for _ in range(20):
                with connect(port) as client:
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, abort)
            assert is_answered(connect(port))


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows watches at most 512 sockets")
@pytest.mark.parametrize("serving", [http, own_loop])
def test_connections_that_are_never_closed_do_not_end_the_server(serving):
    with serving() as port, ExitStack() as clients:
        idle = []
        for _ in range(12):
            idle += [clients.enter_context(connect(port)) for _ in range(50)]
            assert is_answered(connect(port))
        assert is_answered(idle[0])
        assert is_answered(idle[-1])


def test_more_sockets_than_one_call_takes_are_watched_in_turns(monkeypatch):
    monkeypatch.setattr(server, "_MOST_SOCKETS_AT_ONCE", 2)
    with ExitStack() as exits, server._UnlimitedSelector() as selector:
        pairs = [list(map(exits.enter_context, socket.socketpair())) for _ in range(5)]
        for number, (ours, _) in enumerate(pairs):
            selector.register(ours, selectors.EVENT_READ, number)
        assert selector.select(0) == []
        for number in (0, 4):
            pairs[number][1].send(b"x")
        found = set()
        while len(found) < 2:
            found = {(key.data, events) for key, events in selector.select(None)}
        assert found == {(0, selectors.EVENT_READ), (4, selectors.EVENT_READ)}
