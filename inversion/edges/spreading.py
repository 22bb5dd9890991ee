"""How a sample spreads the heat of uneven light, as a weighted sum of blurs of that light.

Light of the wavenumber k gives H(k) times the wave of even light. Any smooth transfer function H
is close to 1 + Σ c·(exp(−k²s²/2) − 1) over a series of widths s. So an image is blurred once for
each width, and another frequency, thickness, sheet or pixel size only changes the weights c.
"""

import math
from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

from inversion.edges.table import INDICES_PER_NODE, WAVENUMBERS, float32
from inversion.edges.tiles import Tiles

_WIDTHS = 0.4 * 1.7 ** np.arange(12)  # pixels
_NARROW, _WIDE = _WIDTHS[:5].tolist(), _WIDTHS[5:].tolist()
_CUTOFF = 4.5  # σ, beyond which a Gaussian is under 4e-5 of its peak
_KERNEL_RADIUS = math.ceil(_CUTOFF * _NARROW[-1])  # pixels
_MATCHED_AT = np.geomspace(0.004, np.pi * np.sqrt(2), 60)  # rad/pixel, where the blurs match H
_ALIASES = np.arange(-12, 13)
_RIDGE = 1e-5  # keeps the weights small enough for float32
_LEAST_GAIN = 0.3  # of fine detail in the amplitude; undoing more would only raise noise


def blur_weights(transfer: NDArray, light_row: int, pixel_size: float, sharp: bool) -> NDArray:
    """(node, frequency, width), for light that was read from the amplitude in `light_row`.

    That amplitude has itself spread, to first order by the real part of H. `sharp` light changes
    in steps between pixels; other light has no detail finer than the pixels.
    """
    on_pixels = transfer.reshape(-1, len(WAVENUMBERS)) @ _sampling(pixel_size, sharp)
    on_pixels = on_pixels.reshape(*transfer.shape[:2], -1)
    on_pixels = on_pixels / np.maximum(on_pixels[:, [light_row]].real, _LEAST_GAIN)
    return ((on_pixels - 1) @ _least_squares()).astype(np.complex64)


@lru_cache(maxsize=64)
def _sampling(pixel_size: float, sharp: bool) -> NDArray:
    """The matrix that takes H from `WAVENUMBERS` to `_MATCHED_AT`."""
    per_pixel, shares = _MATCHED_AT[None], np.ones((1, len(_MATCHED_AT)))
    if sharp:
        per_pixel = np.abs(np.minimum(_MATCHED_AT, np.pi) + 2 * np.pi * _ALIASES[:, None])
        shares = np.sinc(per_pixel / (2 * np.pi)) ** 2
    nodes = np.arange(len(WAVENUMBERS))
    place = np.interp(np.log(per_pixel / pixel_size), np.log(WAVENUMBERS), nodes)
    linear = np.maximum(1 - np.abs(place - nodes[:, None, None]), 0)
    return (linear * shares).sum(1) / shares.sum(0)


@lru_cache(maxsize=1)
def _least_squares() -> NDArray:
    basis = np.expm1(-(np.outer(_MATCHED_AT, _WIDTHS) ** 2) / 2)
    return np.linalg.solve(basis.T @ basis + _RIDGE * np.eye(len(_WIDTHS)), basis.T).T


def blurs(light: NDArray, tiles: Tiles) -> NDArray:
    """The blurred light over the light, minus 1: (tile, width, pixel).

    The image is mirrored at its border, which is therefore no edge.
    """
    images = _narrow_blurs(light, *tiles.box) + _wide_blurs(light, *tiles.box)
    blurred = np.stack([tiles.cut_from_box(image) for image in images], axis=1)
    blurred /= tiles.cut(light)[:, None]
    blurred -= 1
    return blurred


def _narrow_blurs(light: NDArray, rows: slice, columns: slice) -> list[NDArray]:
    """A narrow blur needs only the pixels nearby, so it is a convolution."""
    top, left = (max(span.start - _KERNEL_RADIUS, 0) for span in (rows, columns))
    nearby = light[top : rows.stop + _KERNEL_RADIUS, left : columns.stop + _KERNEL_RADIUS]
    box = np.s_[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
    return [
        cv2.sepFilter2D(nearby, -1, kernel, kernel, borderType=cv2.BORDER_REFLECT)[box]
        for kernel in map(_kernel, _NARROW)
    ]


@lru_cache(maxsize=len(_NARROW))
def _kernel(width: float) -> NDArray:
    """It is made from its spectrum, since a Gaussian under a pixel wide cannot be sampled."""
    kernel = np.fft.irfft(np.exp(-((np.linspace(0, np.pi, 129) * width) ** 2) / 2))
    kernel = kernel[np.arange(-_KERNEL_RADIUS, _KERNEL_RADIUS + 1)]
    return float32(kernel / kernel.sum())


def _wide_blurs(light: NDArray, rows: slice, columns: slice) -> list[NDArray]:
    """A wide blur keeps only the first few terms of the image's cosine transform."""
    down, across = map(_cosines, light.shape)
    spectrum, blurred = down @ light @ across.T, []
    for width in _WIDE:
        y, x = (_gains(size, width)[:, None] for size in light.shape)
        terms = y * spectrum[: len(y), : len(x)] * x.T
        blurred.append(down[: len(y), rows].T @ terms @ across[: len(x), columns])
    return blurred


def _gains(size: int, width: float) -> NDArray:
    """What a blur leaves of each cosine along `size` pixels, as far as it leaves anything."""
    return float32(np.exp(-(np.arange(0, _CUTOFF, width * np.pi / size) ** 2) / 2))


@lru_cache(maxsize=4)
def _cosines(size: int) -> NDArray:
    """The orthonormal basis of the DCT-II, as far as wide blurs need it: (term, pixel)."""
    terms = np.arange(len(_gains(size, _WIDE[0])))[:, None]
    cosines = np.cos(terms * (np.arange(size) + 0.5) * np.pi / size)
    return float32(cosines / np.linalg.norm(cosines, axis=1, keepdims=True))


def phase_shift_of(blurred: NDArray, weights: NDArray, thickness_index: NDArray) -> NDArray:
    """The phase that spreading adds: (frequency, tile, pixel). It interpolates between nodes."""
    parts = np.concatenate([weights.real, weights.imag], axis=1)
    place = np.minimum(float32(thickness_index) / INDICES_PER_NODE, len(weights) - 1)
    first, last = np.floor(place.min(1)), np.ceil(place.max(1))
    added = np.zeros((len(place), parts.shape[1], place.shape[1]), np.float32)
    for node in range(int(first.min()), int(last.max()) + 1):
        here = (first <= node) & (node <= last)
        share = np.maximum(1 - np.abs(place[here] - node), 0)
        added[here] += share[:, None] * (parts[node] @ blurred[here])
    real, imaginary = np.split(added.swapaxes(0, 1), 2)
    return np.arctan2(imaginary, 1 + real, order="C")
