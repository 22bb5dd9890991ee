"""All that is known of one layer in one region. A verdict rests on this, and on nothing else."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

NOISE_MARGIN = 1.25  # stated noise may be a fifth too low


class Outcome(IntEnum):
    """What a pixel has turned out to be."""

    NO_DATA = 0  # dead, saturated, or spoilt by the rig
    UNEXPLAINED = 1
    UNCERTAIN = 2  # too noisy, or of several thicknesses that fit alike
    DARK = 3  # one of the last two, and far dimmer than the rest
    BARE_OR_THICK = 4
    # From here on, something is known of the thickness.
    RIVALLED = 5  # a coat within the bounds, whose amplitude would suit one beyond them too
    COAT = 6  # within the bounds
    BARE = 7
    THINNER = 8  # than the bounds
    THICKER = 9


@dataclass(frozen=True)
class Estimates:
    """Of pixels, spots or a whole region, in m. Mostly `most` is `least`; NaN is unknown.

    A coat that cannot be measured may still be known to lie in a range, and `most` is its end.
    """

    least: np.ndarray
    most: np.ndarray
    scatter: np.ndarray  # 1σ of their own noise
    systematic: np.ndarray  # 1σ of what they share

    def outside(self, margin: np.ndarray | float, lower: float, upper: float) -> np.ndarray:
        """Whether beyond a limit by more than the margin. NaN is no limit."""
        return np.logical_or(self.most + margin < lower, self.least - margin > upper)

    def near(self, margin: np.ndarray | float, lower: float, upper: float) -> np.ndarray:
        """Whether they fail to clear a limit by the margin."""
        return np.logical_or(self.least - margin < lower, self.most + margin > upper)


@dataclass(frozen=True)
class Evidence:
    """Maps are of the box around the region."""

    mask: np.ndarray
    corner: tuple[int, int]  # y and x of the box in the image
    outcome: np.ndarray
    pixels: Estimates
    spots: Estimates  # by the pixel at the centre
    whole: np.ndarray  # the spots that the region's border does not cut too much
    side: int  # of a spot, in pixels
    mean: Estimates  # of all that is known of the region, also beyond the bounds
    nominal: float
    is_total: bool
    least_unseen: float = math.inf  # a total that is "bare or thick" is at least this if thick

    @cached_property
    def area(self) -> int:
        return max(int(np.count_nonzero(self.mask)), 1)

    def share(self, where: np.ndarray) -> float:
        return np.count_nonzero(where & self.mask) / self.area

    def where(self, *outcomes: Outcome) -> np.ndarray:
        return self.mask & np.logical_or.reduce([self.outcome == np.uint8(x) for x in outcomes])
