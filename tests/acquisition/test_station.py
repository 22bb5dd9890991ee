"""Bursts and the safety rules, on the simulated bench."""

import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from acquisition import (
    DeviceError,
    DeviceLost,
    Frame,
    Overheated,
    SettingRefused,
    SourceMayBeOn,
    Station,
    Step,
    Timing,
)
from acquisition.buffering import ReadAhead
from acquisition.interrupts import signals_deferred
from acquisition.timeline import Timeline
from simulators import PRESETS, Bench, Signal

STEP = Step(5.0, settling=0.5, duration=2.0)


def bench_with(paced=False, **flaws):
    return Bench(replace(PRESETS["cooled"], **{"lost_frames": 0.0, **flaws}), (8, 8), paced=paced)


def station_on(bench, timing=Timing.CLOCK, **options):
    return Station(bench.camera, bench.source, bench.preset.limits, timing, **options)


def capture(station, step=STEP):
    with station.burst(step) as burst:
        return burst, np.concatenate([block.times for block in burst])


@pytest.mark.parametrize("timing", Timing)
def test_times_are_mid_exposure_since_switch_on(timing):
    bench = bench_with(clock_ppm=0.0)
    with station_on(bench, timing) as station:
        burst, times = capture(station)
        assert not bench.lit
    assert times == pytest.approx(0.5005 + np.arange(200) / 100, abs=1e-7)
    counts = burst.counts
    assert (counts.kept, counts.lost, counts.problem()) == (200, 0, None)


def test_power_is_a_share_of_the_rigs_span():
    bench = bench_with()
    with station_on(bench) as station:
        capture(station, replace(STEP, power=0.4))
        with pytest.raises(ValueError, match="power"):
            station.burst(replace(STEP, power=1.01))
    assert bench.highest_voltage == 2.0


def test_a_source_that_reads_back_more_than_the_limit_is_never_fired():
    bench = bench_with()
    prepare = bench.source.prepare
    bench.source.prepare = lambda request: replace(prepare(request), high=2 * request.high)
    with station_on(bench) as station, pytest.raises(SettingRefused, match="10 V"):
        station.burst(STEP)
    assert bench.highest_voltage == 0.0


def test_an_unarmed_station_gives_no_light():
    with station_on(bench_with(), armed=False) as station, pytest.raises(ValueError, match="armed"):
        station.burst(STEP)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError, ZeroDivisionError])
@pytest.mark.parametrize("paced", [False, True])
def test_any_error_in_the_reader_turns_the_source_off(error, paced):
    bench = bench_with(paced)
    with station_on(bench) as station:
        with pytest.raises(error), station.burst(Step(5.0, 0.0, 600.0)) as burst:
            next(iter(burst))
            assert bench.lit
            raise error
        assert not bench.lit


def test_the_light_goes_off_while_the_reader_is_stuck_and_no_frame_is_lost():
    bench = bench_with(paced=True)
    went_off, off = threading.Event(), bench.source.off
    with station_on(bench) as station, station.burst(Step(10.0, 0.0, 0.4)) as burst:
        bench.source.off = lambda: (off(), went_off.set())
        assert went_off.wait(30)
        assert sum(len(block.times) for block in burst) == 40


def test_without_a_cable_a_generator_that_is_slow_to_fire_does_not_use_up_the_settling():
    bench, seen = bench_with(paced=True, start_delay=0.0), []
    start, read = bench.source.start, bench.camera.read
    bench.source.start = lambda: (time.sleep(0.7), start(), seen.append(bench.now))
    bench.camera.read = lambda timeout: (seen.append(frame := read(timeout)), frame)[1]
    with station_on(bench, Timing.PATCH) as station:
        capture(station, Step(10.0, settling=0.1, duration=0.2))
    fired = next(each for each in seen if isinstance(each, float))
    assert seen[-1].time > bench.camera_time(fired)  # the frame that ends the window


def test_both_failed_devices_are_named_at_once():
    bench = bench_with()
    bench.camera.unplugged = bench.source.unplugged = True
    with pytest.raises(DeviceError, match=r"(?s)generator.*\n.*camera"), station_on(bench):
        pass


def test_a_source_that_cannot_be_reached_may_be_on():
    bench = bench_with()
    with pytest.raises(SourceMayBeOn), station_on(bench) as station, station.burst(STEP):
        bench.source.unplugged = True


def test_a_missing_trigger_cable_is_named(monkeypatch):
    monkeypatch.setattr("acquisition.burst.SILENCE_SECONDS", 0.1)
    bench = bench_with()
    bench.camera.read = lambda timeout: None
    with station_on(bench) as station:
        with pytest.raises(DeviceLost, match="trigger cable"):
            capture(station)
        assert not bench.lit


def test_a_camera_that_ignores_its_trigger_is_found_before_the_light_is_on():
    bench = bench_with()
    connect = bench.camera.connect
    bench.camera.connect = lambda timing: connect(Timing.PATCH)
    with station_on(bench) as station, pytest.raises(DeviceError, match="before it was triggered"):
        capture(station)
    assert bench.highest_voltage == 0.0


def test_a_hot_sample_stops_the_burst():
    bench = bench_with(irradiance=40_000.0)
    with station_on(bench, max_temperature=333.15) as station:
        with pytest.raises(Overheated, match="60 °C"):
            capture(station, Step(5.0, 0.5, 60.0))
        assert not bench.lit
    # A thick sample warms by 2q√(t/π)/e: 40 K takes about 1.3 s here.
    assert bench.now < 3.0


def test_stuck_pixels_are_no_hot_spot():
    bench = Bench(replace(PRESETS["cooled"], dead_pixels=0.02), (32, 32))
    with station_on(bench, max_temperature=333.15) as station:
        assert capture(station)[0].counts.kept > 190


def test_a_temperature_limit_beyond_the_cameras_range_is_refused():
    with (
        pytest.raises(SettingRefused, match="saturates"),
        station_on(bench_with(), max_temperature=900),
    ):
        pass


@pytest.mark.parametrize(
    ("flaws", "words"),
    [
        ({"lost_frames": 0.3}, "lost"),
        ({"shutter_interval": 2.0, "shutter_duration": 1.3}, "shutter correction"),
    ],
)
def test_a_spoilt_window_says_why(flaws, words):
    with station_on(bench_with(**flaws)) as station:
        assert words in capture(station)[0].counts.problem()


def frame(number, stamp):
    return Frame(np.zeros((1, 1)), stamp, number)


def test_a_missed_clock_pulse_shows_in_the_timestamps():
    timeline = Timeline(Timing.CLOCK, 50.0, settling=0.0)
    stamps = [7.0, 7.0201, 7.0602, 7.0803]  # a camera whose own clock is fast
    assert [timeline.place(frame(*pair)) for pair in enumerate(stamps)] == [0, 0.02, 0.06, 0.08]


def test_coarse_timestamps_give_a_start_with_an_uncertainty():
    timeline = Timeline(Timing.TRIGGER, 29.97, settling=2.0)
    for number in range(3, 90):  # the first three are lost
        placed = timeline.place(frame(number, round(100.0004 + number / 29.97, 3)))
    assert placed == pytest.approx(89 / 29.97, abs=6e-4)
    # Steps of 1 ms scatter by 0.29 ms; the end of a line through 58 of them by 2/√58 of that.
    assert timeline.origin_std == pytest.approx(2 * 0.29e-3 / 58**0.5, rel=0.2)


def test_a_clock_that_jumps_back_is_a_fault():
    timeline = Timeline(Timing.TRIGGER, 50.0, settling=1.0)
    timeline.place(frame(0, 5.0))
    with pytest.raises(DeviceError, match="backwards"):
        timeline.place(frame(1, 4.0))


def test_a_full_buffer_drops_items_rather_than_wait():
    reader = ReadAhead(iter(range(100)), capacity=10)
    reader.join()
    assert list(reader) == list(range(10))


def test_an_interrupt_waits_for_the_end_of_the_block():
    reached = []
    with pytest.raises(KeyboardInterrupt), signals_deferred():
        signal.raise_signal(signal.SIGINT)
        reached.append(True)
    assert reached


def test_the_station_puts_signal_handlers_back():
    before = signal.getsignal(signal.SIGTERM)
    with station_on(bench_with()), pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_frozen_image_does_not_keep_the_source_on_unwatched():
    bench = bench_with(shutter_interval=100.0, shutter_duration=99.0)
    with station_on(bench) as station:
        with pytest.raises(DeviceLost, match="froze"):
            capture(station, Step(5.0, 20.0, 60.0))
        assert not bench.lit
    assert bench.now < 6.5


def test_at_rest_the_source_is_turned_off_again_and_a_lost_camera_noticed(monkeypatch):
    monkeypatch.setattr("acquisition.station.CONFIRM_SECONDS", 0.0)
    bench = bench_with()
    with station_on(bench) as station:
        bench.drive(Signal(idle=3.0))  # someone at the generator's panel
        station.rest()
        assert not bench.lit
        bench.camera.unplugged = True
        with pytest.raises(DeviceLost):
            station.rest()
