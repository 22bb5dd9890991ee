"""A cross-section of the fitted layers along one row of pixels, for report and monitor."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coatwave.run import LayerMap

# From the substrate up, so that a layer has the same colour at every stage. None is red or grey.
LAYER_COLOURS = ("#4477aa", "#ccbb44", "#228833", "#66ccee", "#aa77cc", "#eeddaa")
_HEADROOM = 1.08
_FLAGGED_REACH = 1.5  # times the usual total; a flagged pixel can read anything


@dataclass(frozen=True)
class Band:
    """One layer. Each array is (x,), and heights are in µm above the lowest fitted layer's base."""

    name: str
    colour: str
    bottom: np.ndarray
    top: np.ndarray
    flagged: np.ndarray
    failing: np.ndarray


@dataclass(frozen=True)
class Section:
    row: int
    bands: tuple[Band, ...]  # from the substrate up
    height: float  # µm, at which a drawing should end


def section(layers: Sequence[LayerMap], row: int | None = None) -> Section:
    """`layers` are top first, without their total. By default the row is `telling_row`."""
    row = telling_row(layers) if row is None else min(row, len(layers[0].flags) - 1)
    bands, bottom = [], np.zeros(layers[0].flags.shape[1])
    for layer, colour in zip(reversed(layers), LAYER_COLOURS, strict=False):
        top = bottom + np.nan_to_num(1e6 * layer.thickness[row], posinf=0).clip(0)
        failing = np.zeros(len(top), bool) if layer.failing is None else layer.failing[row]
        bands.append(Band(layer.name, colour, bottom, top, layer.flags[row] != 0, failing))
        bottom = top
    valid = ~np.any([band.flagged for band in bands], axis=0)
    usual = float(np.median(bottom[bottom > 0])) if bottom.any() else 1.0
    height = max(bottom[valid].max(initial=usual), min(bottom.max(), _FLAGGED_REACH * usual))
    return Section(row, tuple(bands), _HEADROOM * float(height))


def telling_row(layers: Sequence[LayerMap]) -> int:
    """Through the largest area that is out of tolerance, or else the middle of the valid pixels."""
    failing = [layer.failing for layer in layers if layer.failing is not None]
    area = np.any(failing, axis=0) if failing else np.zeros(1, bool)
    if area.any():
        _, labels, sizes, _ = cv2.connectedComponentsWithStats(area.astype(np.uint8))
        area = labels == 1 + sizes[1:, cv2.CC_STAT_AREA].argmax()
    else:
        area = np.any([layer.flags == 0 for layer in layers], axis=0)
    rows = np.nonzero(area)[0]
    return int(rows[len(rows) // 2]) if len(rows) else len(layers[0].flags) // 2
