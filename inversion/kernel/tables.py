"""The kernel's view of a stack at a set of frequencies, built once and kept."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from _coatwave_errors import InputError
from inversion.kernel.layout import ROUNDING, VARIANT_STEP, Grid, Model
from inversion.kernel.rings import ring_weights, spread_samples
from inversion.model import wave_responses, waves_in, with_scaled_properties
from inversion.stack import Stack

_CELL_SLACK = 1.2  # a cell's corners only sample its extent

# By the number of fitted layers: the grid's step in ln(thickness), and its most nodes per layer.
_GRID_SIZES = {1: (0.035, 400), 2: (0.2, 40), 3: (0.3, 13), 4: (0.4, 6), 5: (0.5, 5), 6: (0.5, 4)}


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
        floors = np.full((1, len(hertz)), ROUNDING)
    else:
        samples = spread_samples(low, high, thin)
        wavenumbers, weights, floors = ring_weights(variants, frequencies, samples, rings)
    is_fitted = np.array([layer.bounds is not None for layer in stack.layers])
    waves = waves_in(stack, frequencies, wavenumbers)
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
        bare=_single(np.angle(wave_responses(stack, waves, np.zeros((len(low), 1)))[0, :, 0, 0])),
        floor=floors,
    )
    at_nodes = wave_responses(stack, waves, nodes.reshape(len(low), -1))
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
        raise InputError(
            "the calibration's covariance must have a row and a column of numbers for each of "
            f"{', '.join(known.properties)}; calibrate again"
        )
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] < -1e-3 * variances[-1]:
        raise InputError("the calibration's covariance has a negative variance; calibrate again")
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
    in_nodes, in_corners = (
        (across @ at_nodes[0]).T,
        (across @ at_corners).T,
    )  # (point, 3, frequency)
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
    # Curvature lifts all corners to one side, but not the edges between them.
    lift = along.mean(2)
    extent = [along.min(2) - np.maximum(lift, 0), along.max(2) - np.minimum(lift, 0)]
    reach = abs(strays).max(1)
    return Grid(
        thickness=_single(nodes.reshape(layers, -1).T),
        phase=_single(centre + np.angle(middle * np.exp(-1j * centre))),
        slope=_single(((across @ at_nodes[1:])[:, :, 0] / middle.T).imag.transpose(2, 0, 1)),
        trend=_single(trend if len(offsets) > 1 else trend[:0]),
        reach=_single(reach),
        radius=_single(np.linalg.norm(reach, axis=1)),
        axes=_single(axes),
        extent=_single(np.stack(extent, axis=2)),
        centre=_single(centre),
    )
