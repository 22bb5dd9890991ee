"""A part that sways is corrected or flagged, and one at rest is left alone."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

import simulators
from coatwave.config.recipe import Recipe
from coatwave.measuring import dry_runs, referencing, window
from coatwave.measuring.sweeping import Options, sweep
from coatwave.measuring.window import Light, Window
from coatwave.run import Verdict, netcdf
from inversion import Flag
from processing import demodulate
from processing.recordings import open_recording
from simulators import Motion
from tests.coatwave.monitoring.rigs import Stage, disturbed, recipe, values
from tests.coatwave.recipes import KNOWN, cli, recipe_text

SHAPE = (24, 48)
STRIPE = np.broadcast_to(np.where(abs(np.arange(48) - 23.5) < 3, 50e-6, 80e-6), SHAPE)
JUDGED = """
[[region]]
name = "all"
rectangle = [0, 0, 48, 24]
[[region]]
name = "stripe"
rectangle = [23, 0, 2, 24]
[[region]]
name = "beside"
rectangle = [4, 0, 10, 24]
[[tolerance]]
min = "60 um"
rule = "every spot"
"""


def film(motion=None, world=simulators.EVERYDAY, waveform="sine", **bench):
    """Three seconds at 2.3 Hz."""
    bench = simulators.Bench("cooled", SHAPE, world=world, **bench)
    bench.place(simulators.Sample([simulators.Coat(STRIPE, 1.2e-7, 600)], 13000), motion=motion)
    bench.drive(simulators.Signal(waveform, 2.3, 0, 5, -np.pi / 2, 100), 0.0)
    times = np.arange(300) / 100
    return np.array([bench.expose(time) for time in times]), times


def measured(frames, times, waveform="sine", patch=None):
    one = Window(Light(2.3, waveform), (times[0], times[-1]), None, patch)
    one.add(frames, times)
    return one.measured()[0], one.motion


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    bursts = 'frequencies = ["2.3 Hz", "4.7 Hz", "9.1 Hz"]\nperiods = [8, 14, 24]'
    made = Recipe.from_text(
        recipe_text(
            bursts, "[dry_run.effects]\nblur = 0.6", more=JUDGED, stack=KNOWN, size=SHAPE[::-1]
        )
    )
    stage = dry_runs.rehearsal(made)
    stage.place_reference()
    options = Options(referencing.reference(made, stage.rig), overwrite=True)
    out = tmp_path_factory.mktemp("sway") / "run.nc"

    def run(motion):
        stage.bench.place(dry_runs.sample(stage.truth, [STRIPE]), motion=motion)
        return sweep(made, stage.rig, out, options)

    return run


@pytest.mark.parametrize(
    "motion",
    [
        Motion(sway=(3, 0), sway_frequency=0.7),
        Motion(sway=(2.5, 1.5), sway_frequency=0.5, warmth=10, texture=0.02),
    ],
    ids=["cold", "warm"],
)
def test_a_small_sway_is_undone(swept, motion):
    run = swept(motion)
    whole, stripe, beside = run.analysed.readings
    assert whole.verdict != Verdict.PASS
    assert whole.lowest < 53e-6
    assert not (whole.flags or stripe.flags or beside.flags)
    assert [stripe.thickness, beside.thickness] == pytest.approx([50e-6, 80e-6], rel=0.02)
    assert "swayed by" in run.provenance.frame_repairs


@pytest.mark.parametrize("frequency", [0.1, 0.7, 2.3])
def test_a_thin_stripe_never_passes_by_swaying(swept, frequency):
    run = swept(Motion(sway=(10, 0), sway_frequency=frequency))
    whole = run.analysed.readings[0]
    assert whole.verdict != Verdict.PASS
    assert Flag.DISTURBED not in whole.flags or "pixels" in run.provenance.cautions


@pytest.mark.parametrize(
    "scene",
    [
        {"world": replace(simulators.EVERYDAY, shadow=0.7, second_colour=0.5)},
        {"world": replace(simulators.EVERYDAY, shadow=0.7), "waveform": "square"},
        {"beam_radius": 1e-3, "waveform": "square"},
        {"motion": Motion(warmth=20, texture=0.03)},
    ],
    ids=["edges", "square", "beam", "warm"],
)
def test_a_part_at_rest_keeps_its_result(scene):
    frames, times = film(**scene)
    waveform = scene.get("waveform", "sine")
    row, motion = measured(frames, times, waveform)
    plain = demodulate(frames, times, 2.3, switch_on=0.0, waveform=waveform)
    assert motion is None
    assert row.wave.amplitude == pytest.approx(plain.amplitude, abs=0.01, rel=1e-4, nan_ok=True)


@pytest.mark.parametrize("name", ["PyradiSampleLWIR.ptw", "PyradiSampleMWIR.ptw", "lepton.npz"])
@pytest.mark.parametrize("size", [0, 30])
def test_real_noise_is_no_motion(samples, name, size):
    with open_recording(samples / name) as recording:
        noise = np.concatenate([block for block, _ in recording.timed_blocks()]).astype(float)
    times, lit = np.arange(len(noise)) / 25, np.arange(noise.shape[2]) > 20
    wave = size * np.diff(noise, axis=0).std() * np.cos(2 * np.pi * 2.3 * times)
    assert measured(noise + wave[:, None, None] * lit, times)[1] is None


def test_the_patch_stays_in_place():
    patch = np.zeros(SHAPE, bool)
    patch[:8, 40:] = True
    still, swayed = (
        measured(*film(motion, patch=(40, 0, 8, 8)), patch=patch)
        for motion in (Motion(), Motion(sway=(3, 0)))
    )
    assert swayed[1].size == pytest.approx(3, abs=0.5)
    difference = (swayed[0].wave.phase - still[0].wave.phase)[:, 4:14]
    assert abs(np.degrees(np.nanmean(difference))) < 0.2


def test_a_part_that_turns_or_travels_is_disturbed():
    frames, times = film(Motion(warmth=10, texture=0.02))
    turns = (cv2.getRotationMatrix2D((24, 12), 12 * np.sin(4 * time), 1) for time in times)
    turning = [
        cv2.warpAffine(cv2.medianBlur(frame, 3), turn, SHAPE[::-1], borderMode=cv2.BORDER_REFLECT)
        for frame, turn in zip(frames, turns, strict=True)
    ]
    web = Motion(speed=0.02, endless=True, warmth=3, texture=0.02)
    for images in (np.array(turning), film(web, lit_columns=(0.1, 0.9))[0]):
        row = measured(images, times)[0]
        assert (row.flags & Flag.DISTURBED).all()
        assert "the part moved by at least" in row.cautions[0]


def test_frames_that_were_too_many_to_keep_give_disturbed(monkeypatch):
    monkeypatch.setattr(window, "_KEPT_BYTES", 1000)
    row = measured(*film(Motion(sway=(3, 0))))[0]
    assert (row.flags & Flag.DISTURBED).all()
    assert "fewer periods" in row.cautions[0]


def test_a_recording_is_read_again_to_undo_its_sway(tmp_path):
    phases = []
    for sway in (0, 3):
        frames, times = film(Motion(sway=(sway, 0), warmth=5, texture=0.02))
        np.savez(tmp_path / "film.npz", frames=frames, time_s=times)
        out = tmp_path / f"{sway}.nc"
        options = ("--frequency", "2.3", "--start-time", "0", "-o", out)
        said = cli("demodulate", tmp_path / "film.npz", *options).stderr
        assert ("swayed" in said) == bool(sway)
        phases.append(np.degrees(np.nanmean(netcdf.load(out).phase[0, :, 22:26])))
    assert phases[1] == pytest.approx(phases[0], abs=0.2)


def test_the_monitor_undoes_a_small_sway_and_passes_no_large_one(tmp_path):
    for sway in (2, 10):
        (folder := tmp_path / str(sway)).mkdir()
        stage = Stage(folder, recipe(more='[monitor]\nmode = "continuous"'))
        motion = Motion(
            sway=(sway, 0), sway_frequency=4.7 if sway > 3 else 0.9, warmth=5, texture=0.02
        )
        stage.bench.place(dry_runs.sample(stage.rehearsal.truth, [60e-6]), motion=motion)
        results = stage.play(3)
        if sway > 3:
            assert all(map(disturbed, results))
            assert "pixels" in results[-1]["notes"][0]
        else:
            assert {result["verdict"] for result in results} == {"pass"}
            assert values(results) == pytest.approx([60] * len(results), rel=0.02)
