import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import h5py
import numpy as np
import pytest
from numba.core import event
from scipy.io import loadmat

from _coatwave_errors import InputError
from processing import LockIn, PixelFlag, demodulate, phase_variance_factor, warm_up
from tests.processing.heating import SAMPLES, steady_wave, temperature


def clock(frequency, periods, start=0.0, rate=100.0, lost=0.03):
    times = start + np.arange(round(periods / frequency * rate)) / rate
    return times[np.random.default_rng(1).random(len(times)) >= lost]


def error(phase, truth):
    return np.angle(np.exp(1j * (phase - truth)), deg=True)


def worst_error(times, frequency, lags=(0.0,), gaps=(None,), **options):
    cases = [(sample, lag, gap) for sample in SAMPLES for lag in lags for gap in gaps]
    frames = np.transpose([temperature(s, times, frequency, lag, gap) for s, lag, gap in cases])
    truth = np.angle([steady_wave(sample, frequency, lag) for sample, lag, _ in cases])
    return np.abs(error(demodulate(frames, times, frequency, **options).phase, truth)).max()


def counts(times, frequency, amplitude=50.0, warming=500.0, noise=2.0, pixels=1500):
    random = np.random.default_rng(2)
    phase = random.uniform(-np.pi, np.pi, pixels)
    wave = amplitude * np.cos(2 * np.pi * frequency * times[:, None] + phase)
    drift = 30000 + warming * np.sqrt(times / times[-1])[:, None]
    return np.round(drift + wave + random.normal(0, noise, wave.shape)).astype(np.uint16), phase


def square_response(times, frequency):
    """A thick sample under a square wave: harmonic k has amplitude k^−1.5 and phase 0.3·k − π/4."""
    orders = np.arange(1, 600, 2)
    angles = orders * (2 * np.pi * frequency * times[:, None] + 0.3) - np.pi / 4
    return np.cos(angles) @ orders**-1.5


def test_the_thick_sample_of_these_tests_follows_the_textbook():
    assert steady_wave("thick", 1.0) == pytest.approx(-((2j * np.pi) ** -0.5), rel=1e-3)
    warming = temperature("thick", np.array([100.0]), 1.0) - steady_wave("thick", 1.0).real
    assert warming == pytest.approx(2 * np.sqrt(100 / np.pi), rel=1e-3)


WINDOWS = [(0.21, 2.4), (1.1, 2), (1.1, 4.3), (1.1, 30.4), (4.7, 10.3), (4.7, 300.3), (81, 1000.3)]


@pytest.mark.parametrize(("frequency", "periods"), WINDOWS)
def test_a_warming_sample_with_lost_frames_and_a_partial_period(frequency, periods):
    times = clock(frequency, periods, start=max(2 / frequency, 0.5))
    flaws = {"lags": (0.0, 0.1), "gaps": (None, 0.0, 1.0)}
    assert worst_error(times, frequency, **flaws) < 0.1
    for switch_on in (0.0, 0.05, -0.05):
        assert worst_error(times, frequency, switch_on=switch_on, **flaws) < 0.02


@pytest.mark.parametrize(("frequency", "periods"), [(0.21, 3), *WINDOWS[2:]])
def test_a_recording_that_starts_at_switch_on(frequency, periods):
    assert worst_error(clock(frequency, periods), frequency) < 0.1


def test_frames_before_switch_on_are_left_out():
    times = clock(1.1, 12, start=-2.0)
    signal = np.where(times > 0, temperature("thick", times.clip(0), 1.1), 0)
    wave = demodulate(signal, times, 1.1, switch_on=0.0)
    assert abs(error(wave.phase, np.angle(steady_wave("thick", 1.1)))) < 0.02


@pytest.mark.parametrize(("periods", "factor"), [(1, 3.3), (2, 1.35), (4, 1.2)])
def test_short_windows_long_after_switch_on_stay_precise(periods, factor):
    assert worst_error(clock(1.1, periods, start=60.0), 1.1, switch_on=0.0) < 0.02
    assert phase_variance_factor(1.1, 100, periods / 1.1, settling=60.0) < factor


@pytest.mark.parametrize("frequency", [1.3, 10.0, 61.0, 137.0, 1013.0])
def test_clean_input_is_exact_even_above_the_frame_rate(frequency):
    times = clock(1, 7.3)
    wave = demodulate(
        300 + times + 2 * np.cos(2 * np.pi * frequency * times - 2.5), times, frequency
    )
    assert wave.phase.shape == ()
    assert (wave.amplitude, wave.phase) == pytest.approx((2, -2.5), abs=1e-9)
    assert 0 < wave.phase_std < 1e-6


def test_phase_refers_to_epoch_times_as_given():
    times = 1.8e9 + np.arange(500) / 64
    cycles = np.array([float(Fraction(time) * Fraction(7.3) % 1) for time in times])
    assert demodulate(np.cos(2 * np.pi * cycles + 1), times, 7.3).phase == pytest.approx(
        1, abs=1e-9
    )


@pytest.mark.parametrize(("frequency", "periods"), [(1.1, 2.3), (10, 20.4), (81, 200.5)])
def test_a_lamps_harmonics_change_neither_phase_nor_uncertainty(frequency, periods):
    times = clock(frequency, periods)
    frames, _ = counts(times, frequency, amplitude=500, pixels=20)
    angle = 2 * np.pi * frequency * times[:, None]
    harmonics = sum(size * np.cos(k * angle + k) for k, size in {2: 75, 3: 15, 4: 5, 5: 2}.items())
    clean, lamp = (demodulate(frames + extra, times, frequency) for extra in (0.0, harmonics))
    assert np.abs(error(lamp.phase, clean.phase)).max() < 1e-4
    assert lamp.phase_std == pytest.approx(clean.phase_std, rel=1e-3)


def test_a_square_wave_gives_its_harmonics_with_honest_uncertainties():
    times = clock(1.13, 8.4, start=2.0)
    noise = np.random.default_rng(3).normal(0, 2, (len(times), 1000))
    frames = 60 * square_response(times, 1.13)[:, None] + noise
    lock_in = LockIn(1.13, (2, 9.5), switch_on=0, waveform="square", harmonics=(1, 3, 5))
    lock_in.add(frames, times)
    for k in (1, 3, 5):
        wave = lock_in.result(k)
        assert wave.amplitude.mean() == pytest.approx(60 * k**-1.5, rel=0.01)
        rms = np.sqrt(np.mean(error(wave.phase, 0.3 * k - np.pi / 4) ** 2))
        assert np.degrees(wave.phase_std.mean()) == pytest.approx(rms, rel=0.1)
    with pytest.raises(ValueError, match="harmonics"):
        lock_in.result(7)


@pytest.mark.parametrize(("frequency", "limit"), [(1.13, 0.02), (7.3, 0.05), (61.7, 0.05)])
def test_a_square_waves_aliased_harmonics_do_not_bias(frequency, limit):
    times = clock(1, 10.3)
    wave = demodulate(square_response(times, frequency), times, frequency, waveform="square")
    assert abs(error(wave.phase, 0.3 - np.pi / 4)) < limit


def test_a_harmonic_that_no_fit_can_part_from_the_signal_shows_in_the_uncertainty():
    times = clock(
        1, 20, start=0.005, rate=30, lost=0
    )  # harmonics 29 and 31 look just like the first
    wave = demodulate(square_response(times, 1), times, 1, waveform="square")
    assert 0.05 < abs(error(wave.phase, 0.3 - np.pi / 4)) < 2 * np.degrees(wave.phase_std) < 2


@pytest.mark.parametrize(
    ("periods", "amplitude", "warming", "noise"),
    [(1, 50, 0, 2), (2.2, 10, 20000, 1), (13, 3, 0, 1), (13, 300, 20000, 1), (13, 9000, 9000, 1)],
)
def test_the_stated_uncertainty_is_the_real_scatter(periods, amplitude, warming, noise):
    times = clock(1.3, periods, start=1.5)
    frames, truth = counts(times, 1.3, amplitude, warming, noise)
    wave = demodulate(frames, times, 1.3, switch_on=0.0)
    scores = np.radians(error(wave.phase, truth)) / wave.phase_std
    assert scores.std() == pytest.approx(1, abs=0.07)
    assert wave.mean == pytest.approx(frames.mean(axis=0))


@pytest.mark.parametrize(("periods", "settling"), [(2, 2.0), (3.3, None), (20, 0.5), (2, 100.0)])
def test_the_planned_uncertainty_is_the_stated_one(periods, settling):
    times = clock(1.3, periods, start=settling or 0.0, lost=0)
    frames, _ = counts(times, 1.3, amplitude=100, warming=0, noise=5)
    wave = demodulate(frames, times, 1.3, switch_on=None if settling is None else 0.0)
    factor = phase_variance_factor(1.3, 100, periods / 1.3, settling=settling)
    planned = np.sqrt(factor * 2 / len(times)) * 5 / 100
    assert np.sqrt(np.mean(wave.phase_std**2)) == pytest.approx(planned, rel=0.02)


def test_a_wave_lost_in_noise_says_so():
    times = clock(1.3, 6)
    wave = demodulate(counts(times, 1.3, amplitude=0)[0], times, 1.3)
    assert np.median(wave.phase_std) > 0.7
    assert wave.phase_std.min() > 0.2


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_bad_pixels_are_flagged_and_spoil_no_others(dtype):
    times = clock(1.3, 4)
    frames = counts(times, 1.3, pixels=40)[0].astype(dtype)
    clean = demodulate(frames, times, 1.3)
    frames[:, 1], frames[77, 2] = 1234, 65535
    expected = {1: PixelFlag.DEAD, 2: PixelFlag.SATURATED}
    if dtype is np.float32:
        frames[0, 3], frames[200, 4], frames[:, 5] = np.nan, np.inf, np.nan
        expected |= dict.fromkeys((3, 4, 5), PixelFlag.INVALID)
    wave = demodulate(frames, times, 1.3, saturation=None if dtype is np.uint16 else 65535)
    assert {p: flag for p, flag in enumerate(wave.flags) if flag} == expected
    good = wave.flags == 0
    assert np.isnan(wave.phase[~good]).all()
    assert (wave.phase[good] == clean.phase[good]).all()
    assert wave.phase_std[good] == pytest.approx(clean.phase_std[good], rel=0.1)


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "i4", "u8", "f2", ">f4", "f8"])
def test_any_real_dtype_and_layout(dtype):
    times = clock(1.3, 4)
    frames = (counts(times, 1.3, warming=20, pixels=12)[0] - 29900).reshape(-1, 3, 4)
    expected = demodulate(frames.astype(float), times, 1.3).phase
    awkward = np.asfortranarray(frames.astype(dtype))
    awkward.flags.writeable = False
    assert demodulate(awkward, times, 1.3).phase == pytest.approx(expected, abs=1e-6)


def test_blocks_of_any_length_threads_and_files_agree(tmp_path):
    times = clock(1.3, 3)
    frames, truth = counts(times, 1.3, pixels=18000)
    np.save(tmp_path / "frames.npy", frames)

    def streamed(length):
        lock_in = LockIn(1.3, (times[0], times[-1]))
        for start in range(0, len(times), length):
            block = frames[start : start + length].copy()
            lock_in.add(block, times[start : start + length])
            block[:] = 0
        return lock_in.result()

    with h5py.File(tmp_path / "frames.h5", "w") as file, ThreadPoolExecutor(3) as pool:
        stored = (file.create_dataset("f", data=frames), np.load(tmp_path / "frames.npy", "r"))
        waves = [*pool.map(streamed, (1, 7, 100)), *(demodulate(s, times, 1.3) for s in stored)]
    for wave in waves:
        assert np.abs(error(wave.phase, truth)).max() < 2
        assert np.abs(error(wave.phase, waves[0].phase)).max() < 1e-3
        assert np.allclose(wave.phase_std, waves[0].phase_std, rtol=1e-2)


def test_memory_does_not_grow_with_the_frames():
    block = np.zeros((50, 500), np.uint16)
    lock_in = LockIn(1.3, (0, 100))
    held = []
    tracemalloc.start()
    for index in range(120):
        lock_in.add(block, (50 * index + np.arange(50)) / 100)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] < 1.2 * held[12]


def test_nothing_is_compiled_after_warm_up():
    warm_up()
    times = clock(1.3, 3)
    frames = counts(times, 1.3, pixels=80)[0]
    image = np.asfortranarray(frames.reshape(-1, 8, 10))
    lock_in = LockIn(1.3, (times[0], times[-1]), patch=np.tri(10, 8, -5, bool).T)
    with event.install_recorder("numba:compiler_lock") as compiled:
        for variant in (frames, frames[:, ::2], frames.astype(np.float32), frames[:, 0], image):
            demodulate(variant, times, 1.3, waveform="square")
        lock_in.add(image, times)
        lock_in.result()
    assert not compiled.buffer


@pytest.mark.parametrize(
    ("frames", "times", "frequency", "words"),
    [
        (np.zeros((4, 100)), np.arange(100), 0.1, "first axis"),
        (np.zeros(100, complex), np.arange(100), 0.1, "real numbers"),
        (np.zeros(3), [0, np.nan, 2], 0.1, "frame 1"),
        (np.zeros(100), np.zeros(100), 0.1, "span some time"),
        (np.zeros(100), np.arange(100), -1, "positive"),
        (np.zeros(0), [], 1, "too few"),
        (np.zeros(4), np.arange(4), 0.3, "too short"),
    ],
)
def test_bad_input_is_named(frames, times, frequency, words):
    with pytest.raises(ValueError, match=words):
        demodulate(frames, times, frequency)


def test_a_real_battery_cell_lags_its_current_by_a_quarter_period(samples):
    run = loadmat(samples / "SRun4c.mat")["RunM"]
    cell, current = demodulate(run[:, [2, 5]], run[:, 0], 1 / 100.04).phase
    assert 85 < error(cell, current) < 95


def test_a_stray_time_is_refused_by_its_frame():
    times = np.concatenate([[0], 21600 + np.arange(119) * 0.114])
    with pytest.raises(InputError, match="from frame 0 to frame 1"):
        demodulate(np.random.default_rng(0).random((120, 8, 8)), times, 1.1)
