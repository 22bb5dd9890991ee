"""The simulated instruments have the traps of the real ones."""

import math
import socket
import sys
import threading

import pytest
import serial

from simulators.instruments import serve
from simulators.signal import Signal

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")


def dial(instrument):
    return socket.create_connection(("127.0.0.1", instrument.resource.split("::")[2]), timeout=10)


@pytest.mark.parametrize(("load", "peak"), [("high", 2.0), ("50 ohm", 1.0)])
def test_the_default_load_doubles_into_a_high_impedance(load, peak):
    with serve("33522B", load=load) as instrument:
        instrument.panel("SOUR1:VOLT 1", "SOUR1:VOLT:OFFS 0.5", "OUTP1 ON")
        assert instrument.signal == Signal("sine", 1000.0, 0.0, peak)
        assert instrument.panel("OUTP1:LOAD INF", "SOUR1:VOLT?") == "+2.000000000000000E+00"
        assert instrument.highest_voltage == peak


def test_a_burst_from_phase_0_rests_half_on():
    with serve("33220A") as instrument:
        instrument.panel("OUTP:LOAD INF", "VOLT:HIGH 2", "VOLT:LOW 0", "TRIG:SOUR BUS")
        instrument.panel("BURS:STAT ON", "OUTP ON")
        assert instrument.signal == Signal(idle=1.0)


@pytest.mark.parametrize(
    ("model", "commands", "question", "reply"),
    [
        ("33522B", [], "SYST:ERR?", '+0,"No error"'),
        ("33522B", ["source1:frequency 3"], "SOUR1:FREQ?", "+3.000000000000000E+00"),
        ("33522B", ["SOUR1:FREQU 3"], "SYST:ERR?", '-113,"Undefined header"'),
        ("33522B", ["SOUR1:FUNC SINE"], "SYST:ERR?", '-224,"Illegal parameter value"'),
        ("33522B", ["SOUR1:FREQ 1,5"], "SYST:ERR?", '-224,"Illegal parameter value"'),
        ("33522B", ["OUTP1:LOAD INF"], "OUTP1:LOAD?", "+9.900000000000000E+37"),
        ("33522B", ["VOLT:LIM:STAT ON", "OUTP1:LOAD INF"], "SYST:ERR?", '-221,"Settings conflict"'),
        ("33522B", ["SOUR1:VOLT:HIGH -1"], "SYST:ERR?", '-221,"Settings conflict"'),
        ("33521B", ["OUTP2 ON"], "SYST:ERR?", '-113,"Undefined header"'),
        ("33220A", ["OUTP1 ON"], "OUTP?", "0"),
        ("33220A", ["BURS:NCYC 60000"], "BURS:NCYC?", "+5.000000000000000E+04"),
        ("DG1062Z", [], ":SOUR1:VOLT?", "5.000000E+00"),
        ("DG1062Z", [":SOUR1:FREQ 123.456789"], ":SOUR1:FREQ?", "1.234568E+02"),
        ("DG1062Z", [":SOUR1:VOLT 99"], ":SYST:ERR?", '0,"No error"'),
        ("DG1062Z", [":OUTP1 1"], ":OUTP1?", "ON"),
        ("DG1062Z", [":OUTP1:VOLL ON"], ":SYST:ERR?", '-113,"Undefined header"'),
        ("SDG1032X", [], "C1:OUTP?", "C1:OUTP OFF,LOAD,HZ,PLRT,NOR"),
        ("SDG1032X", ["C1:BTWV TRSR,MAN"], "C1:BTWV?", "C1:BTWV STATE,OFF"),
        ("SDG2042X", ["C1:BSWV FREQ,3", "C1:BSWV WVTP,SIN"], "SYST:ERR?", '0,"No error"'),
        ("SDG1032X", ["C2:BSWV WVTP,DC"], "C2:BSWV?", "C2:BSWV WVTP,DC,OFST,0V"),
        ("AFG3252C", ["SOURCE1:PHASE:ADJUST 90DEG"], "SOURCE1:PHASE:ADJUST?", "1.5708E+00"),
        ("AFG3252C", ["SOURCE1:PHASE:ADJUST 90"], "SYSTEM:ERROR?", '-222,"Data out of range"'),
        ("AFG3252C", ["TRIGGER:SEQUENCE:SOURCE BUS"], "TRIGGER:SEQUENCE:SOURCE?", "TIM"),
    ],
)
def test_replies_on_the_socket(model, commands, question, reply):
    with serve(model) as instrument, dial(instrument) as link, link.makefile("rb") as lines:
        link.sendall("".join(f"{line}\n" for line in [*commands, question]).encode())
        assert lines.readline().decode() == reply + "\n"


@needs_pty
@pytest.mark.parametrize(
    ("model", "command", "acknowledgement", "question", "reply"),
    [
        ("jds6600", ":w23=123,0.", ":ok\r\n", ":r23=0.", ":r23=123,0.\r\n"),
        ("jds6600", ":w25=1000", ":ok\r\n", ":r25=0.", ":r25=5000.\r\n"),
        ("fy6900", "WMF00000001000000", "\n", "RMF", "01000000.000000\n"),
        ("fy6900-old", "WMF00000001000000", "\n", "RMF", "00000001.000000\n"),
        ("fy6900", "WFO-1.000", "\n", "RFO", "4294966296\n"),
    ],
)
def test_replies_on_the_pty(model, command, acknowledgement, question, reply):
    with serve(model) as instrument, serial.Serial(instrument.port, timeout=10) as port:
        port.write(f"{command}\n{question}\n".encode())
        assert [port.readline().decode() for _ in range(2)] == [acknowledgement, reply]


@needs_pty
@pytest.mark.parametrize("model", ["jds6600", "fy6900"])
def test_serial_models_come_up_on(model):
    signals = []
    with serve(model, load="50 ohm", on_signal=signals.append) as instrument:
        assert instrument.output_on
        assert signals == [Signal("sine", 1e4, -1.25, 1.25)]


def test_rigol_ignores_a_trigger_while_its_output_is_off():
    pulses = []
    with serve("DG1062Z", on_trigger=lambda: pulses.append(1)) as instrument:
        instrument.panel(":BURS:TRIG:SOUR MAN", ":BURS:TRIG:TRIGO POS", ":BURS ON", "*TRG")
        assert pulses == []
        instrument.panel(":OUTP1 ON", "*TRG")
        assert pulses == [1]


def test_siglent_emits_at_once_when_burst_is_enabled_with_the_output_on():
    with serve("SDG2042X") as instrument:
        instrument.panel("C1:OUTP ON", "C1:BTWV STATE,ON")
        assert instrument.signal == Signal("sine", 1000.0, -2.0, 2.0)


def test_opc_holds_everything_up_until_the_burst_ends():
    with serve("33220A") as instrument:
        instrument.panel("FREQ 0.01", "BURS:NCYC 10", "TRIG:SOUR BUS", "BURS:STAT ON", "*TRG")
        assert instrument.receive("*OPC?").delay == pytest.approx(1000, abs=60)


def test_a_dropped_link_takes_its_command_with_it():
    with serve("33522B") as instrument, dial(instrument) as link:
        instrument.drop_link("OUTP1 ON", math.inf)
        link.sendall(b"OUTP1 ON\n")
        with pytest.raises(ConnectionError):
            link.recv(1)
        assert instrument.commands == ["OUTP1 ON"]
        assert not instrument.output_on


def test_a_failing_callback_fails_its_test():
    called = threading.Event()

    def fail(_):
        called.set()
        raise ZeroDivisionError

    with (
        pytest.raises(ZeroDivisionError),
        serve("33522B", on_signal=fail) as instrument,
        dial(instrument) as link,
    ):
        link.sendall(b"OUTP1 ON\n")
        called.wait(10)
