"""What a given sweep will deliver: uncertainties from the model, flags from the real fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acquisition import Step, Timing
from coatwave.config.regions import TOTAL
from coatwave.planning import windows
from coatwave.planning.setup import Setup, Waves
from inversion import Fit, Flag, invert, planning
from inversion.posterior import Groups, estimate
from inversion.priors import lag_drift
from inversion.sources import NOISE

_TRIALS = 128
_FEW = 0.02  # share of the bounds
# The fit flags a rival within 3 standard deviations. Noise seldom brings in one from beyond 5.
_RIVAL_REACH = 5 / 3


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

    @property
    def nominal(self) -> np.ndarray:
        """(output,)"""
        return planning.with_total(self.points[:, 0])

    @property
    def has_spare_frequency(self) -> bool:
        return len(self.frequencies) > len(self.setup.stack.fitted)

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
        """(point, output) in metres, from noise alone."""
        return planning.output_std(self.covariance)

    @property
    def scatter(self) -> np.ndarray:
        """(output,): the part of the nominal's `std` that differs from pixel to pixel."""
        shared = self._gain * self._common @ self._gain.T
        return planning.output_std(self.covariance[0] - shared)

    def std_at(self, points: np.ndarray) -> np.ndarray:
        """As `std`, at any thickness (fitted layer, point)."""
        return planning.output_std(self._covariance(self._waves(points)))

    @property
    def relative_std(self) -> np.ndarray:
        return self.std / planning.percent_scale(self.setup.stack, self.points)

    def pooled(self, points: np.ndarray) -> Groups:
        """The mean phases of one part at each thickness (fitted layer, point), as predicted."""
        waves, figures = self._waves(points), self.setup.figures
        lag = 0.0 if figures.timing is Timing.PATCH else figures.source_lag
        return Groups(
            self.frequencies,
            waves.phase.T,
            np.sqrt(waves.pooled_noise.T * self._cost),
            np.sqrt(self._common),
            points.T,
            drift=lag_drift(self.frequencies, lag),
        )

    @cached_property
    def budget(self) -> dict[str, np.ndarray]:
        """By source, what all pixels of the nominal part share: (output,) in metres."""
        shares = estimate(self.setup.stack, self.pooled(self.points[:, :1])).budget
        return {source: x[0, : len(self.names)] * self.nominal for source, x in shares.items()}

    @property
    def systematic_std(self) -> np.ndarray:
        """(output,): the budget without its noise."""
        return np.sqrt(sum(std**2 for source, std in self.budget.items() if source != NOISE))

    @property
    def total_std(self) -> np.ndarray:
        """(output,): the whole uncertainty of a pixel of the nominal part."""
        return np.sqrt(self.scatter**2 + sum(std**2 for std in self.budget.values()))

    def score(self, loss: planning.Loss) -> float:
        """Lower is better."""
        return float(loss(self.std, self._rough_systematic_std))

    @cached_property
    def _rough_systematic_std(self) -> np.ndarray:
        variance = self.waves.pooled_noise[:, 0] * self._cost + self._common
        errors = self.setup.term_covariance(self.frequencies)
        return planning.systematic_std(
            self.setup.stack, self.waves.slopes[:, 0].T, variance, errors
        )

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
        fit = invert(self.setup.held, self.frequencies, noisy, std)
        return float(np.mean(fit.flags == 0)), float(np.mean(fit.total_flags == 0))

    @property
    def _gain(self) -> np.ndarray:
        """(fitted layer, frequency): how the fitted nominal thickness follows each phase."""
        return self.covariance[0] @ self.waves.slopes[:, 0].T / self.phase_std[:, 0] ** 2

    def _clean_fit(self, inflation: float) -> Fit:
        phase, std = self._trials
        return invert(self.setup.held, self.frequencies, phase, inflation * std)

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
        return np.sqrt(waves.noise * self._cost[:, None] + self._floor[:, None])

    @property
    def _common(self) -> np.ndarray:
        """(frequency,): the variance that all pixels share."""
        return np.asarray(self.waves.patch_noise[:, 0] * self._cost + self._floor)

    @cached_property
    def _floor(self) -> np.ndarray:
        """(frequency,): the variance that no amount of light removes."""
        setup, figures = self.setup, self.setup.figures
        rig = figures.frame_rate, setup.table.harmonics, figures.exposure, figures.lag
        leaks = self._used(np.ravel([windows.leaks(step, *rig) for step in self.steps]))
        return np.asarray(setup.floor + leaks * (1 + 1 / setup.recipe.tables.reference.repeats))

    @cached_property
    def _cost(self) -> np.ndarray:
        """(frequency,): the lock-in's variance factor over the window's length."""
        rate, harmonics = self.setup.figures.frame_rate, self.setup.table.harmonics
        costs = [
            windows.variance_factor(step, rate, harmonics, harmonic) / step.duration
            for step in self.steps
            for harmonic in harmonics
        ]
        return self._used(np.array(costs))
