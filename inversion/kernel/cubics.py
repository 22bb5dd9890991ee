"""Piecewise cubics through phases on a lattice, and the choice of their cells.

Each axis is cut into cells at its `edges`. A cell has four nodes, and shares the outer two with its
neighbours, so the cubics join, and a kink spoils no cell but its own.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

ORDER = 4  # coefficients of a cubic
NODES = np.array([0, 0.25, 0.75, 1])  # within a cell: Chebyshev's, which make the error least
_WORST_PLACES = np.array([0.09, 0.5, 0.91])  # between the nodes
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_MOST_PARTS, _MOST_ROUNDS = 4, 4  # of splitting a cell; together they hem a kink in to 0.1 %


def wrap(angle: NDArray) -> NDArray:
    return angle - math.tau * np.rint(angle / math.tau)


def places(edges: NDArray, shares: NDArray) -> NDArray:
    """(cell, share) of the way through each cell."""
    return edges[:-1, None] + np.diff(edges)[:, None] * shares


def nodes_of(edges: NDArray) -> NDArray:
    return np.append(places(edges, NODES[:-1]), edges[-1])


def locate(edges: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Each point's cell, and its share of the way through it."""
    cell = np.searchsorted(edges[1:-1], points, side="right")
    return cell, (points - edges[cell]) / (edges[cell + 1] - edges[cell])


def interpolate(values: NDArray, edges: Sequence[NDArray], lattice: Sequence[NDArray]) -> NDArray:
    """From the nodes to another lattice. Further axes of `values` are carried along."""
    for axis, (own, points) in enumerate(zip(edges, lattice, strict=True)):
        cell, share = locate(own, points)
        weights = np.vander(share, ORDER, increasing=True) @ _TO_POWERS
        values = _weighted(values, axis, cell, weights[:, None])
    return values


def coefficients(values: NDArray, axes: int) -> NDArray:
    """Powers of the share of the way through each cell: (cell, ..., power, ..., last axis)."""
    shape = []
    for axis in range(axes):
        cells = np.arange(values.shape[axis] // (ORDER - 1))
        values = _weighted(values, axis, cells, _TO_POWERS[None])
        shape += [len(cells), ORDER]
    order = [*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), 2 * axes]
    return values.reshape(*shape, -1).transpose(order)


def _weighted(values: NDArray, axis: int, cell: NDArray, weights: NDArray) -> NDArray:
    """Sums over these cells' nodes along one axis, with weights (cell, sum, node)."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    flat = values.reshape(math.prod(before), -1, math.prod(after))
    nodes = flat.take((ORDER - 1) * cell[:, None] + np.arange(ORDER), axis=1)
    return (weights @ nodes).reshape(*before, -1, *after)


def refined(
    edges: NDArray, phase_at: Callable[[NDArray], NDArray], tolerance: float, most_cells: int
) -> NDArray:
    """Split the cells whose cubic misses `phase_at` (point, ...), the worst first."""
    shares = np.r_[NODES, _WORST_PLACES]
    predict = np.vander(_WORST_PLACES, ORDER, increasing=True) @ _TO_POWERS
    untried = np.ones(len(edges) - 1, bool)
    for _ in range(_MOST_ROUNDS):
        if not untried.any() or len(untried) >= most_cells:
            break
        points = places(edges, shares)[untried]
        phase = phase_at(points.ravel()).reshape(*points.shape, -1)
        phase = wrap(phase - phase[:, :1])
        error = np.zeros(len(untried))
        error[untried] = abs(predict @ phase[:, :ORDER] - phase[:, ORDER:]).max((1, 2))
        # A cubic's error goes with the fourth power of its cell's width.
        wanted = (error / tolerance) ** (1 / ORDER)
        gains = wanted[:, None] / np.arange(1, _MOST_PARTS)
        cuts = np.argsort(-gains, axis=None)[: min((gains > 1).sum(), most_cells - len(untried))]
        parts = 1 + np.bincount(cuts // (_MOST_PARTS - 1), minlength=len(untried))
        edges = np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], edges)
        untried = np.repeat(parts > 1, parts)
    return edges
