"""Filming for a moment, to see what a camera really delivers."""

from dataclasses import dataclass

import numpy as np

from acquisition.burst import SILENCE_SECONDS, same_image
from acquisition.counts import FrameCounts, count_frames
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
    numbers: list[int] = []
    times: list[float] = []
    previous, repeats = None, []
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
            repeats.append(previous is not None and same_image(previous, frame.pixels))
            previous = frame.pixels
        incomplete = camera.incomplete_frames
    finally:
        camera.stop()
    rate = camera.info.frame_rate
    due, span = np.array(numbers) / rate, (0.0, (numbers[-1] + 1) / rate)
    fresh, repeated = due[~np.array(repeats)].tolist(), due[repeats].tolist()
    counts = count_frames(fresh, repeated, span, rate, incomplete, camera.usual_loss)
    since_first = np.array(times) - times[0]
    line = np.polyfit(numbers, since_first, 1)
    jitter = float(np.std(since_first - np.polyval(line, numbers)))
    assert previous is not None
    return Trial(1 / line[0] if line[0] > 0 else np.inf, jitter, counts, previous)
