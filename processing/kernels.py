"""The lock-in's loop over frames, and how its loops are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from processing import vectors
from processing.vectors import FRAMES, LANES, carry, weigh_pixel, weigh_vector

PASS = 16 * FRAMES  # frames that are summed before they meet float64
TILE = 33 * LANES  # pixels worked on together, few enough for the cache


def kernel(function: Callable[..., Any], *, any_order: bool = False) -> Any:
    """Compiled and cached. `any_order` lets it regroup sums; NaN always reaches them."""
    liberties = {"contract", "reassoc"} if any_order else {"contract"}
    options: dict[str, Any] = {"nogil": True, "fastmath": liberties, "error_model": "numpy"}
    # Numba watches only the function's own file, but it files its cache under the name.
    version = hashlib.sha256(Path(vectors.__file__).read_bytes()).hexdigest()
    function.__qualname__ += f"_{version[:8]}"
    try:
        return numba.njit(**options, cache=True)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return numba.njit(**options)(function)


@register_jitable(inline="always")
def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As np.empty, but starting on a cache line, so that no vector straddles two."""
    size = np.array(shape).prod()
    room: np.ndarray = np.empty(size + 64, dtype)
    skip = -np.int64(room.ctypes.data) % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)


@kernel
def accumulate(
    start: int,
    stop: int,
    frames: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    fresh: bool,
    state: tuple,
) -> None:
    """Add Σ weight·(frame − origin) to the sums of these pixels, or begin them if `fresh`.

    frames is (time, pixel), weights (pass, group, function, frame of the group) and totals (pass,
    function), their sums over time. `state` is the sums (function, pixel), the origin, and the
    lowest and highest values. Sums and totals have one more function, the constant 1. Only the
    change since a pass began is summed in the weights' precision; the offset and the warming so
    far meet float64.
    """
    sums, origin, lowest, highest = state
    parts = aligned((TILE // LANES, len(sums), LANES), weights.dtype)
    pivots, shifts = aligned((TILE,), weights.dtype), aligned((TILE,), np.float64)
    parts[:], shifts[:] = 0, 0
    for left in range(start, stop, TILE):
        width = min(TILE, stop - left)
        whole = width // LANES * LANES
        if fresh:  # new memory costs far less if it is written before it is read
            for k in range(len(sums)):
                row = sums[k, left : left + TILE]
                for p in range(len(row)):
                    row[p] = 0
        for index, total in enumerate(totals):
            block = frames[index * PASS : (index + 1) * PASS]
            first, zero = block[0, left:], origin[left:]
            for p in range(width):
                pivots[p], shifts[p] = first[p], np.float64(first[p]) - np.float64(zero[p])
            for n in range(0, len(block), FRAMES):
                group = weights[index, n // FRAMES]
                for p in range(0, whole, LANES):
                    weigh_vector(block, n, left + p, group, (lowest, highest), (pivots, parts), p)
                for p in range(whole, width):
                    weigh_pixel(block, n, left + p, group, (lowest, highest), (pivots, parts), p)
            for k in range(len(sums)):
                for p in range(0, width, LANES):
                    carry(sums, k, left + p, total, (shifts, parts), p)
