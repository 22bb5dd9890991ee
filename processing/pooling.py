"""Averages over pixels. Waves are averaged as complex numbers, since angles wrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

Pooled = tuple[np.ndarray, np.ndarray, np.ndarray]  # amplitude, phase, phase_std


@dataclass(frozen=True)
class Sums:
    """The one way to pool: sums from which a mean and its noise follow.

    Sums of sums are sums again, so pixels merge into cells, and cells into larger ones. The last
    axis holds what is pooled, or the last two for an image. The values' noise is independent.
    """

    count: np.ndarray
    value: np.ndarray  # Σ x. Of waves, a first axis holds the real and the imaginary part
    variance: np.ndarray  # Σ σ²

    @classmethod
    def of(cls, values: np.ndarray, std: np.ndarray, counted: np.ndarray | bool = True) -> Self:
        """A value that is NaN, or whose noise is not finite, is left out."""
        usable = np.isfinite(values + std) & counted
        values, std = (np.where(usable, x, 0) for x in (values, std))
        return cls(usable, values, np.square(std, out=std))

    @classmethod
    def of_waves(cls, amplitude: np.ndarray, phase: np.ndarray, phase_std: np.ndarray) -> Self:
        usable = np.isfinite(amplitude) & np.isfinite(phase) & np.isfinite(phase_std)
        size, angle, std = (np.where(usable, x, 0) for x in (amplitude, phase, phase_std))
        return cls(usable, size * np.array([np.cos(angle), np.sin(angle)]), (size * std) ** 2)

    def merged(self, add: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(add(self.count), add(self.value), add(self.variance))

    def total(self) -> Self:
        return self.merged(lambda values: values.sum(axis=-1, dtype=float))

    def by_label(self, label: np.ndarray, count: int) -> Self:
        return self.merged(lambda values: label_sums(values, label, count))

    def in_bins(self, size: int) -> Self:
        return self.merged(lambda values: bin_sums(values, size))

    def around_each(self, side: int) -> Self:
        return self.merged(lambda values: sums_around(values, side))

    @property
    def mean(self) -> np.ndarray:
        """NaN where there are no values."""
        return self.value / np.where(self.count > 0, self.count, np.nan)

    @property
    def std(self) -> np.ndarray:
        # Running sums may end just under 0.
        return np.sqrt(np.abs(self.variance)) / np.where(self.count > 0, self.count, np.nan)

    @property
    def wave(self) -> Pooled:
        length = np.hypot(*self.value)
        length = np.where(length > 0, length, np.nan)
        phase = np.where(length > 0, np.arctan2(self.value[1], self.value[0]), np.nan)
        return length / np.maximum(self.count, 1), phase, np.sqrt(self.variance) / length


def pool(amplitude: np.ndarray, phase: np.ndarray, phase_std: np.ndarray) -> Pooled:
    """The mean wave over the last axis, whose noise is independent. NaN pixels are left out."""
    return Sums.of_waves(amplitude, phase, phase_std).total().wave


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
    return Sums.of_waves(amplitude, phase, phase_std).in_bins(size).wave


def bin_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Sums over squares in the last two axes. Squares at the far edges may be smaller."""
    # Adding whole rows first is several times quicker than `reduceat` on the image.
    rows = values[..., ::size, :].astype(float)
    for first in range(1, min(size, values.shape[-2])):
        later = values[..., first::size, :]
        rows[..., : later.shape[-2], :] += later
    return np.add.reduceat(rows, np.arange(0, values.shape[-1], size), axis=-1)


def label_sums(values: np.ndarray, label: np.ndarray, count: int) -> np.ndarray:
    """Sums over the last axis, one for each label from 0 to `count` − 1."""
    by_row = values.reshape(math.prod(values.shape[:-1]), len(label))  # there may be no points
    rows = [np.bincount(label, row, count) for row in by_row]
    return np.reshape(rows, (*values.shape[:-1], count))


def sums_around(image: np.ndarray, side: int) -> np.ndarray:
    """Sums over the square around each pixel."""
    import cv2  # slow to import

    image = image.view(np.uint8) if image.dtype == bool else image.astype(np.float32, copy=False)
    return cv2.boxFilter(
        image, cv2.CV_32F, (side, side), normalize=False, borderType=cv2.BORDER_CONSTANT
    )


def unbin(values: np.ndarray, size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Each square's value on every one of its pixels, for an image of this (y, x) shape."""
    if size == 1:
        return values
    return values.repeat(size, axis=-2).repeat(size, axis=-1)[..., : shape[0], : shape[1]]


def wrap(angle: np.ndarray) -> np.ndarray:
    """The same angle between −π and π."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))
