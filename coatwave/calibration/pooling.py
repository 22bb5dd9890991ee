"""One phase for each frequency of a sample's pixels, or of each ring around a beam."""

import math
from dataclasses import replace

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.points import Points
from coatwave.analysis.pooling import cells_of
from processing.pooling import pool, shared_variance

_MOST_POINTS, _MOST_POINTS_UNDER_BEAM = 10_000, 512


def mean_phases(
    observed: Observed, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Phase and noise (ring, frequency), each ring's distance, and the spread of the thickness.

    The mean wave of an uneven coat would pass for roughness, so its pixels are pooled as in a
    measurement. That takes the model's help, and the mean wave of an even one needs none.
    """
    pixels = observed.at(np.flatnonzero(mask))
    _, phase, noise = pool(pixels.amplitude[:, 0], pixels.phase[:, 0], pixels.noise[:, 0])
    noise = np.sqrt(noise**2 + shared_variance(mask, observed.row_std, observed.column_std))
    mean_wave = phase[None], noise[None], np.zeros(1), 0.0
    if observed.distance is None and _is_even(pixels, phase):
        return mean_wave

    inside = replace(observed, phase=np.where(mask, observed.phase, np.nan))
    cells = cells_of(inside, mask.astype(int) - 1)
    places = np.append(np.flatnonzero(cells.alone), cells.place)
    most = _MOST_POINTS if observed.distance is None else _MOST_POINTS_UNDER_BEAM
    chosen = np.sort(np.random.default_rng(0).permutation(len(places))[:most])
    sample = inside.at(np.flatnonzero(cells.alone)).beside(cells.observed).at(chosen)
    points = Points.fitted(sample, *np.divmod(places[chosen], mask.shape[1]))
    usable = points.usable if observed.distance is None else np.isfinite(points.total)
    if not usable.any():
        return mean_wave
    groups = points.groups(usable, most=1, uneven_share=0.0)
    total, scatter = (
        points.total[usable],
        (points.found.fits.std[-1] * sample.own_share()[0])[usable],
    )
    spread = math.sqrt(max(total.var() - np.median(scatter) ** 2, 0)) / max(total.mean(), 1e-9)
    return groups.phase, groups.noise, groups.distance, spread * (observed.distance is None)


def _is_even(pixels: Observed, mean: np.ndarray) -> bool:
    """Whether they differ by noise alone, which may be stated a little too low."""
    with np.errstate(divide="ignore", invalid="ignore"):
        apart = np.sin(pixels.phase[:, 0] - mean[:, None]) / pixels.noise[:, 0]
    freedom = np.maximum(np.isfinite(apart).sum(axis=1) - 1, 1)
    return bool((np.nansum(apart**2, axis=1) / freedom < 1.2 + 4 * np.sqrt(2 / freedom)).all())
