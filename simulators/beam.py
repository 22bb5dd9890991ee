"""A Gaussian beam as a sum of ring-shaped ripples, each of which loses heat sideways."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import j0

from simulators.conduction import Column, rippled_weights

_RINGS_PER_RADIUS = 96  # near the axis; further out they widen with the distance
_FINEST = 11.0  # wavenumber × radius at which the beam's spectrum is down to 3e-7
_STEP = 0.5  # between solved ripples, in ln k²
DARK = 20.0  # radii from the axis, beyond which the sample is taken to stay cold


def ring_position(distance: np.ndarray) -> np.ndarray:
    """The ring, with its fraction, at each distance from the axis in beam radii."""
    return _RINGS_PER_RADIUS * np.arcsinh(np.minimum(distance, DARK))


def ring_weights(column: Column, radius: float, rings: np.ndarray) -> np.ndarray:
    """Surface weights (ring, rate), per unit of irradiance on the axis."""
    return _rings_from_ripples(radius)[rings] @ _ripples(column, radius)


@lru_cache(maxsize=512)
def _ripples(column: Column, radius: float) -> np.ndarray:
    return rippled_weights(column, _wavenumbers(radius))


def _broadest(radius: float) -> float:
    """k₀ in 1/m: a ripple much wider than the beam, and than any diffusion length of interest."""
    return min(0.05 / radius, 30.0)


def _wavenumbers(radius: float) -> np.ndarray:
    """From 0, evenly in ln(1 + k²/k₀²), in which a stack's response is smooth."""
    broadest = _broadest(radius)
    span = np.log1p((_FINEST / radius / broadest) ** 2)
    return broadest * np.sqrt(np.expm1(np.linspace(0, span, int(span / _STEP) + 2)))


@lru_cache(maxsize=8)
def _rings_from_ripples(radius: float) -> np.ndarray:
    """The integral over the beam's spectrum, as a matrix (ring, solved ripple)."""
    solved = _wavenumbers(radius) * radius
    edges = np.union1d(solved, np.arange(0, _FINEST, 0.25))
    points, shares = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    k = (edges[:-1, None] + half * (1 + points)).ravel()
    spectrum = (half * shares).ravel() * k * np.exp(-(k**2) / 8) / 4

    scale = (_broadest(radius) * radius) ** 2
    spline = make_interp_spline(np.log1p(solved**2 / scale), np.eye(len(solved)), k=7)
    count = int(ring_position(np.array(DARK))) + 2
    distance = np.sinh(np.arange(count) / _RINGS_PER_RADIUS)
    return (j0(distance[:, None] * k) * spectrum) @ spline(np.log1p(k**2 / scale))
