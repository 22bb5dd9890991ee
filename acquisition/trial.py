"""Filming for a moment, to see what a camera really delivers."""

from dataclasses import dataclass

import numpy as np

from acquisition.burst import SILENCE_SECONDS, FrameCounts, same_image
from acquisition.devices import Camera
from acquisition.errors import DeviceLost

_FEWEST_FRAMES = 10


@dataclass(frozen=True)
class Trial:
    frame_rate: float  # Hz, by the frames' own times
    jitter: float  # s RMS, of those times about a steady rate
    counts: FrameCounts
    last_image: np.ndarray


def film(camera: Camera, seconds: float) -> Trial:
    """The camera must be connected free-running."""
    wanted = max(_FEWEST_FRAMES, round(seconds * camera.info.frame_rate))
    counts = FrameCounts()
    numbers: list[int] = []
    times: list[float] = []
    previous, changed = None, 0.0
    camera.start()
    try:
        while len(numbers) < _FEWEST_FRAMES or numbers[-1] < wanted:
            frame = camera.read(SILENCE_SECONDS + 3 / camera.info.frame_rate)
            if frame is None:
                raise DeviceLost(
                    f"{camera.identity}: sends no frames. Check the firewall, and that the "
                    "network port allows the camera's packet size."
                )
            numbers.append(frame.number)
            times.append(frame.time)
            if previous is not None and same_image(previous, frame.pixels):
                counts.frozen += 1
                counts.longest_freeze = max(counts.longest_freeze, frame.time - changed)
            else:
                counts.kept += 1
                changed = frame.time
            previous = frame.pixels
        counts.incomplete = camera.incomplete_frames
    finally:
        camera.stop()
    counts.lost = max(0, numbers[-1] + 1 - counts.kept - counts.frozen - counts.incomplete)
    since_first = np.array(times) - times[0]
    line = np.polyfit(numbers, since_first, 1)
    jitter = float(np.std(since_first - np.polyval(line, numbers)))
    assert previous is not None
    return Trial(1 / line[0] if line[0] > 0 else np.inf, jitter, counts, previous)
