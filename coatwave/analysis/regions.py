"""One thickness for a region of the image, with its uncertainty budget."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coatwave.analysis import beam
from coatwave.analysis.observations import Observed
from coatwave.analysis.pixels import Maps, held_fit
from coatwave.analysis.zones import Zone
from coatwave.config.recipe import Recipe, named_masks
from coatwave.config.regions import TOTAL, WHOLE_IMAGE, rectangle_mask
from coatwave.run import Reading, Run, Share
from inversion import Flag
from inversion.estimation import MISFIT, NOISE
from processing.pooling import bin_sums, pool, shared_variance, unbin

FLAGGED = "flagged pixels"  # as a source of uncertainty

# These tell of noise, which averaging cures. Any other flag spoils a pixel for good.
_OF_NOISE = np.uint16(Flag.NO_SIGNAL | Flag.AT_BOUND | Flag.AMBIGUOUS | Flag.NOT_RESOLVED)
# With only these, a pixel's thickness is still about right: within this share.
_OF_MISFIT, _MISFIT_ERROR = np.uint16(Flag.POOR_FIT | Flag.MODEL_MISMATCH), 0.2
_WEAK = math.radians(5)
_DIMMEST = 3.0  # times the noise of a region's quiet quarter
_FLAGGED_BY_CHANCE = 1e-3  # share of good pixels
_NOISIEST = math.radians(1.5)  # of pixels whose fits are averaged; noisier ones are binned first
_FEWEST_BINS, _MOST_BINS = 16, 0.9  # for that; and the share of them that must be sound
_PRECISE = 0.02  # relative scatter of a pixel
_BUDGET_SAMPLES = 500
_NEGLIGIBLE = 0.02  # of the total, below which a source is left out of the budget


@dataclass(frozen=True)
class _Mean:
    """Of one layer, or of the total."""

    thickness: float
    scatter: float
    flags: int
    used: np.ndarray  # (y, x): the pixels that it rests on


@dataclass(frozen=True)
class RegionPhase:
    """A region's mean wave at each frequency."""

    phase: np.ndarray
    noise: np.ndarray
    std: np.ndarray  # with the part that all pixels share
    distance: float  # m from a beam's axis, to which the pixels were referred
    even: bool  # whether the pixels differ by noise alone


def region_masks(recipe: Recipe, run: Run, observed: Observed) -> dict[str, np.ndarray]:
    """The recipe's regions; without any, the lit image. In a phase table, each sample."""
    shape = observed.flags.shape
    if run.samples is not None:
        columns = np.arange(shape[1])[None]
        return {name: columns == x for x, name in enumerate(run.samples)}
    masks = named_masks(recipe, shape)
    if not masks and observed.distance is not None:
        reach = max(observed.stack.beam_radius or 0.0, observed.distance.min())
        masks = {WHOLE_IMAGE: observed.distance <= reach}
    masks = masks or {WHOLE_IMAGE: np.ones(shape, bool)}
    if run.provenance.patch:
        sample = ~rectangle_mask(run.provenance.patch, shape, "the patch")
        masks = {name: mask & sample for name, mask in masks.items()}
    return masks


def region_phase(
    observed: Observed, mask: np.ndarray, thickness: np.ndarray | None = None
) -> RegionPhase:
    """Under a beam, `thickness` (by default nominal) is what the radial trend is taken for."""
    amplitude, phase, noise = (
        _inside(cube, mask) for cube in (observed.amplitude, observed.phase, observed.noise)
    )
    distance = 0.0
    if observed.distance is not None and mask.any():
        radii = observed.distance[mask]
        distance = float(np.average(radii, weights=np.nansum(amplitude, axis=0) + 1e-30))
        trend = beam.phase_by_distance(
            observed.stack, observed.frequencies, np.append(radii, distance), thickness
        )
        phase = phase - trend[:, :-1] + trend[:, -1:]
    _, mean, mean_noise = pool(amplitude, phase, noise)
    mean_noise = np.sqrt(
        mean_noise**2 + shared_variance(mask, observed.row_std, observed.column_std)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        across = np.sin(phase - mean[:, None].astype(phase.dtype)) / noise
    count = np.isfinite(across).sum(axis=1)
    scatter = np.nansum(across**2, axis=1) / np.maximum(count - 1, 1)
    even = bool((scatter < 1.2 + 4 * np.sqrt(2 / np.maximum(count - 1, 1))).all())
    return RegionPhase(mean, mean_noise, np.hypot(mean_noise, observed.common), distance, even)


def _inside(cube: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`cube[:, mask]`, but row by row in memory, which is many times quicker to make and to sum."""
    return np.array([image[mask] for image in cube])


def main_zone(zones: Sequence[Zone], mask: np.ndarray) -> Zone | None:
    """The one that has most of the region."""
    if len(zones) == 1 and zones[0].mask.all():
        return zones[0]
    overlaps = [np.count_nonzero(zone.mask & mask) for zone in zones]
    return zones[int(np.argmax(overlaps))] if any(overlaps) else None


def region_readings(
    region: str,
    observed: Observed,
    zones: Sequence[Zone],
    maps: Maps,
    mask: np.ndarray,
    binning: int,
) -> list[Reading]:
    """For each layer and, where there are several, their total; without limits.

    Sound pixels are averaged. Where they are too noisy for that, bins of them are; or else, if the
    region is even, its mean wave is fitted. That of an uneven one belongs to no thickness.
    """
    box = bounding_box(mask)
    observed, mask = observed.within(*box), mask[box]
    maps = Maps(*(values[:, *box] for values in vars(maps).values()))
    zones = [zone.within(*box) for zone in zones if zone.mask[box][mask].any()]
    means = None
    if len(zones) == 1 and _needs_pooling(maps, mask):
        usable = _fit_for_pooling(observed, maps, mask)
        size = observed.binning_for(_NOISIEST)
        if size > binning and usable.sum() > max(_FEWEST_BINS * size**2, mask.sum() / 2):
            means = _from_bins(zones[0], observed, usable, size)
        if means is None and usable.sum() > mask.sum() / 2:
            means = _from_mean_wave(zones[0], observed, maps, usable)
    means = means or _from_pixels(observed, maps, mask, binning)

    layers = observed.stack.fitted
    upper = [layer.bounds[1] for layer in layers if layer.bounds]
    names = [layer.name for layer in layers] + [TOTAL] * (len(layers) > 1)
    alive = mask & (observed.flags != Flag.NO_SIGNAL)
    readings = []
    for row, (name, mean) in enumerate(zip(names, means, strict=False)):
        budget = _shared_budget(zones, observed, maps, mean, row)
        budget[NOISE] = math.hypot(budget[NOISE], mean.scatter)
        if not mean.flags:
            farthest = max(mean.thickness, [*upper, sum(upper)][row] - mean.thickness)
            budget[FLAGGED] = _left_out_std(maps, row, mean, alive, farthest, binning)
        std = math.hypot(*budget.values())
        systematic = math.hypot(*(size for source, size in budget.items() if source != NOISE))
        shares = [Share(*entry) for entry in budget.items() if entry[1] > _NEGLIGIBLE * std]
        sound = (
            float(mean.used.sum() / max(mask.sum(), 1))
            if not mean.flags
            else float(np.mean(maps.flags[row][mask] == 0) if mask.any() else 0.0)
        )
        readings.append(
            Reading(
                region,
                name,
                mean.thickness,
                std,
                systematic,
                Flag(mean.flags),
                sound,
                budget=tuple(sorted(shares, key=lambda share: -share.std)),
            )
        )
    return readings


def bounding_box(mask: np.ndarray) -> tuple[slice, slice]:
    rows, columns = (np.flatnonzero(mask.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return slice(1), slice(1)
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _needs_pooling(maps: Maps, mask: np.ndarray) -> bool:
    """Not if nearly all pixels are sound and precise: the mean of their fits is then unbiased."""
    y, x = _some(mask)
    precise = maps.scatter[:, y, x] < _PRECISE * maps.thickness[:, y, x]
    return bool(len(y) and np.mean(precise & (maps.flags[:, y, x] == 0)) < _MOST_BINS)


def _fit_for_pooling(observed: Observed, maps: Maps, mask: np.ndarray) -> np.ndarray:
    """Pixels that are sound, or only as noisy as the rest.

    Far dimmer ones, such as bare metal, would pass for even and weigh nothing in the mean.
    """
    flags = maps.flags[-1][mask]
    noise = np.fmin.reduce(observed.noise)[mask]
    chosen = np.isfinite(noise) & np.isfinite(observed.phase).any(axis=0)[mask]
    # The noise of a weak wave is far from normal, so that many of its pixels seem to fit poorly.
    spoilt = np.where(noise > _WEAK, flags & ~np.uint16(Flag.POOR_FIT), flags) & ~_OF_NOISE
    chosen &= spoilt == 0
    if chosen.any():
        stride = max(1, len(noise) // _BUDGET_SAMPLES // 10)
        chosen &= (flags == 0) | (noise <= _DIMMEST * np.quantile(noise[chosen][::stride], 0.25))
    usable = np.zeros_like(mask)
    usable[mask] = chosen
    return usable


def _from_mean_wave(
    zone: Zone, observed: Observed, maps: Maps, usable: np.ndarray
) -> list[_Mean] | None:
    """None for an uneven region, which a poor fit of the mean wave alone also betrays."""
    typical = None
    if observed.distance is not None:
        typical = np.nanmedian(maps.thickness[:-1, usable], axis=1)
        typical = typical if np.isfinite(typical).all() else None
    mean = region_phase(replace(observed, stack=zone.estimate.stack), usable, typical)
    if not mean.even:
        return None
    point = replace(
        observed,
        phase=mean.phase[:, None, None],
        noise=mean.noise[:, None, None],
        flags=np.zeros((1, 1), np.uint16),
        distance=None if observed.distance is None else np.full((1, 1), mean.distance),
    )
    fit = held_fit(zone, point, 0.0)
    if fit.flags[-1].item() & Flag.POOR_FIT and np.mean(maps.flags[-1][usable] == 0) > 0.5:
        return None
    columns = (values.ravel().tolist() for values in (fit.thickness, fit.scatter, fit.flags))
    return [_Mean(x, scatter, flags, usable) for x, scatter, flags in zip(*columns, strict=True)]


def _from_bins(zone: Zone, observed: Observed, usable: np.ndarray, size: int) -> list[_Mean] | None:
    """For a region whose single pixels are too noisy. None if its bins are, too."""
    inside = replace(
        observed, phase=np.where(usable, observed.phase, np.nan), flags=0 * observed.flags
    )
    bins, count = inside.binned(size), bin_sums(usable, size)
    maps = held_fit(zone, bins, 0.0)
    means = _from_pixels(bins, maps, count > 0, 1, count)
    if means[-1].flags or count[means[-1].used].sum() < _MOST_BINS * count.sum():
        return None
    return [replace(mean, used=usable & unbin(mean.used, size, usable.shape)) for mean in means]


def _from_pixels(
    observed: Observed, maps: Maps, mask: np.ndarray, binning: int, area: np.ndarray | None = None
) -> list[_Mean]:
    """`area` is that of each pixel, if they differ."""
    means = []
    for row, all_flags in enumerate(maps.flags):
        chosen, flags = mask & (all_flags == 0), 0
        if chosen.sum() <= mask.sum() / 2:  # the few that passed may have passed by chance
            chosen, flags = mask & np.isfinite(maps.thickness[row]), _usual(all_flags[mask])
        if not chosen.any():
            means.append(_Mean(math.nan, math.nan, flags, chosen))
            continue
        weight = np.ones(np.count_nonzero(chosen)) if area is None else area[chosen]
        weight /= weight.sum()
        thickness, noise = weight @ maps.thickness[row][chosen], maps.scatter[row][chosen]
        if flags:
            means.append(_Mean(float(thickness), float(np.median(noise)), flags, chosen))
            continue
        # A nonlinear fit is biased by about σ²/L, and by up to σ where it leans on its bounds.
        bias = weight @ np.where(maps.flags[0][chosen] == 0, noise**2 / (thickness + 1e-12), noise)
        own = np.linalg.norm(weight * noise) * binning
        lines = (weight @ noise) * _share_of_lines(observed, chosen)
        # However their errors go together, a mean is no worse than its pixels.
        scatter = min(math.hypot(own, lines, bias), weight @ noise)
        means.append(_Mean(float(thickness), float(scatter), 0, chosen))
    return means


def _share_of_lines(observed: Observed, chosen: np.ndarray) -> float:
    """What rows and columns leave of a typical pixel's noise in the mean of these pixels."""
    variance = shared_variance(chosen, observed.row_std, observed.column_std)
    if not variance.any():
        return 0.0
    y, x = _some(chosen)
    noise = np.median(np.nan_to_num(observed.noise[:, y, x], nan=np.inf), axis=1)
    return math.sqrt(np.sum(variance / noise**4) / np.sum(noise**-2.0))


def _some(chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    places = np.flatnonzero(chosen)
    picks = np.linspace(0, len(places) - 1, min(len(places), _BUDGET_SAMPLES)).astype(int)
    return np.unravel_index(places[picks], chosen.shape)


def _shared_budget(
    zones: Sequence[Zone], observed: Observed, maps: Maps, mean: _Mean, row: int
) -> dict[str, float]:
    """What the region's pixels share does not average out: their mean has the mean of it."""
    budget: dict[str, float] = defaultdict(float)
    y, x = _some(mean.used & np.isfinite(maps.thickness[-1]))
    for zone in zones:
        inside = zone.mask[y, x]
        at, scale = (y[inside], x[inside]), mean.thickness / max(len(y), 1)
        distance = None if observed.distance is None else observed.distance[at]
        for source, shares in zone.estimate.budget.items():
            own = zone.between_groups(shares[:, [row]], maps.thickness[-1][at], distance)[0]
            if source == MISFIT:
                own = np.hypot(own, np.broadcast_to(zone.misfit_share, zone.mask.shape)[at])
            budget[source] += scale * float(own.sum())
    return budget


def _left_out_std(
    maps: Maps, row: int, mean: _Mean, alive: np.ndarray, farthest: float, binning: int
) -> float:
    """Flagged pixels may be anything from bare to the upper bound: 2σ reaches the `farthest`."""
    left_out, count = alive & ~mean.used, max(int(np.count_nonzero(alive)), 1)
    if not left_out.any():
        return 0.0
    by_chance = _FLAGGED_BY_CHANCE * count / binning**2
    by_chance = (by_chance + 2 * math.sqrt(by_chance) + 0.5) * binning**2
    share = max(np.count_nonzero(left_out) - by_chance, 0) / count
    own, flags = maps.thickness[row][left_out], maps.flags[row][left_out]
    near = np.fmin(np.abs(own - mean.thickness) + _MISFIT_ERROR * own, farthest)
    return share * float(np.where(flags & ~_OF_MISFIT == 0, near, farthest).mean()) / 2


def _usual(flags: np.ndarray) -> int:
    """The flags that at least half of the flagged pixels have; at the least, the commonest."""
    counts = {flag.value: np.count_nonzero(flags & flag) for flag in Flag}
    least = min(max(counts.values()), np.count_nonzero(flags) / 2)
    return sum(bit for bit, count in counts.items() if count >= least > 0) or Flag.NO_SIGNAL.value
