"""The kernel's view of a stack at a set of frequencies, built once and kept."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from inversion.kernel import cubics
from inversion.kernel.grid import grid_for
from inversion.kernel.layout import Grid, Model, rows, single
from inversion.kernel.phases import PhaseTable, Tabulation
from inversion.stack import Stack


@lru_cache(maxsize=12)
def tables_for(
    stack: Stack, hertz: tuple[float, ...], priors: bool = False
) -> Callable[[int], tuple[PhaseTable, Model, Grid]]:
    """Gives a ring's tables, and builds them when first asked. Even light has ring 0 only."""
    tabulation = Tabulation(stack, np.array(hertz))

    @cache
    def of_ring(ring: int) -> tuple[PhaseTable, Model, Grid]:
        table = tabulation.table(ring)
        if priors:
            table = table.with_priors(tabulation.range.high)
        return (
            table,
            _model(tabulation, table),
            grid_for(tabulation.range, tabulation.pieces, table),
        )

    return of_ring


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
        coefficients=rows(
            np.reshape(cubic, (-1, cubics.ORDER ** len(table.edges) * len(table.error)))
        ),
        cells=np.array(cells, np.int64),
        starts=rows(np.concatenate([np.c_[own[:-1], 1 / np.diff(own)] for own in edges])),
        under_beam=table.under_beam,
        media=np.array(media or np.empty((0,) * 4), np.complex64, order="C"),
        held=single([layer.thickness for layer in layers]),
        fitted_row=np.where(is_fitted, is_fitted.cumsum() - 1, -1).astype(np.int64),
        low=single(bounds.low),
        high=single(bounds.high),
        thin=single(bounds.thin),
        axis_std=single(tabulation.axis_std),
        bare=single(bare),
        floor=single(table.error),
    )
