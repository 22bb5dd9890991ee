import numpy as np
import pytest

from processing.recordings import Recording, find_frequency, open_recording
from tests.processing.heating import temperature


def scene(count=400, seed=0, warming=300.0):
    random = np.random.default_rng(seed)
    times = np.flatnonzero(random.random(count) > 0.03) / 50
    frames = 8000 + warming * np.sqrt(times + 0.5)[:, None, None] * np.linspace(0.5, 1, 20)
    return frames + random.normal(0, 2, (len(times), 16, 20)), times


def found(frames, times):
    return find_frequency(Recording.from_array(frames, times, "scene"))


@pytest.mark.parametrize(
    ("frequency", "amplitude", "part", "cycles_off"),
    [
        (3.217, 20, np.s_[:, :], 0.001),
        (10.0, 20, np.s_[:, :], 0.001),
        (3.217, 0.15, np.s_[:, :], 0.15),  # no single pixel shows it, even over all frames
        (17.9, 1.0, np.s_[2:5, 3:6], 0.15),
        (0.3, 40, np.s_[:, :], 0.01),
    ],
)
def test_a_wave_on_a_warming_sample(frequency, amplitude, part, cycles_off):
    frames, times = scene()
    angle = 2 * np.pi * frequency * times[:, None, None]
    frames[:, *part] += amplitude * (np.cos(angle + 1) + 0.15 * np.cos(2 * angle))
    frames[:, 0, 0], frames[5, 9, 9] = np.nan, np.inf
    assert found(frames, times) == pytest.approx(frequency, abs=cycles_off / 8)


def test_the_fundamental_of_a_square_wave():
    frames, times = scene()
    frames += 10 * np.sign(np.sin(2 * np.pi * 1.37 * times))[:, None, None]
    assert found(frames, times) == pytest.approx(1.37, abs=0.002)


def test_a_noiseless_sample_from_switch_on():
    times = np.arange(300) / 50
    frames = temperature("thick", times, 1.1).reshape(-1, 1, 1)
    assert found(frames, times) == pytest.approx(1.1, abs=1e-4)


@pytest.mark.parametrize("disturbance", ["none", "wandering", "step", "flicker"])
def test_no_wave_is_an_answer(disturbance):
    frames, times = scene(seed=1)
    frames += {
        "none": 0 * times,
        "wandering": np.random.default_rng(2).normal(0, 3, len(times)).cumsum(),
        "step": 40.0 * (times > 3),
        "flicker": np.round(times * 50) % 2,
    }[disturbance][:, None, None]
    assert found(frames, times) is None


def test_constant_and_smooth_frames_hold_no_wave():
    times = np.arange(200) / 50
    for level in (0 * times, 5 + times, np.exp(-times)):
        assert found(level.reshape(-1, 1, 1), times) is None


@pytest.mark.parametrize("name", ["rec.sfmov", "PyradiSampleLWIR.ptw", "SampleSEQ.seq"])
def test_real_recordings_without_a_wave(samples, name):
    with open_recording(samples / name, frame_rate=400) as recording:
        assert find_frequency(recording) is None


def test_the_period_of_a_real_battery_cell(samples):
    with open_recording(samples / "SRun4c.mat", frame_rate=1, time_axis=0) as recording:
        mean_temperature = recording.read(0, recording.count)[:, :, 2:3]
        assert 1 / found(mean_temperature, recording.times) == pytest.approx(100.04, abs=0.15)
