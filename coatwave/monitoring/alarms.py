"""Alarms and control charts, for each region and layer."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from coatwave.run import Reading, Verdict
from coatwave.run.results import LEAST_SOUND

# An alarm ends after this many passes in a row: well inside the tolerance, or anywhere in it.
CLEAR_PASSES, PASSES = 5, 20
UNDECIDED_IN_A_ROW = 3  # independent measurements, which raise the alarm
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
        self.alarm = self._drift = False
        self._passes = self._clear_passes = 0
        self._undecided = 0.0
        self.cause: Verdict | None = None  # for which the newest result raises the alarm
        self._average = self._centre = math.nan

    def add(self, reading: Reading, news: float = 1.0) -> dict[str, Any]:
        """What the chart adds to a reading's JSON. `news` is its share of new frames."""
        verdict = reading.verdict
        if math.isnan(self._centre):
            self._centre = (reading.lower + reading.upper) / 2
        if math.isnan(self._centre) and verdict is Verdict.PASS:
            self._centre = reading.thickness  # a tolerance with one limit has no middle
        self._update_alarm(reading, news)
        doubtful = reading.flags or reading.beyond or reading.sound < LEAST_SOUND
        if not doubtful and math.isfinite(reading.thickness):
            before = reading.thickness if math.isnan(self._average) else self._average
            self._average = before + WEIGHT * (reading.thickness - before)
            low, high = self._limits(reading, RETURN_SHARE if self._drift else CONTROL_SHARE)
            self._drift = self._average < low or self._average > high
        low, high = self._limits(reading, CONTROL_SHARE)
        return {
            "alarm": self.alarm,
            "drift": self._drift,
            "average_um": _micrometres(self._average),
            "control_min_um": _micrometres(low),
            "control_max_um": _micrometres(high),
        }

    def _update_alarm(self, reading: Reading, news: float) -> None:
        low, high = self._limits(reading, CLEAR_SHARE)
        passed = reading.verdict is Verdict.PASS
        clear = passed and not (reading.thickness < low or reading.thickness > high)
        self._passes = self._passes + 1 if passed else 0
        self._clear_passes = self._clear_passes + 1 if clear else 0
        over = self._clear_passes >= CLEAR_PASSES or self._passes >= PASSES
        self._undecided = self._undecided + news if reading.verdict is Verdict.UNDECIDED else 0.0
        raises = reading.verdict is Verdict.FAIL or round(self._undecided, 6) >= UNDECIDED_IN_A_ROW
        self.cause = reading.verdict if raises else None
        self.alarm = raises or (self.alarm and not over)

    def _limits(self, reading: Reading, share: float) -> tuple[float, float]:
        centre = self._centre
        return centre + share * (reading.lower - centre), centre + share * (reading.upper - centre)


class Alarms:
    """The charts of one job, and whether their alarm still waits for someone to see it."""

    def __init__(self) -> None:
        self._charts: dict[tuple[str, str], Chart] = defaultdict(Chart)
        self._seen: set[tuple[str, str, Verdict]] = set()
        self.pending = False

    def add(
        self, readings: Sequence[Reading], *, new_part: bool = True, news: float = 1.0
    ) -> list[dict[str, Any]]:
        """Each reading as JSON. Only another part, region or cause needs acknowledging again."""
        charted = [r.as_json() | self._charts[r.region, r.layer].add(r, news) for r in readings]
        causes = {(*key, chart.cause) for key, chart in self._charts.items() if chart.cause}
        ringing = {(entry["region"], entry["layer"]) for entry in charted if entry["alarm"]}
        seen = set() if new_part else {cause for cause in self._seen if cause[:2] in ringing}
        self.pending = bool(ringing) and (self.pending or bool(causes - seen))
        self._seen = seen | causes
        return charted

    def lasting(self) -> dict[str, Any]:
        """What must survive a restart, as JSON."""
        ringing = [list(key) for key, chart in self._charts.items() if chart.alarm]
        return {"ringing": ringing, "pending": self.pending}

    def resume(self, lasting: dict[str, Any], blanks: Sequence[Reading]) -> list[dict[str, Any]]:
        """Take up what `lasting` gave. Gives each blank reading as JSON, with its alarm."""
        self.pending = lasting["pending"]
        charted = Alarms().add(blanks)
        for entry in charted:
            key = entry["region"], entry["layer"]
            entry["alarm"] = self._charts[key].alarm = list(key) in lasting["ringing"]
        return charted


def _micrometres(metres: float) -> float | None:
    return round(metres * 1e6, 5) if math.isfinite(metres) else None
