"""The main job on the noise of real cameras: a computed wave is added to their frames."""

import json

import numpy as np
import pytest

from processing.recordings import open_recording
from tests.coatwave.phases import paint_phase
from tests.coatwave.recipes import PAINT, cli

HERTZ = [2.3, 4.7, 9.1, 13.3]
RATE = 100 / 3
REGIONS = "".join(
    f'[[region]]\nname = "{x} {y}"\nrectangle = [{x}, {y}, {side}, {side}]\n'
    for x, y, side in ((20, 0, 32), (20, 40, 16), (44, 40, 8))
)


@pytest.mark.parametrize("timing", [["--patch", "0,0,16,60"], ["--start-time", "0"]])
@pytest.mark.parametrize("camera", ["LWIR", "MWIR"])
def test_regions_are_sound_and_within_three_sigma(samples, tmp_path, camera, timing):
    with open_recording(samples / f"PyradiSample{camera}.ptw") as recording:
        frames = np.concatenate([block for block, _ in recording.blocks()]).astype(float)
    size = 10 * np.median(np.diff(frames, axis=0).std(axis=0))
    times, options = np.arange(len(frames))[:, None, None] / RATE, []
    for hertz in HERTZ:
        phase = np.full(frames.shape[1:], np.radians(paint_phase(hertz, 64e-6)))
        phase[:, :16] = 0  # a thick piece
        light = 2 * np.pi * hertz * times + np.pi  # it starts at its low level
        np.save(tmp_path / f"{hertz}.npy", frames + size * np.cos(light - np.pi / 4 + phase))
        options += [tmp_path / f"{hertz}.npy", "--frequency", f"{hertz} Hz"]
    (tmp_path / "recipe.toml").write_text(PAINT + REGIONS)

    run = tmp_path / "run.nc"
    assert cli("demodulate", *options, *timing, "--frame-rate", RATE, "-o", run).exit_code == 0
    readings = json.loads(cli("invert", tmp_path / "recipe.toml", run, "--json").stdout)["readings"]
    for reading in readings:
        assert not reading["flags"]
        assert reading["sound_share"] > 0.9
        assert abs(reading["thickness_um"] - 64) < 3 * reading["std_um"] < 12


def test_a_lepton_gives_regions_that_are_valid_and_within_three_sigma(samples, tmp_path):
    stored = np.load(samples / "lepton.npz")
    frames = next(stored[name] for name in stored.files if stored[name].ndim == 3).astype(float)
    times = (stored["t_ms"] - stored["t_ms"][0]) / 1e3
    size, options = 30 * np.median(np.diff(frames, axis=0).std(axis=0)), []
    for hertz in (0.45, 1.1, 2.3):
        phase = np.full(frames.shape[1:], np.radians(paint_phase(hertz, 120e-6)))
        phase[:, :16] = 0  # a thick piece
        wave = size * np.cos(2 * np.pi * hertz * times[:, None, None] + phase)
        np.savez(tmp_path / f"{hertz}.npz", frames=frames + wave, time_s=times)
        options += [tmp_path / f"{hertz}.npz", "--frequency", f"{hertz} Hz"]
    (tmp_path / "recipe.toml").write_text(PAINT + REGIONS)

    run = tmp_path / "run.nc"
    assert cli("demodulate", *options, "--patch", "0,0,16,60", "-o", run).exit_code == 0
    for reading in json.loads(cli("invert", tmp_path / "recipe.toml", run, "--json").stdout)[
        "readings"
    ]:
        assert not reading["flags"]
        assert abs(reading["thickness_um"] - 120) < 3 * reading["std_um"] < 36
