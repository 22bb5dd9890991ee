"""Every pixel's thickness, with the terms of its zone held."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from coatwave.analysis.classes import classify
from coatwave.analysis.evidence import Outcome
from coatwave.analysis.misfits import hidden_by_glare, hidden_by_residuals
from coatwave.analysis.observations import Observed
from coatwave.analysis.pooling import Cells
from coatwave.analysis.zones import Zone, Zones
from inversion import Flag
from inversion.flags import RESOLVED
from inversion.kernel.criteria import BOUNDS_STD
from inversion.posterior import WORST_MISFIT_SHARE
from inversion.priors import layer_widths, stated_thickness_std
from inversion.properties import bounds_of
from inversion.sources import THICKNESS_PRIOR
from processing.pooling import unbin

_VAGUEST = 0.5  # systematic share of a thickness, beyond which it is no measurement
_MOSTLY_PRIOR = 0.5  # share of a result that comes from its prior
_UNKNOWN = (Outcome.UNEXPLAINED, Outcome.UNCERTAIN)


@dataclass(frozen=True)
class Pixels:
    """Arrays of (row, ...) have each fitted layer and, if there are several, then their total."""

    thickness: np.ndarray  # (row, ...), m
    scatter: np.ndarray  # from each pixel's own noise
    systematic: np.ndarray  # which averaging over pixels does not shrink
    flags: np.ndarray
    misfit_share: np.ndarray  # of the thickness: the part of `systematic` from a local misfit
    outcome: np.ndarray  # (...), of `Outcome`
    least: np.ndarray  # as in `Classified`
    most: np.ndarray
    fit_scatter: np.ndarray  # (row, ...): `scatter` of the fit behind it, which sets its bias

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.scatter**2 + self.systematic**2)

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Pixels":
        return Pixels(*(change(getattr(self, field.name)) for field in fields(self)))

    def put(self, places: np.ndarray, other: "Pixels") -> None:
        for field in fields(self):
            getattr(self, field.name)[..., places] = getattr(other, field.name)


@dataclass(frozen=True)
class _Points:
    """`Pixels` along one axis, with what is needed to finish them."""

    pixels: Pixels
    slopes: np.ndarray  # (fitted layer, frequency, point)
    residual: np.ndarray  # (frequency, point)


def fit_image(observed: Observed, cells: Cells, zones: Zones) -> tuple[Pixels, Pixels]:
    """Each pixel's own fit, for the maps; and the best that is known of it, for the readings.

    The two differ where a pixel is so noisy that it takes its result from a cell.
    """
    shape, index = observed.flags.shape, zones.index.ravel()
    # A fit through all stages is slow, so there the maps take pooled pixels from their cells, too.
    is_staged = observed.top is not None
    own = (_fitted_alone if is_staged else _fitted)(observed, zones.zones, index, cells.alone)
    best, residual = own.pixels, own.residual
    if len(cells.members):
        of_cells = _fitted(cells.observed, zones.zones, index[cells.place], cells.place >= 0)
        best = best if is_staged else best.changed(np.copy)
        best.put(cells.members, _members(cells, of_cells))
        residual[:, cells.members] = of_cells.residual.take(cells.cell, axis=1)
        no_coat = best.outcome.take(cells.members) >= Outcome.BARE
        own.pixels.flags[:, cells.members[no_coat]] |= np.uint16(Flag.AT_BOUND)
    best.outcome[cells.dim.ravel() & np.isin(best.outcome, _UNKNOWN)] = Outcome.DARK
    spoilt = np.flatnonzero(observed.flags)
    at_edge = observed.flags.take(spoilt) == Flag.MODEL_MISMATCH  # of the light: still bare, or not
    best.outcome[spoilt[~(at_edge & (best.outcome[spoilt] == Outcome.BARE))]] = Outcome.NO_DATA

    is_coat = ((best.outcome >= Outcome.RIVALLED) & np.isnan(best.least)).reshape(shape)
    total, poor = best.thickness[-1].reshape(shape), best.flags[-1] & Flag.POOR_FIT != 0
    share = hidden_by_residuals(observed, zones, is_coat, residual, poor)
    if (glare := hidden_by_glare(observed.stage(0), is_coat, total, best.scatter[-1])).any():
        share = np.maximum(share, glare.ravel())

    def finished(pixels: Pixels) -> Pixels:
        pixels = widened(replace(pixels, flags=pixels.flags | observed.flags.ravel()), share)
        return pixels.changed(lambda values: values.reshape(*values.shape[:-1], *shape))

    if is_staged:
        known = finished(best)
        vague = (known.scatter > RESOLVED * known.thickness) * np.uint16(Flag.NOT_RESOLVED)
        return replace(known, flags=known.flags | vague), known
    maps = finished(own.pixels)
    return maps, maps if best is own.pixels else finished(best)


def fit_bins(observed: Observed, zones: Zones, known: Pixels, size: int) -> Pixels:
    """Maps from the mean waves of squares of this size, with each result on all of its pixels."""
    bins, index = observed.binned(size), zones.index[::size, ::size]
    found = _fitted(bins, zones.zones, index.ravel(), np.ones(index.shape, bool)).pixels
    share = known.misfit_share[:, ::size, ::size].reshape(found.thickness.shape)
    found = widened(replace(found, flags=found.flags | bins.flags.ravel()), share)
    return found.changed(
        lambda v: unbin(v.reshape(*v.shape[:-1], *index.shape), size, observed.flags.shape)
    )


def _fitted(
    observed: Observed, zones: list[Zone], index: np.ndarray, wanted: np.ndarray
) -> _Points:
    if len(zones) == 1:
        return _in_zone(observed, zones[0], wanted)
    order = np.argsort(index, kind="stable")
    parts = [
        _in_zone(observed.at(places), zone, wanted.take(places))
        for zone, places in zip(zones, np.split(order, np.bincount(index).cumsum()), strict=False)
        if len(places)
    ]
    back = np.empty_like(order)
    back[order] = np.arange(len(order))

    def joined(values: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(values, axis=-1).take(back, axis=-1)

    pixels = [joined([getattr(x.pixels, field.name) for x in parts]) for field in fields(Pixels)]
    return _Points(
        Pixels(*pixels), joined([x.slopes for x in parts]), joined([x.residual for x in parts])
    )


def _fitted_alone(
    observed: Observed, zones: list[Zone], index: np.ndarray, alone: np.ndarray
) -> _Points:
    """The other pixels are left without data."""
    places = np.append(np.flatnonzero(alone), 0)
    some = observed.at(places)
    some.phase[..., -1] = np.nan  # this one stands for the others
    found = _fitted(some, zones, index[places], places >= 0)
    source = np.full(alone.size, len(places) - 1)
    source[places[:-1]] = np.arange(len(places) - 1)
    pixels = found.pixels.changed(lambda values: values.take(source, axis=-1))
    return _Points(pixels, found.slopes[..., :0], found.residual.take(source, axis=-1))


def _in_zone(observed: Observed, zone: Zone, wanted: np.ndarray) -> _Points:
    estimate, rows = zone.estimate, observed.rows
    found = classify(zone.held(observed), wanted & (not estimate.mismatch), zone.usual_brightness)
    fits, outcome = found.fits, found.outcome
    thickness, flags = fits.thickness, fits.flags
    fitted = np.isfinite(thickness[-1])

    def at_points(values: np.ndarray) -> np.ndarray:
        return zone.between_groups(values[:, :rows], thickness[-1], observed.distance)

    shared = np.sqrt(sum(share**2 for share in estimate.budget.values()))
    # How much of each layer's result comes from its prior, in the zone's mean and in each pixel.
    stated, layers = stated_thickness_std(observed.stated), len(observed.stack.fitted)
    of_prior = np.zeros(shared.shape)
    of_prior[:, :layers] = estimate.budget[THICKNESS_PRIOR][:, :layers] / layer_widths(
        observed.stated
    )
    if (vague := np.maximum(shared / _VAGUEST, of_prior / _MOSTLY_PRIOR)).max() > 1:
        flags |= (fitted & (at_points(vague) > 1)) * np.uint16(Flag.NOT_RESOLVED)
    for row, width in enumerate(np.append(stated, np.linalg.norm(stated))[:rows]):
        if np.isfinite(width):
            repeats = (fits.std[row] ** 2 > _MOSTLY_PRIOR * width**2) | (
                at_points(of_prior)[row] > _MOSTLY_PRIOR
            )
            flags[row, repeats] = (
                flags[row, repeats] & ~np.uint16(Flag.NOT_RESOLVED) | Flag.MOSTLY_PRIOR.value
            )
    for row in estimate.contradicted:
        flags[row, fitted] |= np.uint16(Flag.MODEL_MISMATCH)
    if estimate.mismatch:
        flags[:, fitted] |= np.uint16(Flag.MODEL_MISMATCH)
        outcome[:] = Outcome.UNEXPLAINED
    outcome[~fitted] = Outcome.NO_DATA
    # The fit has counted the common noise too, so that its flags allow for it.
    scatter = fits.std * observed.own_share().ravel()
    systematic, none = at_points(shared) * thickness, np.zeros(thickness.shape, np.float32)
    if observed.unevenness is not None:
        systematic[:layers] = np.hypot(systematic[:layers], observed.unevenness[1, :, None])
    pixels = Pixels(
        thickness,
        scatter,
        systematic,
        flags,
        none,
        outcome,
        found.least,
        found.most,
        scatter.copy(),
    )
    return _Points(pixels, fits.slopes, fits.residual)


def _members(cells: Cells, fitted: _Points) -> Pixels:
    """One Gauss-Newton step from a cell's solution, for each of its pixels."""
    observed, slopes = cells.observed, np.nan_to_num(fitted.slopes.T.astype(float))
    spans = np.ptp(bounds_of(observed.stack), axis=0)
    widths = np.fmin(BOUNDS_STD * spans, stated_thickness_std(observed.stated))
    weighed = slopes.swapaxes(1, 2) * np.nan_to_num(observed.phase_std[:, 0].T[:, None] ** -2.0)
    gain = np.linalg.solve(weighed @ slopes + np.diag(widths**-2), weighed).astype(np.float32)
    gain = np.concatenate([gain, gain.sum(axis=1, keepdims=True)], axis=1)[:, : observed.rows]
    pixels = fitted.pixels.changed(lambda values: values.take(cells.cell, axis=-1))
    # A cell is so quiet that it shows the model's error. `misfits` allows for that.
    pixels.flags[:] &= ~np.uint16(Flag.POOR_FIT)
    for row, own in enumerate(gain.transpose(1, 2, 0)):
        each = own.take(cells.cell, axis=1)
        pixels.thickness[row] += np.einsum("fp,fp->p", each, cells.deviation)
        pixels.scatter[row] = np.linalg.norm(each * cells.noise, axis=0)
    return pixels


def widened(pixels: Pixels, share: np.ndarray) -> Pixels:
    """With a further systematic error of this share (row, ...) of the thickness, from a misfit."""
    flags = pixels.flags | (share > np.float32(WORST_MISFIT_SHARE)) * np.uint16(Flag.MODEL_MISMATCH)
    systematic = np.sqrt(pixels.systematic**2 + (share * pixels.thickness) ** 2)
    share = np.sqrt(pixels.misfit_share**2 + share**2)
    return replace(pixels, systematic=systematic, flags=flags, misfit_share=share)
