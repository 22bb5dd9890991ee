"""The monitor's parts, put together."""

import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec
from os import PathLike
from pathlib import Path

import xarray as xr

from _coatwave_errors import InputError
from acquisition.interrupts import signals_interrupt
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig
from coatwave.measuring.referencing import Correction
from coatwave.monitoring import guards, web
from coatwave.monitoring.board import Board, Record
from coatwave.monitoring.gauge import Gauge
from coatwave.monitoring.history import History
from coatwave.monitoring.simulated_line import SimulatedLine


def default_history(recipe_path: str | PathLike[str], simulated: bool) -> Path:
    """In the current folder. Simulated results are kept apart from real ones."""
    return Path(f"{Path(recipe_path).stem}{'-simulated' if simulated else ''}-history.sqlite")


def monitor(
    recipe: Recipe,
    rig: Rig | None,
    *,
    reference: xr.Dataset | str | PathLike[str] | None = None,
    history: str | PathLike[str] | None = None,
    host: str = "127.0.0.1",
    port: int = 8750,
    opcua_port: int | None = None,
    on_ready: Callable[[list[str]], None] | None = None,
    on_result: Callable[[Record], None] | None = None,
    until: threading.Event | None = None,
) -> None:
    """Measure, judge and serve the results, until interrupted or until `until` is set.

    With None for the rig, a simulated line is played. A port of 0 is any free one. `on_ready`
    gets the page's address, and that of the OPC UA server if there is one. `on_result` gets each
    result as JSON would hold it, and the measurement waits for it to return. Call this from the
    main thread: only there can Ctrl-C or SIGTERM turn the source off.
    """
    token = guards.token_for(host)
    login = None if opcua_port is None else guards.login_for(host)
    if opcua_port is not None and find_spec("asyncua") is None:
        raise InputError(f"OPC UA needs an extra. Run: {sys.executable} -m pip install asyncua")
    simulated = rig is None or rig.simulated
    board = Board(
        recipe, simulated=simulated, laser=bool(rig and rig.tables.source.kind == "laser")
    )
    path = default_history(recipe.origin, simulated) if history is None else Path(history)
    correction, line = Correction(reference), None
    with signals_interrupt(), ExitStack() as exits:
        listener = exits.enter_context(web.listen(host, port))
        store = exits.enter_context(History(path, recipe.tables.monitor.retention))
        exits.enter_context(web.serving(web.Site(board, path), listener, host, token))
        addresses = [f"http://{web.authority(host, listener.getsockname()[1])}/"]
        if opcua_port is not None:
            from coatwave.monitoring import opcua  # an extra, and slow to import

            server = opcua.serving(board, host, opcua_port, login, path.parent)
            addresses.append(exits.enter_context(server))
        if rig is None:
            line = SimulatedLine(recipe)
            rig = line.stage.rig
            correction = Correction(line.reference) if reference is None else correction

        def result(record: Record) -> None:
            if line is not None:
                line.advance()
            if on_result is not None:
                on_result(record)

        gauge = Gauge(board, rig, correction, store, result, until or threading.Event())
        gauge.run(lambda: on_ready(addresses) if on_ready else None)
