"""A Gaussian beam, as the fit takes it.

Pixels are sorted into rings around its axis, and each ring has its own table of phases. The
response is smooth in the wavenumber, so the hundreds of waves of the Hankel transform are
interpolated from a few dozen. Their weights depend on the beam, and hardly on the stack.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from inversion import beam
from inversion.materials import AIR_DIFFUSIVITY
from inversion.stack import Stack, Substrate

QUADRATURE_ERROR = 1e-8  # of the response on the axis
_RING_WIDTH = 0.1  # in ln(1 + (distance / beam radius)²)
_SPECTRUM_END = 13  # wavenumber × radius, where a Gaussian's spectrum has fallen to 1e-9
_LEAST_WAVES, _WAVES_PER_UNIT = 8, 4  # units of ln(wavenumber²); enough for QUADRATURE_ERROR


def ring_coordinate(stack: Stack, lowest_frequency: float, distance: NDArray) -> NDArray:
    """Its whole part is the ring. It is NaN where the wave does not reach."""
    radius = stack.beam_radius
    assert radius is not None
    reach = 4 * radius + 12 * beam.longest_diffusion_length(stack, lowest_frequency)
    within = distance <= min(reach, beam.FARTHEST * radius)
    return np.where(within, np.log1p((distance / radius) ** 2) / _RING_WIDTH, np.nan)


def distance_at(radius: float, coordinate: NDArray) -> NDArray:
    return radius * np.sqrt(np.expm1(_RING_WIDTH * coordinate))


def longest_wave(stack: Stack, lowest_frequency: float) -> float:
    """The longest diffusion length in m, rounded up so that similar stacks share their weights."""
    return 2.0 ** math.ceil(math.log2(beam.longest_diffusion_length(stack, lowest_frequency)))


def wavenumbers(radius: float, longest: float) -> NDArray:
    """In 1/m: Chebyshev points in ln(1 + (wavenumber × longest)²)."""
    span = math.log1p((_SPECTRUM_END / radius * longest) ** 2)
    points = chebyshev.chebpts1(_LEAST_WAVES + math.ceil(_WAVES_PER_UNIT * span))
    return np.sqrt(np.expm1(span * (1 + points) / 2)) / longest


@lru_cache(maxsize=1024)
def weights(radius: float, longest: float, distances: tuple[float, ...]) -> NDArray:
    """The share of each of the `wavenumbers` at each distance from the axis: (wave, distance)."""
    in_air = Stack([], Substrate("air", 1.0, diffusivity=AIR_DIFFUSIVITY), beam_radius=radius)
    frequency = AIR_DIFFUSIVITY / (math.pi * longest**2)
    every, shares = beam.radial_waves(in_air, frequency, max(distances))
    shares = beam.shares_at(np.array(distances), every, shares)
    few, end = wavenumbers(radius, longest), _SPECTRUM_END / radius

    def polynomials(wavenumber: NDArray) -> NDArray:
        place = np.log1p((np.minimum(wavenumber, end) * longest) ** 2)
        return chebyshev.chebvander(2 * place / math.log1p((end * longest) ** 2) - 1, len(few) - 1)

    return np.linalg.solve(polynomials(few).T, np.einsum("wp,wd->pd", polynomials(every), shares))
