"""The kernel's view of a stack at a set of frequencies, built once and kept."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from inversion.kernel import cubics
from inversion.kernel.layout import RUN, Grid, Model
from inversion.kernel.phases import PhaseTable, Range, Tabulation
from inversion.stack import Stack

_CELL_SLACK = 1.2  # a cell's corners only sample its extent
_SLOPE_STEP = 1e-7  # of the upper bound

# By the number of fitted layers: the grid's step in ln(thickness), and its most nodes per layer.
_GRID_SIZES = {1: (0.035, 400), 2: (0.2, 40), 3: (0.3, 13), 4: (0.4, 6), 5: (0.5, 5), 6: (0.5, 4)}


@lru_cache(maxsize=8)
def tables_for(stack: Stack, hertz: tuple[float, ...]) -> Callable[[int], tuple[Model, Grid]]:
    """Gives a ring's model and grid, and builds them when first asked. Even light has ring 0."""
    tabulation = Tabulation(stack, np.array(hertz))

    @cache
    def of_ring(ring: int) -> tuple[Model, Grid]:
        table = tabulation.table(ring)
        return _model(tabulation, table), _grid(tabulation.range, table)

    return of_ring


def _single(values: ArrayLike) -> NDArray:
    return np.array(values, np.float32, order="C")


def _rows(values: NDArray) -> NDArray:
    """For `gather`: a row for each entry of the first axis, filled up to whole runs."""
    width = math.prod(values.shape[1:])
    rows = np.zeros((len(values), -(-width // RUN) * RUN), np.float32)
    rows[:, :width] = values.reshape(len(values), width)
    return rows


def _model(tabulation: Tabulation, table: PhaseTable) -> Model:
    layers, bounds = tabulation.stack.layers, tabulation.range
    is_fitted = np.array([layer.bounds is not None for layer in layers])
    edges = table.edges[table.under_beam :]
    cells = [len(own) - 1 for own in edges]
    cubic = [cubics.coefficients(values, len(table.edges)) for values in table.values]
    media = [
        np.array([waves.sigma, waves.admittance, 1 / waves.admittance])[..., 0].T
        for waves in (form.waves for form in table.closed_forms)
    ]
    bare = table.bare
    if table.under_beam:
        bare = np.array([cubics.coefficients(case, 1)[0] for case in bare])
    return Model(
        coefficients=_rows(
            np.reshape(cubic, (-1, cubics.ORDER ** len(table.edges) * len(table.error)))
        ),
        cells=np.array(cells, np.int64),
        starts=_rows(np.concatenate([np.c_[own[:-1], 1 / np.diff(own)] for own in edges])),
        under_beam=table.under_beam,
        media=np.array(media or np.empty((0,) * 4), np.complex64, order="C"),
        held=_single([layer.thickness for layer in layers]),
        fitted_row=np.where(is_fitted, is_fitted.cumsum() - 1, -1).astype(np.int64),
        low=_single(bounds.low),
        high=_single(bounds.high),
        thin=_single(bounds.thin),
        axis_std=_single(tabulation.axis_std),
        bare=_single(bare),
        floor=_single(table.error),
    )


def _grid(bounds: Range, table: PhaseTable) -> Grid:
    layers, frequencies = len(bounds.low), len(table.error)
    step, most = _GRID_SIZES[layers]
    shape = np.clip(np.ceil(bounds.span / step), 4, most).astype(int)
    points = [bounds.steps(j, 2 * count) for j, count in enumerate(shape)]
    nodes, corners = [own[1::2] for own in points], [own[::2] for own in points]
    # In the middle of a ring, then at its inner and outer edge.
    offsets = np.array([0.0, -0.5, 0.5] if table.under_beam else [0.0])

    def phase_on(lattice: list[NDArray], offsets: NDArray) -> NDArray:
        """(point, offset, frequency)"""
        phase = table.on([0.5 + offsets] * table.under_beam + lattice)
        return phase.reshape(len(offsets), -1, frequencies).swapaxes(0, 1)

    at_nodes = phase_on(nodes, offsets)
    middle, trend = (
        at_nodes[:, 0],
        cubics.wrap(at_nodes[:, -1] - at_nodes[:, -min(2, len(offsets))]),
    )
    centre = np.angle(np.exp(1j * middle).sum(0))
    slopes = [
        (
            phase_on([own + nudge * (k == j) for k, own in enumerate(nodes)], offsets[:1])[:, 0]
            - middle
        )
        / nudge
        for j, nudge in enumerate(_SLOPE_STEP * bounds.high)
    ]

    places = np.indices(shape).reshape(layers, -1, 1)
    places = places + np.indices((2,) * layers).reshape(layers, 1, -1)
    own_corners = np.ravel_multi_index(tuple(places), shape + 1)
    strays = phase_on(corners, offsets)[own_corners] - middle[:, None, None]
    strays -= offsets[:, None] * trend[:, None, None]
    strays = _CELL_SLACK * np.isfinite(table.error) * strays.reshape(len(middle), -1, frequencies)
    axes = np.linalg.svd(strays, full_matrices=False)[2][:, : layers + 1]
    along = axes @ strays.swapaxes(1, 2)
    # Curvature lifts all corners to one side, but not the edges between them.
    lift = along.mean(2)
    extent = [along.min(2) - np.maximum(lift, 0), along.max(2) - np.minimum(lift, 0)]
    reach = abs(strays).max(1)
    thickness = np.reshape(np.meshgrid(*nodes, indexing="ij"), (layers, -1)).T
    phase = centre + cubics.wrap(middle - centre)
    return Grid(
        thickness=_single(thickness),
        phase=_single(phase),
        slope=_single(np.stack(slopes, axis=1)),
        starts=_rows(np.hstack([*slopes, phase, thickness])),
        trend=_single(trend if table.under_beam else trend[:0]),
        reach=_single(reach),
        radius=_single(np.linalg.norm(reach, axis=1)),
        axes=_single(axes),
        extent=_single(np.stack(extent, axis=2)),
        centre=_single(centre),
    )
