"""The one state machine behind the page, HTTP, OPC UA and Modbus.

Four rules keep a part from getting another's verdict:

- An accepted trigger is promised a sequence number, and exactly one result gets it. If the part
  cannot be measured in time, that result says so.
- Whatever is measured belongs to one `Task`. Once that has ended, its results are thrown away.
- Every trigger is in the history before it is answered, whether it is accepted or refused.
- The measuring thread always has a deadline. Past it, the heartbeat stands and nothing is valid.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

from _coatwave_errors import InputError
from coatwave.config.motion import parse_sent_speed
from coatwave.monitoring import resuming
from coatwave.monitoring.cycle import Maps, Outcome
from coatwave.monitoring.history import History
from coatwave.monitoring.jobs import Job, Jobs
from coatwave.monitoring.records import Label, Record, unpadded
from coatwave.monitoring.results import Results
from coatwave.monitoring.standard import Standard
from coatwave.monitoring.tasks import Pace, Reason, Refused, Task

STOP_SECONDS = 5.0  # that a request to stop waits for the source to be off
CONNECT_SECONDS = 120.0  # also to compile the kernels, or to give up on a lost device
GRACE_SECONDS = 10.0  # for an overdue result whose frames may have been taken in time
ANALYSIS_SECONDS = 30.0  # to fit and judge frames that came in time, on however slow a PC
TOO_LATE = "The part was not measured in time, and another may be there by now."

Activity = Literal["measuring", "waiting", "stopped", "fault"]


class Board:
    """No method waits for a device while it holds the lock."""

    def __init__(self, jobs: Jobs, history: History, *, simulated: bool, laser: bool) -> None:
        self._start = resuming.starting_job(history, jobs)  # it holds until a job is chosen
        self.jobs, self.job, self.laser = jobs, self._start.job, laser
        self.running = True  # as last asked; a fault takes it back
        self.source_may_be_on = False
        self.shape: tuple[int, int] | None = None  # (y, x), once connected
        self.speed: float | None = None  # m/s, as last sent; else the recipe's holds
        self.results = Results(history, self.job, simulated)
        self._changed = threading.Condition()
        self._activity: Activity = "stopped"
        self._fault: str | None = None
        self._connected_for: Job | None = None
        self._pace = Pace(CONNECT_SECONDS, CONNECT_SECONDS, CONNECT_SECONDS)
        self._task: Task | None = None
        self._busy = self._begun = False  # whether the task's answer is owed, and in the making
        self._part: Task | None = None  # whose id the results carry
        self._part_seen = False
        self._analysis_began: float | None = None
        self._expected = 0
        self._current = self._acknowledged = False
        self._started = self._beat = time.monotonic()
        self._due = self._started + CONNECT_SECONDS

    @property
    def triggered(self) -> bool:
        return self.job.recipe.tables.monitor.mode == "triggered"

    @contextmanager
    def _now(self) -> Iterator[None]:
        """Takes the lock, and first draws the consequences of a missed deadline."""
        with self._changed:
            now = time.monotonic()
            self._beat = max(self._beat, min(now, self._due))
            if self._busy and now > self._due + (GRACE_SECONDS if self._begun else 0.0):
                self._end_task(TOO_LATE)
            if now > self._due:
                self._withdraw()
            yield

    def _state(self) -> str:
        working = self._activity in ("measuring", "waiting")
        if not self.running:
            return "stopping" if working else self._activity
        if self._start.undecided:
            return "fault"
        if time.monotonic() > self._due:
            return "stale"
        if not working or self._connected_for is not self.job:
            return "starting"
        return "measuring" if self._task else self._activity

    def _obstacle(self) -> Refused | None:
        """Why no part can be measured now. In continuous mode, one part displaces another."""
        state = self._state()
        if self._start.undecided:
            return Refused(Reason.NOT_READY, self._start.undecided)
        if state not in ("measuring", "waiting"):
            return Refused(Reason.NOT_READY, f"No part can be measured in the state '{state}'.")
        if self._task and self._task.standard:
            return Refused(Reason.BUSY, "The check standard is being measured. Wait for its end.")
        if self.triggered and state == "measuring":
            return Refused(Reason.BUSY, "A part is being measured. Wait for its result.")
        if self.job.recipe.travels and (why := self._pace.against_speed(self.speed)):
            return Refused(Reason.NOT_READY, why)
        if (trouble := self.results.history.exhausted()) is not None:
            return Refused(Reason.NOT_READY, trouble)
        return None

    def _withdraw(self) -> None:
        """The last result may no longer be that of the part in view."""
        self._current = False
        if not self._busy:
            self._part = None

    def _end_task(self, why: str) -> None:
        task, owed = self._task, self._busy
        self._task, self._busy, self._begun, self._analysis_began = None, False, False, None
        self._withdraw()
        if task and owed:
            self.results.abort(task, why)
        self._changed.notify_all()

    def _ask(self, task: Task, why: str) -> None:
        self._end_task(why)
        self._task, self._busy = task, True
        self._part, self._part_seen = task if task.sequence else None, False

    # What is shown, to any thread.

    def latest(self, *, despite_acknowledgement: bool = False) -> Record:
        """The state and the last result. A result that is not valid loses its values.

        A PLC acknowledges within milliseconds, and the operator must still see the verdict.
        """
        with self._now():
            state = self._state()
            valid = self._current and state in ("measuring", "waiting")
            valid &= despite_acknowledgement or not self._acknowledged
            source = "on" if self._activity == "measuring" else "off"
            fault = self._start.undecided if self.running else self._fault
            status = {
                "state": state,
                "ready": self._obstacle() is None,
                "busy": self._busy,
                "valid": valid,
                "expected_sequence": self._expected,
                "heartbeat": int(self._beat - self._started),
                "source": "unknown" if self.source_may_be_on else source,
                "fault": fault if state == "fault" else None,
                "job_number": self.job.number,
                "checking": bool(self._task and self._task.standard),
            }
            return status | self.results.shown(valid)

    def for_operator(self) -> Record:
        """`latest`, and what only the page shows."""
        with self._now():
            return self.latest(despite_acknowledgement=True) | {
                "unmeasured": self.results.unmeasured,
                "last_finding": self.results.last_finding,
                "resumed": self._start.resumed,
                "job_undecided": bool(self._start.undecided),
            }

    def is_measuring(self, sequence: int) -> bool:
        """Whether the part that was promised this number still waits for its result."""
        with self._now():
            return self._busy and self._task is not None and self._task.sequence == sequence

    def maps(self) -> Maps:
        with self._now():
            return self.results.maps if self._current else Maps()

    # Requests, from any thread.

    def start(self) -> None:
        with self._now():
            if self._start.undecided and self.running:
                raise Refused(Reason.NOT_READY, self._start.undecided)
            if self.running:
                return
            if self.laser:
                raise Refused(
                    Reason.LASER_DISARMED,
                    "The laser is disarmed, and no remote call can arm it. "
                    "Start the monitor again at its console, with --arm-laser.",
                )
            if self._state() == "stopping":
                raise Refused(Reason.BUSY, "The monitor is still stopping. Try again in a moment.")
            self.running = True
            self._changed.notify_all()

    def stop(self, patience: float = STOP_SECONDS) -> None:
        """Returns once the source is off, or after `patience` seconds."""
        with self._now():
            self.running = False
            self._end_task("The monitor was stopped.")
            self._changed.wait_for(lambda: self._state() != "stopping", patience)

    def choose_job(self, wanted: str) -> None:
        """Reads files, so it may take a moment. A stopped monitor stays stopped."""
        job = self.jobs.load(wanted)
        with self._now():
            if not job.same_as(self.job):
                if self._busy:
                    raise Refused(Reason.BUSY, "A part is being measured. Wait for its result.")
                self._end_task("")
                self.job = job
                self.results.change_job(job)
            self._start = resuming.Start(self.job)
            resuming.remember_job(self.results.history, self.jobs, self.job)

    def trigger(
        self,
        part_id: str | None,
        job: str | None = None,
        batch: str | None = None,
        operator: str | None = None,
    ) -> Record:
        """Answers like `latest`. With `job`, it is refused unless that job is the present one."""
        label = Label(part_id, batch, operator)
        with self._now():
            try:
                label = label.checked()
                if (job := unpadded(job or "")) and not self.job.answers_to(job):
                    raise Refused(Reason.OTHER_JOB, f"The job is {self.job.name}. Change it first.")
                if obstacle := self._obstacle():
                    raise obstacle
            except (Refused, InputError) as error:
                self.refuse_trigger(str(error), label)
                raise
            task = Task(self.results.history.next_sequence(), label)
            self._ask(task, "The next part came before this one's result.")
            self._expected = task.sequence or 0
            self.results.promise(task)
            return self.latest()

    def set_speed(self, sent: str) -> None:
        self.speed = parse_sent_speed(sent)

    def refuse_trigger(self, why: str, label: Label | None = None) -> None:
        """Even a trigger that is refused tells that another part has come."""
        label = (label or Label()).printable()
        with self._now():
            self._withdraw()
            part = self._part  # by now, only a part that waits for its result
            if part and not self.triggered:
                self._end_task("Another trigger came before this part's result.")
            elif part and label.part_id and label.part_id == part.label.part_id:
                return  # one label was scanned twice, and its part has a record
            self.results.refuse(label, why)

    def check(self, fields: dict[str, str]) -> None:
        """Measure the check standard, which must be in place."""
        with self._now():
            standard = Standard.from_fields(self.job.recipe, fields)
            if obstacle := self._obstacle():
                raise obstacle
            self._ask(Task(standard=standard), "The check standard came before this part's result.")

    def acknowledge(self, sequence: int | None = None) -> None:
        """With `sequence`, a late acknowledgement cannot take a newer result away."""
        with self._now():
            if sequence not in (None, last := self.results.record["sequence"]):
                raise Refused(Reason.OTHER_RESULT, f"The last result is number {last}.")
            self._acknowledged = True

    def acknowledge_alarm(self) -> None:
        with self._now():
            self.results.acknowledge_alarm()

    def dismiss_unmeasured(self, up_to: int) -> None:
        with self._now():
            self.results.dismiss(up_to)

    def dismiss_resumed(self) -> None:
        with self._now():
            self._start = replace(self._start, resumed=None)

    # For the measuring thread.

    def wait_for_start(self, timeout: float) -> bool:
        """While disconnected. Once it says yes, connecting has its own deadline."""
        with self._now():
            started = self._changed.wait_for(lambda: self.running, timeout)
            self._due = time.monotonic() + (CONNECT_SECONDS if started else self._pace.idle)
            if started and self._activity != "fault":
                self._activity = "stopped"
            self._changed.notify_all()
            return started

    def give_up_resumed_job(self, error: InputError) -> bool:
        """The job from before the restart does not work. False if there is no such job."""
        with self._now():
            if not self._start.resumed:
                return False
            self._start = resuming.cannot_resume(self.jobs, self.job.name, error)
            self.job = self._start.job
            self.results.start_with(self.job)
            return True

    def connected(self, job: Job, shape: tuple[int, int], pace: Pace) -> None:
        """Connecting has read the source back as off."""
        with self._now():
            self._connected_for, self.shape, self._pace = job, shape, pace
            self.source_may_be_on = False
            self._settle()

    def _settle(self) -> None:
        """With the source off: take up the state that was asked for."""
        self._activity = "waiting" if self.triggered else "measuring"
        if not self.running or self._connected_for is not self.job or self._start.undecided:
            self._activity = "stopped"
        self._due = time.monotonic() + self._pace.idle
        self._changed.notify_all()

    def next_task(self, timeout: float) -> Task | None:
        with self._now():
            self._settle()
            if self._activity == "measuring" and self._task is None:
                self._task = Task()
            self._changed.wait_for(lambda: self._task, timeout)
        with self._now():
            if (task := self._task) is not None:
                self._activity, self._begun = "measuring", True
                self._due = task.asked + (self._pace.part if self._busy else self._pace.update)
            return task

    def allow(self, task: Task, seconds: float) -> None:
        """Each burst has its own deadline, or a hang could use up the slack of them all."""
        with self._now():
            if self._task is not task:
                return
            now = time.monotonic()
            if task.standard is not None:  # it stays in place, however long each fit takes
                self._due = now + seconds
            elif now > self._due:
                self._end_task(TOO_LATE)
            else:
                self._due = min(now + seconds, task.asked + self._pace.part)

    def analysing(self, task: Task) -> None:
        """The frames are in. The devices have done their part, so a slow fit is no hang."""
        with self._now():
            if self._task is task and (now := time.monotonic()) <= self._due:
                self._analysis_began, self._due = now, now + ANALYSIS_SECONDS

    def wants(self, task: Task) -> bool:
        with self._now():
            return self._task is task

    def publish(self, task: Task, outcome: Outcome) -> None:
        with self._now():
            if self._task is not task:
                return
            ended, first = outcome.windows[-1].ended, self._busy
            if first and ended > self._due:
                self._end_task(TOO_LATE)
                return
            if outcome.disturbed and self._part_seen:
                self._part = None
            self._part_seen |= not outcome.disturbed
            if self.job.recipe.travels and (image := outcome.maps.image) is not None:
                self.shape = image.shape[0], image.shape[1]  # each part's map has its own size
            self._busy = False
            self.results.add(outcome, self._part, first, self._pace.news)
            self._current, self._acknowledged = True, False
            began, self._analysis_began = self._analysis_began, None
            self._due = (ended if began is None else time.monotonic()) + self._pace.update
            if self.triggered:
                self._task = None
                self._settle()

    def publish_check(self, task: Task, check: Record) -> None:
        with self._now():
            if self._task is task:
                self.results.add_check(check)
                self._task, self._busy = None, False
                self._settle()

    def fail(self, message: str, source_may_be_on: bool) -> None:
        with self._now():
            self.running, self._activity = False, "fault"
            self._due = time.monotonic() + CONNECT_SECONDS
            self._end_task(message)
            self.explain(message, source_may_be_on)

    def explain(self, message: str, source_may_be_on: bool) -> None:
        """Say more of a fault that is shown already. A start asked for since then stands."""
        with self._now():
            self._fault, self.source_may_be_on = message, source_may_be_on

    def close(self) -> None:
        with self._now():
            self.running, self._activity = False, "stopped"
            self._end_task("The monitor was ended.")
