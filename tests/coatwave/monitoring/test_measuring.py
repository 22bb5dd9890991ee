"""Results against the bench's truth, while the scene and the camera misbehave."""

import threading
from dataclasses import replace

import numpy as np
import pytest

import simulators
from acquisition import Timing
from coatwave.config.recipe import Recipe
from coatwave.examples import example_text
from coatwave.monitoring import monitor
from coatwave.monitoring.simulated_line import SimulatedLine
from tests.coatwave.monitoring.rigs import ONE, SEVERAL, Stage, disturbed, recipe, values
from tests.coatwave.recipes import NO_EFFECTS

SQUARE = 'frequencies = ["1.13 Hz"]\nperiods = 4\nwaveform = "square"\nharmonics = [1, 3, 5]'


def assert_true_or_flagged(results, truths, largest_std=0.5):
    for result in results:
        (reading,) = result["readings"]
        if reading["flags"]:
            assert result["verdict"] == "undecided"
        else:
            error = min(abs(reading["thickness_um"] - truth) for truth in truths)
            assert error < 4 * reading["scatter_um"] < 4 * largest_std


def test_a_window_slides_through_finite_bursts_on_a_warming_sample(tmp_path):
    stage, bursts = Stage(tmp_path), []
    prepare = stage.rig.source.prepare
    stage.rig.source.prepare = lambda burst: bursts.append(burst) or prepare(burst)
    results = stage.play(56)

    assert [result["sequence"] for result in results] == list(range(1, len(results) + 1))
    assert {result["verdict"] for result in results} == {"pass"}
    assert_true_or_flagged(results, [60])
    waits = np.sort(np.diff([0] + [result["at"] for result in results]))
    assert waits[-3] <= 1.0  # all but the start of each burst
    assert waits[-1] < 2.0
    assert max(burst.cycles / burst.frequency for burst in bursts) < 60
    assert not stage.bench.lit


@pytest.mark.parametrize(
    ("sweep", "bench", "frequencies"),
    [(SQUARE, "cooled", [1.13, 3.39, 5.65]), ('frequencies = ["2.3 Hz"]', "bolometer", [2.3])],
    ids=["square", "lamp"],
)
def test_harmonics_and_a_slow_lamp_give_a_result_every_second(tmp_path, sweep, bench, frequencies):
    results = Stage(tmp_path, recipe(sweep, bench=bench)).play(16)
    assert len(results) > 11
    assert not any(map(disturbed, results))
    assert results[-1]["frequencies_hz"] == pytest.approx(frequencies)
    assert results[-1]["readings"][0]["flags"] == []
    assert_true_or_flagged(results, [60], largest_std=6)  # the lamp's patch has 16 pixels


@pytest.mark.parametrize("mode", [Timing.TRIGGER, Timing.CAMERA_SYNC])
def test_two_clocks_do_not_drift_into_the_thickness(tmp_path, monkeypatch, caplog, mode):
    # 300 ppm is 10° after 20 s, or 15 µm.
    fast = replace(simulators.PRESETS["cooled"], clock_ppm=300.0)
    monkeypatch.setitem(simulators.PRESETS, "cooled", fast)
    results = Stage(tmp_path, timing={"mode": mode}).play(20)
    assert len(results) >= 5
    assert values(results) == pytest.approx([60] * len(results), abs=0.3)
    assert "only every 3.1 s" in caplog.text


@pytest.mark.parametrize(
    ("after", "warm"), [(60, False), (70, False), (70, True), (63, True)], ids=str
)
def test_a_window_that_spans_a_change_is_flagged(tmp_path, after, warm):
    stage = Stage(tmp_path)
    stage.at(5.1, lambda: stage.place(after, warm))
    results = stage.play(11)

    spanning = [result for result in results if 5.4 < result["at"] < 5.1 + 12 / 4.7]
    assert len(spanning) >= 2
    assert all(map(disturbed, spanning))
    assert set(values(spanning)) == {None}
    assert_true_or_flagged(results, [60, after])
    assert values(results)[-1] == pytest.approx(after, abs=0.3)


def test_a_change_outside_every_region_disturbs_nothing(tmp_path):
    stage = Stage(tmp_path, recipe(more='[[region]]\nname = "a"\nrectangle = [0, 0, 12, 24]'))

    def passer_by(seconds, image):
        image[:, 20:] += 900 if 3 < seconds < 4 else 0
        return image

    stage.each_frame(passer_by)
    assert {result["verdict"] for result in stage.play(7)} == {"pass"}


@pytest.mark.parametrize("when", [9.0, 10.2])
def test_a_cycle_never_mixes_two_parts(tmp_path, when):
    stage = Stage(tmp_path, recipe(SEVERAL))
    stage.at(when, lambda: stage.place(70, warm=True))
    results = stage.play(22)

    assert [len(result["frequencies_hz"]) for result in results[:3]] == [1, 2, 3]
    assert disturbed(next(result for result in results if result["at"] > when + 0.1))
    assert_true_or_flagged(results, [60, 70])
    assert results[-1]["verdict"] == "fail"
    assert len(results[-1]["frequencies_hz"]) == 3


def test_an_excluded_frequency_is_not_measured(tmp_path):
    results = Stage(tmp_path, recipe(SEVERAL, '[fit]\nexclude = ["4.7 Hz"]')).play(8)
    assert results[-1]["frequencies_hz"] == [2.3, 9.1]
    assert_true_or_flagged(results, [60])


def test_a_shutter_correction_is_fitted_and_spoils_no_window(tmp_path):
    stage, held = Stage(tmp_path), []

    def shutter(seconds, image):
        if 4 < seconds < 4.6:
            held.append(image)
            return held[0].copy()
        return image + (8 if seconds > 4 else 0)

    stage.each_frame(shutter)
    results = stage.play(10)
    spanning = [result for result in results if 4.9 < result["at"] < 7.2]
    assert spanning and not any(map(disturbed, spanning))
    assert "fitted the step after 1 pause" in spanning[-1]["notes"][-1]
    assert_true_or_flagged(results, [60])
    assert results[-1]["verdict"] == "pass"


def test_a_few_lost_frames_are_counted_and_do_no_harm(tmp_path):
    stage = Stage(tmp_path)
    stage.bench.preset = replace(stage.bench.preset, lost_frames=0.03)
    results = stage.play(12)[4:]
    assert np.mean([result["lost_frames"] for result in results]) == pytest.approx(7.6, abs=3.5)
    assert {result["verdict"] for result in results} == {"pass"}
    assert_true_or_flagged(results, [60])


def test_without_a_reference_nothing_passes(tmp_path):
    stage = Stage(tmp_path)
    stage.reference = None
    results = stage.play(3)
    assert {result["verdict"] for result in results} == {"undecided"}
    assert "no_reference" in results[-1]["readings"][0]["flags"]


def test_a_reference_for_other_frequencies_is_refused_in_the_dark(tmp_path):
    stage = Stage(tmp_path)
    stage.recipe = recipe(ONE.replace("4.7", "3.7"))
    stage.rig.source.start = lambda: pytest.fail("the source was lit")
    with pytest.raises(ValueError, match="does not fit this recipe"):
        stage.play(3)


def test_the_simulated_line_warns_of_drift_and_alarms_within_two_windows(tmp_path):
    text = example_text("line").split("[[region]]")[0].split("[effects]")[0] + NO_EFFECTS
    text += '[[tolerance]]\nmax = "66 um"\n[dry_run]\nsize = [32, 24]\npart = "even"'
    made = Recipe.from_text(text)
    line, until, seen = SimulatedLine(made, paced=False), threading.Event(), []

    def note(result):
        seen.append((line.stage.bench.now, result))
        line.advance()
        if len(seen) == 50:
            until.set()

    settings = {"history": tmp_path / "h.sqlite", "port": 0, "until": until, "on_result": note}
    monitor(made, line.stage.rig, reference=line.reference, **settings)

    step = next(when for when, _ in seen if when >= line.step_time)
    assert {result["verdict"] for when, result in seen if when <= step} == {"pass"}
    assert next(when for when, result in seen if result["drift"]) < step
    assert step < next(when for when, result in seen if result["alarm"]) < step + 2 * 8 / 2.3
    assert all(result["simulated"] for _, result in seen)
