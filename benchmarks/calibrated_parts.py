"""Calibrate on panels in many worlds, then measure a part: its error against its stated 1σ.

    python -m benchmarks.calibrated_parts [--worlds N] [--panels N] [--bench cooled|bolometer]

By default the phases come from the model itself, which is quick, and tests the search, the priors
and the uncertainty. With --bench, files from the simulated bench go through `coatwave calibrate`.
"""

import argparse
import logging
import math
import tempfile
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import simulators
from benchmarks.real_parts import SIZES
from coatwave.calibration.workflow import calibrate_files
from coatwave.config.recipe import Recipe, load_recipe
from coatwave.config.terms import written
from coatwave.measuring import dry_runs, referencing
from coatwave.measuring.sweeping import Options, sweep
from coatwave.run import Run
from inversion import Layer, Stack, Substrate
from inversion.calibration.samples import Sample
from inversion.calibration.study import Study, Task, study
from inversion.model import response_at
from inversion.posterior import Groups, estimate
from inversion.properties import SHEET, properties_of, with_properties
from inversion.terms import EFFECTS

FREQUENCIES = np.array([1.1, 2.3, 4.7, 9.1])
STEEL = Substrate("steel", 13250, diffusivity=14.2e-6)
PAINT = Stack(
    [Layer("coat", 60e-6, bounds=(10e-6, 200e-6), diffusivity=1.2e-7, effusivity=600)], STEEL
)
POWDER = Stack(
    [Layer("coat", 150e-6, bounds=(40e-6, 400e-6), diffusivity=1.1e-7, effusivity=260)], STEEL
)
GAUGE = 0.01  # relative uncertainty of the panels' thickness
NOISE = math.radians(0.03)  # of a computed panel's mean phase
GUESS_ERROR = 1.4  # factor by which each property is guessed wrong

_AIR = {"surface_loss": 15, "reference_surface_loss": 15}
_MIXTURE = _AIR | {SHEET: 0.9e-3, "infrared_depth": 9e-6, "reference_infrared_depth": 1e-6}
_MIXTURE |= {"reflection": 0.04, "reference_reflection": 0.012, "glow": 0.015, "roughness": 4e-6}
CASES: dict[str, tuple[Stack, dict[str, float]]] = {
    "ideal": (PAINT, {}),
    "surface loss": (PAINT, _AIR),
    "sheet": (PAINT, {SHEET: 0.8e-3}),
    "depth of emission": (PAINT, {"infrared_depth": 15e-6}),
    "the reference's depth": (PAINT, {"reference_infrared_depth": 5e-6}),
    "clear coat": (PAINT, {"clear_depth": 35e-6}),
    "reflection": (PAINT, {"reflection": 0.1, "reference_reflection": 0.03}),
    "glow": (PAINT, {"glow": 0.03, "reference_glow": 0.01}),
    "roughness": (PAINT, {"roughness": 12e-6}),
    "contact resistance": (PAINT, {"contact_resistance": 1e-5}),
    "mixture": (PAINT, _MIXTURE),
    "mixture with clear coat": (PAINT, _MIXTURE | {"clear_depth": 35e-6}),
    "powder on sheet": (POWDER, {SHEET: 0.8e-3}),
    "powder in the mixture": (POWDER, _MIXTURE),
}


@dataclass(frozen=True)
class Outcome:
    """Each for a part within the panels' range, and one 30 % thicker than the thickest."""

    error: np.ndarray  # relative; NaN if it is flagged
    std: np.ndarray
    warned: bool  # of a misfit, or of samples that disagree


def _setting(
    truth: Stack, panels: int, rng: np.random.Generator
) -> tuple[Stack, np.ndarray, np.ndarray, tuple[float, float]]:
    """The guess; the panels' true and gauged thickness; and those of the parts."""
    layer = truth.layers[0]
    true = layer.thickness * (np.linspace(0.65, 1.6, panels) if panels > 1 else np.ones(1))
    wrong = GUESS_ERROR ** rng.choice([-1.0, 1.0], 2) * [layer.diffusivity, layer.effusivity]
    guess = Stack([replace(layer, diffusivity=wrong[0], effusivity=wrong[1])], STEEL)
    gauged = true * (1 + GAUGE * rng.standard_normal(panels))
    return guess, true, gauged, (1.07 * layer.thickness, 1.3 * true.max())


def _outcome(results: list[tuple[float, float]], found: Study) -> Outcome:
    error, std = np.transpose(results)
    screened = found.screened
    return Outcome(
        error, std, bool(screened.misfit or screened.errors.gauge_share or screened.left_out)
    )


def computed(truth: Stack, seed: int, panels: int = 6, noise: float = NOISE) -> Outcome:
    rng = np.random.default_rng(seed)
    guess, true, gauged, parts = _setting(truth, panels, rng)

    def phases(thickness: float) -> np.ndarray:
        clean = np.angle(response_at(truth, FREQUENCIES, [thickness]))
        return clean + noise * rng.standard_normal(len(FREQUENCIES))

    samples = [
        Sample(
            str(index),
            FREQUENCIES,
            phases(thickness)[:, None],
            np.full((len(FREQUENCIES), 1), noise),
            gauged[[index]],
            np.array([GAUGE]),
            np.zeros(1),
            0 * FREQUENCIES,
        )
        for index, thickness in enumerate(true)
    ]
    found = study(Task(guess), samples)
    stack, results = found.calibration.stack, []
    for thickness in parts:
        groups = Groups(
            FREQUENCIES,
            phases(thickness)[None],
            np.full((1, len(FREQUENCIES)), noise / 10),
            np.full(len(FREQUENCIES), noise),
            np.array([[thickness]]),
            np.zeros(1),
        )
        read = estimate(stack, groups)
        error = math.nan if read.mismatch else read.thickness.item() / thickness - 1
        results.append((error, math.hypot(*(share[0, -1] for share in read.budget.values()))))
    return _outcome(results, found)


def on_the_bench(truth: Stack, seed: int, panels: int, bench: str, world: str) -> Outcome:
    """Of the `world` only the flaws of camera and source count; the part is `truth`."""
    guess, true, gauged, parts = _setting(truth, panels, np.random.default_rng(seed))
    layer, terms = guess.layers[0], dict.fromkeys(EFFECTS, 0.0) | properties_of(truth)
    assert layer.bounds is not None
    recipe = Recipe.from_text(
        f"""layer = [{{name = "coat", thickness = "{layer.thickness} m", \
        bounds = ["{layer.bounds[0]} m", "{layer.bounds[1]} m"], \
        diffusivity = "{layer.diffusivity} m^2/s", effusivity = {layer.effusivity}}}]
        substrate = {{material = "steel"}}
        sweep = {{frequencies = {[f"{f} Hz" for f in FREQUENCIES]}}}
        [dry_run]
        bench = "{bench}"
        world = "{world}"
        size = {SIZES[bench]}
        seed = {seed}
        effects.sheet_thickness = "{terms.get(SHEET, 0)} m"
        """
        + "".join(f'truth."{name}" = {written(name, x)!r}\n' for name, x in terms.items())
    )
    stage = dry_runs.rehearsal(recipe)
    stage.place_reference()
    options = Options(reference=referencing.reference(recipe, stage.rig), overwrite=True)

    def swept(how: Recipe, thickness: float, out: Path) -> Run:
        rig = stage.place_part(np.full((1, *stage.bench.shape), thickness))
        return sweep(how, rig, out, options)

    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), ["file,coat [m],coat std"]
        for index, thickness in enumerate(true):
            swept(recipe, thickness, folder / f"{index}.nc")
            rows.append(f"{index}.nc,{gauged[index]:.4e},{100 * GAUGE:g} %")
        (folder / "s.csv").write_text("\n".join(rows), encoding="utf-8")
        found = calibrate_files(recipe, folder / "s.csv", folder / "c.toml", overwrite=True).study
        results = []
        for thickness in parts:
            run = swept(load_recipe(folder / "c.toml"), thickness, folder / "part.nc")
            (read,) = run.analysed.readings
            sound = not read.flags and read.sound > 0.95
            error = read.thickness / thickness - 1 if sound else math.nan
            results.append((error, read.std / thickness))
    return _outcome(results, found)


def random_truth(seed: int) -> Stack:
    world = simulators.random_world(seed)
    sizes = {name: getattr(world, name) for name in EFFECTS}
    return with_properties(PAINT, sizes | {SHEET: world.sheet_thickness or math.inf})


def _row(name: str, outcomes: list[Outcome]) -> str:
    error, std = (np.array([getattr(one, key) for one in outcomes]) for key in ("error", "std"))
    cells = []
    for own, stated in zip(error.T, std.T, strict=True):
        sound = np.isfinite(own)
        own, stated = np.abs(own[sound]), stated[sound]
        cells.append(
            f"{sound.mean():5.0%} {own.max(initial=0):6.1%} {np.median(stated):6.2%} "
            f"{stated.max(initial=0):6.2%} {np.mean(own < 2 * stated):5.0%}"
        )
    return f"{name:24} {' | '.join(cells)} | {np.mean([one.warned for one in outcomes]):5.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=5, help="of each single case")
    parser.add_argument("--panels", type=int, default=6)
    parser.add_argument("--bench", choices=list(simulators.PRESETS))
    parser.add_argument("--world", choices=["ideal", "everyday"], default="everyday")
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    trial = (
        partial(on_the_bench, bench=options.bench, world=options.world)
        if options.bench
        else computed
    )
    began = time.process_time()
    columns = "sound  worst     1σ   most in 2σ"
    print(f"{'':24} {'within the range':32} | {'outside it':32} |")
    print(f"{'':24} {columns} | {columns} | warned")
    for number, name in enumerate(options.cases):
        stack, terms = CASES[name]
        seeds = range(number * options.repeats, (number + 1) * options.repeats)
        print(_row(name, [trial(with_properties(stack, terms), s, options.panels) for s in seeds]))
    if options.worlds:
        outcomes = [
            trial(random_truth(seed), seed, options.panels) for seed in range(options.worlds)
        ]
        print(_row(f"{options.worlds} random worlds", outcomes))
    count = options.worlds + options.repeats * len(options.cases)
    print(f"{(time.process_time() - began) / count:.2f} CPU-seconds each")


if __name__ == "__main__":
    main()
