"""Nothing that a user's own class reports is taken on trust."""

import math
from dataclasses import replace

import pytest

from acquisition import DeviceError, SettingRefused, Timing
from tests.acquisition.test_station import STEP, bench_with, capture, station_on


@pytest.mark.parametrize(
    "change",
    [
        *({name: math.nan} for name in ("low", "high", "frequency", "cycles", "frame_rate")),
        {"low": -5.0},
        {"high": -5.0},
        {"high": -math.inf},
        {"low": 0.5},
        {"high": 4.0},  # within the rig's limit, but twice what was asked
        {"high": "2"},
        {"frequency": 5e6},
        {"frequency": 0.0},
        {"frame_rate": 10.0},
        {"cycles": 3},
        {"cycles": 10**6},
        {"waveform": "square"},
        None,
    ],
)
def test_a_source_that_reads_back_another_burst_is_never_fired(change):
    bench = bench_with()
    prepare = bench.source.prepare
    bench.source.prepare = lambda request: change and replace(prepare(request), **change)
    with station_on(bench) as station, pytest.raises(SettingRefused, match="stayed off"):
        capture(station, replace(STEP, power=0.4))
    assert bench.highest_voltage == 0.0


def test_an_instruments_rounding_is_accepted():
    bench = bench_with()
    prepare = bench.source.prepare
    bench.source.prepare = lambda request: replace(prepare(request), low=-0.004, frequency=5.01)
    with station_on(bench) as station:
        assert capture(station)[0].modulation.frequency == 5.01


@pytest.mark.parametrize(
    "change", [{"frame_rate": math.nan}, {"exposure": -1.0}, {"kelvin": (math.nan, 0.0)}]
)
def test_a_camera_that_describes_itself_with_no_number_is_refused(change):
    camera = (bench := bench_with()).camera
    connect = camera.connect
    camera.connect = lambda t: (connect(t), setattr(camera, "info", replace(camera.info, **change)))
    with pytest.raises(DeviceError, match=next(iter(change))), station_on(bench):
        pass


def test_frames_without_a_time_end_the_burst():
    bench = bench_with()
    read = bench.camera.read
    bench.camera.read = lambda timeout: (frame := read(timeout)) and replace(frame, time=math.nan)
    with station_on(bench, Timing.TRIGGER) as station:
        with pytest.raises(DeviceError, match="time nan"):
            capture(station)
        assert not bench.lit


def test_a_burst_that_was_put_aside_fires_its_own_frequency():
    bench = bench_with()
    fired, prepare = [], bench.source.prepare
    bench.source.prepare = lambda request: fired.append(request.frequency) or prepare(request)
    with station_on(bench) as station:
        first = station.burst(STEP)
        station.burst(replace(STEP, frequency=9.0))
        with first:
            assert fired[-1] == 5.0


@pytest.mark.parametrize("timing", Timing)
def test_a_live_image_in_the_dark_and_then_a_burst(timing):
    bench = bench_with()
    with station_on(bench, timing) as station:
        station.burst(STEP)
        with station.live() as frames:
            assert next(frames).number < next(frames).number
        assert bench.highest_voltage == 0.0
        assert capture(station)[0].counts.kept == pytest.approx(200, abs=1)
