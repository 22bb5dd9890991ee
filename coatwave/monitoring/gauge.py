"""The measuring thread: connect, measure while asked to, and latch any fault."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from itertools import cycle

import numpy as np

from acquisition import DeviceError, SourceMayBeOn, Timing
from coatwave.analysis.judging import worst
from coatwave.files.rig import Rig
from coatwave.monitoring.alarms import Chart
from coatwave.monitoring.board import Board, Record, timestamp
from coatwave.monitoring.cycle import Cycle, Outcome
from coatwave.monitoring.disturbance import Watch
from coatwave.monitoring.history import History
from coatwave.monitoring.windows import Schedule, Window, Windows
from coatwave.workflows.measuring import Session, connected
from coatwave.workflows.referencing import Correction

log = logging.getLogger("coatwave")

MAY_BE_ON = "THE SOURCE MAY STILL BE ON. Check it now."
SLACK_SECONDS = 3.0  # to set the generator and fit a map, before a result counts as overdue
_POLL_SECONDS = 0.1  # short waits, because Windows delivers Ctrl-C only between them


class Gauge:
    """Run it on the main thread, where a signal can interrupt it and turn the source off."""

    def __init__(
        self,
        board: Board,
        rig: Rig,
        correction: Correction,
        history: History,
        on_result: Callable[[Record], None],
        until: threading.Event,
    ) -> None:
        self._board, self._rig, self._correction = board, rig, correction
        self._history, self._on_result, self._until = history, on_result, until
        self._charts: dict[tuple[str, str], Chart] = defaultdict(Chart)

    def run(self, on_ready: Callable[[], None]) -> None:
        """What goes wrong before `on_ready` is raised. After it, a fault is shown and latched."""
        board, ready = self._board, False
        try:
            while not self._until.is_set():
                if ready and not board.wait_for_start(_POLL_SECONDS):
                    continue
                try:
                    with connected(board.recipe, self._rig) as session:
                        board.connected(self._rig.camera.info.shape)
                        line = _Line(session, self._correction, board, self._halted, self._report)
                        self._history.describe(session.provenance() | self._correction.provenance())
                        board.settle()
                        if not ready:
                            on_ready()
                            ready = True
                        self._measure(line, session)
                except (DeviceError, ValueError) as error:
                    if not ready or any(isinstance(e, KeyboardInterrupt) for e in _causes(error)):
                        raise
                    self._latch(error)
        except KeyboardInterrupt:
            if not board.source_may_be_on:
                raise
        if board.source_may_be_on:
            raise SourceMayBeOn(f"{self._rig.source.identity} was never read back as off.")

    def _halted(self) -> bool:
        return not self._board.running or self._until.is_set()

    def _measure(self, line: "_Line", session: Session) -> None:
        try:
            while not self._until.is_set():
                if self._board.begin(line.patience, _POLL_SECONDS):
                    line.measure()
        except (DeviceError, ValueError) as error:
            # Shown now, because closing a lost device may take many seconds.
            self._board.fail(str(error), session.station.lit)
            raise

    def _latch(self, error: Exception) -> None:
        causes = [e for e in _causes(error) if e is error or isinstance(e, DeviceError)]
        unsafe = self._board.source_may_be_on or any(isinstance(e, SourceMayBeOn) for e in causes)
        message = " ".join(dict.fromkeys(str(cause) for cause in reversed(causes)))
        self._board.fail(message, unsafe)
        log.warning("Fault: %s\n%s", message, MAY_BE_ON if unsafe else "The source is off.")

    def _report(self, outcome: Outcome, lasts: float) -> None:
        windows, ended = outcome.windows, outcome.windows[-1].ended
        readings = [
            reading.as_json() | self._charts[reading.region, reading.layer].add(reading)
            for reading in outcome.readings
        ]
        record = {
            "sequence": self._history.next_sequence(),
            "time": timestamp(time.time() - (time.monotonic() - ended)),
            "part_id": self._board.part_at(ended).id,
            "simulated": self._rig.simulated,
            "verdict": worst(reading.verdict for reading in outcome.readings),
            "alarm": any(reading["alarm"] for reading in readings),
            "drift": any(reading["drift"] for reading in readings),
            "window_s": round(sum(window.seconds for window in windows), 3),
            "frequencies_hz": sorted(outcome.maps.phase),
            "lost_frames": sum(window.lost_frames for window in windows),
            "notes": outcome.notes,
            "readings": readings,
        }
        if (trouble := self._history.add(record)) is not None:
            record = record | {"notes": [trouble, *outcome.notes]}
        self._board.publish(record, outcome.maps, ended, lasts)
        self._on_result(record)


def _causes(error: BaseException | None) -> list[BaseException]:
    return [] if error is None else [error, *_causes(error.__context__)]


class _Line:
    """Measuring on one connection."""

    def __init__(
        self,
        session: Session,
        correction: Correction,
        board: Board,
        halted: Callable[[], bool],
        report: Callable[[Outcome, float], None],
    ) -> None:
        tables, shape = session.recipe.tables, session.rig.camera.info.shape
        regions = [region.mask(shape) for region in tables.region] or [np.ones(shape, bool)]
        if session.patch is not None:
            regions = [*(mask & ~session.patch for mask in regions), session.patch]
        watch = Watch(regions, tables.monitor.disturbance)
        self._board, self._report = board, report
        self._cycle = Cycle(session, correction, watch)
        self._windows = Windows(session, watch, halted)
        self._schedules = [Schedule.single(step) for step in self._cycle.steps]
        if board.triggered and len(self._schedules) > 1:
            # The first frequency comes again at the end, to show that the part stayed in place.
            self._schedules.append(self._schedules[0])
        elif not board.triggered and len(self._schedules) == 1:
            self._schedules = [_continuous(session, self._schedules[0])]
        waits = [schedule.longest_wait + SLACK_SECONDS for schedule in self._schedules]
        self.patience = sum(waits) if board.triggered else max(waits)  # s between results

    def measure(self) -> None:
        """One part or, in continuous mode, until halted."""
        self._cycle.clear()
        if self._board.triggered:
            self._measure_part()
            return
        for schedule in cycle(self._schedules):
            if not self._windows.measure(schedule, self._update):
                return

    def _update(self, window: Window) -> None:
        arrived = self._board.part_at(window.ended).arrived
        if arrived > self._cycle.began():
            self._cycle.clear()
        problem = self._cycle.add(window)
        if arrived > window.began:
            self._cycle.clear()
            problem = "A new part was announced during this window."
        self._conclude(window, problem)

    def _measure_part(self) -> None:
        windows: list[Window] = []
        for schedule in self._schedules:
            if not self._windows.measure(schedule, windows.append):
                return
            if (problem := self._cycle.add(windows[-1])) is not None:
                break
        self._conclude(windows[-1], problem)

    def _conclude(self, window: Window, problem: str | None) -> None:
        outcome = self._cycle.disturbed(window, problem) if problem else self._cycle.outcome()
        self._report(outcome, self.patience)


def _continuous(session: Session, single: Schedule) -> Schedule:
    """A sliding window, where the rig's timing allows one."""
    step = single.step
    if session.station.timing in (Timing.TRIGGER, Timing.CAMERA_SYNC):
        # The two clocks part from switch-on, and the reference cancels that for its window alone.
        schedule, remedy = single, 'Timing mode "clock" or "patch" allows a sliding window'
    else:
        schedule = Schedule.sliding(step, session.rig.camera.info, tuple(session.harmonics))
        remedy = "Fewer periods or a smaller image make it faster"
    if schedule.hop > max(1.0, 1 / step.frequency):
        log.warning("A result comes only every %.1f s. %s.", schedule.hop, remedy)
    return schedule
