"""The routes of the set-up page. Whatever changes anything is a POST."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from _coatwave_errors import InputError
from coatwave.config.quantities import SHARE
from coatwave.measuring.sweeping import Options
from coatwave.run.provenance import LABELS
from coatwave.setup import changes
from coatwave.setup.attendance import Job
from coatwave.setup.changes import Change, Fields
from coatwave.setup.desk import Busy, Desk
from coatwave.setup.draft import Draft
from coatwave.setup.editing import Editing
from coatwave.setup.state import state
from coatwave.setup.workflow import Workflow
from coatwave.web.pictures import Picture, draw
from coatwave.web.routes import application, fields, picture_response, whole_number


def setup_app(desk: Desk, workflow: Workflow) -> Starlette:
    last: dict[str, Picture] = {}

    def get_state(request: Request) -> Response:
        if (job := desk.job) is not None and job.page == request.query_params.get("page"):
            job.heard = time.monotonic()
        desk.look_at_files()
        return JSONResponse(state(desk))

    def get_picture(request: Request) -> Response:
        view, layer = request.path_params["view"], whole_number(request.query_params, "layer")
        if (picture := _picture(desk, view, layer, last.get(view))) is not None and view == "live":
            last[view] = picture
        return picture_response(picture)

    def action(name: str, act: Callable[[Fields], None], /, **examples: str) -> Route:
        async def answer(request: Request) -> Response:
            given = await fields(request, **examples)
            await run_in_threadpool(act, given)
            return JSONResponse({"ok": True})

        return Route(f"/api/{name}", answer, methods=["POST"])

    def edit(name: str, how: Callable[[Draft, Fields], Change], /, **examples: str) -> Route:
        def act(given: Fields) -> None:
            desk.change(lambda editing: editing.changed(*how(editing.draft, given)))

        return action(name, act, **examples)

    def patch(draft: Draft, given: Fields) -> Change:
        return changes.patch(draft, given, desk.info.shape if desk.info else None)

    def answer(given: Fields) -> None:
        desk.change(lambda editing: editing.answered(given.get("id", ""), given.get("keep", "")))

    def begin(name: str, given: Fields, work: Callable[[Job], None]) -> None:
        if not given.get("page"):
            raise InputError("Send a `page` of your choice, and keep asking /api/state?page=…")
        stops = whole_number(given, "stops") if given.get("stops") else None
        desk.begin(Job(name, given["page"], work), stops)

    def test(given: Fields) -> None:
        power = changes.typed(SHARE, "Power", given.get("power", ""), "%")
        begin("test", given, partial(workflow.test, power=power))

    def accept(given: Fields) -> None:
        declined = frozenset(given.get("declined", "").split())
        begin("accept", given, partial(workflow.accept, declined=declined))

    def part(given: Fields) -> None:
        part_id, batch, operator = map(given.get, LABELS)
        labels = Options(part_id=part_id, batch=batch, operator=operator)
        begin("part", given, partial(workflow.part, labels=labels))

    def stop(why: str, page: str | None = None) -> None:
        if (job := desk.job) is not None and page in (None, job.page):
            job.stop(why)

    def press_stop(request: Request) -> Response:
        """It needs no fields, so that no slip in a request can keep the source on."""
        with suppress(InputError):
            asked = request.query_params
            desk.note_stop(asked.get("page", ""), whole_number(asked, "stops"))
        stop("you pressed Stop")
        return JSONResponse({"ok": True})

    def leave(given: Fields) -> None:
        stop("the page was closed", given.get("page", ""))

    def finish(given: Fields) -> None:
        desk.finished = True
        stop("the set-up has ended")

    job = {"page": "a1", "stops": "0"}
    known = "from /api/state"
    tolerance = {"layer": "paint", "region": known, "min": "50", "max": "70", "rule": "mean"}
    routes = [
        Route("/api/state", get_state),
        Route("/api/picture/{view}", get_picture),
        edit("exposure", changes.exposure, exposure="1 ms"),
        edit("pixel-size", changes.pixel_size, points="10 20 110 20", length="50 mm"),
        edit("region", changes.region, name="centre", shape="circle", numbers="40 40 9", id=""),
        edit("rename", changes.rename, name="centre", to="middle", id=""),
        edit("remove", changes.remove, name="centre", id=""),
        edit("patch", patch, numbers="0 0 40 40"),
        edit("timing", changes.timing, mode="trigger"),
        edit("limits", changes.limits, min="50", max="70"),
        edit("tolerance", changes.tolerance, id=known, new="", **tolerance),
        edit("remove-tolerance", changes.remove_tolerance, id=known),
        action("undo", lambda given: desk.undo()),
        action("answer", answer, id=known, keep="page"),
        action("test", test, **job, power="50"),
        action("accept", accept, **job, declined="power frequencies"),
        action("reference", lambda given: begin("reference", given, workflow.reference), **job),
        action("part", part, part_id="P-17", batch="B-3", operator="AB", **job),
        Route("/api/stop", press_stop, methods=["POST"]),
        action("leave", leave, page="a1"),
        action("save", lambda given: desk.save(given.get("fingerprint", "")), fingerprint=known),
        action("reload", lambda given: desk.change(Editing.synchronised, reconnect=True)),
        action("finish", finish),
    ]
    return application(Path(__file__).parent / "page", routes, {Busy: 409, OSError: 507})


def _picture(desk: Desk, view: str, index: int, last: Picture | None) -> Picture | None:
    image, info, findings, part = desk.image, desk.info, desk.findings, desk.part
    if view == "live" and image is not None and info is not None:
        values = image.astype(np.float32)
        if info.kelvin:
            values = values * info.kelvin[0] + (info.kelvin[1] - 273.15)
        saturated = image >= info.saturation if info.saturation else None
        return draw(values, thermal=True, failing=saturated, last=last)
    if view == "light" and findings is not None:
        return draw(100 * findings.light, thermal=True)
    if view == "thickness" and part is not None and index < len(part.run.analysed.maps):
        layer = part.run.analysed.maps[index]
        return draw(
            np.where(layer.flags == 0, layer.thickness * 1e6, np.nan), failing=layer.failing
        )
    return None
