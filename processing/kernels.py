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
from processing.vectors import FRAMES, FUNCTIONS, LANES, add_weighted, pair_up, prefetch

PASS = 64  # frames that are summed at once
# Pixels worked on together: few enough for the cache, and no power of two, whose rows would all
# compete for the same cache lines.
TILE = 33 * LANES
_PREFETCHES = 8  # cache lines that memory can deliver during one add_weighted
_LARGEST_PRODUCT = 500_000  # multiplications: so few that BLAS starts no threads of its own
_FEWEST_PIXELS_PER_THREAD = 8 * TILE
# Counts within a pass. Up to the first, int32 holds the sum of squares, and int16 that of four
# changes; up to the second, by Cauchy and Schwarz, int32 holds the sum with any int16 weights.
_LARGEST_RANGE, _LARGEST_RMS_CHANGE = 5792, 1023

# Inlined, so that the compiler sees that the buffers overlap nothing, and vectorises.
_step = numba.njit(inline="always")


def _kernel(function: Callable[..., None]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    # Numba watches only this file, but it files its cache under the function's name.
    version = hashlib.sha256(Path(vectors.__file__).read_bytes()).hexdigest()
    function.__qualname__ += f"_{version[:8]}"
    try:
        return numba.njit(**options, cache=True)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return numba.njit(**options)(function)


def over_pixels(job: Callable[[int, int], None], pixels: int, most_tiles: int = 0) -> None:
    """Call job(start, stop) on shares of whole tiles: one for each thread, unless limited."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = max(1, min(cores or 1, 8, pixels // _FEWEST_PIXELS_PER_THREAD))
    share = (most_tiles or -(-pixels // (threads * TILE))) * TILE
    starts = range(0, pixels, share)
    stops = [*starts[1:], pixels]
    with ThreadPoolExecutor(threads) as pool:
        list((pool.map if threads > 1 else map)(job, starts, stops))


@register_jitable(inline="always")
def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """As np.empty, but starting on a cache line, so that no vector straddles two."""
    size = np.array(shape).prod()
    room: np.ndarray = np.empty(size + 64, dtype)
    skip = -np.int64(room.ctypes.data) % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)


@_kernel
def accumulate(
    start: int,
    stop: int,
    tiles: np.ndarray,
    frames: np.ndarray,
    weights: np.ndarray,
    whole_weights: np.ndarray,
    scales: np.ndarray,
    centres: np.ndarray,
    fresh: bool,
    origin: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
) -> None:
    """Add Σ function·(frame − origin) to the rows of `tiles`, and Σ (frame − origin)² to the last.

    frames is (time, pixel), and tiles (tile, row, pixel) from `start` on. Within a pass,
    function = centres + scales·weights, where the weights have zero mean, except in row 0, which
    is all ones. So the weights only ever meet the change since the pass began, never the offset
    or the warming so far. For 16-bit counts `whole_weights` are the same in int16, with FUNCTIONS
    spare rows. Then int32 is nearly always enough, and elsewhere float64 gives the very same
    sums: not even a pixel's rounding depends on its neighbours.
    """
    size, counts = weights.shape[1], frames.itemsize == 2
    pairs = aligned((TILE // LANES, PASS // 2 + 1, LANES), np.int32)  # no power of two, as above
    extremes, moments = aligned((2, TILE), np.uint16), aligned((2, TILE), np.int32)
    part, total = aligned((size + 1, TILE), np.float64), aligned((TILE,), np.float64)
    change = np.zeros((PASS, TILE))  # as a slice of something larger it would not vectorise
    for left in range(start, stop, TILE):
        right, sums = min(left + TILE, stop), tiles[(left - start) // TILE]
        zero, low, high = origin[left:right], lowest[left:right], highest[left:right]
        if fresh:  # new memory costs far less if it is written before it is read
            sums[:] = 0
        for index in range(len(weights)):
            block = frames[index * PASS : (index + 1) * PASS]
            pivot, scale, centre = block[0, left:right], scales[index], centres[index]
            if counts and _pair_pass(block, left, right, (pairs, extremes, moments), low, high):
                _add_moments(pivot, zero, len(block), moments[0], moments[1], total, sums)
                functions = (whole_weights[index], scale, centre)
                n, pixel = ((index + 1) * PASS, left) if index + 1 < len(weights) else (0, right)
                for p in range(0, right - left, LANES):
                    for turn, k in enumerate(range(1, size, FUNCTIONS)):
                        for ahead in range(_PREFETCHES):  # the start of the next pass
                            prefetch(frames, n + turn * _PREFETCHES + ahead, pixel + p)
                        add_weighted(sums, k, p, functions, pairs, (len(block) + 1) // 2, total)
                continue
            _sum_pass(block, left, right, weights[index], change, part, low, high)
            _add_moments(pivot, zero, len(block), part[0], part[size], total, sums)
            for k in range(1, size):
                target, product, factor, mean = sums[k], part[k], scale[k], centre[k]
                for p in range(right - left):
                    target[p] = target[p] + factor * product[p] + mean * total[p]


@_step
def _pair_pass(
    block: np.ndarray, left: int, right: int, work: tuple, low: np.ndarray, high: np.ndarray
) -> bool:
    """Fill `work` as pair_up does. False if the tile ends within a vector, or on overflow."""
    width = right - left
    if width % LANES:
        return False
    _, extremes, moments = work
    least, most, square = extremes[0], extremes[1], moments[1]
    least[:], most[:], moments[:] = 0xFFFF, 0, 0
    for n in range(0, len(block), FRAMES):
        for p in range(0, width, LANES):
            for ahead in range(FRAMES, 2 * FRAMES):
                prefetch(block, n + ahead, left + p)
            pair_up(block, n, left, p, work)
    overflows = False
    for p in range(width):
        low[p], high[p] = min(low[p], least[p]), max(high[p], most[p])
        overflows |= bool(np.uint16(most[p] - least[p]) > _LARGEST_RANGE)
        overflows |= square[p] > PASS * _LARGEST_RMS_CHANGE**2
    return not overflows


@_step
def _sum_pass(
    block: np.ndarray,
    left: int,
    right: int,
    weights: np.ndarray,
    change: np.ndarray,
    part: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Fill `part` with the weighted sums of a tile's change, and last with its sum of squares."""
    real = np.float64
    count, width = len(block), right - left
    pivot, square = block[0, left:right], part[len(weights)]
    for p in range(width):
        square[p] = 0
    for n in range(0, PASS, 4):
        # A short pass is filled up with its first frame, whose change is zero.
        f0 = block[n if n < count else 0, left:right]
        f1 = block[n + 1 if n + 1 < count else 0, left:right]
        f2 = block[n + 2 if n + 2 < count else 0, left:right]
        f3 = block[n + 3 if n + 3 < count else 0, left:right]
        for p in range(width):
            low[p] = min(low[p], min(min(f0[p], f1[p]), min(f2[p], f3[p])))
            high[p] = max(high[p], max(max(f0[p], f1[p]), max(f2[p], f3[p])))
        for p in range(width):
            base = real(pivot[p])
            a, b = real(f0[p]) - base, real(f1[p]) - base
            c, d = real(f2[p]) - base, real(f3[p]) - base
            change[n, p], change[n + 1, p], change[n + 2, p], change[n + 3, p] = a, b, c, d
            square[p] += (a * a + b * b) + (c * c + d * d)
    _multiply(weights, change, part)


@_step
def _multiply(matrix: np.ndarray, tile: np.ndarray, product: np.ndarray) -> None:
    rows = max(_LARGEST_PRODUCT // tile.size, 1)
    for top in range(0, len(matrix), rows):
        bottom = min(top + rows, len(matrix))
        np.dot(matrix[top:bottom], tile, product[top:bottom])


@_step
def _add_moments(
    pivot: np.ndarray,
    origin: np.ndarray,
    count: int,
    linear: np.ndarray,
    square: np.ndarray,
    total: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Refer the sums of a pass's change and its square to the origin. `total` gets the first."""
    level, energy = sums[0], sums[-1]
    for p in range(len(pivot)):
        shift = np.float64(pivot[p]) - np.float64(origin[p])
        total[p] = linear[p] + count * shift
        level[p] += total[p]
        energy[p] += square[p] + shift * (linear[p] + total[p])


@_kernel
def finish(
    start: int,
    stop: int,
    tiles: np.ndarray,
    maps: np.ndarray,
    spare: float,
    covariances: np.ndarray,
    leaks: np.ndarray,
    waves: np.ndarray,
    gauged: np.ndarray,
    level: np.ndarray,
    invalid: np.ndarray,
) -> None:
    """Fill waves[harmonic] with the real part, imaginary part, amplitude and phase_std.

    The rows of maps·sums are the cosine and sine coefficients of each harmonic and of the
    gauge, a harmonic whose power times `leaks` adds to the variance; then the parts of the fit
    along orthonormal functions. `covariances` are those of each pair of coefficients for unit
    noise, and `spare` turns the residual into the noise. `gauged` gets the gauge's coefficients
    if anything leaks, `level` the first of the sums, and `invalid` marks what is not finite.
    """
    gauge, mapped = len(waves), aligned((len(maps), TILE), np.float64)
    noise, tail = np.empty(TILE), np.empty(TILE)
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        width, sums = right - left, tiles[(left - start) // TILE]
        _multiply(maps, sums[:-1], mapped)
        energy, first, bad = sums[-1], level[left:right], invalid[left:right]
        for p in range(width):
            noise[p], first[p], bad[p] = energy[p], sums[0, p], not np.isfinite(energy[p])
        for row in range(2 if leaks.any() else 0):
            for p in range(width):
                gauged[row, left + p] = mapped[2 * gauge + row, p]
        for row in range(2 * gauge + 2, len(maps)):
            for p in range(width):
                noise[p] -= mapped[row, p] * mapped[row, p]
        scatter = covariances[gauge, 0, 0] + covariances[gauge, 1, 1]
        for p in range(width):
            # Rounding must not pass for an absence of noise.
            noise[p] = (abs(noise[p]) + 2e-16 * energy[p]) / spare
            power = mapped[2 * gauge, p] ** 2 + mapped[2 * gauge + 1, p] ** 2
            tail[p] = max(power - scatter * noise[p], 0.0)
        for h in range(gauge):
            aa, ab, bb = covariances[h, 0, 0], covariances[h, 0, 1], covariances[h, 1, 1]
            real, imaginary = waves[h, 0, left:right], waves[h, 1, left:right]
            amplitude, phase_std = waves[h, 2, left:right], waves[h, 3, left:right]
            leak = leaks[h]
            for p in range(width):
                a, b = mapped[2 * h, p], mapped[2 * h + 1, p]
                power = a * a + b * b
                across = noise[p] * (aa * b * b - 2 * ab * a * b + bb * a * a) / power
                real[p], imaginary[p], amplitude[p] = a, -b, np.sqrt(power)
                phase_std[p] = np.sqrt((across + leak * tail[p]) / power) if power else np.inf
