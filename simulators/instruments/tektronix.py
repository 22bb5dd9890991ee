"""Tektronix AFG3000 and AFG31000: one trigger source for both channels, and phase in radians."""

import math

from simulators.instruments.channel import Channel
from simulators.instruments.instrument import Wiring
from simulators.instruments.scpi import Node, ScpiInstrument, word


class Tektronix(ScpiInstrument):
    identity = "TEKTRONIX,{},C000001,SCPI:99.0 FV:3.2.3"
    decimals = 10

    def __init__(self, model: str, wiring: Wiring, channels: int) -> None:
        outputs = [
            Channel(frequency=1e6, amplitude=2.0, cycles=5, limited=True) for _ in range(channels)
        ]
        super().__init__(model, outputs, wiring)

    def _nodes(self) -> dict[str, Node]:
        source = "[SOURce#:]"
        return {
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
        }

    def _set_phase(self, channel: Channel, text: str) -> None:
        number = self._parse(text.upper().removesuffix("DEG"))
        degrees = number if text.upper().endswith("DEG") else math.degrees(number)
        channel.phase = self._clamped(degrees, -180, 180)

    def _set_trigger(self, _: Channel, text: str) -> None:
        for channel in self.channels.values():
            channel.trigger = word(text, {"TIMer": "internal", "EXTernal": "external"})

    def _pulses_trigger_output(self, number: int) -> bool:
        return number == 1  # on a connector of its own, which cannot be switched off
