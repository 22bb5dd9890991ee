"""What a USB thermal camera can measure: `python -m benchmarks usb_cameras`.

First each model's stand-in goes through the commands of a user, with the real drivers and a
shutter that closes in every window. Then the bench shows which coats such a rig can measure.
The first part needs Linux and a C compiler.
"""

import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import tomlkit
from typer.testing import CliRunner

import coatwave
from coatwave.cli import app
from coatwave.config.recipe import Recipe
from coatwave.examples import example_text
from coatwave.measuring.dry_runs import rehearsal
from coatwave.setup.assembly import set_up
from simulators import EVERYDAY, Bench, Coat, Sample
from simulators.usb import KINDS, is_preloaded, preloading
from simulators.usb.rig import cheap_rig

TRUTH = 120e-6
PANELS = (70, 100, 140, 180)  # µm, side by side on one sheet
ACCURACY = 0.03
SHUTTER = (4.7, 0.8)  # s between corrections, and of each; every window is longer
IN_A_BOX = 0.5  # W/(m² K) of draught, as in the example
PATIENCE = 600.0  # s
# Name, diffusivity in mm²/s, effusivity, and thicknesses in µm.
COATS = (("powder", 0.03, 260, (30, 60, 120, 250)), ("paint", 0.12, 600, (20, 50, 120, 300)))


@dataclass(frozen=True)
class Lab:
    """A folder with a recipe and a rig file, and the bench that the rig's devices stand on."""

    bench: Bench
    folder: Path
    shape: tuple[int, int]  # (y, x) of the camera's window, which starts at its corner

    def run(self, command: str) -> str:
        """Words with a point in them are files of the folder."""
        words = [str(self.folder / word) if "." in word else word for word in command.split()]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, f"{command}\n{result.stdout}\n{result.stderr}"
        return result.stdout

    def place(self, thickness: Any) -> None:
        """The true properties are not those of the recipe."""
        coat = Coat(np.broadcast_to(thickness, self.bench.shape).copy(), 0.037e-6, 300.0)
        self.bench.place(Sample([coat], 13500.0, 1.3e-5, 0.8e-3))

    def place_reference(self) -> None:
        self.bench.place(Sample((), 550.0), reference=True)


@contextmanager
def lab(model: str, folder: Path, shape: tuple[int, int] | None = None) -> Iterator[Lab]:
    """The camera takes no commands, so its shutter and its filter stay on."""
    kind = KINDS[model]
    height, width = shape or kind.shape
    # The stand-in has a temporal filter of its own.
    world = EVERYDAY.with_sizes({"temporal_filter": 0.0, "draught": IN_A_BOX})
    bench = Bench(kind.preset, kind.shape, world=world, patch=(0, 0, width, height // 4))
    recipe = tomlkit.parse(example_text("usb-camera")).unwrap()
    step, top = width // len(PANELS), height // 4 + 2
    recipe["region"] = [
        {"name": f"p{size}", "rectangle": [k * step + 2, top, step - 4, height - top]}
        for k, size in enumerate(PANELS)
    ]
    (folder / "recipe.toml").write_text(tomlkit.dumps(recipe), encoding="utf-8")
    with cheap_rig(bench, model, folder, commands=False, shutter=SHUTTER):
        rig = tomlkit.parse((folder / "rig.toml").read_text(encoding="utf-8")).unwrap()
        rig["camera"]["window"] = [0, 0, width, height]
        (folder / "rig.toml").write_text(tomlkit.dumps(rig), encoding="utf-8")
        yield Lab(bench, folder, (height, width))


def calibrate_and_sweep(lab: Lab) -> Any:
    """The run of an even coat."""
    lab.place_reference()
    lab.run("reference recipe.toml --rig rig.toml -o reference.nc")
    columns = np.arange(lab.bench.shape[1]) // (lab.shape[1] // len(PANELS))
    lab.place(np.take(PANELS, columns, mode="clip") * 1e-6)
    files = [
        coatwave.load_recipe(lab.folder / "recipe.toml"),
        coatwave.load_rig(lab.folder / "rig.toml"),
    ]
    coatwave.sweep(*files, lab.folder / "panel.nc", reference=lab.folder / "reference.nc")
    rows = "".join(f"p{size},panel.nc,{size},1 %\n" for size in PANELS)
    (lab.folder / "samples.csv").write_text(f"sample,file,thickness [um],std\n{rows}")
    lab.run("calibrate recipe.toml samples.csv -o calibrated.toml")
    lab.place(TRUTH)
    files[0] = coatwave.load_recipe(lab.folder / "calibrated.toml")
    return coatwave.sweep(*files, lab.folder / "run.nc", reference=lab.folder / "reference.nc")


def monitor(lab: Lab) -> dict[str, Any]:
    """The first result that rests on every frequency."""
    until, results = threading.Event(), []

    def note(result: dict[str, Any]) -> None:
        results.append(result)
        if len(result["frequencies_hz"]) == 3 or len(results) > 8:
            until.set()

    watchdog = threading.Timer(PATIENCE, until.set)
    watchdog.start()
    try:
        coatwave.monitor(
            coatwave.load_recipe(lab.folder / "calibrated.toml"),
            coatwave.load_rig(lab.folder / "rig.toml"),
            reference=lab.folder / "reference.nc",
            history=lab.folder / "history.db",
            port=0,
            on_result=note,
            until=until,
        )
    finally:
        watchdog.cancel()
    return results[-1]


def set_up_page(lab: Lab) -> dict[str, Any]:
    """The page's state after its test, its reference and its first part."""

    def operate(address: str) -> dict[str, Any]:
        with httpx.Client(
            base_url=f"{address.rstrip('/')}/api/", trust_env=False, timeout=PATIENCE
        ) as page:
            try:
                for job, fields in ("test", {"power": "100"}), ("reference", {}), ("part", {}):
                    lab.place(TRUTH) if job == "part" else lab.place_reference()
                    page.post(job, json={"page": "one", **fields}).raise_for_status()
                    while (state := page.get("state", params={"page": "one"}).json())["job"]:
                        time.sleep(0.2)
                    assert not state["error"], state["error"]
                return state
            finally:
                page.post("finish", json={})

    with ThreadPoolExecutor(1) as pool:
        jobs = []
        files = lab.folder / "calibrated.toml", lab.folder / "rig.toml"
        set_up(*files, on_ready=lambda address: jobs.append(pool.submit(operate, address)))
        return jobs[0].result()


def through_the_drivers(model: str) -> bool:
    with tempfile.TemporaryDirectory() as folder, lab(model, Path(folder)) as here:
        here.run("check rig.toml")
        run = calibrate_and_sweep(here)
        live, page = monitor(here), set_up_page(here)
    readings = coatwave.readings(run)
    worst = max(abs(reading.thickness / TRUTH - 1) for reading in readings)
    flagged = any(reading.flags for reading in readings)
    print(
        f"{model:8} {readings[0].thickness * 1e6:.1f} ± {readings[0].std * 1e6:.1f} µm, the worst "
        f"region {worst:.1%} off{', FLAGGED' * flagged}; {run.frame_repairs.count('the step')} "
        f"of 3 bursts with a step; sweep {run.verdict}, monitor {live['verdict']}, "
        f"set-up {page['part']['verdict']}",
        flush=True,
    )
    return worst < ACCURACY and not flagged


def on_the_bench(coat: tuple[str, float, float], size: float, draught: float) -> str:
    """Calibrate on four panels with the planned sweep, and then measure six parts."""
    name, diffusivity, effusivity = coat
    tables = tomlkit.parse(example_text("usb-camera")).unwrap()
    tables["layer"][0] |= {
        "thickness": f"{size} um",
        "bounds": [f"{size / 2} um", f"{size * 2} um"],
        "diffusivity": f"{diffusivity} mm^2/s ± 35 %",
        "effusivity": f"{effusivity} ± 30 %",
    }
    tables["sweep"] = {"frequencies": "auto", "duration": "30 s"}
    tables["dry_run"] |= {"size": [80, 60], "effects": {"draught": f"{draught} W/(m^2 K)"}}
    del tables["tolerance"]
    recipe = Recipe.from_text(tomlkit.dumps(tables))
    stage = rehearsal(recipe)
    stage.place_reference()
    reference = coatwave.reference(recipe, stage.rig)
    with tempfile.TemporaryDirectory() as folder:
        here = Lab(stage.bench, Path(folder), stage.bench.shape)

        def sweep(micrometres: float) -> Any:
            stage.bench.advance(60.0)  # to change the part
            rig = stage.place_part(np.full((1, *here.shape), micrometres * 1e-6))
            out = here.folder / f"{micrometres:.0f}.nc"
            return coatwave.sweep(recipe, rig, out, reference=reference, overwrite=True)

        rows = "file,thickness [um],std\n"
        for panel in size * np.array([0.6, 0.85, 1.15, 1.5]):
            sweep(panel)
            rows += f"{panel:.0f}.nc,{panel},1 %\n"
        (here.folder / "samples.csv").write_text(rows)
        (here.folder / "recipe.toml").write_text(recipe.text, encoding="utf-8")
        here.run("calibrate recipe.toml samples.csv -o calibrated.toml")
        recipe = coatwave.load_recipe(here.folder / "calibrated.toml")
        runs = [sweep(size) for _ in range(6)]
    readings = [coatwave.readings(run)[0] for run in runs]
    error = np.sqrt(np.mean([(one.thickness * 1e6 / size - 1) ** 2 for one in readings]))
    stated = np.mean([one.std for one in readings]) * 1e6 / size
    pixel = float(runs[0].thickness.where(runs[0]["flags"] == 0).std()) * 1e6 / size
    return (
        f"{name:7}{size:4} µm, draught {draught}: the mean is {error:.1%} RMS off, and states "
        f"{stated:.1%}; pixels scatter by {pixel:.1%}; {sum(bool(r.flags) for r in readings)} of 6 "
        f"flagged; at {', '.join(f'{f:g}' for f in runs[0].frequency.values)} Hz"
    )


def main(parts: list[str]) -> int:
    logging.getLogger("coatwave").addFilter(lambda record: record.levelno > logging.WARNING)
    if is_preloaded():
        return int(not all([through_the_drivers(model) for model in parts]))  # noqa: C419
    failed = 0
    if parts != ["coats"]:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "benchmarks.usb_cameras", *(parts or KINDS)]
            failed = subprocess.call(command, env=preloading(Path(folder)))
    if parts in ([], ["coats"]):
        for name, diffusivity, effusivity, sizes in COATS:
            for size in sizes:
                print(on_the_bench((name, diffusivity, effusivity), size, IN_A_BOX), flush=True)
        print(on_the_bench(COATS[0][:3], 120, EVERYDAY.draught))
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
