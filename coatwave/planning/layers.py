"""The part of a plan that is about each layer's mean, before and after a calibration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _coatwave_errors import InputError
from coatwave.config.sweep import Precision
from coatwave.planning.forecast import Forecast
from coatwave.planning.panels import Panels, plan_panels
from coatwave.planning.stages import Reaches, reaches
from processing.threads import single_threaded_blas

USUAL_PANELS = 8
USUAL_GAUGE_ERROR = Precision(0.5e-6, relative=False)


@dataclass(frozen=True)
class LayerPlan:
    forecast: Forecast  # of the sweep that it holds for
    as_it_is: Reaches | None  # with the recipe's present properties; None for a single layer
    panels: Panels | None
    warnings: list[str]


@single_threaded_blas()
def plan_layers(
    forecast: Forecast, panels: int | None = None, gauge_error: Precision | None = None
) -> LayerPlan:
    """A calibration is planned if it is asked for, or if several layers have none yet."""
    stack = forecast.setup.stack
    several, asked = len(stack.fitted) > 1, bool(panels or gauge_error)
    planned, warnings = None, []
    if asked or (several and stack.calibrated is None):
        try:
            planned = plan_panels(
                forecast, panels or USUAL_PANELS, gauge_error or USUAL_GAUGE_ERROR
            )
        except InputError as error:
            message = f"No calibration can be planned: {str(error).rstrip('.')}."
            if asked:
                raise InputError(message) from None
            warnings.append(message)
    return LayerPlan(forecast, reaches(forecast, stack) if several else None, planned, warnings)


def as_json(plan: LayerPlan) -> dict[str, Any]:
    def micrometres(metres: float) -> float | None:
        return float(f"{metres * 1e6:.4g}") if np.isfinite(metres) else None

    def layers(found: Reaches) -> list[dict[str, Any]]:
        return [
            {"layer": name}
            | {
                way: {
                    "std_um": micrometres(reach.std[row]),
                    "mostly_assumed": bool(reach.mostly_assumed[row]),
                }
                for way, reach in vars(found).items()
            }
            for row, name in enumerate(plan.forecast.names)
        ]

    def calibration(panels: Panels) -> dict[str, Any]:
        error = panels.gauge_error
        return {
            "gauge_std_um": None if error.relative else micrometres(error.value),
            "gauge_relative_std": error.value if error.relative else None,
            "samples_um": [
                dict(zip(plan.forecast.names, map(micrometres, panel), strict=False))
                for panel in panels.thickness.T
            ],
            "layers": layers(panels.reaches),
        }

    return {
        "stages": plan.as_it_is and layers(plan.as_it_is),
        "calibration": plan.panels and calibration(plan.panels),
    }
