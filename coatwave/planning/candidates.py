"""The bursts that a rig can resolve, from which a plan is chosen."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from acquisition import Waveform
from coatwave.planning.figures import RATE_TOLERANCE
from coatwave.planning.setup import NOISIEST, Setup
from inversion import planning
from processing import is_resolvable, phase_variance_factor

FEWEST_PERIODS = 3
FEWEST_FRAMES = {"sine": 60, "square": 120}  # enough to tell each pixel's own noise
_PER_DECADE = 12
# Slow waves feel what the model leaves out: heat lost at the surface, and the part's own size.
# Only a stack that needs them gets any below this.
_SLOW = 0.2  # Hz
_HIGHEST = 1000.0  # Hz
_MOST_ALIASING = 5  # times the frame rate; beyond it the camera's timing decides, not its noise
_LONGEST_EXPOSURE = 0.6  # periods; towards 1 the wave vanishes and its phase flips


def candidates(setup: Setup, seconds: float, *, above_noise: bool) -> planning.Candidates | None:
    """Those that fit into `seconds`. With `above_noise`, windows keep every pixel out of noise."""
    figures, table, harmonics = setup.figures, setup.table, setup.table.harmonics
    lowest = max(
        min(_SLOW, setup.deepest_frequency / 4),
        (FEWEST_PERIODS + table.settling_periods) / seconds,
    )
    highest = min(
        _HIGHEST,
        _MOST_ALIASING * figures.frame_rate,
        _LONGEST_EXPOSURE / max(figures.exposure, 1e-9),
    ) / max(harmonics)
    first, last = (math.floor(_PER_DECADE * math.log10(end)) for end in (lowest, highest))
    near = (
        _resolvable_near(10 ** (n / _PER_DECADE), figures.frame_rate, table.waveform, harmonics)
        for n in range(max(first, _PER_DECADE * -3), last + 1)  # a recipe takes none below 1 mHz
    )
    hertz = np.array(sorted({frequency for frequency in near if frequency}))
    if not hertz.size:
        return None
    points = planning.design_points(setup.stack)
    waves, cost = setup.waves(hertz, points), _short_window_cost(table.settling_periods)
    shape = (len(hertz), len(harmonics), points.shape[1])
    periods = np.array([_fewest_periods(f, figures.frame_rate, table.waveform) for f in hertz])
    if above_noise:
        needed = waves.weakest.reshape(len(hertz), -1).max(axis=1) / NOISIEST**2 * hertz
        periods = np.maximum(periods, np.ceil(needed * cost(np.maximum(needed, periods))))
    return planning.Candidates(
        setup.stack,
        hertz,
        harmonics,
        settling=np.array([setup.step(frequency, 1).settling for frequency in hertz]),
        shortest=periods / hertz,
        slopes=waves.slopes.reshape(*shape, -1),
        noise=waves.noise.reshape(shape),
        floor=setup.floor,
        short_window_cost=cost,
    )


@lru_cache(maxsize=1024)
def _resolvable_near(
    target: float, frame_rate: float, waveform: Waveform, harmonics: tuple[int, ...]
) -> float | None:
    """A frequency of few digits that even the shortest window resolves, whatever the exact rate."""
    rates = (frame_rate * (1 + RATE_TOLERANCE * np.linspace(-1, 1, 11))).tolist()
    for digits in (2, 3):
        unit = 10.0 ** (math.floor(math.log10(target)) + 1 - digits)
        for offset in sorted(range(-80, 81), key=abs):
            frequency = float(f"{(round(target / unit) + offset) * unit:.4g}")
            if abs(frequency / target - 1) > 0.08:
                break
            window = 0.8 * _fewest_periods(frequency, frame_rate, waveform) / frequency
            if all(is_resolvable(frequency, rate, window, waveform, harmonics) for rate in rates):
                return frequency
    return None


def _fewest_periods(frequency: float, frame_rate: float, waveform: Waveform) -> int:
    return max(FEWEST_PERIODS, math.ceil(FEWEST_FRAMES[waveform] / frame_rate * frequency))


@lru_cache(maxsize=8)
def _short_window_cost(settling_periods: float) -> Callable[[np.ndarray], np.ndarray]:
    """Few periods are hard to tell from the warming. That hardly depends on the frequency."""
    periods = [3, 4, 5, 7, 10, 20, 40]
    factors = [phase_variance_factor(1.0, 23.3, n, settling=settling_periods) for n in periods]
    return lambda count: np.interp(count, periods, factors)
