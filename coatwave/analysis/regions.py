"""One thickness for a region of the image."""

from dataclasses import dataclass, replace

import numpy as np

from coatwave.analysis import beam
from coatwave.analysis.observations import Observed
from coatwave.config.recipe import Recipe, named_masks
from coatwave.config.regions import WHOLE_IMAGE, rectangle_mask
from coatwave.run import Run
from inversion import Fit, Flag, invert, response_and_slope
from processing.pooling import pool

# These tell of noise, which averaging cures. Any other flag spoils a pixel for good.
_OF_NOISE = np.uint16(Flag.NO_SIGNAL | Flag.AT_BOUND | Flag.AMBIGUOUS | Flag.NOT_RESOLVED)
_DIMMEST = 3.0  # times the noise of a region's quiet quarter
_FLAGGED_BY_CHANCE = 1e-3  # share of good pixels


@dataclass(frozen=True)
class Estimates:
    """Along the first axis: each fitted layer, then their total."""

    thickness: np.ndarray
    std: np.ndarray
    systematic: np.ndarray
    flags: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "Estimates":
        def joined(layers: np.ndarray, total: np.ndarray) -> np.ndarray:
            return np.concatenate([np.broadcast_to(layers, fit.thickness.shape), total[None]])

        return cls(
            joined(fit.thickness, np.asarray(fit.total)),
            joined(fit.thickness_std, np.asarray(fit.total_std)),
            joined(fit.thickness_systematic_std, np.asarray(fit.total_systematic_std)),
            joined(fit.flags, np.asarray(fit.total_flags)),
        )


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
        cube[:, mask] for cube in (observed.amplitude, observed.phase, observed.noise)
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
    with np.errstate(divide="ignore", invalid="ignore"):
        across = np.sin(phase - mean[:, None].astype(phase.dtype)) / noise
    count = np.isfinite(across).sum(axis=1)
    scatter = np.nansum(across**2, axis=1) / np.maximum(count - 1, 1)
    even = bool((scatter < 1.2 + 4 * np.sqrt(2 / np.maximum(count - 1, 1))).all())
    return RegionPhase(mean, mean_noise, np.hypot(mean_noise, observed.common), distance, even)


def region_estimates(
    observed: Observed, maps: Estimates, mask: np.ndarray, binning: int
) -> tuple[Estimates, np.ndarray]:
    """The region's thickness, and for each entry the share of its pixels that it rests on.

    An even region is fitted from its mean wave, which works where single pixels are too noisy.
    The mean wave of an uneven one belongs to no thickness, so there sound pixels are averaged.
    """
    size, rows = max(int(mask.sum()), 1), range(len(maps.flags))
    usable = _fit_for_pooling(observed, maps, mask)
    found = _from_mean_wave(observed, maps, usable) if usable.sum() > size / 2 else None
    used = np.full(len(rows), usable.sum())
    if found is None:
        entries = [_mean_of_pixels(observed, maps, mask, row, binning) for row in rows]
        thickness, std, systematic, flags = map(np.array, zip(*entries, strict=True))
        found = Estimates(thickness, std, systematic, flags.astype(np.uint16))
        used = (maps.flags[:, mask] == 0).sum(axis=1)
    alive = int(np.count_nonzero(mask & (observed.flags != Flag.NO_SIGNAL)))
    unknown = _left_out_std(observed, found.thickness, used, alive, binning)
    std = np.where(found.flags == 0, np.hypot(found.std, unknown), found.std)
    return replace(found, std=std), used / size


def _fit_for_pooling(observed: Observed, maps: Estimates, mask: np.ndarray) -> np.ndarray:
    """Pixels that are sound, or only as noisy as the rest.

    Far dimmer ones, such as bare metal, would pass for even and weigh nothing in the mean.
    """
    flags = maps.flags[-1][mask]
    noise = np.fmin.reduce(observed.noise[:, mask], axis=0)
    chosen = np.isfinite(noise) & np.isfinite(observed.phase[:, mask]).any(axis=0)
    chosen &= flags & ~_OF_NOISE == 0
    if chosen.any():
        chosen &= (flags == 0) | (noise <= _DIMMEST * np.quantile(noise[chosen], 0.25))
    usable = np.zeros_like(mask)
    usable[mask] = chosen
    return usable


def _from_mean_wave(observed: Observed, maps: Estimates, usable: np.ndarray) -> Estimates | None:
    """None for an uneven region."""
    typical = None
    if observed.distance is not None:
        typical = np.nanmedian(maps.thickness[:-1, usable], axis=1)
        typical = typical if np.isfinite(typical).all() else None
    mean = region_phase(observed, usable, typical)
    if not mean.even:
        return None
    distance = None if observed.distance is None else mean.distance
    fit = invert(observed.stack, observed.frequencies, mean.phase, mean.std, distance=distance)
    return Estimates.of(fit)


def _left_out_std(
    observed: Observed, thickness: np.ndarray, used: np.ndarray, alive: int, binning: int
) -> np.ndarray:
    """Flagged pixels may be anything from bare to the upper bound: 2σ reaches the farther."""
    by_chance = _FLAGGED_BY_CHANCE * alive / binning**2
    by_chance = (by_chance + 2 * np.sqrt(by_chance) + 0.5) * binning**2
    share = np.maximum(alive - used - by_chance, 0) / max(alive, 1)
    upper = [layer.bounds[1] for layer in observed.stack.fitted if layer.bounds]
    return share * np.maximum(thickness, np.append(upper, sum(upper)) - thickness) / 2


def _mean_of_pixels(
    observed: Observed, maps: Estimates, mask: np.ndarray, row: int, binning: int
) -> tuple[float, float, float, int]:
    chosen, flags = mask & (maps.flags[row] == 0), 0
    if chosen.sum() <= mask.sum() / 2:  # the few that passed may have passed by chance
        chosen, flags = mask & np.isfinite(maps.thickness[row]), _usual(maps.flags[row][mask])
    if not chosen.any():
        return np.nan, np.nan, np.nan, flags
    means = maps.thickness[:, chosen].mean(axis=1, dtype=float)
    systematic = float(maps.systematic[row][chosen].mean())
    stds = maps.std[row][chosen].astype(float)
    if flags:
        return means[row], float(np.median(stds)), systematic, flags
    noise = np.sqrt(np.maximum(stds**2 - maps.systematic[row][chosen] ** 2, 0))
    # A nonlinear fit is biased by about σ²/L, and by up to σ where it leans on its bounds.
    bias = np.mean(np.where(maps.flags[0][chosen] == 0, noise**2 / means[row], noise))
    parts = (
        np.sqrt(np.mean(noise**2) / max(chosen.sum() / binning**2, 1)),
        _common_error(observed, chosen, means[:-1])[row],
        bias,
        systematic,
    )
    # However their errors go together, a mean is no worse than its pixels.
    return means[row], float(min(np.linalg.norm(parts), stds.mean())), systematic, 0


def _usual(flags: np.ndarray) -> int:
    """The flags that at least half of the flagged pixels have; at the least, the commonest."""
    counts = {flag.value: np.count_nonzero(flags & flag) for flag in Flag}
    least = min(max(counts.values()), np.count_nonzero(flags) / 2)
    return sum(bit for bit, count in counts.items() if count >= least > 0) or Flag.NO_SIGNAL.value


def _common_error(observed: Observed, chosen: np.ndarray, thickness: np.ndarray) -> np.ndarray:
    """What the phase error that all pixels share does to each layer, and to their total."""
    distance = 0.0 if observed.distance is None else float(observed.distance[chosen].mean())
    slope = response_and_slope(observed.stack, observed.frequencies, thickness, distance=distance)[
        1
    ]
    step = max(1, int(chosen.sum()) // 1000)
    noise = np.nan_to_num(observed.noise[:, chosen][:, ::step], nan=np.inf)
    weight = 1 / np.hypot(np.median(noise, axis=1), observed.common)
    gain = np.linalg.pinv(slope.T * weight[:, None]) * weight * observed.common
    return np.linalg.norm(np.vstack([gain, gain.sum(axis=0)]), axis=1)
