"""One burst, cut into windows that may overlap."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from _coatwave_errors import InputError
from acquisition import Block, Burst, CameraInfo, DeviceError, Step
from coatwave.config.recipe import masks_in_view
from coatwave.measuring import window as frames
from coatwave.measuring.session import ATTEMPTS, Session, Take
from coatwave.measuring.travelling import Passage
from coatwave.measuring.window import Span
from coatwave.run import Measured
from inversion import Flag
from processing.aliasing import is_resolvable
from processing.disturbance import Watch

BURST_SECONDS = 50.0  # about how long a killed process leaves the light on
HOP_SECONDS = 0.8  # frames come in blocks of 0.2 s, and a result is due every second
SCENE_CHANGED = "The scene changed during this window."

_FEWEST_PERIODS = 3  # in the shorter windows at the start of a burst
_LOCK_IN_BYTES = 1.5e9  # for all open windows
_BYTES_PER_PIXEL = {"sine": 450, "square": 830}  # of one lock-in
_UNSETTLED_PERIODS = 2
_MOST_OPEN = 64


@dataclass(frozen=True)
class Schedule:
    """The windows of one burst, in the order in which they end."""

    step: Step  # as the recipe and the reference have it
    spans: tuple[Span, ...]
    hop: float  # s from one result to the next

    @classmethod
    def single(cls, step: Step) -> "Schedule":
        end = step.settling + step.duration
        return cls(step, ((step.settling, end),), end)

    @classmethod
    def sliding(cls, step: Step, camera: CameraInfo, harmonics: tuple[int, ...]) -> "Schedule":
        """Windows grow to their full length first, so that a new burst soon has a result."""
        affordable = _LOCK_IN_BYTES // (_BYTES_PER_PIXEL[step.waveform] * math.prod(camera.shape))
        hop = max(HOP_SECONDS, 1 / step.frequency)
        hop = min(max(hop, step.duration / min(max(affordable, 1), _MOST_OPEN)), step.duration)

        def works(seconds: float) -> bool:
            return seconds * step.frequency >= _FEWEST_PERIODS - 1e-9 and is_resolvable(
                step.frequency, camera.frame_rate, 0.8 * seconds, step.waveform, harmonics
            )

        shorter = [hop * k for k in range(1, round(step.duration / hop)) if works(hop * k)]
        slides = max(0, math.floor((BURST_SECONDS - step.settling - step.duration) / hop))
        start = step.settling
        spans = [(start, start + seconds) for seconds in shorter]
        spans += [(start + hop * k, start + hop * k + step.duration) for k in range(slides + 1)]
        return cls(step, tuple(spans), hop)

    @property
    def longest_wait(self) -> float:
        """Seconds of light between two results."""
        return max(self.spans[0][1], 1.5 * self.hop)


@dataclass(frozen=True)
class Window:
    step: Step
    measured: list[Measured]  # one for each harmonic; none where the frames gave no wave
    began: float  # time.monotonic
    ended: float
    seconds: float
    lost_frames: int
    problem: str | None  # why it must not be turned into a thickness


class Windows:
    """Fires bursts, and hands over each window as it ends."""

    def __init__(self, session: Session, watch: Watch, halted: Callable[[], bool]) -> None:
        self._session, self._watch, self._halted = session, watch, halted
        masks = masks_in_view(session.recipe, session.rig.camera.info.shape)
        self._regions = np.any(list(masks.values()), axis=0) if masks else None
        self._spoilt = 0.0  # s for which the camera has given no usable window
        self._changed_at = -math.inf  # the start of this burst's last window that changed

    def measure(self, schedule: Schedule, deliver: Callable[[Window], None]) -> bool:
        """False if it was halted. Either way the source is off afterwards."""
        step = schedule.step
        length = schedule.spans[-1][1] - step.settling
        take = self._session.take(step, length)
        if self._halted():
            return False
        with take.burst, self._guarded(take.burst):
            for window in self._cut(schedule, take):
                deliver(window)
        return not self._halted()

    @contextmanager
    def _guarded(self, burst: Burst) -> Iterator[None]:
        """Switch off at once, also while this thread fits a map or waits for frames."""
        over = threading.Event()

        def guard() -> None:
            while not over.wait(0.05):
                if self._halted():
                    with suppress(DeviceError):  # leaving the burst tries again, and raises
                        burst.cancel()
                    return

        thread = threading.Thread(target=guard, name="burst guard", daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()  # not joined: nothing may come between an interrupt and "off"

    def _cut(self, schedule: Schedule, take: Take) -> Iterator[Window]:
        fired, live = time.monotonic(), not self._session.rig.camera.info.waits

        def moment(seconds: float) -> float:
            return min(fired + seconds if live else math.inf, time.monotonic())

        step, self._changed_at = schedule.step, -math.inf
        recent: deque[Block] = deque()  # of the watch's signals
        newest: frames.Window | Passage | None = None

        def watched() -> frames.Blocks:
            for block in take.burst:
                if self._halted():
                    return
                for images, times in take.repeats.without([(block.frames, block.times)]):
                    recent.append(Block(self._watch.signals(images), times))
                    yield images, times
                    while recent[0].times[-1] < times[-1] - step.duration - _look_back(step):
                        recent.popleft()
                if block.is_last and newest is not None:
                    newest.read_ahead()  # while the light goes off

        least_delay = math.inf  # of a frame; that much is the camera's own

        def lag(now: float) -> float:
            nonlocal least_delay
            delay = time.monotonic() - now if live else 0.0
            least_delay = min(least_delay, delay)
            return delay - least_delay

        began: dict[Span, float] = {}

        def new_window(span: Span) -> frames.Window | Passage:
            nonlocal newest
            began[span], newest = moment(span[0]), self._session.window(take, span, self._regions)
            return newest

        for window in frames.fill(watched(), schedule.spans, new_window, lag):
            if self._halted():
                return
            moments = began[window.span], moment(window.span[1])
            yield self._finish(schedule, take, window, recent, moments)

    def _finish(
        self,
        schedule: Schedule,
        take: Take,
        window: frames.Window | Passage,
        recent: deque[Block],
        moments: tuple[float, float],
    ) -> Window:
        step, (start, end) = schedule.step, window.span
        # A part that came just before the window has not settled, so the watch looks further back.
        watched = (max(start - _look_back(step), step.settling), end)
        times = np.concatenate([block.times for block in recent] or [np.empty(0)])
        chosen = slice(*np.searchsorted(times, watched))
        counts = take.burst.counts_in(window.span)
        measured: list[Measured] = []
        changed = False
        if (trouble := counts.problem()) is None:
            try:
                measured = self._session.results(take, window)
            except (InputError, DeviceError) as error:  # too few frames, or a covered patch
                trouble = str(error).rstrip(".")
            signals = np.concatenate([block.frames for block in recent])[chosen]
            times = times[chosen]
            if window.motion and (steadied := window.motion.steadied):
                signals = np.concatenate([self._watch.signals(x) for x, _ in steadied.blocks()])
                times = steadied.times
                # These frames do not reach back, but those of the windows before did.
                changed = self._changed_at >= watched[0] - schedule.hop
            light, patch = take.burst.modulation, self._session.patch is not None
            steps = [time for time in take.repeats.steps if times[0] < time < end]
            # A travelling part changes the scene all the time, and has checks of its own.
            if self._session.course is None and self._watch.changed_within(
                signals, times, light.frequency, light.waveform, patch=patch, steps=steps
            ):
                changed, self._changed_at = True, start
        self._spoilt = self._spoilt + schedule.hop if trouble else 0.0
        if self._spoilt >= ATTEMPTS * (step.settling + step.duration) - 1e-9:
            raise DeviceError(f"Window after window failed: {trouble}.")
        problem = f"This window is spoilt: {trouble}." if trouble else None
        moved = [row for row in measured if (row.flags & Flag.DISTURBED).all()]
        if problem is None and (changed or moved):
            said = [SCENE_CHANGED] * (self._session.course is None)
            problem = " ".join([*said, *(row.cautions[-1] for row in moved[:1])])
        missing = counts.lost + counts.frozen
        return Window(step, measured, *moments, end - start, missing, problem)


def _look_back(step: Step) -> float:
    """Seconds for which a part that comes in under the light has not settled."""
    return max(step.settling, _UNSETTLED_PERIODS / step.frequency)
