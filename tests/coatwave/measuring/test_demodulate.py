"""`coatwave demodulate`, on recordings made from the closed form for paint on steel."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.coatwave.analysis.test_analysis import HERTZ, true_phase
from tests.coatwave.recipes import PAINT, cli, recipe_text

TRUTH = 75e-6
RATE = 60.0
PAINTED = true_phase(TRUTH).ravel()


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "recipe.toml").write_text(PAINT)


def record(name, phases, start=0.0, lag=0.0, square=False):
    """The top left 6 × 6 pixels are a thick patch. `lag` grows down the image, in seconds."""
    names = []
    for index, (frequency, phase) in enumerate(zip(HERTZ, phases, strict=True)):
        since = np.arange(500)[:, None, None] / RATE - start - lag * np.linspace(1, 2, 12)[:, None]
        image = np.full((12, 16), phase)
        image[:6, :6] = 0.0
        angle = 2 * np.pi * frequency * since + image - np.pi / 4
        wave = 40 * (np.sin(angle) if square else -np.cos(angle))
        frames = 9000 + (since > 0) * (wave + 60 * np.sqrt(np.abs(since)))
        frames += np.random.default_rng([index, len(name)]).normal(0, 2, frames.shape)
        np.save(f"{name}{index}.npy", frames.round().astype(np.uint16))
        names.append(f"{name}{index}.npy")
    return names


def demodulate(*arguments):
    return cli("demodulate", *arguments, "--frame-rate", RATE, "--time-axis", 0, "-o", "run.nc")


def each(option, values):
    return [word for value in values for word in (option, value)]


def assert_true_thickness():
    with open("recipe.toml", "a") as file:  # noqa: PTH123
        file.write('[[region]]\nname = "paint"\nrectangle = [6, 0, 10, 12]\n')
    (reading,) = json.loads(cli("invert", "recipe.toml", "run.nc", "--json").stdout)["readings"]
    assert reading["flags"] == []
    assert abs(reading["thickness_um"] - 75) < 3 * reading["scatter_um"] < 1.5


def test_a_patch_serves_with_found_frequencies_and_any_start():
    result = demodulate(*record("part", PAINTED, start=-3.217)[::-1], "--patch", "0,0,6,6")
    assert result.exit_code == 0
    assert xr.load_dataset("run.nc").frequency.values == pytest.approx(HERTZ, rel=1e-4)
    assert_true_thickness()


@pytest.mark.parametrize("square", [False, True])
@pytest.mark.parametrize("given", [False, True])
def test_a_stated_start(square, given):
    start = 0.4 if given else -0.4
    files = record("part", PAINTED, start=start, square=square)
    options = each("--frequency", HERTZ) * given + ["--square"] * square
    result = demodulate(*files, "--start-time", f"{start * 1000} ms", *options)
    assert "lag of lamp and camera" in result.stderr
    assert_true_thickness()


def test_a_reference_recording_removes_the_lag_of_each_row():
    files = record("part", PAINTED, start=-2, lag=0.01)
    references = record("known", np.zeros(4), start=-2, lag=0.01)
    assert demodulate(*files, *each("--reference", references)).exit_code == 0
    assert_true_thickness()


def test_without_a_phase_reference_the_run_is_relative():
    result = demodulate(record("part", PAINTED, start=-1 / 1.1)[0], "--frequency", "1,1 Hz")
    assert "relative" in result.stderr
    run = xr.load_dataset("run.nc")
    assert run.phase_reference == "relative"
    assert run.amplitude.mean() == pytest.approx(40, rel=0.01)
    assert np.degrees(run.phase[0, :6, :6].mean()) == pytest.approx(135, abs=0.2)
    refused = cli("invert", "recipe.toml", "run.nc")
    assert refused.exit_code == 2
    assert "patch" in refused.stderr
    assert cli("report", "run.nc", "-o", "report.html").exit_code == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("part0.npy part1.npy --frequency 1.1", "given 1 times for 2 recordings"),
        ("part0.npy part0.npy", "both at 1.1"),
        ("part0.npy --frequency 30", "part0.npy: 30 Hz"),
        ("part0.npy --frequency fast", "--frequency: 'fast'"),
        ("part0.npy --patch 1,2,3", "x,y,width,height"),
        ("part0.npy --patch 10,10,10,10", "outside the image"),
        ("part0.npy --skip 100", "part0.npy"),
        ("part0.npy --reference small.npy", "same view"),
        ("small.npy", "no periodic signal here"),
        ("missing.npy", "missing.npy"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, arguments, words):
    record("part", PAINTED, start=-2)
    np.save("small.npy", np.random.default_rng(0).normal(size=(300, 4, 4)))
    result = demodulate(*arguments.split())
    assert result.exit_code == 2
    assert words in result.stderr
    assert not (tmp_path / "run.nc").exists()


@pytest.mark.parametrize("bench", ["cooled", "bolometer"])
def test_our_own_raw_frames_give_the_sweeps_result_again(tmp_path, bench):
    (tmp_path / "recipe.toml").write_text(recipe_text(dry_run=f'bench = "{bench}"'))
    cli("reference", "recipe.toml", "--dry-run", "-o", "ref.nc")
    cli("sweep", "recipe.toml", "--dry-run", "--reference", "ref.nc", "--keep-frames", "-o", "a.nc")
    result = cli("demodulate", "a.nc", "--reference", "ref.nc", "-o", "b.nc")
    assert "SIMULATED" in result.stdout
    cli("invert", "recipe.toml", "b.nc", "-o", "c.nc")
    swept, again = xr.load_dataset("a.nc"), xr.load_dataset("c.nc")
    np.testing.assert_allclose(again.phase, swept.phase, atol=2e-4)
    np.testing.assert_allclose(again.phase_std, swept.phase_std, rtol=1e-2)
    assert again.true_thickness.equals(swept.true_thickness)
    assert "--keep-frames" in cli("demodulate", "b.nc", "-o", "d.nc").stderr


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("rec.sfmov", [], "--frame-rate"),
        ("rec.sfmov", ["--frame-rate", "400"], "no periodic signal here"),
        ("PyradiSampleLWIR.ptw", [], "no periodic signal here"),
        ("SampleSEQ.seq", [], "in 2 frames over 3.97 s"),
        ("SampleCSQ.csq", [], "Record at least 16 frames"),
        ("irbis-phase-7.547Hz.txt", [], "coatwave invert"),
        ("frame_000000.fff", ["--frequency", "1"], "frame_000000.fff holds one frame"),
    ],
)
def test_real_files_without_a_wave(samples, name, options, words):
    result = cli("demodulate", samples / name, *options, "-o", "run.nc")
    assert result.exit_code == 2
    assert words in result.stderr


@pytest.mark.parametrize(
    ("name", "rate", "told"),
    [
        ("time-in-ms.mat", 50, "400 frames of 12 × 8 pixels, 50 frames/s, 8 s; times from --frame"),
        ("named-by-clock.zip", None, "33.333 frames/s, 3 s; times from the names"),
        ("lock-in-row.ptw", None, "12 × 8 pixels, 25 frames/s"),
        ("swapped-png.zip", 25, "swapped"),
        ("radiance.hcc", None, "times from its timestamps"),
        ("wrong-emissivity.seq", None, "emissivity (0.05)"),
        ("all-frames.csv", 25, "120 frames of 12 × 8"),
        ("labelled-frames.zip", 25, "120 frames of 12 × 8"),
        ("variable-per-frame.mat", 25, "120 frames of 12 × 8"),
    ],
)
def test_exports_in_which_the_right_half_lags_by_30_degrees(name, rate, told):
    with zipfile.ZipFile(Path(__file__).parents[2] / "data" / "exports.zip") as exports:
        exports.extract(name)
    if name.endswith(".zip"):
        with zipfile.ZipFile(name) as frames:
            frames.extractall(name := "unpacked")
    half = 64 if name.endswith(".hcc") else 6
    arguments = ["demodulate", name, "--patch", f"0,0,{half},8", "-o", "run.nc"]
    if rate:
        assert "Give --frame-rate" in cli(*arguments).stderr
        arguments += ["--frame-rate", rate]
    result = cli(*arguments)
    assert told in result.stderr
    assert result.stdout.split()[0] == "frequency"
    run = xr.load_dataset("run.nc")
    assert run.frequency.item() == pytest.approx(1.31, abs=2e-4)
    right = np.degrees(run.phase.values[0, :, half:])
    assert right.mean() == pytest.approx(-30, abs=0.3)
    assert right.std() < 1


def test_irbis_temperatures_are_not_sent_to_invert():
    Path("a.txt").write_text("[Settings]\nImageWidth=4\n[Data]\n21;22;23;24\n21;22;25;26\n")
    assert "a folder with a file for each frame" in demodulate("a.txt").stderr


@pytest.mark.parametrize(
    ("unit", "level", "kelvin"),
    [("°C", 41.0, 314.15), ("K", 300.0, 300.0), ("counts", 300.0, None), ("K", 9000.0, None)],
)
def test_a_recording_of_temperatures_tells_the_parts(unit, level, kelvin):
    wave = 0.2 * np.cos(2 * np.pi * 2.3 * np.arange(300) / RATE)[:, None, None]
    frames = level + wave + np.random.default_rng(0).normal(0, 0.02, (300, 12, 16))
    xr.DataArray(frames, name="frames", attrs={"units": unit}).to_netcdf("film.nc")
    assert demodulate("film.nc", "--patch", "0,0,6,6").exit_code == 0
    stored = xr.load_dataset("run.nc").attrs.get("part_temperature")
    assert stored == (kelvin and pytest.approx(kelvin, abs=0.1))
