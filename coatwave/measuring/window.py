"""The one path from frames to phases. Sweeps, references, recordings and the monitor take it."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from _coatwave_errors import InputError
from acquisition import Waveform
from coatwave.measuring import swaying
from coatwave.run import Measured
from inversion import Flag
from processing import LockIn, PixelFlag, Wave
from processing.motion.sway import Motion, SwayWatch
from processing.patch import against_patch
from processing.reference import PhaseMap, against_light

Span = tuple[float, float]  # s, on the frames' clock
Blocks = Iterable[tuple[np.ndarray, np.ndarray]]  # frames (time, y, x), and their times

MIXED_PATCH = (
    "The edge of the patch is blurred into its surroundings, so the mixed pixels on both sides "
    "were left out. Draw the patch at least 3 pixels inside its black material, and keep the "
    "regions as far away from that material."
)

_MOST_LAG = 1.5  # s behind the camera
_KEPT_BYTES = 600e6  # of frames, in case the part turns out to have swayed


@dataclass(frozen=True)
class Light:
    """The modulation, as far as it is known. A burst starts at its low level."""

    frequency: float  # Hz
    waveform: Waveform = "sine"
    harmonics: Sequence[int] = (1,)
    switch_on: float | None = 0.0  # s on the frames' clock; without it the phases are relative
    start_std: float = 0.0  # s
    starts_high: bool = False  # as other people's square waves do

    def phase(self, harmonic: int) -> float:
        """Of this harmonic of the light, at time 0."""
        if self.switch_on is None:
            return math.pi / 4  # which leaves the lock-in's own phase
        # Ours goes as −cos x + cos 3x/3 − cos 5x/5 …, of which a sine has the first.
        at_start = -math.pi / 2 if self.starts_high else math.pi if harmonic % 4 == 1 else 0.0
        return at_start - math.tau * math.remainder(harmonic * self.frequency * self.switch_on, 1)


class Window:
    """A span of frames, and the waves in it. The shared noise is that of the `watched` pixels.

    `steps` holds the times at which a shutter stepped the image, and may grow as frames come.
    If the part swayed, the frames are needed once more. `replay` gives them. Without it they are
    kept, so their arrays must not be reused.
    """

    def __init__(
        self,
        light: Light,
        span: Span,
        saturation: float | None,
        patch: np.ndarray | None,
        watched: np.ndarray | None = None,
        steps: Sequence[float] = (),
        replay: Callable[[], Blocks] | None = None,
    ) -> None:
        self._steps, self._steps_seen = steps, 0
        self.light, self.span, self._patch = light, span, patch
        self._new_lock_in = partial(
            LockIn,
            light.frequency,
            span,
            switch_on=light.switch_on,
            saturation=saturation,
            waveform=light.waveform,
            harmonics=light.harmonics,
            patch=patch,
            watched=watched,
        )
        self._lock_in, self._replay = self._new_lock_in(), replay
        self._kept: list[tuple[np.ndarray, np.ndarray]] | None = None if replay else []
        self._watch = SwayWatch(light.frequency, light.waveform, span, patch)
        self._waves: list[Wave] = []
        self.motion: Motion | None = None  # known once it has been measured

    def add(self, frames: np.ndarray, times: np.ndarray) -> None:
        for time in self._steps[self._steps_seen :]:
            if self.span[0] < time < self.span[1]:
                self._lock_in.fit_step(time)
        self._steps_seen = len(self._steps)
        frames, times = self._within(frames, times)
        if not len(times):
            return
        self._lock_in.add(frames, times)
        self._watch.add(frames, times)
        self._waves = []
        if self._kept is not None:
            self._kept.append((frames, times))
            share = (times[-1] - self.span[0]) / (self.span[1] - self.span[0])
            if sum(block.nbytes for block, _ in self._kept) > _KEPT_BYTES * min(share + 0.1, 1):
                self._kept = None

    def _within(self, frames: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = np.searchsorted(times, self.span[0])
        last = np.searchsorted(times, self.span[1], side="right")
        return frames[first:last], times[first:last]

    def _again(self) -> Blocks:
        blocks = self._replay() if self._replay else self._kept or ()
        return (self._within(*block) for block in blocks)

    def _read(self) -> list[Wave]:
        """Each harmonic's wave, from frames in which the part stands still if that can be done."""
        if self._waves:
            return self._waves
        waves = [self._lock_in.result(k) for k in self.light.harmonics]
        steps = [time for time in self._steps if self.span[0] < time < self.span[1]]
        again = self._again if self._replay or self._kept else None
        self.motion = self._watch.motion(again, waves[0], steps)
        if self.motion and (steadied := self.motion.steadied):
            lock_in = self._new_lock_in()
            for time in steps:
                lock_in.fit_step(time)
            for block in steadied.blocks():
                lock_in.add(*block)
            waves = [
                swaying.steadied_wave(lock_in.result(k), wave, steadied, k * self.light.frequency)
                for k, wave in zip(self.light.harmonics, waves, strict=True)
            ]
        self._waves = waves
        return waves

    def read_ahead(self) -> None:
        """Do the slow part of `measured` now, which will also tell of any trouble."""
        with suppress(InputError):
            self._read()

    def measured(self) -> list[Measured]:
        """Each harmonic against the patch or the light. The rig's own phase is still in it."""
        rows = map(self._referred, self.light.harmonics, self._read())
        return [swaying.with_motion(row, self.motion) for row in rows]

    def _referred(self, harmonic: int, wave: Wave) -> Measured:
        frequency = harmonic * self.light.frequency
        flags = np.where(wave.flags != 0, Flag.NO_SIGNAL.value, 0).astype(np.uint16)
        flags[wave.flags & PixelFlag.SATURATED != 0] = Flag.SATURATED
        shared = (wave.shared_std, wave.row_std, wave.column_std)
        phases = PhaseMap(wave.amplitude, wave.phase, wave.noise, *shared)
        if self._patch is None:
            light_std = math.tau * frequency * self.light.start_std
            phases = replace(phases, common_std=math.hypot(wave.shared_std, light_std))
            phases = against_light(phases, self.light.phase(harmonic))
            return Measured(frequency, phases, flags, wave.mean, harmonic=harmonic)
        found = against_patch(phases, self._patch, frequency)
        x, y, width, height = found.covered
        flags[y : y + height, x : x + width] = Flag.NO_SIGNAL  # it is no part of the sample
        row = Measured(frequency, found.wave, flags, wave.mean, harmonic=harmonic)
        return replace(row, covered=found.covered, cautions=(MIXED_PATCH,) * found.is_mixed)


class _Fed(Protocol):
    span: Span

    def add(self, frames: np.ndarray, times: np.ndarray) -> None: ...


AnyWindow = TypeVar("AnyWindow", bound=_Fed)


def fill(
    blocks: Blocks,
    spans: Sequence[Span],
    new_window: Callable[[Span], AnyWindow],
    lag: Callable[[float], float] = lambda now: 0.0,
) -> Iterator[AnyWindow]:
    """Feed a window for each span, and hand it over as it ends. Spans may overlap.

    `lag` tells by how many seconds a live camera is ahead of a frame's time. A slow reader is
    spared a window if the next has been filmed, and still overlaps the last that it got.
    Only if it stays behind even so, spans are left out while another is open.
    """
    due, opened = deque(spans), deque[AnyWindow]()
    handed, lag_then = -math.inf, math.inf  # the end of the reader's last window
    for frames, times in blocks:
        keeps_up = min(lag(times[-1]), lag_then) < _MOST_LAG
        while due and due[0][0] <= times[-1]:
            span = due.popleft()
            if not opened or keeps_up:
                opened.append(new_window(span))
        for window in opened:
            window.add(frames, times)
        while opened and opened[0].span[1] <= times[-1]:
            window, behind = opened.popleft(), lag(times[-1])
            start, end = opened[0].span if opened else (math.inf, math.inf)
            if start > handed or end > times[-1] + behind:
                handed, lag_then = window.span[1], behind
                yield window
    if due:  # the frames ended early, and that must not go unreported
        opened.append(new_window(due[-1]))
    yield from opened
