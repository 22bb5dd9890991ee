"""Where a part has no coating: the connected areas of its maps, for people to go and look at."""

from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np

from coatwave.run import Run
from inversion import Flag

_NEARLY_BARE = 0.2  # of the nominal thickness
_BRIGHT = 0.9  # the quantile of the amplitudes that stands for the coating
_DARK = 1 / 3  # of that amplitude
_BEYOND_NOISE = 5.0  # standard deviations
_OF_NOISE = np.uint16(Flag.NO_SIGNAL | Flag.NOT_RESOLVED)


@dataclass(frozen=True)
class BareSpot:
    """In pixels."""

    x: float  # of its centre
    y: float
    width: int
    height: int
    regions: tuple[str, ...]
    is_sure: bool  # if not, it is only dark, and may be a hole or a shadow


def bare_spots(run: Run, regions: Mapping[str, np.ndarray]) -> list[BareSpot]:
    """Largest first. Noise makes smaller areas than 3 × 3 pixels, or 2 × 2 dark ones."""
    inside = np.logical_or.reduce(list(regions.values()))
    found = run.analysed.total.bare
    sure = _looks_bare(run, regions) if found is None else found.copy()
    dark = _is_dark(run, inside) & (run.analysed.total.flags != 0)
    for layer in run.analysed.maps:
        if layer.failing is not None:
            sure |= dark & layer.failing
    bare = ((sure | dark) & inside).astype(np.uint8)
    _, labels, boxes, centres = cv2.connectedComponentsWithStats(bare, connectivity=8)
    solid = _squares(dark & inside, 2) | (_squares(bare, 3) if found is None else found & inside)
    numbers = sorted(np.unique(labels[solid]), key=lambda n: -boxes[n, cv2.CC_STAT_AREA])
    touched = {name: set(np.unique(labels[mask])) for name, mask in regions.items()}
    confirmed = set(np.unique(labels[sure]))
    return [
        BareSpot(
            float(centres[n, 0]),
            float(centres[n, 1]),
            int(boxes[n, cv2.CC_STAT_WIDTH]),
            int(boxes[n, cv2.CC_STAT_HEIGHT]),
            tuple(name for name in regions if n in touched[name]),
            n in confirmed,
        )
        for n in numbers
    ]


def _squares(mask: np.ndarray, side: int) -> np.ndarray:
    """One pixel of each square of this side that fits into the mask."""
    square, image = np.ones((side, side), np.uint8), mask.astype(np.uint8)
    return cv2.erode(image, square, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)) > 0


def _looks_bare(run: Run, regions: Mapping[str, np.ndarray]) -> np.ndarray:
    """For runs before version 3, which do not store it: pixels that read near zero or at the
    lower bound, or are flagged in a bare region.
    """
    total, fitted = run.analysed.total, run.recipe.stack.fitted
    nominal = sum(layer.thickness for layer in fitted)
    lowest = sum(layer.bounds[0] for layer in fitted if layer.bounds)
    at_lowest = (total.flags & Flag.AT_BOUND != 0) & (total.thickness < (lowest + nominal) / 2)
    bare = (at_lowest | (total.thickness < _NEARLY_BARE * nominal)) & (total.flags & _OF_NOISE == 0)
    for reading in run.analysed.readings:
        if reading.beyond.startswith("bare"):
            bare |= regions[reading.region] & (total.flags != 0)
    return bare


def _is_dark(run: Run, inside: np.ndarray) -> np.ndarray:
    """Bare metal reflects most of the light, and its phases can fit any thickness."""
    row = int(np.argmin(run.frequencies))
    with np.errstate(divide="ignore", invalid="ignore"):
        amplitude = run.amplitude[row] / (1 if run.illumination is None else run.illumination)
    if not (known := inside & np.isfinite(amplitude * run.noise[row])).any():
        return known
    coated = np.quantile(amplitude[known], _BRIGHT)
    noise = np.median((amplitude * run.noise[row])[known])
    return amplitude < min(_DARK * coated, coated - _BEYOND_NOISE * noise)
