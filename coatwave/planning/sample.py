"""The sample itself: whether its substrate is thick enough, and how hot it gets."""

import math

import numpy as np

from coatwave.config.stack import SubstrateTable
from coatwave.planning.forecast import Forecast
from coatwave.planning.setup import thick_impedance
from inversion import Stack, invert, planning, response
from inversion.beam import substrate_diffusivity
from inversion.sheets import HARMLESS_BIAS, is_free, on_air

_SURFACE_LOSS = 10.0  # W/(m² K), by radiation and still air


def misreading(forecast: Forecast, thickness: float) -> np.ndarray:
    """(output,): what the fit makes of the nominal stack, if its substrate is only this thick."""
    stack, hertz = forecast.setup.stack, forecast.frequencies
    phase = np.angle(response(on_air(stack, thickness), hertz))
    return planning.with_total(invert(stack, hertz, phase, forecast.phase_std[:, 0]).thickness)


def least_substrate(forecast: Forecast) -> float | None:
    """The thickness from which on the substrate's back does not matter; None for air."""
    stack = forecast.setup.stack
    if is_free(stack):
        return None
    hertz, scale = forecast.frequencies, planning.percent_scale(stack, forecast.points)[0]
    thick = response(stack, hertz)

    def is_harmless(thickness: float) -> bool:
        error = np.angle(response(on_air(stack, thickness), hertz) / thick)
        return bool((np.abs(forecast.bias(error)) < HARMLESS_BIAS * scale).all())

    # The error swings about zero as it grows, so it is followed from the thick side.
    reach = math.sqrt(substrate_diffusivity(stack.substrate) / math.pi / hertz.min())
    least = 6 * reach
    while least > reach / 100 and is_harmless(least / 1.1):
        least /= 1.1
    return least


def warming(forecast: Forecast, stack: Stack, substrate: SubstrateTable, repeats: int = 1) -> float:
    """About how many kelvin the surface rises, under the sweep's mean light without a pause."""
    setup = forecast.setup
    if substrate.thickness is not None and not is_free(stack):
        stack = on_air(stack, substrate.thickness)
    # A step of heat has risen at time t about as far as a wave of 1/t radians a second swings.
    hertz = np.array([1 / (2 * math.pi * forecast.seconds * repeats)])
    impedance = 1.1 * (np.abs(response(stack, hertz)) * thick_impedance(stack, hertz))[0]
    mean = setup.figures.absorbed(setup.table.waveform, setup.table.power)[0]
    return float(mean / (1 / impedance + _SURFACE_LOSS))
