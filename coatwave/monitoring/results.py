"""The results of the present job: numbered, charted, stored, and the last one kept at hand."""

import time
from collections import deque
from dataclasses import asdict, replace

from coatwave.monitoring import unmeasured
from coatwave.monitoring.alarms import Alarms
from coatwave.monitoring.cycle import Maps, Outcome, blank_readings
from coatwave.monitoring.history import History, ToKeep, read, read_checks
from coatwave.monitoring.jobs import Job
from coatwave.monitoring.records import (
    VERDICT_CODES,
    Label,
    Record,
    findings,
    timestamp,
    without_values,
)
from coatwave.monitoring.stations import Stations
from coatwave.monitoring.tasks import Task
from coatwave.run import Verdict
from inversion import Flag

MOST_EQUAL_REFUSALS = 20  # in a row that are stored: a PLC in a loop must not fill the disk
_MOST_UNTOLD = 1000
_DRIFTED = "The last check on the standard found that the rig has drifted."
_INTERRUPTED = "The monitor ended unexpectedly while this part was being measured."


class Results:
    """It belongs to the `Board`, and is used under that one's lock."""

    def __init__(self, history: History, job: Job, simulated: bool) -> None:
        self.history, self._simulated = history, simulated
        self.stations = Stations(simulated)
        self.untold: deque[Record] = deque(maxlen=_MOST_UNTOLD)  # for `on_result`
        self.record: Record = {"sequence": history.last_issued}
        self.last_finding = next(iter(read_checks(history.path, simulated, 1)), None)
        self.check = self.last_finding  # or a later check that came to no finding
        self._refusals: tuple[object, int] = (None, 0)  # the last one, and how often it came
        self._promised = False  # whether a part waits for its result
        self.start_with(job)
        self._resume()

    def start_with(self, job: Job) -> None:
        """Unlike a change of job, a start keeps the alarm."""
        self._take_job(job)
        if alarm := self.history.recall("alarm"):
            charted = self.alarms.resume(alarm, self._nothing.readings)
            self.record |= findings(self._nothing, charted)

    def _resume(self) -> None:
        """Take up the unmeasured parts, and answer a PLC that still waits."""
        history = self.history
        self.unmeasured: list[Record] = history.recall("unmeasured") or []
        newest = [one for one in read(history.path, 1) if one["sequence"] == history.last_issued]
        if (last := history.interrupted or next(iter(newest), None)) and last["aborted"]:
            told = ("sequence", "time", "first_sequence", "aborted", *asdict(Label()))
            self.record |= {key: last[key] for key in told}
        if history.interrupted:
            self.unmeasured = unmeasured.with_part(self.unmeasured, history.interrupted)
            self.untold.append(history.interrupted)
            self._remember()

    def _remember(self) -> None:
        self.history.remember("alarm", self.alarms.lasting())
        self.history.remember("unmeasured", self.unmeasured)

    @property
    def _drifted(self) -> bool:
        return bool(self.last_finding and self.last_finding["drifted"])

    def change_job(self, job: Job) -> None:
        self._take_job(job)
        self._remember()

    def _take_job(self, job: Job) -> None:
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
            **asdict(part.label if part else Label()),
            "first_sequence": part and part.sequence,
            "aborted": None,
            "simulated": self._simulated,
            "rig_drifted": self._drifted,
        }

    def _not_measured(self, task: Task, why: str) -> Record:
        assert task.sequence is not None
        heading = self._heading(task.sequence, task, time.monotonic())
        return heading | self._blank | {"verdict": Verdict.UNDECIDED, "aborted": why}

    def promise(self, task: Task) -> None:
        """From now on the part has a record, even if the process is killed."""
        self._promised, self._refusals = True, (None, 0)
        self.history.hold(self._not_measured(task, _INTERRUPTED))

    def refuse(self, label: Label, why: str) -> None:
        """Store a trigger that was refused. It is never shown as the last result."""
        last, count = self._refusals
        count = count + 1 if last == (label, why) else 1
        self._refusals = (label, why), count
        if count > MOST_EQUAL_REFUSALS or self.history.exhausted():
            return
        task = Task(self.history.next_sequence(), label)
        record = self._not_measured(task, f"The trigger was refused. {why}")
        (self.history.hold if self._promised else self.history.add)(record)
        self.unmeasured = unmeasured.with_part(self.unmeasured, record)
        self._remember()

    def add(self, outcome: Outcome, part: Task | None, first: bool, news: float) -> None:
        """The `first` result of a part has the number that its trigger was promised."""
        sequence = (first and part and part.sequence) or self.history.next_sequence()
        charted = self.alarms.add(outcome.readings, new_part=first, news=1.0 if first else news)
        ended = outcome.windows[-1].ended
        record = self._heading(sequence, part, ended) | findings(outcome, charted)
        if part is not None:
            self.unmeasured = unmeasured.without_part(self.unmeasured, record)
        every_part = self._job.recipe.tables.monitor.keep_all_maps
        self._keep(record, ended, ToKeep(outcome.maps, self._job.regions, every_part))
        if outcome.run is not None:
            self.stations.store(self._job.recipe, outcome.run)

    def abort(self, task: Task, why: str) -> None:
        """Give a task the answer that it is owed, though it was not measured."""
        if task.standard is not None:
            self.add_check(task.standard.unfinished(f"The check was not finished. {why}"))
        if task.sequence is not None:
            outcome = replace(self._nothing, notes=[why])
            found = findings(outcome, self.alarms.add(outcome.readings))
            record = self._not_measured(task, why) | found | {"verdict": Verdict.UNDECIDED}
            self.unmeasured = unmeasured.with_part(self.unmeasured, record)
            self._keep(record, time.monotonic(), None)

    def _keep(self, record: Record, ended: float, keep: ToKeep | None) -> None:
        self.history.remember("alarm", self.alarms.lasting())  # first: no stored fail lacks it
        self.history.add(record, keep)
        self._remember()
        self.record, self.maps, self._ended = record, keep.maps if keep else Maps(), ended
        self._promised = False
        self.untold.append(self._with_warnings(record))

    def acknowledge_alarm(self) -> None:
        self.alarms.pending = False
        self._remember()

    def dismiss(self, up_to: int) -> None:
        """Someone has seen the unmeasured parts up to this number."""
        self.unmeasured = [one for one in self.unmeasured if one["sequence"] > up_to]
        self._refusals = (None, 0)
        self._remember()

    def add_check(self, check: Record) -> None:
        """A check that came to no finding leaves an earlier warning in place."""
        self.check = {"job": self._job.name, "simulated": self._simulated} | check
        if check["drifted"] is not None:
            self.last_finding = self.check
            self.history.add_check(self.check)

    def _with_warnings(self, record: Record) -> Record:
        warnings = [self.history.trouble, self.stations.trouble, self._drifted and _DRIFTED]
        return record | {"notes": [*filter(None, warnings), *record["notes"]]}

    def shown(self, valid: bool) -> Record:
        record = self.record if valid else without_values(self.record, self._blank)
        return self._with_warnings(record) | {
            "age_s": self._ended and round(time.monotonic() - self._ended, 2),
            "verdict_code": VERDICT_CODES[record["verdict"]] if valid else 0,
            "alarm_pending": self.alarms.pending,
            "rig_drifted": self._drifted,
            "history_fault": self.history.trouble,
            "runs_fault": self.stations.trouble,
            "check": self.check,
        }
