"""The turn that the light's edges give the phase, as strong as the phases show it to be."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray

from inversion.edges.light import cleaned, unseen_share, without_mottle
from inversion.edges.scene import (
    LEAST_NOISE,
    NEIGHBOURS,
    Scene,
    absorbed_light,
    at_pixels,
    nearby_size,
    reach_in_pixels,
    single,
)
from inversion.edges.spreading import RUNG, blur_weights, blurs, turn_of
from inversion.edges.strength import Sieve, strengths, weigh
from inversion.materials import METAL_EFFUSIVITY
from inversion.properties import SHEET, with_properties

_SAMPLE = 6000  # pixels on which sheets and pixel sizes are tried
_PIXEL_SIZES = np.geomspace(40e-6, 3e-3, 9).tolist()  # m
_SHEETS = (0.5e-3, 0.7e-3, 1e-3, 1.5e-3, 2.2e-3, math.inf)  # m
_BETTER = 9.0  # chi-square, by which another sheet, pixel size or sharpness must win
_NOISIEST = 0.3  # rad; beyond it a pixel is dark, and its phase says nothing
_TURN_ERROR = 0.08  # of the turn nearby: the table, uneven thickness
_GRID_ERROR = 0.04  # of its largest, at every frequency: where in a pixel the edge lies
_UNSEEN_ERROR = 0.6  # of the turn nearby, if all the light around a pixel had to be guessed
_MIDDLE_BLUR = 4  # three pixels wide
_CONTRAST_ERROR = 0.01  # rad, the turn's error for each unit of contrast with the surroundings

# What may change across an edge without any sideways flow, as 1σ.
_FREE = 10.0  # rad
_MISFIT_OF_LIGHT = math.radians(0.2)  # for a factor of e in the light
_REFLECTION = 0.05  # of the wave at the lowest frequency
_REAL_STEP = 0.15  # of the thickness; an edge of the light seldom feigns more


@dataclass(frozen=True)
class _Tiles:
    """Some tiles, ready to be compared with any `_Flow`."""

    rung: NDArray
    blurred: dict[str, NDArray]  # "part"; "wide" if that is mottled; "reference" if it has edges
    sieve: Sieve
    sifted: NDArray


@dataclass(frozen=True)
class _Flow:
    """One account of how heat spreads from pixel to pixel."""

    transfer: NDArray  # of the part
    pixel_size: float
    sharp: bool = False


def estimate(scene: Scene, rung: NDArray) -> tuple[NDArray, NDArray]:
    """The confirmed turn and its uncertainty (frequency, tile, pixel), on these rungs (y, x)."""
    uneven = RUNG * single(cv2.morphologyEx(rung, cv2.MORPH_GRADIENT, NEIGHBOURS))
    absorbed = absorbed_light(scene.coats, scene.seen_at, scene.amplitude, rung)
    light = cleaned(absorbed)
    lights = {"part": light, "wide": without_mottle(light), "reference": scene.illumination}
    blurred = {name: blurs(x, scene.pixels) for name, x in lights.items() if x is not None}
    rung, light = rung.take(scene.pixels), light.take(scene.pixels)

    def prepared(chosen: slice) -> _Tiles:
        some = {name: values[chosen] for name, values in blurred.items()}
        return _prepare(scene, scene.pixels[chosen], rung[chosen], light[chosen], some)

    # The later half of the tiles mostly lies beside the edges, and would add little.
    half = max(len(rung) // 2, _SAMPLE // rung.shape[1])
    flow = _likeliest_flow(scene, prepared(np.s_[: half : max(1, rung.size // (2 * _SAMPLE))]))
    tiles = prepared(np.s_[:])
    turns = _turns(scene, tiles, flow)
    evidence = weigh(tiles.sieve, tiles.sifted, turns)
    strength, error = (single(values)[:, None, :, None] for values in strengths(evidence))
    parts = strength * turns

    def nearby(within: float) -> NDArray:
        """The largest turn within some pixels; but the wide turn of a dark pixel is little heat."""
        size = np.abs(parts).sum(0)
        heat = nearby_size(scene, size * light, within)
        return np.minimum(nearby_size(scene, size, within), heat / light)

    share = np.hypot(_TURN_ERROR, single(evidence.unexplained)[:, None])
    share = np.minimum(np.hypot(share, uneven.take(scene.pixels)), 1)
    reach = reach_in_pixels(scene.coats, flow.pixel_size)
    unseen = unseen_share(np.isfinite(absorbed), reach).take(scene.pixels)
    beside = nearby(1)
    variance = ((error * turns) ** 2).sum(0) + (share * beside) ** 2
    variance += (_GRID_ERROR * beside.max(0)) ** 2
    variance += (_UNSEEN_ERROR * unseen * nearby(reach)) ** 2
    return parts.sum(0), np.sqrt(variance)


def _prepare(
    scene: Scene, pixels: NDArray, rung: NDArray, light: NDArray, blurred: dict[str, NDArray]
) -> _Tiles:
    coats = scene.coats
    phase, noise = at_pixels(scene.phase, pixels), at_pixels(scene.noise, pixels)
    usable = np.isfinite(phase) & (noise < _NOISIEST) & (pixels >= 0)
    # Where most of the heat comes from elsewhere, the expected turn is least exact.
    contrast = np.abs(blurred["part"][..., _MIDDLE_BLUR])
    noise = np.sqrt(noise**2 + (_CONTRAST_ERROR * contrast * (1 + contrast)) ** 2) + LEAST_NOISE
    sieve = Sieve(np.where(usable, 1 / noise, 0))
    darkness, even = -np.log(light), np.ones_like(light)
    if len(phase) > len(coats.typical):
        for slope in single(coats.slopes()):
            sieve = sieve.without_thickness(slope.take(rung, axis=1))
        step = single(RUNG * (rung - np.median(rung, axis=1, keepdims=True)))
        step -= np.clip(step, -_REAL_STEP, _REAL_STEP)
        sieve = sieve.without(even, _FREE).without(step, _FREE).without(darkness, _MISFIT_OF_LIGHT)
        wave = coats.wave()
        per_flux = wave / np.sqrt(2j * np.pi * coats.frequencies[:, None])
        reflected = single((np.abs(per_flux).max(0) / per_flux).imag).take(rung, axis=1) / light
        sieve = sieve.without(reflected, _REFLECTION, each_frequency=False)
        phase = phase - single(np.angle(wave)).take(rung, axis=1)
    else:
        # No frequency is spare, so only its shape tells the turn from a slope or step in the coat.
        down, across = np.divmod(single(np.arange(light.shape[1])), math.isqrt(light.shape[1]))
        for shape in (even, down * even, across * even, darkness):
            sieve = sieve.without(shape, _FREE)
    phase = np.where(usable, phase - 2 * np.pi * np.rint(phase / (2 * np.pi)), 0)
    return _Tiles(rung, blurred, sieve, sieve(phase))


def _turns(scene: Scene, tiles: _Tiles, flow: _Flow) -> list[NDArray]:
    """Those that may each be real or not: of the part's light, of its mottle, of the reference."""
    weights = blur_weights(flow.transfer, scene.seen_at, flow.pixel_size, flow.sharp)
    turns = [turn_of(tiles.blurred["part"], weights, tiles.rung)]
    if "wide" in tiles.blurred:
        wide = turn_of(tiles.blurred["wide"], weights, tiles.rung)
        turns = [wide, turns[0] - wide]
    if "reference" in tiles.blurred:
        highest = int(scene.coats.frequencies.argmax())
        weights = blur_weights(scene.reference_transfer, highest, flow.pixel_size, flow.sharp)
        turns.append(-turn_of(tiles.blurred["reference"], weights, tiles.rung))
    return turns


def _likeliest_flow(scene: Scene, tiles: _Tiles) -> _Flow:
    """As stated, unless the phases clearly prefer another pixel size, sheet or sharpness."""
    coats, stack = scene.coats, scene.coats.stack

    def likeliest(*flows: _Flow, by: float = _BETTER) -> _Flow:
        fits = [weigh(tiles.sieve, tiles.sifted, _turns(scene, tiles, flow)) for flow in flows]
        scores = np.array([np.maximum(fit.explained, 0).sum() for fit in fits])
        scores[0] += by
        return flows[scores.argmax()]

    transfer = coats.transfer()
    if scene.pixel_size is None:
        flow = likeliest(*(_Flow(transfer, size) for size in _PIXEL_SIZES), by=0)
        finer = (replace(flow, pixel_size=flow.pixel_size * x) for x in (1, 0.85, 1.2))
        flow = likeliest(*finer, by=0)
    else:
        flow = _Flow(transfer, scene.pixel_size)
    flow = likeliest(flow, replace(flow, sharp=True))
    if stack.substrate.effusivity < METAL_EFFUSIVITY:
        return flow
    sheets = [replace(coats, stack=with_properties(stack, {SHEET: size})) for size in _SHEETS]
    return likeliest(flow, *(replace(flow, transfer=x.transfer()) for x in sheets))
