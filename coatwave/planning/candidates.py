"""The bursts that a rig can resolve, from which a plan is chosen."""

import math
from collections.abc import Callable

import numpy as np

from coatwave.planning.figures import RATE_TOLERANCE
from coatwave.planning.setup import NOISIEST, Setup
from inversion import planning
from processing import is_resolvable, phase_variance_factor

FEWEST_PERIODS = 3
_FEWEST_FRAMES = 60
_PER_DECADE = 12
_LOWEST, _HIGHEST = 0.005, 1000.0  # Hz
_MOST_ALIASING = 5  # times the frame rate; beyond it the camera's timing decides, not its noise
_LONGEST_EXPOSURE = 0.6  # periods; towards 1 the wave vanishes and its phase flips


def candidates(setup: Setup, seconds: float, *, above_noise: bool) -> planning.Candidates:
    """Those that fit into `seconds`. With `above_noise`, windows keep every pixel out of noise."""
    figures, harmonics = setup.figures, setup.table.harmonics
    lowest = max(_LOWEST, (FEWEST_PERIODS + setup.table.settling_periods) / seconds)
    highest = min(
        _HIGHEST,
        _MOST_ALIASING * figures.frame_rate,
        _LONGEST_EXPOSURE / max(figures.exposure, 1e-9),
    ) / max(harmonics)
    first, last = (math.floor(_PER_DECADE * math.log10(end)) for end in (lowest, highest))
    near = (resolvable_near(setup, 10 ** (n / _PER_DECADE)) for n in range(first, last + 1))
    hertz = np.array(sorted({frequency for frequency in near if frequency}))
    if not hertz.size:
        raise ValueError(
            f"no frequency can be resolved in {seconds:.3g} s at {figures.frame_rate:g} frames/s "
            f"with an exposure of {figures.exposure:g} s. Allow more time, or check the rig file"
        )
    points = planning.design_points(setup.stack)
    waves, cost = setup.waves(hertz, points), _short_window_cost(setup)
    shape = (len(hertz), len(harmonics), points.shape[1])
    periods = np.array([_fewest_periods(setup, frequency) for frequency in hertz], float)
    if above_noise:
        needed = waves.weakest.reshape(len(hertz), -1).max(axis=1) / NOISIEST**2 * hertz
        periods = np.maximum(periods, np.ceil(needed * cost(np.maximum(needed, periods))))
    return planning.Candidates(
        setup.stack,
        np.outer(hertz, harmonics),
        settling=np.array([setup.step(frequency, 1).settling for frequency in hertz]),
        shortest=periods / hertz,
        slopes=waves.slopes.reshape(*shape, -1),
        noise=waves.noise.reshape(shape),
        floor=setup.floor,
        short_window_cost=cost,
    )


def resolvable_near(setup: Setup, target: float) -> float | None:
    """A frequency of few digits that even the shortest window resolves, whatever the exact rate."""
    table = setup.table
    rates = setup.figures.frame_rate * (1 + RATE_TOLERANCE * np.linspace(-1, 1, 11))
    for digits in (2, 3):
        unit = 10.0 ** (math.floor(math.log10(target)) + 1 - digits)
        nearby = (round(target / unit) + np.arange(-60, 61)) * unit
        for value in sorted(
            nearby[np.abs(nearby / target - 1) < 0.08], key=lambda f: abs(f - target)
        ):
            frequency = float(f"{value:.4g}")
            window = _fewest_periods(setup, frequency) / frequency
            if all(
                is_resolvable(frequency, rate, 0.8 * window, table.waveform, table.harmonics)
                for rate in rates.tolist()
            ):
                return frequency
    return None


def _fewest_periods(setup: Setup, frequency: float) -> int:
    frames = _FEWEST_FRAMES * (1 if setup.table.waveform == "sine" else 2)
    return max(FEWEST_PERIODS, math.ceil(frames / setup.figures.frame_rate * frequency))


def _short_window_cost(setup: Setup) -> Callable[[np.ndarray], np.ndarray]:
    """Few periods are hard to tell from the warming. That hardly depends on the frequency."""
    periods, settling = [3, 4, 5, 7, 10, 20, 40], setup.table.settling_periods
    factors = [phase_variance_factor(1.0, 23.3, count, settling=settling) for count in periods]
    return lambda count: np.interp(count, periods, factors)
