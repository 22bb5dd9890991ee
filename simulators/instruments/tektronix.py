"""Tektronix AFG3000 and AFG31000: one trigger source for both channels, and phase in radians."""

import math

from simulators.instruments.channel import RAIL, Channel
from simulators.instruments.instrument import Wiring
from simulators.instruments.scpi import SLOPES, Node, Refusal, ScpiInstrument, word

FEEDS = {'""': set(), '"NOIS"': {"noise"}, '"EXT"': {"input"}, '"BOTH"': {"noise", "input"}}


class Tektronix(ScpiInstrument):
    identity = "TEKTRONIX,{},C000001,SCPI:99.0 FV:3.2.3"
    decimals = 10

    def __init__(self, model: str, wiring: Wiring, channels: int) -> None:
        rail = RAIL / 2 if model.rstrip("C")[-3:-1] in ("15", "25") else RAIL  # 150 and 250 MHz
        outputs = [
            Channel(frequency=1e6, amplitude=2.0, cycles=5, limited=True) for _ in range(channels)
        ]
        for output in outputs:
            output.rail, output.ceiling, output.floor = rail, rail, -rail
        super().__init__(model, outputs, wiring)

    def _nodes(self) -> dict[str, Node]:
        source = "[SOURce#:]"
        nodes = {
            **self._carrier_nodes(source, "OUTPut#"),
            "OUTPut#:IMPedance": self._load(),
            f"{source}VOLTage:LIMit:HIGH": self._volts("ceiling"),
            f"{source}VOLTage:LIMit:LOW": self._volts("floor"),
            f"{source}PHASe[:ADJust]": Node(
                self._set_phase, lambda channel: f"{math.radians(channel.phase):.4E}"
            ),
            f"{source}BURSt:STATe": self._flag("burst"),
            f"{source}BURSt:MODE": self._choice(
                "burst_mode", {"TRIGgered": "counted", "GATed": "gated"}
            ),
            f"{source}BURSt:NCYCles": self._quantity("cycles", 1, 1e6, 0, infinite=True),
            "TRIGger[:SEQuence]:SOURce": Node(
                self._set_trigger, lambda first: "EXT" if first.trigger == "external" else "TIM"
            ),
            "OUTPut:TRIGger:MODE": self._only("TRIGger"),
            "*TRG": Node(lambda *_: self._trigger("external", *self.channels)),
            "TRIGger[:SEQuence]:SLOPe": self._choice("falling_edge", SLOPES),
            f"{source}BURSt:TDELay": self._quantity("delay", 0, 85, 9),
            f"{source}FREQuency:MODE": self._modulation("sweep", ("CW", "SWEep")),
            f"{source}COMBine:FEED": Node(
                lambda channel, text: setattr(channel, "sums", set(word(text, FEEDS))),
                lambda channel: next(key for key, sums in FEEDS.items() if sums == channel.sums),
            ),
            **{
                f"{source}{mode}:STATe": self._modulation(mode)
                for mode in ("AM", "FM", "PM", "FSKey", "PWM")
            },
        }
        if len(self.channels) == 2:
            nodes |= {
                f"{source}FREQuency:CONCurrent[:STATe]": self._coupling("frequency"),
                f"{source}VOLTage:CONCurrent[:STATe]": self._coupling("amplitude", "offset"),
                f"{source}PHASe:CONCurrent[:STATe]": self._coupling("phase"),
            }
        if self.model.startswith("AFG31") and self.model[3:].isdigit():
            idle = self._choice("rests_at", {"STARt": "start", "DC": "centre"})
            nodes[f"{source}BURSt:IDLE"] = Node(self._set_idle, idle.read)
        return nodes

    def _set_idle(self, channel: Channel, text: str) -> None:
        if not channel.burst:
            raise Refusal(-221)
        channel.rests_at = word(text, {"STARt": "start", "DC": "centre"})

    def _set_phase(self, channel: Channel, text: str) -> None:
        number = self._parse(text.upper().removesuffix("DEG"))
        degrees = number if text.upper().endswith("DEG") else math.degrees(number)
        channel.phase = self._clamped(degrees, -180, 180)

    def _set_trigger(self, _: Channel, text: str) -> None:
        for channel in self.channels.values():
            channel.trigger = word(text, {"TIMer": "internal", "EXTernal": "external"})

    def _pulses_trigger_output(self, number: int) -> bool:
        return number == 1  # on a connector of its own, which cannot be switched off
