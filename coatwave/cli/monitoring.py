"""The command that measures live."""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from coatwave.cli import options
from coatwave.cli.terminal import tell

_MOST_LINES = 1000  # that wait for a terminal which has stopped reading
_SERVERS = {"http": "Monitor", "opc.tcp": "OPC UA", "modbus": "Modbus"}


def monitor(
    recipe_path: options.RecipePath,
    rig_path: options.RigPath = None,
    dry_run: options.DryRun = False,
    reference: options.ReferencePath = None,
    jobs: Annotated[
        Path | None, typer.Option(help="A folder of recipes and references to choose among.")
    ] = None,
    up_to: options.UpTo = None,
    arm_laser: options.ArmLaser = False,
    port: options.Port = 8750,
    host: options.Host = "127.0.0.1",
    opcua_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Also serve OPC UA, usually on 4840.")
    ] = None,
    modbus_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Also serve Modbus TCP, usually on 502.")
    ] = None,
    modbus_client: Annotated[
        list[str] | None, typer.Option(help="The IP address of a PLC that may use Modbus.")
    ] = None,
    history: Annotated[
        Path | None, typer.Option(help="The SQLite file; by default RECIPE-history.sqlite here.")
    ] = None,
    export: Annotated[
        Path | None, typer.Option(help="Write the history to this CSV file, and measure nothing.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure live, with a page for the operator and results for the line."""
    from coatwave.analysis.summary import SIMULATED
    from coatwave.config.recipe import load_recipe
    from coatwave.monitoring import assembly
    from coatwave.monitoring.history import export_csv

    if export is not None:
        path = history or assembly.default_history(recipe_path, jobs, dry_run)
        export_csv(path, export, overwrite)
        tell(f"Wrote {export}")
        return
    recipe = load_recipe(recipe_path)
    rig = options.chosen_rig(rig_path, dry_run, arm_laser)
    tell("Connecting" if rig else "Measuring a reference on the simulated bench")
    with _printer() as say:

        def ready(addresses: list[str]) -> None:
            tell("Ctrl-C turns the source off and ends the monitor.")
            for address in addresses:
                say(f"{_SERVERS[address.partition(':')[0]]} at {address}")
            if dry_run:
                say(SIMULATED)

        assembly.monitor(
            recipe,
            rig,
            reference=reference,
            jobs=jobs,
            up_to=up_to,
            history=history,
            host=host,
            port=port,
            opcua_port=opcua_port,
            modbus_port=modbus_port,
            modbus_clients=modbus_client or (),
            on_ready=ready,
            on_result=lambda record: say(result_line(record)),
        )


def result_line(record: dict[str, Any]) -> str:
    from coatwave.analysis.summary import with_uncertainty

    def text(reading: dict[str, Any]) -> str:
        value = reading["beyond"] or "–"
        if reading["thickness_um"] is not None:
            std = (reading["std_um"] or 0.0) * 1e-6
            value = f"{with_uncertainty(reading['thickness_um'] * 1e-6, std)} µm"
        words = [value, reading["verdict"], *(f"[{flag}]" for flag in reading["flags"])]
        return f"{reading['region']}, {reading['layer']}: {' '.join(filter(None, words))}"

    fields = [
        f"{record['sequence']}",
        record["time"],
        record["part_id"] and f"part {record['part_id']}",
        (record["verdict"] or "").upper(),
        *(key.upper() for key in ("alarm", "drift", "simulated") if record[key]),
        record.get("rig_drifted") and "RIG CHECK FAILED",
        f"Not measured: {record['aborted']}"
        if record["aborted"]
        else "; ".join(map(text, record["readings"])),
        record.get("measured_alone") and f"Measured alone: {record['measured_alone']}",
    ]
    return "  ".join(filter(None, fields))


@contextmanager
def _printer() -> Iterator[Callable[[str], None]]:
    """A pipe that nobody reads, or text selected in a console, must not hold up the line."""
    lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def write() -> None:
        while (line := lines.get()) is not None:
            with suppress(OSError):
                print(f"{line}\n", end="", flush=True)  # in one piece, as stderr may cut in

    def say(line: str) -> None:
        if lines.qsize() < _MOST_LINES:
            lines.put(line)

    thread = threading.Thread(target=write, name="printer", daemon=True)
    thread.start()
    try:
        yield say
    finally:
        lines.put(None)
        thread.join(2)
