"""One output of a generator: its settings, and the voltage that they really give."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from simulators.signal import Signal

RAIL = 10.0  # V, open circuit
ADDED = 0.8  # V, open circuit, that each summed signal adds to the high level


def share(load: float) -> float:
    """How much of the open-circuit voltage a load gets from a 50 ohm output."""
    return 1.0 if math.isinf(load) else load / (load + 50)


@dataclass
class Channel:
    """Volts are open-circuit volts: the declared load only rescales what is shown."""

    on: bool = False
    shape: Literal["sine", "square", "dc"] = "sine"
    frequency: float = 1000.0  # Hz
    amplitude: float = 0.2  # peak to peak
    offset: float = 0.0
    duty: float = 50.0  # %
    phase: float = 0.0  # degrees
    inverted: bool = False
    declared_load: float = 50.0  # ohm
    limited: bool = False
    ceiling: float = RAIL
    floor: float = -RAIL
    burst: bool = False
    burst_mode: Literal["counted", "infinite", "gated"] = "counted"
    cycles: float = 1
    trigger: Literal["internal", "external", "manual"] = "internal"
    trigger_out: bool = False
    rests_at: Literal["start", "top", "centre", "bottom"] = "start"
    delay: float = 0.0  # s from the trigger to the burst
    repeats: float = 1  # bursts for each trigger
    falling_edge: bool = False  # of the trigger input
    gated: bool = False  # by an input that is low
    rail: float = RAIL
    sums: set[str] = field(default_factory=set)  # signals added after the limits
    modulation: str | None = None  # or sweep; it and a burst end each other
    fired_at: float | None = None  # s, monotonic; None while no burst has been fired

    @property
    def scale(self) -> float:
        """Volts shown for each open-circuit volt."""
        return share(self.declared_load)

    @property
    def count(self) -> int | None:
        finite = self.burst_mode == "counted" and self.cycles < math.inf
        return int(self.cycles * self.repeats) if finite else None

    def remaining(self, now: float) -> float:
        """Seconds until the running burst ends."""
        if self.fired_at is None or not self.burst:
            return 0.0
        return max(0.0, self.fired_at + (self.count or math.inf) / self.frequency - now)

    def signal(self, load: float) -> Signal:
        if not self.on or self.gated:
            return Signal()  # the relay is open
        low, high = (self._real(side, load) for side in (-1, 1))
        if self.shape == "dc":
            return Signal(idle=self._real(0, load))
        phase = math.radians((self.phase + 180 * self.inverted) % 360)
        # A modulated or swept wave is shown by one that is at the wrong frequency.
        wave = Signal(self.shape, self.frequency * (2 if self.modulation else 1), low, high, phase)
        if not self.burst or self.trigger == "internal":  # the timer fires burst after burst
            return wave
        start = math.sin(phase)
        if self.shape == "square":
            start = 1 if phase < math.pi else -1
        position = {"start": start, "top": 1, "centre": 0, "bottom": -1}[self.rests_at]
        idle = self._real(position, load)
        if self.fired_at is None:
            return Signal(idle=idle)
        late = math.tau * self.frequency * self.delay
        return replace(wave, cycles=self.count, idle=idle, start_phase=phase - round(late, 4))

    def _real(self, position: float, load: float) -> float:
        volts = self.offset + position * self.amplitude / 2
        if self.limited:
            volts = min(max(volts, self.floor), self.ceiling)
        volts = min(max(volts, -self.rail), self.rail) + ADDED * len(self.sums) * (position > 0)
        return round(volts * share(load), 9) + 0.0
