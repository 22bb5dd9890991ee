"""Which bursts are fired, and which windows make a result."""

import logging
from collections.abc import Callable

import numpy as np

from acquisition import Step, Timing
from coatwave.config.recipe import named_masks
from coatwave.measuring.referencing import Correction
from coatwave.measuring.session import Session
from coatwave.monitoring.board import Board
from coatwave.monitoring.cycle import Cycle, Outcome
from coatwave.monitoring.disturbance import Watch
from coatwave.monitoring.windows import Schedule, Window, Windows

log = logging.getLogger("coatwave")

SLACK_SECONDS = 3.0  # to set the generator and fit a map, before a result counts as overdue


class Line:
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
        regions = list(named_masks(session.recipe, shape).values()) or [np.ones(shape, bool)]
        if session.patch is not None:
            regions = [*(mask & ~session.patch for mask in regions), session.patch]
        watch = Watch(regions, tables.monitor.disturbance)
        self._board, self._report = board, report
        self._cycle = Cycle(session, correction, watch)
        self._windows = Windows(session, watch, halted)
        steps = self._cycle.steps
        self._schedules = {step: Schedule.single(step) for step in steps}
        if not board.triggered and len(steps) == 1:
            self._schedules[steps[0]] = _continuous(session, steps[0])
        # The lowest frequency reaches deepest. It comes first and last, to show that a part stayed.
        self._for_part = sorted(steps, key=lambda step: step.frequency)
        if len(steps) > 1:
            self._for_part.append(self._for_part[0])
        waits = [self._schedules[step].longest_wait + SLACK_SECONDS for step in self._for_part]
        self.patience = sum(waits) if board.triggered else max(waits)  # s between results

    def measure(self) -> None:
        """One part or, in continuous mode, until halted."""
        self._cycle.clear()
        if self._board.triggered:
            self._measure_part()
            return
        while self._windows.measure(self._schedules[self._cycle.next_step()], self._update):
            pass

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
        for step in self._for_part:
            if not self._windows.measure(self._schedules[step], windows.append):
                return
            if (problem := self._cycle.add(windows[-1])) is not None:
                break
        self._conclude(windows[-1], problem)

    def _conclude(self, window: Window, problem: str | None) -> None:
        outcome = self._cycle.disturbed(window, problem) if problem else self._cycle.outcome()
        self._report(outcome, self.patience)


def _continuous(session: Session, step: Step) -> Schedule:
    """A sliding window, where the rig's timing allows one."""
    if session.station.timing in (Timing.TRIGGER, Timing.CAMERA_SYNC):
        # The two clocks part from switch-on, and the reference cancels that for its window alone.
        schedule = Schedule.single(step)
        remedy = 'Timing mode "clock" or "patch" allows a sliding window'
    else:
        schedule = Schedule.sliding(step, session.rig.camera.info, tuple(session.harmonics))
        remedy = "Fewer periods or a smaller image make it faster"
    if schedule.hop > max(1.0, 1 / step.frequency):
        log.warning("A result comes only every %.1f s. %s.", schedule.hop, remedy)
    return schedule
