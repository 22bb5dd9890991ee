"""Coating thickness maps from modulated light and an infrared camera.

Values are SI floats and radians. Bad input raises `InputError`, a device's fault `DeviceError`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from coatwave import _shadowing

if TYPE_CHECKING:
    from _coatwave_errors import InputError
    from acquisition import (
        Camera,
        CameraInfo,
        DeviceError,
        Frame,
        Modulation,
        Source,
        SourceMayBeOn,
    )
    from coatwave.api import analyse, dry_run, readings, reference, sweep
    from coatwave.config.recipe import load_recipe
    from coatwave.config.rig import load_rig
    from coatwave.monitoring import monitor
    from inversion import Flag, Layer, Stack, Substrate, invert, response
    from inversion.calibration.study import calibrate
    from processing import demodulate

__all__ = [
    "Camera",
    "CameraInfo",
    "DeviceError",
    "Flag",
    "Frame",
    "InputError",
    "Layer",
    "Modulation",
    "Source",
    "SourceMayBeOn",
    "Stack",
    "Substrate",
    "analyse",
    "calibrate",
    "demodulate",
    "dry_run",
    "invert",
    "load_recipe",
    "load_rig",
    "monitor",
    "readings",
    "reference",
    "response",
    "sweep",
]

# Each is imported at first use, so that `coatwave --help` loads neither numba nor xarray.
_HOMES = {
    "_coatwave_errors": "InputError",
    "acquisition": "Camera CameraInfo DeviceError Frame Modulation Source SourceMayBeOn",
    "coatwave.api": "analyse dry_run readings reference sweep",
    "coatwave.config.recipe": "load_recipe",
    "coatwave.config.rig": "load_rig",
    "coatwave.monitoring": "monitor",
    "inversion": "Flag Layer Stack Substrate invert response",
    "inversion.calibration.study": "calibrate",
    "processing": "demodulate",
}

_shadowing.require_our_packages()


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(_import_module(module), name)
    raise AttributeError(f"module 'coatwave' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
