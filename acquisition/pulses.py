"""Accounting for every pulse of a generator that clocks the camera.

A pulse that the camera ignores uses up no frame number. Between two frames it shows in their
timestamps, but before the first it does not, and every frame would be placed whole periods too
early. So the generator gives a known count, and the camera must arrive at the last.
"""

import threading
import time
from dataclasses import replace

from acquisition.arming import LONGEST_DEAFNESS, Arming
from acquisition.devices import Frame, Modulation
from acquisition.light import Light

TRAIN = 4  # pulses
LATE_FRAME = 1.0  # s by which a frame may follow its pulse, on a busy PC


class DarkTrains:
    """A few pulses with the light off, which show how the camera numbers its next frames."""

    def __init__(
        self, light: Light, arming: Arming, burst: Modulation, cancelled: threading.Event
    ) -> None:
        assert burst.frame_rate is not None
        self._light, self._arming, self._cancelled = light, arming, cancelled
        self._train = replace(burst, frames=TRAIN)
        self._patience = LATE_FRAME + 1 / burst.frame_rate

    def try_fresh_camera(self) -> None:
        """See whether a camera that has only just been armed takes the very first pulse."""
        frames = self._pulse()
        prompt = bool(frames) and frames[-1].number == TRAIN - 1
        self._arming.answers_in_the_dark = True
        if not prompt:
            self.until_answered()
            # One that never answers is left to the burst, which tells of a missing cable.
            self._arming.missed_triggers = self._arming.answers_in_the_dark

    def until_answered(self) -> int | None:
        """Pulse until the camera takes a whole train. Returns the number of its next frame."""
        deadline = time.monotonic() + 2 * LONGEST_DEAFNESS
        while not self._cancelled.is_set():
            if len(frames := self._pulse()) == TRAIN:
                return frames[-1].number + 1
            if time.monotonic() > deadline:
                self._arming.answers_in_the_dark = False
                break
        return None

    def lost_after(self, number: int) -> int:
        """How many frames after this one were exposed but did not arrive; 0 if that is unknown."""
        frames = self._pulse()
        return frames[0].number - number - 1 if len(frames) == TRAIN else 0

    def _pulse(self) -> list[Frame]:
        frames: list[Frame] = []
        try:
            self._light.fire(self._train, self._cancelled, dark=True)
            while len(frames) < TRAIN and (frame := self._arming.camera.read(self._patience)):
                frames.append(frame)
        finally:
            self._light.off()
        return frames
