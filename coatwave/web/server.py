"""Servers on threads of their own, which leave the main thread and its signals to the light."""

import asyncio
import selectors
import socket
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, contextmanager
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from _coatwave_errors import InputError
from coatwave.web.guards import Guard

_CLOSING_SECONDS = 5.0
_TICK_SECONDS = 0.02
_MOST_SOCKETS_AT_ONCE = 500  # on Windows, Python's select() fails with more than 512
_POLL_SECONDS = 0.005


class _UnlimitedSelector(selectors.SelectSelector):
    """Polls the sockets in groups when they are too many for one call of select().

    They add up over months, since a client that loses power never closes its connection.
    """

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if len(self.get_map()) <= _MOST_SOCKETS_AT_ONCE:
            return super().select(timeout)
        keys, ready = list(self.get_map().values()), []
        for start in range(0, len(keys), _MOST_SOCKETS_AT_ONCE):
            with selectors.SelectSelector() as group:
                for key in keys[start : start + _MOST_SOCKETS_AT_ONCE]:
                    group.register(key.fd, key.events, key)
                ready += [(found.data, events) for found, events in group.select(0)]
        if not ready:  # the event loop calls again
            time.sleep(_POLL_SECONDS if timeout is None else min(timeout, _POLL_SECONDS))
        return ready


def _new_loop() -> asyncio.AbstractEventLoop:
    """Always a selector loop.

    The default loop on Windows closes a listening socket for good when one client resets its
    connection before it is accepted (https://github.com/python/cpython/issues/93821).
    """
    return asyncio.SelectorEventLoop(_UnlimitedSelector() if sys.platform == "win32" else None)


def _start_thread(name: str, main: Coroutine[Any, Any, None]) -> threading.Thread:
    def run() -> None:
        with asyncio.Runner(loop_factory=_new_loop) as runner:
            runner.run(main)

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    return thread


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot serve on {host}, port {port} ({error}). Choose another port, or 0 for any "
            "free one, and an address of this PC as --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # else answers wait 40 ms
    return listener


def free_port(host: str, port: int) -> int:
    """For a library that opens its own socket: this port if it is free, or any for 0."""
    with listen(host, port) as trial:
        return trial.getsockname()[1]


def authority(host: str, port: int) -> str:
    """Where clients find a server that listens on `host`."""
    name = socket.gethostname() if host in ("", "0.0.0.0", "::") else host
    return f"[{name}]:{port}" if ":" in name else f"{name}:{port}"


@contextmanager
def serving(app: ASGIApp, listener: socket.socket, host: str, token: str | None) -> Iterator[str]:
    """Serves `app` behind the `Guard`, and gives its address."""
    config = uvicorn.Config(
        Guard(app, host, token),
        log_config=None,
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    thread = _start_thread("http", server.serve([listener]))
    try:
        yield f"http://{authority(host, listener.getsockname()[1])}/"
    finally:
        server.should_exit = True
        thread.join(_CLOSING_SECONDS)


@contextmanager
def in_own_loop(
    name: str,
    server: AbstractAsyncContextManager[object],
    tick: Callable[[], Awaitable[None]] | None = None,
) -> Iterator[None]:
    """Keeps an asyncio server open, and calls `tick` often. A failure to open is raised here."""
    ready: Future[None] = Future()
    over = threading.Event()

    async def main() -> None:
        try:
            async with server:
                ready.set_result(None)
                while not over.is_set():
                    await asyncio.sleep(_TICK_SECONDS)
                    if tick is not None:
                        await tick()
        except Exception as error:
            if ready.done():
                raise
            ready.set_exception(error)

    thread = _start_thread(name, main())
    try:
        ready.result()
        yield
    finally:
        over.set()
        thread.join(_CLOSING_SECONDS)
