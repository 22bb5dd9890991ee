"""Linear algebra on many small, positive definite matrices at once.

Their diagonals may differ by many orders of magnitude, so they are balanced first.
"""

import numpy as np
from numpy.typing import NDArray

_RIDGE = 1e-13


def inverse(matrices: NDArray) -> NDArray:
    scale, balanced = _balanced(matrices)
    return np.linalg.inv(balanced) * scale[..., None] * scale[..., None, :]


def solved(matrices: NDArray, vectors: NDArray) -> NDArray:
    scale, balanced = _balanced(matrices)
    return np.linalg.solve(balanced, (scale * vectors)[..., None])[..., 0] * scale


def log_determinant(matrices: NDArray) -> NDArray:
    scale, balanced = _balanced(matrices)
    return np.linalg.slogdet(balanced)[1] - 2 * np.log(scale).sum(axis=-1)


def diagonal(values: NDArray) -> NDArray:
    return values[..., None] * np.eye(values.shape[-1])


def applied(matrices: NDArray, vectors: NDArray) -> NDArray:
    return (matrices @ vectors[..., None])[..., 0]


def _balanced(matrices: NDArray) -> tuple[NDArray, NDArray]:
    scale = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)) ** -0.5
    ridge = _RIDGE * np.eye(scale.shape[-1])
    return scale, matrices * scale[..., None] * scale[..., None, :] + ridge
