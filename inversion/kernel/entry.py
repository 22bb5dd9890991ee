"""The kernel's entry point, which fits a tile of pixels block by block.

A block takes as long as all that any of its pixels needs. So pixels are first sorted by their
phases: similar ones search the same cells, and take the same steps.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numba import config, njit

from inversion.kernel.forward import wrapped
from inversion.kernel.lanes import (
    OPTIONS,
    full,
    inlined,
    load,
    maximum,
    minimum,
    nearest_integer,
    store,
)
from inversion.kernel.layout import BINS, LANES, Grid, Model, Tile, Work
from inversion.kernel.search import fit_block


@inlined
def _sort(grid: Grid, work: Work, tile: Tile, blocks: int) -> None:
    """Fill `tile.order`, by counting the pixels in each bin."""
    frequencies, firsts = len(work.data), tile.first_of_bin
    for number in range(len(firsts)):
        firsts[number] = 0
    for block in range(blocks):
        bins = full(0.0)
        for axis in range(len(grid.bins)):
            along = full(grid.bins[axis, frequencies])
            for f in range(frequencies):
                angle = wrapped(load(tile.inputs, (f, block)) - grid.centre[f])
                along += grid.bins[axis, f] * angle
            bins = bins * BINS + nearest_integer(minimum(maximum(along, 0.0), BINS - 1))  # NaN is 0
        store(work.offset, 0, bins)
        for lane in range(LANES):
            own = np.uint16(work.offset[0, lane])
            tile.bins[block * LANES + lane] = own
            firsts[own + 1] += 1
    for number in range(1, len(firsts)):
        firsts[number] += firsts[number - 1]
    for pixel in range(blocks * LANES):
        own = tile.bins[pixel]
        tile.order[firsts[own]] = pixel
        firsts[own] += 1


def _entry_point() -> Callable:
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    # Numba renews its cache when the entry point's own file or closure changes, but does not
    # watch the files that it calls into.
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "flags.py"]
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()

    def fit_blocks(model: Model, grid: Grid, work: Work, tile: Tile, blocks: int) -> None:
        _ = version
        _sort(grid, work, tile, blocks)
        for first in range(0, blocks * LANES, LANES):
            pixels = tile.order[first : first + LANES]
            for row in range(len(work.inputs)):
                for lane in range(LANES):
                    work.inputs[row, lane] = tile.inputs[row, 0, pixels[lane]]  # blocks adjoin
            fit_block(model, grid, work)
            for row in range(len(work.results)):
                for lane in range(LANES):
                    tile.results[row, pixels[lane]] = work.results[row, lane]

    try:
        return njit(**OPTIONS, cache=True)(fit_blocks)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return njit(**OPTIONS)(fit_blocks)


fit_blocks = _entry_point()
