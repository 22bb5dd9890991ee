"""The page and the HTTP interface."""

import asyncio
import json
import socket
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from _coatwave_errors import InputError
from coatwave.monitoring import history
from coatwave.monitoring.board import Board
from coatwave.monitoring.cycle import layer_names
from coatwave.monitoring.history import parts
from coatwave.monitoring.jobs import job_number
from coatwave.monitoring.standard import REPEATS
from coatwave.monitoring.tasks import Refused
from coatwave.monitoring.views import Pictures, View
from coatwave.run.results import LEAST_SOUND
from coatwave.web import server
from coatwave.web.routes import application, fields, picture_response, whole_number

MOST_RESULTS = 2000  # in one answer
MOST_STREAMS = 64
_QUIET_SECONDS = 2.0
_PAGE = Path(__file__).parents[1] / "page"
_STATUS = ("state", "busy", "valid", "source", "fault", "job", "expected_sequence", "alarm_pending")


class Site:
    """Handlers that may take time are plain functions, which Starlette runs in its threads."""

    def __init__(self, board: Board) -> None:
        self._board, self._pictures = board, Pictures(board.maps)
        self._streams = 0
        self.closing = False

    def app(self) -> Starlette:
        questions = {
            "/api/latest": self._latest,
            "/api/events": self._events,
            "/api/jobs": self._jobs,
            "/api/history": self._results,
            "/api/history.csv": self._table,
            "/api/parts": self._parts,
            "/api/map": self._kept_map,
            "/page/latest": self._for_operator,
            "/page/layout": self._layout,
            "/page/map": self._map,
            "/page/pixel": self._pixel,
        }
        commands = {
            "/api/start": self._start,
            "/api/stop": self._stop,
            "/api/job": self._choose_job,
            "/api/trigger": self._trigger,
            "/api/acknowledge": self._acknowledge,
            "/api/acknowledge-alarm": self._acknowledge_alarm,
            "/api/check": self._check,
        }
        routes = [Route(path, handler) for path, handler in questions.items()]
        routes += [Route(path, handler, methods=["POST"]) for path, handler in commands.items()]
        return application(_PAGE, routes, {Refused: 409})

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

    def _jobs(self, request: Request) -> Response:
        names = self._board.jobs.names()
        return JSONResponse([{"job": name, "job_number": job_number(name)} for name in names])

    # Commands. Those that wait do so outside Starlette's threads, and so never behind viewers.

    async def _start(self, request: Request) -> Response:
        self._board.start()
        return await self._latest(request)

    async def _stop(self, request: Request) -> Response:
        await asyncio.to_thread(self._board.stop)
        return await self._latest(request)

    async def _choose_job(self, request: Request) -> Response:
        sent = await fields(request, job="12-door")
        await asyncio.to_thread(self._board.choose_job, sent.get("job", ""))
        return await self._latest(request)

    async def _trigger(self, request: Request) -> Response:
        try:
            sent = await fields(request, part_id="A-17", job="12-door")
        except (InputError, HTTPException):
            self._board.doubt_result()
            raise
        return JSONResponse(self._board.trigger(sent.get("part_id"), sent.get("job")))

    async def _acknowledge(self, request: Request) -> Response:
        sent = await fields(request, sequence=412)
        self._board.acknowledge(whole_number(sent, "sequence") if sent else None)
        return await self._latest(request)

    async def _acknowledge_alarm(self, request: Request) -> Response:
        self._board.acknowledge_alarm()
        return await self._latest(request)

    async def _check(self, request: Request) -> Response:
        example = {"known_um": 60.2, "known_std_um": 0.5, "region": "left", "layer": "paint"}
        self._board.check(await fields(request, **example))
        return await self._latest(request)

    # The history.

    def _stored(self) -> Path:
        store = self._board.results.history
        store.catch_up()
        return store.path

    def _results(self, request: Request) -> Response:
        return JSONResponse(history.read(self._stored(), _limit(request), _filter(request)))

    def _table(self, request: Request) -> Response:
        return StreamingResponse(
            history.csv_pieces(self._stored(), _filter(request)),
            media_type="text/csv",
            headers={"content-disposition": 'attachment; filename="history.csv"'},
        )

    def _parts(self, request: Request) -> Response:
        query = request.query_params
        if (outcome := query.get("outcome") or None) not in (None, *parts.OUTCOMES):
            raise InputError(f"outcome must be one of {', '.join(parts.OUTCOMES)}.")
        found = parts.overview(
            self._stored(),
            _filter(request),
            simulated=self._board.latest()["simulated"],
            limit=_limit(request),
            before=whole_number(query, "before", 2**62),
            outcome=outcome,
        )
        return JSONResponse(found)

    def _kept_map(self, request: Request) -> Response:
        sequence, index = (whole_number(request.query_params, n) for n in ("sequence", "index"))
        if (picture := parts.kept_map(self._stored(), sequence, index)) is None:
            raise HTTPException(404, f"No such map of result {sequence} is kept.")
        return picture_response(picture)

    # For the page alone.

    def _layout_id(self) -> str:
        return f"{id(self._board.job)} {self._board.shape}"

    async def _for_operator(self, request: Request) -> Response:
        latest = self._board.latest(despite_acknowledgement=True)
        return JSONResponse(latest | {"layout": self._layout_id()})

    async def _layout(self, request: Request) -> Response:
        board, job = self._board, self._board.job
        regions = [region.model_dump(exclude_none=True) for region in job.recipe.tables.region]
        return JSONResponse(
            {
                "id": self._layout_id(),
                "triggered": board.triggered,
                "laser": board.laser,
                "least_sound": LEAST_SOUND,
                "repeats": REPEATS,
                "shape": board.shape,
                "layers": layer_names(job.recipe),
                "regions": regions,
            }
        )

    def _map(self, request: Request) -> Response:
        return picture_response(self._pictures.picture(_view(request)))

    def _pixel(self, request: Request) -> Response:
        x, y = (whole_number(request.query_params, name) for name in "xy")
        return JSONResponse({"text": _view(request).pixel(self._board.maps(), x, y)})


def _status(latest: dict[str, object]) -> list[object]:
    return [latest[key] for key in _STATUS]


def _limit(request: Request) -> int:
    return whole_number(request.query_params, "limit", 100, MOST_RESULTS)


def _filter(request: Request) -> history.Filter:
    query = request.query_params
    after = whole_number(query, "after") if "after" in query else None
    return history.Filter.from_query(query, after)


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
