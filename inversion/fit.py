"""Thickness from phase, pixel by pixel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from inversion.flags import Flag
from inversion.model import checked_frequencies, response_and_slope
from inversion.stack import Stack


@dataclass(frozen=True)
class Fit:
    """Lengths are in metres, and uncertainties are one standard deviation."""

    thickness: NDArray
    thickness_std: NDArray
    thickness_systematic_std: NDArray
    flags: NDArray
    total: NDArray
    total_std: NDArray
    total_systematic_std: NDArray
    total_flags: NDArray
    chi_square: NDArray
    extrapolated: NDArray


def warm_up() -> None:
    """Load everything that `invert` needs."""


def invert(
    stack: Stack,
    frequencies: ArrayLike,
    phase: ArrayLike,
    phase_std: ArrayLike,
    *,
    distance: ArrayLike | None = None,
) -> Fit:
    """Fit the layers that have bounds to phases (frequency, ...) in radians."""
    hertz, phase, std = checked_frequencies(frequencies), np.asarray(phase), np.asarray(phase_std)
    shape, count = phase.shape[1:], len(stack.fitted)
    std = np.broadcast_to(std.reshape(-1, *[1] * len(shape)) if std.ndim == 1 else std, phase.shape)
    phase, std = phase.reshape(len(hertz), -1), std.reshape(len(hertz), -1)
    usable = np.isfinite(phase) & np.isfinite(std)
    phase, weight = np.where(usable, phase, 0), np.where(usable, std, np.inf) ** -2.0
    low, high = np.array([layer.bounds for layer in stack.fitted]).T[..., None]
    nodes = low + (high - low) * np.random.default_rng(0).random((count, 100)) ** 2
    table = np.angle(response_and_slope(stack, hertz, nodes)[0])
    x = nodes[:, (weight.T @ table**2 - 2 * (weight * phase).T @ table).argmin(1)]
    for _ in range(8):
        value, slope = response_and_slope(stack, hertz, x)
        residual = np.angle(np.exp(1j * phase) / value)
        curvature = np.einsum("ifp,jfp,fp->pij", slope, slope, weight)
        covariance = np.linalg.inv(curvature + np.diag(4 / (high - low)[:, 0] ** 2))
        gradient = (slope * weight * residual).sum(1)
        x = np.clip(x + np.einsum("pij,jp->ip", covariance, gradient), low, high)
    chi_square = (weight * residual**2).sum(0).reshape(shape)
    x_std = np.sqrt(np.einsum("pii->ip", covariance))
    x[:, ~usable.any(0)] = np.nan
    flags = (
        (
            np.isnan(x[0]) * Flag.NO_SIGNAL
            + (chi_square.ravel() > 10 + 2 * len(hertz)) * Flag.POOR_FIT
            + ((x == low) | (x == high)).any(0) * Flag.AT_BOUND
            + (x_std > 0.2 * x).any(0) * Flag.NOT_RESOLVED
        )
        .astype(np.uint16)
        .reshape(shape)
    )
    x, x_std = x.reshape(count, *shape), x_std.reshape(count, *shape)
    total_std = np.sqrt(covariance.sum((1, 2))).reshape(shape)
    return Fit(
        x,
        x_std,
        0 * x,
        flags,
        x.sum(0),
        total_std,
        0 * total_std,
        flags.copy(),
        chi_square,
        np.zeros(shape, bool),
    )
