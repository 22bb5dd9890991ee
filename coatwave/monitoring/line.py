"""Which bursts are fired, and which windows make a result."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from _coatwave_errors import InputError
from acquisition import Step, Timing
from coatwave.config.recipe import masks_in_view
from coatwave.measuring.referencing import Correction
from coatwave.measuring.session import Session
from coatwave.monitoring.cycle import Cycle, Outcome, Part
from coatwave.monitoring.tasks import Pace
from coatwave.monitoring.windows import BURST_SECONDS, Schedule, Window, Windows
from coatwave.planning.motion import fastest, lasting
from processing.disturbance import Watch

log = logging.getLogger("coatwave")

SLACK_SECONDS = 3.0  # to start a burst and fit a map, before a result counts as overdue


class Line:
    """Measuring on one connection.

    `allow` hears how many seconds a part's next burst may take, and `analysing` that a fit begins.
    """

    def __init__(
        self,
        session: Session,
        correction: Correction,
        halted: Callable[[], bool],
        allow: Callable[[float], None],
        analysing: Callable[[], None],
    ) -> None:
        tables, shape = session.recipe.tables, session.rig.camera.info.shape
        regions = list(masks_in_view(session.recipe, shape).values()) or [np.ones(shape, bool)]
        if session.patch is not None:
            regions = [*(mask & ~session.patch for mask in regions), session.patch]
        watch = Watch(regions, tables.monitor.disturbance)
        self._station, self._source, self._allow = session.station, session.rig.source, allow
        self.recipe, self._analysing = session.recipe, analysing
        self._triggered, self._prepared = tables.monitor.mode == "triggered", True
        self._cycle = Cycle(session, correction, watch)
        self._windows = Windows(session, watch, halted)
        steps = self._cycle.steps
        self._schedules = {step: Schedule.single(step) for step in steps}
        if not self._triggered and len(steps) == 1:
            self._schedules[steps[0]] = _continuous(session, steps[0])
        # The lowest frequency reaches deepest. It comes first and last, to show that a part stayed.
        self._for_part = sorted(steps, key=lambda step: step.frequency)
        if len(steps) > 1:
            self._for_part.append(self._for_part[0])
        self._course, self._motion = session.course, tables.motion
        if self._course and not self._triggered:
            raise InputError(
                f"{session.recipe.origin}: each part that travels needs a trigger. Give "
                'mode = "triggered" under [monitor].'
            )
        self.pace = self._pace(SLACK_SECONDS + self._setting_seconds())
        if self._course:
            longest = max(self.pace.part, BURST_SECONDS + 2 * self.pace.idle)
            limit = fastest(steps[0].frequency, self._course.light_length)
            self.pace = replace(self.pace, part=longest, fastest=limit)

    def _bursts_for_part(self) -> list[Step]:
        """A line that runs slower than the recipe says needs a longer burst."""
        stated = self._motion.speed if self._motion else None
        now = self._course.speed() if self._course else None
        if not (stated and now and now < stated):
            return self._for_part
        (step,) = self._for_part
        seconds = min(step.duration * stated / now, BURST_SECONDS - step.settling)
        return [lasting(step, max(seconds, step.duration))]

    def _setting_seconds(self) -> float:
        """Some generators take seconds for a setting, and must not pass for hung."""
        first = self._for_part[0]
        self._station.burst(replace(first, duration=first.duration + 1 / first.frequency))
        started = time.monotonic()
        self._station.burst(first)
        return time.monotonic() - started

    def _pace(self, slack: float) -> Pace:
        schedules = list(self._schedules.values())
        return Pace(
            idle=slack,
            part=sum(step.settling + step.duration + slack for step in self._for_part),
            update=max(schedule.longest_wait for schedule in schedules) + slack,
            news=min(schedules[0].hop / schedules[0].step.duration, 1 / len(schedules)),
        )

    def rest(self) -> None:
        """Watch the devices, and have the generator set up before the next trigger comes."""
        if self._triggered and not self._prepared:
            self._station.burst(self._for_part[0])
            self._prepared = True
        self._station.rest()

    def measure_part(self, part: Part | None = None) -> Outcome | None:
        """None if it was halted."""
        self._cycle.clear()
        self._prepared = False
        windows: list[Window] = []
        for step in self._bursts_for_part():
            self._allow(step.settling + step.duration + self.pace.idle)
            if not self._windows.measure(Schedule.single(step), windows.append):
                return None
            if self._course:  # the cycle knows the burst by the recipe's length
                windows[-1] = replace(windows[-1], step=self._for_part[0])
            if (problem := self._cycle.add(windows[-1])) is not None:
                return self._cycle.disturbed(windows[-1], problem)
        self._prepared = self._source.found_ready  # the next part begins with this burst too
        return self._outcome(part)

    def _outcome(self, part: Part | None = None) -> Outcome:
        self._analysing()
        return self._cycle.outcome(part)

    def follow(self, report: Callable[[Outcome], None], *, new_part: bool) -> None:
        """Report result after result. The first of a new part rests on every frequency."""
        self._cycle.clear()
        if new_part and len(self._schedules) > 1:
            if (first := self.measure_part()) is None:
                return
            report(first)

        def update(window: Window) -> None:
            problem = self._cycle.add(window)
            report(self._cycle.disturbed(window, problem) if problem else self._outcome())

        while self._windows.measure(self._schedules[self._cycle.next_step()], update):
            pass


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
