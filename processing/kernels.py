"""The lock-in's loops over pixels, and the threads that share them.

Threads come from a pool rather than from numba, whose fallback threading layer aborts the
process when two threads call it at once. There is no fastmath: NaN must reach the sums.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

PASS = 32  # frames that are summed in working precision before float64 takes over
TILE = 512  # pixels; a tile of one pass stays in the cache
_FEWEST_PIXELS_PER_THREAD = 16 * TILE


def over_pixels(kernel: Callable[..., None], pixels: int, *arguments: object) -> None:
    """Call kernel(start, stop, *arguments) on shares of the pixels, one thread for each."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = max(1, min(cores or 1, 8, pixels // _FEWEST_PIXELS_PER_THREAD))
    share = -(-pixels // (threads * TILE)) * TILE
    with ThreadPoolExecutor(threads) as pool:
        others = [
            pool.submit(kernel, start, min(start + share, pixels), *arguments)
            for start in range(share, pixels, share)
        ]
        kernel(0, min(share, pixels), *arguments)
        for other in others:
            other.result()


@numba.njit(cache=True, nogil=True)
def accumulate(
    start: int,
    stop: int,
    frames: np.ndarray,
    weights: np.ndarray,
    centres: np.ndarray,
    origin: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
) -> None:
    """Add Σ function·(frame − origin) to `sums` and Σ (frame − origin)² to `squares`.

    frames is (time, pixel). Within a pass, function = centres[pass] + weights[pass], where the
    weights have zero mean, except in row 0, which is all ones. Their dtype is the working
    precision. It only ever meets the change since the pass began, never the offset or the
    warming so far, which is why float32 is enough.
    """
    size = weights.shape[1]
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        width = right - left
        change = np.zeros((PASS, width), weights.dtype)
        products = np.empty((size, width), weights.dtype)
        pivot = np.empty(width, weights.dtype)
        square = np.empty(width, weights.dtype)
        total = np.empty(width)
        low, high = lowest[left:right], highest[left:right]
        for index in range(len(weights)):
            first = index * PASS
            count = min(PASS, len(frames) - first)
            pivot[:] = frames[first, left:right]
            square[:] = 0
            for n in range(count):
                frame, row = frames[first + n, left:right], change[n]
                for p in range(width):
                    value = weights.dtype.type(frame[p])
                    low[p] = value if value < low[p] else low[p]
                    high[p] = value if value > high[p] else high[p]
                    value -= pivot[p]
                    row[p] = value
                    square[p] += value * value
            np.dot(weights[index], change, products)
            zero, level, energy = origin[left:right], sums[0, left:right], squares[left:right]
            for p in range(width):
                shift = np.float64(pivot[p]) - zero[p]
                total[p] = products[0, p] + count * shift
                level[p] += total[p]
                energy[p] += square[p] + shift * (products[0, p] + total[p])
            for k in range(1, size):
                target, product, centre = sums[k, left:right], products[k], centres[index, k]
                for p in range(width):
                    target[p] += product[p] + centre * total[p]


@numba.njit(cache=True, nogil=True)
def project(
    start: int,
    stop: int,
    sums: np.ndarray,
    maps: np.ndarray,
    coefficients: np.ndarray,
    explained: np.ndarray,
) -> None:
    """The first rows of maps·sums go to `coefficients`, the squares of the rest to `explained`."""
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        value = np.empty(right - left)
        energy = explained[left:right]
        for row in range(len(maps)):
            value[:] = 0
            for k in range(len(sums)):
                weight, source = maps[row, k], sums[k, left:right]
                if weight != 0:
                    for p in range(len(value)):
                        value[p] += weight * source[p]
            if row < len(coefficients):
                target = coefficients[row, left:right]
                for p in range(len(value)):
                    target[p] = value[p]
            else:
                for p in range(len(value)):
                    energy[p] += value[p] * value[p]
