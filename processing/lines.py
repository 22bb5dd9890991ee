"""Sums over an image's rows, columns and blocks, all from one reading of its pixels."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from processing.kernels import kernel

_BLOCKS = 4  # along a side of the image
_SMALLEST_BLOCK = 8  # pixels along a side


@dataclass(frozen=True)
class Lines:
    """The sums along each piece of a row or a column that lies within one block."""

    rows: np.ndarray  # (..., y, block across)
    columns: np.ndarray  # (..., block down, x)

    @classmethod
    def of(cls, values: np.ndarray, weight: np.ndarray) -> Self:
        """Of images, (..., y, x), times the weight, (y, x)."""
        *images, height, width = values.shape
        down, across = _starts(height), _starts(width)
        rows = np.empty((math.prod(images), height, len(across)))
        columns = np.zeros((len(rows), len(down), width), weight.dtype)
        values, weight = np.ascontiguousarray(values), np.ascontiguousarray(weight)
        _add_up(values.reshape(-1, height, width), weight, down.step, across.step, rows, columns)
        return cls(
            rows.reshape(*images, height, -1), columns.reshape(*images, -1, width).astype(float)
        )

    @property
    def total(self) -> np.ndarray:
        return np.asarray(self.rows.sum(axis=(-2, -1)))

    @property
    def blocks(self) -> np.ndarray:
        """(..., block down, block across)."""
        return _within_blocks(self.rows, axis=-2)

    def along(self, axis: str) -> np.ndarray:
        """Over whole rows, one for each "y", or whole columns, one for each "x"."""
        return np.asarray(self.rows.sum(axis=-1) if axis == "y" else self.columns.sum(axis=-2))

    def whitened(self, weights: "Lines", offsets: np.ndarray, factors: np.ndarray) -> "Lines":
        """These weighted sums, had each image first lost its offset and taken its factor."""
        offsets, factors = offsets[:, None, None], factors[:, None, None]
        return Lines(
            (self.rows - offsets * weights.rows) * factors,
            (self.columns - offsets * weights.columns) * factors,
        )


@dataclass(frozen=True)
class Mean:
    """A weighted mean of noisy pixels. `row` and `column` are the variances that lines share."""

    weights: Lines
    squares: Lines  # of the weights
    variances: Lines  # of each pixel times its weight

    def variance(self, row: float, column: float) -> float:
        pairs = [np.square(self.weights.along(axis)).sum() - self.squares.total for axis in "yx"]
        of_sum = self.variances.total + row * pairs[0] + column * pairs[1]
        return float(of_sum / self.weights.total**2)

    def block_sum_variances(self, row: float, column: float) -> np.ndarray:
        """Of each block's weighted sum."""
        in_rows = _within_blocks(self.weights.rows**2, axis=-2) - self.squares.blocks
        in_columns = _within_blocks(self.weights.columns**2, axis=-1) - self.squares.blocks
        return np.asarray(self.variances.blocks + row * in_rows + column * in_columns)


def _within_blocks(values: np.ndarray, axis: int) -> np.ndarray:
    return np.add.reduceat(values, _starts(values.shape[axis]), axis=axis)


def _starts(length: int) -> range:
    """Of the blocks along one side."""
    return range(0, length, max(-(-length // _BLOCKS), _SMALLEST_BLOCK))


@partial(kernel, any_order=True)
def _add_up(
    images: np.ndarray,
    weight: np.ndarray,
    block_height: int,
    block_width: int,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    for k, image in enumerate(images):
        for y in range(len(image)):
            for block in range(rows.shape[2]):
                piece = slice(block * block_width, (block + 1) * block_width)
                values, weights = image[y, piece], weight[y, piece]
                column, total = columns[k, y // block_height, piece], np.float32(0)
                for x in range(len(values)):
                    weighted = values[x] * weights[x]
                    column[x] += weighted
                    total += weighted
                rows[k, y, block] = total
