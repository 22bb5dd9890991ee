"""Repairs the stamps of a live camera, frame by frame."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from _coatwave_errors import InputError
from processing.timing.findings import Findings
from processing.timing.stamps import ROUNDING, repair_stamps
from processing.timing.witness import FEWEST_FRAMES, Witness, level_of

_LONGEST_WAIT = 2.0  # s for which frames are held back, at the camera's rate
_MOST_BYTES = 1 << 28  # of the frames that are held back
_REMEMBERED = 2048  # frames
_LONGEST_BACKLOG = 10.0  # s that a frame may have waited in a buffer


class LiveStamps:
    """Regular frames pass at once. After an irregular step they wait for the frames that follow.

    A frame is a dataclass with `pixels`, `time` and `number`. With `wired`, the first frame marks
    the start of the light, so its time is never changed.
    """

    def __init__(self, frame_rate: float, frequency: float, *, wired: bool) -> None:
        self.findings = Findings()
        self._nominal = self._interval = 1 / frame_rate
        self._frequency, self._wired = frequency, wired
        self._tolerance = min(ROUNDING, self._interval / 2)
        self._past: deque[tuple[float, int, float]] = deque(maxlen=_REMEMBERED)
        self._held: list[Any] = []
        self._passed = 0
        self._shift, self._skipped = 0.0, 0  # added to the camera's stamps and to its numbers
        self._reach = Witness(lambda: np.empty(0), frequency).reach(self._interval)
        self._wait = max(min(self._reach, round(_LONGEST_WAIT * frame_rate)), FEWEST_FRAMES)

    @property
    def waiting(self) -> int:
        """The number of frames that are held back."""
        return len(self._held)

    def add(self, frame: Any) -> list[Any]:
        """The frames that are ready, with their times repaired."""
        if self._shift or self._skipped:
            frame = replace(
                frame, time=frame.time + self._shift, number=frame.number + self._skipped
            )
        if not self._held and self._is_regular(frame):
            self._remember(frame)
            return [frame]
        self._held.append(frame)
        count = len(self._held)
        catching_up = count > 1 and frame.time - self._held[-2].time < self._interval / 2
        full = count * frame.pixels.nbytes > _MOST_BYTES
        return self.flush() if full or count >= self._wait * (1 + catching_up) else []

    def flush(self) -> list[Any]:
        """The frames that are held back. Those that cannot be repaired keep their stamps."""
        held, self._held = self._held, []
        if not held:
            return []
        known = len(self._past)
        rows = [*self._past, *((f.time, f.number, level_of(f.pixels)) for f in held)]
        stamps, numbers, levels = np.array(rows, float).T
        if not (np.diff(numbers) > 0).all():
            return held
        # Early in a burst the wave cannot yet decide, and a wired start depends on the numbers.
        trusted = self._reach - (self._passed - known) if self._wired else 0
        witness = Witness(lambda: levels, self._frequency)
        try:
            found = repair_stamps(stamps, numbers, witness, nominal=self._nominal, trusted=trusted)
        except InputError:
            return held
        self._interval, self._tolerance = found.interval, found.tolerance

        # The frames that have passed keep their times. Only a first frame that waited in a buffer
        # is an exception, since a start without a cable was timed by its arrival.
        moved = float(found.times[known - 1] - stamps[known - 1])
        if known == 1 and not self._wired and -_LONGEST_BACKLOG < moved < 0:
            self._past[0], moved = (found.times[0], *self._past[0][1:]), 0.0
        times = found.times[known - 1 :] - moved
        self._shift += found.shift - moved
        # A real gap becomes a gap in the numbers too.
        counted = np.diff(numbers[known - 1 :])
        excess = np.diff(times) / found.interval - counted
        skipped = np.cumsum(np.where(excess * found.interval > found.tolerance, excess.round(), 0))
        self._skipped += int(skipped[-1])

        jumps = found.findings.clock_jumps
        new_jumps = tuple((int(numbers[at]), size) for at, size in jumps if at >= known)
        self.findings += replace(found.findings, clock_jumps=new_jumps)
        ready = [
            replace(frame, time=float(time), number=frame.number + int(more))
            for frame, time, more in zip(held, times[1:], skipped, strict=True)
        ]
        for frame in ready:
            self._remember(frame)
        return [frame for frame, usable in zip(ready, found.usable[known:], strict=True) if usable]

    def _is_regular(self, frame: Any) -> bool:
        if not self._past:
            return True
        time, number, _ = self._past[-1]
        return bool(
            abs(frame.time - time - (frame.number - number) * self._interval) <= self._tolerance
        )

    def _remember(self, frame: Any) -> None:
        self._past.append((frame.time, frame.number, float(level_of(frame.pixels))))
        self._passed += 1
