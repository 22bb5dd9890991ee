"""How hot the sample gets."""

import math
from dataclasses import replace

import numpy as np

from coatwave.planning.forecast import Forecast
from coatwave.planning.setup import thick_impedance
from inversion import Stack, response

_SURFACE_LOSS = 10.0  # W/(m² K), by radiation and still air


def warming(forecast: Forecast, stack: Stack, repeats: int = 1) -> float:
    """About how many kelvin the surface rises, under the sweep's mean light without a pause."""
    setup, stack = forecast.setup, replace(stack, effects=())
    # A step of heat has risen at time t about as far as a wave of 1/t radians a second swings.
    hertz = np.array([1 / (2 * math.pi * forecast.seconds * repeats)])
    impedance = 1.1 * (np.abs(response(stack, hertz)) * thick_impedance(stack, hertz))[0]
    mean = setup.figures.absorbed(setup.table.waveform, setup.table.power)[0]
    return float(mean / (1 / impedance + _SURFACE_LOSS))
