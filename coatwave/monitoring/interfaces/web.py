"""The page and the HTTP interface."""

import asyncio
import json
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from _coatwave_errors import InputError
from coatwave.monitoring.board import Board
from coatwave.monitoring.cycle import layer_names
from coatwave.monitoring.history.maps import NoSuchMap
from coatwave.monitoring.interfaces import openapi
from coatwave.monitoring.interfaces.web_history import HistoryRoutes
from coatwave.monitoring.jobs import job_number
from coatwave.monitoring.records import Record
from coatwave.monitoring.standard import REPEATS
from coatwave.monitoring.tasks import Refused
from coatwave.monitoring.views import Pictures, View, cross_section
from coatwave.run.results import LEAST_SOUND
from coatwave.web import server
from coatwave.web.routes import (
    application,
    fields,
    fields_and_others,
    picture_response,
    whole_number,
)

MOST_STREAMS = 64
_QUIET_SECONDS = 2.0
_PAGE = Path(__file__).parents[1] / "page"
_STATUS = (
    *("state", "busy", "valid", "source", "fault", "job"),
    *("expected_sequence", "alarm_pending", "history_fault", "runs_fault"),
)

Fields = dict[str, str]


class Site:
    """Handlers that may take time are plain functions, which Starlette runs in its threads."""

    def __init__(self, board: Board) -> None:
        self._board, self._pictures = board, Pictures(board.maps)
        self._streams = 0
        self.closing = False

    def app(self) -> Starlette:
        stored = HistoryRoutes(self._board)
        questions: dict[str, Callable[[Request], object]] = {
            "latest": self._latest,
            "events": self._events,
            "health": self._health,
            "jobs": self._jobs,
            "history": stored.results,
            "history.csv": stored.table,
            "parts": stored.parts,
            "checks": stored.checks,
            "map": stored.map,
            "openapi.json": lambda request: JSONResponse(openapi.description()),
        }
        routes = [
            *(Route(f"/api/{name}", questions[name]) for name in openapi.QUESTIONS),
            *(self._command(name) for name in openapi.COMMANDS),
            Route("/page/latest", self._for_operator),
            Route("/page/layout", self._layout),
            Route("/page/map", self._map),
            Route("/page/pixel", self._pixel),
            Route("/page/section", self._section),
            Route("/page/kept", stored.about_map),
            Route("/page/dismiss", self._dismiss, methods=["POST"]),
        ]
        return application(_PAGE, routes, {Refused: 409, NoSuchMap: 404})

    async def _latest(self, request: Request) -> Response:
        return JSONResponse(self._board.latest())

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
                latest = self._board.latest(despite_acknowledgement=True)
                if latest["valid"] and latest["sequence"] != sequence:
                    sequence = latest["sequence"]
                    event = f"id: {sequence}\ndata: {json.dumps(latest)}\n\n"
                elif (latest := self._board.latest()) and _status(latest) != status:
                    event = f"event: status\ndata: {json.dumps(latest)}\n\n"
                elif time.monotonic() - sent > _QUIET_SECONDS:
                    event = ": alive\n\n"
                else:
                    await asyncio.sleep(0.05)
                    continue
                status, sent = _status(latest), time.monotonic()
                yield event
        finally:
            self._streams -= 1

    async def _health(self, request: Request) -> Response:
        """A monitor that someone has stopped is healthy."""
        latest = self._board.latest()
        found = [
            latest["fault"],
            latest["state"] == "stale" and "A device or a result is overdue.",
            latest["source"] == "unknown" and "The source may still be on.",
            latest["history_fault"],
            latest["runs_fault"],
        ]
        problems = [problem for problem in found if problem]
        health = {"healthy": not problems, "problems": problems}
        health |= {key: latest[key] for key in ("state", "heartbeat")}
        return JSONResponse(health, 503 if problems else 200)

    def _jobs(self, request: Request) -> Response:
        names = self._board.jobs.names()
        return JSONResponse([{"job": name, "job_number": job_number(name)} for name in names])

    def _command(self, name: str) -> Route:
        """It runs outside Starlette's threads, and so never waits behind viewers."""
        board, examples = self._board, openapi.COMMANDS[name].examples
        actions: dict[str, Callable[[Fields], Record | None]] = {
            "trigger": lambda sent: board.trigger(sent.pop("part_id", None), **sent),
            "acknowledge": lambda sent: board.acknowledge(
                whole_number(sent, "sequence") if sent else None
            ),
            "job": lambda sent: board.choose_job(sent.get("job", "")),
            "speed": lambda sent: board.set_speed(sent.get("speed", "")),
            "start": lambda sent: board.start(),
            "stop": lambda sent: board.stop(),
            "acknowledge-alarm": lambda sent: board.acknowledge_alarm(),
            "check": board.check,
        }

        async def answer(request: Request) -> Response:
            sent: Fields = {}
            ignored: list[str] = []
            try:
                if examples:  # no mistake in a body may keep a stop from acting
                    sent, ignored = await fields_and_others(request, examples)
            except (InputError, HTTPException, ClientDisconnect) as error:
                if name == "trigger":
                    board.refuse_trigger(getattr(error, "detail", str(error) or "It was cut off."))
                raise
            latest = await asyncio.to_thread(actions[name], sent) or board.latest()
            return JSONResponse(latest | {"ignored": ignored})

        return Route(f"/api/{name}", answer, methods=["POST"])

    # For the page alone.

    def _layout_id(self) -> str:
        return f"{id(self._board.job)} {self._board.shape}"

    async def _for_operator(self, request: Request) -> Response:
        return JSONResponse(self._board.for_operator() | {"layout": self._layout_id()})

    async def _dismiss(self, request: Request) -> Response:
        sent = await fields(request, unmeasured=412, resumed=1)
        if "resumed" in sent:
            self._board.dismiss_resumed()
        if "unmeasured" in sent:
            self._board.dismiss_unmeasured(whole_number(sent, "unmeasured"))
        return await self._for_operator(request)

    async def _layout(self, request: Request) -> Response:
        board, job = self._board, self._board.job
        return JSONResponse(
            {
                "id": self._layout_id(),
                "triggered": board.triggered,
                "laser": board.laser,
                "least_sound": LEAST_SOUND,
                "repeats": REPEATS,
                "shape": board.shape,
                "layers": layer_names(job.recipe),
                "up_to": job.recipe.top,
                "regions": job.regions,
            }
        )

    def _map(self, request: Request) -> Response:
        return picture_response(self._pictures.picture(_view(request)))

    def _pixel(self, request: Request) -> Response:
        x, y = (whole_number(request.query_params, name) for name in "xy")
        return JSONResponse({"text": _view(request).pixel(self._board.maps(), x, y)})

    def _section(self, request: Request) -> Response:
        query = request.query_params
        row = whole_number(query, "y") if "y" in query else None
        return JSONResponse(cross_section(self._board.maps(), row))


def _status(latest: dict[str, object]) -> list[object]:
    return [latest[key] for key in _STATUS]


def _view(request: Request) -> View:
    query = request.query_params
    return View(query.get("view", "thickness"), whole_number(query, "index"))


@contextmanager
def serving(board: Board, listener: socket.socket, host: str, token: str | None) -> Iterator[str]:
    """Gives the page's address."""
    site = Site(board)
    with server.serving(site.app(), listener, host, token) as address:
        try:
            yield address
        finally:
            site.closing = True
