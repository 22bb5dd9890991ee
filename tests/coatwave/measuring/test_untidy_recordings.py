"""Recordings with wrong stamps, repeated frames and shutters give the phase of tidy ones."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import coatwave
from tests.coatwave.recipes import cli
from tests.processing.recordings.writers import video

DATA = Path(__file__).parents[2] / "data" / "cameras"
HERTZ, RATE, COUNT = 1.31, 25.0, 300
EVEN = np.arange(COUNT) / RATE


def filmed(times, seed=0):
    """A thick sample lags the light by 45°, and light that starts from dark goes as −cos."""
    wave = 40 * np.cos(2 * np.pi * HERTZ * times + np.pi - np.pi / 4) + 150 * np.sqrt(times)
    noise = np.random.default_rng(seed).normal(0, 3, (len(times), 8, 12))
    return (8000 + wave[:, None, None] + noise).round()


def stepped(frames, start):
    frames[start:] += np.random.default_rng(1).normal(60, 40, frames.shape[1:]).round()
    return frames


def frozen():
    frames = stepped(filmed(EVEN), 150)
    frames[120:150] = frames[119]
    return {"frames": frames, "t_s": EVEN}


def silent_shutter():
    times = EVEN + 1.613 * (EVEN >= 6)
    return {"frames": stepped(filmed(times), 150), "t_s": times, "frame_id": np.arange(COUNT)}


def three_times():
    times = np.arange(3 * 110) / 26.4
    return {"frames": filmed(times[::3]).repeat(3, axis=0), "t_s": times}


def stamped(change, numbered=False, times=EVEN):
    def make():
        numbers = {"frame_id": np.arange(len(times))} if numbered else {}
        return {"frames": filmed(times), "t_s": change(times.copy()), **numbers}

    return make


def delivered_late(first, last):
    """These frames wait for the last of them, and then arrive 2 ms apart."""

    def change(times):
        times[first:last] = times[last] - 0.002 * np.arange(last - first, 0, -1)
        return times

    return change


def overflowed():
    """Four frames wait in a full buffer, while the next sixteen are lost."""
    times = np.delete(EVEN, np.s_[104:120])
    return stamped(delivered_late(100, 104), times=times)()


def one_stray(value):
    return lambda times: np.where(np.arange(COUNT) == 140, value, times)


CASES = {
    "frozen": (frozen, "Left out 30 repeated frames; fitted the step after 1 pause"),
    "silent shutter": (silent_shutter, "Fitted the step after 1 pause"),
    "three times": (three_times, "repeated frames."),
    "late start": (stamped(delivered_late(0, 30)), "Corrected 30 timestamps"),
    "late middle": (stamped(delivered_late(100, 120)), "Corrected 20 timestamps"),
    "overflow": (overflowed, "left out 4 frames with a wrong timestamp"),
    "stray early": (stamped(one_stray(0.0)), "Corrected 1 timestamp"),
    "stray late": (stamped(one_stray(9e4)), "Corrected 1 timestamp"),
    "stray last": (stamped(lambda t: t + 9e4 * (t == t[-1])), "Left out 1 frame"),
    "jump": (stamped(lambda t: t + 0.05 * (t >= 6), True), "jump of +0.05 s at frame 150"),
    "jump of whole frames": (stamped(lambda t: t + 0.08 * (t >= 6), True), "jump of +0.08 s"),
    "jump without numbers": (stamped(lambda t: t + 0.05 * (t >= 6)), "jump of +0.05 s"),
    "jump back": (stamped(lambda t: t - 2.0 * (t >= 6), True), "jump of -2 s"),
    "summer time": (stamped(lambda t: t + 3600 * (t >= 6), True), "jump of +3.6e+03 s"),
    "ticks": (stamped(lambda t: np.round(t * 64) / 64), "Corrected 300 timestamps"),
    # The stamps of the following are right, and must be kept.
    "lost": (stamped(lambda t: t, True, np.delete(EVEN, [90, 200, 201])), None),
    "lost early": (stamped(lambda t: t, times=np.delete(EVEN, [1, 4])), None),
    "short pause": (stamped(lambda t: t, True, EVEN + 0.05 * (EVEN >= 6)), None),
    "faster at first": (stamped(lambda t: t, times=np.union1d(EVEN, EVEN[:100] + 0.02)), None),
    "at random": (
        stamped(lambda t: t, times=EVEN + np.random.default_rng(2).random(300) / RATE),
        None,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_phase_against_the_start_is_that_of_a_tidy_recording(tmp_path, name):
    make, told = CASES[name]
    np.savez(tmp_path / "a.npz", **make())
    options = ["--start-time", 0, "--frequency", HERTZ, "-o", tmp_path / "a.nc"]
    result = cli("demodulate", tmp_path / "a.npz", *options)
    assert result.exit_code == 0, result.stderr
    run = xr.load_dataset(tmp_path / "a.nc")
    assert np.degrees(run.phase.mean()) == pytest.approx(0, abs=0.25)
    assert np.degrees(run.phase_std.median()) < 0.8  # 0.4° when tidy
    if told:
        assert told in result.stderr and told in run.frame_repairs
    else:
        assert "frame_repairs" not in run.attrs


@pytest.mark.parametrize(
    ("jump", "words"), [(-2.0, "do not increase at frame 150"), (3600.0, "3600 s at frame 150")]
)
def test_a_jump_that_nothing_explains_is_refused_by_its_frame(tmp_path, jump, words):
    np.savez(tmp_path / "a.npz", **stamped(lambda t: t + jump * (t >= 6))())
    result = cli("demodulate", tmp_path / "a.npz", "-o", tmp_path / "a.nc")
    assert result.exit_code == 2
    assert words in result.stderr and "--frame-rate" in result.stderr


@pytest.mark.parametrize("kind", ["frozen", "burst"])
def test_the_stored_recordings_of_120_um(tmp_path, kind):
    files = sorted(DATA.glob(f"{kind}-*.npz"))
    assert cli("demodulate", *files, "--patch", "0,0,8,12", "-o", tmp_path / "a.nc").exit_code == 0
    run = coatwave.analyse(
        coatwave.load_recipe(DATA / "recipe.toml"), xr.load_dataset(tmp_path / "a.nc")
    )
    (reading,) = coatwave.readings(run)
    assert reading.thickness == pytest.approx(120e-6, abs=1e-6) and not reading.flags
    assert run.frequency.values == pytest.approx([0.45, 1.1, 2.3], abs=1e-4)
    assert np.degrees(run.phase_common_std).max() < 0.1


@pytest.mark.parametrize("name", ["stray-stamp", "two-bytes"])
def test_the_stored_recordings_of_27_degrees(tmp_path, name):
    cli("demodulate", DATA / f"{name}-1.1Hz.npz", "--patch", "0,0,8,12", "-o", tmp_path / "a.nc")
    phase = xr.load_dataset(tmp_path / "a.nc").phase
    assert np.degrees(phase.mean()) == pytest.approx(27.07, abs=0.05)


def test_the_doubt_about_a_videos_rate_is_shown_with_every_result(tmp_path):
    with np.load(DATA / "burst-1.1Hz.npz") as stored:
        video(tmp_path / "a.mkv", stored["frames"])
    for options, doubted in [((), True), (("--frame-rate", 8.772), False)]:
        out = ["--patch", "0,0,8,12", "-o", tmp_path / "a.nc", "--overwrite"]
        cli("demodulate", tmp_path / "a.mkv", *out, *options)
        fitted = ["-o", tmp_path / "b.nc", "--overwrite"]
        shown = [cli("invert", DATA / "recipe.toml", tmp_path / "a.nc", *fitted).stderr]
        shown += [cli("invert", DATA / "recipe.toml", tmp_path / "a.nc", "--json").stdout]
        cli("report", tmp_path / "b.nc", "-o", tmp_path / "b.html", "--overwrite")
        shown += [(tmp_path / "b.html").read_text(encoding="utf-8")]
        assert ["speed of playback" in text for text in shown] == [doubted] * 3
