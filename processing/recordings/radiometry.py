"""FLIR's counts as temperatures, where the settings in the file allow it."""

import struct
from collections.abc import Callable, Collection, Iterable
from functools import lru_cache

import numpy as np

from processing.recordings.recording import log

Constants = tuple[float, ...]
Table = Callable[[Constants], np.ndarray]  # °C for every count, by a frame's calibration

_ZERO_CELSIUS = 273.15
# Emissivity, distance, reflected, air and window temperatures, transmission, humidity.
_BLACK_BODY = (1.0, 0.0, 293.15, 293.15, 293.15, 1.0, 0.0)
_COLDEST_SEEN = -50.0  # °C as a black body; a colder pixel is dead, or sees the sky
_COLDEST_MEANT = -100.0  # °C; below it the settings have taken away nearly all of the signal


def constants(camera: bytes, order: str) -> tuple[Constants, Constants]:
    """The operator's settings and the camera's calibration, from a camera record."""
    settings = struct.unpack_from(order + "6f4xf", camera, 0x20)
    calibration = struct.unpack_from(order + "3f12x5f", camera, 0x58)
    return settings, calibration + struct.unpack_from(order + "if", camera, 0x308)


def choose_table(
    name: object,
    settings: Constants,
    calibrations: Collection[Constants],
    samples: Iterable[tuple[Constants, np.ndarray]],
) -> Table | None:
    """How to read all frames, judged by some (calibration, counts). None leaves them as counts.

    One frame's settings serve for all, since a change of emissivity would be a step in the signal.
    """
    if any(_celsius(_BLACK_BODY, calibration) is None for calibration in calibrations):
        return None
    if all(_is_defined(settings, *sample) for sample in samples):
        chosen = settings
    else:
        log.warning(
            "%s: its emissivity (%.3g) and other radiometric settings leave temperatures "
            "undefined. The phase needs none of them, so they are left out.",
            name,
            settings[0],
        )
        if len(calibrations) == 1:
            return None
        chosen = _BLACK_BODY  # counts would jump where the camera changes its range
    return lambda calibration: np.asarray(_celsius(chosen, calibration))


def _is_defined(settings: Constants, calibration: Constants, counts: np.ndarray) -> bool:
    meant, seen = _celsius(settings, calibration), _celsius(_BLACK_BODY, calibration)
    if meant is None or seen is None:
        return False
    defined = meant[counts] > _COLDEST_MEANT
    return bool(defined.mean() > 0.5 and defined[seen[counts] > _COLDEST_SEEN].all())


@lru_cache(maxsize=8)
def _celsius(settings: Constants, calibration: Constants) -> np.ndarray | None:
    """The object's temperature for every count, or None if the calibration is empty."""
    emissivity, distance, reflected, air, window, through_window, humidity = np.array(settings)
    r1, b, f, alpha1, alpha2, beta1, beta2, share, offset, r2 = np.array(calibration)
    if not (r1 > 0 and r2 > 0 and b > 0 and emissivity > 0 and through_window > 0):
        return None

    def radiance(kelvin: float) -> float:
        return float(r1 / (r2 * (np.exp(b / kelvin) - f)))

    with np.errstate(all="ignore"):
        humidity = humidity / 100 if humidity > 2 else humidity
        vapour = humidity * np.exp(
            np.polyval([6.8455e-7, -2.7816e-4, 6.939e-2, 1.5587], air - _ZERO_CELSIUS)
        )
        # Light passes half the air, the window and the other half, and each adds its own glow.
        path, water = np.sqrt(distance / 2), np.sqrt(vapour)
        through_air = share * np.exp(-path * (alpha1 + beta1 * water))
        through_air += (1 - share) * np.exp(-path * (alpha2 + beta2 * water))
        signal = np.arange(0x10000) + offset
        for passed, kelvin in (
            (through_air or 1, air),
            (through_window, window),
            (through_air or 1, air),
            (emissivity, reflected),
        ):
            signal = (signal - (1 - passed) * radiance(kelvin)) / passed
        kelvins = np.where(signal > 0, b / np.log(r1 / (r2 * signal) + f), np.nan)
    return (kelvins - _ZERO_CELSIUS).astype(np.float32) if np.isfinite(kelvins).any() else None
