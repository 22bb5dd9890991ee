"""From a run's phases and a recipe to its result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis import advice
from coatwave.analysis.judging import limits
from coatwave.analysis.lighting import Fitted, fit_image
from coatwave.analysis.observations import (
    Observed,
    pixel_size,
    stack_for,
    under_recipe,
    used_frequencies,
)
from coatwave.analysis.pixels import Maps, fit_zones
from coatwave.analysis.regions import main_zone, region_masks, region_readings
from coatwave.analysis.zones import Zone, zones_of_samples
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL
from coatwave.run import LayerMap, Provenance, Reading, Result, Run
from inversion import Stack


def check_analysis(recipe: Recipe, frequencies: np.ndarray, provenance: Provenance) -> None:
    """Raise now what `analyse` would raise once the measurement is over."""
    used_frequencies(recipe, frequencies)
    require_real_calibration(recipe, provenance)
    if stack_for(recipe, provenance).beam_radius is not None:
        pixel_size(recipe, provenance)


def require_real_calibration(recipe: Recipe, provenance: Provenance) -> None:
    calibration = recipe.tables.calibration
    if calibration is not None and calibration.simulated and not provenance.simulated:
        raise InputError(
            f"{recipe.origin} was calibrated in a dry run, on made-up properties, and this "
            "measurement is real. Calibrate on real samples, or use the recipe from before."
        )


def analyse(recipe: Recipe, run: Run) -> Run:
    """The run with thickness maps, flags and readings for this recipe, in place of any it had."""
    require_real_calibration(recipe, run.provenance)
    run, observed = under_recipe(recipe, run)
    masks = region_masks(recipe, run, observed)
    binning = recipe.tables.fit.binning if run.is_image else 1
    if run.is_image:
        size = recipe.tables.fit.pixel_size or run.provenance.pixel_size
        fitted = fit_image(observed, [*masks.values()], binning, run.illumination, size)
    else:
        zones = zones_of_samples(observed)
        fitted = Fitted(observed, zones, fit_zones(observed, zones, binning))
    observed, zones, maps = fitted.observed, fitted.zones, fitted.maps

    names = [layer.name for layer in recipe.stack.fitted]
    *layers, total = (
        LayerMap(name, maps.thickness[row], std, maps.flags[row], None, maps.systematic[row])
        for row, (name, std) in enumerate(zip([*names, TOTAL], maps.std, strict=True))
    )
    main = {region: main_zone(zones, mask) for region, mask in masks.items()}
    result = Result(
        tuple(layers),
        total,
        tuple(_readings(recipe, observed, zones, maps, masks, binning)),
        binning,
        spare_frequencies=len(observed.frequencies) - len(names),
        extrapolated=_extrapolated(recipe.stack, maps),
        advice=advice.on_misfit(zones, {} if run.is_image else masks) or fitted.remark,
        guess=advice.on_guesses(observed.stated, run.provenance.part_temperature),
        terms={region: zone.estimate.terms for region, zone in main.items() if zone},
    )
    before = run.provenance
    if before.recipe not in (None, recipe.text):
        run = run.noting(measured_with_recipe=before.measured_with_recipe or before.recipe)
    return run.noting(recipe=recipe.text).with_result(result)


def _readings(
    recipe: Recipe,
    observed: Observed,
    zones: Sequence[Zone],
    maps: Maps,
    masks: dict[str, np.ndarray],
    binning: int,
) -> list[Reading]:
    found = []
    for region, mask in masks.items():
        for reading in region_readings(region, observed, zones, maps, mask, binning):
            lower, upper = limits(recipe, region, reading.layer)
            found.append(replace(reading, lower=lower, upper=upper))
    return found


def _extrapolated(stack: Stack, maps: Maps) -> np.ndarray | None:
    if stack.calibrated is None:
        return None
    low, high = np.array(stack.calibrated.ranges).T[..., None, None]
    return ((maps.thickness[:-1] < low) | (maps.thickness[:-1] > high)).any(axis=0)
