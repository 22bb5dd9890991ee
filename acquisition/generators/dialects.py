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
    """Undoes what an earlier user may have set. Firmware without the command has no such state.

    It is asked for first, and written only where it differs or cannot be asked for.
    """


class Attempt(str):
    """Clears the way for later commands. It is not read back, and may be refused."""


def _if_known(*commands: str) -> Commands:
    return tuple(map(IfKnown, commands))


@dataclass(frozen=True)
class Dialect:
    name: str  # for the rig's key `dialect`
    family: str
    models: str  # pattern for the model field of *IDN?
    two_channels: str | None  # pattern for those of them that have two
    output: str  # takes ON or OFF
    next_error: str
    shapes: tuple[str, str]  # sine, square
    high_impedance: str
    burst_off: str
    burst_on: str
    left_over: Commands  # whatever else reaches the output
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
    fire_apart: Commands = ()
    uncouple: Commands = ()  # for models with two channels
    sine: Commands = ()
    joins_questions: bool = True  # False where "A?;:B?" is known to get no answer
    busy_after: str | None = None  # pattern for commands after which reads over VXI-11 fail
    trigger_out_source: Commands = ()  # where two channels share the connector
    trigger_out_channels: tuple[int, ...] = (1, 2)
    signed_phase: bool = False  # −180° to 180° rather than 0° to 360°
    square_rests_low: bool = False  # True only where a documented setting makes it so

    def channels(self, model: str) -> int:
        if not re.fullmatch(self.models, model):  # a sister model: the rig file knows
            return 2 if self.two_channels else 1
        return 2 if self.two_channels and re.fullmatch(self.two_channels, model) else 1


KEYSIGHT = Dialect(
    name="keysight-33500",
    family="Keysight 33500B/33600A",
    models=r"335(09|1[0129]|2[012])[AB]|336[12][12]A",
    two_channels=r"335[12][02][AB]|336[12]2A",
    output="OUTP{n}",
    next_error="SYST:ERR?",
    shapes=("SIN", "SQU"),
    high_impedance="INF",
    burst_off="SOUR{n}:BURS:STAT OFF",
    burst_on="SOUR{n}:BURS:STAT ON",
    uncouple=_if_known(
        "SOUR1:TRAC OFF",
        "SOUR2:TRAC OFF",
        "SOUR1:FREQ:COUP:STAT OFF",
        "SOUR1:VOLT:COUP:STAT OFF",
        "SOUR{n}:COMB:FEED NONE",
    ),
    left_over=_if_known(
        *(f"SOUR{{n}}:{mode}:STAT OFF" for mode in ("AM", "FM", "PM", "FSK", "PWM", "BPSK", "SUM")),
        "SOUR{n}:SWE:STAT OFF",
        "SOUR{n}:FREQ:MODE CW",  # or else a list of frequencies
        "OUTP{n}:MODE NORM",  # or else gated
        "INIT{n}:CONT ON",  # or else triggers are ignored
    ),
    carrier=(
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
        if not re.search(r":LIM:|:DEL |BPSK|SUM|(FREQ|OUTP{n}):MODE|INIT", command)
    )


KEYSIGHT_33220A = replace(
    KEYSIGHT,
    name="keysight-33220a",
    family="Keysight 33210A/33220A",
    models="332[12]0A",
    two_channels=None,
    output="OUTP",
    burst_off="BURS:STAT OFF",
    burst_on="BURS:STAT ON",
    left_over=_for_33220a(KEYSIGHT.left_over),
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
    name="rigol-dg1000z",
    family="Rigol DG1000Z",
    models=r"DG10\d2Z",
    two_channels=".*",
    output=":OUTP{n}",
    next_error=":SYST:ERR?",
    shapes=("SIN", "SQU"),
    high_impedance="INF",
    burst_off=":SOUR{n}:BURS OFF",
    burst_on=":SOUR{n}:BURS ON",
    uncouple=_if_known(
        ":SOUR1:TRACK OFF", *(f":COUP:{what}:STAT OFF" for what in ("FREQ", "AMPL", "PHAS"))
    ),
    left_over=_if_known(
        *(f":SOUR{{n}}:{mode}:STAT OFF" for mode in ("MOD", "SWE", "SUM", "HARM")),
        ":OUTP{n}:MODE NORM",  # or else gated
    ),
    carrier=(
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
    name="rigol-dg800",
    family="Rigol DG800/DG900/DG2000",
    models=r"DG8[123][12]|DG9\d2|DG2\d\d2",
    two_channels=r"DG\d+2",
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
    name="siglent-sdg2000x",
    family="Siglent SDG2000X",
    models=r"SDG2\d\d2X",
    two_channels=".*",
    output="C{n}:OUTP",
    next_error="SYST:ERR?",
    shapes=("SINE", "SQUARE"),
    high_impedance="HZ",
    burst_off="C{n}:BTWV STATE,OFF",
    burst_on="C{n}:BTWV STATE,ON",
    uncouple=_if_known(
        *(f"COUP {what},OFF" for what in ("TRACE", "FCOUP", "ACOUP", "PCOUP")), "C{n}:CMBN OFF"
    ),
    left_over=_if_known(
        *(f"C{{n}}:{mode} STATE,OFF" for mode in ("MDWV", "SWWV", "NOISE_ADD")), "C{n}:INVT OFF"
    ),
    # MAX_OUTPUT_AMP is not used: it leaves the offset free, and caps the other channel too.
    carrier=(
        "C{n}:OUTP LOAD,{load}",
        "C{n}:OUTP PLRT,NOR",
        "C{n}:BSWV WVTP,{shape}",
        "C{n}:BSWV FRQ,{frequency}",
        Attempt("C{n}:BSWV PHSE,0"),
        "C{n}:BSWV OFST,0",
        "C{n}:BSWV AMP,{amplitude}",
        "C{n}:BSWV OFST,{offset}",
    ),
    sine=_if_known("C{n}:HARM HARMSTATE,OFF"),
    square=("C{n}:BSWV DUTY,50",),
    burst=(
        "C{n}:BTWV STATE,ON",  # first: burst settings are ignored until then
        "C{n}:BTWV GATE_NCYC,NCYC",
        "C{n}:BTWV TIME,{cycles}",
        "C{n}:BTWV STPS,{phase}",
    ),
    manual=("C{n}:BTWV TRSR,MAN",),
    external=("C{n}:BTWV TRSR,EXT", IfKnown("C{n}:BTWV EDGE,RISE")),
    trigger_out=("C{n}:BTWV TRMD,RISE",),
    arm=_if_known("C{n}:BTWV DLAY,0", "C{n}:BTWV COUNT,1"),  # taken once the trigger is chosen
    fire="C{n}:BTWV MTRIG",
    most_cycles=1_000_000,
    lowest_frequency=2e-3,
    digits=6,
    joins_questions=False,
    fire_together=("COUP TRDUCH,ON",),
    fire_apart=_if_known("COUP TRDUCH,OFF"),
)

SIGLENT_SDG1000X = replace(
    SIGLENT_SDG2000X,
    name="siglent-sdg1000x",
    family="Siglent SDG1000X",
    models=r"SDG10\d2X",
    fire_together=None,
)

TEKTRONIX_AFG3000 = Dialect(
    name="tektronix-afg3000",
    family="Tektronix AFG3000",
    models=r"AFG3\d\d[12][BC]?",
    two_channels=r"AFG\d+2[BC]?",
    output="OUTPUT{n}:STATE",
    next_error="SYSTEM:ERROR?",
    shapes=("SIN", "SQU"),
    high_impedance="INF",
    burst_off="SOURCE{n}:BURST:STATE 0",
    burst_on="SOURCE{n}:BURST:STATE 1",
    busy_after=r"FUNCTION|POLARITY|:MODE|^SOURCE.*:STATE",
    uncouple=_if_known(
        *(f"SOURCE1:{what}:CONCURRENT:STATE 0" for what in ("FREQUENCY", "VOLTAGE", "PHASE"))
    ),
    left_over=_if_known(
        *(f"SOURCE{{n}}:{mode}:STATE 0" for mode in ("AM", "FM", "PM", "FSKEY", "PWM")),
        "SOURCE{n}:FREQUENCY:MODE CW",  # or else a sweep
        'SOURCE{n}:COMBINE:FEED ""',  # noise or the rear input, added past the voltage limits
    ),
    carrier=(
        "OUTPUT{n}:IMPEDANCE {load}",
        IfKnown("OUTPUT{n}:POLARITY NORM"),
        # These limits have no switch. The 150 and 250 MHz models reach half as far as the rest.
        Attempt("SOURCE{n}:VOLTAGE:LIMIT:HIGH {half_reach}"),
        Attempt("SOURCE{n}:VOLTAGE:LIMIT:LOW -{half_reach}"),
        Attempt("SOURCE{n}:VOLTAGE:LIMIT:HIGH {reach}"),
        Attempt("SOURCE{n}:VOLTAGE:LIMIT:LOW -{reach}"),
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
    name="tektronix-afg31000",
    family="Tektronix AFG31000",
    models=r"AFG31\d\d[12]",
    arm=(*TEKTRONIX_AFG3000.arm, IfKnown("SOURCE{n}:BURST:IDLE START")),  # only with burst on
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
