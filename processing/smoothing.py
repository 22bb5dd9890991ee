"""A phase map with its noise taken out, as far as the map itself shows it to be noise.

Each row's and each column's mean stays. What is left is split into the differences between
pixels, between squares of 2 × 2, and so on, whose noise is known. Each difference is kept by the
share of it that is not noise, judged on the whole image, on its surroundings and on itself.
"""

import numpy as np

from processing.pooling import bin_sums, unbin, wrap

_LEVELS = 4  # so the mean of each square of 16 × 16 pixels stays as it was measured
_SQUARE = 2**_LEVELS
_AROUND = 8  # differences along a side, which are judged together
_SIGNIFICANT = 3.0  # standard deviations
_NOISIEST = np.radians(20)  # such a pixel got no light, and its neighbours say nothing of it


def smooth_phase(phase: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The new phase and its variance, from (y, x) maps of independent noise; and a spread.

    Smoothing does not make a region's mean any better. It keeps its true variance, or more, if
    each row and each column is taken to share the variance `spread`.
    """
    usable = np.isfinite(phase) & (variance > 0) & (variance < _NOISIEST**2)
    if min(phase.shape) <= _SQUARE or not usable.any():
        return phase, variance, 0.0
    weight = np.divide(1, variance, out=np.zeros(phase.shape), where=usable)
    rest = np.where(usable, phase, 0).astype(float)
    left = np.zeros(phase.shape)  # variance
    for axis in (1, 0):
        sines, cosines = ((weight * f(rest)).sum(axis, keepdims=True) for f in (np.sin, np.cos))
        rest = wrap(rest - np.arctan2(sines, cosines))
        left += _inverse(weight.sum(axis, keepdims=True))

    noise, kept = _noise_within_squares(rest, weight, _LEVELS)
    spread = float(np.median(np.maximum(variance - kept - left, 0)[usable])) / (2 * _SQUARE)
    left = np.minimum(np.maximum(left + kept, 2 * spread), variance)
    return np.where(usable, wrap(phase - noise), phase), np.where(usable, left, variance), spread


def _noise_within_squares(
    values: np.ndarray, weight: np.ndarray, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """What to take off the values, and the variance that they then have."""
    if not levels:
        return np.zeros(values.shape), _inverse(weight)
    total = bin_sums(weight, 2)
    means = bin_sums(weight * values, 2) * _inverse(total)
    difference = values - unbin(means, 2, values.shape)
    chance = np.maximum(_inverse(weight) - unbin(_inverse(total), 2, values.shape), 0)
    real = _real_share(difference**2 * _inverse(chance), chance > 0)
    noise, kept = (
        unbin(x, 2, values.shape) for x in _noise_within_squares(means, total, levels - 1)
    )
    return noise + (1 - real) * difference, kept + real * chance


def _real_share(scores: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Wiener's gain, from squared differences over the variance that noise gives them."""
    # Those that stand out are kept anyway, and must not speak for the whole image.
    overall = np.minimum(scores, _SIGNIFICANT**2).sum() / max(counted.sum(), 1)
    stands_out = scores > _SIGNIFICANT**2 * max(overall, 1)
    counts = np.maximum(bin_sums(counted, _AROUND), 1)
    around = bin_sums(scores, _AROUND) / counts
    by_chance = np.sqrt(2 / (0.75 * counts))  # three of four differences are free
    power = np.maximum(np.where(around > 1 + _SIGNIFICANT * by_chance, around, 1), overall)
    # The four differences of a square add up to nothing, so they stand or fall together.
    whole = unbin(bin_sums(stands_out, 2), 2, scores.shape) > 0
    return np.where(whole, 1, unbin(1 - 1 / power, _AROUND, scores.shape))


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(1, values, out=np.zeros(values.shape), where=values > 0))
