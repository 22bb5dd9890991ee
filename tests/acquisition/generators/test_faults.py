"""After any fault the output is off, or `SourceMayBeOn` has been raised."""

import math
import re
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from acquisition import DeviceError, DeviceLost, SettingRefused, SourceMayBeOn, Timing
from acquisition.generators import generator
from simulators.signal import Signal
from tests.acquisition.generators.rig import BURST, ONE_OF_EACH, SCPI, SERIAL, light, rig

SHORT = 0.2  # s, a timeout that tests wait out
CLOCKING = ["33522B", "SDG2042X"]  # the models whose faults are tried with both channels


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """A loaded machine must not make `off` give up."""
    monkeypatch.setattr(generator, "OFF_PATIENCE", 60.0)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(generator, "OFF_PATIENCE", 0.0)


def timing_of(model):
    return (
        Timing.CLOCK if model in CLOCKING else Timing.PATCH if model in SERIAL else Timing.TRIGGER
    )


def connect(source, instrument, model):
    while True:
        with suppress(DeviceError):  # a short timeout can expire on a loaded machine
            source.connect(timing_of(model))
            break
    instrument.highest_voltage = 0.0
    instrument.transcript.clear()


def burst(source):
    source.prepare(BURST)
    source.start()
    source.confirm()
    source.off()


def exchanges(model):
    """The commands of one whole burst with their replies, each with its place."""
    with rig(model) as (source, instrument, _):
        connect(source, instrument, model)
        burst(source)
    # A set-up asks many questions that are alike, so the first of each kind stands for all.
    kept, seen = [], set()
    for place, (command, reply) in enumerate(instrument.transcript, start=1):
        kind = re.sub(r"^\W*\w+?[12]:.*\?$|COUP.*", "a setting", command)
        if model in SERIAL or kind not in seen or place > len(instrument.transcript) - 20:
            kept.append((place, (command, reply)))
        seen.add(kind)
    return kept


def assert_safe(instrument, model):
    assert not instrument.output_on
    assert instrument.highest_voltage <= 2.0
    if model in CLOCKING:
        assert not instrument.channels[2].on


def at_each(places, trial):
    with ThreadPoolExecutor(16) as pool:  # the trials mostly wait
        list(pool.map(trial, places))


@pytest.mark.parametrize("model", [*ONE_OF_EACH, "33220A", "DG832"])
def test_link_dropped_at_every_command(model):
    def trial(place):
        with rig(model, timeout=1.0) as (source, instrument, _):
            connect(source, instrument, model)
            instrument.drop_link(place, seconds=0.02)
            with suppress(DeviceLost):
                burst(source)
            source.off()
            assert_safe(instrument, model)

    at_each([place for place, _ in exchanges(model)], trial)


@pytest.mark.parametrize("model", ONE_OF_EACH)
def test_late_reply_to_every_question(model):
    def trial(place):
        with rig(model, timeout=SHORT) as (source, instrument, _):
            connect(source, instrument, model)
            instrument.reply_late(place, 1.5 * SHORT)
            with suppress(DeviceLost):
                burst(source)
            source.off()
            assert_safe(instrument, model)

    at_each([place for place, (_, reply) in exchanges(model) if reply is not None], trial)


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
@pytest.mark.parametrize("model", ONE_OF_EACH)
def test_ctrl_c_during_every_exchange(model):
    interrupted = threading.Event()

    def handler(*_):
        interrupted.set()
        raise KeyboardInterrupt

    def interrupt():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        interrupted.wait(10)  # so that the reply comes after its reader has gone

    places = [place for place, _ in exchanges(model)]
    before = signal.signal(signal.SIGINT, handler)
    try:
        with rig(model) as (source, instrument, _):
            for place in places:
                connect(source, instrument, model)  # afresh, since a second set-up is shorter
                interrupted.clear()
                instrument.call(place, interrupt)
                with pytest.raises(KeyboardInterrupt):
                    burst(source)
                    while True:  # a slow answer had made the counted burst longer than this one
                        source.off()
                source.off()
                assert_safe(instrument, model)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("factor", [0.5, 1.5])
@pytest.mark.parametrize("model", [*ONE_OF_EACH, "33220A", "DG832"])
def test_every_setting_clamped_is_refused_or_changes_nothing(model, factor):
    refused = 0
    for place, (command, reply) in exchanges(model):
        if reply not in (None, "", ":ok") or not re.search(r"\d(DEG|\.)?$", command):
            continue
        with rig(model) as (source, instrument, events):
            connect(source, instrument, model)
            events.clear()
            instrument.clamp(place, factor)
            try:
                burst(source)
            except SettingRefused:
                refused += 1
                assert events == []
            else:
                lit = next(event for event in events if isinstance(event, Signal))
                assert (lit.frequency, lit.low, lit.high, lit.idle) == (2.5, 0.0, 2.0, 0.0)
                assert lit.cycles == (None if model in SERIAL else 100)
                assert ((30.0, 1200) in events) == (model in CLOCKING)
            assert_safe(instrument, model)
    assert refused >= 3  # frequency, amplitude and offset at least


@pytest.mark.parametrize("model", ONE_OF_EACH)
def test_link_lost_for_good_is_noticed_and_said_loudly(model, impatient):
    with rig(model) as (source, instrument, _):
        light(source, Timing.PATCH)
        instrument.drop_link(1, math.inf)
        with pytest.raises(DeviceLost):
            source.confirm()
        for call in (source.off, source.close):
            with pytest.raises(SourceMayBeOn, match="MAY STILL BE ON") as error:
                call()
            assert (instrument.port if model in SERIAL else instrument.resource) in str(error.value)
        source.close()
        assert instrument.output_on


@pytest.mark.parametrize("model", SCPI + SERIAL)
def test_an_ignored_off_is_repeated_and_then_reported(model, impatient):
    with rig(model) as (source, instrument, _):
        light(source, Timing.PATCH)
        instrument.ignore_off(times=1)
        source.off()
        assert not instrument.output_on
        light(source, Timing.PATCH)
        instrument.ignore_off()
        with pytest.raises(SourceMayBeOn, match="still reports output 1 as on"):
            source.off()
        with pytest.raises(SourceMayBeOn):
            source.connect(Timing.PATCH)


@pytest.mark.parametrize("model", ["33522B", "jds6600", "fy6900"])
def test_a_late_off_from_before_does_not_pass_for_proof(model, impatient):
    with rig(model) as (source, instrument, _):
        source.connect(Timing.PATCH)

        def come_on_and_stick():
            instrument.channels[1].on = True
            instrument.ignore_off()

        # The reply says "off", but its reader is interrupted before reading it.
        source._link.write({"33522B": "OUTP1?", "jds6600": ":r20=0.", "fy6900": "RMN"}[model])
        source._link.in_step = False
        instrument.call(r"OFF|w20|WMN0", come_on_and_stick)
        with pytest.raises(SourceMayBeOn):
            source.off()


@pytest.mark.parametrize("model", ONE_OF_EACH)
def test_a_burst_is_never_fired_after_a_reconnection(model):
    with rig(model, timeout=2.0) as (source, instrument, _):
        source.connect(Timing.PATCH)
        source.prepare(BURST)
        instrument.drop_link(1)
        source.off()
        with pytest.raises(DeviceError, match="no burst ready"):
            source.start()


@pytest.mark.parametrize("model", ["33522B", "jds6600", "fy6900"])
def test_connect_gets_the_output_off_though_its_first_question_fails(model):
    with rig(model, timeout=2.0) as (source, instrument, _):
        instrument.channels[1].on = True
        if model in SERIAL:
            instrument.call(1, lambda: setattr(instrument, "megahertz", 0.5))
            instrument.call(2, lambda: setattr(instrument, "megahertz", 60))
            instrument.empty_replies = 3
        else:
            instrument.drop_link(1)
        source.connect(Timing.PATCH)
        assert not instrument.output_on


@pytest.mark.parametrize("model", ONE_OF_EACH)
def test_confirm_is_one_question_and_notices_an_output_that_went_off(model):
    with rig(model) as (source, instrument, _):
        light(source, Timing.PATCH)
        instrument.transcript.clear()
        instrument.channels[1].on = False
        with pytest.raises(DeviceError, match="has its output off"):
            source.confirm()
        assert len(instrument.transcript) == 1


def test_the_fy6900_is_asked_again_after_an_empty_reply():
    with rig("fy6900") as (source, instrument, _):
        light(source, Timing.PATCH)
        instrument.transcript.clear()
        instrument.empty_replies = 2
        source.confirm()
        assert instrument.transcript == [
            ("RMN", ""),
            ("RMN", ""),
            ("RMN", "255"),
            ("UMO", "FY6900-60M"),
        ]


def test_a_queued_error_names_the_command():
    with rig("33522B") as (source, instrument, _):
        source.connect(Timing.PATCH)
        instrument.call("NCYC", lambda: instrument.errors.append(-221))
        with pytest.raises(SettingRefused, match=r"BURS:NCYC 100.*Settings conflict"):
            source.prepare(BURST)
