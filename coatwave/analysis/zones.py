"""The parts of an image that share the model's terms, each with its estimate of them.

Mostly one estimate fits all tiles of the image. If not, the tiles whose residuals are most alike
make a zone, and the rest go on.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.observations import TEMPERATURE, Observed, temperature_share
from coatwave.analysis.pooled import Points
from coatwave.analysis.tiles import Tiling
from inversion import Flag
from inversion.estimation import MISFIT, WORST_MISFIT_SHARE, Estimate, Groups, estimate, prior_of

_MOST_PASSES = 3
_JUMP, _STRAYS = 0.4, 0.02  # in ln(thickness); the share of points that may jump between passes
_SAME_BIAS = math.radians(0.05)
_MOST_ZONES, _MOST_ZONES_UNDER_BEAM = 6, 2
_SMALLEST_ZONE = 0.08  # share of the tiles, unless it is a region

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
class _Draft:
    """An estimate from some tiles, and how every tile fares with it."""

    tiles: np.ndarray  # (tile): those that it holds for
    estimate: Estimate
    groups: Groups
    points: Points  # fitted with its terms
    misfits: np.ndarray  # (tile), rad; 0 where it fits


def find_zones(observed: Observed, regions: list[np.ndarray]) -> list[Zone]:
    """They cover the image, and the first is the main one. There are none without any signal."""
    tiling, shape = Tiling.of(observed, regions), observed.flags.shape
    if not (drafts := _drafts(tiling)):
        return []
    # A tile that no estimate holds for goes to the one that it fits best.
    ranks = [
        np.where(draft.tiles, -1, np.inf if draft.estimate.mismatch else draft.misfits)
        for draft in drafts
    ]
    owner = np.argmin(ranks, axis=0)
    share = _HIDDEN_BY_MISFIT * np.choose(owner, [draft.misfits for draft in drafts])
    for index, draft in enumerate(drafts[1:], 1):
        if not tiling.are_regions(draft.tiles):
            # Nobody has said that the part differs here, so the main zone's terms may be right.
            own = draft.tiles[tiling.of_point]
            share[owner == index] += _disagreement(drafts[0].points, draft.points, own)
    failed = (share > WORST_MISFIT_SHARE) | np.take([d.estimate.mismatch for d in drafts], owner)
    judged = tiling.alive() & (tiling.region >= 0)
    if len(regions) == 1 and failed[judged].sum() > _MOSTLY * judged.sum():
        share = np.maximum(share, 2 * WORST_MISFIT_SHARE)
    return [
        Zone(
            tiling.pixels(owner == index, shape) if len(drafts) > 1 else np.ones(shape, bool),
            draft.estimate,
            None if observed.distance is None else draft.groups.distance,
            tiling.pixels(share.astype(np.float32), shape) if share.any() else 0.0,
        )
        for index, draft in enumerate(drafts)
    ]


def _drafts(tiling: Tiling) -> list[_Draft]:
    """Tiles within regions are served first, since the rest may be anything."""
    alive, left = tiling.alive(), np.ones(len(tiling.region), bool)
    drafts: list[_Draft] = []
    most = _MOST_ZONES if tiling.points.observed.distance is None else _MOST_ZONES_UNDER_BEAM
    while (left & alive).any() and len(drafts) < most:
        in_regions = left & alive & (tiling.region >= 0)
        wanted = in_regions if in_regions.any() else left & alive
        if drafts:
            tiles = tiling.most_alike(drafts[0].points, wanted)
            hopeless = all(draft.estimate.mismatch for draft in drafts)
            small = tiles.sum() < _SMALLEST_ZONE * alive.sum()
            if (small or hopeless) and not tiling.are_regions(tiles):
                break
            draft = _drafted(tiling, tiles)
        else:
            draft = _drafted(tiling, wanted)
            if draft.misfits[wanted].any() or draft.estimate.mismatch:
                # The tiles that differ have had their say in that estimate, so it is made again.
                tiles = tiling.most_alike(draft.points, wanted)
                draft = draft if (tiles == wanted).all() else _drafted(tiling, tiles)
        fitting = (draft.misfits == 0) & (not draft.estimate.mismatch)
        drafts.append(replace(draft, tiles=left & (draft.tiles | fitting)))
        left = left & ~drafts[-1].tiles
    return drafts


def _drafted(tiling: Tiling, tiles: np.ndarray) -> _Draft:
    points, inside = tiling.points, tiles[tiling.of_point]
    observed = points.observed
    for _ in range(_MOST_PASSES):
        groups = points.groups(points.usable & inside)
        found = _estimate(observed, groups)
        refitted = Points.fitted(Zone(tiles, found).held(observed), points.y, points.x)
        if _is_settled(points, refitted, inside):
            break
        points = Points.fitted(replace(observed, stack=found.stack), points.y, points.x)
        if not (points.usable & inside).any():
            break
    return _Draft(tiles, found, groups, refitted, tiling.misfits(refitted, found.misfit))


def _is_settled(first: Points, second: Points, chosen: np.ndarray) -> bool:
    """If not, the first fit has put points in a wrong valley, or misjudged their noise."""
    if not (chosen := chosen & second.usable).any():
        return True
    change = np.log((second.thickness.sum(axis=0) + 1e-9) / (first.thickness.sum(axis=0) + 1e-9))
    if np.abs(first.bias - second.bias).max() > _SAME_BIAS:
        return False
    jumped = np.abs(change[chosen]) > _JUMP
    return bool(np.mean(jumped | ~first.usable[chosen]) < _STRAYS)


def _estimate(observed: Observed, groups: Groups) -> Estimate:
    stack = observed.stated
    found = estimate(stack, prior_of(stack, groups.frequencies.min(), observed.referenced), groups)
    share = np.full_like(found.budget[MISFIT], temperature_share(stack, observed.temperature))
    return replace(found, budget=found.budget | {TEMPERATURE: share})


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
