"""One phase for each frequency of a sample's pixels.

The mean wave of an uneven coat belongs to no thickness, and would pass for roughness. So there
each pixel's residual against its own fit is averaged, and added to the phase of the mean thickness.
"""

import math
from dataclasses import replace

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.pooled import Points
from coatwave.analysis.regions import RegionPhase, region_phase
from inversion.model import response_at
from processing.pooling import bin_sums, wrap

_RINGS = 4  # around a beam's axis, in each region
_PIXELS_PER_RING = 8  # at the least
_NOISIEST = math.radians(1.5)  # of pixels that are fitted singly; noisier ones are binned first
_MOST_POINTS = 10_000
_DOUBTED = 0.1  # share of the correction, which rests on a model that is only roughly known


def rings(observed: Observed, mask: np.ndarray, thickness: np.ndarray) -> list[RegionPhase]:
    """Under a beam, the mean waves at a few distances from its axis."""
    assert observed.distance is not None
    count = min(_RINGS, max(1, int(mask.sum()) // _PIXELS_PER_RING))
    edges = np.quantile(observed.distance[mask], np.linspace(0, 1, count + 1)[1:-1])
    ring = np.digitize(observed.distance, edges)
    return [region_phase(observed, mask & (ring == i), thickness) for i in np.unique(ring[mask])]


def of_uneven_coat(
    observed: Observed, mask: np.ndarray, mean: RegionPhase
) -> tuple[RegionPhase, float]:
    """In place of the `mean` wave; and the relative spread of the thickness, beyond noise."""
    inside = replace(
        observed, phase=np.where(mask, observed.phase, np.nan), flags=0 * observed.flags
    )
    size = observed.binning_for(_NOISIEST)
    area = bin_sums(mask, size)
    y, x = np.nonzero(area >= area.max() / 2)
    if len(y) > _MOST_POINTS:
        y, x = np.random.default_rng(0).permutation([y, x], axis=1)[:, :_MOST_POINTS]
    cells = inside.binned(size).at(y, x)
    points = Points.fitted(cells, y, x)
    if not points.usable.any():
        return mean, 0.0
    (residual,), (noise,) = points.mean(points.usable.astype(int) - 1, 1)
    thickness = points.thickness[:, points.usable]
    model = response_at(observed.stack, observed.frequencies, thickness.mean(axis=1))
    of_noise = (cells.fit().total_std * cells.own_share())[0, points.usable]
    total = thickness.sum(axis=0)
    spread = math.sqrt(max(total.var() - np.median(of_noise) ** 2, 0)) / max(total.mean(), 1e-9)
    phase = np.angle(model) + residual
    noise = np.hypot(noise, _DOUBTED * wrap(phase - mean.phase))
    std = np.hypot(noise, observed.common)
    return replace(mean, phase=phase, noise=noise, std=std), spread
