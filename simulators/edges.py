"""A straight edge of the light as a sum of straight ripples, each of which loses heat sideways."""

from functools import lru_cache

import numpy as np

from simulators.conduction import Column
from simulators.ripples import Spectrum

_SOFTNESS = 0.3  # pixels, the edge's σ: about what a pixel's own width does to a sharp one
_FINEST = 5.0  # wavenumber × σ at which the edge's spectrum is down to 4e-6
_BROADEST = 10.0  # 1/m; heat takes minutes to get that far, even in copper


def across_edge(column: Column, pixel_size: float, width: int, offsets: np.ndarray) -> np.ndarray:
    """The weights (offset, rate) that pixels gain by sideways flow, if those from 0 up are lit.

    No offset is more than `width` pixels from the edge.
    """
    ripples = _spectrum(pixel_size).weights(column)
    lit = offsets >= 0
    odd = _pixels_from_ripples(pixel_size, width)[np.where(lit, offsets, -1 - offsets)] @ ripples
    return np.where(lit, -1, 1)[:, None] * (ripples[0] / 2 - odd)


def _spectrum(pixel_size: float) -> Spectrum:
    finest = _FINEST / (_SOFTNESS * pixel_size)
    return Spectrum(min(_BROADEST, finest / 100), finest)


@lru_cache(maxsize=8)
def _pixels_from_ripples(pixel_size: float, width: int) -> np.ndarray:
    """A step is ½ + ∫sin(kx)/(πk) dk. This is the integral, as a matrix (pixel, solved ripple)."""
    k, shares = _spectrum(pixel_size).quadrature(np.pi / (width * pixel_size))
    shares = shares * (np.exp(-((k * _SOFTNESS * pixel_size) ** 2) / 2) / (np.pi * k))[:, None]
    return np.array([np.sin(k * x) @ shares for x in (np.arange(width) + 0.5) * pixel_size])
