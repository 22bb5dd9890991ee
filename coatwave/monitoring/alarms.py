"""The alarm and the control chart of one region and layer."""

import math
from typing import Any

from coatwave.analysis.judging import LEAST_SOUND, Reading, Verdict

PASSES_TO_CLEAR = 5  # in a row
WEIGHT = 0.3  # of the newest result in the moving average
CONTROL_SHARE = 0.5  # of the way from the centre to a limit
RETURN_SHARE = 0.4  # where a drift warning ends


class Chart:
    """An exponentially weighted moving average (EWMA) between control limits.

    The limits come from the tolerance and not from the gauge's noise, which is so small that
    every harmless change of the process would pass them.
    """

    def __init__(self) -> None:
        self._alarm = self._drift = False
        self._passes = 0
        self._average = self._centre = math.nan

    def add(self, reading: Reading) -> dict[str, Any]:
        """What the chart adds to a reading's JSON."""
        verdict = reading.verdict
        self._passes = self._passes + 1 if verdict is Verdict.PASS else 0
        self._alarm = verdict is Verdict.FAIL or (self._alarm and self._passes < PASSES_TO_CLEAR)
        if math.isnan(self._centre):
            self._centre = (reading.lower + reading.upper) / 2
        if math.isnan(self._centre) and verdict is Verdict.PASS:
            self._centre = reading.thickness  # a tolerance with one limit has no middle
        if not reading.flags and reading.sound >= LEAST_SOUND and math.isfinite(reading.thickness):
            before = reading.thickness if math.isnan(self._average) else self._average
            self._average = before + WEIGHT * (reading.thickness - before)
            low, high = self._limits(reading, RETURN_SHARE if self._drift else CONTROL_SHARE)
            self._drift = self._average < low or self._average > high
        low, high = self._limits(reading, CONTROL_SHARE)
        return {
            "alarm": self._alarm,
            "drift": self._drift,
            "average_um": _micrometres(self._average),
            "control_min_um": _micrometres(low),
            "control_max_um": _micrometres(high),
        }

    def _limits(self, reading: Reading, share: float) -> tuple[float, float]:
        centre = self._centre
        return centre + share * (reading.lower - centre), centre + share * (reading.upper - centre)


def _micrometres(metres: float) -> float | None:
    return round(metres * 1e6, 5) if math.isfinite(metres) else None
