"""Where the part is, in a map of all that passed the camera."""

from dataclasses import dataclass

import numpy as np

_FAINTEST = 0.15  # share of the part's usual wave; what has less is background or bare
_CLEAR = 4.0  # times the noise
_THINNEST = 0.15  # share of the part's own width; what is thinner is a hook or a wire
_SMALLEST = 0.05  # share of the largest piece, for another to count


@dataclass(frozen=True)
class Outline:
    mask: np.ndarray  # (point, lane), with its holes filled, since they may be bare spots
    cut_ends: int  # how many of its ends lie beyond the map; a web has 2
    pieces: int  # that were joined
    thin_share: float  # of the area, that was left out as hooks and wires


def find_outline(wave: np.ndarray, noise: np.ndarray, level: np.ndarray) -> Outline | None:
    """All are (point, lane). `wave` and `noise` are relative to the light, and 0 where none is."""
    from scipy import ndimage

    wave = ndimage.median_filter(wave, 3) if wave.size < 1e4 else ndimage.uniform_filter(wave, 3)
    if not (clear := wave > _CLEAR * noise).any() or clear.mean() < 0.002:
        return None
    usual = np.median(wave[wave > np.quantile(wave[clear], 0.9) / 3])
    mask = (wave > _FAINTEST * usual) & (wave > _CLEAR / 2 * noise)
    if (around := ~mask & (wave > 0)).any():
        # A bare edge has no wave either. It belongs to a warm part if it is nearly as warm.
        inner, outer = np.median(level[mask]), np.median(level[around])
        scatter = np.median(np.abs(level[around] - outer))
        if inner - outer > 5 * _CLEAR * scatter:
            mask |= around & (level > (inner + outer) / 2)
    mask = ndimage.binary_fill_holes(mask)
    depth = ndimage.distance_transform_cdt(np.pad(mask, 1)).max()
    side = 2 * round(_THINNEST * depth) + 3  # the lens has widened everything by two pixels
    area = np.count_nonzero(mask)
    mask = ndimage.maximum_filter(ndimage.minimum_filter(mask, side), side)

    labels, count = ndimage.label(mask)
    if not count:
        return None
    areas = np.bincount(labels.ravel())[1:]
    large = np.flatnonzero(areas > _SMALLEST * areas.max()) + 1
    # Pieces at the ends of the map are the parts before and after, if a larger one lies between.
    whole = np.setdiff1d(large, labels[[0, -1]])
    chosen = whole if len(whole) and areas[whole - 1].max() > areas.max() / 2 else large
    mask = np.isin(labels, chosen)
    if len(chosen) > 1:  # a gap may be a bare band, so it is judged too
        for axis in (0, 1):
            after = np.maximum.accumulate(mask, axis)
            mask = after & np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
    return Outline(
        mask, int(mask[0].any()) + int(mask[-1].any()), len(chosen), float(1 - areas.sum() / area)
    )
