"""Panels for a calibration: which thicknesses to make, and what the calibration will reach.

Their predicted phases go through the same calibration as measured ones.
"""

from dataclasses import dataclass

import numpy as np

from _coatwave_errors import InputError
from coatwave.config.sweep import Precision
from coatwave.planning.forecast import Forecast
from coatwave.planning.stages import Reaches, reaches, stages_of
from inversion import planning
from inversion.calibration.inputs import MOST_SAMPLES
from inversion.calibration.samples import Sample
from inversion.calibration.study import Task, as_guess, study

_MARGIN = 0.1  # share of the bounds that is left free at each end, since no panel comes out exact
_ORDERS = 200  # of the layers' thicknesses among the panels, of which the best is taken


@dataclass(frozen=True)
class Panels:
    thickness: np.ndarray  # (fitted layer, panel), m
    gauge_error: Precision  # 1σ of each layer of each panel
    reaches: Reaches  # of a part like the panels, after the calibration


def plan_panels(forecast: Forecast, count: int, gauge_error: Precision) -> Panels:
    """Each panel is measured after each coat. Raises `InputError` where `calibrate` would."""
    stack = forecast.setup.stack
    if count > (most := MOST_SAMPLES // len(stack.fitted)):
        raise InputError(
            f"a calibration takes up to {MOST_SAMPLES} measurements, one for each panel and coat. "
            f"Plan for at most {most} panels"
        )
    thickness = proposed_thickness(forecast, count)
    spread = gauge_error.value / (np.ones_like(thickness) if gauge_error.relative else thickness)
    if spread.max() > 1:
        raise InputError(
            f"a gauge error of {gauge_error} exceeds the thinnest coat, "
            f"{thickness.min() * 1e6:g} µm. Give a smaller --gauge-error"
        )
    found = study(Task(as_guess(stack)), _samples(forecast, thickness, spread))
    return Panels(thickness, gauge_error, reaches(forecast, found.calibration.stack))


def proposed_thickness(forecast: Forecast, count: int) -> np.ndarray:
    """(fitted layer, panel) in metres, to two digits.

    It is a Latin hypercube over the bounds. Each layer takes evenly spaced values, in the order in
    which the layers vary most independently. The range includes the limits of the tolerances.
    """
    stack, nominal = forecast.setup.stack, forecast.points[:, :1]
    if count == 1:
        return nominal
    ends = planning.spread_points(stack, np.array([[_MARGIN, 1 - _MARGIN]]))
    levels = []
    for layer, own in zip(stack.fitted, ends, strict=True):
        assert layer.bounds is not None
        limits = [
            np.clip(limit, *layer.bounds)
            for tolerance in forecast.setup.recipe.tables.tolerance
            if tolerance.layer == layer.name or len(stack.fitted) == 1
            for limit in (tolerance.min, tolerance.max)
            if limit
        ]
        wanted = [*own, layer.thickness, *limits]
        levels.append(np.geomspace(min(wanted), max(wanted), count))
    in_order = np.tile(np.arange(count), (_ORDERS, len(levels), 1))
    orders = np.random.default_rng(0).permuted(in_order, axis=-1)
    best = min(orders, key=lambda order: float(np.sum(np.corrcoef(order) ** 4)))
    thickness = np.take_along_axis(np.array(levels), best[:, np.argsort(best[0])], axis=1)
    return np.array([[float(f"{value:.2g}") for value in row] for row in thickness])


def _samples(forecast: Forecast, thickness: np.ndarray, spread: np.ndarray) -> list[Sample]:
    samples = []
    for missing, stage in enumerate(stages_of(forecast).values()):
        seen, applied = stage.pooled(thickness[missing:]), np.arange(len(thickness)) >= missing
        for panel in range(thickness.shape[1]):
            name = f"{panel + 1}, up to {stage.names[0]}"
            samples.append(
                Sample(
                    name,
                    seen.frequencies,
                    seen.phase[panel, :, None],
                    seen.noise[panel, :, None],
                    thickness[:, panel] * applied,
                    spread[:, panel] * applied,
                    distance=np.zeros(1),
                    common=seen.common[panel],
                    run=name,
                    reference_id="the one reference",
                    panel=str(panel + 1),
                )
            )
    return samples
