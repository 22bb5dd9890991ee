"""The HTTP routes that read the history. Starlette runs them in its threads."""

import io
from pathlib import Path

import numpy as np
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse

from _coatwave_errors import InputError
from coatwave.monitoring import history
from coatwave.monitoring.board import Board
from coatwave.monitoring.history import maps, parts
from coatwave.monitoring.interfaces.openapi import MOST_RESULTS
from coatwave.web.routes import picture_response, whole_number

_DECIMALS = 3  # of a µm, in the numbers of a map


class HistoryRoutes:
    def __init__(self, board: Board) -> None:
        self._board = board

    def _stored(self) -> Path:
        store = self._board.results.history
        store.catch_up()
        return store.path

    def results(self, request: Request) -> Response:
        return JSONResponse(history.read(self._stored(), _limit(request), _filter(request)))

    def table(self, request: Request) -> Response:
        return StreamingResponse(
            history.csv_pieces(self._stored(), _filter(request)),
            media_type="text/csv",
            headers={"content-disposition": 'attachment; filename="history.csv"'},
        )

    def parts(self, request: Request) -> Response:
        found = parts.overview(
            self._stored(),
            _filter(request),
            simulated=self._board.latest()["simulated"],
            limit=_limit(request),
            before=whole_number(request.query_params, "before", 2**62),
        )
        return JSONResponse(found)

    def checks(self, request: Request) -> Response:
        simulated = self._board.latest()["simulated"]
        return JSONResponse(history.read_checks(self._stored(), simulated, _limit(request)))

    def _kept(self, request: Request) -> maps.Kept:
        sequence, index = (whole_number(request.query_params, n) for n in ("sequence", "index"))
        return maps.kept_map(self._stored(), sequence, index)

    def map(self, request: Request) -> Response:
        if (form := request.query_params.get("format", "png")) not in ("png", "json", "csv"):
            raise InputError("format must be one of png, json, csv.")
        kept = self._kept(request)
        if form == "png":
            return picture_response(kept.picture)
        numbers = kept.numbers()
        if form == "json":
            grids = {name: _rows(values) for name, values in numbers.items()}
            return JSONResponse({"layer": kept.layer, "regions": kept.regions} | grids)
        text = io.StringIO()
        np.savetxt(text, numbers["thickness_um"], f"%.{_DECIMALS}f", ",", "\r\n")
        return Response(text.getvalue().replace("nan", ""), media_type="text/csv")

    def about_map(self, request: Request) -> Response:
        kept = self._kept(request)
        return JSONResponse({"regions": kept.regions, "numbers": kept.packed is not None})


def _rows(values: np.ndarray) -> list[list[float | None]]:
    if values.dtype.kind != "f":
        return values.tolist()
    rounded = values.astype(float).round(_DECIMALS).astype(object)
    rounded[~np.isfinite(values)] = None
    return rounded.tolist()


def _limit(request: Request) -> int:
    return whole_number(request.query_params, "limit", 100, MOST_RESULTS)


def _filter(request: Request) -> history.Filter:
    query = request.query_params
    after = whole_number(query, "after") if "after" in query else None
    return history.Filter.from_query(query, after)
