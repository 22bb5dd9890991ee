"""A run's thickness maps and readings, from its phases and a recipe."""

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.judging import limits
from coatwave.analysis.mismatch import find_mismatch, thin_substrate
from coatwave.analysis.observations import (
    Observed,
    pixel_size,
    stack_for,
    under_recipe,
    used_frequencies,
    with_guessed_substrate,
)
from coatwave.analysis.regions import Estimates, region_estimates, region_masks
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL
from coatwave.run import LayerMap, Provenance, Reading, Result, Run
from inversion import Flag
from processing.pooling import unbin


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
    observed, guess = with_guessed_substrate(observed)
    shape = observed.flags.shape
    is_image = run.is_image
    binning = recipe.tables.fit.binning if is_image else 1
    binned = observed.binned(binning)
    fit = binned.fit()
    found = Estimates.of(fit)
    flags, advice = found.flags | binned.flags, ""
    mismatch = thin_substrate(binned, recipe.tables.substrate.thickness)
    if mismatch is None and is_image:
        mismatch = find_mismatch(binned, fit)
    if mismatch is not None:
        flags[:, mismatch.where & np.isfinite(fit.total)] |= np.uint16(Flag.MODEL_MISMATCH)
        advice = mismatch.advice
    values = (found.thickness, found.std, found.systematic, flags)
    maps = Estimates(*(unbin(value, binning, shape) for value in values))
    results = _readings(recipe, run, observed, maps, binning)

    names = [layer.name for layer in recipe.stack.fitted]
    *layers, total = (
        LayerMap(
            name, maps.thickness[row], maps.std[row], maps.flags[row], None, maps.systematic[row]
        )
        for row, name in enumerate([*names, TOTAL])
    )
    outside = unbin(fit.extrapolated, binning, shape) if recipe.stack.calibrated else None
    spare = len(observed.frequencies) - len(names)
    result = Result(tuple(layers), total, tuple(results), binning, spare, outside, advice, guess)
    before = run.provenance
    if before.recipe not in (None, recipe.text):
        run = run.noting(measured_with_recipe=before.measured_with_recipe or before.recipe)
    return run.noting(recipe=recipe.text).with_result(result)


def _readings(
    recipe: Recipe, run: Run, observed: Observed, maps: Estimates, binning: int
) -> list[Reading]:
    layers = [layer.name for layer in recipe.stack.fitted]
    if len(layers) > 1:
        layers.append(TOTAL)
    results = []
    for region, mask in region_masks(recipe, run, observed).items():
        found, sound = region_estimates(observed, maps, mask, binning)
        results += [
            Reading(
                region,
                layer,
                float(found.thickness[row]),
                float(found.std[row]),
                float(found.systematic[row]),
                Flag(int(found.flags[row])),
                float(sound[row]),
                *limits(recipe, region, layer),
            )
            for row, layer in enumerate(layers)
        ]
    return results
