"""Uneven light as a sum of ripples. A few are solved, and those between are interpolated."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline

from simulators.conduction import Column, rippled_weights

_STEP = 0.5  # between solved ripples, in ln k²


@dataclass(frozen=True)
class Spectrum:
    """The wavenumbers k that a pattern of light holds, in 1/m."""

    broadest: float  # k₀: much wider than the pattern, and than any diffusion length of interest
    finest: float

    @property
    def solved(self) -> np.ndarray:
        """From 0, evenly in ln(1 + k²/k₀²), in which a stack's response is smooth."""
        span = self._position(np.array(self.finest))
        return self.broadest * np.sqrt(np.expm1(np.linspace(0, span, int(span / _STEP) + 2)))

    def weights(self, column: Column) -> np.ndarray:
        """(solved ripple, rate)."""
        return _weights(self, column)

    def quadrature(self, panel: float) -> tuple[np.ndarray, np.ndarray]:
        """Points k, and shares (point, solved ripple): ∫f(k)·weights(k) dk = f @ shares @ weights.

        f must be smooth over `panel`, in 1/m.
        """
        solved = self.solved
        edges = np.union1d(solved, np.arange(0, self.finest, panel))
        points, shares = np.polynomial.legendre.leggauss(6)
        half = np.diff(edges)[:, None] / 2
        k = (edges[:-1, None] + half * (1 + points)).ravel()
        spline = make_interp_spline(self._position(solved), np.eye(len(solved)), k=7)
        return k, (half * shares).reshape(-1, 1) * spline(self._position(k))

    def _position(self, k: np.ndarray) -> np.ndarray:
        return np.log1p((k / self.broadest) ** 2)


@lru_cache(maxsize=1024)
def _weights(spectrum: Spectrum, column: Column) -> np.ndarray:
    return rippled_weights(column, spectrum.solved)
