"""Feeds tiles of pixels to the kernel, from several threads."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from inversion.kernel.layout import GROUP, LANES, THICKNESS, Work, aligned, new_work
from inversion.kernel.rings import ring_coordinate
from inversion.kernel.search import fit_blocks
from inversion.kernel.tables import tables_for
from inversion.stack import Stack

_TILE = 8192  # pixels
_MOST_THREADS = 16

Pixels = slice | NDArray


class _Scratch(NamedTuple):
    work: Work
    shortlist: NDArray
    phase: NDArray
    std: NDArray
    offset: NDArray
    results: NDArray


def _new_scratch(frequencies: int, layers: int, axes: int, nodes: int, row: int) -> _Scratch:
    blocks = _TILE // LANES + 1  # an odd count keeps the rows out of each other's cache sets
    return _Scratch(
        work=new_work(frequencies, layers, axes, nodes, row),
        shortlist=np.empty(nodes, np.int64),
        phase=aligned(frequencies, blocks),
        std=aligned(frequencies, blocks),
        offset=aligned(blocks),
        results=aligned(THICKNESS + GROUP * (layers + 1), blocks),
    )


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.scratch = lru_cache(maxsize=4)(_new_scratch)


_this_thread = _PerThread()


def fit_pixels(
    stack: Stack,
    frequencies: NDArray,
    phase: NDArray,
    std: NDArray,
    distance: NDArray | None,
    keep: Callable[[Pixels, NDArray], None],
) -> None:
    """Fit phases (frequency, pixel). `keep` is given each tile's pixels and their results."""
    count = phase.shape[1]
    tiles: list[tuple[int, Pixels]]
    if distance is None:
        coordinate = None
        tiles = [(0, slice(start, start + _TILE)) for start in range(0, count, _TILE)]
    else:
        coordinate = ring_coordinate(stack, frequencies.min(), distance)
        tiles = _tiles_by_ring(coordinate)
    tables = tables_for(stack, tuple(frequencies.tolist()))

    def fit_tile(tile: tuple[int, Pixels]) -> None:
        ring, pixels = tile
        model, grid = tables(ring)
        row = max(model.coefficients.shape[1], grid.starts.shape[1])
        scratch = _this_thread.scratch(
            len(frequencies), len(model.low), len(model.axis_std), len(grid.phase), row
        )
        angles = phase[:, pixels]
        size = angles.shape[1]
        blocks = -(-size // LANES)
        tile_phase = scratch.phase.reshape(len(frequencies), -1)[:, : blocks * LANES]
        tile_phase[:, size:] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            tile_phase[:, :size] = angles
            if np.fmax.reduce(abs(tile_phase), axis=None) > 7:  # float32 would lose digits
                tile_phase[:, :size] = angles - 2 * np.pi * np.rint(angles / (2 * np.pi))
            scratch.std.reshape(len(frequencies), -1)[:, :size] = std[:, pixels]
        scratch.offset[:blocks] = -0.5
        if coordinate is not None:
            offset = coordinate[pixels] - ring - 0.5
            tile_phase[:, np.flatnonzero(np.isnan(offset))] = np.nan
            scratch.offset.reshape(-1)[:size] = np.nan_to_num(offset)
        fit_blocks(model, grid, *scratch, blocks)
        keep(pixels, scratch.results.reshape(len(scratch.results), -1)[:, :size])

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
