"""The wave as a test of the frames' times.

Timestamps alone cannot tell a clock that jumped from a camera that paused. The light can: it runs
on steadily, so the image's mean follows one smooth wave only when the times are right.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

FEWEST_FRAMES = 24  # that are fitted on each side of a doubtful place
PERIODS = 2  # the same, where that is more
_MOST_FRAMES = 2000
_SAMPLED_SIDE = 64  # pixels along each side of the image that make its mean
_HARMONICS = (1, 2, 3)
_DRIFT_DEGREE = 3
_SIGNIFICANT = 25.0  # difference in χ², which is 5σ
_PLAIN = 3.0  # ratio of two misfits that decides, however few independent frames there are
_PAUSE = 2.5  # intervals without a new image, after which the level may have stepped
_NO_DATA = 1e30


def level_of(frames: np.ndarray) -> np.ndarray:
    """The mean of each image of (..., y, x), from an even sample of its pixels."""
    down, across = (1 + side // _SAMPLED_SIDE for side in frames.shape[-2:])
    sample = frames[..., ::down, ::across]
    if sample.dtype.kind == "f":
        sample = np.where(np.abs(sample) < _NO_DATA, sample, 0)
    return np.asarray(sample.mean(axis=(-2, -1), dtype=float))


class Witness:
    """`levels` gives each frame's `level_of`. It is called once, and only if there is a doubt."""

    def __init__(self, levels: Callable[[], np.ndarray], frequency: float) -> None:
        self._read_levels, self.frequency = levels, frequency

    @cached_property
    def _levels(self) -> np.ndarray:
        return self._read_levels()

    def reach(self, interval: float) -> int:
        """The number of frames that are fitted on each side of a doubtful place."""
        return min(max(math.ceil(PERIODS / self.frequency / interval), FEWEST_FRAMES), _MOST_FRAMES)

    def prefers(
        self,
        other: np.ndarray,
        usual: np.ndarray,
        start: int = 0,
        *,
        cut: int | None = None,
        piece: int | None = None,
    ) -> bool:
        """Whether the `other` times fit significantly better than the `usual` ones.

        Both are of the frames from `start` on. They are fitted in pieces of `piece` frames, or as
        one, whose level may step at its frame `cut`. This is an F test, with the number of frames
        reduced for the correlation of the residuals.
        """
        levels, piece = self._levels[start : start + len(usual)], piece or len(usual)
        parts = [slice(k, k + piece) for k in range(0, len(usual), piece)]
        better, worse = (
            np.concatenate([self._residual(times[part], levels[part], cut) for part in parts])
            for times in (other, usual)
        )
        if len(better) < FEWEST_FRAMES:
            return False
        rounding = len(better) * (1e-7 * np.abs(levels).max()) ** 2 + 1e-300
        least = better @ better + rounding
        correlation = max(better[1:] @ better[:-1] / least, 0.0)
        independent = len(better) * (1 - correlation) / (1 + correlation)
        return bool(worse @ worse / least > min(1 + _SIGNIFICANT / (independent + 1e-9), _PLAIN))

    def _residual(self, times: np.ndarray, levels: np.ndarray, cut: int | None) -> np.ndarray:
        """What a wave on a smooth drift leaves of the levels. Repeated frames do not count."""
        fresh = np.flatnonzero(np.diff(levels, prepend=np.nan) != 0)
        if len(fresh) < FEWEST_FRAMES / 2:
            return np.empty(0)
        elapsed = times[fresh] - times.min()
        steps = fresh[1:][np.diff(fresh) > _PAUSE * np.median(np.diff(fresh))].tolist()
        steps += [] if cut is None else [cut]
        angles = math.tau * self.frequency * np.outer(elapsed, _HARMONICS)
        drift = legvander(2 * elapsed / elapsed.max() - 1, _DRIFT_DEGREE)
        design = np.hstack([drift, np.cos(angles), np.sin(angles), fresh[:, None] >= [steps]])
        change = levels[fresh] - levels[0]
        return np.asarray(change - design @ np.linalg.lstsq(design, change, rcond=1e-9)[0])
