from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from acquisition import DeviceError, DeviceLost, Modulation, SettingRefused, SourceMayBeOn, Timing
from simulators import Bench
from tests.simulators.closed_forms import (
    PAINT,
    STEEL,
    degrees_apart,
    ideal_bench,
    lock_in,
    painted,
    surface_wave,
)

BURST = Modulation(4.7, "sine", low=0.0, high=5.0, cycles=40, frame_rate=80.0)


def connected(bench, timing):
    bench.camera.connect(timing)
    bench.source.connect(timing)
    return bench.camera, bench.source


def fire(bench, timing, modulation=BURST):
    camera, source = connected(bench, timing)
    source.prepare(modulation)
    for device in (source, camera) if timing is Timing.CAMERA_SYNC else (camera, source):
        device.start()
    return camera, source


def read(camera, count):
    return [camera.read(5.0) for _ in range(count)]


def delay_of_the_light(bench, timing):
    """Seconds by which the wave lags the one expected from the first frame's time."""
    bench.place(painted())
    frames = read(fire(bench, timing)[0], 600)
    times = np.array([frame.time - frames[0].time for frame in frames])[200:]
    wave = lock_in(np.array([frame.pixels for frame in frames[200:]]), times, 4.7)[0, 0]
    return -np.angle(wave / -surface_wave([(60e-6, *PAINT)], STEEL, 4.7)) / (2 * np.pi * 4.7)


@pytest.mark.parametrize(
    ("timing", "delay"),
    [(Timing.TRIGGER, -1e-3), (Timing.CLOCK, -1e-3), (Timing.CAMERA_SYNC, 1e-3)],
)
def test_a_cable_ties_the_first_frame_to_the_burst(timing, delay):
    bench = ideal_bench(irradiance=1e5, trigger_delay=1e-3, start_delay=0.05, clock_offset=77.0)
    assert delay_of_the_light(bench, timing) == pytest.approx(delay, abs=5e-6)


def test_without_a_cable_each_burst_starts_at_another_unknown_time():
    bench = ideal_bench(irradiance=1e5, start_delay=0.05)
    delays = [delay_of_the_light(bench, Timing.PATCH) for _ in range(3)]
    assert 0.025 <= min(delays) < max(delays) - 1e-3 < 0.049


def test_the_patch_shows_the_phase_of_the_light():
    bench = Bench("bolometer", (2, 400), patch=(0, 0, 200, 2))
    bench.place(painted())
    frames = read(fire(bench, Timing.PATCH, Modulation(1.1, "sine", 0, 10, 30))[0], 1000)[200:]
    times = np.array([frame.time for frame in frames])
    wave = lock_in(np.array([frame.pixels for frame in frames]), times, 1.1)[0]
    expected = surface_wave([(60e-6, *PAINT)], STEEL, 1.1) / surface_wave([], PAINT, 1.1)
    assert degrees_apart(wave[200:].mean() / wave[:200].mean(), expected) < 0.15


@pytest.mark.parametrize("timing", [Timing.TRIGGER, Timing.CLOCK])
def test_no_frames_come_before_the_trigger_or_after_a_missed_one(timing):
    camera, source = connected(ideal_bench(), timing)
    source.prepare(BURST)
    source.start()
    camera.start()
    assert camera.read(0.01) is None
    source.prepare(BURST)
    with ThreadPoolExecutor(1) as reader:
        waiting = reader.submit(camera.read, 30.0)
        source.start()
        assert waiting.result().number == 0
    source.off()
    camera.read(0)
    assert (camera.read(0) is None) == (timing is Timing.CLOCK)


def test_the_frame_clock_ends_with_the_burst():
    camera, _ = fire(ideal_bench(), Timing.CLOCK, replace(BURST, frequency=3.0, cycles=2))
    assert len(list(iter(lambda: camera.read(0), None))) == 54  # 2/3 s at 80 frames/s


def test_a_synced_burst_waits_for_the_camera():
    bench = ideal_bench()
    camera, source = connected(bench, Timing.CAMERA_SYNC)
    source.prepare(BURST)
    source.start()
    bench.advance(100)
    assert not bench.lit
    camera.start()
    assert bench.lit


@pytest.mark.parametrize(("timing", "period"), [(Timing.CLOCK, 1.001 / 80), (Timing.TRIGGER, 0.01)])
def test_frames_follow_their_clock_and_lost_ones_leave_gaps(timing, period):
    bench = ideal_bench(clock_ppm=1000.0, clock_offset=50.0, lost_frames=0.2)
    frames = read(fire(bench, timing)[0], 400)
    numbers = np.array([frame.number for frame in frames])
    assert [frame.time for frame in frames] == pytest.approx(50.1001 + numbers * period, abs=1e-9)
    assert np.all(np.diff(numbers) > 0)
    assert 460 < numbers[-1] < 540


def test_the_first_frame_can_be_lost():
    bench = ideal_bench(lost_frames=0.5)
    firsts = {fire(bench, Timing.TRIGGER)[0].read(1).number for _ in range(12)}
    assert min(firsts) == 0 < max(firsts)


@pytest.mark.parametrize("preset", ["cooled", "bolometer"])
def test_a_seed_repeats_every_count(preset):
    def record(seed):
        bench = Bench(preset, (8, 8), seed=seed)
        return [(f.time, f.pixels.tolist()) for f in read(fire(bench, Timing.PATCH)[0], 30)]

    assert record(1) == record(1) != record(2)


def test_the_camera_describes_itself():
    camera, _ = fire(Bench("bolometer", (16, 24)), Timing.PATCH)
    scale, offset = camera.info.kelvin
    pixels = camera.read(1).pixels
    assert (pixels.shape, camera.info.frame_rate, camera.info.waits) == ((16, 24), 50, True)
    assert np.median(pixels) * scale + offset == pytest.approx(293.15, abs=0.1)


def test_a_paced_camera_keeps_real_time_and_loses_unread_frames():
    bench = ideal_bench(options={"paced": True}, frame_rate=1000.0)
    camera, _ = fire(bench, Timing.TRIGGER)
    assert not camera.info.waits
    bench.advance(0.2)
    frames = read(camera, 100)
    assert frames[0].number > 100
    assert frames[-1].time <= bench.now


def test_samples_change_from_another_thread_in_mid_burst():
    bench = ideal_bench()
    camera, _ = fire(bench, Timing.CLOCK)
    samples = [painted(40e-6), painted(80e-6)]
    with ThreadPoolExecutor(1) as line:
        placed = line.map(bench.place, samples * 100)
        counts = np.array([frame.pixels for frame in read(camera, 300)])
        list(placed)
    assert 29315 <= counts.min() < counts.max() < 31000


@pytest.mark.parametrize(
    "change",
    [
        {"high": 5.01},
        {"low": -0.01},
        {"high": np.nan},
        {"frequency": 1e-8},
        {"cycles": 0},
        {"waveform": "ramp"},
        {"frame_rate": None},
        {"frame_rate": 2000.0},
    ],
)
def test_a_refused_burst_cannot_be_started(change):
    bench = Bench("cooled", (2, 2))
    _, source = connected(bench, Timing.CLOCK)
    source.prepare(BURST)
    with pytest.raises(SettingRefused):
        source.prepare(replace(BURST, **change))
    with pytest.raises(DeviceError, match="Prepare"):
        source.start()
    assert (bench.lit, bench.highest_voltage) == (False, 0.0)


def test_frequency_is_rounded_to_a_microhertz():
    _, source = connected(ideal_bench(), Timing.TRIGGER)
    assert source.prepare(replace(BURST, frequency=1 / 3)).frequency == 0.333333


@pytest.mark.parametrize("low", [0.0, 1.0])
def test_a_burst_rests_at_its_low_level_until_the_source_is_closed(low):
    bench = ideal_bench()
    _, source = fire(bench, Timing.TRIGGER, replace(BURST, low=low))
    assert bench.lit
    bench.advance(9)
    assert bench.lit == (low > 0)
    source.close()
    source.close()
    assert (bench.lit, bench.highest_voltage) == (False, 5.0)


def test_unplugged_devices_say_so_and_can_be_connected_again():
    bench = ideal_bench()
    camera, source = fire(bench, Timing.TRIGGER)
    camera.unplugged = source.unplugged = True
    for call, error in [
        (lambda: camera.read(1), DeviceLost),
        (source.confirm, DeviceLost),
        (source.off, SourceMayBeOn),
        (source.close, SourceMayBeOn),
        (lambda: source.connect(Timing.TRIGGER), DeviceError),
    ]:
        with pytest.raises(error, match="Simulated"):
            call()
    camera.close()
    assert bench.lit
    camera.unplugged = source.unplugged = False
    connected(bench, Timing.PATCH)
    assert not bench.lit
    camera.start()
    assert camera.read(1).number == 0
