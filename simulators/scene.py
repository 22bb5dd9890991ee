"""A sample as the camera's pixels see it: which row of weights each of them shows."""

from dataclasses import dataclass

import numpy as np

from simulators.beam import DARK, ring_distance, ring_position, ring_weights
from simulators.conduction import RATES, lag_weights, surface_weights, wave_size
from simulators.edges import across_edge
from simulators.sample import Mixture, Sample, distinct_stacks, nominal_stack
from simulators.world import Surface

_GLOW_LAG = 2.7  # s that a bulb or a filter takes to follow the light
_SIZED_AT = 1.0  # Hz, at which reflection and glow are shares of the sample's wave
_PENUMBRA = 2.0  # pixels, over which a band of light fades out
SHADOW_EDGE, COLOUR_EDGE = 0.5, 0.25  # from the left, as shares of the image's width


@dataclass(frozen=True)
class Scene:
    weights: np.ndarray  # (row, rate), K per J/m²
    row: np.ndarray  # (y, x)
    blend: np.ndarray  # (y, x): the share of the next row, between two rings of a beam

    @property
    def mean_weights(self) -> np.ndarray:
        """(rate,), over all pixels."""
        pixels = np.bincount(self.row.ravel(), minlength=len(self.weights))
        return np.average(self.weights, axis=0, weights=pixels)


def under_wide_light(
    sample: Sample, surface: Surface, shape: tuple[int, int], pixel_size: float
) -> Scene:
    stacks, stack = distinct_stacks(sample, surface, shape)
    stray = _stray_light(surface, _evenly_lit(nominal_stack(sample, surface)))
    thermal = np.array([_evenly_lit(mixture) for mixture in stacks])
    no_blend = np.zeros(shape, dtype=np.float32)
    if not (surface.shadow or surface.second_colour):
        return Scene(thermal + stray, stack.astype(np.uint32), no_blend)

    width = shape[1]
    shadow, colour = (round(edge * width) for edge in (SHADOW_EDGE, COLOUR_EDGE))
    pairs, row = np.unique(stack * width + np.arange(width), return_inverse=True)
    number, x = np.divmod(pairs, width)
    light = 1 - surface.shadow * (x >= shadow)
    absorbed = light - surface.second_colour * (x < colour)
    weights = absorbed[:, None] * thermal[number] + np.outer(light, stray)
    for index, mixture in enumerate(stacks):
        own, (_, middle) = number == index, max(mixture, key=lambda each: each[0])
        # Roughness hardly changes what flows sideways, so that is solved for the mean coat alone.
        for edge, step in (colour, surface.second_colour), (shadow, -surface.shadow):
            if step:
                weights[own] += step * across_edge(middle, pixel_size, width, x[own] - edge)
    return Scene(weights, row.reshape(shape).astype(np.uint32), no_blend)


def under_beam(sample: Sample, surface: Surface, radius: float, distance: np.ndarray) -> Scene:
    """`distance` is each pixel's from the axis, in m."""

    def at_rings(mixture: Mixture, rings: np.ndarray) -> np.ndarray:
        return np.sum([share * ring_weights(c, radius, rings) for share, c in mixture], axis=0)

    stacks, stack = distinct_stacks(sample, surface, distance.shape)
    stray = _stray_light(surface, at_rings(nominal_stack(sample, surface), np.array([0]))[0])
    blend, ring = np.modf(ring_position(distance / radius))
    row = np.zeros(distance.shape, dtype=np.uint32)
    reached = distance < DARK * radius
    blocks = [np.zeros((2, len(RATES)))]  # for pixels out of reach
    count = 2
    for number in np.unique(stack[reached]):
        pixels = reached & (stack == number)
        rings = ring[pixels].astype(int)
        needed = np.arange(rings.min(), rings.max() + 2)
        row[pixels] = count + rings - needed[0]
        light = np.exp(-2 * ring_distance(needed) ** 2)
        blocks.append(at_rings(stacks[number], needed) + np.outer(light, stray))
        count += len(needed)
    return Scene(np.vstack(blocks), row, blend.astype(np.float32))


def _evenly_lit(mixture: Mixture) -> np.ndarray:
    return np.sum([share * surface_weights(column) for share, column in mixture], axis=0)


def _stray_light(surface: Surface, own: np.ndarray) -> np.ndarray:
    """Reflection and glow, as a mode that follows the light at once and one that lags it."""
    stray = np.zeros(len(RATES))
    for share, rate in (surface.reflection, RATES[-1]), (surface.glow, 1 / _GLOW_LAG):
        mode = lag_weights(rate)
        stray += mode * share * wave_size(own, _SIZED_AT) / wave_size(mode, _SIZED_AT)
    return stray


def lighting(shape: tuple[int, int], unevenness: float) -> np.ndarray:
    """1 where the lamp is aimed, a little off centre, and 1 − unevenness in the far corner."""
    y, x = np.indices(shape)
    distance = (y / shape[0] - 0.44) ** 2 + (x / shape[1] - 0.55) ** 2
    return 1 - unevenness * distance / distance.max()


def band_of_light(light: np.ndarray, axis: int, span: tuple[float, float]) -> np.ndarray:
    """Like `light`, but only between these shares of an axis, and with one profile along it."""
    size = light.shape[axis]
    places = np.expand_dims(np.arange(size) + 0.5, 1 - axis)
    inside = np.clip(
        np.minimum(places - span[0] * size, span[1] * size - places) / _PENUMBRA + 0.5, 0, 1
    )
    return inside * light.max(axis=0, keepdims=True) * light.max(axis=1, keepdims=True)


def emissivity(shape: tuple[int, int], unevenness: float, rng: np.random.Generator) -> np.ndarray:
    """Soft mottling between 1 − unevenness and 1."""
    y, x = (
        np.sin(rng.uniform(3, 25, (3, 1)) * np.linspace(0, 1, size) + rng.uniform(0, 7, (3, 1)))
        for size in shape
    )
    return 1 - unevenness * (0.5 + np.einsum("wy,wx->yx", y, x) / 6)
