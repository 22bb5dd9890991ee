"""The JDS6600 and FY6900. Both come up with their outputs on, and acknowledge anything."""

import math
import random
import re
from typing import Literal

from simulators.instruments.channel import RAIL, Channel
from simulators.instruments.instrument import Instrument, Wiring

SHAPES: tuple[Literal["sine", "square"], ...] = ("sine", "square")


class SerialInstrument(Instrument):
    def __init__(self, model: str, wiring: Wiring, channels: int) -> None:
        self._random = random.Random(6600)
        outputs = [
            Channel(on=True, frequency=1e4, amplitude=5.0, declared_load=math.inf)
            for _ in range(channels)
        ]
        super().__init__(model, outputs, wiring)

    def _switch(self, channel: Channel, on: bool) -> None:
        if on and not channel.on:
            channel.phase = self._random.uniform(0, 360)  # the oscillator never stopped
        super()._switch(channel, on)


class Jds6600(SerialInstrument):
    line_end = "\r\n"
    megahertz = 60
    HERTZ_PER_COUNT = (1e-2, 1e-2, 1e-2, 1e-5, 1e-8)
    HIGHEST = (6e7, 6e7, 6e7, 8e4, 80)  # Hz, in each unit

    def __init__(self, model: str, wiring: Wiring, channels: int) -> None:
        self._units = {1: 0, 2: 0}
        super().__init__(model, wiring, channels)

    def _execute(self, command: str) -> str | None:
        match = re.fullmatch(r":([rw])(\d\d)=(\d+(?:,\d+)*)\.", command)
        if not match:
            return ":ok" if command.startswith(":w") else None
        register, values = int(match[2]), [int(value) for value in match[3].split(",")]
        if match[1] == "w":
            self._write(register, values)
            return ":ok"
        return f":r{register:02d}={','.join(str(round(v)) for v in self._read(register))}."

    def _read(self, register: int) -> list[float]:
        number = 2 - register % 2
        channel, unit = self.channels[number], self._units[number]
        if 21 <= register <= 30:
            settings: list[list[float]] = [
                [SHAPES.index(channel.shape)],
                [channel.frequency / self.HERTZ_PER_COUNT[unit], unit],
                [channel.amplitude * 1000],
                [channel.offset * 100 + 1000],
                [channel.duty * 10],
            ]
            return settings[(register - 21) // 2]
        if register == 33:  # in other numbers than it is written in
            return [48 if self.channels[1].modulation else 0]
        if register == 20:
            return [each.on for each in self.channels.values()]
        return [{0: self.megahertz, 1: 1234567890}.get(register, 0)]

    def _write(self, register: int, values: list[int]) -> None:
        number = 2 - register % 2
        channel, value = self.channels[number], values[0] * self._factor
        match register, values:
            case 20, [_, _]:
                for each, on in zip(self.channels.values(), values, strict=True):
                    self._switch(each, bool(on))
            case 33, [mode]:
                self.channels[1].modulation = "sweep" if mode == 6 else None
            case 54, [frequency, *_]:
                self.couplings = {"frequency"} if frequency else set()
            case 21 | 22, [0 | 1 as shape]:
                channel.shape = SHAPES[shape]
            case 23 | 24, [_, unit] if unit < 5:
                hertz = round(round(value) * self.HERTZ_PER_COUNT[unit], 8)
                channel.frequency, self._units[number] = min(hertz, self.HIGHEST[unit]), unit
            case 25 | 26, [_]:
                channel.amplitude = min(round(value) / 1000, 2 * RAIL)
            case 27 | 28, [_]:
                room = 9.99 if channel.amplitude > 4 else 2.5
                channel.offset = min(max((round(value) - 1000) / 100, -room), room)
            case 29 | 30, [_]:
                channel.duty = min(round(value) / 10, 99.9)


class Fy6900(SerialInstrument):
    """`empty_replies` is the number of coming questions that get an empty line.

    The model "fy6900-quirky" sends empty lines before its answers, reads the fraction of a hertz
    back modulo 65536 µHz, and reads the offset one count high.
    """

    empty_replies = 0

    def _execute(self, command: str) -> str | None:
        reply = self._answer(command)
        return "\n" * self._random.randrange(3) + reply if self._quirky else reply

    @property
    def _quirky(self) -> bool:
        return self.model == "fy6900-quirky"

    def _answer(self, command: str) -> str:
        if command in ("SBE0", "SBE1"):
            self.channels[1].modulation = "sweep" if command == "SBE1" else None
        if command in ("USA1", "USD1"):
            self.couplings = {"frequency"} if command == "USA1" else set()
        if command.startswith(("R", "UMO", "UID")) and self.empty_replies > 0:
            self.empty_replies -= 1
            return ""
        if match := re.fullmatch(r"R([MF])([WFAODN])", command):
            return self._read(self.channels[1 if match[1] == "M" else 2], match[2])
        if match := re.fullmatch(r"W([MF])([WFAODN])(-?\d+(?:\.\d+)?)", command):
            self._write(self.channels[1 if match[1] == "M" else 2], match[2], match[3])
        return {"UMO": "FY6900-60M", "UID": "1234567890"}.get(command, "")

    def _read(self, channel: Channel, setting: str) -> str:
        if setting == "F":
            hertz, fraction = divmod(round(channel.frequency * 1e6), 10**6)
            return f"{hertz:08d}.{fraction % 2**16 if self._quirky else fraction:06d}"
        counts = {
            "W": SHAPES.index(channel.shape),
            "A": round(channel.amplitude * 10000),
            "O": round(channel.offset * 1000 + self._quirky) % 2**32,
            "D": round(channel.duty * 1000),
            "N": 255 * channel.on,
        }
        return str(counts[setting])

    def _write(self, channel: Channel, setting: str, text: str) -> None:
        value = float(text) * self._factor
        if setting == "W" and text in ("00", "01"):
            channel.shape = SHAPES[int(text)]
        elif setting == "F":
            hertz = value / 1e6 if self.model == "fy6900-old" else value
            channel.frequency = round(min(hertz, 6e7), 6)
        elif setting == "A":
            channel.amplitude = round(min(value, 2 * RAIL), 3)
        elif setting == "O":
            channel.offset = round(min(max(value, -RAIL), RAIL), 3)
        elif setting == "D":
            channel.duty = value
        elif setting == "N" and text in ("0", "1"):
            self._switch(channel, text == "1")
