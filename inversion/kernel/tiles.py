"""Feeds tiles of pixels to the kernel, or else to its twin, from several threads."""

import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from inversion.kernel import twin
from inversion.kernel.cubics import wrap
from inversion.kernel.layout import LANES, Grid, Model, Tile, Work, new_tile, new_work
from inversion.kernel.rings import ring_coordinate
from inversion.kernel.tables import tables_for
from inversion.stack import Layer, Stack, Substrate

_TILE = 16384  # pixels; the more are sorted together, the more alike are those of a block
_MOST_THREADS = 16
_LARGEST_PHASE = 7  # rad; beyond about a turn, float32 would lose digits

Pixels = slice | NDArray


def _new_scratch(*sizes: int) -> tuple[Work, Tile]:
    work = new_work(*sizes)
    return work, new_tile(work, _TILE)


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.scratch = lru_cache(maxsize=8)(_new_scratch)


_this_thread = _PerThread()


@cache
def compiled_kernel() -> Callable | None:
    """Loaded or compiled. If that fails, there is a warning, and None."""
    try:
        # Importing numba takes a good part of a second, which only a fit should cost.
        from inversion.kernel.entry import fit_blocks

        paint = Layer("paint", 60e-6, bounds=(50e-6, 70e-6), diffusivity=1.2e-7, effusivity=600)
        _, model, grid = tables_for(Stack([paint], Substrate("steel", 13000)), (10.0,))(0)
        nothing = np.full((1, 1), np.nan)
        _fit_tile(fit_blocks, model, grid, nothing, nothing, np.zeros(1), False)
    except Exception as error:  # numba, LLVM and their imports share no narrower class
        reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        warnings.warn(
            f"the fast fit could not be compiled ({reason}), so a plain one takes over, which "
            "is a hundred times slower or more; check numba's installation",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return fit_blocks


def _fit_tile(
    kernel: Callable,
    model: Model,
    grid: Grid,
    phase: NDArray,
    std: NDArray,
    offset: NDArray,
    details: bool,
) -> NDArray:
    frequencies, size = phase.shape
    widest_row = max(model.coefficients[:1].size, grid.starts.shape[1])
    work, tile = _this_thread.scratch(
        frequencies, len(model.low), len(model.axis_std), len(grid.phase), widest_row, details
    )
    blocks = -(-size // LANES)
    inputs = tile.inputs.reshape(len(tile.inputs), -1)
    inputs[:-1, size : blocks * LANES], inputs[-1, size : blocks * LANES] = np.nan, 0
    angles = inputs[:frequencies, :size]
    with np.errstate(over="ignore", invalid="ignore"):
        angles[:], inputs[frequencies:-1, :size], inputs[-1, :size] = phase, std, offset
        if max(np.fmax.reduce(angles, None), -np.fmin.reduce(angles, None)) > _LARGEST_PHASE:
            angles[:] = wrap(phase)
    kernel(model, grid, work, tile, blocks)
    return tile.results[:, :size]


def fit_pixels(
    stack: Stack,
    frequencies: NDArray,
    phase: NDArray,
    std: NDArray,
    distance: NDArray | None,
    keep: Callable[[Pixels, NDArray], None],
    details: bool,
) -> None:
    """Fit phases (frequency, pixel). `keep` is given each tile's pixels and their results.

    Rows beyond the frequencies are priors, as in `PhaseTable.with_priors`.
    """
    count = phase.shape[1]
    tiles: list[tuple[int, Pixels]]
    if distance is None:
        coordinate = None
        tiles = [(0, slice(start, start + _TILE)) for start in range(0, count, _TILE)]
    else:
        coordinate = ring_coordinate(stack, frequencies.min(), distance)
        tiles = _tiles_by_ring(coordinate)
    kernel = compiled_kernel()
    tables = tables_for(stack, tuple(frequencies.tolist()), len(phase) > len(frequencies))
    of_ring = {ring: tables(ring) for ring, _ in tiles}

    def fit_tile(tile: tuple[int, Pixels]) -> None:
        ring, pixels = tile
        table, model, grid = of_ring[ring]
        angles, noise = phase[:, pixels], std[:, pixels]
        if coordinate is None:
            offset = np.broadcast_to(-0.5, angles.shape[1])  # on the axis
        else:
            offset = coordinate[pixels] - ring - 0.5
            angles[:, np.isnan(offset)] = np.nan
            offset = np.nan_to_num(offset)
        if kernel is None:
            keep(pixels, twin.fit_pixels(table, model, grid, angles, noise, offset, details))
        else:
            keep(pixels, _fit_tile(kernel, model, grid, angles, noise, offset, details))

    if count <= _TILE:
        for tile in tiles:
            fit_tile(tile)
        return
    # Threads of our own: numba's fallback threading layer aborts when two threads call into it.
    with ThreadPoolExecutor(min(_cores(), _MOST_THREADS)) as pool:
        list(pool.map(fit_tile, tiles))


def _tiles_by_ring(coordinate: NDArray) -> list[tuple[int, Pixels]]:
    ring = np.nan_to_num(coordinate).astype(np.uint8)
    order = np.argsort(ring, kind="stable")
    members = np.split(order, np.bincount(ring).cumsum()[:-1])
    return [
        (number, pixels[start : start + _TILE])
        for number, pixels in enumerate(members)
        for start in range(0, len(pixels), _TILE)
    ]


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
