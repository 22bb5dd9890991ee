"""From phase to thickness."""

from inversion.fit import Fit, invert, warm_up
from inversion.flags import Flag
from inversion.materials import Material, material
from inversion.model import property_slopes, response, response_and_slope
from inversion.stack import Calibrated, Layer, Stack, Substrate

__all__ = [
    "Calibrated",
    "Fit",
    "Flag",
    "Layer",
    "Material",
    "Stack",
    "Substrate",
    "invert",
    "material",
    "property_slopes",
    "response",
    "response_and_slope",
    "warm_up",
]
