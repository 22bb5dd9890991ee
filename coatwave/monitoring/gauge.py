"""The measuring thread: connect, measure what the board asks for, and latch any fault."""

import logging
import threading
from collections.abc import Callable
from dataclasses import asdict

from _coatwave_errors import InputError
from acquisition.errors import DeviceError, SourceMayBeOn, causes
from coatwave.config.rig import Rig
from coatwave.measuring.referencing import Correction
from coatwave.measuring.session import Session, connected
from coatwave.monitoring.board import Board
from coatwave.monitoring.cycle import Outcome, Part
from coatwave.monitoring.jobs import Job
from coatwave.monitoring.line import Line
from coatwave.monitoring.records import Record
from coatwave.monitoring.standard import REPEATS, Standard
from coatwave.monitoring.tasks import Task
from coatwave.run import now

log = logging.getLogger("coatwave")

MAY_BE_ON = "THE SOURCE MAY STILL BE ON. Check it now."
_POLL_SECONDS = 0.1  # short waits, because Windows delivers Ctrl-C only between them


class Gauge:
    """Run it on the main thread, where a signal can interrupt it and turn the source off."""

    def __init__(
        self,
        board: Board,
        equip: Callable[[Job], tuple[Rig, Correction]],
        on_result: Callable[[Record], None],
        until: threading.Event,
    ) -> None:
        self._board, self._equip, self._on_result, self._until = board, equip, on_result, until
        self._task = Task()
        self._source = "The source"
        self._ready = self._fault_shown = False

    def run(self, on_ready: Callable[[], None]) -> None:
        """What goes wrong before `on_ready` is raised. After it, a fault is shown and latched."""
        board = self._board
        try:
            while not self._until.is_set():
                self._tell()
                if not board.wait_for_start(_POLL_SECONDS) and self._ready:
                    continue
                try:
                    self._work_on(board.job, on_ready)
                except (DeviceError, InputError) as error:
                    interrupted = any(isinstance(e, KeyboardInterrupt) for e in causes(error))
                    if interrupted:
                        raise
                    if self._ready:
                        self._latch(error)
                    elif not (isinstance(error, InputError) and board.give_up_resumed_job(error)):
                        raise
        except KeyboardInterrupt:
            if not board.source_may_be_on:
                raise
        finally:
            board.close()
        self._tell()
        if board.source_may_be_on:
            raise SourceMayBeOn(f"{self._source} was never read back as off.")

    def _work_on(self, job: Job, on_ready: Callable[[], None]) -> None:
        """Until the job is changed."""
        rig, correction = self._equip(job)
        with connected(
            job.recipe, rig, correction.stored, None, lambda: self._board.speed
        ) as session:
            self._source = rig.source.identity
            line = Line(session, correction, self._halted, self._allow, self._analysing)
            self._board.results.history.describe(
                session.provenance().stated() | correction.provenance()
            )
            self._board.connected(job, rig.camera.info.shape, line.pace)
            if not self._ready:
                on_ready()
                self._ready = True
            self._measure(job, line, session)

    def _halted(self) -> bool:
        return self._until.is_set() or not self._board.wants(self._task)

    def _allow(self, seconds: float) -> None:
        self._board.allow(self._task, seconds)

    def _analysing(self) -> None:
        self._board.analysing(self._task)

    def _measure(self, job: Job, line: Line, session: Session) -> None:
        board = self._board
        try:
            while board.job is job and not self._until.is_set():
                if (task := board.next_task(_POLL_SECONDS)) is None:
                    line.rest()
                else:
                    self._task = task
                    self._do(task, line)
                self._tell()
        except (DeviceError, InputError) as error:
            # Shown now, because closing a lost device may take many seconds.
            board.fail(str(error), session.station.lit)
            self._fault_shown = True
            raise

    def _do(self, task: Task, line: Line) -> None:
        if task.standard is not None:
            self._check(task.standard, line)
        elif not self._board.triggered:
            line.follow(self._report, new_part=task.sequence is not None)
        else:
            earlier = self._board.results.stations.look_for(line.recipe, task.label.part_id)
            if (outcome := line.measure_part(Part(asdict(task.label), now(), earlier))) is not None:
                self._report(outcome)

    def _check(self, standard: Standard, line: Line) -> None:
        readings = []
        for _ in range(REPEATS):
            if (outcome := line.measure_part()) is None:
                return
            readings.append(standard.reading_among(outcome.readings))
        check = standard.judged(readings)
        self._board.publish_check(self._task, check)
        if check["drifted"]:
            log.warning("%s", check["message"])

    def _report(self, outcome: Outcome) -> None:
        self._board.publish(self._task, outcome)
        self._tell()

    def _tell(self) -> None:
        untold = self._board.results.untold
        while untold and self._ready:
            self._on_result(untold.popleft())

    def _latch(self, error: Exception) -> None:
        faults = [e for e in causes(error) if e is error or isinstance(e, DeviceError)]
        unsafe = self._board.source_may_be_on or any(isinstance(e, SourceMayBeOn) for e in faults)
        message = " ".join(dict.fromkeys(str(cause) for cause in reversed(faults)))
        show = self._board.explain if self._fault_shown else self._board.fail
        show(message, unsafe)
        self._fault_shown = False
        log.warning("Fault: %s\n%s", message, MAY_BE_ON if unsafe else "The source is off.")
