"""Sums over an image's rows, columns and blocks, all from one reading of its pixels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_BLOCKS = 4  # along a side of the image
_SMALLEST_BLOCK = 8  # pixels along a side


@dataclass(frozen=True)
class Lines:
    """The sums along each piece of a row or a column that lies within one block."""

    rows: np.ndarray  # (..., y, block across)
    columns: np.ndarray  # (..., block down, x)

    @classmethod
    def of(cls, *factors: np.ndarray) -> Self:
        """Of the product of these images, each (..., y, x)."""
        height, width = factors[0].shape[-2:]
        product = ",".join(["...yx"] * len(factors))
        rows = [np.einsum(f"{product}->...y", *(f[..., x] for f in factors)) for x in _cuts(width)]
        columns = [
            np.einsum(f"{product}->...x", *(f[..., y, :] for f in factors)) for y in _cuts(height)
        ]
        return cls(np.stack(rows, axis=-1, dtype=float), np.stack(columns, axis=-2, dtype=float))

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
    return np.add.reduceat(values, [cut.start for cut in _cuts(values.shape[axis])], axis=axis)


def _cuts(length: int) -> list[slice]:
    step = max(-(-length // _BLOCKS), _SMALLEST_BLOCK)
    return [slice(start, start + step) for start in range(0, length, step)]
