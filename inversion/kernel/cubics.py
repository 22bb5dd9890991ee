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
_MOST_PARTS, _MOST_ROUNDS = 4, 4  # of splitting a cell
_MOST_CELLS = 500
_KINK_WIDTH = 0.01  # in ln(thickness + thin); no smooth phase needs a cell as narrow
_NARROWEST_NEEDED = 0.03  # likewise, in a table that has to be coarse
_KINK_SAMPLES = 16  # in each narrow cell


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


def at_points(
    values: NDArray, edges: Sequence[NDArray], points: Sequence[NDArray]
) -> list[NDArray]:
    """The value (point, last axis), then its slope along each axis."""
    cells, shares = zip(*map(locate, edges, points), strict=True)
    around = np.indices((ORDER,) * len(edges)).reshape(len(edges), 1, -1)
    sums = [values[tuple((ORDER - 1) * np.array(cells)[..., None] + around)]]
    for own, cell, share in zip(edges, cells, shares, strict=True):
        powers = np.vander(share, ORDER, increasing=True)
        slopes = (powers[:, :-1] * np.arange(1, ORDER)) @ _TO_POWERS[1:] / np.diff(own)[cell, None]
        weights = [powers @ _TO_POWERS] * len(sums) + [slopes]
        sums = [
            np.einsum("pn,pnr->pr", weight, nodes.reshape(len(cell), ORDER, -1))
            for weight, nodes in zip(weights, [*sums, sums[0]], strict=True)
        ]
    return sums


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


def smooth_pieces(
    edges: NDArray, phase_at: Callable[[NDArray], NDArray], tolerance: float, thin: float
) -> list[NDArray]:
    """Edges of cells in which cubics follow `phase_at` (point, ...), cut apart at any kinks."""
    edges = _refined(edges, phase_at, tolerance)
    narrow = np.flatnonzero(np.diff(np.log(edges + thin)) < _KINK_WIDTH)
    if len(narrow) in (0, len(edges) - 1):
        return [edges]
    # Each run of narrow cells hems in a kink, which lies where the slope changes most.
    gaps = [edges[:1]]
    for run in np.split(narrow, np.flatnonzero(np.diff(narrow) > 1) + 1):
        points = places(edges, np.arange(_KINK_SAMPLES) / _KINK_SAMPLES)[run].ravel()[1:]
        turns = wrap(np.diff(phase_at(points).reshape(len(points), -1), axis=0))
        before = abs(np.diff(turns / np.diff(points)[:, None], axis=0)).max(1).argmax()
        gaps.append(points[[before, before + 2]])
    ends = np.concatenate([*gaps, edges[-1:]]).reshape(-1, 2)
    return [np.r_[a, edges[(edges > a) & (edges < b)], b] for a, b in ends]


def joined(pieces: list[NDArray], most_cells: int, thin: float) -> NDArray:
    """One list of edges. Too many give way to fewer, spread alike, and one at each kink."""
    if sum(map(len, pieces)) - 1 <= most_cells:
        return np.concatenate(pieces)
    # The cells that only hem a kink in are no longer needed.
    needs = [np.minimum(np.diff(np.log(own + thin)) / _NARROWEST_NEEDED, 1) for own in pieces]
    share = (most_cells + len(pieces) - 1) / sum(need.sum() for need in needs)
    edges = [pieces[0][:1]]
    for own, need in zip(pieces, needs, strict=True):
        wanted = np.linspace(0, need.sum(), 1 + max(1, round(share * need.sum())))
        edges.append(np.interp(wanted[1:], np.r_[0, need.cumsum()], own))
    return np.concatenate(edges)


def _refined(edges: NDArray, phase_at: Callable[[NDArray], NDArray], tolerance: float) -> NDArray:
    shares = np.r_[NODES, _WORST_PLACES]
    predict = np.vander(_WORST_PLACES, ORDER, increasing=True) @ _TO_POWERS
    untried = np.ones(len(edges) - 1, bool)
    for _ in range(_MOST_ROUNDS):
        points = places(edges, shares)[untried]
        phase = phase_at(points.ravel()).reshape(*points.shape, -1)
        phase = wrap(phase - phase[:, :1])
        error = abs(predict @ phase[:, :ORDER] - phase[:, ORDER:]).max((1, 2))
        parts = np.ones(len(untried), int)
        # A cubic's error goes with the fourth power of its cell's width.
        parts[untried] = np.ceil(np.fmin((error / tolerance) ** (1 / ORDER), _MOST_PARTS)).clip(1)
        edges = np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], edges)
        untried = np.repeat(parts > 1, parts)
        if not untried.any() or len(untried) > _MOST_CELLS:
            break
    return edges
