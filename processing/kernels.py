"""The lock-in's loops over pixels, and the threads that share them.

Threads come from a pool rather than from numba, whose fallback threading layer aborts the
process when two threads call it at once. Of fastmath only fused multiply-add is allowed:
NaN must reach the sums.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

PASS = 64  # frames that are summed at once; float32 adds that many 16-bit counts exactly
# Pixels worked on together: few enough for the cache, and no power of two, whose rows would all
# compete for the same cache lines.
TILE = 704
_ROWS_PER_PRODUCT = 10  # so few that BLAS starts no threads of its own
_FEWEST_PIXELS_PER_THREAD = 12 * TILE
# Counts. A pixel that changes by more within a pass would lose its noise to float32's rounding.
_LARGEST_RMS_CHANGE = 800.0

_kernel = numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
# Inlined, so that the compiler sees that the buffers overlap nothing, and vectorises.
_step = numba.njit(inline="always")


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


@_kernel
def accumulate(
    start: int,
    stop: int,
    frames: np.ndarray,
    weights: np.ndarray,
    centres: np.ndarray,
    origin: np.ndarray,
    sums: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
) -> None:
    """Add Σ function·(frame − origin) to the rows of `sums`, and Σ (frame − origin)² to the last.

    frames is (time, pixel). Within a pass, function = centres[pass] + weights[pass], where the
    weights have zero mean, except in row 0, which is all ones. So the weights only ever meet
    the change since the pass began, never the offset or the warming so far, and for 16-bit
    counts float32 is nearly always enough.
    """
    rows = len(sums)
    weights32 = weights.astype(np.float32)
    change32, part32 = np.zeros((PASS, TILE), np.float32), np.empty((rows, TILE), np.float32)
    change, part = np.zeros((PASS, TILE)), np.empty((rows, TILE))
    total = np.empty(TILE)
    counts = frames.itemsize == 2
    limit = PASS * _LARGEST_RMS_CHANGE**2
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        for index in range(len(weights)):
            block, centre = frames[index * PASS : (index + 1) * PASS], centres[index]
            large = 1
            if counts:
                _sum_pass(block, left, right, weights32[index], change32, part32, lowest, highest)
                large = 0
                for p in range(right - left):
                    large += part32[rows - 1, p] > limit
            if not large:
                _add_pass(block, left, right, centre, origin, part32, total, sums)
                continue
            _sum_pass(block, left, right, weights[index], change, part, lowest, highest)
            for p in range(right - left):
                # Not even a pixel's rounding depends on its neighbours.
                if counts and part32[rows - 1, p] <= limit:
                    for k in range(rows):
                        part[k, p] = part32[k, p]
            _add_pass(block, left, right, centre, origin, part, total, sums)


@_step
def _sum_pass(
    block: np.ndarray,
    left: int,
    right: int,
    weights: np.ndarray,
    change: np.ndarray,
    part: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
) -> None:
    """Fill `part` with the weighted sums of a tile's change, and last with its sum of squares."""
    real = weights.dtype.type
    count, width = len(block), right - left
    pivot, low, high = block[0, left:right], lowest[left:right], highest[left:right]
    square = part[len(weights)]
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
    for top in range(0, len(matrix), _ROWS_PER_PRODUCT):
        bottom = min(top + _ROWS_PER_PRODUCT, len(matrix))
        np.dot(matrix[top:bottom], tile, product[top:bottom])


@_step
def _add_pass(
    block: np.ndarray,
    left: int,
    right: int,
    centres: np.ndarray,
    origin: np.ndarray,
    part: np.ndarray,
    total: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Refer a pass's sums from its own first frame to the origin, and add them in float64."""
    last = len(centres)
    pivot, zero = block[0, left:right], origin[left:right]
    level, energy = sums[0, left:right], sums[last, left:right]
    for p in range(right - left):
        shift = np.float64(pivot[p]) - np.float64(zero[p])
        total[p] = part[0, p] + len(block) * shift
        level[p] += total[p]
        energy[p] += part[last, p] + shift * (part[0, p] + total[p])
    for k in range(1, last):
        target, product, centre = sums[k, left:right], part[k], centres[k]
        for p in range(right - left):
            target[p] += product[p] + centre * total[p]


@_kernel
def finish(
    start: int,
    stop: int,
    sums: np.ndarray,
    maps: np.ndarray,
    spare: float,
    covariances: np.ndarray,
    leaks: np.ndarray,
    waves: np.ndarray,
) -> None:
    """Fill waves[harmonic] with the real part, imaginary part, amplitude and phase_std.

    The rows of maps·sums are the cosine and sine coefficients of each harmonic and of the
    gauge, a harmonic whose power times `leaks` adds to the variance; then the parts of the fit
    along orthonormal functions. `covariances` are those of each pair of coefficients for unit
    noise, and `spare` turns the residual into the noise.
    """
    size, gauge = len(sums) - 1, len(waves)
    tile, mapped = np.zeros((size, TILE)), np.empty((len(maps), TILE))
    noise, tail = np.empty(TILE), np.empty(TILE)
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        width = right - left
        for k in range(size):
            source = sums[k, left:right]
            for p in range(width):
                tile[k, p] = source[p]
        _multiply(maps, tile, mapped)
        energy = sums[size, left:right]
        for p in range(width):
            noise[p] = energy[p]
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
