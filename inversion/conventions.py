"""What else an instrument may mean by phase. Every search for a convention goes through these."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class PhaseConvention(NamedTuple):
    """The default is ours."""

    lag_positive: bool = False
    includes_45: bool = False  # the lag of a thick homogeneous sample
    radians: bool = False  # in a file that states no unit

    def others(self, may_be_radians: bool = False) -> list["PhaseConvention"]:
        units = sorted({self.radians, self.radians or may_be_radians})
        every = (PhaseConvention(*flags) for flags in product(*[(False, True)] * 2, units))
        return [other for other in every if other != self]

    def stretch_to(self, other: "PhaseConvention") -> float:
        """Radians that were taken for degrees look so many times too small."""
        return math.degrees(1) if other.radians and not self.radians else 1.0

    def reread(self, phase: NDArray, other: "PhaseConvention") -> NDArray:
        """Phases that were read under this convention, as the other would have read them."""
        sign = 1 if self.lag_positive == other.lag_positive else -1
        as_given = _wrapped(phase - self.includes_45 * math.pi / 4) * self.stretch_to(other)
        return _wrapped(sign * as_given + other.includes_45 * math.pi / 4)


def _wrapped(phase: NDArray) -> NDArray:
    return np.mod(phase + math.pi, math.tau) - math.pi
