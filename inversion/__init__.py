"""From phase to thickness."""

from inversion.flags import Flag
from inversion.stack import Calibrated, Layer, Stack, Substrate

__all__ = ["Calibrated", "Flag", "Layer", "Stack", "Substrate"]
