"""The monitor under load, and over time.

    python -m benchmarks monitor_load
    python -m benchmarks.monitor_load memory --size 320 256

Load: 640×512 pixels at 100 frames/s in real time, with five viewers in another process. Each asks
for all that the page asks for, and also reads the event stream. The simulated camera keeps 64
frames for a late reader, loses none by itself, and runs in the monitor's process.

Memory: an hour of the simulated line, as fast as it will go, with one viewer. It is 64×48 pixels
unless `--size` says otherwise.

Delay: what a trigger over HTTP waits for its verdict beyond the burst itself, at 640×512 in real
time with one viewer. The parts fail, so their maps are drawn and stored too.
"""

import argparse
import gc
import json
import logging
import multiprocessing
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from acquisition import Frame
from coatwave.config.recipe import Recipe
from coatwave.examples import example_text
from coatwave.measuring.steps import sweep_steps
from coatwave.monitoring import monitor
from coatwave.monitoring.simulated_line import SimulatedLine

LOAD_SECONDS = 60.0  # more than one burst
HOUR = 3600.0
VIEWS = ("thickness", "thickness", "phase", "amplitude", "camera")
MOST_GROWTH = 1.05
DELAY_PARTS = 12
MOST_DELAY = 0.5  # s


def _line(width: int, height: int, *, paced: bool, mode: str = "continuous") -> SimulatedLine:
    """The example for a line, with the whole image as its region."""
    text = example_text("line").split("[[region]]")[0].replace('"continuous"', f'"{mode}"')
    text += f'[[tolerance]]\nmin = "52 um"\nmax = "66 um"\n[dry_run]\nsize = [{width}, {height}]'
    text += '\nworld = "everyday"'  # whose effects the example states
    line = SimulatedLine(Recipe.from_text(text), paced=paced)
    line.stage.bench.preset = replace(line.stage.bench.preset, lost_frames=0.0)
    return line


def _look(address: str, view: str, maps: Any) -> None:
    page, events = (HTTPConnection(urlsplit(address).netloc, timeout=30) for _ in range(2))

    def get(path: str) -> bytes:
        page.request("GET", path)
        return page.getresponse().read()

    try:
        events.request("GET", "/api/events")
        threading.Thread(target=events.getresponse().read, daemon=True).start()
        seen = 0
        while True:
            if (sequence := json.loads(get("/page/latest"))["sequence"]) != seen:
                picture = get(f"/page/map?view={view}")
                get(f"/page/pixel?view={view}&x=9&y=9")
                get(f"/api/history?after={seen}")
                seen = sequence
                with maps.get_lock():
                    maps.value += bool(picture)
            time.sleep(0.25)
    except (OSError, HTTPException):
        return  # the monitor has ended


def _viewers(addresses: Any, views: tuple[str, ...], maps: Any) -> None:
    address = addresses.get()
    threads = [threading.Thread(target=_look, args=(address, view, maps)) for view in views]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def _watched(
    line: SimulatedLine,
    views: tuple[str, ...],
    go_on: Callable[[dict], bool],
    on_ready: Callable[[str], None] = lambda address: None,
) -> int:
    """Monitor while `go_on` says so of each result. Returns the number of maps delivered."""
    context, until = multiprocessing.get_context("spawn"), threading.Event()
    addresses, maps = context.Queue(), context.Value("i", 0)
    viewers = context.Process(target=_viewers, args=(addresses, views, maps), daemon=True)
    viewers.start()
    fault = logging.Handler()
    fault.emit = lambda record: record.msg.startswith("Fault") and until.set()  # type: ignore
    logging.getLogger("coatwave").addHandler(fault)
    try:
        with tempfile.TemporaryDirectory() as folder:
            monitor(
                line.stage.recipe,
                line.stage.rig,
                reference=line.reference,
                history=Path(folder) / "history.sqlite",
                port=0,
                on_ready=lambda found: addresses.put(found[0]) or on_ready(found[0]),
                on_result=lambda result: None if go_on(result) else until.set(),
                until=until,
            )
    finally:
        logging.getLogger("coatwave").removeHandler(fault)
        viewers.terminate()
        viewers.join()
    return maps.value


def load(seconds: float = LOAD_SECONDS) -> dict:
    line = _line(640, 512, paced=True)
    camera, read = line.stage.bench.camera, line.stage.bench.camera.read
    frames = skipped = last = missing = 0
    marks: list[tuple[float, float]] = []  # wall and CPU time of each result

    def counting(timeout: float) -> Frame | None:
        nonlocal frames, skipped, last
        if (frame := read(timeout)) is not None:
            skipped += frame.number - last - 1 if frame.number > last else frame.number
            frames, last = frames + 1, frame.number
        return frame

    def go_on(result: dict) -> bool:
        nonlocal missing
        missing = max(missing, result["lost_frames"])  # also those dropped behind the camera
        marks.append((time.perf_counter(), time.process_time()))
        return marks[-1][0] - marks[0][0] < seconds

    camera.read = counting  # type: ignore[method-assign]
    maps = _watched(line, VIEWS, go_on)
    wall, cpu = np.subtract(marks[-1], marks[0])
    lost = max(skipped, missing)
    return {
        "job": "Monitor, 640×512 at 100 frames/s, five viewers",
        "beside": "real time",
        "seconds": wall,
        "ratio": cpu / wall,
        "target": "no frame lost",
        "met": bool(lost == 0 and wall >= seconds),
        "error": f"{lost} of {frames} frames lost; {(len(marks) - 1) / wall:.2f} results/s; "
        f"{maps} maps delivered",
    }


def delay(parts: int = DELAY_PARTS) -> dict:
    line, waits = _line(640, 512, paced=True, mode="triggered"), []

    def plc(address: str) -> None:
        connection = HTTPConnection(urlsplit(address).netloc, timeout=30)

        def ask(method: str, name: str) -> dict:
            connection.request(method, f"/api/{name}")
            return json.loads(connection.getresponse().read())

        while len(waits) < parts:
            time.sleep(0.7)  # parts are changed, out of step with the watch on the devices
            start, latest = time.perf_counter(), ask("POST", "trigger")
            while latest.get("busy"):
                time.sleep(0.01)
                latest = ask("GET", "latest")
            waits.append(time.perf_counter() - start if latest.get("valid") else np.inf)
        ask("POST", "trigger")  # its result ends the monitor

    _watched(
        line,
        VIEWS[:1],
        lambda result: result["sequence"] <= parts and len(waits) < parts,
        lambda address: threading.Thread(target=plc, args=(address,), daemon=True).start(),
    )
    rig, recipe = line.stage.rig, line.stage.recipe
    (step,) = sweep_steps(recipe, rig.tables, rig.camera.info)
    burst = step.settling + step.duration
    extra = np.array(waits) - burst
    return {
        "job": "Monitor, from trigger to verdict at 640×512",
        "beside": "the burst",
        "seconds": sum(waits),
        "ratio": float(np.median(waits)) / burst,
        "target": f"at most {MOST_DELAY} s more",
        "met": bool(extra.max() <= MOST_DELAY),
        "error": f"{np.median(extra):.2f} s more in the median, and {extra.max():.2f} s at worst",
    }


def _memory_in_use() -> float:
    """Resident pages where the system tells them; elsewhere Python's own blocks."""
    gc.collect()
    status = Path("/proc/self/statm")
    if status.exists():
        return float(status.read_text(encoding="ascii").split()[1])
    return sys.getallocatedblocks()


def memory(seconds: float = HOUR, size: tuple[int, int] = (64, 48)) -> dict:
    line, start = _line(*size, paced=False), time.perf_counter()
    used: list[float] = []

    def go_on(result: dict) -> bool:
        line.advance()
        if line.stage.bench.now >= (len(used) + 1) * seconds / 12:
            used.append(_memory_in_use())
            print(f"Minute {line.stage.bench.now / 60:.0f}: {used[-1]:.0f}", file=sys.stderr)
        return len(used) < 12

    _watched(line, VIEWS[:1], go_on)
    growth = max(used[2:]) / used[1]
    return {
        "job": f"Monitor, memory over {seconds / 60:g} simulated minutes at {size[0]}×{size[1]}",
        "beside": f"minute {seconds / 360:g}",
        "seconds": time.perf_counter() - start,
        "ratio": growth,
        "target": f"≤ {MOST_GROWTH}",
        "met": growth <= MOST_GROWTH and len(used) == 12,
        "error": "",
    }


def main() -> None:
    """The ratio is CPU time to real time for the load, and the most memory to that early on."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", choices=("memory", "load", "delay"))
    parser.add_argument("--size", type=int, nargs=2, default=(64, 48), help="for memory")
    parser.add_argument("--minutes", type=float, default=HOUR / 60, help="for memory")
    given = parser.parse_args()
    # Memory first: what the large images leave with the allocator would hide a leak.
    cases = {"memory": lambda: memory(60 * given.minutes, given.size), "load": load, "delay": delay}
    for name in [given.case] if given.case else cases:
        row = cases[name]()
        print(
            "{job}: {seconds:.0f} s, {ratio:.3f}× {beside}; {target}: ".format(**row)
            + f"{'met' if row['met'] else 'MISSED'}. {row['error']}"
        )


if __name__ == "__main__":
    main()
