"""Parts that travel through the light, against the bench and an independent recording."""

import json
import tracemalloc
from pathlib import Path

import cv2
import numpy as np
import pytest
import xarray as xr

import coatwave
import simulators
from _coatwave_errors import InputError
from coatwave.config.recipe import Recipe
from coatwave.examples import example_text
from coatwave.measuring import dry_runs, referencing
from coatwave.measuring.session import connected
from coatwave.measuring.sweeping import Options, sweep
from coatwave.run import Verdict, netcdf
from inversion import Flag
from processing.motion.lanes import Heading, Lighting
from processing.motion.travel import MovingLockIn
from simulators.motion import turned
from tests.coatwave.recipes import KNOWN, PAINT, cli

DATA = Path(__file__).parents[2] / "data" / "motion"
BANDS = np.broadcast_to(np.repeat([60e-6, 78e-6, 60e-6], 30), (16, 90))
JUDGED = '[[tolerance]]\nmin = "55 um"\nrule = "every spot"\n'


def recipe(direction="right", speed="36 m/min", more=JUDGED, bench="cooled", hertz=6.7):
    """The light is 48 pixels of 5 mm long."""
    size = [64, 24] if direction in ("left", "right") else [24, 64]
    stack = KNOWN.replace('"10 um", "200 um"', '"35 um", "110 um"')
    return Recipe.from_text(
        f'{stack}[motion]\nspeed = "{speed}"\ndirection = "{direction}"\n'
        f'[sweep]\nfrequencies = ["{hertz} Hz"]\nperiods = 14\n'
        f'[dry_run]\nsize = {size}\nbench = "{bench}"\n[dry_run.effects]\nblur = 0.6\n{more}'
    )


def place(stage, thickness=BANDS, outline=None, ahead=12, **motion):
    """The maps are given as for a travel to the right."""
    motion = {"speed": 0.6, "warmth": 3, "texture": 0.02, "direction": "right"} | motion
    room = ((4, 4), (4, ahead))
    outline = np.pad(np.ones(thickness.shape, bool), room) if outline is None else outline
    maps = [np.pad(thickness, room, "edge"), outline]
    thickness, outline = (turned(x, motion["direction"], back=True) for x in maps)
    motion = simulators.Motion(outline=None if motion.get("endless") else outline, **motion)
    stage.bench.place(dry_runs.sample(stage.truth, [thickness]), motion=motion)


class Conveyor:
    def __init__(self, folder, made):
        self.recipe, self.stage, self.out = made, dry_runs.rehearsal(made), folder / "run.nc"
        self.stage.place_reference()
        self.reference = referencing.reference(made, self.stage.rig)

    def measure(self, *part, made=None, **motion):
        place(self.stage, *part, **motion)
        options = Options(self.reference, overwrite=True)
        return sweep(made or self.recipe, self.stage.rig, self.out, options)


@pytest.fixture(scope="module")
def conveyor(tmp_path_factory):
    return Conveyor(tmp_path_factory.mktemp("travel"), recipe())


def assert_bands(run, direction="right"):
    total = run.analysed.total
    thickness, flags = (turned(x, direction) for x in (total.thickness, total.flags))
    assert thickness.shape == pytest.approx(BANDS.shape, abs=3)
    for start, truth in ((5, 60e-6), (35, 78e-6), (65, 60e-6)):
        band = np.s_[3:-3, start : start + 20]
        assert np.mean(flags[band] == 0) > 0.9
        errors = thickness[band][flags[band] == 0] / truth - 1
        assert abs(errors.mean()) < 0.01
        assert np.sqrt(np.mean(errors**2)) < 0.025
    assert run.analysed.verdict == Verdict.PASS, run.analysed.readings[0].reason


@pytest.mark.parametrize("direction", ["right", "left", "up", "down"])
def test_bands_appear_at_their_places(tmp_path, direction):
    assert_bands(Conveyor(tmp_path, recipe(direction)).measure(direction=direction), direction)


def test_the_run_file_is_fitted_again_to_the_same_result(conveyor):
    run = conveyor.measure(warmth=0, texture=0)
    assert_bands(run)
    stored = xr.load_dataset(conveyor.out)
    assert float(stored.speed) == pytest.approx(0.6, rel=0.01)
    again = coatwave.analyse(conveyor.recipe, stored).thickness.values[0]
    assert again == pytest.approx(run.analysed.total.thickness, rel=1e-3, nan_ok=True)
    with pytest.raises(InputError, match="travelling part was cut"):
        coatwave.analyse(conveyor.recipe, stored.isel(x=slice(20)))


def test_the_speed_may_be_auto_wrong_or_changing(conveyor):
    assert_bands(conveyor.measure(made=recipe(speed="auto")))
    assert_bands(conveyor.measure(speed=lambda seconds: 0.5 + 0.15 * seconds))
    run = conveyor.measure(speed=0.72)
    assert_bands(run)
    assert "and 36 m/min is stated" in run.provenance.cautions


def test_hook_and_background_are_not_judged_and_regions_lie_on_the_part(conveyor):
    outline = np.pad(np.ones(BANDS.shape, bool), ((4, 4), (4, 12)))
    outline[:4, 40:42] = True
    region = '[[region]]\nname = "thick"\nrectangle = [35, 3, 20, 10]\n'
    run = conveyor.measure(BANDS, outline, made=recipe(more=JUDGED + region))
    assert_bands(run)
    (reading,) = run.analysed.readings
    assert abs(reading.thickness - 78e-6) < min(3 * reading.std, 0.8e-6)


@pytest.mark.parametrize("flaw", [np.s_[5:11, 40:48], np.s_[:, 40:48]], ids=["spot", "band"])
@pytest.mark.parametrize("thin", [0.0, 45e-6])
def test_a_flaw_never_passes(conveyor, flaw, thin):
    part = BANDS.copy()
    part[flaw] = thin
    run = conveyor.measure(part, warmth=0)
    assert run.analysed.verdict != Verdict.PASS
    assert run.shape == pytest.approx(BANDS.shape, abs=3)


@pytest.mark.parametrize(
    ("motion", "said"),
    [
        ({"direction": "left"}, "against the stated direction"),
        ({"sway": (0, 4), "sway_frequency": 0.8}, "sideways"),
        ({"speed": 1.6}, "too fast"),
        ({"speed": 0.3}, "One end of the part was missed"),
        ({"ahead": 900}, "No part came"),
        ({"speed": lambda seconds: 0.0, "endless": True}, "stood still"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_what_cannot_be_followed_is_disturbed(conveyor, motion, said):
    run = conveyor.measure(**motion)
    assert Flag.DISTURBED in run.analysed.readings[0].flags
    assert run.analysed.verdict == Verdict.UNDECIDED
    assert said in run.provenance.cautions
    assert said in netcdf.load(conveyor.out).provenance.cautions


def test_a_lamp_and_a_bolometer_with_a_patch_work_too(tmp_path):
    made = recipe(speed="12 m/min", bench="bolometer", hertz=2.3, more="")
    run = Conveyor(tmp_path, made).measure(np.full((16, 90), 60e-6), speed=0.2, ahead=80)
    (reading,) = run.analysed.readings
    assert not reading.flags
    assert abs(reading.thickness - 60e-6) < 3 * reading.std < 20e-6


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"speed": "70 m/min"}, r"too fast.*The limit is 6[34]\S* m/min"),
        ({"more": JUDGED + 'spot = "1 px"', "speed": "60 m/min"}, None),
    ],
)
def test_too_fast_a_line_is_refused_before_any_light(conveyor, change, said):
    bench, made = conveyor.stage.bench, recipe(**change)
    if said is None:  # the exposure blurs over less than a pixel
        with connected(made, conveyor.stage.rig, conveyor.reference) as session:
            assert session.course.light_length == pytest.approx(0.24, rel=0.03)
        return
    bench.highest_voltage = 0.0
    with pytest.raises(InputError, match=said):
        conveyor.measure(made=made)
    assert bench.highest_voltage == 0


def test_the_light_must_begin_in_view():
    light = np.ones((20, 40))
    light[:, 30:] = 0
    assert Lighting(light, Heading(np.pi)).length == pytest.approx(30)
    with pytest.raises(InputError, match="Move the camera towards the left"):
        Lighting(light, Heading(0.0))


def test_motion_blur_counts_in_the_spot(conveyor):
    stored = xr.load_dataset(conveyor.measure() and conveyor.out)
    spot = recipe(more=JUDGED + 'spot = "5 px"')
    assert coatwave.readings(coatwave.analyse(spot, stored.assign(motion_blur=4.0)))[0].spot == 3
    with pytest.raises(InputError, match=r"blurs the part over 6\.0 pixels"):
        coatwave.analyse(spot, stored.assign(motion_blur=6.0))


def test_a_web_comes_out_stretch_by_stretch_in_bounded_memory():
    lighting = Lighting(np.pad(np.ones((8, 40)), [(0, 0), (6, 6)]), Heading(0.0))
    lock_in, points, held = MovingLockIn(lighting, 5.0, (1,)), [], []
    tracemalloc.start()
    for block in range(30):
        times = (32 * block + np.arange(32)) / 100
        # Point n has the phase n/100, and a level of its own.
        number = (70 * times[:, None] - np.arange(52))[..., None] + np.zeros(8)
        frames = 3 * np.sin(number / 5) + 10 * np.cos(
            10 * np.pi * times[:, None, None] + number / 100
        )
        lock_in.add(frames.astype(np.float32), times, 70 * times)
        if stretch := lock_in.take():
            own = stretch.first + np.arange(len(stretch.level))
            assert stretch.waves[0, :, 0] == pytest.approx(10 * np.exp(1j * own / 100), abs=0.05)
            points.append((own[0], own[-1] + 1))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert [end for _, end in points[:-1]] == [start for start, _ in points[1:]]
    assert points[-1][1] > 600
    assert held[-1] < 1.3 * held[8]


def demodulated(tmp_path, recording, reference, *options):
    (tmp_path / "recipe.toml").write_text(
        PAINT.replace("600\n", '600\npenetration_depth = "2 um"\n')
        + 'thickness = "1 mm"\n[effects]\ninfrared_depth = "8 um"\nsurface_loss = "10 W/(m^2 K)"\n'
    )
    out = tmp_path / "run.nc"
    done = cli("demodulate", recording, "--reference", reference, *options, "-o", out)
    assert done.exit_code == 0, done.stderr
    cli("invert", tmp_path / "recipe.toml", out, "-o", tmp_path / "fit.nc")
    return xr.load_dataset(tmp_path / "fit.nc")


@pytest.mark.parametrize("speed", ["36 m/min", "auto", "33 m/min"])
def test_the_stored_recording_has_bands_of_64_and_80_um(tmp_path, speed):
    options = ("--speed", speed, "--direction", "right", "--pixel-size", "5mm")
    run = demodulated(tmp_path, DATA / "conveyor.npz", DATA / "conveyor-reference.npz", *options)
    assert float(run.speed) == pytest.approx(0.6, rel=0.005)
    assert (run.flags == 0).mean() > 0.95
    profile = run.thickness.values[0].mean(axis=0) * 1e6
    for start, truth in ((19, 64), (51, 80), (83, 64), (115, 80), (147, 64)):
        assert profile[start : start + 20].mean() == pytest.approx(truth, rel=0.02)


def test_a_part_may_travel_at_an_angle(tmp_path):
    """The stored recording, widened and turned by 20° anticlockwise."""
    turn = cv2.getRotationMatrix2D((31.5, 31.5), 20, 1) + np.array([0, 0, 8])
    for name in ("conveyor", "conveyor-reference"):
        stored = np.load(DATA / f"{name}.npz")
        wide = np.pad(stored["frames"].astype("f4"), [(0, 0), (28, 28), (0, 0)], "symmetric")
        frames = [cv2.warpAffine(x, turn, (80, 80), borderMode=cv2.BORDER_REPLICATE) for x in wide]
        np.savez(tmp_path / name, frames=frames, time_s=stored["time_s"])
    options = ("--speed", "auto", "--direction", "20 deg", "--frequency", "6.7")
    files = (tmp_path / "conveyor.npz", tmp_path / "conveyor-reference.npz")
    run = demodulated(tmp_path, *files, *options)
    assert (run.flags == 0).mean() > 0.7
    found = np.nanquantile(np.nanmean(run.thickness.values[0, 10:-10], axis=0), [0.2, 0.8])
    assert found == pytest.approx([64e-6, 80e-6], rel=0.02)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--speed", "36 m/min", "--direction", "right"], "--pixel-size"),
        (["--speed", "36", "--direction", "right"], "--speed: 36 has no unit"),
        (["--speed", "auto", "--direction", "east"], '--direction: must be "right"'),
        (["--speed", "auto", "--direction", "right"], "--reference"),
    ],
)
def test_demodulate_names_what_is_missing(tmp_path, options, said):
    done = cli("demodulate", DATA / "conveyor.npz", *options, "-o", tmp_path / "run.nc")
    assert done.exit_code == 2
    assert said in " ".join(done.stderr.split())


def test_the_plan_foretells_the_example(tmp_path):
    text = example_text("conveyor").replace("[96, 64]", "[64, 24]")
    (path := tmp_path / "recipe.toml").write_text(text, encoding="utf-8")
    plan = json.loads(cli("plan", path, "--json", "--precision", "5%").stdout)
    assert plan["proposed"]["periods_in_light"] >= 2
    assert plan["at_highest_speed"]["worst_relative_std"] == pytest.approx(0.05, rel=0.2)
    run = dry_runs.dry_run(Recipe.from_text(text), tmp_path / "run.nc", Options())
    total = run.analysed.total
    scatter = np.std((total.thickness - total.truth)[total.flags == 0]) * 1e6
    assert scatter == pytest.approx(plan["recipe"]["scatter_um"], rel=0.5)
    assert run.analysed.verdict == Verdict.PASS

    auto = Recipe.from_text(text.replace('["6.7 Hz"]', '"auto"'))
    run = dry_runs.dry_run(auto, tmp_path / "auto.nc", Options())
    assert run.frequencies[0] == plan["proposed"]["frequency_hz"]
