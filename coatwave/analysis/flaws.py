"""Connected areas that are bare or out of tolerance, and words for them."""

import numpy as np

from coatwave.analysis.evidence import Evidence, Outcome
from coatwave.analysis.wording import micrometres

_NEARLY_BARE = 0.2  # of the lower limit, or else of the nominal thickness
_CLEARLY = 3.5  # standard deviations of a pixel's noise
_FEWEST_PIXELS = 3  # of a flaw; fewer may be defects of the camera
_MOST_NAMED = 5


def bare_pixels(evidence: Evidence, lower: float) -> np.ndarray:
    """The lens blurs the rim of a bare area, so dark pixels that touch one belong to it."""
    pixels, thickest = evidence.pixels, _NEARLY_BARE * (lower if lower > 0 else evidence.nominal)
    bare = pixels.most + _CLEARLY * pixels.scatter < thickest
    if bare.any() and (dark := evidence.where(Outcome.DARK)).any():
        labels = _components(bare | dark)[0]
        return (np.bincount(labels[bare], minlength=labels.max() + 1) >= _FEWEST_PIXELS)[
            labels
        ] | bare
    return bare


def areas_of(where: np.ndarray, least: float = _FEWEST_PIXELS) -> np.ndarray:
    """Those of these pixels that are connected with at least so many."""
    if not where.any():
        return where
    labels, boxes = _components(where)
    return where & (boxes[:, -1] >= least).take(labels)


def named_flaws(evidence: Evidence, bare: np.ndarray, outside: np.ndarray) -> str:
    """The largest, each with its size and its place in the image. Empty if there is none."""
    if not (flawed := bare | outside).any():
        return ""
    labels, boxes = _components(flawed)
    order = [i for i in 1 + np.argsort(-boxes[1:, -1]) if boxes[i, -1] >= _FEWEST_PIXELS]
    said = []
    for label in order[:_MOST_NAMED]:
        x, y, width, height, _ = boxes[label].tolist()
        box = np.s_[y : y + height, x : x + width]
        own = labels[box] == label
        least, most = (values[box][own] for values in (evidence.pixels.least, evidence.pixels.most))
        what = "not measured"
        if bare[box][own].mean() > 0.5:
            what = "bare" if np.isfinite(least).any() else "bare or very thick"
        elif np.isfinite(least).any():
            value, end = np.nanmedian(least), np.nanmedian(most)
            what = f"over {micrometres(value)}" if value else f"under {micrometres(end)}"
            what = micrometres(value) if value == end else what
        place = f"x = {x + evidence.corner[1]}, y = {y + evidence.corner[0]}"
        said.append(f"{width} × {height} pixels at {place}: {what}")
    return "; ".join(said + [f"and {len(order) - len(said)} more"] * (len(order) > len(said)))


def _components(where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's label, which is 0 outside; and each label's x, y, width, height and area."""
    import cv2  # slow to import

    return cv2.connectedComponentsWithStats(where.astype(np.uint8))[1:3]
