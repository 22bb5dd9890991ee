"""Uncalibrated readings of real parts: each effect alone, mixtures, and random worlds.

The recipe has the paint's true properties, says "steel", and declares nothing else.
Arguments: the number of random worlds (200), then the benches.
"""

import logging
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import coatwave
from coatwave.config.recipe import Recipe
from coatwave.measuring.dry_runs import rehearsal
from simulators import EVERYDAY, IDEAL, World, random_world

RECIPE = """
[[layer]]
name = "paint"
thickness = "60 um"
bounds = ["10 um", "200 um"]
diffusivity = "0.12 mm^2/s"
effusivity = 600
[substrate]
material = "steel"
[sweep]
frequencies = ["1.1 Hz", "2.3 Hz", "4.7 Hz", "9.1 Hz"]
[dry_run]
bench = "{bench}"
size = {size}
seed = {seed}
"""
THICKNESS = 64e-6
SIZES = {"cooled": [64, 48], "bolometer": [320, 256]}  # its timing patch grows with the image
REPEATS = 3  # of each named world, with other noise

EFFECTS = {
    "none": {},
    "still air": {"surface_loss": 15, "reference_surface_loss": 15},
    "sheet of 0.8 mm": {"sheet_thickness": 0.8e-3},
    "depth of 15 µm": {"infrared_depth": 15e-6},
    "5 µm in the reference": {"reference_infrared_depth": 5e-6},
    "clear coat of 40 µm": {"clear_depth": 40e-6},
    "reflection of 10 %": {"reflection": 0.1, "reference_reflection": 0.033},
    "glow of 3 %": {"glow": 0.03, "reference_glow": 0.01},
    "roughness of 12 µm": {"roughness": 12e-6},
    "contact of 1e-5": {"contact_resistance": 1e-5},
    "shadow": {"shadow": 0.6},
}
WORLDS = {name: IDEAL.with_sizes(sizes) for name, sizes in EFFECTS.items()}
WORLDS["cameras' noise"] = replace(IDEAL, cooled=EVERYDAY.cooled, bolometer=EVERYDAY.bolometer)
WORLDS["everyday"] = EVERYDAY


@dataclass(frozen=True)
class Score:
    sound: float  # share of the part's pixels
    error: float  # of the region, relative
    std: float
    flagged: bool


def measure(world: World, bench: str, seed: int = 0) -> Score:
    recipe = Recipe.from_text(RECIPE.format(bench=bench, seed=seed, size=SIZES[bench]))
    stage = rehearsal(recipe, world=world)
    stage.place_reference()
    reference = coatwave.reference(recipe, stage.rig)
    rig = stage.place_part(np.full((1, *stage.bench.shape), THICKNESS))
    with TemporaryDirectory() as folder:
        run = coatwave.sweep(recipe, rig, Path(folder, "run.nc"), reference=reference)
    (reading,) = coatwave.readings(run)
    sound = (run["flags"] == 0).sum() / run.phase[0].notnull().sum()
    error, std = reading.thickness / THICKNESS - 1, reading.std / THICKNESS
    return Score(float(sound), error, std, bool(reading.flags))


def main(worlds: int, benches: list[str]) -> None:
    logging.getLogger("coatwave").setLevel(logging.ERROR)
    for bench in benches:
        print(f"{bench:24}  sound  error and 1σ of each repeat")
        for name, world in WORLDS.items():
            scores = [measure(world, bench, seed) for seed in range(REPEATS)]
            each = (f"{x.error:+7.1%} ±{x.std:5.1%}{' flagged' * x.flagged}" for x in scores)
            print(f"{name:24}{min(x.sound for x in scores):7.1%}", *each, flush=True)
        scores = [measure(random_world(seed), bench, seed) for seed in range(worlds)]
        if unflagged := [one for one in scores if not one.flagged]:
            error, std = np.abs([(one.error, one.std) for one in unflagged]).T
            print(
                f"{worlds} random worlds: {len(unflagged)} unflagged, of which 2σ covers "
                f"{np.mean(error < 2 * std):.1%}, the worst at {np.max(error / std):.1f}σ; "
                f"median error {np.median(error):.1%}, median 1σ {np.median(std):.1%}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or ["cooled", "bolometer"])
