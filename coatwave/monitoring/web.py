"""The page and the HTTP interface, served from a thread of their own."""

import asyncio
import json
import socket
import threading
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qsl

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from _coatwave_errors import InputError
from coatwave.monitoring import history
from coatwave.monitoring.board import Board, Refused
from coatwave.monitoring.guards import Guard
from coatwave.monitoring.views import Pictures, View, layout

MOST_RESULTS = 2000  # in one answer
MOST_STREAMS = 64
LONGEST_BODY = 4096  # bytes
_HEARTBEAT_SECONDS = 2.0
_PAGE = Path(__file__).parent / "page"
# Stated here, since Windows takes types from its registry, where scripts are often plain text.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Site:
    """Handlers that may take time are plain functions, which Starlette runs in its threads."""

    def __init__(self, board: Board, history_path: Path) -> None:
        self._board, self._history, self._pictures = board, history_path, Pictures(board)
        self._files = {path.name: path for path in _PAGE.iterdir() if path.suffix in _TYPES}
        self._streams = 0
        self.closing = False

    def app(self) -> Starlette:
        routes = [
            Route("/", self._file),
            Route("/api/latest", self._latest),
            Route("/api/history", self._results),
            Route("/api/history.csv", self._table),
            Route("/api/events", self._events),
            Route("/api/start", self._start, methods=["POST"]),
            Route("/api/stop", self._stop, methods=["POST"]),
            Route("/api/trigger", self._trigger, methods=["POST"]),
            Route("/page/layout", lambda _: JSONResponse(layout(self._board))),
            Route("/page/map", self._map),
            Route("/page/pixel", self._pixel),
            Route("/page/{name}", self._file),
        ]
        failures = (HTTPException, InputError, Refused, ClientDisconnect)
        return Starlette(routes=routes, exception_handlers=dict.fromkeys(failures, _error))

    def _file(self, request: Request) -> Response:
        if (path := self._files.get(request.path_params.get("name", "index.html"))) is None:
            raise HTTPException(404)
        return Response(path.read_bytes(), media_type=_TYPES[path.suffix])

    async def _latest(self, request: Request) -> Response:
        return JSONResponse(self._board.latest())

    def _results(self, request: Request) -> Response:
        limit = _number(request, "limit", 100, MOST_RESULTS)
        after = _number(request, "after") if "after" in request.query_params else None
        part_id = request.query_params.get("part_id")
        return JSONResponse(history.read(self._history, limit, after, part_id))

    def _table(self, request: Request) -> Response:
        after, part_id = _number(request, "after"), request.query_params.get("part_id")
        return StreamingResponse(
            history.csv_pieces(self._history, after, part_id),
            media_type="text/csv",
            headers={"content-disposition": 'attachment; filename="history.csv"'},
        )

    async def _events(self, request: Request) -> Response:
        if self._streams >= MOST_STREAMS:
            raise HTTPException(503, f"There are {MOST_STREAMS} streams already. Close one.")
        return StreamingResponse(self._stream(), media_type="text/event-stream")

    async def _stream(self) -> AsyncIterator[str]:
        """Nothing is queued for a reader: one that falls behind gets the newest result next."""
        sequence, status, sent = 0, None, time.monotonic()
        self._streams += 1
        try:
            while not self.closing:
                latest = self._board.latest()
                new_status = [latest[key] for key in ("state", "valid", "source", "fault")]
                if latest["valid"] and latest["sequence"] != sequence:
                    sequence = latest["sequence"]
                    event = f"id: {sequence}\ndata: {json.dumps(latest)}\n\n"
                elif new_status != status:
                    event = f"event: status\ndata: {json.dumps(latest)}\n\n"
                elif time.monotonic() - sent > _HEARTBEAT_SECONDS:
                    event = ": alive\n\n"
                else:
                    await asyncio.sleep(0.05)
                    continue
                status, sent = new_status, time.monotonic()
                yield event
        finally:
            self._streams -= 1

    async def _start(self, request: Request) -> Response:
        self._board.start()
        return await self._latest(request)

    async def _stop(self, request: Request) -> Response:
        # Not in Starlette's threads, where it might have to queue behind viewers.
        await asyncio.to_thread(self._board.stop)
        return await self._latest(request)

    async def _trigger(self, request: Request) -> Response:
        self._board.trigger(await _part_id(request))
        return await self._latest(request)

    def _map(self, request: Request) -> Response:
        if (picture := self._pictures.picture(_view(request))) is None:
            return Response(status_code=204)
        scale = {"x-scale": json.dumps([picture.low, picture.high])}
        return Response(picture.png, media_type="image/png", headers=scale)

    def _pixel(self, request: Request) -> Response:
        x, y = _number(request, "x"), _number(request, "y")
        return JSONResponse({"text": self._pictures.pixel(_view(request), x, y)})


async def _error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    return JSONResponse({"error": str(error)}, 409 if isinstance(error, Refused) else 400)


def _number(request: Request, name: str, default: int = 0, most: int = 2**62) -> int:
    text = request.query_params.get(name, str(default))
    if not (text.isdecimal() and len(text) < 20 and int(text) <= most):
        raise InputError(f"{name} must be a whole number from 0 to {most}.")
    return int(text)


def _view(request: Request) -> View:
    return View(request.query_params.get("view", "thickness"), _number(request, "index"))


async def _part_id(request: Request) -> str | None:
    """From JSON, a form or the query. The stated content type is often wrong, and is ignored."""
    body = b""
    async for piece in request.stream():
        body += piece
        if len(body) > LONGEST_BODY:
            raise HTTPException(413, f"The body may have {LONGEST_BODY} bytes at most.")
    wrong = InputError('Send the part as UTF-8, as in {"part_id": "A-17"}, or send nothing.')
    try:
        text = body.decode("utf-8-sig").strip(" \t\r\n\0")  # a PLC pads its strings
        if text.startswith("{"):
            fields = json.loads(text, parse_int=str)
        else:
            fields = dict(parse_qsl(text, True, strict_parsing=True, errors="strict"))
    except (ValueError, RecursionError):
        raise wrong from None
    fields = dict(request.query_params) | fields
    part_id = fields.get("part_id")
    if (fields and "part_id" not in fields) or not isinstance(part_id, str | None):
        raise wrong
    return part_id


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


def authority(host: str, port: int) -> str:
    """Where clients find a server that listens on `host`."""
    name = socket.gethostname() if host in ("", "0.0.0.0", "::") else host
    return f"[{name}]:{port}" if ":" in name else f"{name}:{port}"


@contextmanager
def serving(site: Site, listener: socket.socket, host: str, token: str | None) -> Iterator[None]:
    """Off the main thread uvicorn leaves the signals alone, so they reach the measurement."""
    config = uvicorn.Config(
        Guard(site.app(), host, token),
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
        yield
    finally:
        site.closing = server.should_exit = True
        thread.join(5)
