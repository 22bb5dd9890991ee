"""Having the camera ready for the generator's first trigger."""

import logging
import math
import threading
import time
from collections.abc import Callable

from acquisition.devices import Camera, Timing
from acquisition.errors import DeviceError

log = logging.getLogger("coatwave")

LONGEST_DEAFNESS = 3.0  # s after a start for which known cameras may ignore triggers, with margin
READY_PATIENCE = 90.0  # s
_POLL = 0.01  # s


class Arming:
    """Starts the camera ahead of a burst where it allows that, so that a part need not wait."""

    def __init__(self, camera: Camera, timing: Timing) -> None:
        self.camera = camera
        self.timing = timing
        self.missed_triggers = False  # once set, every start is given time to spare
        self.answers_in_the_dark: bool | None = None  # to a clock's pulses; None until tried
        self._started: float | None = None  # time.monotonic
        self._ready = math.inf  # when it was first seen to take triggers since then

    def start_ahead(self) -> None:
        if self.timing.triggers_camera and self.camera.starts_ahead:
            if self._started is None:
                self.start()
            self._takes_triggers()

    def start(self) -> None:
        try:
            self.camera.start()
        finally:  # even a start that fails must be followed by a stop
            self._started, self._ready = time.monotonic(), math.inf

    def arm(self, frame_rate: float, cancelled: threading.Event, last: Callable[[], float]) -> None:
        """Return once the camera waits for its trigger, and has sent nothing.

        `last` does what must follow the waiting, and tells when an edge may last have been given.
        """
        # Since an early start, the generator's set-up or its panel may have given one too.
        if self._started is not None and self._waits(frame_rate, cancelled, last):
            return
        self.stop()
        self.start()
        if not self._waits(frame_rate, cancelled, last):
            raise DeviceError(
                f"{self.camera.identity}: sent a frame before it was triggered, so its frames "
                "do not mark the phase of the light. Check its trigger settings and cable."
            )

    def stop(self) -> None:
        """A camera that fails to stop must not hide the fault that ended the burst."""
        if self._started is None:
            return
        self._started = None
        try:
            self.camera.stop()
        except DeviceError as error:
            log.warning("%s", error)

    def _takes_triggers(self) -> bool:
        takes = self.camera.takes_triggers()
        self._ready = min(self._ready, time.monotonic()) if takes else math.inf
        return takes

    def _waits(
        self, frame_rate: float, cancelled: threading.Event, last: Callable[[], float]
    ) -> bool:
        assert self._started is not None
        earliest = self._started + (LONGEST_DEAFNESS if self.missed_triggers else 0.0)
        deadline = time.monotonic() + READY_PATIENCE
        while not (self._takes_triggers() and time.monotonic() >= earliest):
            if cancelled.wait(_POLL):
                return True
            if time.monotonic() > deadline:
                raise DeviceError(
                    f"{self.camera.identity}: is not ready for a trigger after "
                    f"{READY_PATIENCE:g} s. Let it cool down, or restart it."
                )
        shown = max(last(), self._ready) + min(2 / frame_rate, 0.1)  # by then, if it is filming
        frame = self.camera.read(max(shown - time.monotonic(), 0.0))
        return frame is None and not self.camera.incomplete_frames
