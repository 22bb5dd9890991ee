"""What the phases say of an edge: how much of the predicted phase shift they show, tile by tile.

A strength of 1 is an edge of the absorbed light. One of 0 is an edge that only the camera sees.
Pixels come as (tile, pixel of the tile), and all is in units of the phase noise.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_STRENGTHS = np.r_[np.arange(0, 1.55, 0.1), 1.7, 2.0, 2.4]
_LEAST_STD = 0.05  # of a strength: half a step between those
_USUAL_STD = 0.25  # about 1: colours differ in emissivity too, and properties are not exact
_OUTLIER_SHARE = 0.1  # of the edges that spread heat, whose strength may be anything
_CORRELATED_PIXELS = 30  # that a misfit spans, if neighbours share it
_EM_ITERATIONS = 12
_LEAST_REAL_STRENGTH = 0.25  # for an edge to count as one of the light
_CONFIRMING_PROBABILITY = 0.9


@dataclass(frozen=True)
class Projector:
    """Divides phases by their noise, and projects out what could be mistaken for an edge."""

    weight: NDArray  # 1/rad: (frequency, tile, pixel), 0 without data
    of_pixel: tuple[NDArray, ...] = ()  # each (frequency, tile, pixel): the pixel's own thickness
    of_tile: tuple[tuple[NDArray, tuple[int, ...]], ...] = ()  # each with the axes that it spans

    def __call__(self, phases: NDArray) -> NDArray:
        left = phases * self.weight
        for direction in self.of_pixel:
            left -= direction * (direction * left).sum(0)
        for direction, axes in self.of_tile:
            left -= direction * _dot(direction, left, axes)
        return left

    def subset(self, tiles: slice) -> "Projector":
        return Projector(
            self.weight[:, tiles],
            tuple(direction[:, tiles] for direction in self.of_pixel),
            tuple((direction[:, tiles], axes) for direction, axes in self.of_tile),
        )

    def without_thickness(self, slope: NDArray) -> "Projector":
        """Also project out a change of each pixel's thickness, which has this slope."""
        direction = self(slope)
        direction /= np.sqrt((direction**2).sum(0)) + 1e-12
        return Projector(self.weight, (*self.of_pixel, direction))

    def without(self, shape: NDArray, size: float, *, each_frequency: bool = True) -> "Projector":
        """Also project out a multiple of `shape` in each tile, whose prior 1σ is `size`."""
        axes = (2,) if each_frequency else (0, 2)
        if not each_frequency:
            direction = self(shape)
        else:
            direction = shape * self.weight
            for other, spans in self.of_tile:
                direction -= other * _dot(other, direction, spans)
        square = _dot(direction, direction, axes) + 1e-12
        direction *= np.sqrt((1 - 1 / np.sqrt(1 + size**2 * square)) / square)
        return Projector(self.weight, self.of_pixel, (*self.of_tile, (direction, axes)))


def _dot(a: NDArray, b: NDArray, axes: tuple[int, ...]) -> NDArray:
    """As `(a * b).sum(axes, keepdims=True)` for axes that include the last, but much faster."""
    return np.einsum("ftp,ftp->ft", a, b)[..., None].sum(axes, keepdims=True)


@dataclass(frozen=True)
class Evidence:
    """The least-squares problem of each tile, for the strengths of up to three predicted shifts."""

    normal: NDArray  # (tile, shift, shift)
    projection: NDArray  # (tile, shift)
    explained: NDArray  # (tile), the chi-square that likely strengths take away
    unexplained: NDArray  # (tile), the misfit that neighbours share, over the shifts' size


def evidence_for(shifts: NDArray, projector: Projector, residual: NDArray) -> Evidence:
    """Compare predicted shifts (shift, frequency, tile, pixel) with the projected phases."""
    shapes = np.array([projector(shift) for shift in shifts])
    normal = np.einsum("aftp,bftp->tab", shapes, shapes).astype(float)
    projection = np.einsum("aftp,ftp->ta", shapes, residual).astype(float)
    prior_precision = np.eye(len(shifts)) / _USUAL_STD**2
    best = np.linalg.solve(
        normal + prior_precision, (projection + prior_precision.sum(0))[..., None]
    )[..., 0]
    explained = 2 * (best * projection).sum(1) - np.einsum("ta,tab,tb->t", best, normal, best)
    explained -= ((best - 1) ** 2).sum(1) / _USUAL_STD**2

    free = np.linalg.solve(normal + np.eye(len(shifts)), projection[..., None])[..., 0]
    left = residual - np.einsum("ta,aftp->ftp", free.astype(np.float32), shapes)
    spare = 1 - len(projector.of_pixel) / len(left)
    count = np.maximum(np.count_nonzero(projector.weight, axis=(0, 2)) * spare, 1)
    shared = np.maximum(_between_neighbours(left) - 2 * np.sqrt(count), 0)
    variance = (
        np.maximum(np.einsum("ftp,ftp->t", left, left) / count, 1)
        + _CORRELATED_PIXELS * shared / count
    )
    size = np.trace(normal, axis1=1, axis2=2)
    trust = 1 / (variance + _LEAST_STD**2 * size)
    return Evidence(
        normal * trust[:, None, None],
        projection * trust[:, None],
        explained,
        np.sqrt(shared / (size + shared + 1e-12)),
    )


def _between_neighbours(left: NDArray) -> NDArray:
    """The sum of products of neighbours in each tile, along the axis that has more. Noise has 0."""
    side = math.isqrt(left.shape[2])
    sums = [np.einsum("ftp,ftp->t", left[..., by:], left[..., :-by]) for by in (1, side)]
    return np.maximum(*sums)


def strengths(evidence: Evidence) -> tuple[NDArray, NDArray]:
    """Each shift's strength, 0 unless it is confirmed, and its RMS error: (shift, tile).

    The prior is learnt from all tiles by expectation-maximisation (empirical Bayes), so a tile
    with little evidence follows the others.
    """
    shifts = evidence.projection.shape[1]
    grid = np.array(list(itertools.product(_STRENGTHS, repeat=shifts)))
    squares = (grid[:, :, None] * grid[:, None]).reshape(len(grid), -1)
    fit = evidence.projection @ grid.T - evidence.normal.reshape(-1, shifts**2) @ squares.T / 2
    likelihood = np.exp(np.maximum(fit - fit.max(1, keepdims=True), -100))

    usual = np.exp(-(((_STRENGTHS - 1) / _USUAL_STD) ** 2) / 2)
    of_one = (1 - _OUTLIER_SHARE) * usual / usual.sum() + _OUTLIER_SHARE / len(usual)
    of_one[0] += 1  # as likely as all the others together
    prior = first = np.prod(list(itertools.product(of_one / 2, repeat=shifts)), axis=1)
    for _ in range(_EM_ITERATIONS):
        prior = first + prior * ((1 / (likelihood @ prior)) @ likelihood)
    posterior = likelihood * prior
    posterior /= posterior.sum(1, keepdims=True)
    mean = posterior @ grid
    strength = np.where(
        posterior @ (grid > _LEAST_REAL_STRENGTH) > _CONFIRMING_PROBABILITY, mean, 0
    )
    error = np.sqrt(np.maximum(posterior @ grid**2 - 2 * strength * mean + strength**2, 0))
    return strength.T, error.T
