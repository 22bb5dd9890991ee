"""The monitor's parts, put together."""

import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from os import PathLike
from pathlib import Path

from _coatwave_errors import InputError
from acquisition.interrupts import signals_interrupt
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig
from coatwave.measuring.referencing import AnyReference, Correction
from coatwave.monitoring.board import Board
from coatwave.monitoring.gauge import Gauge
from coatwave.monitoring.history import History
from coatwave.monitoring.interfaces import web
from coatwave.monitoring.jobs import Job, Jobs
from coatwave.monitoring.records import Record
from coatwave.monitoring.simulated_line import SimulatedLine
from coatwave.web import guards
from coatwave.web.server import listen


def default_history(recipe_path: str | PathLike[str], jobs: Path | None, simulated: bool) -> Path:
    """In the current folder. All jobs share one, and simulated results are kept apart."""
    name = Path(recipe_path).stem if jobs is None else jobs.resolve().name
    return Path(f"{name}{'-simulated' if simulated else ''}-history.sqlite")


def monitor(
    recipe: Recipe,
    rig: Rig | None,
    *,
    reference: AnyReference | None = None,
    jobs: str | PathLike[str] | None = None,
    up_to: str | None = None,
    history: str | PathLike[str] | None = None,
    host: str = "127.0.0.1",
    port: int = 8750,
    opcua_port: int | None = None,
    modbus_port: int | None = None,
    modbus_clients: Sequence[str] = (),
    on_ready: Callable[[list[str]], None] | None = None,
    on_result: Callable[[Record], None] | None = None,
    until: threading.Event | None = None,
) -> None:
    """Measure, judge and serve the results, until interrupted or until `until` is set.

    With None for the rig, a simulated line is played. `jobs` is a folder of further recipes.
    `up_to` names the coat that is on top at this station. A port of 0 is any free one.
    `on_ready` gets the page's address, then those of OPC UA and Modbus if they are served.
    `on_result` gets each result as JSON would hold it, and the measurement waits for it to return.
    Call this from the main thread: only there can Ctrl-C or SIGTERM turn the source off.
    """
    token, login, clients = guards.token_for(host), None, None
    if opcua_port is not None:
        login = guards.login_for(host)
        _require_extra("OPC UA", "asyncua")
    if modbus_port is not None:
        clients = guards.clients_for(host, modbus_clients)
        _require_extra("Modbus", "pymodbus")
    elif modbus_clients:
        raise InputError("--modbus-client is given, but Modbus is off. Add --modbus-port.")
    simulated = rig is None or rig.simulated
    laser = bool(rig and rig.tables.source.kind == "laser")
    folder = None if jobs is None else Path(jobs)
    shared = None if reference is None else Correction(reference)
    offered = Jobs(recipe, shared, folder, dry_run=rig is None, up_to=up_to)
    path = default_history(recipe.origin, folder, simulated) if history is None else Path(history)
    with signals_interrupt(), ExitStack() as exits:
        listener = exits.enter_context(listen(host, port))
        store = exits.enter_context(History(path, recipe.tables.monitor))
        board = Board(offered, store, simulated=simulated, laser=laser)
        exits.enter_context(board.results.stations)
        servers = [web.serving(board, listener, host, token)]
        # These two are extras, and slow to import.
        if opcua_port is not None:
            from coatwave.monitoring.interfaces import opcua

            servers.append(opcua.serving(board, host, opcua_port, login, path.parent))
        if modbus_port is not None:
            from coatwave.monitoring.interfaces import modbus

            servers.append(modbus.serving(board, host, modbus_port, clients))
        addresses = [exits.enter_context(server) for server in servers]
        equipment = _Equipment(rig)

        def result(record: Record) -> None:
            equipment.next_part()
            if on_result is not None:
                on_result(record)

        gauge = Gauge(board, equipment.for_job, result, until or threading.Event())
        gauge.run(lambda: on_ready(addresses) if on_ready else None)


def _require_extra(protocol: str, package: str) -> None:
    if find_spec(package) is None:
        raise InputError(
            f"{protocol} needs an extra. Run: {sys.executable} -m pip install {package}"
        )


class _Equipment:
    """The one real rig or, without it, a simulated line for each job in turn."""

    def __init__(self, rig: Rig | None) -> None:
        self._rig = rig
        self._line: SimulatedLine | None = None

    def for_job(self, job: Job) -> tuple[Rig, Correction]:
        if self._rig is not None:
            return self._rig, job.correction or Correction(None)
        if self._line is None or self._line.stage.recipe is not job.recipe:
            self._line = SimulatedLine(job.recipe)
        return self._line.stage.rig, job.correction or Correction(self._line.reference)

    def next_part(self) -> None:
        if self._line is not None:
            self._line.advance()
