"""A first, quick look: where the amplitude has edges, and the tiles of pixels around them."""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from inversion.beam import substrate_diffusivity
from inversion.conduction import measured_wave
from inversion.edges.light import cleaned, has_edge
from inversion.edges.spreading import Coats
from inversion.properties import values_of
from inversion.stack import Stack

NEIGHBOURS = np.ones((3, 3), np.uint8)
LEAST_NOISE = 1e-5  # rad
DIM = 0.1  # rad; with more noise at every frequency, a pixel's thickness is no guide
_QUIET = 0.02  # rad; an amplitude with less noise than this shows the light well
_THINNEST = 0.1  # quantile of the thickness
_HIDING = 0.15  # of the thickness, feigned for each unit of contrast
_LARGE_IMAGE = 200  # pixels a side, from which tiles are larger and the first look skips pixels
_TILE = 16  # pixels a side, which share one strength
_MARGIN = 4  # diffusion lengths beside an edge, beyond which no turn is left


@dataclass(frozen=True)
class Scene:
    """What is measured, and where it may have edges."""

    coats: Coats
    seen_at: int  # the row of the frequency whose amplitude shows the light
    amplitude: NDArray  # (y, x), at that frequency
    phase: NDArray
    noise: NDArray
    illumination: NDArray | None  # only if it has edges
    pixel_size: float | None
    reach: float  # pixels; a guess, without their size
    pixels: NDArray  # flat indices: (tile, pixel), the tiles with most edge first; -1 is outside

    @cached_property
    def reference_transfer(self) -> NDArray:
        """How the reference sample spreads heat, at its nominal thickness."""
        sample = self.coats.stack.reference
        nominal = np.array([layer.thickness for layer in sample.fitted])
        transfer = Coats(sample, self.coats.frequencies, nominal).transfer()
        return transfer[[len(transfer) // 2]]


def first_look(
    stack: Stack,
    frequencies: NDArray,
    amplitude: NDArray,
    phase: NDArray,
    noise: NDArray,
    thickness: NDArray,
    illumination: NDArray | None,
    pixel_size: float | None,
) -> Scene | None:
    """Where the amplitude has edges that thickness does not explain. It must be quick."""
    shape = phase.shape[1:]
    few = np.s_[:, :: 1 + shape[0] // 48, :: 1 + shape[1] // 48]
    lit = np.isfinite(thickness[few]).all(0) & (noise[few] < DIM).any(0)
    typical = np.array([layer.thickness for layer in stack.fitted])
    if lit.any():
        typical = np.maximum(np.median(thickness[few][:, lit], axis=1), typical / 10)
    coats = Coats(stack, frequencies, typical)
    precision = np.nan_to_num(1 / (noise[few] + LEAST_NOISE)).mean((1, 2))
    quiet = precision >= min(precision.max() / 3, 1 / _QUIET)
    seen_at = int(np.argmax(np.where(quiet, frequencies, 0)))

    step = 2 if min(shape) >= _LARGE_IMAGE else 1
    some = np.s_[..., ::step, ::step]
    reach = reach_in_pixels(coats, pixel_size) if pixel_size else max(4, min(shape) / 30)
    seen, scatter = single(amplitude[seen_at][some]), single(noise[seen_at][some])
    light = absorbed_light(coats, seen_at, seen, coats.rung_of(thickness[some]))
    edge = has_edge(light, scatter, reach / step)
    if lit.any() and _can_hide(coats, np.quantile(thickness[few][:, lit], _THINNEST, axis=1)):
        edge |= has_edge(seen, scatter, reach / step)
    if illumination is not None:
        shared = has_edge(single(illumination[some]), 0.0, reach / step)
        edge, illumination = edge | shared, cleaned(single(illumination)) if shared.any() else None
    if not edge.any() or not np.isfinite(light).any():
        return None
    pixels = _tiles_around(edge, step, shape, _MARGIN * reach)
    return Scene(
        coats, seen_at, amplitude[seen_at], phase, noise, illumination, pixel_size, reach, pixels
    )


def _can_hide(coats: Coats, thickness: NDArray) -> bool:
    """Whether an edge feigns so much thickness that its step in amplitude seems explained."""
    stack, wavenumbers = coats.stack, np.array([0, 0, 2 / reach_in_pixels(coats, 1.0)])
    layers = list(thickness[:, None] * [1, 1.01, 1])
    waves = measured_wave(stack, values_of(stack), coats.frequencies[:, None], wavenumbers, layers)
    slope, turn = np.angle(waves[:, 1:] / waves[:, :1]).T * [[100], [1]]
    return bool(abs(slope @ turn) > _HIDING * (slope @ slope))


def reach_in_pixels(coats: Coats, pixel_size: float) -> float:
    """The longest diffusion length in the part, in pixels."""
    diffusivities = [layer.diffusivity for layer in coats.stack.layers]
    fastest = max(substrate_diffusivity(coats.stack.substrate), *diffusivities)
    return math.sqrt(fastest / (math.pi * coats.frequencies.min())) / pixel_size


def absorbed_light(coats: Coats, row: int, amplitude: NDArray, rung: NDArray) -> NDArray:
    return single(amplitude) / single(np.abs(coats.wave()[row])).take(rung)


def _tiles_around(edge: NDArray, step: int, shape: tuple[int, ...], margin: float) -> NDArray:
    """The flat indices of the tiles within `margin` pixels of an edge, seen at every `step`."""

    def tiled(image: NDArray, side: int, outside: int) -> NDArray:
        image = np.pad(image, [(0, -n % side) for n in image.shape], constant_values=outside)
        return image.reshape(len(image) // side, side, -1, side).swapaxes(1, 2)

    box = _box(min(margin, max(shape)) / step)
    wanted = tiled(cv2.dilate(edge.astype(np.uint8), box), _TILE, 0).any((2, 3))
    order = np.argsort(-tiled(edge, _TILE, 0).sum((2, 3))[wanted], kind="stable")
    indices = tiled(np.arange(math.prod(shape)).reshape(shape), _TILE * step, -1)
    return indices[wanted][order].reshape(len(order), -1)


def nearby_size(scene: Scene, sizes: NDArray, within: float) -> NDArray:
    """The largest within this many pixels of each: (frequency, tile, pixel)."""
    box = _box(min(within, _TILE))
    return np.array([cv2.dilate(x, box).take(scene.pixels) for x in as_image(scene, sizes)])


def _box(reach: float) -> NDArray:
    return np.ones((2 * math.ceil(reach) + 1,) * 2, np.uint8)


def at_pixels(images: NDArray, pixels: NDArray) -> NDArray:
    return single(images.reshape(len(images), -1).take(pixels, axis=1))


def as_image(scene: Scene, values: NDArray) -> NDArray:
    """From (..., tile, pixel) to (..., y, x), with 0 outside the tiles."""
    image = np.zeros((*values.shape[:-2], scene.amplitude.size + 1), values.dtype)
    image[..., scene.pixels] = values  # the extra entry takes what lies outside
    return image[..., :-1].reshape(*values.shape[:-2], *scene.amplitude.shape)


def single(values: NDArray) -> NDArray:
    return values.astype(np.float32, copy=False)
