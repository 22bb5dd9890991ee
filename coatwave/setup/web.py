"""The routes of the set-up page. Whatever changes anything is a POST."""

import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from _coatwave_errors import InputError
from coatwave.config import edits
from coatwave.config.quantities import DURATION, LENGTH, LIMIT, SHARE, Kind, split_number
from coatwave.config.regions import TOTAL, rectangle_mask
from coatwave.setup.attendance import Job
from coatwave.setup.desk import Busy, Desk
from coatwave.setup.draft import Draft
from coatwave.setup.state import NEW_RULE, state
from coatwave.setup.workflow import Workflow
from coatwave.web.pictures import Picture, draw
from coatwave.web.routes import application, fields, picture_response, whole_number

Fields = dict[str, str]

SHORTEST_RULER = 5.0  # pixels
_EXPOSURE = replace(DURATION, example='"1 ms"', least=1e-7, most=1.0, range="0.1 µs to 1 s")
_LAYOUTS = {
    "rectangle": "x, y, width, height",
    "circle": "x, y, radius",
    "polygon": "x, y, x, y, …",
}


def setup_app(desk: Desk, workflow: Workflow) -> Starlette:
    last: dict[str, Picture] = {}

    def get_state(request: Request) -> Response:
        if (job := desk.job) is not None and job.page == request.query_params.get("page"):
            job.heard = time.monotonic()
        return JSONResponse(state(desk))

    def get_picture(request: Request) -> Response:
        view, layer = request.path_params["view"], whole_number(request.query_params, "layer")
        if (picture := _picture(desk, view, layer, last.get(view))) is not None and view == "live":
            last[view] = picture
        return picture_response(picture)

    def action(name: str, act: Callable[[Fields], None], /, **examples: str) -> Route:
        async def answer(request: Request) -> Response:
            given = await fields(request, **examples)
            await run_in_threadpool(act, dict.fromkeys(examples, "") | given)
            return JSONResponse({"ok": True})

        return Route(f"/api/{name}", answer, methods=["POST"])

    def edit(name: str, how: Callable[[Draft, Fields], Draft], /, **examples: str) -> Route:
        return action(name, lambda given: desk.change(lambda draft: how(draft, given)), **examples)

    def begin(name: str, given: Fields, work: Callable[[Job], None]) -> None:
        if not given["page"]:
            raise InputError("Send a `page` of your choice, and keep asking /api/state?page=…")
        stops = whole_number(given, "stops") if given["stops"] else None
        desk.begin(Job(name, given["page"], work), stops)

    def test(given: Fields) -> None:
        power = _typed(SHARE, "Power", given["power"], "%")
        begin("test", given, partial(workflow.test, power=power))

    def accept(given: Fields) -> None:
        declined = frozenset(given["declined"].split())
        begin("accept", given, partial(workflow.accept, declined=declined))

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

    def finish(given: Fields) -> None:
        desk.finished = True
        stop("the set-up has ended")

    job = {"page": "a1", "stops": "0"}
    routes = [
        Route("/api/state", get_state),
        Route("/api/picture/{view}", get_picture),
        edit("exposure", _exposure, exposure="1 ms"),
        edit("pixel-size", _pixel_size, points="10 20 110 20", length="50 mm"),
        edit("region", _region, name="centre", shape="rectangle", numbers="0 0 40 40"),
        edit("rename", _rename, name="centre", to="middle"),
        edit("remove", _remove, name="centre"),
        edit("patch", partial(_patch, desk), numbers="0 0 40 40"),
        edit("timing", _timing, mode="trigger"),
        edit("limits", _limits, min="50", max="70"),
        action("test", test, **job, power="50"),
        action("accept", accept, **job, declined="power frequencies"),
        action("reference", lambda given: begin("reference", given, workflow.reference), **job),
        action("part", lambda given: begin("part", given, workflow.part), **job),
        Route("/api/stop", press_stop, methods=["POST"]),
        action("leave", lambda given: stop("the page was closed", given["page"]), page="a1"),
        action(
            "save", lambda given: desk.save(given["fingerprint"]), fingerprint="from /api/state"
        ),
        action("reload", lambda given: desk.change(Draft.read_again, reconnect=True)),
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


def _typed(kind: Kind, label: str, text: str, unit: str) -> float:
    """A bare number is in the unit that stands beside its field."""
    number = split_number(text)
    try:
        return kind.parse(f"{text} {unit}" if number and not number.unit else text)
    except InputError as error:
        raise InputError(f"{label}: {error}.") from None


def _pixels(text: str, count: int | None, layout: str) -> list[int]:
    words = re.findall(r"[^\s,;\[\]]+", text)
    whole = all(word.isdecimal() and len(word) < 6 for word in words)
    if not whole or (len(words) != count if count else len(words) % 2):
        raise InputError(f"Give {layout} in whole pixels, none below 0.")
    return [int(word) for word in words]


def _exposure(draft: Draft, given: Fields) -> Draft:
    exposure = _typed(_EXPOSURE, "Exposure", given["exposure"], "ms")
    return draft.changed(rig=[edits.put("camera", "exposure", f"{exposure * 1e3:.6g} ms")])


def _pixel_size(draft: Draft, given: Fields) -> Draft:
    points = _pixels(given["points"], 4, "two points")
    if (distance := math.dist(points[:2], points[2:])) < SHORTEST_RULER:
        raise InputError("The two points are too close. Click the ends of a longer length.")
    size = f"{_typed(LENGTH, 'Length', given['length'], 'mm') / distance * 1e6:.4g} um"
    overridden = draft.recipe.tables.fit.pixel_size is not None and draft.rig_file.saved is not None
    return draft.changed(
        [edits.put("fit", "pixel_size", size)] * overridden,
        [edits.put("camera", "pixel_size", size)],
    )


def _name(text: str) -> str:
    name = text.replace("\xa0", " ").strip()  # as a file is read
    if not name.isprintable():
        raise InputError("A name must be one line of letters, digits and signs.")
    return name


def _region(draft: Draft, given: Fields) -> Draft:
    if (shape := given["shape"]) not in _LAYOUTS:
        raise InputError(f"A region's shape is one of {', '.join(_LAYOUTS)}.")
    flat = _pixels(given["numbers"], {"rectangle": 4, "circle": 3}.get(shape), _LAYOUTS[shape])
    corners = [flat[index : index + 2] for index in range(0, len(flat), 2)]
    numbers = corners if shape == "polygon" else flat
    return draft.changed([edits.place_region(_name(given["name"]), shape, numbers)])


def _rename(draft: Draft, given: Fields) -> Draft:
    return draft.changed([edits.rename_region(given["name"], _name(given["to"]))])


def _remove(draft: Draft, given: Fields) -> Draft:
    return draft.changed([edits.remove_region(_name(given["name"]))])


def _patch(desk: Desk, draft: Draft, given: Fields) -> Draft:
    x, y, width, height = patch = _pixels(given["numbers"], 4, _LAYOUTS["rectangle"])
    if desk.info is not None:
        rectangle_mask((x, y, width, height), desk.info.shape, "The patch")
    return draft.changed(
        rig=[edits.put("timing", "mode", "patch"), edits.put("timing", "patch", patch)]
    )


def _timing(draft: Draft, given: Fields) -> Draft:
    changes = [edits.put("timing", "mode", _name(given["mode"]))]
    return draft.changed(
        rig=changes + [edits.put("timing", "patch", None)] * (given["mode"] != "patch")
    )


def _limits(draft: Draft, given: Fields) -> Draft:
    """Of the recipe's only tolerance, or of a new one for the whole coating."""
    recipe = draft.recipe
    limits = {
        key: f"{_typed(LIMIT, 'Limit', text, 'um') * 1e6:.6g} um"
        for key, text in given.items()
        if text.strip()
    }
    if len(recipe.tables.tolerance) > 1:
        raise InputError("The recipe has several tolerances. Change them in its file.")
    if recipe.tables.tolerance:
        return draft.changed([edits.set_limits(limits.get("min"), limits.get("max"))])
    layer = TOTAL if len(recipe.stack.fitted) > 1 else recipe.stack.fitted[0].name
    return draft.changed([edits.add_tolerance({"layer": layer} | limits | {"rule": NEW_RULE})])
