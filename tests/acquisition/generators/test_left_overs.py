"""What an earlier user, or a hand at the panel between two bursts, may have set."""

from dataclasses import replace

import pytest

from acquisition import SettingRefused, Timing
from acquisition.generators import generator
from simulators.instruments.scpi import Node
from tests.acquisition.generators.rig import BURST, light, rig
from tests.acquisition.generators.test_bursts import LIT

# In each maker's own words, for channel 2, which is the one that a coupling drags along.
LEFT_OVERS = {
    "33522B": """SOUR2:SUM:STAT ON; SOUR2:COMB:FEED CH1; SOUR2:AM:STAT ON; SOUR2:SWE:STAT ON;
        SOUR2:FREQ:MODE LIST; SOUR2:TRAC ON; SOUR2:FREQ:COUP ON; SOUR2:VOLT:COUP ON;
        TRIG2:DEL 0.1; OUTP2:MODE GAT; OUTP2:POL INV; SOUR2:FREQ 7; SOUR2:BURS:NCYC INF;
        TRIG2:SOUR IMM; SOUR2:BURS:PHAS 90; SOUR2:FUNC DC""",
    "DG1062Z": """:SOUR2:SUM ON; :SOUR2:HARM ON; :SOUR2:MOD ON; :SOUR2:SWE:STAT ON; :SOUR1:TRACK ON;
        :COUP:FREQ ON; :COUP:AMPL ON; :SOUR2:BURS:TDEL 0.1; :OUTP2:MODE GAT;
        :SOUR2:BURS:IDLE TOP; :SOUR2:VOLT 9; :OUTP2:LOAD 50""",
    "SDG2042X": """C2:CMBN ON; C2:HARM HARMSTATE,ON; C2:NOISE_ADD STATE,ON; C2:MDWV STATE,ON;
        C2:SWWV STATE,ON; COUP TRACE,ON; COUP FCOUP,ON; COUP ACOUP,ON; C2:BTWV DLAY,0.1;
        C2:BTWV COUNT,50; C2:BSWV OFST,4; C2:OUTP ON""",
    "AFG31052": """SOUR2:COMB:FEED "NOIS"; SOUR2:FM:STAT ON; SOUR2:FREQ:MODE SWE;
        SOUR1:FREQ:CONC ON; SOUR1:VOLT:CONC ON; SOUR1:PHAS:CONC ON; SOUR2:BURS:TDEL 0.1;
        SOUR2:BURS:IDLE DC; TRIG:SOUR TIM""",
}


def left_overs(model):
    return [command.strip() for command in LEFT_OVERS[model].split(";")]


def fire(source, modulation=BURST):
    source.prepare(modulation)
    source.start()
    source.confirm()


@pytest.mark.parametrize("model", LEFT_OVERS)
def test_each_change_at_the_panel_between_two_bursts_is_undone(model):
    with rig(model, channel=2) as (source, instrument, events):
        light(source, Timing.PATCH)
        for command in left_overs(model):
            source.off()
            source.prepare(BURST)
            instrument.panel(command)
            assert instrument.errors == [], command
            source.prepare(BURST)
            assert not instrument.output_on
            assert command.endswith("OUTP ON") or not source.found_ready, command
            events.clear()
            fire(source)
            assert [event for event in events if event != "trigger"] == [LIT], command


@pytest.mark.parametrize("model", LEFT_OVERS)
def test_all_that_an_earlier_user_left_is_undone(model):
    with rig(model, channel=2) as (source, instrument, _):
        light(source, Timing.PATCH)
        source.close()
        instrument.panel(*reversed(left_overs(model)[:-1]))
        instrument.highest_voltage = 0.0
        light(source, Timing.PATCH)
        assert (instrument.signal, instrument.highest_voltage) == (LIT, 2.0)


@pytest.mark.parametrize("model", ["33522B", "SDG2042X"])
def test_a_burst_that_waited_is_read_back_again_as_it_is_fired(model, monkeypatch):
    monkeypatch.setattr(generator, "FRESH_SECONDS", 0.0)
    with rig(model) as (source, instrument, _):
        source.connect(Timing.PATCH)
        source.prepare(BURST)
        instrument.channels[1].sums.add("channel")
        source.start()
        source.confirm()
        assert (instrument.signal, instrument.highest_voltage) == (LIT, 2.0)


def test_a_sum_that_will_not_clear_is_refused_by_name():
    with rig("AFG3252C") as (source, instrument, events):
        instrument.nodes["[SOURce#:]COMBine:FEED"] = Node(lambda *_: None, lambda _: '"EXT"')
        with pytest.raises(SettingRefused, match=r"EXT.*COMBINE:FEED"):
            light(source, Timing.PATCH)
        assert events == []


def test_a_sum_that_cannot_be_asked_for_is_cleared_before_each_burst():
    with rig("SDG2042X") as (source, instrument, _):
        instrument.nodes["C#:CMBN"] = replace(instrument.nodes["C#:CMBN"], read=None)
        light(source, Timing.PATCH)
        source.off()
        instrument.panel("C1:CMBN ON")
        fire(source)
        assert instrument.highest_voltage == 2.0


@pytest.mark.parametrize(
    ("model", "commands"),
    [("jds6600", [":w33=6.", ":w54=1,0,0,0,0."]), ("fy6900", ["SBE1", "USA1"])],
)
@pytest.mark.parametrize("channel", [1, 2])
def test_serial_models_leave_sweep_and_coupling(model, commands, channel):
    with rig(model, channel=channel) as (source, instrument, _):
        source.connect(Timing.PATCH)
        for _ in range(2):
            instrument.panel(*commands)
            fire(source)
            assert instrument.signal.frequency == 2.5
            source.off()


@pytest.mark.parametrize(("model", "most"), [("33522B", 8), ("DG832", 8), ("SDG2042X", 14)])
def test_the_same_burst_again_takes_a_few_exchanges_and_no_change_of_mode(model, most, unhurried):
    with rig(model) as (source, instrument, events):
        light(source, Timing.TRIGGER)
        source.off()
        source.keep_ready()
        instrument.transcript.clear()
        events.clear()
        source.prepare(BURST)
        assert sum(reply is not None for _, reply in instrument.transcript) <= most
        assert not [c for c in instrument.commands if "?" not in c and "STAT" in c]
        assert source.found_ready
        source.start()
        source.confirm()
        assert events == [LIT, "trigger"]


def test_another_frequency_changes_only_that(unhurried):
    with rig("AFG31052") as (source, instrument, _):
        source.connect(Timing.TRIGGER)
        source.prepare(BURST)
        instrument.transcript.clear()
        assert source.prepare(replace(BURST, frequency=4.0, cycles=7)).frequency == 4.0
        assert [command for command in instrument.commands if "?" not in command] == [
            "OUTPUT1:STATE OFF",
            "SOURCE1:FREQUENCY:FIXED 4",
            "SOURCE1:BURST:NCYCLES 7",
        ]


@pytest.mark.parametrize("model", ["33220A", "DG1062Z", "SDG1032X", "AFG3021C"])
@pytest.mark.parametrize("cycles", [2, 1000])
def test_a_burst_that_was_cut_short_does_not_swallow_the_next_trigger(model, cycles):
    burst = replace(BURST, frequency=20.0, cycles=cycles)
    with rig(model) as (source, _, events):
        light(source, Timing.TRIGGER, burst)
        source.off()
        events.clear()
        fire(source, burst)
        assert events == [replace(LIT, frequency=20.0, cycles=cycles), "trigger"]
