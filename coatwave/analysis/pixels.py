"""Thickness maps: each zone's pixels, fitted with its terms held."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.zones import Zone
from inversion import Flag
from inversion.estimation import WORST_MISFIT_SHARE
from processing.pooling import unbin

_FAINT = 0.1  # relative scatter of a pixel
_VAGUEST = 0.5  # systematic share of a thickness, beyond which it is no measurement


@dataclass(frozen=True)
class Maps:
    """Along the first axis: each fitted layer, then their total."""

    thickness: np.ndarray
    scatter: np.ndarray  # from each pixel's own noise
    systematic: np.ndarray  # which averaging over pixels does not shrink
    flags: np.ndarray

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.scatter**2 + self.systematic**2)

    def unbinned(self, size: int, shape: tuple[int, ...]) -> "Maps":
        return Maps(*(unbin(getattr(self, field.name), size, shape) for field in fields(self)))

    @classmethod
    def blank(cls, observed: Observed) -> Self:
        shape = (len(observed.stack.fitted) + 1, *observed.flags.shape)
        flags = np.broadcast_to(observed.flags | np.uint16(Flag.NO_SIGNAL), shape).copy()
        thickness, scatter, systematic = np.full((3, *shape), np.nan, np.float32)
        return cls(thickness, scatter, systematic, flags)


def held_fit(zone: Zone, observed: Observed, misfit_share: np.ndarray | float) -> Maps:
    """`observed` lies within the zone, and has this share of misfit beyond the zone's own."""
    fit = zone.held(observed).fit()

    def joined(layers: np.ndarray, total: np.ndarray, kind: type = np.float32) -> np.ndarray:
        layers = np.broadcast_to(layers, fit.thickness.shape)
        return np.concatenate([layers, total[None]], dtype=kind)

    thickness = joined(fit.thickness, fit.total)
    shared = np.sqrt(sum(share**2 for share in zone.estimate.budget.values()))
    shares = zone.between_groups(shared, fit.total, observed.distance).astype(np.float32)
    shares = np.sqrt(shares**2 + np.float32(misfit_share) ** 2)
    flags = joined(fit.flags, fit.total_flags, np.uint16) | observed.flags
    fitted = np.isfinite(fit.total)
    flags[:, fitted & (zone.estimate.mismatch | (misfit_share > WORST_MISFIT_SHARE))] |= np.uint16(
        Flag.MODEL_MISMATCH
    )
    if (vague := shares > _VAGUEST).any() and not zone.estimate.mismatch:
        flags[:-1, fitted & vague[:-1].any(axis=0)] |= np.uint16(Flag.NOT_RESOLVED)
        flags[-1, fitted & vague[-1]] |= np.uint16(Flag.NOT_RESOLVED)
    # The fit has counted the common error as noise, so that its flags allow for it.
    scatter = joined(fit.thickness_std, fit.total_std) * observed.own_share()
    # Bare metal that reflects has the phases of a coat just above the thinnest, within its noise.
    thinnest = sum(layer.bounds[0] for layer in observed.stack.fitted if layer.bounds)
    faint = (scatter[-1] > _FAINT * thickness[-1]) & (thinnest > 0)
    flags[:, faint & (thickness[-1] - 3 * scatter[-1] < thinnest)] |= np.uint16(Flag.AT_BOUND)
    return Maps(thickness, scatter, shares * thickness, flags)


def fit_zones(observed: Observed, zones: Sequence[Zone], binning: int) -> Maps:
    """With the result of each bin on all of its pixels."""
    binned = observed.binned(binning)

    def of_bins(values: np.ndarray | float) -> np.ndarray | float:
        return values[::binning, ::binning] if isinstance(values, np.ndarray) else values

    if len(zones) == 1 and zones[0].mask.all():
        maps = held_fit(zones[0], binned, of_bins(zones[0].misfit_share))
        return maps.unbinned(binning, observed.flags.shape)
    maps = Maps.blank(binned)
    for zone in zones:
        y, x = np.nonzero(zone.mask[::binning, ::binning])
        share = np.broadcast_to(of_bins(zone.misfit_share), binned.flags.shape)[y, x]
        own = held_fit(zone, binned.at(y, x), share[None])
        for field in fields(Maps):
            getattr(maps, field.name)[:, y, x] = getattr(own, field.name)[:, 0]
    return maps.unbinned(binning, observed.flags.shape)
