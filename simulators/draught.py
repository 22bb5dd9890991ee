"""Moving air: a surface loss that varies in time, and the heat that this takes from a sample."""

import numpy as np

from simulators.conduction import RATES

_BAND = (0.02, 0.5)  # Hz
_TONES = 64  # enough that their sum is as good as normal
_LONGEST_STEP = 0.2  # s; over a longer gap between frames the air is taken to be still


class Gusts:
    """By how much the surface loss differs from its mean. `size` is the RMS, in W/(m² K)."""

    def __init__(self, size: float, rng: np.random.Generator) -> None:
        self.size, self._rng = size, rng
        self.change()

    def change(self) -> None:
        self._frequencies = self._rng.uniform(*_BAND, _TONES)
        self._turns = self._rng.random(_TONES)

    def at(self, time: float) -> float:
        tones = np.cos(2 * np.pi * (self._frequencies * time + self._turns))
        return self.size * np.sqrt(2 / _TONES) * tones.sum()


class Draught:
    """What the gusts do to one sample, stepped from frame to frame.

    They act on its mean temperature, which `weights` give, and as if they were negative light.
    """

    def __init__(self, gusts: Gusts, weights: np.ndarray) -> None:
        self._gusts, self._weights = gusts, weights
        self._time, self._heat = -np.inf, np.zeros(len(RATES))

    def cool(self, time: float, state: np.ndarray) -> np.ndarray:
        """The modes' heat (moment, rate) in the frame at this time, less what the gusts took."""
        if not self._gusts.size:
            return state
        if time > self._time:
            gap, self._time = time - self._time, time
            step = min(gap, _LONGEST_STEP)
            flux = -self._gusts.at(time - step / 2) * (self._weights @ state[0])
            self._heat = self._heat * np.exp(-RATES * gap) - flux * np.expm1(-RATES * step) / RATES
        return state + self._heat
