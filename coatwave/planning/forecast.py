"""What a given sweep will deliver: uncertainties from the model, flags from the real fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from acquisition import Step
from coatwave.config.regions import TOTAL
from coatwave.planning.setup import Setup, Waves
from inversion import Fit, Flag, invert, planning
from processing import check_frequency, is_resolvable, phase_variance_factor

_MOST_FRAMES = 2500  # in a longer window the lock-in's cost has stopped changing
_TRIALS = 128
_FEW = 0.02  # share of the bounds
# The fit flags a rival within 3 standard deviations. Noise seldom brings in one from beyond 5.
_RIVAL_REACH = 5 / 3

_remembered_factor = lru_cache(maxsize=1024)(phase_variance_factor)


def periods_of(step: Step) -> int:
    return round(step.duration * step.frequency)


@dataclass(frozen=True)
class Forecast:
    """For one pixel, or one bin of them. Outputs and points are as in `inversion.planning`."""

    setup: Setup
    steps: Sequence[Step]
    left_out: Sequence[int] = ()  # indices of measured frequencies that the fit does not use

    @property
    def seconds(self) -> float:
        """Settling included."""
        return sum(step.settling + step.duration for step in self.steps)

    @property
    def names(self) -> list[str]:
        layers = [layer.name for layer in self.setup.stack.fitted]
        return [*layers, TOTAL] if len(layers) > 1 else layers

    @cached_property
    def frequencies(self) -> np.ndarray:
        return self._used(np.outer(self._bursts, self.setup.table.harmonics).ravel())

    @cached_property
    def points(self) -> np.ndarray:
        return planning.design_points(self.setup.stack)

    @cached_property
    def waves(self) -> Waves:
        return self._waves(self.points)

    @cached_property
    def phase_std(self) -> np.ndarray:
        """(frequency, point)"""
        return self._phase_std(self.waves)

    @property
    def pixel_phase_std(self) -> np.ndarray:
        """(frequency,): the most that one unbinned pixel has, on the part or the reference."""
        return np.sqrt(self.waves.weakest.max(axis=1) * self._cost)

    @cached_property
    def covariance(self) -> np.ndarray:
        """(point, fitted layer, fitted layer)"""
        return self._covariance(self.waves)

    @cached_property
    def std(self) -> np.ndarray:
        """(point, output) in metres, without the calibration's part."""
        return planning.output_std(self.covariance)

    @property
    def scatter(self) -> np.ndarray:
        """(output,): the part of the nominal's `std` that differs from pixel to pixel."""
        shared = self.waves.patch_noise[:, 0] * self._cost + self.setup.floor
        return planning.output_std(self.covariance[0] - self._gain * shared @ self._gain.T)

    def std_at(self, points: np.ndarray) -> np.ndarray:
        """As `std`, at any thickness (fitted layer, point)."""
        return planning.output_std(self._covariance(self._waves(points)))

    @property
    def relative_std(self) -> np.ndarray:
        return self.std / planning.percent_scale(self.setup.stack, self.points)

    @cached_property
    def systematic_std(self) -> np.ndarray:
        """(output,): the calibration's part, at the nominal thickness."""
        stack, phase = self.setup.stack, self.waves.phase[:, 0]
        fit = invert(stack, self.frequencies, phase, self.phase_std[:, 0])
        return np.append(fit.thickness_systematic_std, fit.total_systematic_std)[: len(self.names)]

    def bias(self, phase_error: np.ndarray) -> np.ndarray:
        """(output,): what an error in the phases does to the nominal thickness."""
        return planning.with_total(self._gain @ phase_error)

    @cached_property
    def ambiguous(self) -> float:
        """The share of the bounds at which another thickness could be taken for the true one."""
        flags = self._clean_fit(_RIVAL_REACH).flags
        return float(np.mean(flags & Flag.AMBIGUOUS != 0))

    @cached_property
    def unresolved(self) -> float:
        """The share of the bounds at which the phases say too little about some layer."""
        return float(np.mean(self._clean_fit(1.0).flags & Flag.NOT_RESOLVED != 0))

    @property
    def is_clear(self) -> bool:
        """Whether every layer comes out, at nearly every thickness within the bounds."""
        return not self.ambiguous and self.unresolved <= _FEW

    @cached_property
    def sound(self) -> tuple[float, float]:
        """The shares of noisy trials over the bounds with every layer sound, and with the total."""
        phase, std = (np.tile(values, 4) for values in self._trials)
        noisy = phase + std * np.random.default_rng(0).standard_normal(phase.shape)
        fit = invert(self.setup.stack, self.frequencies, noisy, std)
        return float(np.mean(fit.flags == 0)), float(np.mean(fit.total_flags == 0))

    @property
    def _gain(self) -> np.ndarray:
        """(fitted layer, frequency): how the fitted nominal thickness follows each phase."""
        return self.covariance[0] @ self.waves.slopes[:, 0].T / self.phase_std[:, 0] ** 2

    def _clean_fit(self, inflation: float) -> Fit:
        phase, std = self._trials
        stack = replace(self.setup.stack, calibrated=None)
        return invert(stack, self.frequencies, phase, inflation * std)

    @cached_property
    def _trials(self) -> tuple[np.ndarray, np.ndarray]:
        stack = self.setup.stack
        shares = planning.halton(len(stack.fitted), _TRIALS)
        waves = self._waves(planning.spread_points(stack, shares))
        return waves.phase, self._phase_std(waves)

    @property
    def _bursts(self) -> np.ndarray:
        return np.array([step.frequency for step in self.steps])

    def _used(self, values: np.ndarray) -> np.ndarray:
        return np.delete(values, list(self.left_out), axis=0)

    def _waves(self, points: np.ndarray) -> Waves:
        waves = self.setup.waves(self._bursts, points)
        return Waves(*(self._used(values) for values in vars(waves).values()))

    def _covariance(self, waves: Waves) -> np.ndarray:
        slopes = waves.slopes.transpose(1, 2, 0)
        return planning.covariance(self.setup.stack, slopes, self._phase_std(waves).T ** 2)

    def _phase_std(self, waves: Waves) -> np.ndarray:
        return np.sqrt(waves.noise * self._cost[:, None] + self.setup.floor)

    @cached_property
    def _cost(self) -> np.ndarray:
        """(frequency,): the lock-in's variance factor over the window's length."""
        rate, harmonics = self.setup.figures.frame_rate, self.setup.table.harmonics
        costs = [
            _variance_factor(step, rate, harmonics, harmonic) / step.duration
            for step in self.steps
            for harmonic in harmonics
        ]
        return self._used(np.array(costs))


def check_step(setup: Setup, step: Step) -> None:
    """Raise InputError, with a remedy, where the lock-in would refuse it."""
    harmonics = setup.table.harmonics
    _variance_factor(step, setup.figures.frame_rate, harmonics, harmonics[0])


def _variance_factor(
    step: Step, frame_rate: float, harmonics: tuple[int, ...], harmonic: int
) -> float:
    # The work is bounded: slow waves do with fewer frames, and fast ones with fewer seconds.
    rate = min(frame_rate, 101.3 * step.frequency)
    window = min(step.duration, _MOST_FRAMES / rate)
    check_frequency(step.frequency, frame_rate, step.duration, step.waveform, harmonics)
    if not is_resolvable(step.frequency, rate, window, step.waveform, harmonics):
        return 1.0  # it takes the whole of a very long window
    return _remembered_factor(
        step.frequency,
        rate,
        window,
        step.waveform,
        harmonics,
        settling=step.settling,
        harmonic=harmonic,
    )
