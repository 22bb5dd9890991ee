"""An image cut into tiles, none of which crosses the border of a region, with a sample of each."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.observations import Observed
from coatwave.analysis.pooled import Points
from processing.pooling import unbin

_MOST_POINTS, _MOST_POINTS_UNDER_BEAM = 4096, 512
_TILES = 64  # of an image without regions
_FEWEST_POINTS = 12  # that make a tile's mean worth testing
_NOISIEST = math.radians(1.5)  # of a point; noisier pixels are binned first
# A tile fits if its chi-square has this chance. Stated noise may be a fifth too low, and tiles
# may differ by a little more than noise: by this angle, and by this share of the common error.
_FITS, _NOISE_MARGIN, _TILE_ERROR, _TILE_SHARE = 1e-4, 1.25, math.radians(0.03), 0.3
_AGREE = 0.01  # the same chance, for two tiles to count as alike
_COVERED = 0.75  # share of a region


@dataclass(frozen=True)
class Tiling:
    size: int  # pixels along the side of a cell
    tile: np.ndarray  # (y, x) of cells
    region: np.ndarray  # (tile): its index, or −1 outside all regions
    points: Points
    of_point: np.ndarray  # each point's tile

    @classmethod
    def of(cls, observed: Observed, regions: list[np.ndarray]) -> Self:
        size = observed.binning_for(_NOISIEST)
        cells = observed.binned(size)
        region = np.full(cells.flags.shape, -1, np.int16)
        for index, mask in enumerate(regions):
            inside = mask[size // 2 :: size, size // 2 :: size]
            region[: inside.shape[0], : inside.shape[1]][inside] = index
        counted = max(int(np.count_nonzero(region >= 0)), 1)
        side = max(math.ceil(math.sqrt(counted / _TILES)), math.ceil(math.sqrt(2 * _FEWEST_POINTS)))
        most = _MOST_POINTS if observed.distance is None else _MOST_POINTS_UNDER_BEAM
        # Outside small regions, tiles are as large as if there were none.
        far_side = max(side, math.ceil(math.sqrt(region.size / _TILES)))
        y, x = np.arange(len(region))[:, None], np.arange(len(region.T))
        across = x.size // side + 1
        place = np.where(
            region >= 0, y // side * across + x // side, y // far_side * across + x // far_side
        )
        code = place * (len(regions) + 1) + region + 1
        area = np.bincount(code.ravel())
        codes = np.flatnonzero(area)
        tile = (np.cumsum(area > 0) - 1)[code]
        # Irrational steps spread the points evenly, and meet no stripes of the image.
        share = max(most / len(codes), 2 * _FEWEST_POINTS) / area[codes]
        steps = 0.7548777 * x + 0.5698403 * y
        y, x = np.nonzero(steps - np.floor(steps) < share[tile])
        points = Points.fitted(cells.at(y, x), y, x)
        return cls(size, tile, codes % (len(regions) + 1) - 1, points, tile[y, x])

    def pixels(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Each tile's value on its pixels."""
        return unbin(values[self.tile], self.size, shape)

    def _residuals(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each tile's mean residual (tile, frequency), and by how much it may differ from 0.

        A few points that fit poorly are flagged on their own, and do not count against their tile.
        """
        count, usable = len(self.region), points.usable
        some = np.bincount(self.of_point, usable, count)
        few_poor = np.bincount(self.of_point, usable & points.poor, count) < some / 2
        counted = usable & ~(points.poor & few_poor[self.of_point])
        mean, noise = points.mean(np.where(counted, self.of_point, -1), count)
        allowed = np.hypot(_TILE_ERROR, _TILE_SHARE * points.observed.common)
        noise = np.where(some[:, None] < _FEWEST_POINTS / 2, np.inf, _NOISE_MARGIN * noise)
        return np.nan_to_num(mean), np.hypot(noise, allowed)

    def alive(self) -> np.ndarray:
        """(tile): whether it has anything to estimate terms from."""
        return np.bincount(self.of_point, self.points.usable, len(self.region)) > 0

    def misfits(self, points: Points, known: float) -> np.ndarray:
        """(tile): the RMS residual in radians, or 0 where noise and a `known` misfit explain it."""
        mean, allowed = self._residuals(points)
        weight = np.hypot(allowed, known) ** -2.0 + 1e-30
        chi_square = np.sum(weight * mean**2, axis=1)
        fits = chi_square < chdtri(mean.shape[1], _FITS)
        return np.where(fits, 0.0, np.sqrt(chi_square / weight.sum(axis=1)))

    def most_alike(self, points: Points, among: np.ndarray) -> np.ndarray:
        """The largest set of tiles whose residuals agree with those of one of them."""
        mean, allowed = self._residuals(points)
        tested = np.flatnonzero(among & np.isfinite(allowed).any(axis=1))
        if not len(tested):
            return among
        seeds = tested[:: math.ceil(len(tested) / _TILES)]
        apart = (mean[seeds, None] - mean) / np.hypot(allowed[seeds, None], allowed)
        near = among & (np.sum(apart**2, axis=2) < chdtri(mean.shape[1], _AGREE))
        return near[near.sum(axis=1).argmax()]

    def are_regions(self, tiles: np.ndarray) -> bool:
        """Whether these tiles are mostly those of regions that they mostly cover."""
        labels = self.region + 1
        covered = np.bincount(labels, tiles) > _COVERED * np.bincount(labels)
        return bool(np.mean((covered[labels] & (labels > 0))[tiles]) > 0.5)
