from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import coatwave
from simulators import PRESETS, Bench, Coat, Sample
from simulators.wired import WiredBench
from tests.coatwave.recipes import NO_EFFECTS, recipe_text
from tests.simulators.producer.fixtures import cti  # noqa: F401

SHAPE = (24, 32)
PATCH = (20, 0, 12, 24)
TRUTH = 72e-6  # the recipe's nominal is 60 µm


@dataclass
class Lab:
    """A wired bench, and the two files that a user would write for it."""

    wired: WiredBench
    folder: Path

    @property
    def recipe(self):
        return coatwave.load_recipe(self.folder / "recipe.toml")

    def rig(self, **options):
        return coatwave.load_rig(self.folder / "rig.toml", **options)

    def place_part(self):
        self.wired.bench.place(
            Sample([Coat(np.full(self.wired.bench.shape, TRUTH), 1.2e-7, 600)], 13000)
        )


@pytest.fixture
def lab(cti, tmp_path):  # noqa: F811
    with ExitStack() as stack:

        def make(
            mode="trigger",
            generator="33522B",
            camera="generic",
            preset="cooled",
            sweep="periods = 10",
            kind=None,
            start_delay=0.0,
            shape=SHAPE,
            **flaws,
        ):
            preset = replace(PRESETS[preset], **flaws)
            bench = Bench(preset, shape, patch=PATCH if mode == "patch" else None)
            bench.place(Sample((), 600.0))
            wired = WiredBench(bench, cti, generator, camera, start_delay=start_delay)
            stack.enter_context(wired)
            if generator in ("jds6600", "fy6900"):
                address = f'port = "{wired.generator.port}"\nmodel = "{generator}"'
            else:
                address = f'resource = "{wired.generator.resource}"'
            settings = 'frame_rate = "100 Hz"\nexposure = "1 ms"' if camera == "generic" else ""
            (tmp_path / "rig.toml").write_text(
                f"[camera]\nproducer = '{wired.camera.producer}'\n{settings}\n"
                f"[generator]\n{address}\n"
                f'[source]\nkind = "{kind or preset.source_kind}"\noff_level = "0 V"\n'
                f'max_level = "{preset.limits.max_level} V"\ninput_impedance = "high"\n'
                f'[timing]\nmode = "{mode}"\n' + (f"patch = {list(PATCH)}" if bench.patch else "")
            )
            (tmp_path / "recipe.toml").write_text(recipe_text(sweep, more=NO_EFFECTS), "utf-8")
            return Lab(wired, tmp_path)

        yield make
