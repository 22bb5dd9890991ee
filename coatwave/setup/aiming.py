"""What helps to aim and focus: figures of one live image."""

from dataclasses import dataclass

import cv2
import numpy as np

from acquisition import CameraInfo

BINS = 64
_LEAST_CONTRAST = 6.0  # times the pixels' noise; below it there is nothing to focus on
_EDGE_SHARE = 0.005  # of the pixels: the steepest, which stand for the image's edges


@dataclass(frozen=True)
class Aim:
    focus: float | None  # larger is sharper, whatever the contrast; None without any
    histogram: list[int]
    span: tuple[float, float]  # counts, of the histogram
    saturated: float | None  # share of the pixels; None if the camera does not tell its limit
    filled: float | None  # share of the camera's range, at the brightest pixels


def aim(pixels: np.ndarray, info: CameraInfo) -> Aim:
    image = np.nan_to_num(pixels.astype(np.float32))
    clean = cv2.medianBlur(image, 3)  # without stuck pixels
    span = float(clean.min()) - 1, float(clean.max()) + 1
    # Counts are whole numbers, and bins of uneven content would show a comb.
    width = np.ceil((span[1] - span[0]) / BINS)
    first = np.floor((span[0] + span[1] - BINS * width) / 2)
    span = float(first), float(first + BINS * width)
    limit = info.saturation
    return Aim(
        focus(image, clean),
        np.histogram(image, BINS, span)[0].tolist(),
        span,
        float(np.mean(image >= limit)) if limit else None,
        float(clean.max() / limit) if limit else None,
    )


def focus(image: np.ndarray, clean: np.ndarray) -> float | None:
    """The share of the image's contrast that its steepest edges cross in one pixel."""
    if min(image.shape) < 3:
        return None
    smooth = cv2.GaussianBlur(clean, (0, 0), 0.7)
    low, high = np.quantile(smooth, [_EDGE_SHARE, 1 - _EDGE_SHARE])
    noise = np.median(np.abs(np.diff(image, axis=1)))  # within 5 % of a Gaussian's σ
    if not high - low > _LEAST_CONTRAST * max(noise, 1.0):
        return None
    slope = np.hypot(*np.gradient(smooth))
    steepest = slope[slope >= np.quantile(slope, 1 - _EDGE_SHARE)]
    return float(steepest.mean() / (high - low))
