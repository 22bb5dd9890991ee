"""Servers on threads of their own, which leave the main thread and its signals to the light."""

import asyncio
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, contextmanager

import uvicorn
from starlette.types import ASGIApp

from _coatwave_errors import InputError
from coatwave.web.guards import Guard

_CLOSING_SECONDS = 5.0
_TICK_SECONDS = 0.02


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
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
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

    thread = threading.Thread(target=lambda: asyncio.run(main()), name=name, daemon=True)
    thread.start()
    try:
        ready.result()
        yield
    finally:
        over.set()
        thread.join(_CLOSING_SECONDS)
