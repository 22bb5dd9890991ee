"""From a camera's timestamps to seconds since the light came on."""

import numpy as np

from acquisition.devices import Frame, Timing
from acquisition.errors import DeviceError


class Timeline:
    """Places the frames of one burst, in the order in which they arrive."""

    def __init__(self, timing: Timing, frame_rate: float, settling: float) -> None:
        self._timing = timing
        self._frame_rate = frame_rate
        self._settling = settling
        self._early: list[tuple[int, float]] | None = []
        self._origin: float | None = None  # switch-on, on the camera's clock
        self._last: tuple[int, float] | None = None
        self.pulse = -1  # of the generator's clock, that took the last frame
        self.origin_std = 0.0  # s; how well a wired start is known from jittery timestamps

    def switched_on_at(self, camera_time: float) -> None:
        """Without a cable the start is only roughly known. The patch supplies the phase."""
        self._origin = camera_time

    def place(self, frame: Frame) -> float:
        """Seconds from switch-on to the start of this frame's exposure."""
        last, self._last = self._last, (frame.number, frame.time)
        if last is not None and (frame.number <= last[0] or frame.time < last[1]):
            raise DeviceError(
                f"the camera's frame numbers or timestamps ran backwards at frame {frame.number}. "
                "Turn off its time synchronisation (NTP or PTP) while measuring."
            )
        if self._timing is Timing.CLOCK:
            # A camera that misses a trigger leaves a gap in its timestamps, not in its numbers.
            if last is None:
                self.pulse = frame.number
            else:
                by_time = round((frame.time - last[1]) * self._frame_rate)
                self.pulse += max(frame.number - last[0], by_time)
            return self.pulse / self._frame_rate
        if self._origin is None:
            self._origin = frame.time - frame.number / self._frame_rate
        if self._timing is not Timing.PATCH and self._early is not None:
            self._early.append(self._last)
            if frame.time - self._origin >= self._settling:
                self._refine_origin(np.array(self._early))
                self._early = None
        return frame.time - self._origin

    def _refine_origin(self, early: np.ndarray) -> None:
        """Frame 0 may be lost and one timestamp may be coarse, so fit a line through many."""
        if len(early) >= 5:
            numbers, times = early[:, 0], early[:, 1] - early[0, 1]
            line, covariance = np.polyfit(numbers, times, 1, cov=True)
            self._origin = float(early[0, 1] + line[1])
            self.origin_std = float(np.sqrt(max(covariance[1, 1], 0.0)))
