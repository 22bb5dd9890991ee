"""From a run's phases and a recipe to its result."""

from collections import defaultdict

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis import advice
from coatwave.analysis.judging import judge_region, stated_side
from coatwave.analysis.lighting import Fitted, fit_image
from coatwave.analysis.observations import (
    pixel_size,
    stack_for,
    under_recipe,
    used_frequencies,
)
from coatwave.analysis.pixels import Maps, fit_zones
from coatwave.analysis.regions import main_zone, region_masks, region_readings
from coatwave.analysis.verdicts.extremes import light_on_part
from coatwave.analysis.verdicts.survey import Scene
from coatwave.analysis.zones import zones_of_samples
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL
from coatwave.run import LayerMap, Provenance, Reading, Result, Run
from inversion import Stack
from processing.threads import single_threaded_blas

_RANGE_MARGIN = 1.05  # a part like the thinnest or thickest sample is not outside their range


def check_analysis(recipe: Recipe, frequencies: np.ndarray, provenance: Provenance) -> None:
    """Raise now what `analyse` would raise once the measurement is over."""
    used_frequencies(recipe, frequencies)
    require_real_calibration(recipe, provenance)
    if stack_for(recipe, provenance).beam_radius is not None:
        pixel_size(recipe, provenance)
    for tolerance in recipe.tables.tolerance:
        stated_side(recipe, tolerance, provenance)


def require_real_calibration(recipe: Recipe, provenance: Provenance) -> None:
    calibration = recipe.tables.calibration
    if calibration is not None and calibration.simulated and not provenance.simulated:
        raise InputError(
            f"{recipe.origin} was calibrated in a dry run, on made-up properties, and this "
            "measurement is real. Calibrate on real samples, or use the recipe from before."
        )


@single_threaded_blas()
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

    light = light_on_part(observed, run.illumination, run.frequencies.max())
    has_amplitude = run.is_image and not run.provenance.is_imported
    scene = Scene(observed, zones, maps, binning, light, has_amplitude)
    failing: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(run.shape, bool))
    readings: list[Reading] = []
    for region, mask in masks.items():
        means = region_readings(region, observed, zones, maps, mask, binning)
        readings += judge_region(
            recipe, run.provenance, scene, mask, means, failing, is_image=run.is_image
        )

    names = [layer.name for layer in recipe.stack.fitted]
    if len(names) == 1 and failing:
        failing[TOTAL] = failing[names[0]]
    *layers, total = (
        LayerMap(
            name,
            maps.thickness[row],
            std,
            maps.flags[row],
            None,
            maps.systematic[row],
            failing.get(name),
        )
        for row, (name, std) in enumerate(zip([*names, TOTAL], maps.std, strict=True))
    )
    main = {region: main_zone(zones, mask) for region, mask in masks.items()}
    result = Result(
        tuple(layers),
        total,
        tuple(readings),
        binning,
        spare_frequencies=len(observed.frequencies) - len(names),
        extrapolated=_extrapolated(recipe.stack, maps),
        advice=_advice(fitted, readings, masks, run.is_image),
        guess=advice.on_guesses(observed.stated, run.provenance.part_temperature),
        terms={region: zone.estimate.terms for region, zone in main.items() if zone},
    )
    before = run.provenance
    if before.recipe not in (None, recipe.text):
        run = run.noting(measured_with_recipe=before.measured_with_recipe or before.recipe)
    return run.noting(recipe=recipe.text).with_result(result)


def _advice(
    fitted: Fitted, readings: list[Reading], masks: dict[str, np.ndarray], is_image: bool
) -> str:
    """A coat beyond the bounds misfits too, and is no reason to doubt recipe or rig."""
    beyond = {reading.region for reading in readings if reading.beyond}
    if not is_image:
        masks = {name: mask for name, mask in masks.items() if name not in beyond}
        samples = sum(masks.values(), np.zeros(fitted.observed.flags.shape)) > 0
        return advice.on_misfit([zone for zone in fitted.zones if zone.mask[samples].any()], masks)
    if beyond and beyond >= {reading.region for reading in readings if reading.flags}:
        return ""
    return advice.on_misfit(fitted.zones, {}) or fitted.remark


def _extrapolated(stack: Stack, maps: Maps) -> np.ndarray | None:
    if stack.calibrated is None:
        return None
    low, high = np.array(stack.calibrated.ranges).T[..., None, None]
    low, high = low / _RANGE_MARGIN, high * _RANGE_MARGIN
    return ((maps.thickness[:-1] < low) | (maps.thickness[:-1] > high)).any(axis=0)
