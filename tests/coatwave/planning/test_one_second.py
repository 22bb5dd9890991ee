"""A part in one second: one square burst, used from switch-on."""

import numpy as np
import pytest

from coatwave import dry_run, readings
from coatwave.measuring.steps import sweep_steps
from tests.coatwave.monitoring.rigs import TRIGGERED, Stage, wait_for
from tests.coatwave.planning.recipes import bench_plan, one_second
from tests.coatwave.recipes import NO_EFFECTS


def test_a_sweep_is_precise_sound_and_honest(tmp_path):
    recipe = one_second(NO_EFFECTS)
    forecast, run = bench_plan(recipe).proposed, dry_run(recipe, tmp_path / "run.nc")
    errors, (reading,) = run.thickness.values[0] - 60e-6, readings(run)
    assert forecast.seconds <= 1
    assert run.frequency.values == pytest.approx(forecast.frequencies)
    assert np.sqrt(np.nanmean(errors**2)) < 0.012 * 60e-6
    assert np.nanstd(errors) == pytest.approx(forecast.scatter[0], rel=0.15)
    assert np.mean(run["flags"].values == 0) > 0.95
    assert np.mean(np.abs(errors) < 2 * run.thickness_std.values[0]) > 0.93
    assert abs(reading.thickness - 60e-6) < 3 * reading.std


def test_parts_in_quick_succession_do_not_bias_each_other(tmp_path):
    stage = Stage(tmp_path, one_second(TRIGGERED))
    (step,) = sweep_steps(stage.recipe, stage.rig.tables, stage.rig.camera.info)
    assert [step] == bench_plan(one_second()).proposed.steps  # as without a monitor
    # A warm part has the heat of all earlier bursts in it, with no time to cool.
    parts = [(60, False), (60, True), (90, True), (45, True), (60, True)]
    lit = []
    stage.each_frame(lambda now, image: lit.append(stage.bench.lit) or image)
    with stage.running() as client:
        for number, (micrometres, warm) in enumerate(parts, 1):
            stage.place(micrometres, warm)
            client.post("/api/trigger")
            wait_for(lambda number=number: len(stage.results) == number)
    found = [result["readings"][0] for result in stage.results]
    assert [x["thickness_um"] for x in found] == pytest.approx([x for x, _ in parts], rel=0.005)
    assert all(x["sound_share"] > 0.95 for x in found)
    assert {result["frequencies_hz"][0] for result in stage.results} == {step.frequency}
    assert 0.9 < sum(lit) / stage.bench.preset.frame_rate / len(parts) <= 1.01  # a frame more
