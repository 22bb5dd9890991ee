"""The one burst for a part that travels through the light, and the highest speed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from _coatwave_errors import InputError
from acquisition import Step
from coatwave.config.motion import per_minute
from coatwave.config.sweep import DEFAULT_SECONDS, Precision
from coatwave.planning.setup import NOISIEST, Setup
from inversion import planning
from processing.motion.travel import FEWEST_PERIODS, variance_factor

_WANTED_PERIODS = 2.0  # in the light, of a proposal
_CANDIDATES = 60  # frequencies
_SPEEDS = np.geomspace(1e-3, 50, 220)  # m/s


@dataclass(frozen=True)
class Crossing:
    """One frequency at one speed. Uncertainties are those of one pixel or bin, from noise."""

    frequency: float  # Hz
    periods: float  # in the light
    scatter: float  # m, of the total at its nominal thickness
    worst: float  # m, of any layer within its bounds
    worst_share: float

    def reaches(self, precision: Precision) -> bool:
        return (self.worst_share if precision.relative else self.worst) <= precision.value


class Line:
    """A recipe's [motion] on a rig."""

    def __init__(self, setup: Setup) -> None:
        motion = setup.recipe.tables.motion
        if motion is None or not motion.speed or motion.light_length is None:
            raise InputError(
                f"{setup.recipe.origin}, motion: choosing a frequency needs the speed and the "
                'length of the light along the travel, as in speed = "30 m/min" and '
                'light_length = "240 mm".'
            )
        self.setup, self.speed, self.light_length = setup, motion.speed, motion.light_length
        highest = setup.figures.frame_rate / 2 / max(setup.table.harmonics)
        lowest = min(setup.deepest_frequency / 30, highest / 10)
        grid = {float(f"{x:.3g}") for x in np.geomspace(lowest, highest, _CANDIDATES)}
        table = setup.table
        steps = (Step(f, 0.0, max(2.0, 6 / f), table.waveform) for f in sorted(grid))
        self._frequencies = [step.frequency for step in steps if setup.resolves(step)]
        self._points = planning.design_points(setup.stack)
        self._waves = {f: setup.waves(np.array([f]), self._points) for f in self._frequencies}

    def crossing(self, frequency: float, speed: float) -> Crossing:
        seconds = self.light_length / speed
        waves = self._waves.get(frequency) or self.setup.waves(np.array([frequency]), self._points)
        cost = variance_factor(frequency * seconds) / seconds
        variance = waves.part_noise * cost + self.setup.floor
        variance[waves.weakest * cost > (4 * NOISIEST) ** 2] = np.inf  # lost in noise
        spans = np.ptp([layer.bounds for layer in self.setup.stack.layers if layer.bounds], axis=1)
        information = np.einsum("fpa,fpb,fp->pab", waves.slopes, waves.slopes, 1 / variance)
        std = planning.output_std(np.linalg.inv(information + np.diag(spans**-2.0)))
        shares = std / planning.with_total(self._points.T)
        return Crossing(frequency, frequency * seconds, std[0, -1], std.max(), shares.max())

    def best(self, speed: float) -> Crossing | None:
        """None if the camera can follow no frequency that is high enough for this speed."""
        for periods in (_WANTED_PERIODS, FEWEST_PERIODS):
            usable = [f for f in self._frequencies if f * self.light_length >= periods * speed]
            if usable:
                return min((self.crossing(f, speed) for f in usable), key=lambda x: x.worst_share)
        return None

    def proposal(self) -> Crossing:
        if (best := self.best(self.speed)) is None:
            highest = max(self._frequencies, default=0.0)
            raise InputError(too_fast(self.speed, highest, self.light_length, "a faster camera"))
        return best

    def highest_speed(self, precision: Precision) -> tuple[float, Crossing] | None:
        """With the frequency that goes with it; None if no speed reaches the precision."""
        low, high, found = -1, len(_SPEEDS), None
        while high - low > 1:
            middle = (low + high) // 2
            if (best := self.best(_SPEEDS[middle])) and best.reaches(precision):
                low, found = middle, (float(_SPEEDS[middle]), best)
            else:
                high = middle
        return found


def fastest(frequency: float, light_length: float) -> float:
    """In m/s."""
    return frequency * light_length / FEWEST_PERIODS


def too_fast(
    speed: float, frequency: float, length: float, remedy: str = "a higher frequency"
) -> str:
    return (
        f"The line is too fast. At {per_minute(speed)} a point spends "
        f"{frequency * length / speed:.2g} periods of {frequency:g} Hz in {length * 1e3:.0f} mm of "
        f"light, and {FEWEST_PERIODS:g} are needed. The limit is "
        f"{per_minute(fastest(frequency, length))}. Use {remedy} or a longer light."
    )


def travel_step(setup: Setup, image_length: float, chosen: float | None = None) -> Step:
    """The burst, which lasts until the part has passed. `chosen` is a reference's frequency."""
    table, motion = setup.table, setup.recipe.tables.motion
    assert motion is not None
    if table.listed:
        frequency, periods, _ = table.listed[0]
    else:
        frequency = chosen or Line(setup).proposal().frequency
        periods = math.ceil((table.duration or DEFAULT_SECONDS) * frequency)
    if (
        motion.speed
        and motion.light_length
        and motion.speed > fastest(frequency, motion.light_length)
    ):
        raise InputError(
            f"{setup.recipe.origin}: {too_fast(motion.speed, frequency, motion.light_length)}"
        )
    step = setup.step(frequency, periods)
    if motion.speed and motion.length and not table.periods:
        return lasting(step, (motion.length + image_length) / motion.speed)
    return step


def lasting(step: Step, seconds: float) -> Step:
    """With whole periods, and enough of them for the reference."""
    return replace(step, duration=max(math.ceil(seconds * step.frequency), 8) / step.frequency)
