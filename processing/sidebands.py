"""The frequencies beside a wave's own, where a change of that wave shows.

Only the noise there can pass for a change. It is measured there too, since draughts, 1/f noise
and a camera's filter make it many times what the steps from frame to frame suggest.
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.linalg import orth

_CUTS = 12  # a stretch of a window begins and ends at such a part of it
# A change is as large as the wave that has its energy, over its own share of the window.
_SHARES = (1 / 8, 1 / 4)  # but within these
_NEIGHBOURS = (12, 24)  # fewest and most frequencies
_LOWEST = 0.5  # of the wave's frequency; what is slower is left to draughts
_MOST_DEGREE = 32  # of the polynomial that takes that up
_HIGHEST_WEIGHTED = 1.5  # of the wave's frequency; up to there noise is taken to fall as 1/f
_FAINTEST = 0.3  # share of a function, below which it counts as fitted already
_CHANGE_TERMS = 3  # cosine, sine and level


class Sidebands:
    """`wave` is (time, cosine and sine), and `fitted` (time, function) is orthonormal."""

    def __init__(
        self, times: np.ndarray, frequency: float, wave: np.ndarray, fitted: np.ndarray
    ) -> None:
        self._band = _band(times - times[0], frequency, fitted)
        self._spare = max(self._band.shape[1] - _CHANGE_TERMS, 1)
        self._changes, gains = [], []
        for change, share in _changes(wave):
            self._changes.append(orth(self.of(change)))
            waves = change[:, :2] - fitted @ (fitted.T @ change[:, :2])
            seen = np.linalg.norm(self.of(waves)) / (np.linalg.norm(waves) + 1e-30)
            frames = np.clip(share, *_SHARES) * len(times)
            gains.append(math.sqrt(2 / frames) / max(seen, _FAINTEST))
        self._gains = np.array(gains)

    def of(self, signals: np.ndarray) -> np.ndarray:
        """(sideband, channel), from (time, channel)."""
        return np.asarray(self._band.T @ signals)

    def likeliest_change(
        self, left: np.ndarray, growth: np.ndarray, most: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each channel: its size as an amplitude, its energy, and the variance of the rest."""
        rests = []
        for change in self._changes:
            without = [part - change @ (change.T @ part) for part in (left, growth)]
            rests.append(fit_growth(without[0], without[1], most)[1])
        rest = np.min(rests, axis=0)
        energy = np.maximum(fit_growth(left, growth, most)[1] - rest, 0)
        return self._gains[np.argmin(rests, axis=0)] * np.sqrt(energy), energy, rest / self._spare

    def limit(self, chance: np.ndarray) -> np.ndarray:
        """The energy, in variances, that noise gives a wave by this chance: an F test."""
        return np.asarray(self._spare * (chance ** (-2 / self._spare) - 1))


def fit_growth(
    left: np.ndarray, growth: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's factor on `growth`, from 0 to `most`, and the energy that remains."""
    factor = np.clip((left * growth).sum(axis=0) / ((growth**2).sum(axis=0) + 1e-30), 0, most)
    return factor, ((left - factor * growth) ** 2).sum(axis=0)


def _band(elapsed: np.ndarray, frequency: float, fitted: np.ndarray) -> np.ndarray:
    """(time, sideband): orthogonal to what is fitted or slow, and about alike in their noise."""
    length = elapsed[-1]
    count = int(np.clip(frequency * length, *_NEIGHBOURS))
    lowest = max(_LOWEST * frequency, frequency - count / 2 / length)
    angles = math.tau * np.outer(elapsed, lowest + np.arange(count + 1) / length)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) / math.sqrt(len(elapsed) / 2)
    degree = min(round(math.pi * _LOWEST * frequency * length), _MOST_DEGREE)
    slow = np.polynomial.legendre.legvander(2 * elapsed / length - 1, degree)
    known = orth(np.hstack([fitted, slow]), rcond=1e-6)
    band, strengths, _ = np.linalg.svd(waves - known @ (known.T @ waves), full_matrices=False)
    band = band[:, strengths > _FAINTEST]
    # Steps from frame to frame tell a function's frequency as the camera sees it, aliased or not.
    steps = np.diff(band, axis=0)
    own = np.mean(np.abs(np.diff(np.exp(1j * math.tau * frequency * elapsed))) ** 2)
    squares, mixes = np.linalg.eigh(steps.T @ steps / own)
    return np.asarray(band @ mixes * np.clip(squares, 0, _HIGHEST_WEIGHTED**2) ** 0.25)


def _changes(wave: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """A ramp of the wave, and stretches with their own wave and level; each with its share."""
    elapsed = np.linspace(0, _CUTS, len(wave), endpoint=False)[:, None]
    yield wave * elapsed, 1.0
    terms = np.hstack([wave, np.ones_like(elapsed)])
    steps = [(start + 0.5, _CUTS) for start in range(_CUTS)]  # likeliest, so cut finer
    for start, end in [*steps, *combinations(range(1, _CUTS + 1), 2)]:
        share = (end - start) / _CUTS
        yield terms * ((start <= elapsed) & (elapsed < end)), min(share, 1 - share)
