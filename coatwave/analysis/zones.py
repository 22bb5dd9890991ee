"""The parts of an image that share the model's terms, each with its estimate of them.

The image is cut into tiles, none of which crosses the border of a region. Mostly one estimate fits
all of them. If not, the tiles whose residuals are most alike make a zone, and the rest go on.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.observations import TEMPERATURE, Observed, temperature_share
from coatwave.analysis.pooled import Points
from inversion import Flag
from inversion.estimation import MISFIT, WORST_MISFIT_SHARE, Estimate, Groups, estimate, prior_of
from processing.pooling import unbin

_MOST_POINTS, _MOST_POINTS_UNDER_BEAM = 4096, 512
_TILES = 64  # of an image without regions
_FEWEST_POINTS = 12  # that make a tile's mean worth testing
_NOISIEST = math.radians(1.5)  # of a point; noisier pixels are binned first
_MOST_PASSES = 3
_JUMP, _STRAYS = 0.4, 0.02  # in ln(thickness); the share of points that may jump between passes
_MOST_ZONES = 6
_SMALLEST_ZONE = 0.08  # share of the tiles, unless it is a region

# A tile fits if its chi-square has this chance. Stated noise may be a fifth too low, and tiles
# may differ by a little more than noise: by this angle, and by this share of the common error.
_FITS, _NOISE_MARGIN, _TILE_ERROR, _TILE_SHARE = 1e-4, 1.25, math.radians(0.03), 0.3
# An effect that leaves a residual of 0.1° hides about 2 % of the thickness.
_HIDDEN_BY_MISFIT = 0.02 / math.radians(0.1)
_MOSTLY = 1 / 3  # a model that fails on this share of the tiles is trusted nowhere

_MANY_SAMPLES = 30  # of a table, beyond which those that fit plainly share their budgets
_ALIKE = 0.15  # in the logarithms of their thickness and noise


@dataclass(frozen=True)
class Zone:
    mask: np.ndarray  # (y, x)
    estimate: Estimate
    distance: np.ndarray | None = None  # of each group, under a beam
    misfit_share: np.ndarray | float = 0.0  # (y, x): of the thickness, where tiles fit worse

    def held(self, observed: Observed) -> Observed:
        """With the terms held, and without the error that all pixels share."""
        offset = self.estimate.offset.astype(observed.phase.dtype)[:, None, None]
        return replace(observed, stack=self.estimate.stack, phase=observed.phase - offset)

    def within(self, rows: slice, columns: slice) -> Self:
        share = np.broadcast_to(self.misfit_share, self.mask.shape)[rows, columns]
        return replace(self, mask=self.mask[rows, columns], misfit_share=share)

    def between_groups(
        self, values: np.ndarray, total: np.ndarray, distance: np.ndarray | None
    ) -> np.ndarray:
        """Values (group, row) as (row, ...), at pixels of this total thickness and distance."""
        if len(values) == 1:
            return np.broadcast_to(
                values.T.reshape(-1, *[1] * total.ndim), (values.size, *total.shape)
            )
        at, places = total, self.estimate.thickness.sum(axis=1)
        if distance is not None and self.distance is not None:
            at, places = distance, self.distance
        order = np.argsort(places)
        return np.array([np.interp(at, places[order], row) for row in values[order].T])


@dataclass(frozen=True)
class _Tiling:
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
        y, x = np.nonzero(np.modf(0.7548777 * x + 0.5698403 * y)[0] < share[tile])
        points = Points.fitted(cells.at(y, x), y, x)
        return cls(size, tile, codes % (len(regions) + 1) - 1, points, tile[y, x])

    def pixels(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Each tile's value on its pixels."""
        return unbin(values[self.tile], self.size, shape)

    def residuals(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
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


def find_zones(observed: Observed, regions: list[np.ndarray]) -> list[Zone]:
    """They cover the image, and the first is the main one. There are none without any signal."""
    tiling = _Tiling.of(observed, regions)
    points, shape = tiling.points, observed.flags.shape
    alive = np.bincount(tiling.of_point, points.usable, len(tiling.region)) > 0
    left = np.ones(len(alive), bool)
    found: list[tuple[np.ndarray, Estimate, Groups, np.ndarray, Points]] = []
    while (left & alive).any() and len(found) < _MOST_ZONES:
        in_regions = left & alive & (tiling.region >= 0)
        wanted = in_regions if in_regions.any() else left & alive
        members = _most_alike(*tiling.residuals(points), wanted) if found else wanted
        if (
            found
            and members.sum() < _SMALLEST_ZONE * alive.sum()
            and not _is_region(tiling, members)
        ):
            break
        result, groups, misfit, refitted = _estimated(tiling, members)
        if not found and (misfit[wanted].any() or result.mismatch):
            # The tiles that differ have had their say in that estimate, so it is made again.
            members = _most_alike(*tiling.residuals(refitted), wanted)
            if (members != wanted).any():
                result, groups, misfit, refitted = _estimated(tiling, members)
        members = left & (members | (misfit == 0))
        found.append((members, result, groups, misfit, refitted))
        left, points = left & ~members, found[0][4]
    if not found:
        return []

    # What is left goes to the zone that it fits best.
    misfits = np.array([np.where(result.mismatch, np.inf, m) for _, result, _, m, _ in found])
    owner = np.where(left, misfits.argmin(axis=0), np.argmax([one[0] for one in found], axis=0))
    share = _HIDDEN_BY_MISFIT * np.array([one[3] for one in found])[owner, np.arange(len(owner))]
    for index, (members, *_, refitted) in enumerate(found[1:], 1):
        if not _is_region(tiling, members):
            # Nobody has said that the part differs here, so the main zone's terms may be right.
            share[owner == index] += _disagreement(found[0][4], refitted, members[tiling.of_point])
    failed = (share > WORST_MISFIT_SHARE) | np.array([one[1].mismatch for one in found])[owner]
    judged = alive & (tiling.region >= 0)
    if len(regions) == 1 and failed[judged].sum() > _MOSTLY * judged.sum():
        share[:] = np.maximum(share, 2 * WORST_MISFIT_SHARE)
    return [
        Zone(
            tiling.pixels(owner == index, shape) if len(found) > 1 else np.ones(shape, bool),
            result,
            None if observed.distance is None else groups.distance,
            tiling.pixels(share.astype(np.float32), shape) if share.any() else 0.0,
        )
        for index, (_, result, groups, _, _) in enumerate(found)
    ]


def _estimated(tiling: _Tiling, members: np.ndarray) -> tuple[Estimate, Groups, np.ndarray, Points]:
    """The terms for these tiles, each tile's RMS misfit or 0, and the points refitted."""
    points = tiling.points
    observed, inside = points.observed, members[tiling.of_point]
    for _ in range(_MOST_PASSES):
        groups = points.groups(points.usable & inside)
        result = _estimate(observed, groups)
        refitted = Points.fitted(Zone(members, result).held(observed), points.y, points.x)
        if _in_same_valleys(points, refitted, inside):
            break
        points = Points.fitted(replace(observed, stack=result.stack), points.y, points.x)
        if not (points.usable & inside).any():
            break
    mean, allowed = tiling.residuals(refitted)
    allowed = np.hypot(allowed, result.misfit)
    fits = np.sum((mean / allowed) ** 2, axis=1) < chdtri(mean.shape[1], _FITS)
    weight = allowed**-2.0 + 1e-30
    misfit = np.sqrt(np.sum(weight * mean**2, axis=1) / weight.sum(axis=1))
    return result, groups, np.where(fits, 0.0, misfit), refitted


def _in_same_valleys(first: Points, second: Points, chosen: np.ndarray) -> bool:
    """If not, the first fit has sorted some points into wrong groups, or left them out."""
    if not (chosen := chosen & second.usable).any():
        return True
    change = np.log((second.thickness.sum(axis=0) + 1e-9) / (first.thickness.sum(axis=0) + 1e-9))
    jumped = np.abs(change[chosen] - np.median(change[chosen])) > _JUMP
    return bool(np.mean(jumped | ~first.usable[chosen]) < _STRAYS)


def _estimate(observed: Observed, groups: Groups) -> Estimate:
    stack = observed.stated
    found = estimate(stack, prior_of(stack, groups.frequencies.min(), observed.referenced), groups)
    share = np.full_like(found.budget[MISFIT], temperature_share(stack, observed.temperature))
    return replace(found, budget=found.budget | {TEMPERATURE: share})


def _most_alike(mean: np.ndarray, allowed: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The largest set of tiles whose residuals agree with those of one of them."""
    tested = np.flatnonzero(among & np.isfinite(allowed).any(axis=1))
    if not len(tested):
        return among
    seeds = tested[:: math.ceil(len(tested) / _TILES)]
    apart = (mean[seeds, None] - mean) / np.hypot(allowed[seeds, None], allowed)
    near = among & (np.sum(apart**2, axis=2) < chdtri(mean.shape[1], 100 * _FITS))
    return near[near.sum(axis=1).argmax()]


def _is_region(tiling: _Tiling, members: np.ndarray) -> bool:
    """Whether these tiles are mostly those of regions that they mostly cover."""
    labels = tiling.region + 1
    covered = np.bincount(labels, members) > 0.75 * np.bincount(labels)
    return bool(np.mean((covered[labels] & (labels > 0))[members]) > 0.5)


def _disagreement(first: Points, second: Points, chosen: np.ndarray) -> float:
    """Half the relative difference of two fits, so that 2σ reaches from one to the other."""
    totals = [points.thickness[:, chosen].sum(axis=0) + 1e-9 for points in (first, second)]
    ratios = np.abs(totals[0] / totals[1] - 1)[np.isfinite(totals[0] + totals[1])]
    return float(np.median(ratios)) / 2 if len(ratios) else 0.0


def zones_of_samples(observed: Observed) -> list[Zone]:
    """Each sample of a table is a part of its own."""
    columns = np.arange(observed.flags.shape[1])
    points = Points.fitted(observed, 0 * columns, columns)
    members: dict[object, list[int]] = {}
    plain = observed.fit()
    for x in np.flatnonzero(np.isfinite(plain.total[0])).tolist():
        key: object = x
        freedom = max(np.isfinite(observed.phase[:, 0, x]).sum() - len(plain.thickness), 1)
        fits = (
            plain.chi_square[0, x] < chdtri(freedom, 0.01) and not plain.flags[0, x] & Flag.AT_BOUND
        )
        if fits and len(columns) > _MANY_SAMPLES:
            sizes = np.append(plain.thickness[:, 0, x] + 1e-9, observed.noise[:, 0, x])
            key = np.round(np.log(sizes) / _ALIKE).tobytes()
        members.setdefault(key, []).append(x)
    zones = []
    for alike in members.values():
        typical = sorted(alike, key=lambda x: plain.chi_square[0, x])[len(alike) // 2]
        groups = points.groups(columns == typical)
        zones.append(Zone(np.isin(columns, alike)[None], _estimate(observed, groups)))
    return zones
