"""Keysight 33500B and 33600A, and the older 33220A."""

import math

from simulators.instruments.channel import Channel
from simulators.instruments.instrument import Wiring
from simulators.instruments.scpi import (
    GATES,
    SLOPES,
    SWITCH,
    TRACKED,
    Node,
    Refusal,
    ScpiInstrument,
    word,
)

TRIGGERS = {"IMMediate": "internal", "EXTernal": "external", "BUS": "manual"}


class Keysight(ScpiInstrument):
    identity = "Agilent Technologies,{},MY00000001,2.09-1.19-2.00-52-00"
    no_error = '+0,"No error"'

    def __init__(self, model: str, wiring: Wiring, channels: int) -> None:
        self._trigger_output = False
        self._trigger_channel = 1
        self._degrees_per_unit = 1.0
        super().__init__(model, [Channel() for _ in range(channels)], wiring)

    def _nodes(self) -> dict[str, Node]:
        old = self.model.startswith("332")
        source, output, trigger = (
            ("", "OUTPut", "TRIGger") if old else ("[SOURce#:]", "OUTPut#", "TRIGger#")
        )
        least_duty = 20 if old else 0.01
        nodes = {
            **self._carrier_nodes(source, output),
            f"{output}:LOAD": Node(self._set_load, self._load().read),
            f"{source}FUNCtion:SQUare:DCYCle": self._quantity(
                "duty", least_duty, 100 - least_duty, 2
            ),
            f"{source}BURSt:STATe": self._flag("burst"),
            f"{source}BURSt:MODE": self._choice(
                "burst_mode", {"TRIGgered": "counted", "GATed": "gated"}
            ),
            f"{source}BURSt:NCYCles": self._quantity(
                "cycles", 1, 50_000 if old else 1e8, 0, infinite=True
            ),
            f"{source}BURSt:PHASe": Node(
                self._set_phase,
                lambda channel: self._format(channel.phase / self._degrees_per_unit),
            ),
            "UNIT:ANGLe": Node(
                self._set_angle_unit, lambda _: "DEG" if self._degrees_per_unit == 1 else "RAD"
            ),
            f"{trigger}:SOURce": self._choice("trigger", TRIGGERS),
            "OUTPut:TRIGger": Node(self._set_trigger_output, lambda _: f"{self._trigger_output:d}"),
            "*TRG": Node(lambda *_: self._trigger("manual", *self.channels)),
            f"{trigger}:SLOPe": self._choice("falling_edge", SLOPES),
            "OUTPut:TRIGger:SLOPe": self._only("POSitive"),
            **{
                f"{source}{mode}:STATe": self._modulation(mode)
                for mode in ("AM", "FM", "PM", "FSKey", "PWM", "SWEep", *["BPSK"] * (not old))
            },
        }
        if not old:
            nodes |= {
                f"{source}SUM:STATe": self._sum("sum"),
                f"{source}FREQuency:MODE": self._modulation("list", ("CW", "LIST")),
                f"{output}:MODE": self._choice("gated", GATES),
                f"{trigger}:DELay": self._quantity("delay", 0, 1000, 9),
                "INITiate#:CONTinuous": self._state(lambda _: True, lambda *_: None),
                f"{source}VOLTage:LIMit:STATe": self._flag("limited"),
                f"{source}VOLTage:LIMit:HIGH": self._volts("ceiling"),
                f"{source}VOLTage:LIMit:LOW": self._volts("floor"),
            }
        if len(self.channels) == 2:
            nodes |= {
                f"{source}COMBine:FEED": self._sum("channel", ("NONE", "CH#")),
                f"{source}TRACk": self._coupling(*TRACKED),
                f"{source}FREQuency:COUPle[:STATe]": self._coupling("frequency"),
                f"{source}VOLTage:COUPle[:STATe]": self._coupling("amplitude", "offset"),
            }
            nodes["OUTPut:TRIGger:SOURce"] = Node(
                self._set_trigger_channel, lambda _: f"CH{self._trigger_channel}"
            )
        return nodes

    def _format(self, value: float) -> str:
        text = super()._format(value)
        return text if text.startswith("-") else f"+{text}"

    def _set_load(self, channel: Channel, text: str) -> None:
        if channel.limited:
            raise Refusal(-221)
        if write := self._load().write:
            write(channel, text)

    def _set_phase(self, channel: Channel, text: str) -> None:
        channel.phase = self._clamped(self._parse(text) * self._degrees_per_unit, -360, 360)

    def _set_angle_unit(self, _: Channel, text: str) -> None:
        self._degrees_per_unit = word(text, {"DEGree": 1.0, "RADian": 180 / math.pi})

    def _set_trigger_output(self, _: Channel, text: str) -> None:
        self._trigger_output = word(text, SWITCH)

    def _set_trigger_channel(self, _: Channel, text: str) -> None:
        self._trigger_channel = word(text, {"CH1": 1, "CH2": 2})

    def _pulses_trigger_output(self, number: int) -> bool:
        on_bus = self.channels[number].trigger == "manual"
        return self._trigger_output and on_bus and number == self._trigger_channel
