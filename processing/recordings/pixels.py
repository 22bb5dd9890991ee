"""Faults of exports that no header tells: swapped bytes, rows of metadata, a moving scale."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from processing.recordings.recording import Contents, log

_SAMPLED_FRAMES = 4
_FEWEST_VALUES = 64  # to judge roughness by
_ROUGHER = 8  # swapped bytes make small differences 256 times as large
_EDGE_ROWS = 3  # cameras put up to this many rows of metadata above or below the image
_FEWEST_FIXED = 4  # words of such a row that are the same in every frame


def mended(path: Path, contents: Contents) -> Contents:
    """The contents with such faults put right where that is possible, and a warning for each."""
    if contents.count < 2 or min(contents.shape) < 2:
        return contents
    sample = contents.read(0, min(contents.count, _SAMPLED_FRAMES))
    if swapped := is_swapped(sample):
        log.warning("%s: the two bytes of each pixel are swapped; swapping them back.", path)
        sample = sample.byteswap()
    if rows := _metadata_rows(sample):
        listed = " and ".join(f"y = {row}" for row in rows)
        log.warning(
            "%s: the rows at %s hold metadata, not pixels; they get no phase.", path, listed
        )
    if _is_stretched(sample):
        log.warning(
            "%s: each frame spans the whole scale, as with automatic gain, which shifts the phase. "
            "Export counts or temperatures on a fixed scale.",
            path,
        )

    def read(start: int, stop: int) -> np.ndarray:
        frames = contents.read(start, stop)
        if swapped:
            frames = frames.byteswap()
        if rows:  # blanked and not cut off, so that coordinates stay those of the file
            frames = frames.astype(np.result_type(frames.dtype, np.float32))
            frames[:, rows] = np.nan
        return frames

    return replace(contents, read=read)


def is_swapped(frames: np.ndarray) -> bool:
    """Whether 16-bit (time, y, x) are far smoother with their bytes the other way round."""
    if frames.dtype.kind not in "iu" or frames.itemsize != 2 or frames.size < _FEWEST_VALUES:
        return False
    if not (frames % 256).any():  # 8 bits, scaled up
        return False
    stored, swapped = _roughness(frames), _roughness(frames.byteswap())
    return bool((stored > _ROUGHER * swapped).any() and (stored >= swapped).all())


def _roughness(frames: np.ndarray) -> np.ndarray:
    """The summed differences from frame to frame, and from pixel to pixel."""
    values = frames.astype(np.int32)
    return np.array([np.abs(np.diff(values, axis=axis)).sum(dtype=float) for axis in (0, 2)])


def _is_stretched(frames: np.ndarray) -> bool:
    top = np.iinfo(frames.dtype).max if frames.dtype.kind == "u" else 1
    return all(frame.min() == 0 and frame.max() == top for frame in frames)


def _metadata_rows(frames: np.ndarray) -> list[int]:
    """Rows at the edge that lie far outside the image's range and, unlike it, have no noise."""
    height = frames.shape[1]
    depth = min(_EDGE_ROWS, height // 3)
    fixed = (frames == frames[0]).all(axis=0)
    inner = np.s_[depth : height - depth]
    values = frames[0, inner][np.isfinite(frames[0, inner])]
    if not values.size or fixed[inner].mean() > 0.5:
        return []
    low, high = np.quantile(values.astype(float), [0.01, 0.99])
    margin = min(high - low, abs(low) / 2)  # so that the zeros that pad such a row lie outside
    outside = (frames[0] < low - margin) | (frames[0] > high + margin)
    not_image = (outside.mean(axis=1) > 0.5) & ((fixed & outside).sum(axis=1) >= _FEWEST_FIXED)
    if not_image[inner].any():  # a saturated or masked part of the scene
        return []
    return np.flatnonzero(not_image).tolist()
