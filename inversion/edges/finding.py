"""The amplitude proposes edges of the light, and the phases confirm them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from inversion.edges.candidates import NOISE_FLOOR, Candidates, find_candidates
from inversion.edges.shift import (
    FlowModel,
    TileData,
    confirmed_shift,
    likeliest_flow,
    read_tiles,
    stated_flow,
)
from inversion.edges.strength import Projector
from inversion.edges.table import LOG_STEP, ThicknessTable, float32, look_up
from inversion.edges.tiles import Tiles, square
from inversion.fit import invert
from inversion.model import checked_frequencies
from inversion.stack import Stack

_SMALLEST_IMAGE = 8  # pixels a side
_MOST_PASSES = 3
_MEDIAN_RADIUS = 4  # diffusion lengths
_LARGEST_MEDIAN_RADIUS = 50  # pixels
_MEDIAN_SAMPLES = 12  # to each side, at least; a wider median skips pixels

# Shares of the thickness.
_NEGLIGIBLE = 0.002
_WORTH_A_PASS = 0.025  # as an error of the thickness through which the light was read
_WORTH_A_FLAG = 0.01
_BEYOND_CORRECTION = 0.05  # as the uncertainty that is left


@dataclass(frozen=True)
class Edges:
    # rad: (frequency, y, x), to subtract from the phase; 0 without a pixel size
    phase_shift: NDArray
    std: NDArray  # rad: (frequency, y, x), to add to the phase noise in quadrature
    near: NDArray  # (y, x), the pixels to flag


@dataclass(frozen=True)
class _Correction:
    """The result of one pass. The last three are shares of the thickness: (tile, pixel)."""

    tiles: Tiles
    thickness_index: NDArray  # (y, x), through which the light was read
    phase_shift: NDArray  # rad: (frequency, tile, pixel)
    std: NDArray
    bias: NDArray  # that the phase shift causes
    bias_std: NDArray
    noise_std: NDArray

    def exceeds(self, share: float, of_noise: float = 1.0) -> NDArray:
        """Where the bias, with its uncertainty, exceeds both this share and the noise."""
        limit = np.maximum(share, of_noise * self.noise_std)
        return self.bias**2 + self.bias_std**2 > limit**2


def find_edges(
    stack: Stack,
    frequencies: ArrayLike,
    amplitude: NDArray,
    phase: NDArray,
    noise: NDArray,
    thickness: NDArray,
    illumination: NDArray | None,
    pixel_size: float | None,
) -> Edges | None:
    """What edges of the light do to the phases, or None if there are none that matter.

    `amplitude`, `phase` and its `noise` are (frequency, y, x), with NaN where there is no data.
    `thickness` (fitted layer, y, x) is a fit of these phases, `illumination` (y, x) the amplitude
    on the reference sample at the highest frequency, and `pixel_size` is in metres.
    """
    if phase.ndim != 3 or min(phase.shape[1:]) < _SMALLEST_IMAGE:
        return None
    hertz, noise = checked_frequencies(frequencies), np.broadcast_to(noise, phase.shape)
    images = amplitude, phase, noise, thickness, illumination
    candidates = find_candidates(stack, hertz, *images, pixel_size)
    if candidates is None:
        return None
    found = _correction(candidates, thickness)
    if not found.exceeds(_NEGLIGIBLE, of_noise=0.1).any():
        return None
    phase_shift, std = found.phase_shift, found.std
    if pixel_size is not None:
        near = found.bias_std > np.maximum(_BEYOND_CORRECTION, found.noise_std)
    else:
        near = found.exceeds(_WORTH_A_FLAG) & phase_shift.any(0)
        phase_shift, std = np.zeros_like(phase_shift), np.hypot(phase_shift, std)
    return Edges(*map(found.tiles.paste, (phase_shift, std, near)))


def _correction(candidates: Candidates, thickness: NDArray) -> _Correction:
    """Work on the tiles that have an edge, and then also beside the edges that matter."""
    # The light is read through the thickness, which an edge has biased. A median takes that bias
    # out and keeps steps. Real detail that it takes out too is put back by `_iterate`.
    fitted = candidates.table.index_of(np.where(candidates.dim, np.nan, thickness))
    radius = min(math.ceil(_MEDIAN_RADIUS * candidates.diffusion_length), _LARGEST_MEDIAN_RADIUS)
    tiles = candidates.tiles()
    found = _iterate(candidates, tiles, fitted, _wide_median(fitted, radius), stated_flow)
    matters = found.phase_shift.any(0) | found.exceeds(_BEYOND_CORRECTION)
    if not matters.any():
        return found
    whole_tiles = np.broadcast_to(matters.any(1, keepdims=True), matters.shape)
    tiles = candidates.tiles_with_margin(tiles.paste(whole_tiles))
    return _iterate(candidates, tiles, fitted, found.thickness_index, likeliest_flow)


def _iterate(
    candidates: Candidates,
    tiles: Tiles,
    fitted: NDArray,
    index: NDArray,
    choose_flow: Callable[[Candidates, TileData], FlowModel],
) -> _Correction:
    """Estimate the phase shift and the thickness alternately, until they agree.

    `fitted` is the thickness index of the uncorrected phases, and `index` the one to start from.
    """
    flow, noise = None, tiles.cut(candidates.noise)
    for remaining in reversed(range(_MOST_PASSES)):
        data = read_tiles(candidates, tiles, index)
        flow = flow or choose_flow(candidates, data)
        shift, std = confirmed_shift(candidates, tiles, data, flow, index)
        shares = _as_thickness(candidates.table, data.thickness_index, noise, shift, std)
        found = _Correction(tiles, index, shift, std, *shares)
        if not remaining:
            break
        better = _refitted(candidates, found, fitted)
        change = tiles.cut(cv2.blur(LOG_STEP * (float32(better) - index), (3, 3)))
        wrong = np.abs(change) > _WORTH_A_PASS + 2 * found.noise_std + found.bias_std
        if not wrong.any():
            break
        index = np.where(cv2.dilate(tiles.paste(wrong).astype(np.uint8), square(1)), better, index)
    return found


def _wide_median(image: NDArray, radius: int) -> NDArray:
    """A median filter for bytes. A wide one is computed on a coarser grid, which is much faster."""
    step = max(radius // _MEDIAN_SAMPLES, 1)
    coarse = np.ascontiguousarray(image[step // 2 :: step, step // 2 :: step])
    median = cv2.medianBlur(coarse, 2 * (radius // step) + 1)
    if step == 1:
        return median
    # Each pixel is clipped to the medians around it, so that a step stays at its own pixel.
    median = cv2.resize(median, image.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return np.clip(image, cv2.erode(median, square(step)), cv2.dilate(median, square(step)))


def _as_thickness(
    table: ThicknessTable, index: NDArray, noise: NDArray, phase_shift: NDArray, std: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The relative errors of thickness from the phase shift, from its uncertainty and from noise.

    With several layers, they are those of the layer that is least well known.
    """
    projector = Projector(np.where(noise < math.inf, 1 / (float32(noise) + NOISE_FLOOR), 0))
    slopes = table.slopes
    of_noise = 1 / np.sqrt((projector(look_up(slopes.sum(0), index)) ** 2).sum(0) + 1e-12)
    normal = np.einsum("afi,bfi->iab", slopes, slopes)
    variance = np.linalg.inv(normal + 1e-12 * np.eye(len(slopes))).diagonal(0, 1, 2).max(1)
    of_noise *= look_up(np.sqrt(variance * normal.sum((1, 2))), index)
    for slope in look_up(slopes, index):
        projector = projector.without_thickness(slope)
    gains = np.array(projector.of_pixel) * projector.weight
    bias = np.sqrt(((gains * phase_shift).sum(1) ** 2).sum(0))
    bias_std = np.sqrt(((gains * std) ** 2).sum((0, 1)))
    return of_noise * bias, of_noise * bias_std, of_noise


def _refitted(candidates: Candidates, found: _Correction, index: NDArray) -> NDArray:
    """The thickness index (y, x), with the biased pixels fitted to their corrected phases."""
    table, tiles = candidates.table, found.tiles
    biased = (found.bias > _WORTH_A_FLAG) & ~tiles.cut(candidates.dim)
    if not biased.any():
        return index
    phase = tiles.cut(candidates.phase)[:, biased] - found.phase_shift[:, biased]
    noise = np.hypot(tiles.cut(candidates.noise)[:, biased], found.std[:, biased])
    better = tiles.cut(index)
    better[biased] = table.index_of(invert(table.stack, table.frequencies, phase, noise).thickness)
    return np.where(tiles.paste(biased), tiles.paste(better), index)
