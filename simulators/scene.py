"""A sample as the camera's pixels see it: which row of weights each of them shows."""

from dataclasses import dataclass

import numpy as np

from simulators.beam import DARK, ring_position, ring_weights
from simulators.conduction import surface_weights
from simulators.sample import Sample, distinct_columns


@dataclass(frozen=True)
class Scene:
    weights: np.ndarray  # (row, rate), K per J/m²
    row: np.ndarray  # (y, x)
    blend: np.ndarray  # (y, x): the share of the next row, between two rings of a beam


def evenly_lit(sample: Sample, shape: tuple[int, int]) -> Scene:
    columns, row = distinct_columns(sample, shape)
    weights = np.array([surface_weights(column) for column in columns])
    return Scene(weights, row.astype(np.uint32), np.zeros(shape, dtype=np.float32))


def under_beam(sample: Sample, radius: float, distance: np.ndarray) -> Scene:
    """`distance` is each pixel's from the axis, in m."""
    columns, stack = distinct_columns(sample, distance.shape)
    blend, ring = np.modf(ring_position(distance / radius))
    row = np.zeros(distance.shape, dtype=np.uint32)
    reached = distance < DARK * radius
    blocks = [np.zeros((2, len(surface_weights(columns[0]))))]  # for pixels out of reach
    count = 2
    for number in np.unique(stack[reached]):
        pixels = reached & (stack == number)
        rings = ring[pixels].astype(int)
        needed = np.arange(rings.min(), rings.max() + 2)
        row[pixels] = count + rings - needed[0]
        blocks.append(ring_weights(columns[number], radius, needed))
        count += len(needed)
    return Scene(np.vstack(blocks), row, blend.astype(np.float32))


def lighting(shape: tuple[int, int], unevenness: float) -> np.ndarray:
    """1 where the lamp is aimed, a little off centre, and 1 − unevenness in the far corner."""
    y, x = np.indices(shape)
    distance = (y / shape[0] - 0.44) ** 2 + (x / shape[1] - 0.55) ** 2
    return 1 - unevenness * distance / distance.max()


def emissivity(shape: tuple[int, int], unevenness: float, rng: np.random.Generator) -> np.ndarray:
    """Soft mottling between 1 − unevenness and 1."""
    y, x = (
        np.sin(rng.uniform(3, 25, (3, 1)) * np.linspace(0, 1, size) + rng.uniform(0, 7, (3, 1)))
        for size in shape
    )
    return 1 - unevenness * (0.5 + np.einsum("wy,wx->yx", y, x) / 6)
