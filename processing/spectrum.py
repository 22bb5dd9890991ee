"""From the noise beside a wave to the noise at the wave.

In a short window all probes lie above the wave's frequency, where slow noise is weaker. So each
of the spectra that cameras and rooms have is fitted to the probes, and they vote by their
likelihood. With few draws the vote stays with white noise.
"""

from functools import lru_cache

import numpy as np
from scipy.special import chdtr, ndtr, softmax, stdtrit

from processing.design import Readout

_WHITE = 0.6  # prior probability
_KNEES = 2.0 ** np.arange(
    -1, 6, 0.5
)  # where slow noise equals the white, over the wave's frequency
_CORNERS = 2.0 ** np.arange(-1.5, 5, 0.5)  # of a filter over frames, likewise
_SLOPES = (1, 2, 6)  # of 1/f noise, of a random walk, and of a draught's upper edge
_WOBBLES = (3, 10, 30, 100)  # a wandering phase raises the noise next to the wave by these
_DOUBT = 8  # chance alone gets an excess believed by 1/(1 + this) on average
_MOST_DRAWS = 300  # of a probe; more would trust the spectra's forms too far


@lru_cache(maxsize=4)
def _spectra(readout: Readout) -> tuple[np.ndarray, np.ndarray]:
    """(spectrum, probe): the noise at each probe over that at the wave; and the log priors."""
    pitch = readout.pitch
    pink, *steeper = ([1 + (knee / pitch) ** slope for knee in _KNEES] for slope in _SLOPES)
    filtered = [1 / (pitch**2 + corner**2) for corner in _CORNERS]
    both = [one * other for one in pink for other in filtered]
    wobbling = [1 + size / (1 + readout.distance**4) for size in _WOBBLES]
    families = [pink, *steeper, filtered, both, wobbling]
    heard = np.vstack([np.ones(len(pitch)), *families]) @ readout.hearing.T
    spectra = heard[:, 1:] / heard[:, :1]
    shares = [np.full(len(one), (1 - _WHITE) / len(families) / len(one)) for one in families]
    return spectra, np.log(np.concatenate([[_WHITE], *shares]))


def colour(powers: np.ndarray, draws: float, readout: Readout) -> np.ndarray:
    """The noise at each probe over that at the wave.

    `powers` is (probe, series), each a mean square of `draws` values; the result has that shape.
    """
    spectra, prior = _spectra(readout)
    # The likelihood of normal draws, with the level of each spectrum at its best.
    levels = np.maximum((1 / spectra) @ powers, np.finfo(float).tiny)
    misfit = np.log(spectra).sum(axis=1, keepdims=True) + len(powers) * np.log(levels)
    votes = softmax(prior[:, None] - min(draws, _MOST_DRAWS) / 2 * misfit, axis=0)
    return np.asarray(np.exp(np.log(spectra).T @ votes))


def variance_at_wave(powers: np.ndarray, draws: float, readout: Readout) -> np.ndarray:
    """For each series, and so much wider that ±2σ covers what it would if the noise were known."""
    widening = (stdtrit(draws * len(powers), ndtr(2)) / 2) ** 2
    return np.asarray((powers / colour(powers, draws, readout)).mean(axis=0) * widening)


def excess_at_wave(powers: np.ndarray, draws: float, known: float, readout: Readout) -> float:
    """The variance of one series beyond the `known`, as far as chance does not explain it."""
    freedom = draws * len(powers)
    belief = chdtr(freedom, freedom * powers.mean() / known) ** _DOUBT if known > 0 else 1.0
    return float(belief * max(variance_at_wave(powers[:, None], draws, readout)[0] - known, 0.0))
