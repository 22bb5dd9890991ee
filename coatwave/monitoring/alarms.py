"""The alarm and the control chart of one region and layer."""

import math
from typing import Any

from coatwave.analysis.judging import LEAST_SOUND, Reading, Verdict

# An alarm ends after this many passes in a row: well inside the tolerance, or anywhere in it.
CLEAR_PASSES, PASSES = 5, 20
CLEAR_SHARE = 0.9  # of the way from the centre to a limit
WEIGHT = 0.3  # of the newest result in the moving average
CONTROL_SHARE = 0.5
RETURN_SHARE = 0.4  # where a drift warning ends


class Chart:
    """An exponentially weighted moving average (EWMA) between control limits.

    The limits come from the tolerance and not from the gauge's noise, which is so small that
    every harmless change of the process would pass them.
    """

    def __init__(self) -> None:
        self._alarm = self._drift = False
        self._passes = self._clear_passes = 0
        self._average = self._centre = math.nan

    def add(self, reading: Reading) -> dict[str, Any]:
        """What the chart adds to a reading's JSON."""
        verdict = reading.verdict
        if math.isnan(self._centre):
            self._centre = (reading.lower + reading.upper) / 2
        if math.isnan(self._centre) and verdict is Verdict.PASS:
            self._centre = reading.thickness  # a tolerance with one limit has no middle
        self._update_alarm(reading)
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

    def _update_alarm(self, reading: Reading) -> None:
        low, high = self._limits(reading, CLEAR_SHARE)
        passed = reading.verdict is Verdict.PASS
        clear = passed and not (reading.thickness < low or reading.thickness > high)
        self._passes = self._passes + 1 if passed else 0
        self._clear_passes = self._clear_passes + 1 if clear else 0
        over = self._clear_passes >= CLEAR_PASSES or self._passes >= PASSES
        self._alarm = reading.verdict is Verdict.FAIL or (self._alarm and not over)

    def _limits(self, reading: Reading, share: float) -> tuple[float, float]:
        centre = self._centre
        return centre + share * (reading.lower - centre), centre + share * (reading.upper - centre)


def _micrometres(metres: float) -> float | None:
    return round(metres * 1e6, 5) if math.isfinite(metres) else None
