"""An image cut into tiles, none of which crosses the border of a region, with a sample of each."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.evidence import NOISE_MARGIN
from coatwave.analysis.observations import Observed
from coatwave.analysis.points import UNEVEN_SHARE, Points
from coatwave.analysis.pooling import Cells
from inversion import Flag
from inversion.priors import MODEL_ERRORS

_MOST_POINTS, _MOST_POINTS_UNDER_BEAM = 4096, 512
_TILES = 64  # of an image without regions
_FEWEST_POINTS = 24  # that are taken from a tile, if it has so many
_FALSE_ALARMS = 1e-4  # the chance that a mean residual which is only noise counts as a misfit
_ALIKE = 0.01  # the same, for two tiles
_LOCAL_ERROR = 2 * MODEL_ERRORS[0]  # by which any two places of one part may differ


def allowed_residual(noise: np.ndarray, common: np.ndarray) -> np.ndarray:
    """The σ of a mean residual over a part of the image, if that is like the rest."""
    return np.sqrt((NOISE_MARGIN * noise) ** 2 + (UNEVEN_SHARE * common) ** 2 + _LOCAL_ERROR**2)


def misfit(residual: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The RMS in radians over the first axis, or 0 where the `allowed` σ explains it."""
    weight = np.fmax(allowed**-2, 0)
    chi_square = np.nansum(weight * residual**2, axis=0)
    unexplained = chi_square > chdtri(len(residual), _FALSE_ALARMS)
    return np.sqrt(unexplained * chi_square / (weight.sum(axis=0) + 1e-30))


@dataclass(frozen=True)
class Tiling:
    tile: np.ndarray  # (y, x)
    region: np.ndarray  # (tile): its index, or −1 outside all regions
    points: Points
    of_point: np.ndarray  # each point's tile

    @classmethod
    def of(cls, observed: Observed, cells: Cells, region: np.ndarray) -> Self:
        counted = max(int(np.count_nonzero(region >= 0)), 1)
        side = max(math.ceil(math.sqrt(counted / _TILES)), math.ceil(math.sqrt(_FEWEST_POINTS)))
        # Outside small regions, tiles are as large as if there were none.
        far_side = max(side, math.ceil(math.sqrt(region.size / _TILES)))
        y, x = (np.arange(n, dtype=np.int32) for n in region.shape)
        across, kinds = len(x) // side + 1, int(region.max()) + 2
        near, far = (np.add.outer(y // n * across, x // n) for n in (side, far_side))
        code = np.where(region >= 0, near, far) * kinds + region + 1
        area = np.bincount(code.ravel())
        tile = (np.cumsum(area > 0, dtype=np.int32) - 1).take(code)

        # Irrational steps spread the points evenly, and meet no stripes of the image.
        most = _MOST_POINTS if observed.distance is None else _MOST_POINTS_UNDER_BEAM
        places = np.append(np.flatnonzero(cells.alone), cells.place)
        owner = tile.take(places)
        available = np.bincount(owner, minlength=1)
        share = max(most / len(available), _FEWEST_POINTS) / np.maximum(available, 1)
        steps = np.arange(len(places)) * (math.sqrt(5) - 1) / 2
        chosen = np.flatnonzero(steps - np.floor(steps) < share[owner])
        pixels, pooled = np.split(chosen, [np.searchsorted(chosen, len(places) - len(cells.place))])
        sample = observed.at(places[pixels]).beside(
            cells.observed.at(pooled - len(places) + len(cells.place))
        )
        points = Points.fitted(sample, *np.divmod(places[chosen], len(x)))
        return cls(tile, np.flatnonzero(area) % kinds - 1, points, owner[chosen])

    def alive(self) -> np.ndarray:
        """(tile): whether it has anything to estimate terms from."""
        return np.bincount(self.of_point, self.points.usable, len(self.region)) > 0

    def misfits(self, points: Points, known: float) -> np.ndarray:
        """(tile): the RMS residual in radians, or 0 where noise and a `known` misfit explain it."""
        mean, allowed = self._residuals(points)
        return misfit(mean.T, np.hypot(allowed, known).T)

    def most_alike(self, points: Points, among: np.ndarray) -> np.ndarray:
        """The largest set of tiles whose residuals agree with those of one of them."""
        mean, allowed = self._residuals(points)
        tested = np.flatnonzero(among & np.isfinite(allowed).any(axis=1))
        if not len(tested):
            return among
        seeds = tested[:: math.ceil(len(tested) / _TILES)]
        apart = (mean[seeds, None] - mean) / np.hypot(allowed[seeds, None], allowed)
        near = among & (np.sum(apart**2, axis=2) < chdtri(mean.shape[1], _ALIKE))
        return near[near.sum(axis=1).argmax()]

    def are_regions(self, tiles: np.ndarray) -> bool:
        """Whether these tiles are mostly those of regions that they mostly cover."""
        labels = self.region + 1
        covered = np.bincount(labels, tiles) > np.bincount(labels) / 2
        return bool(np.mean((covered[labels] & (labels > 0))[tiles]) > 0.5)

    def _residuals(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each tile's mean residual (tile, frequency), and by how much it may differ from 0.

        A few points that fit poorly are flagged on their own, and do not count against their tile.
        """
        count, usable = len(self.region), points.usable
        poor = points.found.fits.flags[-1] & Flag.POOR_FIT != 0
        some = np.bincount(self.of_point, usable, count)
        few_poor = np.bincount(self.of_point, usable & poor, count) < some / 2
        counted = usable & ~(poor & few_poor[self.of_point])
        mean, noise = points.mean_residual(np.where(counted, self.of_point, -1), count)
        return np.nan_to_num(mean), allowed_residual(noise, points.observed.common)
