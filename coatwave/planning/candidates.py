"""The bursts that a rig can resolve, from which a plan is chosen."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from acquisition import Step, Timing, Waveform
from coatwave.planning.figures import RATE_TOLERANCE
from coatwave.planning.setup import FEWEST_PERIODS, NOISIEST, Setup
from coatwave.planning.terms import before_calibration
from inversion import planning
from processing import is_resolvable, phase_variance_factor

FEWEST_FRAMES = {"sine": 40, "square": 60}  # for the harmonics and the drift, and the noise beside
_PER_DECADE = 12
_NEAR, _NEIGHBOURHOOD = 1.085, 1.6  # ratios of frequencies
# Slow waves feel draughts and the part's own size, which the model leaves out. Only a stack that
# needs them gets any below this.
_SLOW = 0.2  # Hz
# Below this, an unstated sheet or a foil's losses turn the phase by more than a fit recovers.
_SLOW_ON_ANY_SHEET = 0.83  # Hz
_HIGHEST = 1000.0  # Hz
_THICK = 4  # times the shallowest frequency, where every layer is two diffusion lengths thick
_LEAST_RANGE = 10  # of the candidates, whatever the stack
_MOST_ALIASING = 5  # times the frame rate; beyond it the camera's timing decides, not its noise
# Hz. Without a cable, such a camera is a USB one. It picks or averages its images from faster
# ones at uneven times, so its waves must stay well below half the frame rate.
_SLOW_CAMERA, _MOST_OF_SLOW_CAMERA = 9.5, 0.4
_LONGEST_EXPOSURE = 0.6  # periods; towards 1 the wave vanishes and its phase flips


def frequency_range(setup: Setup, seconds: float) -> tuple[float, float]:
    """The lowest and the highest burst that are worth a look."""
    figures, table = setup.figures, setup.table
    stack, deepest = before_calibration(setup.stack), setup.deepest_frequency
    known_back = stack.substrate.thickness is not None
    slowest = min(_SLOW, deepest / 4) if known_back else min(_SLOW_ON_ANY_SHEET, deepest)
    lowest = max(slowest, (FEWEST_PERIODS + table.settling_periods) / seconds)
    is_slow = figures.frame_rate < _SLOW_CAMERA and figures.timing is Timing.PATCH
    highest = min(
        _HIGHEST,
        figures.frame_rate * (_MOST_OF_SLOW_CAMERA if is_slow else _MOST_ALIASING),
        _LONGEST_EXPOSURE / max(figures.exposure, 1e-9),
    )
    useful = max(_THICK * setup.shallowest_frequency, _LEAST_RANGE * lowest)
    return lowest, min(highest / max(table.harmonics), useful)


def candidates(setup: Setup, seconds: float, *, above_noise: bool) -> planning.Candidates | None:
    """Those that fit into `seconds`. With `above_noise`, windows keep every pixel out of noise."""
    figures, table, harmonics = setup.figures, setup.table, setup.table.harmonics
    first, last = (math.floor(_PER_DECADE * math.log10(f)) for f in frequency_range(setup, seconds))
    near = (
        _resolvable_near(10 ** (n / _PER_DECADE), figures.frame_rate, table.waveform, harmonics)
        for n in range(max(first, _PER_DECADE * -3), last + 1)  # a recipe takes none below 1 mHz
    )
    if not (found := sorted({burst for burst in near if burst})):
        return None
    hertz, periods = np.array(found).T
    settling = np.array([setup.most_settling(frequency, seconds) for frequency in hertz])
    points = planning.design_points(setup.stack)
    waves, cost = (
        setup.waves(hertz, points),
        _short_window_cost(setup.most_settling(_SLOW, seconds) * _SLOW),
    )
    shape = (len(hertz), len(harmonics), points.shape[1])
    if above_noise:
        needed = waves.weakest.reshape(len(hertz), -1).max(axis=1) / NOISIEST**2 * hertz
        periods = np.maximum(periods, np.ceil(needed * cost(np.maximum(needed, periods))))
    return planning.Candidates(
        setup.stack,
        hertz,
        harmonics,
        settling=settling,
        shortest=periods / hertz,
        slopes=waves.slopes.reshape(*shape, -1),
        noise=waves.noise.reshape(shape),
        pooled_noise=(waves.pooled_noise + waves.patch_noise)[:, 0].reshape(shape[:2]),
        terms=setup.term_covariance(np.outer(hertz, harmonics).ravel()).reshape(2 * shape[:2]),
        floor=setup.floor,
        short_window_cost=cost,
    )


def neighbours(setup: Setup, frequency: float, seconds: float) -> Iterator[Step]:
    """Single bursts near this frequency, each with as many periods as fit into `seconds`."""
    rate, table = setup.figures.frame_rate, setup.table
    for near in _near(frequency, 2, _NEIGHBOURHOOD):
        settling = setup.most_settling(near, seconds)
        periods = math.floor((seconds - settling) * near + 1e-9)
        if (
            periods >= _fewest_periods(near, rate, table.waveform)
            and near <= frequency_range(setup, seconds)[1]
            and _is_safe(near, periods / near, rate, table.waveform, table.harmonics)
        ):
            yield setup.step(near, periods)


@lru_cache(maxsize=1024)
def _resolvable_near(
    target: float, frame_rate: float, waveform: Waveform, harmonics: tuple[int, ...]
) -> tuple[float, int] | None:
    """A frequency of few digits, and the fewest periods that resolve it with room to spare."""
    for stretch, digits in itertools.product((1, 1.5, 2), (2, 3)):
        for frequency in _near(target, digits, _NEAR):
            periods = math.ceil(stretch * _fewest_periods(frequency, frame_rate, waveform))
            if _is_safe(frequency, 0.8 * periods / frequency, frame_rate, waveform, harmonics):
                return frequency, periods
    return None


def _near(target: float, digits: int, reach: float) -> list[float]:
    """The numbers of so many digits within the factor `reach` of the target, the nearest first."""
    unit = 10.0 ** (math.floor(math.log10(target)) + 1 - digits)
    offsets = sorted(range(-80, 81), key=abs)
    near = (float(f"{(round(target / unit) + offset) * unit:.4g}") for offset in offsets)
    return [frequency for frequency in near if 1 / reach <= frequency / target <= reach]


def _is_safe(
    frequency: float, window: float, rate: float, waveform: Waveform, harmonics: tuple[int, ...]
) -> bool:
    """Whether it is resolved whatever the exact frame rate."""
    rates = (rate * (1 + RATE_TOLERANCE * np.linspace(-1, 1, 11))).tolist()
    return all(is_resolvable(frequency, exact, window, waveform, harmonics) for exact in rates)


def _fewest_periods(frequency: float, frame_rate: float, waveform: Waveform) -> int:
    return max(FEWEST_PERIODS, math.ceil(FEWEST_FRAMES[waveform] / frame_rate * frequency))


@lru_cache(maxsize=8)
def _short_window_cost(settling_periods: float) -> Callable[[np.ndarray], np.ndarray]:
    """Few periods are hard to tell from the warming. That hardly depends on the frequency."""
    periods = [3, 4, 5, 7, 10, 20, 40]
    factors = [phase_variance_factor(1.0, 23.3, n, settling=settling_periods) for n in periods]
    return lambda count: np.interp(count, periods, factors)
