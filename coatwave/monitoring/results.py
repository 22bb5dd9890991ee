"""The results of the present job: numbered, charted, stored, and the last one kept at hand."""

import time
from collections import deque
from dataclasses import replace

from coatwave.monitoring.alarms import Alarms
from coatwave.monitoring.cycle import Maps, Outcome, blank_readings
from coatwave.monitoring.history import History
from coatwave.monitoring.jobs import Job
from coatwave.monitoring.records import VERDICT_CODES, Record, findings, timestamp, without_values
from coatwave.monitoring.tasks import Task
from coatwave.run import Verdict
from inversion import Flag

_MOST_UNTOLD = 1000
_DRIFTED = "The last check on the standard found that the rig has drifted."


class Results:
    """It belongs to the `Board`, and is used under that one's lock."""

    def __init__(self, history: History, job: Job, simulated: bool) -> None:
        self.history, self._simulated = history, simulated
        self.untold: deque[Record] = deque(maxlen=_MOST_UNTOLD)  # for `on_result`
        self.record: Record = {"sequence": 0}
        self.check = history.last_check(simulated)
        self._drifted = bool(self.check and self.check["drifted"])
        self.change_job(job)

    def change_job(self, job: Job) -> None:
        self._job, self.alarms, self.maps = job, Alarms(), Maps()
        self._ended: float | None = None
        self._nothing = Outcome(blank_readings(job.recipe, Flag(0)), [], [], Maps())
        self._blank = findings(self._nothing, Alarms().add(self._nothing.readings))
        self.record = self._heading(self.record["sequence"], None, None) | self._blank

    def _heading(self, sequence: int, part: Task | None, ended: float | None) -> Record:
        return {
            "sequence": sequence,
            "time": ended and timestamp(time.time() - (time.monotonic() - ended)),
            "job": self._job.name,
            "part_id": part and part.part_id,
            "first_sequence": part and part.sequence,
            "aborted": None,
            "simulated": self._simulated,
        }

    def add(self, outcome: Outcome, part: Task | None, first: bool, news: float) -> None:
        """The `first` result of a part has the number that its trigger was promised."""
        sequence = (first and part and part.sequence) or self.history.next_sequence()
        charted = self.alarms.add(outcome.readings, new_part=first, news=1.0 if first else news)
        ended = outcome.windows[-1].ended
        self._keep(
            self._heading(sequence, part, ended) | findings(outcome, charted), outcome, ended
        )

    def abort(self, task: Task, why: str) -> None:
        """Give a task the answer that it is owed, though it was not measured."""
        if task.standard is not None:
            self.add_check(task.standard.unfinished(f"The check was not finished. {why}"))
        if task.sequence is not None:
            outcome, now = replace(self._nothing, notes=[why]), time.monotonic()
            found = findings(outcome, self.alarms.add(outcome.readings))
            unmeasured = {"verdict": Verdict.UNDECIDED, "aborted": why}
            self._keep(self._heading(task.sequence, task, now) | found | unmeasured, outcome, now)

    def _keep(self, record: Record, outcome: Outcome, ended: float) -> None:
        self.history.add(record, outcome.maps)
        self.record, self.maps, self._ended = record, outcome.maps, ended
        self.untold.append(self._with_warnings(record))

    def add_check(self, check: Record) -> None:
        """A check that came to no finding leaves an earlier warning in place."""
        self.check = {"job": self._job.name, "simulated": self._simulated} | check
        if check["drifted"] is not None:
            self._drifted = check["drifted"]
            self.history.add_check(self.check)

    def _with_warnings(self, record: Record) -> Record:
        warnings = filter(None, [self.history.trouble, self._drifted and _DRIFTED])
        return record | {"notes": [*warnings, *record["notes"]]}

    def shown(self, valid: bool) -> Record:
        record = self.record if valid else without_values(self.record, self._blank)
        return {
            "age_s": self._ended and round(time.monotonic() - self._ended, 2),
            "verdict_code": VERDICT_CODES[record["verdict"]] if valid else 0,
            "alarm_pending": self.alarms.pending,
            "rig_drifted": self._drifted,
            "check": self.check,
        } | self._with_warnings(record)
