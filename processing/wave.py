"""What a lock-in finds in each pixel."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np


class PixelFlag(IntFlag):
    """Why a pixel has no phase."""

    SATURATED = 1  # it clipped in at least one frame
    DEAD = 2  # it never changed
    INVALID = 4  # it was NaN, infinite or beyond 1e30 in at least one frame


@dataclass(frozen=True)
class Wave:
    """Per pixel, signal ≈ amplitude·cos(2πft + phase) on top of its drift.

    Flagged pixels have NaN for amplitude, phase, phase_std and noise.
    """

    amplitude: np.ndarray  # counts
    phase: np.ndarray  # rad
    # rad: noise across the wave over amplitude, so of order 1 or more for a wave lost in noise
    phase_std: np.ndarray
    mean: np.ndarray  # counts
    flags: np.ndarray  # uint8 of PixelFlag
    # rad: the part of phase_std that all pixels share, so that averaging does not shrink it
    shared_std: float
    noise: np.ndarray  # rad: each pixel's phase_std without shared_std
    # rad at the median amplitude: the parts of `noise` that a row's or a column's pixels share
    row_std: float
    column_std: float
