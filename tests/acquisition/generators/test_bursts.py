"""What really arrives at the source and at the camera."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acquisition import DeviceError, SettingRefused, SourceLimits, Timing
from simulators.signal import Signal
from tests.acquisition.generators.rig import (
    BURST,
    CLOCKING,
    ONE_OF_EACH,
    SCPI,
    SERIAL,
    light,
    rig,
)

TROUGH = math.radians(270)
LIT = Signal("sine", 2.5, 0.0, 2.0, TROUGH, 100, 0.0)
DARK = Signal()


@pytest.mark.parametrize("load", ["high", "50 ohm"])
@pytest.mark.parametrize("waveform", ["sine", "square"])
@pytest.mark.parametrize("model", SCPI)
def test_a_burst_starts_and_rests_low_and_fires_the_trigger(model, waveform, load):
    asked = replace(BURST, waveform=waveform, low=0.2, frame_rate=None)
    with rig(model, SourceLimits(0.2, 2.0, load)) as (source, instrument, events):
        assert light(source, Timing.TRIGGER, asked) == asked
        source.off()
        burst = Signal(waveform, 2.5, 0.2, 2.0, TROUGH, 100, 0.2)
        assert events == [Signal(idle=0.2), burst, "trigger", DARK]
        assert model in source.identity
        assert instrument.errors == [] or model == "SDG1032X"  # which cannot be asked for them


@pytest.mark.parametrize("load", ["high", "50 ohm"])
@pytest.mark.parametrize("channel", [1, 2])
@pytest.mark.parametrize("model", SERIAL)
def test_serial_models_run_continuously_at_the_real_volts(model, channel, load):
    asked = replace(BURST, frequency=0.012345, waveform="square", low=0.2)
    with rig(model, SourceLimits(0.2, 2.0, load), channel=channel) as (source, instrument, _):
        assert light(source, Timing.PATCH, asked) == asked
        assert replace(instrument.signal, start_phase=0) == Signal("square", 0.012345, 0.2, 2.0)
        assert not source.finite_bursts
        source.off()
        assert instrument.signal == DARK
        assert instrument.channels[3 - channel].on  # as it came up


@pytest.mark.parametrize("channel", [1, 2])
@pytest.mark.parametrize("model", CLOCKING)
def test_the_other_channel_clocks_the_camera_for_the_whole_burst(model, channel):
    with rig(model, channel=channel) as (source, instrument, events):
        actual = light(source, Timing.CLOCK, replace(BURST, frame_rate=29.97))
        source.off()
        assert actual.frame_rate == 29.97
        # 40 s at 29.97 Hz are 1198.8 frames.
        assert [e for e in events if e != "trigger"] == [LIT, (29.97, 1199), DARK, (0, 0)]
        assert not any(each.on for each in instrument.channels.values())


@pytest.mark.parametrize("model", SCPI)
def test_camera_sync_waits_for_the_camera(model):
    with rig(model) as (source, instrument, events):
        light(source, Timing.CAMERA_SYNC)
        assert instrument.output_on
        assert events == []
        instrument.external_trigger()
        instrument.external_trigger()  # the next frame does not restart it
        assert [event for event in events if event != "trigger"] == [LIT]
        assert not source.finite_bursts  # a camera left streaming would fire it again


@pytest.mark.parametrize("timing", [Timing.TRIGGER, Timing.CAMERA_SYNC, Timing.PATCH])
@pytest.mark.parametrize("model", ["33522B", "DG1062Z", "DG832", "SDG2042X"])
def test_the_unused_channel_is_left_alone(model, timing):
    with rig(model, channel=2) as (source, instrument, events):
        instrument.channels[1].on = True
        before = replace(instrument.channels[1])
        light(source, timing)
        instrument.external_trigger()
        source.close()
        assert instrument.channels[1] == before
        assert events == [LIT, *["trigger"] * (timing == Timing.TRIGGER), DARK]


@pytest.mark.parametrize("model", SCPI)
def test_whatever_the_last_user_left_is_undone(model):
    with rig(model) as (source, instrument, events):
        channel = instrument.channels[1]
        channel.on = channel.inverted = channel.burst = True
        channel.shape, channel.amplitude, channel.offset = "square", 0.5, -9.0
        channel.declared_load, channel.burst_mode, channel.phase = 75.0, "gated", 90.0
        if model.startswith(("335", "336", "DG8", "AFG")):
            channel.limited, channel.ceiling = True, -8.0
        if model == "DG1062Z":
            channel.rests_at = "top"
        instrument.errors.extend([-113, -222])
        light(source, Timing.PATCH)
        assert instrument.signal == LIT
        assert events.index(DARK) == events.index(LIT) - 1


@pytest.mark.parametrize("model", ["33522B", "DG832", "AFG3252C"])
def test_hardware_limits_hold_against_the_front_panel(model):
    with rig(model) as (source, instrument, _):
        light(source, Timing.PATCH, replace(BURST, high=1.0))
        instrument.panel("SOUR1:VOLT:HIGH 9")
        assert instrument.highest_voltage == 2.0


@pytest.mark.parametrize(
    ("model", "asked", "really"),
    [
        ("33522B", 0.0123456789, 0.012346),
        ("33522B", 123.456789, 123.456789),
        ("DG1062Z", 123.456789, 123.4568),
        ("SDG1032X", 123.456789, 123.457),
        ("jds6600", 0.0123456789, 0.012346),
        ("jds6600", 123.456789, 123.45679),
        ("fy6900-old", 12.3456789, 12.345679),
    ],
)
def test_the_frequency_returned_is_the_one_that_runs(model, asked, really):
    with rig(model) as (source, instrument, _):
        actual = light(source, Timing.PATCH, replace(BURST, frequency=asked))
        assert actual.frequency == instrument.signal.frequency == really


@pytest.mark.parametrize("load", ["high", "50 ohm"])
@pytest.mark.parametrize("model", ONE_OF_EACH)
@settings(max_examples=10)
@given(low=st.floats(0, 0.3), high=st.floats(0.4, 2.2))
def test_rounding_never_raises_a_level(model, load, low, high):
    with rig(model, SourceLimits(low, high, load)) as (source, instrument, _):
        actual = light(source, Timing.PATCH, replace(BURST, low=low, high=high))
        real = instrument.signal
        assert (actual.low, actual.high) == pytest.approx((real.low, real.high), abs=1e-9)
        assert max(0, low - 0.01) <= real.low <= low + 1e-9
        assert high - 0.02 <= real.high <= high + 1e-9


@pytest.mark.parametrize("model", ONE_OF_EACH)
def test_each_start_needs_its_own_prepare(model):
    with rig(model) as (source, instrument, _):
        light(source, Timing.PATCH)
        source.off()
        with pytest.raises(DeviceError, match="no burst ready"):
            source.start()
        assert not instrument.output_on
        source.prepare(replace(BURST, frequency=7.0, high=0.5))
        source.start()
        source.confirm()
        assert (instrument.signal.frequency, instrument.signal.high) == (7.0, 0.5)


@pytest.mark.parametrize(("model", "known"), [("33522B", False), ("DG1062Z", True)])
def test_a_square_whose_resting_level_is_unknown_is_not_trusted(model, known, caplog):
    with rig(model) as (source, _, _):
        source.connect(Timing.TRIGGER)
        for _ in range(2):
            source.prepare(replace(BURST, waveform="square"))
        assert source.finite_bursts == known
        assert caplog.text.count("not known to rest low") == (0 if known else 1)
        source.prepare(BURST)
        assert source.finite_bursts


def test_an_offset_past_the_jds6600s_real_range_is_refused():
    with rig("jds6600", SourceLimits(3.0, 5.0)) as (source, instrument, _):
        with pytest.raises(SettingRefused, match=r"offset as 2\.5 instead of 4"):
            light(source, Timing.PATCH, replace(BURST, low=3.0, high=5.0))
        assert not instrument.output_on
