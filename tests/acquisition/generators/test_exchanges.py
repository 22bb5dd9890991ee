"""The exact words on the wire."""

import re

import pytest

from acquisition import Timing
from tests.acquisition.generators.rig import BURST, SCPI, light, rig

SET_UPS = {
    "33522B": """OUTP1 OFF; SOUR1:BURS:STAT OFF; SOUR1:VOLT:LIM:STAT OFF; OUTP1:LOAD INF;
        SOUR1:FUNC SIN; SOUR1:FREQ 2.5; SOUR1:VOLT:UNIT VPP; SOUR1:VOLT:OFFS 0;
        SOUR1:VOLT 2; SOUR1:VOLT:OFFS 1; SOUR1:VOLT:LIM:HIGH 2; SOUR1:VOLT:LIM:LOW 0;
        SOUR1:VOLT:LIM:STAT ON; UNIT:ANGL DEG; SOUR1:BURS:MODE TRIG; SOUR1:BURS:NCYC 100;
        SOUR1:BURS:PHAS 270; TRIG1:SOUR BUS; OUTP:TRIG ON; SOUR1:BURS:STAT ON""",
    "33220A": """OUTP OFF; BURS:STAT OFF; OUTP:LOAD INF; FUNC SIN; FREQ 2.5;
        VOLT:UNIT VPP; VOLT:OFFS 0; VOLT 2; VOLT:OFFS 1; UNIT:ANGL DEG; BURS:MODE TRIG;
        BURS:NCYC 100; BURS:PHAS 270; TRIG:SOUR BUS; OUTP:TRIG ON;
        BURS:STAT ON""",
    "DG1062Z": """:OUTP1 OFF; :SOUR1:BURS OFF; :OUTP1:LOAD INF; :SOUR1:FUNC SIN;
        :SOUR1:FREQ 2.5; :SOUR1:VOLT:UNIT VPP; :SOUR1:VOLT:OFFS 0; :SOUR1:VOLT 2;
        :SOUR1:VOLT:OFFS 1; :SOUR1:BURS:MODE TRIG; :SOUR1:BURS:NCYC 100; :SOUR1:BURS:PHAS 270;
        :SOUR1:BURS:IDLE BOTTOM; :SOUR1:BURS:TRIG:SOUR MAN;
        :SOUR1:BURS:TRIG:TRIGO POS; :SOUR1:BURS ON""",
    "SDG2042X": """C1:OUTP OFF; C1:BTWV STATE,OFF; C1:INVT OFF; C1:OUTP LOAD,HZ; C1:OUTP PLRT,NOR;
        C1:BSWV WVTP,SINE; C1:BSWV FRQ,2.5; C1:BSWV PHSE,0; C1:BSWV OFST,0; C1:BSWV AMP,2;
        C1:BSWV OFST,1;
        C1:BTWV STATE,ON; C1:BTWV GATE_NCYC,NCYC; C1:BTWV TIME,100; C1:BTWV STPS,270;
        C1:BTWV TRSR,MAN; C1:BTWV TRMD,RISE""",
    "AFG3252C": """OUTPUT1:STATE OFF; SOURCE1:BURST:STATE 0; OUTPUT1:IMPEDANCE INF;
        SOURCE1:VOLTAGE:LIMIT:HIGH 5; SOURCE1:VOLTAGE:LIMIT:LOW -5;
        SOURCE1:VOLTAGE:LIMIT:HIGH 10; SOURCE1:VOLTAGE:LIMIT:LOW -10;
        SOURCE1:FUNCTION SIN; SOURCE1:FREQUENCY:FIXED 2.5; SOURCE1:VOLTAGE:UNIT VPP;
        SOURCE1:VOLTAGE:OFFSET 0; SOURCE1:VOLTAGE:AMPLITUDE 2; SOURCE1:VOLTAGE:OFFSET 1;
        SOURCE1:VOLTAGE:LIMIT:HIGH 2; SOURCE1:VOLTAGE:LIMIT:LOW 0; SOURCE1:BURST:MODE TRIG;
        SOURCE1:BURST:NCYCLES 100; SOURCE1:PHASE:ADJUST -90DEG;
        TRIGGER:SEQUENCE:SOURCE EXT; OUTPUT:TRIGGER:MODE TRIG; SOURCE1:BURST:STATE 1""",
}
STARTS = {
    "33522B": ["OUTP1 ON", "OUTP1?", "*TRG"],
    "33220A": ["OUTP ON", "OUTP?", "*TRG"],
    "DG1062Z": [":OUTP1 ON", ":OUTP1?", ":SOUR1:BURS:TRIG"],
    "SDG2042X": ["C1:OUTP ON", "C1:OUTP?", "C1:BTWV MTRIG"],
    "AFG3252C": ["OUTPUT1:STATE ON", "OUTPUT1:STATE?", "*TRG"],
}


@pytest.mark.parametrize("model", SET_UPS)
def test_connect_set_up_and_start(model, unhurried):
    writes = [command.strip() for command in SET_UPS[model].split(";")]
    state = STARTS[model][1]
    with rig(model) as (source, instrument, _):
        source.connect(Timing.TRIGGER)
        assert instrument.commands == ["*IDN?", writes[0], state]
        instrument.transcript.clear()
        source.prepare(BURST)
        assert [command for command in instrument.commands if "?" not in command] == writes
        instrument.transcript.clear()
        source.start()
        source.confirm()
        # Nothing waits for the burst after the trigger.
        assert instrument.commands == [*STARTS[model], state]


@pytest.mark.parametrize("model", SCPI)
def test_every_setting_that_the_instrument_took_is_read_back_after_the_last(model):
    with rig(model) as (source, instrument, _):
        source.connect(Timing.TRIGGER)
        source.prepare(BURST)
        wire = instrument.transcript
        places = [place for place, (_, reply) in enumerate(wire) if reply is None]
        taken = {wire[p][0].split()[0].lstrip(":") for p in places if " " in wire[p][0]}
        last = max(place for place in places if " " in wire[place][0])
        answered = [command for command, reply in wire[last:] if reply is not None]
        asked = {each for command in answered for each in re.findall(r"\w[^;?]*", command)}
        assert {header for header in taken - asked if instrument.panel(f"{header}?")} == set()


def test_jds6600(unhurried):
    with rig("jds6600") as (source, instrument, _):
        light(source, Timing.PATCH)
        off = [(":w20=0,1.", ":ok"), (":r20=0.", ":r20=0,1.")]
        assert instrument.transcript == [
            (":r00=0.", ":r00=60."),
            (":r20=0.", ":r20=1,1."),
            *off,
            (":r01=0.", ":r01=1234567890."),
            (":r20=0.", ":r20=0,1."),
            *off,
            (":w54=0,0,0,0,0.", ":ok"),
            (":w32=0,0,0,0.", ":ok"),
            (":w33=0.", ":ok"),
            (":r33=0.", ":r33=0."),
            (":w21=0.", ":ok"),
            (":w23=250000000,4.", ":ok"),
            (":w25=2000.", ":ok"),
            (":w27=1100.", ":ok"),
            (":w29=500.", ":ok"),
            (":r23=0.", ":r23=250000000,4."),
            (":r21=0.", ":r21=0."),
            (":r25=0.", ":r25=2000."),
            (":r27=0.", ":r27=1100."),
            (":r29=0.", ":r29=500."),
            (":r20=0.", ":r20=0,1."),
            (":r20=0.", ":r20=0,1."),
            (":w20=1,1.", ":ok"),
            *[(":r20=0.", ":r20=1,1.")] * 2,
        ]


@pytest.mark.parametrize(
    ("model", "frequency"), [("fy6900", "WMF00000002.500000"), ("fy6900-old", "WMF00000002500000")]
)
def test_fy6900_finds_its_frequency_format_with_the_output_off(model, frequency, unhurried):
    with rig(model) as (source, instrument, _):
        light(source, Timing.PATCH)
        expected = f"""UMO WMN0 RMN UID WMN0 RMN SBE0 WMW00 RMF WMF00000002.000000 RMF {frequency}
            WMA2.000 WMO1.000 WMD50.0 RMW RMF RMA RMO RMD RMN WMN1 RMN RMN"""
        assert instrument.commands == expected.split()
