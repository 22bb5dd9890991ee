"""Leaves out frames that repeat the one before, and finds where a shutter has stepped the image.

While a shutter is closed, a camera repeats its last image or sends none. Afterwards every pixel
has a new offset. Some cameras also send each image two or three times, which leaves no step.
"""

import statistics
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from processing.timing.findings import Findings

SHORTEST_SHUTTER = 0.3  # s; a shorter gap without repeats is taken for lost frames
# In usual intervals between new images. One missing image makes 2, and a few may be lost by chance.
_SHORTEST_FREEZE, _SHORTEST_GAP = 2.5, 4.5
_RECOVERY = 0.2  # s after a pause, in which a camera's filter still holds the old image
_TELEMETRY_ROWS = 3  # at the top or the bottom, which may count on while the image is frozen
_NOISY_PIXELS = 16  # if so many change unlike their neighbours, no frame repeats by chance
_REMEMBERED = 15  # intervals
_MOST_STEPS = 200  # in one series, since each takes memory for every pixel

Blocks = Iterable[tuple[np.ndarray, np.ndarray]]  # frames (time, y, x), and their times


class Repeats:
    """Filters one series of frames. `interval` is the camera's, in s."""

    def __init__(self, interval: float) -> None:
        # The time of the first image after each pause. It is here before that image is handed on.
        self.steps: list[float] = []
        self._left_out: list[float] = []
        self._intervals = deque([interval], maxlen=_REMEMBERED)
        self._images: deque[np.ndarray] = deque(maxlen=2)  # the last two that differed
        self._changed_at, self._repeats = -np.inf, 0
        self._noisy = False

    def findings(self, start: float = -np.inf, end: float = np.inf) -> Findings:
        """Of the frames between these times."""
        repeated, steps = (
            len([t for t in times if start < t <= end]) for times in (self._left_out, self.steps)
        )
        return Findings(repeated, steps)

    def without(self, blocks: Blocks) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The same blocks with only their new images. None is empty."""
        for frames, times in blocks:
            edge = _TELEMETRY_ROWS if frames.shape[1] > 4 * _TELEMETRY_ROWS else 0
            images = frames[:, edge : frames.shape[1] - edge]
            kept = [self._keeps(*pair) for pair in zip(images, times.tolist(), strict=True)]
            if all(kept):
                yield frames, times
            elif any(kept):
                yield frames[kept], times[kept]

    def _keeps(self, image: np.ndarray, time: float) -> bool:
        if self._images and _same(self._images[-1], image) and self._is_noisy():
            self._repeats += 1
            self._left_out.append(time)
            return False
        if self._images:
            self._note_interval(time)
        self._images.append(image)
        self._changed_at, self._repeats = time, 0
        return not self.steps or time - self.steps[-1] >= _RECOVERY

    def _note_interval(self, time: float) -> None:
        interval, usual = time - self._changed_at, statistics.median_high(self._intervals)
        long = interval > max(usual + SHORTEST_SHUTTER, _SHORTEST_GAP * usual)
        # The first repeats cannot yet be told from those of a camera that always repeats.
        frozen = self._repeats > 0 and len(self._intervals) > 2
        if long or (frozen and interval > _SHORTEST_FREEZE * usual):
            if len(self.steps) < _MOST_STEPS:
                self.steps.append(time)
            if len(self._intervals) > 2:
                return
        self._intervals.append(interval)

    def _is_noisy(self) -> bool:
        """Whether the frames have noise. Without it, two frames can be equal and both be right."""
        if len(self._images) < 2:
            return self._images[0].size > _NOISY_PIXELS
        if not self._noisy:
            with np.errstate(invalid="ignore", over="ignore"):
                change = np.subtract(*self._images, dtype=float)
                unlike = np.abs(np.diff(np.diff(change, axis=0), axis=1)) > 0
            self._noisy = bool(np.count_nonzero(unlike) >= _NOISY_PIXELS)
        return self._noisy


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    """As bytes, so that NaN equals NaN. One row nearly always shows that two images differ."""
    middle = len(one) // 2
    return one[middle].tobytes() == other[middle].tobytes() and one.tobytes() == other.tobytes()
