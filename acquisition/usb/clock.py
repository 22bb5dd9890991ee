"""Times and numbers for a stream that has no frame numbers, from the best clock that works."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from acquisition.burst import same_image
from acquisition.devices import Frame
from acquisition.usb.models import Layout, Model
from acquisition.usb.video import Raw

TELEMETRY, SYSTEM, ARRIVAL = (
    "the times in its telemetry",
    "the system's timestamps",
    "their times of arrival",
)
_SAME_RATE = 0.018  # a measured rate so near one of the model's is taken for that
_WRAP = 2**32 / 1000  # s, of a 32-bit count of milliseconds


@dataclass(frozen=True)
class Clock:
    source: str  # as `Camera.time_source`
    layout: Layout
    read: Callable[[Raw], float]  # s
    frame_rate: float  # Hz, of new images


def best_clock(model: Model, layouts: Sequence[Layout], fresh: Sequence[Raw]) -> Clock | None:
    """The first clock on which these new images come steadily, at about a rate of the model.

    `layouts` are those of the stream's size. Where they differ, the telemetry shows the right one.
    """
    candidates = [
        (TELEMETRY, layout, _telemetry_reader(model.milliseconds, layout.telemetry))
        for layout in layouts
        if layout.telemetry is not None and model.milliseconds is not None
    ]
    candidates += [(SYSTEM, layouts[0], lambda raw: raw.stamp)]
    candidates += [(ARRIVAL, layouts[0], lambda raw: raw.arrival)]
    for source, layout, read in candidates:
        rate = _steady_rate(np.array([read(raw) for raw in fresh]))
        if min(model.frame_rates) / 2 <= rate <= 2 * max(model.frame_rates):
            nearest = min(model.frame_rates, key=lambda known: abs(known - rate))
            rate = nearest if abs(rate / nearest - 1) < _SAME_RATE else float(f"{rate:.3g}")
            return Clock(source, layout, read, rate)
    return None


def _telemetry_reader(milliseconds: Callable[[bytes], int], row: int) -> Callable[[Raw], float]:
    return lambda raw: milliseconds(raw.words[row].tobytes()) / 1000


def _steady_rate(times: np.ndarray) -> float:
    """In Hz, or 0 if there is none. Frames may be missing, and the times may be coarse."""
    steps = np.diff(times)
    usual = np.median(steps)
    if not usual > 0 or (steps < 0).mean() > 0.1:
        return 0.0
    single = np.abs(steps / usual - 1) < 0.5
    if single.mean() < 0.5:
        return 0.0
    # One line for all runs of frames between gaps, each with its own offset.
    run = np.concatenate([[0], np.cumsum(~single)])
    index, elapsed = (
        values - (np.bincount(run, values) / np.bincount(run))[run]
        for values in (np.arange(len(times)), times - times[0])
    )
    return float(index @ index / (index @ elapsed))


class Numbering:
    """Turns the frames of one start into `Frame`s. A lost frame shows as a gap in the times."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._interval = clock, 1 / clock.frame_rate
        self._last: Frame | None = None
        self._last_arrival = 0.0
        self._held: Raw | None = None

    def frame(self, raw: Raw) -> Frame | None:
        """The next frame, if this one completes it."""
        if self._clock.source == ARRIVAL:
            # A frame that is followed at once by another has waited, so its time is not known.
            held, self._held = self._held, raw
            if held is None or raw.arrival - held.arrival < self._interval / 4:
                return None
            raw = held
        layout, last, time = self._clock.layout, self._last, self._clock.read(raw)
        pixels = raw.words[layout.top : layout.top + layout.rows]
        number = 0
        if last is not None:
            if self._clock.source == TELEMETRY:
                time += _WRAP * round((last.time - time) / _WRAP)
            if same_image(last.pixels, pixels):
                # Some boards send each image three times, and a closed shutter may stop the
                # telemetry too. So a repeat counts only when a new image is overdue.
                if max(time - last.time, raw.arrival - self._last_arrival) < 1.5 * self._interval:
                    return None
                self._last_arrival += self._interval
                self._last = Frame(pixels, last.time + self._interval, last.number + 1)
                return self._last
            number = last.number + max(round((time - last.time) / self._interval), 1)
        self._last, self._last_arrival = Frame(pixels, time, number), raw.arrival
        return self._last
