"""Averages over pixels. The complex signal is averaged: angles wrap, and noise biases them."""

import numpy as np
from numpy.typing import ArrayLike

Pooled = tuple[np.ndarray, np.ndarray, np.ndarray]  # amplitude, phase, phase_std


def _terms(amplitude: np.ndarray, phase: np.ndarray, phase_std: np.ndarray) -> list[np.ndarray]:
    """Real part, imaginary part, variance and count of each pixel; zeros where it has no data."""
    usable = np.isfinite(amplitude) & np.isfinite(phase) & np.isfinite(phase_std)
    amplitude, phase, phase_std = (np.where(usable, x, 0) for x in (amplitude, phase, phase_std))
    return [
        amplitude * np.cos(phase),
        amplitude * np.sin(phase),
        (amplitude * phase_std) ** 2,
        usable,
    ]


def _from_sums(
    real: np.ndarray, imaginary: np.ndarray, variance: np.ndarray, count: np.ndarray
) -> Pooled:
    length = np.hypot(real, imaginary)
    length = np.where(length > 0, length, np.nan)
    phase = np.where(length > 0, np.arctan2(imaginary, real), np.nan)
    return length / np.maximum(count, 1), phase, np.sqrt(variance) / length


def pool(amplitude: np.ndarray, phase: np.ndarray, phase_std: np.ndarray) -> Pooled:
    """The mean wave over the last axis, whose noise is independent. NaN pixels are left out."""
    terms = _terms(amplitude, phase, phase_std)
    return _from_sums(*(term.sum(axis=-1, dtype=float) for term in terms))


def shared_variance(mask: np.ndarray, row_std: ArrayLike, column_std: ArrayLike) -> np.ndarray:
    """What rows and columns add, in rad², to the variance that `pool` gives a region's phase.

    `mask` is (y, x). The stds are those of a PhaseMap, as numbers or one for each frequency. They
    are part of each pixel's noise already, so a lone pixel gains nothing.
    """
    pixels = max(int(np.count_nonzero(mask)), 1)
    in_columns, in_rows = (np.count_nonzero(mask, axis=axis).astype(float) for axis in (0, 1))
    row_pairs, column_pairs = (counts @ (counts - 1) for counts in (in_rows, in_columns))
    added = np.square(row_std) * row_pairs + np.square(column_std) * column_pairs
    return np.asarray(added / pixels**2)


def bin_waves(amplitude: np.ndarray, phase: np.ndarray, phase_std: np.ndarray, size: int) -> Pooled:
    """`pool` over squares of size × size pixels in the last two axes."""
    return _from_sums(*(bin_sums(term, size) for term in _terms(amplitude, phase, phase_std)))


def bin_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Sums over squares in the last two axes. Squares at the far edges may be smaller."""
    for axis in (-1, -2):
        starts = np.arange(0, values.shape[axis], size)
        values = np.add.reduceat(values, starts, axis=axis, dtype=float)
    return values


def unbin(values: np.ndarray, size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Each square's value on every one of its pixels, for an image of this (y, x) shape."""
    if size == 1:
        return values
    return values.repeat(size, axis=-2).repeat(size, axis=-1)[..., : shape[0], : shape[1]]


def wrap(angle: np.ndarray) -> np.ndarray:
    """The same angle between −π and π."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))
