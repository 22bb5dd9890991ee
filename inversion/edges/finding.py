"""The amplitude proposes edges of the light, and the phases confirm them."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from inversion.edges.scene import (
    DIM,
    LEAST_NOISE,
    NEIGHBOURS,
    Scene,
    as_image,
    at_pixels,
    first_look,
    single,
)
from inversion.edges.spreading import RUNG
from inversion.edges.strength import Sieve
from inversion.edges.turn import estimate
from inversion.fit import invert
from inversion.model import checked_frequencies
from inversion.stack import Stack

_SMALLEST_IMAGE = 8  # pixels a side
_MOST_PASSES = 3
_MEDIAN = 4  # diffusion lengths to either side
_WIDEST_MEDIAN = 50  # pixels to either side
_NEGLIGIBLE = 0.002  # of the thickness
_WORTH_A_PASS = 0.025  # of the thickness through which the light was read
_WORTH_A_FLAG = 0.01  # of the thickness
_BEYOND_CORRECTION = 0.05  # of the thickness, left uncertain


@dataclass(frozen=True)
class Edges:
    turn: NDArray  # rad: (frequency, y, x), to subtract from the phase; 0 without a pixel size
    std: NDArray  # rad: (frequency, y, x), to add to the phase noise in quadrature
    near: NDArray  # (y, x), the pixels to flag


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
    scene = first_look(stack, hertz, amplitude, phase, noise, thickness, illumination, pixel_size)
    if scene is None:
        return None
    # The light is read through the thickness, which an edge has biased. A median takes that out
    # and keeps steps; real detail that it takes out too is put back once the phases are corrected.
    dim = ~(noise < DIM).any(0)
    fitted = scene.coats.rung_of(np.where(dim, np.nan, thickness))
    rung = cv2.medianBlur(fitted, 2 * min(math.ceil(_MEDIAN * scene.reach), _WIDEST_MEDIAN) + 1)
    for _ in range(_MOST_PASSES):
        turn, std = estimate(scene, rung)
        bias, doubt, own = _as_thickness(scene, rung, turn, std)
        biased = (bias > _WORTH_A_FLAG) & ~dim.take(scene.pixels)
        better = _refitted(scene, fitted, turn, std, biased)
        change = cv2.blur(RUNG * (single(better) - rung), (3, 3)).take(scene.pixels)
        wrong = as_image(scene, np.abs(change) > _WORTH_A_PASS + 2 * own + doubt)
        if not wrong.any():
            break
        rung = np.where(cv2.dilate(wrong.astype(np.uint8), NEIGHBOURS), better, rung)

    if not np.any(np.hypot(bias, doubt) > np.maximum(_NEGLIGIBLE, own / 10)):
        return None
    if pixel_size is not None:
        near = doubt > np.maximum(_BEYOND_CORRECTION, own)
    else:
        near = np.hypot(bias, doubt) > np.maximum(_WORTH_A_FLAG, own)
        near &= turn.any(0)
        turn, std = np.zeros_like(turn), np.hypot(turn, std)
    return Edges(*(as_image(scene, values) for values in (turn, std, near)))


def _as_thickness(
    scene: Scene, rung: NDArray, turn: NDArray, std: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The shares of a thickness that the turn, its uncertainty and the noise can feign.

    Of several layers, this is for the one that is least well known.
    """
    rung, noise = rung.take(scene.pixels), at_pixels(scene.noise, scene.pixels)
    sieve = Sieve(np.where(noise < math.inf, 1 / (noise + LEAST_NOISE), 0))
    slopes = scene.coats.slopes()
    own = ((sieve(single(slopes.sum(0)).take(rung, axis=1)) ** 2).sum(0) + 1e-12) ** -0.5
    normal = np.einsum("afr,bfr->rab", slopes, slopes)
    apart = np.linalg.inv(normal + 1e-12 * np.eye(len(slopes))).diagonal(0, 1, 2).max(1)
    own *= single(np.sqrt(apart * normal.sum((1, 2)))).take(rung)
    for slope in single(slopes):
        sieve = sieve.without_thickness(slope.take(rung, axis=1))
    pulls = np.array(sieve.of_pixel) * sieve.weight
    bias, doubt = (pulls * turn).sum(1), np.linalg.norm(pulls * std, axis=1)
    return own * np.linalg.norm(bias, axis=0), own * np.linalg.norm(doubt, axis=0), own


def _refitted(scene: Scene, rung: NDArray, turn: NDArray, std: NDArray, biased: NDArray) -> NDArray:
    """The rungs (y, x), with those of the `biased` pixels fitted to their corrected phases."""
    biased, rung, coats = biased & (scene.pixels >= 0), rung.copy(), scene.coats
    if biased.any():
        at = scene.pixels[biased]
        phase = at_pixels(scene.phase, at) - turn[:, biased]
        noise = np.hypot(at_pixels(scene.noise, at), std[:, biased])
        rung.put(at, coats.rung_of(invert(coats.stack, coats.frequencies, phase, noise).thickness))
    return rung
