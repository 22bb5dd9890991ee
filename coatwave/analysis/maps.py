"""A run's thickness maps and readings, from its phases and a recipe."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from coatwave.analysis.judging import Reading, limits, reading_variables, worst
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
from coatwave.run import runs
from inversion import Flag
from processing.pooling import unbin

_LAYERS = ("layer", *runs.IMAGE)


def check_analysis(recipe: Recipe, frequencies: np.ndarray, attributes: Mapping[str, Any]) -> None:
    """Raise now what `analyse` would raise once the measurement is over."""
    used_frequencies(recipe, frequencies)
    require_real_calibration(recipe, attributes)
    if stack_for(recipe, attributes).beam_radius is not None:
        pixel_size(recipe, attributes)


def require_real_calibration(recipe: Recipe, attributes: Mapping[str, Any]) -> None:
    calibration = recipe.tables.calibration
    if calibration is not None and calibration.simulated and not attributes.get("simulated"):
        raise InputError(
            f"{recipe.origin} was calibrated in a dry run, on made-up properties, and this "
            "measurement is real. Calibrate on real samples, or use the recipe from before."
        )


def analyse(recipe: Recipe, run: xr.Dataset) -> xr.Dataset:
    """The run with thickness maps, flags and readings for this recipe, in place of any it had."""
    require_real_calibration(recipe, run.attrs)
    run, observed = under_recipe(recipe, run)
    observed, guess = with_guessed_substrate(observed)
    shape = observed.flags.shape
    is_image = "sample" not in run.coords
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
    run = _without_results(run, names).assign_coords(layer=np.array(names, object))
    run = run.assign(_map_variables(maps) | reading_variables(results))
    if recipe.stack.calibrated is not None:
        outside = unbin(fit.extrapolated, binning, shape).astype(np.uint8)
        run["extrapolated"] = runs.quantity(runs.IMAGE, outside, "1", "outside calibrated range")
    if run.attrs.get("recipe", recipe.text) != recipe.text:
        run.attrs.setdefault("measured_with_recipe", run.attrs["recipe"])
    verdict = worst(reading.verdict for reading in results)
    return run.assign_attrs(
        recipe=recipe.text,
        binning=binning,
        spare_frequencies=len(observed.frequencies) - len(names),
        verdict=str(verdict or "none"),
        advice=advice,
        guess=guess,
    )


def _without_results(run: xr.Dataset, layers: list[str]) -> xr.Dataset:
    stale = [name for name in run.variables if {"layer", "reading"} & set(run[name].dims)]
    if "true_thickness" in run and len(run.true_thickness) == len(layers):
        stale.remove("true_thickness")
    return run.drop_vars([*stale, "extrapolated"], errors="ignore").copy()


def _map_variables(maps: Estimates) -> dict[str, xr.Variable]:
    variables = {
        "flags": runs.flag_variable(runs.IMAGE, maps.flags[0], "0 where thickness is sound"),
        "total_flags": runs.flag_variable(runs.IMAGE, maps.flags[-1], "0 where the total is sound"),
    }
    for suffix, values, meaning in (
        ("", maps.thickness, "thickness"),
        ("_std", maps.std, "uncertainty (1σ)"),
        ("_systematic_std", maps.systematic, "calibration's part of the uncertainty"),
    ):
        values = values.astype(np.float32, copy=False)
        variables[f"thickness{suffix}"] = runs.quantity(_LAYERS, values[:-1], "m", meaning)
        variables[f"total_thickness{suffix}"] = runs.quantity(
            runs.IMAGE, values[-1], "m", f"{meaning} of all fitted layers"
        )
    return variables


def _readings(
    recipe: Recipe, run: xr.Dataset, observed: Observed, maps: Estimates, binning: int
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
