"""A Gaussian beam as a sum of radial waves J₀(kr): the quadrature of the Hankel transform."""

import math

import numpy as np
from numpy.typing import NDArray

from inversion.materials import AIR_DIFFUSIVITY, GAS_EFFUSIVITY, METAL_EFFUSIVITY
from inversion.stack import Stack, Substrate

FARTHEST = 200  # beam radii from the axis; the quadrature's size grows with distance


def substrate_diffusivity(substrate: Substrate) -> float:
    """As stated, or else from the heat capacity per volume that is usual at this effusivity."""
    if substrate.diffusivity is not None:
        return substrate.diffusivity
    if substrate.effusivity < GAS_EFFUSIVITY:
        return AIR_DIFFUSIVITY
    capacity = 3.0e6 if substrate.effusivity > METAL_EFFUSIVITY else 1.6e6  # J/(m³ K)
    return (substrate.effusivity / capacity) ** 2


def longest_diffusion_length(stack: Stack, frequency: float) -> float:
    """In any layer, the substrate or the air above, in metres."""
    below = [layer.diffusivity for layer in stack.layers] + [substrate_diffusivity(stack.substrate)]
    return math.sqrt(max(AIR_DIFFUSIVITY, *below) / (math.pi * frequency))


def radial_waves(
    stack: Stack, lowest_frequency: float, farthest: float, points_per_panel: int = 10
) -> tuple[NDArray, NDArray]:
    """Wavenumbers (1/m) and their shares of the intensity on the axis, good out to `farthest`."""
    radius = stack.beam_radius
    assert radius is not None
    # Panels double in width from the scale of the longest thermal wave, until they are as wide
    # as the Gaussian and the swing of J₀ allow.
    widest = 6 / (2 * radius + farthest)
    edges = [0.0, min(widest, 1 / longest_diffusion_length(stack, lowest_frequency))]
    while edges[-1] < 13 / radius:  # the spectrum has fallen to 1e-9
        edges.append(edges[-1] + min(edges[-1], widest))
    points, weights = np.polynomial.legendre.leggauss(points_per_panel)
    half = np.diff(edges)[:, None] / 2
    wavenumbers = (np.array(edges[:-1])[:, None] + half * (1 + points)).ravel()
    spectrum = radius**2 / 4 * np.exp(-((wavenumbers * radius) ** 2) / 8)
    return wavenumbers, (half * weights).ravel() * wavenumbers * spectrum


def shares_at(distance: NDArray, wavenumbers: NDArray, shares: NDArray) -> NDArray:
    """Each wave's share at each distance from the axis: (wavenumber, distance)."""
    from scipy.special import j0  # slow to import, and even light never needs it

    return shares[:, None] * j0(np.outer(wavenumbers, distance))
