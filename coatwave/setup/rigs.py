"""The devices for a draft: those of its rig file, or the simulated bench."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Protocol

import simulators
from _coatwave_errors import InputError
from acquisition import Modulation, Source, Timing
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig, RigFile, build_camera, build_generator
from coatwave.measuring.dry_runs import rehearsal
from coatwave.setup.draft import Draft, Text

Sample = Literal["reference", "part"]
NO_GENERATOR = (
    "The rig file gives no address under [generator], so you get only the live image. Check "
    "[source] against your lamp's manual, add the address, and save the file in your editor."
)


class Rigs(Protocol):
    def build(self, draft: Draft) -> Rig:
        """With devices that are not yet connected."""

    def wiring(self, draft: Draft) -> object:
        """All that takes a new connection when it changes."""

    def place(self, sample: Sample) -> None:
        """Do what the page asks a person to do."""


def _wiring(tables: RigFile) -> object:
    camera = tables.camera.model_dump(exclude={"pixel_size", "time_constant", "noise"})
    source = tables.source
    safety = source.kind, source.limits, source.max_temperature
    return camera, tables.generator, safety, tables.timing.mode


class NoGenerator(Source):
    """Lets the camera be aimed before the rig file names a generator."""

    identity = "no generator"

    def connect(self, timing: Timing) -> None: ...
    def close(self) -> None: ...
    def off(self) -> None: ...

    def prepare(self, modulation: Modulation) -> Modulation:
        raise InputError(NO_GENERATOR)

    def start(self) -> None:
        raise InputError(NO_GENERATOR)


@dataclass(frozen=True)
class RealRig:
    path: Path
    arm_laser: bool

    def build(self, draft: Draft) -> Rig:
        tables, table = draft.rig, draft.rig.generator
        try:
            camera = build_camera(tables.camera, self.path.parent)
            if table.driver or table.resource or table.port:
                source = build_generator(table, tables.source.limits)
            else:
                source = NoGenerator()
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        text = draft.rig_file.text
        return Rig(camera, source, text, str(self.path), tables, laser_armed=self.arm_laser)

    def wiring(self, draft: Draft) -> object:
        return _wiring(draft.rig)

    def place(self, sample: Sample) -> None: ...


class SimulatedRig:
    """Its camera follows the draft, and its piece of glass lies wherever the patch is drawn."""

    def __init__(self, recipe: Recipe, paced: bool = False) -> None:
        self.stage, self._paced = rehearsal(recipe), paced
        self._built = 0
        self.file = Text("rig file", self.stage.rig.origin, self.stage.rig.text)

    def build(self, draft: Draft) -> Rig:
        stage, camera = rehearsal(draft.recipe), draft.rig.camera
        usual = stage.bench
        preset = replace(
            usual.preset,
            frame_rate=camera.frame_rate or usual.preset.frame_rate,
            exposure=camera.exposure or usual.preset.exposure,
        )
        bench = simulators.Bench(
            preset,
            usual.shape,
            world=usual.world,
            seed=draft.recipe.tables.dry_run.seed,
            paced=self._paced,
            beam_radius=usual.beam_radius,
            pixel_size=usual.pixel_size,
            patch=draft.rig.timing.patch,
        )
        for _ in range(self._built):  # a reference's noise would else come again, and cancel
            bench.change_noise()
        self._built += 1
        rig = replace(stage.rig, camera=bench.camera, source=bench.source, tables=draft.rig)
        self.stage = replace(stage, bench=bench, rig=rig)
        return replace(rig, true_thickness=stage.part())

    def wiring(self, draft: Draft) -> object:
        tables = draft.recipe.tables
        part = tables.layer, tables.substrate, tables.effects, tables.beam_radius, tables.dry_run
        sample = tables.reference.layer, tables.reference.substrate
        return _wiring(draft.rig), draft.rig.timing.patch, part, sample

    def place(self, sample: Sample) -> None:
        if sample == "reference":
            self.stage.place_reference()
        else:
            self.stage.place_part(self.stage.part())
