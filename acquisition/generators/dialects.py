"""The commands and ranges of each SCPI family.

Every command of a set-up is also its own check: `HEADER value` is read back with `HEADER?`, and
`HEADER key,value` by that key in the reply. Where a setting is written twice, the last counts.

Levels go offset 0, amplitude, offset, so that no step conflicts with the last user's levels.
Limits close around the levels afterwards, since limits that cut the present levels are an error.
"""

import re
from dataclasses import dataclass, replace

Commands = tuple[str, ...]


class IfKnown(str):
    """Undoes what an earlier user may have set. Firmware without the command has no such state."""


@dataclass(frozen=True)
class Dialect:
    family: str
    models: str  # pattern for the model field of *IDN?
    two_channels: str | None  # pattern for those of them that have two
    output: str  # takes ON or OFF
    next_error: str
    shapes: tuple[str, str]  # sine, square
    high_impedance: str
    carrier: Commands
    square: Commands
    burst: Commands
    manual: Commands  # the burst waits for `fire`
    external: Commands  # the burst waits for the trigger input
    trigger_out: Commands
    arm: Commands
    fire: str
    most_cycles: int
    lowest_frequency: float  # Hz
    digits: int  # significant digits of a frequency that can be read back
    # What makes `fire` start both channels at once; None where nothing is known to.
    fire_together: Commands | None = None
    trigger_out_source: Commands = ()  # where two channels share the connector
    trigger_out_channels: tuple[int, ...] = (1, 2)
    signed_phase: bool = False  # −180° to 180° rather than 0° to 360°
    square_rests_low: bool = False  # True only where a documented setting makes it so

    def channels(self, model: str) -> int:
        return 2 if self.two_channels and re.fullmatch(self.two_channels, model) else 1


KEYSIGHT = Dialect(
    family="Keysight 33500B/33600A",
    models=r"335(09|1[0129]|2[012])[AB]|336[12][12]A",
    two_channels=r"335[12][02][AB]|336[12]2A",
    output="OUTP{n}",
    next_error="SYST:ERR?",
    shapes=("SIN", "SQU"),
    high_impedance="INF",
    carrier=(
        "SOUR{n}:BURS:STAT OFF",
        "SOUR{n}:VOLT:LIM:STAT OFF",  # the load cannot change while limits are on
        "OUTP{n}:LOAD {load}",
        IfKnown("OUTP{n}:POL NORM"),
        "SOUR{n}:FUNC {shape}",
        "SOUR{n}:FREQ {frequency}",
        "SOUR{n}:VOLT:UNIT VPP",
        "SOUR{n}:VOLT:OFFS 0",
        "SOUR{n}:VOLT {amplitude}",
        "SOUR{n}:VOLT:OFFS {offset}",
        "SOUR{n}:VOLT:LIM:HIGH {ceiling}",
        "SOUR{n}:VOLT:LIM:LOW {floor}",
        "SOUR{n}:VOLT:LIM:STAT ON",
    ),
    square=("SOUR{n}:FUNC:SQU:DCYC 50",),
    burst=(
        "UNIT:ANGL DEG",
        "SOUR{n}:BURS:MODE TRIG",
        "SOUR{n}:BURS:NCYC {cycles}",
        "SOUR{n}:BURS:PHAS {phase}",
        IfKnown("TRIG{n}:DEL 0"),
    ),
    manual=("TRIG{n}:SOUR BUS",),
    external=("TRIG{n}:SOUR EXT", IfKnown("TRIG{n}:SLOP POS")),
    trigger_out=(IfKnown("OUTP:TRIG:SLOP POS"), "OUTP:TRIG ON"),
    trigger_out_source=(IfKnown("OUTP:TRIG:SOUR CH{n}"),),
    arm=("SOUR{n}:BURS:STAT ON",),
    fire="*TRG",
    most_cycles=100_000_000,
    lowest_frequency=1e-6,
    digits=12,
    fire_together=(),
)


def _for_33220a(commands: Commands) -> Commands:
    """The same commands without a channel, and without those that the older model lacks."""
    return tuple(
        type(command)(command.replace("SOUR{n}:", "").replace("{n}", ""))
        for command in commands
        if not re.search(r":LIM:|:DEL ", command)
    )


KEYSIGHT_33220A = replace(
    KEYSIGHT,
    family="Keysight 33220A",
    models="33220A",
    two_channels=None,
    output="OUTP",
    carrier=_for_33220a(KEYSIGHT.carrier),
    square=_for_33220a(KEYSIGHT.square),
    burst=_for_33220a(KEYSIGHT.burst),
    manual=_for_33220a(KEYSIGHT.manual),
    external=_for_33220a(KEYSIGHT.external),
    trigger_out=_for_33220a(KEYSIGHT.trigger_out),
    arm=_for_33220a(KEYSIGHT.arm),
    most_cycles=50_000,
)

_RIGOL_BURST = (
    ":SOUR{n}:BURS:MODE TRIG",
    ":SOUR{n}:BURS:NCYC {cycles}",
    ":SOUR{n}:BURS:PHAS {phase}",
    IfKnown(":SOUR{n}:BURS:TDEL 0"),
)

RIGOL_DG1000Z = Dialect(
    family="Rigol DG1000Z",
    models=r"DG10\d2Z",
    two_channels=".*",
    output=":OUTP{n}",
    next_error=":SYST:ERR?",
    shapes=("SIN", "SQU"),
    high_impedance="INF",
    carrier=(
        ":SOUR{n}:BURS OFF",
        ":OUTP{n}:LOAD {load}",
        IfKnown(":OUTP{n}:POL NORM"),
        ":SOUR{n}:FUNC {shape}",
        ":SOUR{n}:FREQ {frequency}",
        ":SOUR{n}:VOLT:UNIT VPP",
        ":SOUR{n}:VOLT:OFFS 0",
        ":SOUR{n}:VOLT {amplitude}",
        ":SOUR{n}:VOLT:OFFS {offset}",
    ),
    square=(":SOUR{n}:FUNC:SQU:DCYC 50",),
    burst=(*_RIGOL_BURST, ":SOUR{n}:BURS:IDLE BOTTOM"),
    manual=(":SOUR{n}:BURS:TRIG:SOUR MAN",),
    external=(":SOUR{n}:BURS:TRIG:SOUR EXT", IfKnown(":SOUR{n}:BURS:TRIG:SLOP POS")),
    trigger_out=(":SOUR{n}:BURS:TRIG:TRIGO POS",),
    arm=(":SOUR{n}:BURS ON",),
    fire=":SOUR{n}:BURS:TRIG",
    most_cycles=1_000_000,
    lowest_frequency=2e-3,
    digits=7,
    square_rests_low=True,
)

RIGOL_DG800 = replace(
    RIGOL_DG1000Z,
    family="Rigol DG800",
    models=r"DG8[123][12]",
    two_channels=r"DG8\d2",
    carrier=(
        ":OUTP{n}:VOLL OFF",
        *RIGOL_DG1000Z.carrier,
        ":OUTP{n}:VOLL:HIGH {ceiling}",
        ":OUTP{n}:VOLL:LOW {floor}",
        ":OUTP{n}:VOLL ON",
    ),
    burst=(*_RIGOL_BURST, IfKnown(":SOUR{n}:BURS:IDLE BOTTOM")),
    square_rests_low=False,
)

SIGLENT_SDG2000X = Dialect(
    family="Siglent SDG2000X",
    models=r"SDG2\d\d2X",
    two_channels=".*",
    output="C{n}:OUTP",
    next_error="SYST:ERR?",
    shapes=("SINE", "SQUARE"),
    high_impedance="HZ",
    # MAX_OUTPUT_AMP is not used: it leaves the offset free, and caps the other channel too.
    carrier=(
        "C{n}:BTWV STATE,OFF",
        "C{n}:OUTP LOAD,{load}",
        "C{n}:OUTP PLRT,NOR",
        "C{n}:BSWV WVTP,{shape}",
        "C{n}:BSWV FRQ,{frequency}",
        "C{n}:BSWV OFST,0",
        "C{n}:BSWV AMP,{amplitude}",
        "C{n}:BSWV OFST,{offset}",
    ),
    square=("C{n}:BSWV DUTY,50",),
    burst=(
        "C{n}:BTWV STATE,ON",  # first: burst settings are ignored until then
        "C{n}:BTWV GATE_NCYC,NCYC",
        "C{n}:BTWV TIME,{cycles}",
        "C{n}:BTWV STPS,{phase}",
    ),
    manual=("C{n}:BTWV TRSR,MAN",),
    external=("C{n}:BTWV TRSR,EXT",),
    trigger_out=("C{n}:BTWV TRMD,RISE",),
    arm=(),
    fire="C{n}:BTWV MTRIG",
    most_cycles=1_000_000,
    lowest_frequency=2e-3,
    digits=6,
    fire_together=("COUP TRDUCH,ON",),
)

SIGLENT_SDG1000X = replace(
    SIGLENT_SDG2000X, family="Siglent SDG1000X", models=r"SDG10\d2X", fire_together=None
)

TEKTRONIX_AFG3000 = Dialect(
    family="Tektronix AFG3000",
    models=r"AFG3\d\d[12][BC]?",
    two_channels=r"AFG\d+2[BC]?",
    output="OUTPUT{n}:STATE",
    next_error="SYSTEM:ERROR?",
    shapes=("SIN", "SQU"),
    high_impedance="INF",
    carrier=(
        "SOURCE{n}:BURST:STATE 0",
        "OUTPUT{n}:IMPEDANCE {load}",
        IfKnown("OUTPUT{n}:POLARITY NORM"),
        "SOURCE{n}:VOLTAGE:LIMIT:HIGH {reach}",  # these limits have no switch
        "SOURCE{n}:VOLTAGE:LIMIT:LOW -{reach}",
        "SOURCE{n}:FUNCTION {shape}",
        "SOURCE{n}:FREQUENCY:FIXED {frequency}",
        "SOURCE{n}:VOLTAGE:UNIT VPP",
        "SOURCE{n}:VOLTAGE:OFFSET 0",
        "SOURCE{n}:VOLTAGE:AMPLITUDE {amplitude}",
        "SOURCE{n}:VOLTAGE:OFFSET {offset}",
        "SOURCE{n}:VOLTAGE:LIMIT:HIGH {ceiling}",
        "SOURCE{n}:VOLTAGE:LIMIT:LOW {floor}",
    ),
    square=(),
    burst=(
        "SOURCE{n}:BURST:MODE TRIG",
        "SOURCE{n}:BURST:NCYCLES {cycles}",
        "SOURCE{n}:PHASE:ADJUST {phase}DEG",
        IfKnown("SOURCE{n}:BURST:TDELAY 0"),
    ),
    manual=("TRIGGER:SEQUENCE:SOURCE EXT",),  # there is no bus source, and the timer repeats
    external=("TRIGGER:SEQUENCE:SOURCE EXT", IfKnown("TRIGGER:SEQUENCE:SLOPE POS")),
    trigger_out=("OUTPUT:TRIGGER:MODE TRIG",),
    arm=("SOURCE{n}:BURST:STATE 1",),
    fire="*TRG",
    most_cycles=1_000_000,
    lowest_frequency=1e-6,
    digits=10,
    fire_together=(),
    trigger_out_channels=(1,),
    signed_phase=True,
)

TEKTRONIX_AFG31000 = replace(
    TEKTRONIX_AFG3000,
    family="Tektronix AFG31000",
    models=r"AFG31\d\d[12]",
    burst=(*TEKTRONIX_AFG3000.burst, IfKnown("SOURCE{n}:BURST:IDLE START")),
)

DIALECTS = (
    KEYSIGHT,
    KEYSIGHT_33220A,
    RIGOL_DG1000Z,
    RIGOL_DG800,
    SIGLENT_SDG1000X,
    SIGLENT_SDG2000X,
    TEKTRONIX_AFG3000,
    TEKTRONIX_AFG31000,
)
