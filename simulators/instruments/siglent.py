"""Siglent SDG1000X and SDG2000X: key,value pairs, and no error for a bad key or value."""

import math
from collections.abc import Mapping
from contextlib import suppress

from simulators.instruments.channel import Channel
from simulators.instruments.instrument import Wiring
from simulators.instruments.scpi import TRACKED, Node, Refusal, ScpiInstrument

UNITS = {"FRQ": "HZ", "AMP": "V", "OFST": "V", "HLEV": "V", "LLEV": "V", "DLAY": "S"}
LEAST_DELAY = 6.29035e-07  # s


class Siglent(ScpiInstrument):
    identity = "Siglent Technologies,{},SDG00000000001,2.01.01.39R7"
    switch_words = ("OFF", "ON")
    reports_clamping = False
    joins_commands = False

    def __init__(self, model: str, wiring: Wiring, channels: int) -> None:
        self._fire_together = False
        outputs = [Channel(amplitude=4.0, declared_load=math.inf) for _ in range(channels)]
        super().__init__(model, outputs, wiring)
        if model == "SDG1032X":
            del self.nodes["SYSTem:ERRor"]
        if model == "SDG1062X":  # as over USB
            self.line_end = "\n\0\0\0"

    def _nodes(self) -> dict[str, Node]:
        self._wave = {
            "WVTP": self._choice("shape", {"SINE": "sine", "SQUARE": "square", "DC": "dc"}),
            "FRQ": self._quantity("frequency", 1e-6, 3e7, 6),
            "AMP": self._volts("amplitude"),
            "OFST": self._volts("offset"),
            "HLEV": self._level(1),
            "LLEV": self._level(-1),
            "DUTY": self._quantity("duty", 0.001, 99.999, 3),
        }
        self._burst = {
            "STATE": self._flag("burst"),
            "STPS": self._quantity("phase", 0, 360, 2),
            "TRSR": self._choice(
                "trigger", {"INT": "internal", "EXT": "external", "MAN": "manual"}
            ),
            "TRMD": self._choice("trigger_out", {"RISE": True, "OFF": False}),
            "TIME": self._quantity("cycles", 1, 1e6, 0, infinite=True),
            "GATE_NCYC": self._choice("burst_mode", {"NCYC": "counted", "GATE": "gated"}),
            "EDGE": self._choice("falling_edge", {"RISE": False, "FALL": True}),
            "DLAY": Node(
                self._quantity("delay", 0, 100, 9).write,
                lambda channel: self._format(max(channel.delay, LEAST_DELAY)),
            ),
            "COUNT": Node(self._set_repeats, lambda channel: self._format(channel.repeats)),
        }
        couplings = {
            "TRACE": self._coupling(*TRACKED),
            "FCOUP": self._coupling("frequency"),
            "PCOUP": self._coupling("phase"),
            "ACOUP": self._coupling("amplitude"),
        }
        if not self.model.startswith("SDG1"):
            couplings["TRDUCH"] = self._state(
                lambda _: self._fire_together, lambda _, on: setattr(self, "_fire_together", on)
            )
        combine = self._sum("channel")
        self._output = {
            "LOAD": Node(self._set_load, self._read_load),
            "PLRT": self._choice("inverted", {"NOR": False, "INVT": True}),
        }
        return {
            "C#:OUTP": Node(self._set_output, self._read_output),
            "C#:BSWV": Node(lambda c, text: self._set_pairs(self._wave, c, text), self._read_wave),
            "C#:BTWV": Node(self._set_burst, self._read_burst),
            "C#:CMBN": Node(
                combine.write,
                lambda c: f"C{self._number_of(c)}:CMBN {self.switch_words['channel' in c.sums]}",
            ),
            "C#:MDWV": self._keyed("C{}:MDWV", {"STATE": self._modulation("modulation")}),
            "C#:SWWV": self._keyed("C{}:SWWV", {"STATE": self._modulation("sweep")}),
            "C#:HARM": self._keyed("C{}:HARM", {"HARMSTATE": self._sum("harmonics")}),
            "C#:NOISE_ADD": self._keyed("C{}:NOISE_ADD", {"STATE": self._sum("noise")}),
            "COUP": self._keyed("COUP", couplings),
        }

    def _keyed(self, header: str, keys: Mapping[str, Node]) -> Node:
        return Node(
            lambda channel, text: self._set_pairs(keys, channel, text),
            lambda c: f"{header.format(self._number_of(c))} {self._pairs(keys, c)}",
        )

    def _set_repeats(self, channel: Channel, text: str) -> None:
        if channel.trigger != "internal":
            channel.repeats = self._parse(text)

    def _format(self, value: float) -> str:
        return "INF" if math.isinf(value) else f"{value:.7g}"

    def _operation_complete(self, _: Channel) -> str:
        return "1"

    def _set_pairs(self, keys: Mapping[str, Node], channel: Channel, text: str) -> None:
        fields = text.upper().split(",")
        for key, value in zip(fields[::2], fields[1::2], strict=False):
            if write := keys.get(key, Node()).write:
                with suppress(Refusal):
                    write(channel, value)

    def _pairs(self, keys: Mapping[str, Node], channel: Channel, *without: str) -> str:
        return ",".join(
            f"{key},{node.read(channel)}{UNITS.get(key, '')}"
            for key, node in keys.items()
            if node.read and key not in without
        )

    def _set_load(self, channel: Channel, text: str) -> None:
        ohms = math.inf if text == "HZ" else self._clamped(self._parse(text), 50, 1e5)
        channel.declared_load = ohms

    def _read_load(self, channel: Channel) -> str:
        return self._format(channel.declared_load).replace("INF", "HZ")

    def _set_output(self, channel: Channel, text: str) -> None:
        if text.upper() in self.switch_words:
            self._switch(channel, text.upper() == "ON")
        else:
            self._set_pairs(self._output, channel, text)

    def _read_output(self, channel: Channel) -> str:
        state, pairs = self.switch_words[channel.on], self._pairs(self._output, channel)
        newer = ",POWERON_STATE,OFF" if self.model.startswith("SDG2") else ""
        return f"C{self._number_of(channel)}:OUTP {state},{pairs}{newer}"

    def _carrier(self, channel: Channel) -> str:
        without = {"sine": ["DUTY"], "square": [], "dc": ["FRQ", "AMP", "HLEV", "LLEV", "DUTY"]}
        return self._pairs(self._wave, channel, *without[channel.shape])

    def _read_wave(self, channel: Channel) -> str:
        return f"C{self._number_of(channel)}:BSWV {self._carrier(channel)}"

    def _set_burst(self, channel: Channel, text: str) -> None:
        if text.upper() == "MTRIG":
            numbers = self.channels if self._fire_together else [self._number_of(channel)]
            self._trigger("manual", *numbers)
        elif channel.burst or text.upper().startswith("STATE,"):
            self._set_pairs(self._burst, channel, text)

    def _read_burst(self, channel: Channel) -> str:
        pairs = f"{self._pairs(self._burst, channel)},CARR,{self._carrier(channel)}"
        if self.model.startswith("SDG3"):
            pairs = pairs.replace("COUNT,", "COUNTER,")
        return f"C{self._number_of(channel)}:BTWV {pairs if channel.burst else 'STATE,OFF'}"
