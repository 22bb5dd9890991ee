"""Parts that sway or travel in the everyday world, after a calibration at rest."""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from coatwave.cli import app
from coatwave.config.recipe import Recipe, load_recipe
from coatwave.measuring import dry_runs, referencing
from coatwave.measuring.sweeping import Options, sweep
from coatwave.run import Verdict
from simulators import Motion

PAINT = """
[[layer]]
name = "paint"
thickness = "65 um"
bounds = ["35 um", "110 um"]
diffusivity = "0.12 mm^2/s"
effusivity = 600
[substrate]
name = "steel"
effusivity = 13000
[dry_run]
world = "everyday"
size = [96, 40]
[dry_run.truth]
paint.diffusivity = "0.13 mm^2/s"
[sweep]
"""
AT_REST = 'frequencies = ["1.1 Hz", "2.3 Hz", "4.7 Hz", "9.1 Hz"]\n'
SWAYS = [(3, 0.7), (3, 0.3), (3, 1.1), (10, 0.7), (10, 1.15), (10, 2.3)]  # pixels and Hz
SPEEDS = (12, 30, 46)  # m/min, through 240 mm of light at 6.7 Hz


def region(name: str, x: int, width: int) -> str:
    return f'[[region]]\nname = "{name}"\nrectangle = [{x}, 4, {width}, 24]\n'


def swaying(text: str, out: Path) -> bool:
    judged = '[[tolerance]]\nmin = "60 um"\nrule = "every spot"\n'
    regions = region("all", 10, 76) + region("stripe", 47, 2) + region("beside", 20, 20)
    recipe = Recipe.from_text(text + regions + judged)
    stage = dry_runs.rehearsal(recipe)
    stage.place_reference()
    options = Options(referencing.reference(recipe, stage.rig), overwrite=True)
    stripe = np.broadcast_to(np.where(abs(np.arange(96) - 47.5) < 3, 50e-6, 80e-6), (40, 96))
    good = True
    for warm in (0, 1):
        for size, hertz in SWAYS:
            motion = Motion(
                sway=(size, 0), sway_frequency=hertz, warmth=5 * warm, texture=0.02 * warm
            )
            stage.bench.place(dry_runs.sample(stage.truth, [stripe]), motion=motion)
            whole, *two = sweep(recipe, stage.rig, out, options).analysed.readings
            errors = [
                one.thickness / truth - 1 for one, truth in zip(two, (50e-6, 80e-6), strict=True)
            ]
            is_flagged = any(one.flags for one in two)
            said = "flagged" if is_flagged else ", ".join(f"{error:+.1%}" for error in errors)
            print(
                f"{5 * warm} K warm, {size} pixels at {hertz} Hz: {whole.verdict}; {said}",
                flush=True,
            )
            good &= whole.verdict != Verdict.PASS
            if size <= 3 and hertz < 1:
                good &= not is_flagged and max(map(abs, errors)) < 0.02
    return good


def travelling(text: str, out: Path) -> bool:
    truth = np.broadcast_to(np.repeat([60e-6, 78e-6, 60e-6], 50), (32, 150))
    regions = region("first", 8, 36) + region("second", 58, 36) + region("third", 108, 36)
    good = True
    for speed in SPEEDS:
        motion = f'[motion]\nspeed = "{speed} m/min"\ndirection = "right"\nlength = "0.7 m"\n'
        motion += '[dry_run.motion]\nwarmth = "5 K"\ntexture = "2 %"\nspeed_change = "3 %"\n'
        recipe = Recipe.from_text(
            text.replace(AT_REST, 'frequencies = ["6.7 Hz"]\n') + regions + motion
        )
        stage = dry_runs.rehearsal(recipe)
        stage.place_reference()
        options = Options(referencing.reference(recipe, stage.rig), overwrite=True)
        stage.place_part(truth[None])
        run = sweep(recipe, stage.rig, out, options)
        total, readings = run.analysed.total, run.analysed.readings
        masks = [one.mask(run.shape) for one in recipe.tables.region]
        wanted = (60e-6, 78e-6, 60e-6)
        errors = [one.thickness - x for one, x in zip(readings, wanted, strict=True)]
        worst = max(abs(error) / x for error, x in zip(errors, wanted, strict=True))
        sigmas = max(abs(error) / one.std for error, one in zip(errors, readings, strict=True))
        pixels = [
            total.thickness[m & (total.flags == 0)] / x - 1
            for m, x in zip(masks, wanted, strict=True)
        ]
        rms = float(np.sqrt(np.mean(np.concatenate(pixels) ** 2)))
        assert run.travel is not None
        sound = float(np.mean(total.flags[run.travel.outline] == 0))
        print(
            f"{speed} m/min, {0.24 * 60 / speed * 6.7:.1f} periods: regions within {worst:.1%} and "
            f"{sigmas:.1f} std, pixels {rms:.1%} RMS, {sound:.0%} valid",
            flush=True,
        )
        good &= worst < 0.02 and sigmas < 3 and rms < 0.025 and sound > 0.9
    return good


def main() -> int:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        typed, calibrated, out = (Path(name, x) for x in ("typed.toml", "recipe.toml", "run.nc"))
        typed.write_text(PAINT + AT_REST, encoding="utf-8")
        CliRunner().invoke(app, ["calibrate", str(typed), "--dry-run", "-o", str(calibrated)])
        text = load_recipe(calibrated).text + "\n"
        return int(not travelling(text, out) & swaying(text, out))


if __name__ == "__main__":
    sys.exit(main())
