"""The regions of a run, and the limits that the recipe sets for each."""

import math
from collections.abc import Iterable

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.observations import Observed
from coatwave.config.recipe import Recipe, named_masks
from coatwave.config.regions import TOTAL, WHOLE_IMAGE, ToleranceTable, rectangle_mask
from coatwave.run import Provenance, Run

DEFAULT_SPOT = 5  # pixels along its side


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
    masks = masks or {WHOLE_IMAGE: run.travel.outline if run.travel else np.ones(shape, bool)}
    if run.provenance.patch:
        sample = ~rectangle_mask(run.provenance.patch, shape, "the patch")
        masks = {name: mask & sample for name, mask in masks.items()}
    return masks


def region_index(masks: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """(y, x): the last region that each pixel lies in, or −1."""
    index = np.full(shape, -1, np.int32)
    for number, mask in enumerate(masks):
        index[mask] = number
    return index


def bounding_box(mask: np.ndarray) -> tuple[slice, slice]:
    rows, columns = (np.flatnonzero(mask.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return slice(1), slice(1)
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def tolerance_of(recipe: Recipe, region: str, layer: str) -> ToleranceTable | None:
    """A region's own tolerance wins over one for all regions."""
    names = (layer,) if len(recipe.stack.fitted) > 1 else (recipe.stack.fitted[0].name, TOTAL, None)
    for wanted in (region, None):
        for tolerance in recipe.tables.tolerance:
            if tolerance.region == wanted and tolerance.layer in names:
                return tolerance
    return None


def limits(recipe: Recipe, region: str, layer: str) -> tuple[float, float]:
    """NaN is none."""
    tolerance = tolerance_of(recipe, region, layer)
    lower, upper = (tolerance.min, tolerance.max) if tolerance else (None, None)
    return math.nan if lower is None else lower, math.nan if upper is None else upper


def spot_side(
    recipe: Recipe, tolerance: ToleranceTable | None, provenance: Provenance, blur: float = 0.0
) -> int:
    """In pixels. A motion `blur` of so many pixels has averaged some of the spot already."""
    side = _stated_side(recipe, tolerance, provenance)
    if blur > side and tolerance is not None and tolerance.spot is not None:
        raise InputError(
            f"{recipe.origin}: the motion blurs the part over {blur:.1f} pixels, and a spot "
            f"has only {side}. Slow the line down, shorten the exposure, or give a larger spot."
        )
    return max(round(math.sqrt(max(side**2 - blur**2, 0))), 1) if blur <= side else side


def _stated_side(recipe: Recipe, tolerance: ToleranceTable | None, provenance: Provenance) -> int:
    if tolerance is None or tolerance.spot is None:
        return DEFAULT_SPOT
    if tolerance.spot.pixels:
        return tolerance.spot.pixels
    if not (size := recipe.tables.fit.pixel_size or provenance.pixel_size):
        raise InputError(
            f"{recipe.origin}: a spot of {tolerance.spot.length * 1e3:g} mm needs the size of a "
            'pixel on the part. Give pixel_size, as in "0.2 mm", under the rig\'s [camera] or the '
            'recipe\'s [fit], or write spot = "5 px".'
        )
    return max(round(tolerance.spot.length / size), 1)
