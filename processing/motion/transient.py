"""What the moving lock-in reads of a point that has only just come into the light.

Any stack answers light as a sum of first-order lags, x' = rate·(light − x). So it is enough to know
what the lock-in makes of each such lag, for the light that each point really met. That depends on
no recipe, and `inversion.travel` later sums the lags for the stack at hand.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from processing.aliasing import Waveform
from processing.kernels import kernel
from processing.motion.lanes import Heading, Lighting
from processing.motion.travel import MovingLockIn, Stretch

_STEPS = 128  # in a period
# Over the light's angular frequency. The last follows the light at once, as a reflection does.
_RATES = np.append(2.0 ** np.arange(-7, 8), 1e4)


@dataclass(frozen=True)
class Modulation:
    """The light as the camera sees it, through the lags of source and detector."""

    frequency: float  # Hz
    waveform: Waveform
    phase: float  # rad, of the fundamental as a cosine at time 0
    lags: tuple[float, ...] = ()  # s, time constants
    exposure: float = 0.0  # s

    @property
    def rates(self) -> np.ndarray:
        """In 1/s, of the lags that `lag_responses` is for."""
        return math.tau * self.frequency * _RATES

    def spectrum(self) -> np.ndarray:
        """The light is the real part of Σ spectrum[k]·exp(ikωt), between 0 and 1."""
        k = np.arange(_STEPS // 2)
        square = 2 / math.pi * np.sin(k * math.pi / 2) / np.maximum(k, 1)
        sizes = np.where(k == 0, 0.5, square if self.waveform == "square" else (k == 1) / 2)
        spectrum = sizes * np.sinc(k * self.frequency * self.exposure) * np.sinc(k / _STEPS) + 0j
        for lag in self.lags:
            spectrum /= 1 + 1j * math.tau * k * self.frequency * lag
        return spectrum * np.exp(1j * k * (self.phase - np.angle(spectrum[1])))


def lag_responses(
    stretch: Stretch, lighting: Lighting, modulation: Modulation, harmonics: Sequence[int]
) -> np.ndarray:
    """(harmonic, profile, rate, point): the wave read, over that harmonic of the light."""
    spectrum, interval = modulation.spectrum(), 1 / (_STEPS * modulation.frequency)
    light = np.real(np.fft.ifft(spectrum, _STEPS)) * _STEPS
    times, travelled = stretch.track
    steps = np.arange(math.floor(times[0] / interval), math.ceil(times[-1] / interval) + 2)
    travelled = np.interp(steps * interval, times, travelled) - stretch.first
    # Exact for light that is a straight line within each step.
    z = modulation.rates * interval
    decay, mean = np.exp(-z), -np.expm1(-z) / z
    responses = _through_lags(
        np.array([decay, mean - decay, 1 - mean]),
        light[steps % _STEPS],
        travelled,
        lighting.profiles[0],
        stretch.times / interval - steps[0],
        np.ascontiguousarray(stretch.weights),
    )
    return (responses / spectrum[list(harmonics), None, None]).transpose(1, 2, 3, 0).astype("c8")


@kernel
def _through_lags(
    factors: np.ndarray,
    light: np.ndarray,
    travelled: np.ndarray,
    profiles: np.ndarray,
    frames: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """(point, harmonic, profile, rate). `frames` (point, frame) are times, counted in steps."""
    decay, of_old, of_new = factors[0], factors[1], factors[2]
    found = np.zeros((len(frames), weights.shape[1], len(profiles), len(decay)), np.complex128)
    state, before = np.empty(len(decay)), np.empty(len(decay))
    for point in range(len(frames)):
        entry = min(int(np.searchsorted(travelled, point)), int(frames[point, 0]))
        for index, profile in enumerate(profiles):
            state[:], old, frame = 0.0, 0.0, 0
            for step in range(entry, len(light)):
                place = min(max(travelled[step] - point, 0.0), len(profile) - 1.001)
                below = int(place)
                new = profile[below] + (place - below) * (profile[below + 1] - profile[below])
                new *= light[step]
                for n in range(len(decay)):
                    before[n] = state[n]
                    state[n] = decay[n] * state[n] + of_old[n] * old + of_new[n] * new
                old = new
                while frame < frames.shape[1] and frames[point, frame] <= step:
                    back = step - frames[point, frame]
                    for k in range(weights.shape[1]):
                        for n in range(len(decay)):
                            value = state[n] + back * (before[n] - state[n])
                            found[point, k, index, n] += weights[point, k, frame] * value
                    frame += 1
                if frame == frames.shape[1]:
                    break
    return found


def warm_up() -> None:
    """Load or compile the kernels for a travelling part, so that no measurement waits for it."""
    lighting = Lighting(np.pad(np.ones((4, 12)), [(0, 0), (4, 4)]), Heading(0.0))
    lock_in, steps = MovingLockIn(lighting, 1.0, (1,)), np.arange(32.0)
    lock_in.add(np.ones((32, 20, 4), np.uint16), steps / 6, steps)
    if stretch := lock_in.take():
        lag_responses(stretch, lighting, Modulation(1.0, "square", 0.0), (1,))
