"""The mean thickness in a square around every pixel. Squares overlap, so no flaw falls between."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.verdicts.second_look import Survey
from coatwave.analysis.verdicts.survey import Scene, quantile, sums_within
from processing.pooling import shared_variance

SMALLEST_DEFAULT = 5  # pixels along the side of a spot
_DEFAULTS = (SMALLEST_DEFAULT, 9, 15, 25)  # few, so that a monitor keeps to one
_QUIET = 0.006  # a default spot's scatter, as a share of the nominal thickness
_WHOLE = 0.75  # of the area of the fullest spot nearby; the region's border cuts the others
_ENOUGH = 1 / 3  # share of a spot's pixels that can speak for it


def default_side(scene: Scene, mask: np.ndarray, row: int, nominal: float) -> int:
    scatter = quantile(np.where(mask, scene.maps.scatter[row], np.nan), 0.5) * scene.binning
    quiet = (side for side in _DEFAULTS if not scatter / side > _QUIET * nominal)
    return max(next(quiet, _DEFAULTS[-1]), 2 * scene.binning)


@dataclass(frozen=True)
class Spots:
    """(y, x), by the pixel at the centre."""

    side: int
    thickness: np.ndarray  # NaN where too few pixels have one
    scatter: np.ndarray
    systematic: np.ndarray
    whole: np.ndarray  # those that count for a verdict
    area: np.ndarray  # pixels in the region

    @classmethod
    def of(cls, survey: Survey, mask: np.ndarray, side: int, observed: Observed) -> Self:
        import cv2  # slow to import

        unknown, area = np.isnan(survey.thickness), sums_within(mask, side)
        count = sums_within(~unknown, side)
        count[(count < _ENOUGH * area) | ~mask] = np.nan

        def mean(values: np.ndarray) -> np.ndarray:
            values[unknown] = 0
            return np.abs(sums_within(values, side)) / count  # running sums may end just under 0

        variance = survey.scatter**2
        own = mean(variance * survey.pooled) / count
        variance = mean(variance)
        lines = _share_of_lines(observed, np.minimum(mask.shape, side)) * survey.pooled
        fullest = cv2.dilate(area, np.ones((min(side, 15),) * 2, np.uint8))
        return cls(
            side,
            mean(survey.thickness.copy()),
            np.sqrt(np.minimum(own + lines * variance, variance)),
            mean(survey.systematic.copy()),
            mask & (area >= _WHOLE * fullest),
            area,
        )

    def extremes(self) -> tuple[float, float]:
        return least_and_most(self.thickness[self.whole])


def least_and_most(values: np.ndarray) -> tuple[float, float]:
    """NaN if there are no others."""
    least, most = (pick.reduce(values, axis=None, initial=np.nan) for pick in (np.fmin, np.fmax))
    return float(least), float(most)


def patches(where: np.ndarray, mask: np.ndarray, side: int, share: float = _ENOUGH) -> np.ndarray:
    """Those of these pixels that make up more than this share of the square around them."""
    if not where.any():
        return where
    # A square that the region's border cuts needs as many as a whole one.
    full = float(sums_within(mask, side).max())
    return where & (sums_within(where, side) > share * full)


def _share_of_lines(observed: Observed, shape: np.ndarray) -> float:
    """What rows and columns leave of a typical pixel's variance in the mean of a spot."""
    variance = shared_variance(np.ones(shape, bool), observed.row_std, observed.column_std)
    if not variance.any():
        return 0.0
    noise = np.array([quantile(one, 0.5) for one in observed.noise])
    share = np.nansum(variance / noise**4) / max(np.nansum(noise**-2.0), 1e-30)
    return float(share) if math.isfinite(share) else 0.0
