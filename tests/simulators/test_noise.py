from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch

from acquisition import Timing
from simulators import EVERYDAY, PRESETS, Bench, CameraFlaws, Signal, World
from simulators.noise import Noise
from tests.simulators.closed_forms import film, ideal_bench

WHITE = 0.2  # K, so that whole counts hide nothing


def noise(shape, count, rate=100.0, **sizes):
    """In units of the white noise."""
    bench = ideal_bench(shape, {"world": World().with_sizes(sizes)}, noise=WHITE)
    return film(bench, np.arange(count) / rate) / WHITE


def density(frames):
    """Frequencies, and the pixels' mean power over that of white noise."""
    frequencies, power = welch(frames, 100, nperseg=512, axis=0)
    return frequencies[3:-1], power.mean(axis=(1, 2))[3:-1] * 50


def test_flicker_adds_a_density_of_one_over_f():
    frames = noise((24, 32), 1024, flicker_knee=5.0)
    frequencies, power = density(frames)
    assert power == pytest.approx(1 + 5 / frequencies, rel=0.15)
    assert frames.mean(axis=(1, 2)).std() < 1.3 * frames.std() / np.sqrt(24 * 32)


def test_a_temporal_filter_colours_the_noise():
    frequencies, power = density(noise((24, 32), 1024, temporal_filter=0.75))
    passed = 0.25 / abs(1 - 0.75 * np.exp(-2j * np.pi * frequencies / 100))
    assert power == pytest.approx(passed**2, rel=0.1)


def test_rows_and_columns_share_noise():
    frames = noise((40, 50), 200, row_noise=0.6, column_noise=0.3)
    assert frames.mean(axis=2).var() == pytest.approx(0.36 + 1.09 / 50, rel=0.05)
    assert frames.mean(axis=1).var() == pytest.approx(0.09 + 1.36 / 40, rel=0.05)


def test_the_whole_frame_wanders():
    means = noise((32, 32), 1000, rate=0.25, frame_noise=1.2).mean(axis=(1, 2))
    assert means.std() == pytest.approx(1.2, rel=0.1)
    assert np.corrcoef(means[1:], means[:-1])[0, 1] == pytest.approx(np.exp(-4 / 8), abs=0.08)


def test_a_lost_frame_has_still_passed_the_filter():
    def frames(lost):
        preset = replace(PRESETS["bolometer"], lost_frames=lost)
        bench = Bench(preset, (4, 4), world=EVERYDAY)
        bench.drive(Signal("sine", 9.1, 0, 10))
        with bench.camera as camera:
            camera.connect(Timing.PATCH)
            camera.start()
            return {f.number: f.pixels for f in (camera.read(1) for _ in range(40))}

    whole, patchy = frames(0.0), frames(0.3)
    shared = whole.keys() & patchy.keys()
    assert 15 < len(shared) < 38
    assert all(np.array_equal(whole[number], patchy[number]) for number in shared)


def test_a_seed_repeats_all_noise_until_it_is_changed():
    def frames(change):
        world = EVERYDAY.with_sizes({"row_noise": 5.0, "draught": 30.0})
        bench = Bench("cooled", (16, 16), world=world, seed=3)
        if change:
            bench.change_noise()
        bench.drive(Signal(idle=5.0))
        return film(bench, 30 + np.arange(50) / 100)

    first = frames(False)
    assert np.array_equal(first, frames(False))
    assert (frames(True) - first).mean(axis=2).std(axis=1).mean() > 0.1


def test_the_noise_can_be_changed_any_number_of_times():
    noise = Noise(PRESETS["cooled"], CameraFlaws(), (2, 2), key=2**62 - 1)
    frames = np.zeros((100, 2, 2), np.float32)
    for frame in frames:
        noise.change()
        noise.add_to(frame, 0.01)
    assert len(np.unique(frames.reshape(100, -1), axis=0)) == 100
