"""The lock-in's loops over pixels, and the threads that share them.

Threads come from a pool rather than from numba, whose fallback threading layer aborts the
process when two threads call it at once. Of fastmath only fused multiply-add is allowed:
NaN must reach the sums.
"""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from processing import vectors
from processing.vectors import (
    FRAMES,
    FUNCTIONS,
    LANES,
    add_weighted,
    prefetch,
    take_in_pixel,
    take_in_vector,
)

PASS = 64  # frames that are summed at once
# Pixels worked on together: few enough for the cache, and no power of two, whose rows would all
# compete for the same cache lines.
TILE = 33 * LANES
_PREFETCHES = 11  # cache lines that memory can deliver during one add_weighted
_FEWEST_PIXELS_PER_THREAD = 16 * TILE
_CACHED = 24 * TILE  # pixels, so that NumPy's steps over them stay in the cache
LARGEST = 1e12  # so that float32 holds a sum of many squares


def _kernel(function: Callable[..., None]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    # Numba watches only this file, but it files its cache under the function's name.
    version = hashlib.sha256(Path(vectors.__file__).read_bytes()).hexdigest()
    function.__qualname__ += f"_{version[:8]}"
    try:
        return numba.njit(**options, cache=True)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return numba.njit(**options)(function)


def over_pixels(job: Callable[[int, int], None], pixels: int, *, cached: bool = False) -> None:
    """Call job(start, stop) on shares of whole tiles: one a thread, or `cached` small ones."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = max(1, min(cores or 1, 8, pixels // _FEWEST_PIXELS_PER_THREAD))
    share = _CACHED if cached else -(-pixels // (threads * TILE)) * TILE
    starts = range(0, pixels, share)
    stops = [*starts[1:], pixels]
    with ThreadPoolExecutor(threads) as pool:
        list((pool.map if threads > 1 else map)(job, starts, stops))


@register_jitable(inline="always")
def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As np.empty, but starting on a cache line, so that no vector straddles two."""
    size = np.array(shape).prod()
    room: np.ndarray = np.empty(size + 64, dtype)
    skip = -np.int64(room.ctypes.data) % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)


@_kernel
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

    frames is (time, pixel), weights (pass, time, function) and totals (pass, function), their
    sums over time. `state` is the sums (function, pixel), the plain sum, the origin, and the
    lowest and highest values. Only the change since a pass began is summed in the weights'
    precision; the offset and the warming so far meet float64.
    """
    sums, level, origin, lowest, highest = state
    change = aligned((TILE // LANES, PASS + 1, LANES), weights.dtype)  # no power of two, as above
    rise, shift = aligned((TILE,), weights.dtype), aligned((TILE,), np.float64)
    change[:], shift[:] = 0, 0
    line = 64 // frames.itemsize
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        whole = (right - left) // LANES * LANES
        zero, plain = origin[left:right], level[left:right]
        if fresh:  # new memory costs far less if it is written before it is read
            for k in range(len(sums)):
                row = sums[k, left : left + TILE]
                for p in range(len(row)):
                    row[p] = 0
        for index in range(len(weights)):
            block = frames[index * PASS : (index + 1) * PASS]
            rise[:] = 0
            for n in range(0, len(block), FRAMES):
                for p in range(0, whole, LANES):
                    take_in_vector(block, n, left + p, (lowest, highest), (change, rise), p)
                for p in range(whole, right - left):
                    take_in_pixel(block, n, left + p, (lowest, highest), (change, rise), p)
            pivot = block[0, left:right]
            for p in range(right - left):
                shift[p] = np.float64(pivot[p]) - np.float64(zero[p])
                plain[p] += rise[p] + len(block) * shift[p]
            functions = (weights[index], totals[index])
            n, first = ((index + 1) * PASS, left) if index + 1 < len(weights) else (0, right)
            ahead, last = first, n + PASS
            for p in range(0, right - left, LANES):
                for k in range(0, len(sums), FUNCTIONS):
                    for _ in range(_PREFETCHES if n < last else 0):  # the next pass
                        prefetch(frames, n, ahead)
                        ahead += line
                        if ahead >= first + TILE:
                            n, ahead = n + 1, first
                    add_weighted(sums, k, left + p, functions, (change, shift), p, len(block))


@_kernel
def read_out(
    start: int,
    stop: int,
    outputs: np.ndarray,
    first: int,
    unit: float,
    covariance: np.ndarray,
    growth: np.ndarray,
    found: tuple,
) -> None:
    """Read a wave from the rows of `outputs` from `first` on: its cosine, its sine, its probes.

    `found` gets the amplitude, the phase, the variance across the wave for unit noise, and those
    rows in float32 and in `unit`. With a `growth`, the fourth of them becomes the mix of the
    first two probes that sees a phase wander, but no change of amplitude.
    """
    amplitudes, phases, variances, scaled = found
    for row in range(len(scaled)):
        source, target = outputs[first + row, start:stop], scaled[row, start:stop]
        for p in range(stop - start):
            target[p] = min(max(source[p] / unit, -LARGEST), LARGEST)
    for p in range(start, stop):
        cosine, sine = outputs[first, p], outputs[first + 1, p]
        amplitude = np.sqrt(cosine**2 + sine**2)
        c, s = (cosine / amplitude, sine / amplitude) if amplitude else (1.0, 0.0)
        amplitudes[p], phases[p] = amplitude, np.arctan2(-sine, cosine)
        variances[p] = covariance[0, 0] * s**2 - 2 * covariance[0, 1] * c * s
        variances[p] += covariance[1, 1] * c**2
        if len(growth):
            one, two = growth[0, 0] * c + growth[0, 1] * s, growth[1, 0] * c + growth[1, 1] * s
            scaled[3, p] = (one * scaled[3, p] - two * scaled[2, p]) / np.sqrt(one**2 + two**2)
