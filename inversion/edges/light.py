"""Images of the absorbed light: where they have edges, and what is only noise or mottle."""

import math

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_LEAST_CONTRAST = 0.04  # against the surroundings; less shifts the phase by tenths of a degree
_NOISE_MARGIN = 3.0  # times a pixel's phase noise, which is also its amplitude's relative noise
_FEWEST_PIXELS = 4
_SCATTER_MARGIN = 4.0  # σ; half as much will do after smoothing
_MOTTLE_SIZE = 15  # pixels, across the largest patch
_MOTTLE_DEPTH = (0.015, 0.2)  # of the light
_MOTTLED_SHARE = 0.15  # of the pixels, to each side
_MOTTLE_SAMPLES = 1500  # pixels, which give that share to about 0.01
_DARKEST = 1e-3  # of the mean light


def has_edge(light: NDArray, noise: NDArray | float, radius: float) -> NDArray:
    """Pixels whose light differs from the mean within about `radius` pixels. NaN is no data."""
    radius = min(radius, min(light.shape) / 4)
    half = max(2, round(1.5 * radius))
    known = np.isfinite(light)
    if not known.any():
        return known
    light = _filled(light, known)
    near = cv2.GaussianBlur(light, (3, 3), 0)
    # Continued with its slope, light that fades towards the border has no edge there.
    around = cv2.blur(np.pad(near, half, "reflect", reflect_type="odd"), (2 * half + 1,) * 2)
    contrast = np.abs(around[half:-half, half:-half] - near)
    scatter = np.maximum(_NOISE_MARGIN * noise, _SCATTER_MARGIN / 2 * _pixel_scatter(light))
    edge = known & (contrast > near * (_LEAST_CONTRAST + scatter))
    return edge & (np.count_nonzero(edge) >= _FEWEST_PIXELS)


def cleaned(light: NDArray) -> NDArray:
    """With its holes filled, and without the scatter that noise and the pixels' gains add."""
    light = _filled(light, np.isfinite(light))
    light = np.maximum(light / light.mean(), _DARKEST)
    median = cv2.medianBlur(light, 5)
    deviation = np.abs(light / median - 1)
    return np.where(deviation > _SCATTER_MARGIN * _pixel_scatter(light), light, median)


def without_mottle(light: NDArray) -> NDArray | None:
    """Only the wide areas of cleaned light, with their edges; None if it is not mottled."""
    if not _is_mottled(light):
        return None
    unit = np.sqrt(light.max()) / 255  # a wide median takes only bytes
    wide = (
        unit * cv2.medianBlur(np.rint(np.sqrt(light) / unit).astype(np.uint8), _MOTTLE_SIZE)
    ) ** 2
    deviation, strongest = np.log(light / np.maximum(wide, _DARKEST)), _MOTTLE_DEPTH[1]
    return light * np.exp(-np.clip(deviation, -strongest, strongest))


def _is_mottled(light: NDArray) -> bool:
    """Mottle is faint, and goes both ways. A small spot or a stripe does not."""
    step = math.ceil(math.sqrt(light.size / _MOTTLE_SAMPLES))
    padded = np.pad(light, _MOTTLE_SIZE // 2, "edge")
    around = sliding_window_view(padded, (_MOTTLE_SIZE, _MOTTLE_SIZE))[::step, ::step]
    median = np.sort(around.reshape(*around.shape[:2], -1))[..., _MOTTLE_SIZE**2 // 2]
    sample, (faintest, strongest) = light[::step, ::step], _MOTTLE_DEPTH
    deviation = np.log(sample / median)[sample >= 0.5]
    counts = (np.sum((x > faintest) & (x < strongest)) for x in (deviation, -deviation))
    return bool(min(counts) > _MOTTLED_SHARE * deviation.size)


def unseen_share(known: NDArray, radius: float) -> NDArray:
    """How much of each pixel's surroundings lies beyond the border or in a hole."""
    box = (2 * max(1, round(radius)) + 1,) * 2
    return 1 - cv2.blur(known.astype(np.float32), box, borderType=cv2.BORDER_CONSTANT)


def _pixel_scatter(light: NDArray) -> float:
    """The relative scatter from pixel to pixel in the brighter parts, as 1σ."""
    step = 1 + max(light.shape) // 64
    a, b, c, d = (
        light[y : y - 1 or None : step, x : x - 1 or None : step] for y in (0, 1) for x in (0, 1)
    )
    level = (a + b + c + d) / 4
    bright = level > max(level.mean() / 2, 0)
    # A mixed second difference is blind to stripes and edges along the rows or columns.
    difference = np.abs(a - b - c + d)[bright] / level[bright]
    return float(np.median(difference)) / (2 * 0.6745) if difference.size else 0.0


def _filled(light: NDArray, known: NDArray) -> NDArray:
    """Each hole takes the mean of the nearest light."""
    if known.all():
        return light
    filled, weight = np.where(known, light, np.float32(0)), known.astype(np.float32)
    rows, columns = np.divmod(np.flatnonzero(~known), light.shape[1])
    sums, counts = cv2.blur(filled, (3, 3)), cv2.blur(weight, (3, 3))
    scale = 1
    while rows.size:
        cells = rows // scale, columns // scale
        found = counts[cells] > 1e-12
        filled[rows[found], columns[found]] = sums[cells][found] / counts[cells][found]
        rows, columns = rows[~found], columns[~found]
        sums, counts, scale = cv2.pyrDown(sums), cv2.pyrDown(counts), 2 * scale
    return filled
