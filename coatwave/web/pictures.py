"""A map as a PNG, with the limits of its colour scale."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

# Blue, green, red. Neither is in a colour scale.
FLAGGED = (84, 78, 72)
FAILING = (60, 40, 255)
_SAMPLES = 20_000  # pixels from which the colour scale is found
_STRIPES_ACROSS = 60


@dataclass(frozen=True)
class Picture:
    png: bytes
    low: float
    high: float


def draw(
    values: np.ndarray,
    *,
    thermal: bool = False,
    failing: np.ndarray | None = None,
    last: Picture | None = None,
) -> Picture:
    """`values` is (y, x), and NaN where flagged. `last` lends its scale, if that still serves."""
    low, high = _scale(values, last)
    levels = np.nan_to_num((values - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)
    image = cv2.applyColorMap(levels, cv2.COLORMAP_INFERNO if thermal else cv2.COLORMAP_VIRIDIS)
    image[~np.isfinite(values)] = FLAGGED
    if failing is not None and failing.any():
        image[_hatched(failing)] = FAILING
    return Picture(cv2.imencode(".png", image)[1].tobytes(), low, high)


def _hatched(mask: np.ndarray) -> np.ndarray:
    """The mask's edge and stripes across it, between which the thickness stays visible."""
    y, x = np.ogrid[: mask.shape[0], : mask.shape[1]]
    pitch = max(4, max(mask.shape) // _STRIPES_ACROSS)
    inner = cv2.erode(mask.astype(np.uint8), np.ones((3, 3), np.uint8)).astype(bool)
    return mask & (~inner | ((x + y) % pitch < pitch / 3))


def _scale(values: np.ndarray, last: Picture | None) -> tuple[float, float]:
    """Round limits, which stay while they serve: a colour must keep its meaning."""
    sample = values.ravel()[:: max(1, values.size // _SAMPLES) | 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return (last.low, last.high) if last else (0.0, 1.0)
    low, high = map(float, np.quantile(sample, [0.01, 0.99]))
    width = max(high - low, 0.05 * abs(high) if high < 1e3 else 0.0, 1e-3)
    if last and last.low <= low and high <= last.high and last.high - last.low < 4 * width:
        return last.low, last.high
    decade = 10 ** math.floor(math.log10(width / 4))
    step = next(size * decade for size in (1, 2, 5, 10) if size * decade >= width / 4)
    middle = (low + high) / 2
    lowest, highest = (middle - 0.6 * width) / step, (middle + 0.6 * width) / step
    return round(math.floor(lowest) * step, 6), round(math.ceil(highest) * step, 6)
