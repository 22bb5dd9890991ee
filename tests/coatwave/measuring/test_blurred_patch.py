"""A patch that is drawn up to the edge of its material, or beyond it, behind a lens that blurs."""

import threading
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import xarray as xr

import coatwave
from coatwave.measuring.dry_runs import rehearsal
from coatwave.measuring.window import MIXED_PATCH
from tests.coatwave.recipes import KNOWN, cli, small_recipe

TOLERANCE = '[[tolerance]]\nmin = "50 um"\nmax = "70 um"\nrule = "every spot"'


def blurred_rig(overshoot):
    """The recipe, the rig with an even coat of 60 µm in place, and its reference."""
    sweep = 'frequencies = ["1.1 Hz", "2.3 Hz"]'
    bench = 'bench = "bolometer"\npart = "even"'
    recipe = small_recipe(stack=KNOWN, sweep=sweep, dry_run=bench, more=TOLERANCE, size=(48, 60))
    stage = rehearsal(recipe)
    sharp = stage.bench._radiance
    stage.bench._radiance = lambda *when: cv2.GaussianBlur(sharp(*when), (7, 7), 0.7)
    x, y, width, height = stage.bench.patch
    drawn = (x - overshoot, y, width + overshoot, height + overshoot)
    timing = stage.rig.tables.timing.model_copy(update={"patch": drawn})
    tables = stage.rig.tables.model_copy(update={"timing": timing})
    stage = replace(stage, rig=replace(stage.rig, tables=tables))
    stage.place_reference()
    reference = coatwave.reference(recipe, stage.rig)
    return recipe, stage.place_part(stage.part()), reference


@pytest.mark.parametrize("overshoot", [0, 2])
def test_a_sweep_and_the_monitor_pass_a_good_part_and_say_what_they_left_out(tmp_path, overshoot):
    recipe, rig, reference = blurred_rig(overshoot)
    run = coatwave.sweep(recipe, rig, tmp_path / "run.nc", reference=reference)
    assert coatwave.readings(run)[0].thickness == pytest.approx(60e-6, rel=0.02)
    assert (run.verdict, run.cautions) == ("pass", MIXED_PATCH)

    results = []

    def note(result):
        results.append(result)
        if len(result["frequencies_hz"]) == 2 or len(results) > 4:
            until.set()

    until = threading.Event()
    settings = {"reference": reference, "history": tmp_path / "history.db", "port": 0}
    coatwave.monitor(recipe, rig, on_result=note, until=until, **settings)
    assert results[-1]["verdict"] == "pass" and MIXED_PATCH in results[-1]["notes"]


def test_a_recording(tmp_path):
    with np.load(Path(__file__).parents[2] / "data/cameras/burst-1.1Hz.npz") as stored:
        frames = [cv2.GaussianBlur(frame.astype(float), (7, 7), 0.7) for frame in stored["frames"]]
        np.savez(tmp_path / "a.npz", frames=frames, t_ms=stored["t_ms"])
    result = cli("demodulate", tmp_path / "a.npz", "--patch", "0,0,9,12", "-o", tmp_path / "a.nc")
    phase = np.degrees(xr.load_dataset(tmp_path / "a.nc").phase)
    assert float(phase.mean()) == pytest.approx(27.07, abs=0.1) and abs(phase - 27.07).max() < 0.5
    assert MIXED_PATCH in result.stderr
