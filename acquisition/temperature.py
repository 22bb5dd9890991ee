"""Watching the sample's temperature through the camera."""

import numpy as np

from acquisition.devices import Camera
from acquisition.errors import Overheated, SettingRefused

ZERO_CELSIUS = 273.15


def require_watchable(camera: Camera, limit: float) -> None:
    """A limit (K) that the camera cannot see being passed would protect nothing."""
    info = camera.info
    if info.kelvin is None:
        raise SettingRefused(
            f"{camera.identity}: gives no temperatures, so max_temperature cannot be watched. "
            "Remove it from the rig, or set the camera to a temperature output."
        )
    scale, offset = info.kelvin
    if info.saturation is not None and (top := info.saturation * scale + offset) <= limit:
        raise SettingRefused(
            f"{camera.identity}: saturates at {top - ZERO_CELSIUS:.0f} °C, so it cannot see "
            "max_temperature being passed. Lower it, or choose a wider range."
        )


def require_cool(camera: Camera, pixels: np.ndarray, limit: float) -> None:
    assert camera.info.kelvin is not None  # `require_watchable` has passed
    scale, offset = camera.info.kelvin
    hot = pixels > (limit - offset) / scale
    # A lone hot pixel is a defect of the detector; two by two of them are a hot spot.
    if hot.any() and (hot[1:, 1:] & hot[:-1, 1:] & hot[1:, :-1] & hot[:-1, :-1]).any():
        raise Overheated(
            f"the sample passed the rig's max_temperature of {limit - ZERO_CELSIUS:.0f} °C. "
            "Let it cool, then lower the recipe's power or shorten the sweep."
        )
