"""A Gaussian beam as a sum of ring-shaped ripples, each of which loses heat sideways."""

from functools import lru_cache

import numpy as np
from scipy.special import j0

from simulators.conduction import Column
from simulators.ripples import Spectrum

_RINGS_PER_RADIUS = 96  # near the axis; further out they widen with the distance
_FINEST = 11.0  # wavenumber × radius at which the beam's spectrum is down to 3e-7
_PANEL = 0.25  # wavenumber × radius, over which the outermost ring's J₀ turns less than once
DARK = 20.0  # radii from the axis, beyond which the sample is taken to stay cold


def ring_position(distance: np.ndarray) -> np.ndarray:
    """The ring, with its fraction, at each distance from the axis in beam radii."""
    return _RINGS_PER_RADIUS * np.arcsinh(np.minimum(distance, DARK))


def ring_distance(rings: np.ndarray) -> np.ndarray:
    """From the axis, in beam radii."""
    return np.sinh(rings / _RINGS_PER_RADIUS)


def ring_weights(column: Column, radius: float, rings: np.ndarray) -> np.ndarray:
    """Surface weights (ring, rate), per unit of irradiance on the axis."""
    return _rings_from_ripples(radius)[rings] @ _spectrum(radius).weights(column)


def _spectrum(radius: float) -> Spectrum:
    return Spectrum(min(0.05 / radius, 30.0), _FINEST / radius)


@lru_cache(maxsize=8)
def _rings_from_ripples(radius: float) -> np.ndarray:
    """The integral over the beam's spectrum, as a matrix (ring, solved ripple)."""
    wavenumbers, shares = _spectrum(radius).quadrature(_PANEL / radius)
    k = wavenumbers * radius
    distance = ring_distance(np.arange(int(ring_position(np.array(DARK))) + 2))
    return (j0(distance[:, None] * k) * radius * k * np.exp(-(k**2) / 8) / 4) @ shares
