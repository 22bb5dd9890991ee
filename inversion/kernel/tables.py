"""The kernel's view of a stack at a set of frequencies, built once and kept.

Under a beam, pixels are sorted into rings around its axis. The hundreds of waves of the Hankel
transform are replaced by the dozen or so that span them over the bounds, with weights that are
polynomials in a pixel's offset within its ring.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from inversion import beam
from inversion.kernel.layout import VARIANT_STEP, Grid, Model
from inversion.model import wave_responses, waves_in, with_scaled_properties
from inversion.stack import Stack

_ROUNDING = 5e-7  # rad, of a phase computed in float32
_WORST_FLOOR = 0.03  # rad; where a beam's wave is too faint to compute better, it is no data
_RING_WIDTH = 0.1  # in ln(1 + (distance / beam radius)²)
_OFFSETS = np.cos(np.linspace(np.pi, 0, 7))  # Chebyshev points across a ring, inside first
_CELL_SLACK = 1.2
_SPAN_TOLERANCE = 3e-7

# By the number of fitted layers: the grid's step in ln(thickness), and its most nodes per layer.
_GRID_SIZES = {1: (0.08, 160), 2: (0.2, 40), 3: (0.3, 13), 4: (0.4, 6), 5: (0.5, 5), 6: (0.5, 4)}
MOST_FITTED_LAYERS = max(_GRID_SIZES)


def ring_coordinate(stack: Stack, lowest_frequency: float, distance: NDArray) -> NDArray:
    """Its whole part is the ring. It is NaN where the wave does not reach."""
    radius = stack.beam_radius
    assert radius is not None
    reach = 4 * radius + 12 * beam.longest_diffusion_length(stack, lowest_frequency)
    within = distance <= min(reach, beam.FARTHEST * radius)
    return np.where(within, np.log1p((distance / radius) ** 2) / _RING_WIDTH, np.nan)


@lru_cache(maxsize=16)
def tables_for(stack: Stack, hertz: tuple[float, ...], rings: int) -> list[tuple[Model, Grid]]:
    """One model and grid for each ring. Even light has one ring."""
    frequencies = np.array(hertz)
    variants, axis_std = _variants(stack)
    low, high = np.array([layer.bounds for layer in stack.fitted]).T
    shortest = np.sqrt([layer.diffusivity / (np.pi * max(hertz)) for layer in stack.fitted])
    thin = 0.05 * np.minimum(shortest, high)
    nodes, corners = _lattices(low, high, thin)
    if stack.beam_radius is None:
        wavenumbers = np.zeros((len(hertz), 1))
        weights = np.ones((1, len(variants), len(hertz), 1, 1))
        floors = np.full((1, len(hertz)), _ROUNDING)
    else:
        samples = _samples(low, high, thin)
        wavenumbers, weights, floors = _beam_weights(variants, frequencies, samples, rings)
    is_fitted = np.array([layer.bounds is not None for layer in stack.layers])
    model = Model(
        media=np.array([_media(v, frequencies, wavenumbers) for v in variants], np.complex64),
        weights=weights,
        absorption=_single([1 / (v.layers[0].penetration_depth or math.inf) for v in variants]),
        held=_single([layer.thickness for layer in stack.layers]),
        fitted_row=np.where(is_fitted, is_fitted.cumsum() - 1, -1).astype(np.int64),
        low=_single(low),
        high=_single(high),
        thin=_single(thin),
        axis_std=_single(axis_std),
        floor=floors,
    )
    waves = waves_in(stack, frequencies, wavenumbers)
    at_nodes = wave_responses(stack, waves, nodes.reshape(len(low), -1))[0]
    at_corners = wave_responses(stack, waves, corners.reshape(len(low), -1))[0]
    return [
        (
            model._replace(weights=np.ascontiguousarray(ring, np.complex64), floor=_single(floor)),
            _grid(nodes, at_nodes, at_corners, ring[0], np.isfinite(floor)),
        )
        for ring, floor in zip(weights, floors, strict=True)
    ]


def _single(values: NDArray | list) -> NDArray:
    return np.array(values, np.float32, order="C")


def _variants(stack: Stack) -> tuple[list[Stack], NDArray]:
    """The stack, then a pair for each principal axis of its calibration; and those axes' std."""
    known = stack.calibrated
    if known is None or not known.properties:
        return [stack], np.empty(0)
    covariance = np.array(known.covariance, float)
    if covariance.shape != (len(known.properties),) * 2 or not np.isfinite(covariance).all():
        raise ValueError(
            "the calibration's covariance must have a row and a column of numbers for each of "
            f"{', '.join(known.properties)}; calibrate again"
        )
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] < -1e-3 * variances[-1]:
        raise ValueError("the calibration's covariance has a negative variance; calibrate again")
    pairs = [
        with_scaled_properties(stack, dict(zip(known.properties, step * axis, strict=True)))
        for axis in axes.T[variances > 0]
        for step in (VARIANT_STEP, -VARIANT_STEP)
    ]
    return [stack, *pairs], np.sqrt(variances[variances > 0])


def _media(stack: Stack, frequencies: NDArray, wavenumbers: NDArray) -> NDArray:
    waves = waves_in(stack, frequencies, wavenumbers)
    media = np.array([waves.sigma, waves.admittance, 1 / waves.admittance])
    return media.transpose(2, 3, 1, 0).copy()


def _lattices(low: NDArray, high: NDArray, thin: NDArray) -> tuple[NDArray, NDArray]:
    """Thickness at the nodes and at their cells' corners: (fitted layer, one axis per layer)."""
    step, most = _GRID_SIZES[len(low)]
    nodes, corners = [], []
    for first, last, shift in zip(low, high, thin, strict=True):
        count = min(max(math.ceil(math.log((last + shift) / (first + shift)) / step), 4), most)
        points = np.geomspace(first + shift, last + shift, 2 * count + 1) - shift
        nodes.append(points[1::2])
        corners.append(points[::2])
    return np.array(np.meshgrid(*nodes, indexing="ij")), np.array(
        np.meshgrid(*corners, indexing="ij")
    )


def _grid(
    nodes: NDArray, at_nodes: NDArray, at_corners: NDArray, weights: NDArray, usable: NDArray
) -> Grid:
    layers, *shape = nodes.shape
    # Weights in the middle of the ring, then at its inner and outer edge.
    across = (weights @ np.vander([0.0, -1.0, 1.0], weights.shape[-1]).T).swapaxes(1, 2)
    in_nodes, in_corners = (across @ at_nodes).T, (across @ at_corners).T  # (point, 3, frequency)
    middle = in_nodes[:, 0]
    centre = np.angle((middle / abs(middle)).sum(0))
    trend = np.angle(in_nodes[:, 2] / in_nodes[:, 1]) / 2

    places = np.indices(shape).reshape(layers, -1, 1) + np.indices((2,) * layers).reshape(
        layers, 1, -1
    )
    own = np.ravel_multi_index(tuple(places), [length + 1 for length in shape])
    offsets = np.array([0, -1, 1] if weights.shape[-1] > 1 else [0])
    strays = np.angle(in_corners[:, : len(offsets)][own] / middle[:, None, None])
    strays -= offsets[:, None] * trend[:, None, None]
    strays = _CELL_SLACK * usable * strays.reshape(len(middle), -1, len(centre))
    axes = np.linalg.svd(strays, full_matrices=False)[2][:, : layers + 1]
    along = axes @ strays.swapaxes(1, 2)
    # A cell bulges between its corners, about as far to one side as they lie to the other.
    bulge = abs(along.mean(2))
    reach = abs(strays).max(1)
    return Grid(
        thickness=_single(nodes.reshape(layers, -1).T),
        phase=_single(centre + np.angle(middle * np.exp(-1j * centre))),
        trend=_single(trend if len(offsets) > 1 else trend[:0]),
        reach=_single(reach),
        radius=_single(np.linalg.norm(reach, axis=1)),
        axes=_single(axes),
        extent=_single(np.stack([along.min(2) - bulge, along.max(2) + bulge], axis=2)),
        centre=_single(centre),
    )


def _samples(low: NDArray, high: NDArray, thin: NDArray) -> NDArray:
    """Thicknesses (fitted layer, sample) all over the bounds, and more densely at their edges."""
    layers = len(low)
    even = np.linspace(0, np.pi, 40 * layers**2)
    shares = np.random.default_rng(0).permuted(np.tile(1 - np.cos(even), (layers, 1)) / 2, axis=1)
    shares = np.hstack([shares, np.indices((2,) * layers).reshape(layers, -1)])
    return (low + thin)[:, None] * ((high + thin) / (low + thin))[:, None] ** shares - thin[:, None]


def _beam_weights(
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
            exact = _sampled(variant, frequency, wavenumbers, samples) @ shares
            basis = _sampled(variant, frequency, chosen[f], samples)
            scale = abs(exact[:, :1])
            solution = np.linalg.lstsq(basis / scale, exact / scale, rcond=1e-9)[0]
            by_ring = solution.reshape(-1, rings, len(_OFFSETS)) @ to_powers
            weights[:, v, f] = by_ring.swapaxes(0, 1)
            if v == 0:
                error = abs(basis @ solution - exact) + _ROUNDING * abs(basis) @ abs(solution)
                floors[:, f] = (error / abs(exact)).max(0).reshape(rings, -1).max(1)
    return chosen, weights, np.where(floors < _WORST_FLOOR, floors, np.inf)


def _spanning_wavenumbers(stack: Stack, frequencies: NDArray, samples: NDArray) -> NDArray:
    from scipy.linalg import qr  # slow to import, and even light never needs it

    wavenumbers, shares = beam.radial_waves(stack, frequencies.min(), 0.0)
    orders, count = [], 1
    for frequency in frequencies:
        terms = _sampled(stack, frequency, wavenumbers, samples) * shares
        triangle, order = qr(terms / abs(terms.sum(1))[:, None], mode="r", pivoting=True)
        orders.append(order)
        count = max(count, (abs(np.diag(triangle)) > _SPAN_TOLERANCE * len(terms) ** 0.5).sum())
    return wavenumbers[np.array(orders)[:, :count]]


def _sampled(stack: Stack, frequency: float, wavenumbers: NDArray, samples: NDArray) -> NDArray:
    """Responses (sample, wavenumber)."""
    waves = waves_in(stack, np.array([frequency]), wavenumbers)
    return wave_responses(stack, waves, samples)[0, 0].T
