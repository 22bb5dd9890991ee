"""A dry run: the same workflows, with the simulated bench as their rig."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
import tomlkit

import simulators
from acquisition import Timing
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig, RigFile
from coatwave.config.toml import parse
from coatwave.measuring import referencing
from coatwave.measuring.dry_travel import DryLine, true_motion
from coatwave.measuring.dry_truth import (
    misplaced,
    sample,
    true_preset,
    true_stack,
    true_world,
)
from coatwave.measuring.sweeping import (
    Options,
    each_warning_once,
    earlier_runs,
    interrupted_run,
    sweep,
)
from coatwave.run import Run
from inversion import Stack, stages

FIELD_OF_VIEW = 0.064  # m, under wide light
BEAM_RADII_IN_VIEW = 3.0


@dataclass(frozen=True)
class Rehearsal:
    """The bench that a recipe's [dry_run] table describes, and the rig that stands for it."""

    recipe: Recipe
    truth: Stack  # the recipe's stack, with the properties and effects that the bench really has
    bench: simulators.Bench
    rig: Rig
    finish: Stack  # like `truth`, with the later coats too

    def place_reference(self) -> None:
        known = self.recipe.tables.reference.stack(None)
        self.bench.place(sample(known, [layer.thickness for layer in known.fitted]), reference=True)

    def part(self, pattern: str | None = None) -> np.ndarray:
        """The true thickness (fitted layer, y, x) of the recipe's simulated part."""
        table, later = self.recipe.tables.dry_run, len(self.finish.layers) - len(self.truth.layers)
        thickness = simulators.part(
            pattern or table.part,
            DryLine(self.recipe).shape if self.recipe.travels else self.bench.shape,
            [layer.thickness for layer in self.finish.fitted],
            [layer.bounds for layer in self.finish.fitted if layer.bounds],
        )[-len(self.truth.fitted) :]
        is_moved = later and table.put_back == "shifted"
        return misplaced(thickness, [table.seed, later]) if is_moved else thickness

    def place_part(self, thickness: np.ndarray, *, warm: bool = False) -> Rig:
        """Returns the rig with this thickness as its truth."""
        maps, motion = thickness, true_motion(self.recipe)
        if self.recipe.travels:
            maps, motion = DryLine(self.recipe).placed(thickness)
            warm = False  # each is a new part
        self.bench.place(sample(self.truth, maps), warm=warm, motion=motion)
        return replace(self.rig, true_thickness=thickness)


def rehearsal(
    recipe: Recipe, *, paced: bool = False, world: simulators.World | None = None
) -> Rehearsal:
    """`world` stands in for the one that the recipe names."""
    table = recipe.tables.dry_run
    finish = true_stack(recipe, world)
    later = len(finish.layers) - len(recipe.stack.layers)
    truth = stages.up_to(finish, later)
    world = true_world(recipe, world, truth)
    preset = true_preset(recipe, world)
    width, height = table.size
    view = FIELD_OF_VIEW if truth.beam_radius is None else BEAM_RADII_IN_VIEW * truth.beam_radius
    side = max(4, height // 6)
    patch = (width - side, 0, side, side) if preset.timing is Timing.PATCH else None
    line = DryLine(recipe) if recipe.travels else None
    bench = simulators.Bench(
        preset,
        (height, width),
        world=world,
        seed=table.seed,
        paced=paced,
        beam_radius=truth.beam_radius,
        pixel_size=line.pixel_size if line else view / width,
        patch=patch,
        **(line.light if line else {}),
    )
    text, origin = _rig_text(bench), f"the simulated {table.bench} bench"
    rig = Rig(
        bench.camera, bench.source, text, origin, parse(RigFile, text, origin), simulated=True
    )
    stage = Rehearsal(recipe, truth, bench, rig, finish)
    for _ in range(later):  # each stage has noise and a mottled surface of its own
        bench.change_noise()
        stage.place_reference()
    return stage


def _rig_text(bench: simulators.Bench) -> str:
    """What a user would copy from the data sheets. No correction is ever taken from it."""
    preset = bench.preset
    tables = {
        "camera": {
            "frame_rate": f"{preset.frame_rate:g} Hz",
            "exposure": f"{preset.exposure:g} s",
            "time_constant": f"{preset.detector_time_constant:g} s",
            "noise": f"{preset.noise:g} K",
            "pixel_size": f"{bench.pixel_size * 1e6:.8g} um",
        },
        "source": {
            "kind": preset.source_kind,
            "off_level": f"{preset.limits.off_level:g} V",
            "max_level": f"{preset.limits.max_level:g} V",
            "input_impedance": preset.limits.input_impedance,
            "time_constant": f"{preset.source_time_constant:g} s",
            "irradiance": f"{preset.irradiance:g} W/m^2",
        },
        "timing": {"mode": str(preset.timing)} | ({"patch": bench.patch} if bench.patch else {}),
    }
    return f"# The simulated bench: {preset.name}\n{tomlkit.dumps(tables)}"


def dry_run(recipe: Recipe, out: str | PathLike[str], options: Options) -> Run:
    """Rehearse a reference and a sweep on the simulated bench."""
    interrupted = interrupted_run(Path(out), options)
    earlier = earlier_runs(recipe, Path(out), options, interrupted, simulated=True)
    options = replace(options, earlier=earlier)
    stage = rehearsal(recipe)
    with each_warning_once():  # reference and sweep have the same to say
        if options.reference is None:
            stage.place_reference()
            own = referencing.reference(recipe, stage.rig, progress=options.progress)
            options = replace(options, reference=own)
        else:
            stage.bench.change_noise()  # the file's noise would else come again, and cancel
        return sweep(recipe, stage.place_part(stage.part()), out, options)
