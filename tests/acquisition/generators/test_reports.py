"""Behaviours that users of the real instruments have reported."""

import socket
import sys
from dataclasses import replace

import pytest
import usb.core

from acquisition import DeviceError, SourceLimits, Timing
from acquisition.generators import VisaGenerator, dialects, link, scpi, usb_support
from simulators.instruments import serve
from tests.acquisition.generators.rig import BURST, LIMITS, light, rig
from tests.acquisition.generators.test_bursts import LIT


@pytest.mark.parametrize("forewarned", [True, False])
def test_reads_that_fail_over_vxi11_after_a_change_of_mode(forewarned, monkeypatch):
    if not forewarned:
        monkeypatch.setattr(scpi, "DIALECTS", [replace(dialects.DIALECTS[-1], busy_after=None)])
    with (
        serve("AFG31052", vxi11=True) as instrument,
        VisaGenerator(instrument.resource, LIMITS) as source,
    ):
        instrument.panel('SOUR1:COMB:FEED "EXT"')
        light(source, Timing.TRIGGER)
        assert instrument.signal == LIT


def test_commands_are_not_held_back_by_nagles_algorithm():
    with rig("33522B") as (source, _, _):
        source.connect(Timing.PATCH)
        port = source._link._port
        connection = port.visalib.sessions[port.session].interface
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.parametrize("hertz", [454.07, 0.065536, 2.0, 2.3, 0.9999])
def test_an_fy6900_whose_readback_wraps_and_that_sends_empty_lines(hertz):
    with rig("fy6900-quirky") as (source, instrument, _):
        actual = light(source, Timing.PATCH, replace(BURST, frequency=hertz))
        assert actual.frequency == instrument.signal.frequency == hertz
        assert (actual.high, instrument.signal.high) == (2.0, 2.0)
        assert all("." in command for command in instrument.commands if command.startswith("WMF"))


def test_an_old_fy6900_is_not_taken_for_a_new_one_where_the_readback_would_wrap_to_0():
    with rig("fy6900-old") as (source, instrument, _):
        light(source, Timing.PATCH, replace(BURST, frequency=0.065536))
        assert instrument.signal.frequency == 0.065536


def test_a_tektronix_of_half_the_reach_gives_all_of_it():
    with rig("AFG3252C", SourceLimits(0.0, 2.5, "50 ohm")) as (source, instrument, _):
        instrument.panel("SOUR1:VOLT:LIM:HIGH 0.6")
        light(source, Timing.PATCH, replace(BURST, high=2.5))
        assert instrument.signal.high == 2.5


def test_a_sister_model_takes_a_named_dialect_with_a_warning(caplog):
    with serve("SDG2042X") as instrument:
        instrument.model = "SDG3202X"  # which reads COUNT back as COUNTER
        instrument.panel("C1:BTWV STATE,ON", "C1:BTWV TRSR,MAN", "C1:BTWV COUNT,9")
        with pytest.raises(DeviceError, match=r"`dialect`.*siglent-sdg2000x"):
            VisaGenerator(instrument.resource, LIMITS).connect(Timing.PATCH)
        with VisaGenerator(instrument.resource, LIMITS, dialect="siglent-sdg2000x") as source:
            light(source, Timing.TRIGGER)
            assert instrument.signal == LIT
    assert "'SDG3202X' is not listed" in caplog.text


@pytest.mark.parametrize(
    ("lacks", "platform", "words"),
    [
        ("pyusb", "linux", "pip install pyusb"),
        ("libusb", "linux", "pip install libusb-package"),
        ("device", "linux", "no USB device 0957:2c07"),
        ("access", "linux", 'udev rule.*"0957"'),
        ("access", "win32", "WinUSB"),
    ],
)
def test_the_missing_piece_of_usb_is_named(lacks, platform, words, monkeypatch):
    def no_manager():
        raise ValueError("No device found.")

    monkeypatch.setattr(link, "_resource_manager", no_manager)
    monkeypatch.setattr(usb_support, "load_libusb", lambda: None if lacks == "libusb" else "it")
    monkeypatch.setattr(usb.core, "find", lambda **_: None if lacks == "device" else "it")
    monkeypatch.setattr(usb_support, "sys", type("sys", (), {"platform": platform}))
    if lacks == "pyusb":
        monkeypatch.setitem(sys.modules, "usb.core", None)
    source = VisaGenerator(f"USB0::0x0957::0x2C07::{lacks}{platform}::INSTR", LIMITS)
    with pytest.raises(DeviceError, match=words):
        source.connect(Timing.PATCH)


def test_a_plain_install_has_libusb():
    assert usb_support.load_libusb() is not None
