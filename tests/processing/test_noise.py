"""The stated noise beside the true scatter, of pixels and of what they share."""

import numpy as np
import pytest

from processing import LockIn, demodulate
from processing.patch import against_patch
from processing.pooling import pool, shared_variance, wrap
from processing.recordings import open_recording
from processing.reference import PhaseMap
from tests.processing.noises import RATE, draught, filtered, pink, white

FREQUENCY, PHASE = 2.3, 0.6
TIMES = 1 + np.arange(300) / RATE
SHAPE = (16, 24)


def wave_of(times, frequency=FREQUENCY):
    return np.cos(2 * np.pi * frequency * times + PHASE)[:, None, None]


def measure(frames, times=TIMES, frequency=FREQUENCY, patch=None):
    lock_in = LockIn(frequency, (times[0], times[-1]), switch_on=0.0, patch=patch)
    lock_in.add(frames.astype(np.float32), times)
    wave = lock_in.result()
    shared = (wave.shared_std, wave.row_std, wave.column_std)
    phases = PhaseMap(wave.amplitude, wave.phase, wave.noise, *shared)
    return phases if patch is None else against_patch(phases, patch, 1.0).wave


def reading(phases, region):
    """A region's mean phase and its stated standard deviation."""
    _, phase, std = pool(phases.amplitude[region], phases.phase[region], phases.noise[region])
    lines = shared_variance(region, phases.row_std, phases.column_std)
    return float(phase), float(np.sqrt(std**2 + lines + phases.common_std**2))


def area(rows, columns, shape=SHAPE):
    mask = np.zeros(shape, bool)
    mask[rows, columns] = True
    return mask


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("noise", [white, pink, filtered])
@pytest.mark.parametrize(("frequency", "seconds"), [(1.1, 2.8), (1.1, 4), (4.3, 1), (61.7, 2)])
def test_a_pixels_stated_noise_is_its_scatter_whatever_the_spectrum(noise, frequency, seconds):
    times = 2 + np.arange(round(seconds * RATE)) / RATE
    frames = 100 * wave_of(times, frequency) + noise(np.random.default_rng(0), (len(times), 25, 40))
    wave = demodulate(frames, times, frequency, switch_on=0.0)
    assert np.median(wave.phase_std) == pytest.approx(rms(wave.phase - PHASE), rel=0.12)


@pytest.mark.parametrize("noise", [white, pink, filtered])
def test_so_is_that_of_a_lone_series(noise):
    times = np.arange(1000) / RATE
    frames = 100 * wave_of(times)[:, 0] + noise(np.random.default_rng(0), (len(times), 400))
    scatter = rms(demodulate(frames, times, FREQUENCY).phase - PHASE)
    stated = [demodulate(series, times, FREQUENCY).phase_std for series in frames.T[:8]]
    assert np.median(stated) == pytest.approx(scatter, rel=0.15)


def test_noisy_pixels_and_areas_keep_their_own_noise():
    sigma = np.ones((32, 48))
    sigma[:, 32:], sigma[4::8, 4:32:8] = 2.0, 5.0
    frames = 200 * wave_of(TIMES) + sigma * white(np.random.default_rng(0), (300, 32, 48))
    stated = demodulate(frames, TIMES, FREQUENCY, switch_on=0.0).phase_std
    ratios = [np.median(stated[sigma == s]) / np.median(stated[sigma == 1]) for s in (2, 5)]
    assert ratios == pytest.approx([2, 5], rel=0.15)


LIGHT = np.ones(SHAPE)
BEAM = area(slice(4, 8), slice(8, 14))
SHARED = {  # noise, given a generator; the wave's amplitude; the region
    "nothing": (lambda r: 0, LIGHT, LIGHT > 0),
    "rows": (lambda r: 0.6 * white(r, (300, 16, 1)), LIGHT, area(slice(0, 3), slice(None))),
    "columns": (lambda r: 0.6 * pink(r, (300, 1, 24)), LIGHT, area(slice(None), slice(0, 3))),
    "frames": (lambda r: 1.2 * white(r, (300, 1, 1)), LIGHT, BEAM),
    "a draught": (lambda r: 0.5 * draught(r, (300, 1, 1)), LIGHT, BEAM),
    "a beam's flicker": (lambda r: 2 * BEAM * white(r, (300, 1, 1)), BEAM, BEAM),
}


@pytest.mark.parametrize("what", SHARED)
def test_a_regions_mean_scatters_as_stated(what):
    extra, light, region = SHARED[what]
    random = np.random.default_rng(0)
    films = (
        100 * light * wave_of(TIMES) + white(random, (300, *SHAPE)) + extra(random)
        for _ in range(50)
    )
    phases, stated = np.transpose([reading(measure(frames), region) for frames in films])
    assert 0.8 < np.median(stated) / rms(phases - PHASE) < 1.5
    assert np.mean(np.abs(phases - PHASE) < 2 * stated) >= 0.88


@pytest.mark.parametrize("cause", ["flicker", "offset"])
def test_a_patch_cancels_flicker_and_part_of_a_cameras_offset(cause):
    random = np.random.default_rng(0)
    patch, region = area(slice(None), slice(0, 5)), area(slice(None), slice(8, None))
    light = np.where(patch, 2.0, 1.0)
    readings = []
    for _ in range(40):
        shared = 2 * white(random, (300, 1, 1)) * (light if cause == "flicker" else 1)
        frames = 100 * light * wave_of(TIMES) + white(random, (300, *SHAPE)) + shared
        readings.append(reading(measure(frames, patch=patch), region))
    errors, stated = np.transpose(readings)
    assert 0.8 < np.median(stated) / rms(errors) < 1.5


def test_pixels_that_share_all_their_noise_take_no_colour_from_rounding():
    times, random = TIMES[:100], np.random.default_rng(0)
    films = (100 * wave_of(times, 4.1) * LIGHT + white(random, (100, 1, 1)) for _ in range(30))
    stated = [measure(frames, times, 4.1).common_std for frames in films]
    bare_sine = np.sqrt(2 / 100) / 100
    assert 0.5 * bare_sine < min(stated) < max(stated) < 4 * bare_sine


def test_a_wave_that_grows_as_the_sample_warms_is_no_noise():
    growth = 1 + 0.1 * np.sqrt(TIMES)[:, None, None]
    frames = 1000 * growth * wave_of(TIMES) + white(np.random.default_rng(0), (300, *SHAPE))
    phases = measure(frames)
    assert phases.common_std < np.median(phases.noise) / 5


@pytest.mark.parametrize("name", ["PyradiSampleLWIR.ptw", "PyradiSampleMWIR.ptw"])
@pytest.mark.parametrize("with_patch", [False, True])
def test_regions_of_real_frames_lie_within_three_sigma(samples, name, with_patch):
    with open_recording(samples / name) as recording:
        frames, times = recording.read(0, recording.count), recording.times - recording.times[0]
    shape = frames.shape[1:]
    patch = area(slice(0, 16), slice(0, 16), shape) if with_patch else None
    regions = [area(slice(y, y + 20), slice(x, x + 20), shape) for y in (0, 40) for x in (20, 45)]
    regions.append(area(slice(16, None), slice(None), shape))
    scores = []
    for frequency in (1.3, 2.3, 3.7, 4.7, 9.1, 12.3):
        film = frames + 300 * wave_of(times, frequency)
        phases = measure(film, times, frequency, patch)
        for phase, std in (reading(phases, region) for region in regions):
            scores.append(wrap(phase - (0 if with_patch else PHASE)) / std)
    assert np.abs(scores).max() < 3
    assert 0.5 < rms(scores) < 1.3


def test_series_of_very_different_sizes_keep_their_own_uncertainty():
    frames = 100 * wave_of(TIMES)[:, 0] + white(np.random.default_rng(0), (300, 60))
    wave = demodulate(frames * np.geomspace(1e-3, 1e3, 60), TIMES, FREQUENCY, switch_on=0.0)
    assert wave.phase_std == pytest.approx(np.sqrt(2 / 300) / 100, rel=0.8)


@pytest.mark.parametrize("level", [60000, np.finfo(np.float32).min, np.nan])
def test_a_pixel_that_jumps_out_of_range_spoils_no_other(level):
    frames = 1000 + 20 * wave_of(TIMES) + white(np.random.default_rng(0), (300, *SHAPE))
    frames = frames.astype(np.float32)
    clean = demodulate(frames, TIMES, FREQUENCY)
    frames[150:, 3, 3] = level
    wave = demodulate(frames, TIMES, FREQUENCY, saturation=50000)
    assert np.flatnonzero(np.isnan(wave.phase_std)).tolist() == [3 * SHAPE[1] + 3]
    assert np.nanmedian(wave.phase_std) == pytest.approx(np.median(clean.phase_std), rel=0.02)
    assert wave.shared_std == pytest.approx(clean.shared_std, rel=0.2)
