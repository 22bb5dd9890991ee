"""From a run's phases and a recipe to its result: the whole pipeline, from top to bottom.

A new effect goes into `inversion.terms` and `inversion.conduction`, a new prior into
`inversion.priors`, and a new rule of a tolerance into `verdicts`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis import advice, lighting, regions, travel
from coatwave.analysis.flaws import areas_of, bare_pixels
from coatwave.analysis.observations import (
    Observed,
    pixel_size,
    stack_for,
    under_recipe,
    used_frequencies,
)
from coatwave.analysis.pixels import Pixels, fit_bins, fit_image
from coatwave.analysis.pooling import cells_of, no_cells
from coatwave.analysis.readings import Region
from coatwave.analysis.stages import with_earlier
from coatwave.analysis.verdicts import judge
from coatwave.analysis.zones import Zones, find_zones, zones_of_samples
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL, Rule
from coatwave.run import LayerMap, Provenance, Reading, Result, Run
from inversion import Stack
from processing.threads import single_threaded_blas

_RANGE_MARGIN = 1.05  # a part like the thinnest or thickest sample is not outside their range


@dataclass(frozen=True)
class Fitted:
    observed: Observed  # with its corrections
    zones: Zones
    maps: Pixels  # each pixel's own fit
    known: Pixels  # the same, except that noisy pixels have the help of their neighbours


@single_threaded_blas()
def analyse(recipe: Recipe, run: Run, earlier: Sequence[Run] = ()) -> Run:
    """The run with thickness maps, flags and readings for this recipe, in place of any it had.

    `earlier` are runs of the same part, from before its later coats were applied.
    """
    require_real_calibration(recipe, run.provenance)
    run, observed = under_recipe(recipe, run)
    masks = regions.region_masks(recipe, run, observed)
    spare, note = len(observed.frequencies) - len(recipe.stack.fitted), ""
    if earlier:
        observed, note = with_earlier(recipe, run, observed, earlier, list(masks.values()))
        spare += len(earlier)
    fitted = fit(recipe, run, observed, list(masks.values()))
    readings, failing, bare = _judged(recipe, run, fitted, masks)

    maps, binning = fitted.maps, recipe.tables.fit.binning if run.is_image else 1
    if binning > 1:
        maps = fit_bins(fitted.observed, fitted.zones, fitted.known, binning)
    names, std = _row_names(recipe.stack), maps.std
    rows = [
        LayerMap(
            name,
            maps.thickness[row],
            std[row],
            maps.flags[row],
            systematic_std=maps.systematic[row],
            failing=failing.get(name),
            bare=bare,
        )
        for row, name in enumerate(names)
    ]
    size = recipe.tables.fit.pixel_size or run.provenance.pixel_size
    result = Result(
        tuple(rows[: len(recipe.stack.fitted)]),
        replace(rows[-1], name=TOTAL),
        tuple(readings),
        binning,
        spare_frequencies=spare,
        extrapolated=_extrapolated(recipe.stack, maps),
        advice=advice.on_misfit(fitted.zones, fitted.known, readings, masks, run.is_image)
        or lighting.on_edges(fitted.observed, size),
        guess=f"{advice.on_guesses(observed.stated, observed.temperature)} {note}".strip(),
        terms={name: fitted.zones.main_of(mask).estimate.terms for name, mask in masks.items()},
    )
    before = run.provenance
    if before.recipe not in (None, recipe.text):
        run = run.noting(measured_with_recipe=before.measured_with_recipe or before.recipe)
    return run.noting(recipe=recipe.text, up_to=recipe.top).with_result(result)


def fit(recipe: Recipe, run: Run, observed: Observed, masks: list[np.ndarray]) -> Fitted:
    """Every pixel's thickness. Each sample of a phase table is one pixel."""
    if not run.is_image:
        zones = zones_of_samples(observed)
        return Fitted(observed, zones, *fit_image(observed, no_cells(observed), zones))
    region = regions.region_index(masks, run.shape)
    fitted = _fit_image(travel.at_nominal(observed, run) if run.travel else observed, region)
    if run.travel:  # each point was still warming up, in a way that depends on its thickness
        observed, left = travel.corrected(
            observed, run, fitted.zones.zones[0], fitted.known.thickness
        )
        fitted = _fit_image(observed, region)
        maps, known = (lighting.with_doubt(x, observed, left) for x in (fitted.maps, fitted.known))
        return replace(fitted, maps=maps, known=known)

    # Sideways flow at edges of the light is a correction that needs the thickness.
    size = recipe.tables.fit.pixel_size or run.provenance.pixel_size
    edges = lighting.edges_in(observed, fitted.zones.zones[0], fitted.maps, run.illumination, size)
    if edges is None:
        return fitted
    if edges.phase_shift.any() or edges.near.any():
        fitted = _fit_image(lighting.corrected(observed, edges), region)
    maps, known = (
        lighting.with_doubt(x, fitted.observed, edges) for x in (fitted.maps, fitted.known)
    )
    return replace(fitted, maps=maps, known=known)


def _fit_image(observed: Observed, region: np.ndarray) -> Fitted:
    cells = cells_of(observed, region)  # pool the pixels that are too noisy on their own
    zones = find_zones(observed, cells, region)  # estimate the terms, from a sample of the pixels
    return Fitted(observed, zones, *fit_image(observed, cells, zones))  # hold them, and fit all


def _judged(
    recipe: Recipe, run: Run, fitted: Fitted, masks: dict[str, np.ndarray]
) -> tuple[list[Reading], dict[str, np.ndarray], np.ndarray]:
    """The readings; by layer, the area that is out of tolerance; and the area that is bare."""
    readings, failing, bare = [], dict[str, np.ndarray](), np.zeros(run.shape, bool)
    blur = run.travel.blur if run.travel else 0.0
    for name, mask in masks.items():
        region = Region(name, mask, fitted.observed, fitted.zones, fitted.known)
        for row, layer in enumerate(_row_names(recipe.stack)):
            tolerance = regions.tolerance_of(recipe, name, layer)
            side = regions.spot_side(recipe, tolerance, run.provenance, blur) if run.is_image else 1
            reading, evidence = region.read(row, layer, side)
            lower, upper = regions.limits(recipe, name, layer)
            reading = replace(reading, lower=lower, upper=upper, spot=evidence.side * run.is_image)
            if tolerance is not None:
                # A sample of a table is one spot, and its own mean.
                rule = tolerance.rule and (tolerance.rule if run.is_image else Rule.MEAN)
                reading, where = judge(reading, evidence, rule)
                reading = replace(reading, rule=str(tolerance.rule or ""))
                failing.setdefault(layer, np.zeros(run.shape, bool))[region.box] |= where
            if evidence.is_total:
                bare[region.box] |= areas_of(bare_pixels(evidence, lower))
            readings.append(reading)
    return readings, failing, bare


def _row_names(stack: Stack) -> list[str]:
    return [layer.name for layer in stack.fitted] + [TOTAL] * (len(stack.fitted) > 1)


def _extrapolated(stack: Stack, maps: Pixels) -> np.ndarray | None:
    if stack.calibrated is None:
        return None
    low, high = np.array(stack.calibrated.ranges).T[..., None, None]
    each = maps.thickness[: len(low)]
    return ((each < low / _RANGE_MARGIN) | (each > high * _RANGE_MARGIN)).any(axis=0)


def check_analysis(recipe: Recipe, frequencies: np.ndarray, provenance: Provenance) -> None:
    """Raise now what `analyse` would raise once the measurement is over."""
    used_frequencies(recipe, frequencies)
    require_real_calibration(recipe, provenance)
    if stack_for(recipe, provenance).beam_radius is not None:
        pixel_size(recipe, provenance)
    for tolerance in recipe.tables.tolerance:
        regions.spot_side(recipe, tolerance, provenance)


def require_real_calibration(recipe: Recipe, provenance: Provenance) -> None:
    calibration = recipe.tables.calibration
    if calibration is not None and calibration.simulated and not provenance.simulated:
        raise InputError(
            f"{recipe.origin} was calibrated in a dry run, on made-up properties, and this "
            "measurement is real. Calibrate on real samples, or use the recipe from before."
        )
