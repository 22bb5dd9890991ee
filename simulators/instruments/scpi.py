"""SCPI as the simulated instruments understand it: headers, values and the error queue."""

import functools
import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from simulators.instruments.channel import RAIL, Channel
from simulators.instruments.instrument import Instrument, Wiring

ERRORS = {
    -113: "Undefined header",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
}
SWITCH = {"ON": True, "OFF": False, "1": True, "0": False}
SHAPES = {"SINusoid": "sine", "SQUare": "square", "DC": "dc"}
SLOPES = {"POSitive": False, "NEGative": True}
GATES = {"NORMal": False, "GATed": True}
TRACKED = ("shape", "frequency", "amplitude", "offset", "phase")
POLARITIES = {"NORMal": False, "INVerted": True}


class Refusal(Exception):
    """A command is not carried out. The argument is its SCPI error code."""


@dataclass(frozen=True)
class Node:
    write: Callable[[Channel, str], object] | None = None
    read: Callable[[Channel], str] | None = None


@functools.cache
def spelling(notation: str) -> re.Pattern[str]:
    """A manual's notation as a pattern: short or long words, [optional], # for the channel."""
    pattern = re.sub(r"([A-Z])([a-z]+)", r"\1(?:\2)?", notation.replace("*", r"\*"))
    pattern = pattern.replace("[", "(?:").replace("]", ")?").replace("#", r"(?P<n>\d)?")
    return re.compile(f":?{pattern}", re.IGNORECASE)


def word(text: str, meanings: Mapping[str, Any]) -> Any:
    for notation, meaning in meanings.items():
        if spelling(notation).fullmatch(text):
            return meaning
    raise Refusal(-224)


class ScpiInstrument(Instrument):
    identity: str  # with {} for the model
    no_error = '0,"No error"'
    decimals = 15  # of a number read back
    switch_words = ("0", "1")
    reports_clamping = True
    joins_commands = True  # with semicolons

    def __init__(self, model: str, channels: list[Channel], wiring: Wiring) -> None:
        super().__init__(model, channels, wiring)
        self.errors: list[int] = []
        self.nodes = {
            "*IDN": Node(read=lambda _: self.identity.format(self.model)),
            "*CLS": Node(lambda *_: self.errors.clear()),
            "*OPC": Node(read=self._operation_complete),
            "SYSTem:ERRor": Node(read=self._next_error),
            **self._nodes(),
        }

    def _nodes(self) -> dict[str, Node]:
        raise NotImplementedError

    def _execute(self, command: str) -> str | None:
        parts = re.split(r";(?=[:*])", command) if self.joins_commands else [command]
        replies = [reply for part in parts if (reply := self._execute_one(part)) is not None]
        return ";".join(replies) if replies else None

    def _execute_one(self, command: str) -> str | None:
        header, _, argument = command.partition(" ")
        try:
            node, channel = self._find(header.removesuffix("?"))
            if header.endswith("?") and node.read:
                return node.read(channel)
            if header.endswith("?") or not node.write:
                raise Refusal(-113)
            node.write(channel, argument.strip())
        except Refusal as refusal:
            self.errors.append(refusal.args[0])
        return None

    def _find(self, header: str) -> tuple[Node, Channel]:
        for notation, node in self.nodes.items():
            if match := spelling(notation).fullmatch(header):
                number = int(match.groupdict().get("n") or 1)
                if number in self.channels:
                    return node, self.channels[number]
        raise Refusal(-113)

    def _next_error(self, _: Channel) -> str:
        if not self.errors:
            return self.no_error
        code = self.errors.pop(0)
        return f'{code},"{ERRORS[code]}"'

    def _operation_complete(self, _: Channel) -> str:
        now = time.monotonic()
        self._outcome.delay += max(each.remaining(now) for each in self.channels.values())
        return "1"

    def _number_of(self, channel: Channel) -> int:
        return next(number for number, each in self.channels.items() if each is channel)

    def _format(self, value: float) -> str:
        if math.isinf(value):
            return f"9.{'9':0<{self.decimals}}E+37"  # SCPI's infinity
        return f"{value:.{self.decimals}E}"

    def _parse(self, text: str) -> float:
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
            raise Refusal(-224)
        return float(text) * self._factor

    def _clamped(self, value: float, lowest: float, highest: float, code: int = -222) -> float:
        if self.reports_clamping and not lowest - 1e-12 <= value <= highest + 1e-12:
            self.errors.append(code)
        return min(max(value, lowest), highest)

    def _choice(self, attribute: str, meanings: Mapping[str, Any]) -> Node:
        def read(channel: Channel) -> str:
            notation = next(k for k, v in meanings.items() if v == getattr(channel, attribute))
            return re.sub("[a-z]", "", notation)

        return Node(lambda channel, text: setattr(channel, attribute, word(text, meanings)), read)

    def _flag(self, attribute: str) -> Node:
        def write(channel: Channel, text: str) -> None:
            on = word(text, SWITCH)
            if attribute == "on":
                self._switch(channel, on)
            else:
                setattr(channel, attribute, on)
            if attribute == "burst":
                channel.fired_at = None
                channel.modulation = None if on else channel.modulation

        return Node(write, lambda channel: self.switch_words[getattr(channel, attribute)])

    def _state(
        self,
        get: Callable[[Channel], bool],
        put: Callable[[Channel, bool], object],
        words: tuple[str, str] | None = None,
    ) -> Node:
        """Something that is off or on, in the instrument's usual words or in these."""
        meanings = {words[0]: False, words[1]: True} if words else SWITCH
        shown = [re.sub("[a-z]", "", each) for each in words or self.switch_words]
        return Node(lambda c, text: put(c, word(text, meanings)), lambda c: shown[get(c)])

    def _modulation(self, name: str, words: tuple[str, str] | None = None) -> Node:
        def put(channel: Channel, on: bool) -> None:
            if on:
                channel.modulation, channel.burst = name, False
            elif channel.modulation == name:
                channel.modulation = None

        return self._state(lambda channel: channel.modulation == name, put, words)

    def _sum(self, name: str, words: tuple[str, str] | None = None) -> Node:
        return self._state(
            lambda channel: name in channel.sums,
            lambda channel, on: (channel.sums.add if on else channel.sums.discard)(name),
            words,
        )

    def _coupling(self, *settings: str) -> Node:
        return self._state(
            lambda _: self.couplings.issuperset(settings),
            lambda _, on: (self.couplings.update if on else self.couplings.difference_update)(
                settings
            ),
        )

    def _quantity(
        self, attribute: str, lowest: float, highest: float, places: int, *, infinite: bool = False
    ) -> Node:
        def write(channel: Channel, text: str) -> None:
            if infinite and spelling("INFinity").fullmatch(text):
                setattr(channel, attribute, math.inf)
            else:
                value = self._clamped(self._parse(text), lowest, highest)
                setattr(channel, attribute, round(value, places))

        return Node(write, lambda channel: self._format(getattr(channel, attribute)))

    def _volts(self, attribute: str) -> Node:
        """Amplitude, offset or a limit, in volts across the declared load."""

        def write(channel: Channel, text: str) -> None:
            volts = round(self._parse(text), 3) / channel.scale
            rail = channel.rail
            top, bottom = (channel.ceiling, channel.floor) if channel.limited else (rail, -rail)
            if attribute == "amplitude":
                room = 2 * min(top - channel.offset, channel.offset - bottom)
                volts = self._clamped(volts, 0.002, max(room, 0.002), -221)
            elif attribute == "offset":
                half = channel.amplitude / 2
                volts = self._clamped(volts, bottom + half, top - half, -221)
            elif abs(volts) > rail + 1e-9:
                raise Refusal(-222)
            setattr(channel, attribute, volts)

        return Node(
            write, lambda channel: self._format(getattr(channel, attribute) * channel.scale)
        )

    def _level(self, side: int) -> Node:
        """The high (1) or low (−1) level. One that passes the other drags it along."""

        def write(channel: Channel, text: str) -> None:
            level = self._clamped(self._parse(text) / channel.scale, -RAIL, RAIL)
            other = channel.offset - side * channel.amplitude / 2
            channel.amplitude = self._clamped(side * (level - other), 0.002, 2 * RAIL, -221)
            channel.offset = level - side * channel.amplitude / 2

        return Node(write, lambda c: self._format((c.offset + side * c.amplitude / 2) * c.scale))

    def _only(self, notation: str) -> Node:
        """A setting of which just one value is simulated."""
        return Node(
            lambda _, text: word(text, {notation: None}), lambda _: re.sub("[a-z]", "", notation)
        )

    def _carrier_nodes(self, source: str, output: str) -> dict[str, Node]:
        """What Keysight, Rigol and Tektronix spell alike."""
        volts = f"{source}VOLTage[:LEVel][:IMMediate]"
        return {
            f"{output}[:STATe]": self._flag("on"),
            f"{output}:POLarity": self._choice("inverted", POLARITIES),
            f"{source}FUNCtion": self._choice("shape", SHAPES),
            f"{source}FREQuency[:FIXed]": self._quantity("frequency", 1e-6, 2e7, 6),
            f"{source}VOLTage:UNIT": self._only("VPP"),
            f"{volts}[:AMPLitude]": self._volts("amplitude"),
            f"{volts}:OFFSet": self._volts("offset"),
            f"{volts}:HIGH": self._level(1),
            f"{volts}:LOW": self._level(-1),
        }

    def _load(self) -> Node:
        return self._quantity("declared_load", 1, 10000, 0, infinite=True)
