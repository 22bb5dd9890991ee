"""What is refused, and that the output is off when it is."""

import math
import socket
from dataclasses import replace

import pytest

from acquisition import DeviceError, SettingRefused, SourceLimits, Timing
from acquisition.generators import VisaGenerator, serial_generator
from tests.acquisition.generators.rig import BURST, CLOCKING, LIMITS, SCPI, SERIAL, rig

CANNOT = [
    *((model, Timing.CLOCK, 1, "cannot clock") for model in SCPI if model not in CLOCKING),
    *((model, t, 1, "'patch'") for model in SERIAL for t in Timing if t != Timing.PATCH),
    ("33521B", Timing.PATCH, 2, "no channel 2"),
    ("AFG3252C", Timing.TRIGGER, 2, "channel 1 only"),
]


@pytest.mark.parametrize(("model", "timing", "channel", "remedy"), CANNOT)
def test_a_timing_that_the_model_lacks_is_refused_with_the_output_off(
    model, timing, channel, remedy
):
    with rig(model, channel=channel) as (source, instrument, _):
        for each in instrument.channels.values():
            each.on = True
        with pytest.raises(SettingRefused, match=remedy):
            source.connect(timing)
        assert not instrument.output_on
        with pytest.raises(DeviceError, match="not connected"):
            source.prepare(BURST)


@pytest.mark.parametrize(
    ("limits", "reason"),
    [
        (SourceLimits(-1.0, 1.0), "gives 0 V with its output off"),
        (SourceLimits(5.0, 0.0), "lights at a low voltage"),
        (SourceLimits(0.0, math.nan), "above off_level"),
        (SourceLimits(0.0, 10.5), "at most 10 V"),
        (SourceLimits(0.0, 6.0, "50 ohm"), "at most 5 V"),
    ],
)
def test_a_source_that_cannot_be_driven_safely_is_refused(limits, reason):
    with rig("33522B", limits) as (source, _, _), pytest.raises(SettingRefused, match=reason):
        source.connect(Timing.TRIGGER)


def test_connect_lists_every_fault():
    with rig("33521B", SourceLimits(-1.0, 12.0), channel=2) as (source, instrument, _):
        with pytest.raises(SettingRefused) as refusal:
            source.connect(Timing.CLOCK)
        lines = str(refusal.value).splitlines()
        assert len(lines) == 4
        assert all(instrument.resource in line for line in lines)


@pytest.mark.parametrize(
    ("model", "change", "reason"),
    [
        ("33522B", {"high": 2.001}, "max_level is 2 V"),
        ("jds6600", {"high": math.nan}, "max_level is 2 V"),
        ("33522B", {"low": -0.1}, "must be off_level"),
        ("33522B", {"low": 0.1}, "must be off_level"),
        ("jds6600", {"high": 0.01}, "at least 0.02 V above"),
        ("33522B", {"cycles": 0}, "at least 1"),
        ("33522B", {"cycles": math.inf}, "whole number"),
        ("33220A", {"cycles": 50_001}, "at most 50000 cycles"),
        ("DG1062Z", {"cycles": 1_000_001}, "at most 1000000 cycles"),
        ("DG1062Z", {"frequency": 0.001}, "within 0.002"),
        ("fy6900", {"frequency": math.nan}, "frequency of nan"),
        ("33522B", {"waveform": "SIN;:OUTP1 ON"}, "waveform"),
        ("33522B", {"frame_rate": None}, "frame rate"),
        ("33522B", {"frequency": 0.0}, "frequency of 0"),
        ("SDG2042X", {"cycles": 100_000}, "at most 1000000 frames"),
    ],
)
def test_a_bad_burst_is_refused_before_anything_is_sent(model, change, reason):
    with rig(model) as (source, instrument, _):
        source.connect(Timing.CLOCK if model in CLOCKING else Timing.PATCH)
        source.prepare(BURST)
        instrument.transcript.clear()
        with pytest.raises(SettingRefused, match=reason):
            source.prepare(replace(BURST, **change))
        with pytest.raises(DeviceError, match="no burst ready"):
            source.start()
        assert instrument.transcript == []


@pytest.mark.parametrize("model", ["DG852 Pro", "DG1022", "AFG1022", "SDG1032X Plus", "DG4162"])
def test_an_unknown_model_is_refused_by_name_and_sent_nothing(model):
    with rig("DG832") as (source, instrument, _):
        instrument.model = model
        with pytest.raises(DeviceError, match=rf"{model}.*Keysight.*Tektronix.*output is unknown"):
            source.connect(Timing.PATCH)
        source.close()
        assert set(instrument.commands) == {"*IDN?"}


def test_the_vendor_and_the_case_do_not_matter():
    with rig("33522B") as (source, instrument, _):
        instrument.identity = "Keysight Technologies, 33522b, MY1, 5.03"
        source.connect(Timing.CLOCK)
        assert source.identity == "Keysight Technologies 33522b MY1"


def test_the_jds6600_look_alike_with_other_registers_is_not_written_to():
    with rig("jds6600") as (source, instrument, _):
        instrument.megahertz = 80
        with pytest.raises(DeviceError, match=r"not a JDS6600.*output is unknown"):
            source.connect(Timing.PATCH)
        assert set(instrument.commands) == {":r00=0."}


def test_nothing_at_the_address(tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        resource = f"TCPIP::127.0.0.1::{silent.getsockname()[1]}::SOCKET"
        port = str(tmp_path / "absent")
        for address, source in [
            (resource, VisaGenerator(resource, LIMITS, timeout=0.2)),
            ("nonsense", VisaGenerator("nonsense", LIMITS)),
            (port, serial_generator(port, "FY6900", LIMITS)),
        ]:
            with source, pytest.raises(DeviceError, match="Check its power") as error:
                source.connect(Timing.PATCH)
            assert address in str(error.value)
            assert "\n" not in str(error.value)


def test_making_and_closing_a_driver_touch_nothing():
    with rig("33522B") as (source, instrument, _):
        source.close()
        assert instrument.transcript == []


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"model": "fy2300"}, "jds6600 or fy6900"),
        ({"channel": 3}, "1 or 2"),
        ({"timeout": 0}, "0 s"),
    ],
)
def test_bad_arguments(options, reason):
    with pytest.raises(ValueError, match=reason):
        serial_generator(**{"port": "none", "model": "fy6900", "limits": LIMITS, **options})
