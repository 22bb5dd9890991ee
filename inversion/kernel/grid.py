"""The grid from which descents start: nodes that cover the bounds, and the cells around them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from inversion.kernel.cubics import wrap
from inversion.kernel.layout import BINS, Grid, rows, single
from inversion.kernel.phases import Lattice, PhaseTable, Range

_CELL_SLACK = 1.2  # a cell's corners only sample its extent
_SLOPE_STEP = 1e-7  # of the upper bound
_LEAST_NODES = 4
_NODES_PER_CUBIC = 0.5  # at least: where the table's cells are narrow, the phase bends sharply
_INSIDE = 1e-6  # relative; keeps float32 from rounding a piece's bound into a kink's cell

# By the number of fitted layers: the step in ln(thickness), and the most nodes along a layer.
_SIZES = {1: (0.035, 400), 2: (0.2, 40), 3: (0.3, 13), 4: (0.4, 6), 5: (0.5, 5), 6: (0.5, 4)}


def grid_for(bounds: Range, pieces: Sequence[list[NDArray]], table: PhaseTable) -> Grid:
    """`pieces` are each fitted layer's smooth ones. No cell reaches from one into another."""
    layers, frequencies = len(pieces), len(table.error)
    nodes, corners, first_corners, lows, highs = zip(
        *(_along(bounds, j, own) for j, own in enumerate(pieces)), strict=True
    )
    # In the middle of a ring, then at its inner and outer edge.
    offsets = np.array([0.0, -0.5, 0.5] if table.under_beam else [0.0])

    def phase_on(lattice: Lattice, offsets: NDArray) -> NDArray:
        """(point, offset, frequency)"""
        phase = table.on([0.5 + offsets] * table.under_beam + list(lattice))
        return phase.reshape(len(offsets), -1, frequencies).swapaxes(0, 1)

    at_nodes = phase_on(nodes, offsets)
    middle = at_nodes[:, 0]
    trend = at_nodes[:, 2] - at_nodes[:, 1] if table.under_beam else np.zeros_like(middle)
    slopes = []
    for j, step in enumerate(_SLOPE_STEP * bounds.high):
        thicker = [own + step * (k == j) for k, own in enumerate(nodes)]
        slopes.append((phase_on(thicker, offsets[:1])[:, 0] - middle) / step)

    places = _points(first_corners).T[..., None] + np.indices((2,) * layers).reshape(layers, 1, -1)
    own_corners = np.ravel_multi_index(tuple(places), [len(own) for own in corners])
    strays = phase_on(corners, offsets)[own_corners] - middle[:, None, None]
    strays -= offsets[:, None] * trend[:, None, None]
    usable = np.isfinite(table.error)
    strays = _CELL_SLACK * usable * strays.reshape(len(middle), -1, frequencies)
    axes = np.linalg.svd(strays, full_matrices=False)[2][:, : layers + 1]
    along = axes @ strays.swapaxes(1, 2)
    # Curvature lifts all corners to one side, but not the edges between them.
    lift = along.mean(2)
    extent = [along.min(2) - np.maximum(lift, 0), along.max(2) - np.minimum(lift, 0)]
    reach = abs(strays).max(1)

    centre = np.angle(np.exp(1j * middle).sum(0))
    phase = centre + wrap(middle - centre)
    thickness, low, high = map(_points, (nodes, lows, highs))
    return Grid(
        thickness=single(thickness),
        low=single(low),
        high=single(high),
        phase=single(phase),
        slope=single(np.stack(slopes, axis=1)),
        starts=rows(np.hstack([*slopes, phase, thickness, low, high])),
        trend=single(trend if table.under_beam else trend[:0]),
        reach=single(reach),
        radius=single(np.linalg.norm(reach, axis=1)),
        axes=single(axes),
        extent=single(np.stack(extent, axis=2)),
        centre=single(centre),
        bins=single(_bins(usable * (phase - centre))),
    )


def _along(bounds: Range, layer: int, pieces: list[NDArray]) -> list[NDArray]:
    """Nodes and corners; and for each node its first corner, and its piece's two bounds."""
    step, most = _SIZES[len(bounds.low)]
    span, thin = bounds.span[layer], bounds.thin[layer]
    density = min(max(math.ceil(span / step), _LEAST_NODES), most) / span
    least = min(_NODES_PER_CUBIC, most / sum(map(len, pieces)))
    points = []
    for edges in pieces:
        passed = np.r_[0, np.maximum(density * np.diff(np.log(edges + thin)), least).cumsum()]
        wanted = np.linspace(0, passed[-1], 2 * max(round(passed[-1]), 1) + 1)
        points.append(np.exp(np.interp(wanted, passed, np.log(edges + thin))) - thin)
    nodes, corners = (np.concatenate([own[first::2] for own in points]) for first in (1, 0))
    piece = np.repeat(np.arange(len(pieces)), [len(own) // 2 for own in points])
    low = np.array([bounds.low[layer], *(edges[0] * (1 + _INSIDE) for edges in pieces[1:])])
    high = np.array([*(edges[-1] * (1 - _INSIDE) for edges in pieces[:-1]), bounds.high[layer]])
    return [nodes, corners, np.arange(len(nodes)) + piece, low[piece], high[piece]]


def _points(lattice: Lattice) -> NDArray:
    """(point, axis)"""
    return np.reshape(np.meshgrid(*lattice, indexing="ij"), (len(lattice), -1)).T


def _bins(phase: NDArray) -> NDArray:
    """The nodes' two principal components, scaled to reach from 0 to BINS."""
    axes = np.linalg.svd(phase[:: len(phase) // 100 + 1], full_matrices=False)[2][:2]
    along = np.einsum("af,nf->an", axes, phase)
    scale = BINS / (np.ptp(along, axis=1) + 1e-9)
    return np.c_[axes, -along.min(1)] * scale[:, None]
