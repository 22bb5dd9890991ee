"""The kernel's view of a Gaussian beam.

Pixels are sorted into rings around its axis. The hundreds of waves of the Hankel
transform are replaced by the dozen or so that span them over the bounds, with weights that are
polynomials in a pixel's offset within its ring.
"""

import numpy as np
from numpy.typing import NDArray

from inversion import beam
from inversion.kernel.layout import ROUNDING
from inversion.model import wave_responses, waves_in
from inversion.stack import Stack

_WORST_FLOOR = 0.03  # rad; where a beam's wave is too faint to compute better, it is no data
_RING_WIDTH = 0.1  # in ln(1 + (distance / beam radius)²)
_OFFSETS = np.cos(np.linspace(np.pi, 0, 7))  # Chebyshev points across a ring, inside first
_QUADRATURE_ERROR = 1e-8  # of the response on the axis
_SPAN_TOLERANCE = 3e-7


def ring_coordinate(stack: Stack, lowest_frequency: float, distance: NDArray) -> NDArray:
    """Its whole part is the ring. It is NaN where the wave does not reach."""
    radius = stack.beam_radius
    assert radius is not None
    reach = 4 * radius + 12 * beam.longest_diffusion_length(stack, lowest_frequency)
    within = distance <= min(reach, beam.FARTHEST * radius)
    return np.where(within, np.log1p((distance / radius) ** 2) / _RING_WIDTH, np.nan)


def spread_samples(low: NDArray, high: NDArray, thin: NDArray) -> NDArray:
    """Thicknesses (fitted layer, sample) all over the bounds, and more densely at their edges."""
    layers = len(low)
    even = np.linspace(0, np.pi, min(40 * layers**2, 300))
    shares = np.random.default_rng(0).permuted(np.tile(1 - np.cos(even), (layers, 1)) / 2, axis=1)
    shares = np.hstack([shares, np.indices((2,) * layers).reshape(layers, -1)])
    return (low + thin)[:, None] * ((high + thin) / (low + thin))[:, None] ** shares - thin[:, None]


def ring_weights(
    variants: list[Stack], frequencies: NDArray, samples: NDArray, rings: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Wavenumbers (frequency, wave), and for each ring the weights and the error that is left."""
    stack = variants[0]
    assert stack.beam_radius is not None
    coordinate = np.arange(rings)[:, None] + (1 + _OFFSETS) / 2
    distance = stack.beam_radius * np.sqrt(np.expm1(_RING_WIDTH * coordinate)).ravel()
    chosen = _spanning_wavenumbers(stack, frequencies, samples)
    to_powers = np.linalg.inv(np.vander(_OFFSETS)).T
    weights = np.empty((rings, len(variants), *chosen.shape, len(_OFFSETS)), complex)
    floors = np.empty((rings, len(frequencies)))
    for v, variant in enumerate(variants):
        wavenumbers, shares = beam.radial_waves(variant, frequencies.min(), distance.max())
        shares = beam.shares_at(distance, wavenumbers, shares)
        for f, frequency in enumerate(frequencies):
            exact = _product(_sampled(variant, frequency, wavenumbers, samples), shares)
            basis = _sampled(variant, frequency, chosen[f], samples)
            scale = abs(exact[:, :1])
            solution = _least_squares(basis / scale, exact / scale)
            by_ring = solution.reshape(-1, rings, len(_OFFSETS)) @ to_powers
            weights[:, v, f] = by_ring.swapaxes(0, 1)
            if v == 0:
                error = abs(_product(basis, solution) - exact)
                error += ROUNDING * np.einsum("ij,jk", abs(basis), abs(solution))
                error += _QUADRATURE_ERROR * scale
                floors[:, f] = (error / abs(exact)).max(0).reshape(rings, -1).max(1)
    return chosen, weights, np.where(floors < _WORST_FLOOR, floors, np.inf)


def _spanning_wavenumbers(stack: Stack, frequencies: NDArray, samples: NDArray) -> NDArray:
    """Pick the wave that the ones picked so far miss most of, until they miss nothing."""
    wavenumbers, shares = beam.radial_waves(stack, frequencies.min(), 0.0)
    missed = np.array([_sampled(stack, f, wavenumbers, samples) for f in frequencies]) * shares
    missed /= abs(missed.sum(2, keepdims=True))
    picks: list[NDArray] = []
    while (squares := (abs(missed) ** 2).mean(1)).max() > _SPAN_TOLERANCE**2:
        picks.append(squares.argmax(1))
        picked = missed[np.arange(len(frequencies)), :, picks[-1]]
        picked /= np.linalg.norm(picked, axis=1, keepdims=True) + 1e-300
        missed -= picked[:, :, None] * np.einsum("fs,fsw->fw", picked.conj(), missed)[:, None]
    return wavenumbers[np.array(picks).T]


def _product(left: NDArray, right: NDArray) -> NDArray:
    """Without BLAS, whose threads stall on small matrices when the cores are busy."""
    if np.isrealobj(right):
        real, imaginary = (
            np.einsum("ij,jk", part.copy(), right) for part in (left.real, left.imag)
        )
        return real + 1j * imaginary
    return np.einsum("ij,jk", left, right)


def _least_squares(basis: NDArray, targets: NDArray) -> NDArray:
    left, values, right = np.linalg.svd(basis, full_matrices=False)
    kept = values > 1e-9 * values[0]
    along = _product(left.conj().T[kept], targets) / values[kept, None]
    return _product(right.conj().T[:, kept], along)


def _sampled(stack: Stack, frequency: float, wavenumbers: NDArray, samples: NDArray) -> NDArray:
    """Responses (sample, wavenumber)."""
    waves = waves_in(stack, np.array([frequency]), wavenumbers)
    return wave_responses(stack, waves, samples, slopes=False)[0, 0].T
