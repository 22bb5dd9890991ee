"""The voltage on the cable between a generator and the source."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Signal:
    """What arrives at the source's input from the moment it is applied, in real volts.

    With θ = 2πft + start_phase, a sine is its mean + sin θ·(high − low)/2, and a square is
    `high` while sin θ > 0. After `cycles` periods, and always for "dc", the voltage is `idle`.
    """

    waveform: Literal["sine", "square", "dc"] = "dc"
    frequency: float = 0.0  # Hz on the generator's clock
    low: float = 0.0
    high: float = 0.0
    start_phase: float = 0.0  # rad
    cycles: int | None = None  # None: for ever
    idle: float = 0.0
