"""The monitor under load, and over time.

    python -m benchmarks monitor_load

Load: 640×512 pixels at 100 frames/s in real time, with five viewers in another process. Each asks
for all that the page asks for, and also reads the event stream. The simulated camera keeps 64
frames for a late reader, loses none by itself, and runs in the monitor's process.

Memory: an hour of the simulated line at 64×48 pixels, as fast as it will go, with one viewer.
"""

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
from coatwave.monitoring import monitor
from coatwave.monitoring.simulated_line import SimulatedLine

LOAD_SECONDS = 60.0  # more than one burst
HOUR = 3600.0
VIEWS = ("thickness", "thickness", "phase", "amplitude", "camera")
MOST_GROWTH = 1.05


def _line(width: int, height: int, *, paced: bool) -> SimulatedLine:
    """The example for a line, with the whole image as its region."""
    text = example_text("line").split("[[region]]")[0]
    text += f'[[tolerance]]\nmin = "52 um"\nmax = "66 um"\n[dry_run]\nsize = [{width}, {height}]'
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
            if (sequence := json.loads(get("/api/latest"))["sequence"]) != seen:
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


def _watched(line: SimulatedLine, views: tuple[str, ...], go_on: Callable[[dict], bool]) -> int:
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
                on_ready=lambda found: addresses.put(found[0]),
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


def _memory_in_use() -> float:
    """Resident pages where the system tells them; elsewhere Python's own blocks."""
    gc.collect()
    status = Path("/proc/self/statm")
    if status.exists():
        return float(status.read_text(encoding="ascii").split()[1])
    return sys.getallocatedblocks()


def memory(seconds: float = HOUR) -> dict:
    line, start = _line(64, 48, paced=False), time.perf_counter()
    used: list[float] = []

    def go_on(result: dict) -> bool:
        line.advance()
        if line.stage.bench.now >= (len(used) + 1) * seconds / 12:
            used.append(_memory_in_use())
        return len(used) < 12

    _watched(line, VIEWS[:1], go_on)
    growth = max(used[2:]) / used[1]
    return {
        "job": f"Monitor, memory over {seconds / 60:g} simulated minutes at 64×48",
        "beside": f"minute {seconds / 360:g}",
        "seconds": time.perf_counter() - start,
        "ratio": growth,
        "target": f"≤ {MOST_GROWTH}",
        "met": growth <= MOST_GROWTH and len(used) == 12,
        "error": "",
    }


def run() -> list[dict]:
    """The ratio is CPU time to real time for the load, and the most memory to that early on."""
    # Memory first: what the large images leave with the allocator would hide a leak.
    return [memory(), load()]


def main() -> None:
    for row in run():
        print(
            "{job}: {seconds:.0f} s, {ratio:.3f}× {beside}; {target}: ".format(**row)
            + f"{'met' if row['met'] else 'MISSED'}. {row['error']}"
        )


if __name__ == "__main__":
    main()
