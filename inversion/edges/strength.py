"""What the phases say of an edge: how much of the expected turn they show, tile by tile.

A strength of 1 is an edge of the absorbed light. One of 0 is an edge that only the camera sees.
Pixels come as (tile, pixel of the tile), and all is in units of the phase noise.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_STRENGTHS = np.r_[np.arange(0, 1.55, 0.1), 1.7, 2.0, 2.4]
_LEAST_STD = 0.05  # of a strength: half a step between those
_USUAL_STD = 0.25  # about 1: colours differ in emissivity too, and properties are not exact
_ODD_SHARE = 0.1  # of the edges that spread heat, whose strength may be anything
_CORRELATED_PIXELS = 30  # that a misfit spans, if neighbours share it
_POOLING_ROUNDS = 12
_LEAST_REAL = 0.25  # strength, for an edge to count as one of the light
_CONFIRMED = 0.9  # probability


@dataclass(frozen=True)
class Sieve:
    """Takes out of the phases whatever could pass for an edge, as orthogonal directions."""

    weight: NDArray  # 1/rad: (frequency, tile, pixel), 0 without data
    of_pixel: tuple[NDArray, ...] = ()  # each (frequency, tile, pixel): the pixel's own thickness
    of_tile: tuple[tuple[NDArray, tuple[int, ...]], ...] = ()  # each with the axes that it spans

    def __call__(self, phases: NDArray) -> NDArray:
        left = phases * self.weight
        for direction in self.of_pixel:
            left -= direction * (direction * left).sum(0)
        for direction, axes in self.of_tile:
            left -= direction * (direction * left).sum(axes, keepdims=True)
        return left

    def without_thickness(self, slope: NDArray) -> "Sieve":
        direction = self(slope)
        direction /= np.sqrt((direction**2).sum(0)) + 1e-12
        return Sieve(self.weight, (*self.of_pixel, direction))

    def without(self, shape: NDArray, size: float, *, each_frequency: bool = True) -> "Sieve":
        """Also blind to a multiple of `shape` in each tile, whose likely `size` is 1σ."""
        axes = (2,) if each_frequency else (0, 2)
        direction = shape * self.weight
        if not each_frequency:
            direction = self(shape)
        else:
            for other, spans in self.of_tile:
                direction -= other * (other * direction).sum(spans, keepdims=True)
        square = (direction**2).sum(axes, keepdims=True) + 1e-12
        direction *= np.sqrt((1 - 1 / np.sqrt(1 + size**2 * square)) / square)
        return Sieve(self.weight, self.of_pixel, (*self.of_tile, (direction, axes)))


@dataclass(frozen=True)
class Evidence:
    """The least-squares problem of each tile, for the strengths of up to three expected turns."""

    normal: NDArray  # (tile, turn, turn)
    projection: NDArray  # (tile, turn)
    explained: NDArray  # (tile), the chi-square that likely strengths take away
    unexplained: NDArray  # (tile), the misfit that neighbours share, over the turns' size


def weigh(sieve: Sieve, sifted: NDArray, turns: Sequence[NDArray]) -> Evidence:
    """Compare the sifted phases with the turns, each (frequency, tile, pixel)."""
    shapes = np.array([sieve(turn) for turn in turns])
    normal = np.einsum("aftp,bftp->tab", shapes, shapes).astype(float)
    projection = np.einsum("aftp,ftp->ta", shapes, sifted).astype(float)
    held = np.eye(len(turns)) / _USUAL_STD**2
    best = np.linalg.solve(normal + held, (projection + held.sum(0))[..., None])[..., 0]
    explained = 2 * (best * projection).sum(1) - np.einsum("ta,tab,tb->t", best, normal, best)
    explained -= ((best - 1) ** 2).sum(1) / _USUAL_STD**2

    free = np.linalg.solve(normal + np.eye(len(turns)), projection[..., None])[..., 0]
    left = sifted - np.einsum("ta,aftp->ftp", free.astype(np.float32), shapes)
    spare = 1 - len(sieve.of_pixel) / len(left)
    count = np.maximum(np.count_nonzero(sieve.weight, axis=(0, 2)) * spare, 1)
    shared = np.maximum(_between_neighbours(left) - 2 * np.sqrt(count), 0)
    variance = np.maximum((left**2).sum((0, 2)) / count, 1) + _CORRELATED_PIXELS * shared / count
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
    """Each turn's strength, 0 unless it is confirmed, and its RMS error: (turn, tile).

    A tile that says little follows the others, since the prior is learnt from them all.
    """
    turns = evidence.projection.shape[1]
    grid = np.array(list(itertools.product(_STRENGTHS, repeat=turns)))
    squares = (grid[:, :, None] * grid[:, None]).reshape(len(grid), -1)
    fit = evidence.projection @ grid.T - evidence.normal.reshape(-1, turns**2) @ squares.T / 2
    likelihood = np.exp(np.maximum(fit - fit.max(1, keepdims=True), -100))

    usual = np.exp(-(((_STRENGTHS - 1) / _USUAL_STD) ** 2) / 2)
    single = (1 - _ODD_SHARE) * usual / usual.sum() + _ODD_SHARE / len(usual)
    single[0] += 1  # as likely as all the others together
    prior = first = np.prod(list(itertools.product(single / 2, repeat=turns)), axis=1)
    for _ in range(_POOLING_ROUNDS):
        prior = first + prior * ((1 / (likelihood @ prior)) @ likelihood)
    posterior = likelihood * prior
    posterior /= posterior.sum(1, keepdims=True)
    mean = posterior @ grid
    strength = np.where(posterior @ (grid > _LEAST_REAL) > _CONFIRMED, mean, 0)
    error = np.sqrt(np.maximum(posterior @ grid**2 - 2 * strength * mean + strength**2, 0))
    return strength.T, error.T
