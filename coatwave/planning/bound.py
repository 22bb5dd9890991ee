"""The Cramér-Rao bound: the least scatter that the phases of any sweep of some length allow."""

import numpy as np

from coatwave.planning.candidates import frequency_range
from coatwave.planning.setup import Setup
from inversion import planning

_PER_DECADE = 24
_ROUNDS = 200  # after which the bound changes by under 1 %


def least_scatter(setup: Setup, seconds: float) -> float:
    """In metres, of the nominal total thickness, with the recipe's waveform, harmonics and power.

    All the time is used, in whatever shares among whatever frequencies, with no settling, no
    warming to fit and a noiseless reference. The shares are a c-optimal design, found by the
    multiplicative algorithm.
    """
    low, high = np.log10([1 / seconds, max(frequency_range(setup, seconds)[1], 2 / seconds)])
    bursts = np.logspace(low, high, 2 + int(_PER_DECADE * (high - low)))
    waves = setup.waves(bursts, planning.design_points(setup.stack)[:, :1])
    slopes, variance = waves.slopes[:, 0].T, waves.part_noise[:, 0] / seconds
    shares, harmonics = np.full(len(bursts), 1 / len(bursts)), len(setup.table.harmonics)
    for _ in range(_ROUNDS):
        matrix = planning.covariance(setup.stack, slopes, variance / shares.repeat(harmonics))
        worth = ((matrix.sum(axis=0) @ slopes) ** 2 / variance).reshape(-1, harmonics).sum(axis=1)
        shares = shares * np.sqrt(worth / (worth.max() or 1)) + 1e-12
        shares /= shares.sum()
    return float(np.sqrt(matrix.sum()))
