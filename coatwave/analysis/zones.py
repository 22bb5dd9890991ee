"""The parts of an image that share the model's terms, each with its estimate of them.

Mostly one estimate fits all tiles of the image. If not, the tiles whose residuals are most alike
make a zone, and the rest go on.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.classes import usual_brightness
from coatwave.analysis.evidence import Outcome
from coatwave.analysis.observations import Observed, temperature_share
from coatwave.analysis.points import Points
from coatwave.analysis.pooling import Cells
from coatwave.analysis.tiles import Tiling
from inversion import Flag
from inversion.posterior import Estimate, Groups, estimate
from inversion.sources import MISFIT, TEMPERATURE, THICKNESS_PRIOR, UNEVENNESS

_MOST_PASSES = 3
_JUMP, _STRAYS = 0.4, 0.02  # in ln(thickness); the share of points that may jump between passes
_MOST_ZONES, _MOST_ZONES_UNDER_BEAM = 6, 2
_SMALLEST_ZONE = 0.08  # share of the tiles, unless it is a region

# Of an earlier stage's unevenness: what a region's mean changes by, if the part was put back askew.
_MISPLACED_REGION = 0.3

_MANY_SAMPLES = 30  # of a table, beyond which those that fit plainly share their estimates
_FITS_PLAINLY = 0.05  # the chance of such a sample's chi-square
_ALIKE = 0.15  # in the logarithms of their thickness and noise


@dataclass(frozen=True)
class Zone:
    estimate: Estimate
    distance: np.ndarray | None = None  # of each group, under a beam
    usual_brightness: float | None = None  # as in `classes`

    def held(self, observed: Observed) -> Observed:
        """With the terms held, and without the error that all pixels share."""
        offset = np.empty((len(observed.frequencies), 1, 1), observed.phase.dtype)
        columns = np.unique(observed.frequencies, return_inverse=True)[1]
        for top, own in observed.stages.items():
            offset[own, 0, 0] = self.estimate.offsets[top][columns[own]]
        return replace(observed, stack=self.estimate.stack, phase=observed.phase - offset)

    def between_groups(
        self, values: np.ndarray, total: np.ndarray, distance: np.ndarray | None
    ) -> np.ndarray:
        """Values (group, row) as (row, point), at points of this total thickness and distance."""
        if len(values) == 1:
            return np.broadcast_to(values.T.astype(np.float32), (values.size, len(total)))
        at, places = total, self.estimate.thickness.sum(axis=1)
        if distance is not None and self.distance is not None:
            at, places = distance.ravel(), self.distance
        order = np.argsort(places)
        return np.array([np.interp(at, places[order], row) for row in values[order].T], np.float32)


@dataclass(frozen=True)
class Zones:
    zones: list[Zone]  # the first is the main one
    index: np.ndarray  # (y, x): each pixel's zone

    def main_of(self, mask: np.ndarray) -> Zone:
        """The one that has most of these pixels."""
        if len(self.zones) == 1:
            return self.zones[0]
        return self.zones[np.bincount(self.index[mask], minlength=1).argmax()]


@dataclass(frozen=True)
class _Draft:
    """An estimate from some tiles, and how every tile fares with it."""

    tiles: np.ndarray  # (tile): those that it holds for
    zone: Zone
    points: Points  # fitted with its terms
    misfits: np.ndarray  # (tile), rad; 0 where it fits


def find_zones(observed: Observed, cells: Cells, region: np.ndarray) -> Zones:
    """`region` (y, x) is each pixel's, or −1."""
    tiling, nowhere = Tiling.of(observed, cells, region), np.zeros(region.shape, np.uint8)
    if not (drafts := _drafts(tiling)):
        return Zones([_as_stated(observed)], nowhere)
    # A tile that no estimate holds for goes to the one that it fits best.
    ranks = [
        np.where(draft.tiles, -1, np.inf if draft.zone.estimate.mismatch else draft.misfits)
        for draft in drafts
    ]
    index = np.argmin(ranks, axis=0).astype(np.uint8).take(tiling.tile) if drafts[1:] else nowhere
    return Zones([draft.zone for draft in drafts], index)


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
            hopeless = all(draft.zone.estimate.mismatch for draft in drafts)
            small = tiles.sum() < _SMALLEST_ZONE * alive.sum()
            if (small or hopeless) and not tiling.are_regions(tiles):
                break
            draft = _drafted(tiling, tiles)
        else:
            draft = _drafted(tiling, wanted)
            found = draft.zone.estimate
            if draft.misfits[wanted].any() or found.misfit or found.mismatch:
                # The tiles that differ have had their say in that estimate, so it is made again.
                tiles = tiling.most_alike(draft.points, wanted)
                draft = draft if (tiles == wanted).all() else _drafted(tiling, tiles)
        fitting = (draft.misfits == 0) & (not draft.zone.estimate.mismatch)
        drafts.append(replace(draft, tiles=left & (draft.tiles | fitting)))
        left = left & ~drafts[-1].tiles
    return drafts


def _drafted(tiling: Tiling, tiles: np.ndarray) -> _Draft:
    """The groups of one layer rest on the points' fits, and those on the terms. Both repeat."""
    points, inside = tiling.points, tiles[tiling.of_point]
    observed = points.observed
    for _ in range(_MOST_PASSES):
        groups = points.groups(points.usable & inside)
        zone = Zone(_estimate(observed, groups), groups.distance[: len(groups.thickness)])
        refitted = Points.fitted(zone.held(observed), points.y, points.x)
        if zone.estimate.mismatch or observed.rows > 1 or _is_settled(points, refitted, inside):
            break
        points = Points.fitted(replace(observed, stack=zone.estimate.stack), points.y, points.x)
        if not (points.usable & inside).any():
            break
    if observed.top is None and not zone.estimate.mismatch:
        zone = replace(zone, estimate=_about_the_points(zone.estimate, refitted, inside))
    if np.mean(refitted.found.outcome[inside & points.usable] == Outcome.UNEXPLAINED) > 0.5:
        # Among so many phases that nothing explains, the rest fit by chance.
        zone = replace(zone, estimate=replace(zone.estimate, mismatch=True))
    zone = replace(zone, usual_brightness=usual_brightness(refitted.observed, refitted.found.fits))
    return _Draft(tiles, zone, refitted, tiling.misfits(refitted, zone.estimate.misfit))


def _about_the_points(found: Estimate, points: Points, inside: np.ndarray) -> Estimate:
    """The budget is a mean square error, and the total that is reported is that of the points."""
    shift = points.total_beyond(found.thickness.mean(axis=0), inside & points.usable)
    share = found.budget[THICKNESS_PRIOR].copy()
    share[:, -1] = np.hypot(share[:, -1], shift)
    return replace(found, budget=found.budget | {THICKNESS_PRIOR: share})


def _is_settled(first: Points, second: Points, chosen: np.ndarray) -> bool:
    """If not, the first fit has put points in a wrong valley."""
    if not (chosen := chosen & second.usable).any():
        return True
    jumped = np.abs(np.log(second.total[chosen] / (first.total[chosen] + 1e-9))) > _JUMP
    return bool(np.mean(jumped | ~first.usable[chosen]) < _STRAYS)


def _estimate(observed: Observed, groups: Groups) -> Estimate:
    stack = observed.stated
    found = estimate(stack, groups, observed.referenced)
    share = np.full_like(found.budget[MISFIT], temperature_share(stack, observed.temperature))
    budget = found.budget | {TEMPERATURE: share}
    if observed.unevenness is not None:
        budget[UNEVENNESS] = 0 * share
        budget[UNEVENNESS][:, :-1] = _MISPLACED_REGION * observed.unevenness[0] / found.thickness
    return replace(found, budget=budget)


def _as_stated(observed: Observed) -> Zone:
    """For a part that shows no coat to estimate terms from."""
    nominal = np.array([[layer.thickness for layer in observed.stack.fitted]])
    frequencies, top = np.unique(observed.frequencies), np.array(list(observed.stages))
    nothing = np.zeros((len(top), len(frequencies)))
    groups = Groups(frequencies, nothing, nothing, nothing, nominal, top=top)
    return Zone(Estimate.as_stated(observed.stated, groups))


def zones_of_samples(observed: Observed) -> Zones:
    """Each sample of a table is a part of its own."""
    columns = np.arange(observed.flags.shape[1])
    points = Points.fitted(observed, 0 * columns, columns)
    fits, layers = points.found.fits, len(observed.stack.fitted)
    freedom = np.maximum(np.isfinite(observed.phase[:, 0]).sum(axis=0) - layers, 1)
    plain = (fits.chi_square < chdtri(freedom, _FITS_PLAINLY)) & (
        fits.flags[-1] & Flag.AT_BOUND == 0
    )
    coated = points.usable | (points.found.outcome <= Outcome.UNCERTAIN) & (points.total > 0)
    members: dict[object, list[int]] = {}
    for x in np.flatnonzero(coated).tolist():
        key: object = x
        if plain[x] and len(columns) > _MANY_SAMPLES:
            sizes = np.append(fits.thickness[:, x] + 1e-9, observed.noise[:, 0, x])
            key = np.round(np.log(sizes) / _ALIKE).tobytes()
        members.setdefault(key, []).append(x)
    zones, index = [_as_stated(observed)], np.zeros(observed.flags.shape, int)
    for alike in members.values():
        typical = min(alike, key=fits.chi_square.__getitem__)
        found = _estimate(observed, points.groups(columns == typical))
        if alike[1:]:  # one sample's noise is not the others'
            found = replace(found, offsets={top: 0 * x for top, x in found.offsets.items()})
        index[0, alike] = len(zones)
        zones.append(Zone(found))
    return Zones(zones, index)
