"""A part in one second: its scatter, the time from trigger to verdict, and its calibrated error.

    python -m benchmarks part_time
    python -m benchmarks.part_time verdict --generator SDG2042X --timing trigger --pause 0

The part is 60 µm of paint within 30–120 µm on the cooled bench. The verdict is timed at 640×512,
through the real drivers and the monitor's HTTP interface, on a generator that answers as slowly as
a real one. The instruments are another process on the same cores. They replay frames that the bench
has made beforehand, since it cannot make such large ones in real time.
"""

import argparse
import functools
import json
import logging
import multiprocessing
import queue
import tempfile
import threading
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import coatwave
from acquisition import Burst, Station
from coatwave.calibration.rehearsal import sweep_panel
from coatwave.calibration.workflow import calibrate_files
from coatwave.config.recipe import Recipe, load_recipe
from coatwave.measuring.dry_runs import rehearsal, sample
from coatwave.measuring.window import Window
from coatwave.monitoring.board import Board
from coatwave.monitoring.cycle import Cycle
from coatwave.planning.bound import least_scatter
from coatwave.planning.plans import make_plan
from coatwave.tables.phases import Convention
from processing.disturbance import Watch
from simulators import PRESETS, Bench, Sample
from simulators.instruments import MODELS
from simulators.producer import build
from simulators.signal import Signal
from simulators.wired import WiredBench

TRUTH = 60e-6
SHAPE = (512, 640)
PARTS = 6  # the first loads kernels and tables, and is shown apart
SEEDS = (2, 3, 4, 5)

RECIPE = """
[[layer]]
name = "paint"
thickness = "60 um"
bounds = ["30 um", "120 um"]
diffusivity = "0.12 mm^2/s"
effusivity = 600
[substrate]
name = "steel"
effusivity = 13000
[sweep]
frequencies = "auto"
duration = "1 s"
waveform = "square"
harmonics = [1, 3]
[reference]
repeats = 4
[monitor]
mode = "triggered"
[[tolerance]]
min = "40 um"
max = "80 um"
[dry_run]
size = [96, 64]
part = "even"
seed = 0
"""
RIG = """
[camera]
producer = '{producer}'
exposure = "1 ms"
frame_rate = "100 Hz"
noise = "20 mK"
[generator]
resource = "{resource}"
[source]
kind = "led"
off_level = "0 V"
max_level = "5 V"
input_impedance = "high"
irradiance = "4 kW/m^2"
[timing]
mode = "{timing}"
"""
# What the measuring thread does between a trigger and its verdict. None calls another.
STAGES = {
    "read the generator back": (Station, "burst"),
    "arm and fire": (Burst, "__enter__"),
    "watch's tiles, during the light": (Watch, "signals"),
    "lock-in's sums, during the light": (Window, "add"),
    "read the waves out, as the light goes off": (Window, "read_ahead"),
    "watch for a change": (Watch, "changed_within"),
    "refer the waves to the light": (Window, "measured"),
    "switch off and stop": (Burst, "__exit__"),
    "reference, terms, fit, regions": (Cycle, "outcome"),
    "publish": (Board, "publish"),
}


def scatter(folder: Path) -> None:
    recipe = Recipe.from_text(RECIPE)
    plan = make_plan(recipe, rehearsal(recipe).rig.tables).proposed
    run = coatwave.dry_run(recipe, folder / "ideal.nc")
    errors = run.thickness.values[0] - TRUTH
    print(
        f"Ideal bench, {plan.steps[0].frequency:g} Hz in {plan.seconds:.3f} s: "
        f"{np.sqrt(np.nanmean(errors**2)) / TRUTH:.2%} RMS a pixel "
        f"(planned {plan.scatter[0] / TRUTH:.2%}, "
        f"bound {least_scatter(plan.setup, plan.seconds) / TRUTH:.2%}), "
        f"{np.mean(run['flags'].values == 0):.1%} sound, "
        f"{np.mean(np.abs(errors) < 2 * run.thickness_std.values[0]):.1%} within 2σ"
    )


def calibrated(folder: Path) -> None:
    """On the stepped panel of `coatwave calibrate --dry-run`, with the properties guessed wrong."""
    guess, out = Recipe.from_text(f'{RECIPE}world = "everyday"\n'), folder / "calibrated.toml"
    panel = sweep_panel(guess, out, (), False, None)
    calibrate_files(
        panel.recipe,
        panel.samples,
        out,
        convention=Convention(),
        hold=(),
        required={},
        overwrite=False,
    )
    text, shown = load_recipe(out).text, []
    for seed in SEEDS:
        recipe = Recipe.from_text(text.replace("seed = 0", f"seed = {seed}"))
        run = coatwave.dry_run(recipe, folder / f"part-{seed}.nc")
        (reading,) = coatwave.readings(run)
        shown.append(f"{reading.thickness / TRUTH - 1:+.2%} ± {reading.std / TRUTH:.2%}")
    print(f"Everyday world, calibrated, at {run.frequency.values[0]:g} Hz: {', '.join(shown)}")


class _Replay(Bench):
    """Films a burst on each sample once, and then shows those frames at the real pace."""

    def __init__(self, recipe: Recipe) -> None:
        preset = replace(PRESETS["cooled"], lost_frames=0.0)
        super().__init__(preset, SHAPE, paced=True)
        self._studio, self._start = Bench(preset, SHAPE), 0.0
        self._samples = {"reference": Sample((), 600.0), "part": sample(recipe.stack, [TRUTH])}
        self._frames = [self._studio.expose(n / preset.frame_rate) for n in range(2)]

    def film(self, name: str, frequency: float, seconds: float) -> None:
        studio, preset = self._studio, self.preset
        studio.place(self._samples[name])
        start, cycles = studio.now, int(seconds * frequency) + 1
        high = preset.limits.max_level
        studio.drive(Signal("square", frequency, 0.0, high, -np.pi / 2, cycles))
        times = start + preset.trigger_delay + np.arange(0, seconds, 1 / preset.frame_rate)
        self._frames = [studio.expose(when) for when in times]

    def drive(self, signal: Signal, start_time: float | None = None) -> None:
        super().drive(signal, start_time)
        if signal.waveform != "dc":
            self._start = self.now if start_time is None else start_time

    def expose(self, start_time: float) -> np.ndarray:
        number = round((start_time - self._start) * self.preset.frame_rate)
        return self._frames[number % len(self._frames)]


def _instruments(folder: str, model: str, pipe: Connection) -> None:
    bench = _Replay(Recipe.from_text(RECIPE))
    with WiredBench(bench, build(folder), model, slow=True) as wired:
        pipe.send({"producer": wired.camera.producer, "resource": wired.generator.resource})
        while wanted := pipe.recv():
            bench.film(*wanted)
            pipe.send(None)


@contextmanager
def _stopwatches() -> Iterator[dict[str, np.ndarray]]:
    """By stage, the seconds and the measuring thread's CPU seconds since it was last cleared."""
    spent: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def timed(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            before = np.array([time.monotonic(), time.thread_time()])
            try:
                return method(*arguments, **keywords)
            finally:
                spent[name] = spent[name] + [time.monotonic(), time.thread_time()] - before

        return call

    with ExitStack() as patches:
        for name, (owner, method) in STAGES.items():
            patches.enter_context(patch.object(owner, method, timed(name, getattr(owner, method))))
        yield spent


def _line(folder: Path, reference: Path, pause: float) -> list[tuple[float, float, dict, dict]]:
    """For each part: seconds from trigger to verdict, CPU seconds, the stages, and the result."""
    events: queue.SimpleQueue[Any] = queue.SimpleQueue()
    until, parts = threading.Event(), []

    def plc(spent: dict[str, np.ndarray]) -> None:
        try:
            address = events.get()[0].rstrip("/")
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for _ in range(PARTS):
                time.sleep(pause)
                spent.clear()
                start, cpu = time.monotonic(), time.process_time()
                json.load(opener.open(f"{address}/api/trigger", b""))
                result, stages = events.get(timeout=60)
                parts.append((time.monotonic() - start, time.process_time() - cpu, stages, result))
        finally:
            until.set()

    with _stopwatches() as spent:
        threading.Thread(target=plc, args=[spent], daemon=True).start()
        coatwave.monitor(
            Recipe.from_text(RECIPE),
            coatwave.load_rig(folder / "rig.toml"),
            reference=reference,
            history=folder / "history.sqlite",
            port=0,
            on_ready=events.put,
            on_result=lambda result: events.put((result, dict(spent))),
            until=until,
        )
    return parts


def trigger_to_verdict(folder: Path, model: str, timing: str, pause: float) -> None:
    context, recipe = multiprocessing.get_context("spawn"), Recipe.from_text(RECIPE)
    pipe, theirs = context.Pipe()
    instruments = context.Process(target=_instruments, args=(str(folder), model, theirs))
    instruments.start()
    theirs.close()
    try:
        (folder / "rig.toml").write_text(RIG.format(timing=timing, **pipe.recv()), encoding="utf-8")
        rig = coatwave.load_rig(folder / "rig.toml")
        plan = make_plan(recipe, rig.tables).proposed

        def place(name: str) -> None:
            pipe.send((name, plan.steps[0].frequency, plan.seconds + 0.1))
            pipe.recv()

        place("reference")
        coatwave.reference(recipe, rig, folder / "reference.nc")
        place("part")
        first, *parts = _line(folder, folder / "reference.nc", pause)
    finally:
        pipe.send(None)
        instruments.join()
    seconds, cpu, stages, results = zip(*parts, strict=True)
    read = [f"{x['readings'][0]['thickness_um']} µm, {x['verdict']}" for x in results]
    print(
        f"Trigger to verdict at {SHAPE[1]}×{SHAPE[0]}: median {np.median(seconds):.2f} s, at most "
        f"{max(seconds):.2f} s, the first {first[0]:.2f} s; {plan.seconds:.2f} s is light, and all "
        f"threads take {np.median(cpu):.2f} s of CPU. Read: {'; '.join(dict.fromkeys(read))}.\n"
    )
    print("| Stage | Median ms | The measuring thread's CPU ms |\n|---|---|---|")
    for name in STAGES:
        wall, own = 1e3 * np.median([one.get(name, np.zeros(2)) for one in stages], axis=0)
        print(f"| {name} | {wall:.0f} | {own:.0f} |")


def main() -> None:
    logging.getLogger("coatwave").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", choices=("verdict",), help="leave the others out")
    parser.add_argument("--generator", choices=MODELS, default="33522B")
    # A patch needs half a second of settling, which leaves too little of this recipe's one.
    parser.add_argument("--timing", choices=("clock", "trigger", "camera-sync"), default="clock")
    parser.add_argument("--pause", type=float, default=1.5, help="s from a verdict to a trigger")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if given.case is None:
            scatter(Path(name))
            calibrated(Path(name))
        trigger_to_verdict(Path(name), given.generator, given.timing, given.pause)


if __name__ == "__main__":
    main()
