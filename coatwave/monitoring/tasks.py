"""What the measuring thread is asked to do, how long it may take, and why a request is refused."""

import math
import time
from dataclasses import dataclass, field
from enum import IntEnum

from coatwave.config.motion import per_minute
from coatwave.monitoring.records import Label
from coatwave.monitoring.standard import Standard


class Reason(IntEnum):
    """The numbers are those that a PLC reads."""

    BUSY = 1
    NOT_READY = 2
    LASER_DISARMED = 3
    BAD_INPUT = 4  # stands for any InputError
    OTHER_JOB = 5
    OTHER_RESULT = 6


class Refused(Exception):
    """A request that the monitor cannot follow in its present state."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True, eq=False)
class Task:
    """A part, a check standard or, with neither, whatever is in view."""

    sequence: int | None = None  # promised to the part's first result
    label: Label = field(default_factory=Label)
    standard: Standard | None = None
    asked: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Pace:
    """Seconds after which the measuring thread counts as hung."""

    idle: float  # between two looks at the devices
    part: float  # from a trigger to its last frame
    update: float  # between two results in continuous mode
    news: float = 1.0  # the share of such a result's frames that the one before did not have
    fastest: float = math.inf  # m/s, at which a travelling part can still be measured

    def against_speed(self, speed: float | None) -> str | None:
        """Why no part can be measured at the speed that a PLC has sent."""
        if speed is None or 0 < speed <= self.fastest:
            return None
        return (
            f"The line runs at {per_minute(speed)}. A part must travel, at up to "
            f"{per_minute(self.fastest)}."
        )
