"""The posterior of a stack's terms, given samples whose thickness is known."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from inversion.calibration.samples import (
    Sample,
    gauged_thickness,
    gauges_of,
    groups_of,
    owners,
    panels_of,
)
from inversion.posterior.estimate import changed_terms
from inversion.posterior.matrices import inverse
from inversion.posterior.objective import Fits, Objective
from inversion.posterior.solver import newton_step, solve
from inversion.priors import MISLABEL_WIDTH, Prior
from inversion.properties import with_properties
from inversion.stack import Stack

_TOLERANCE, _MOST_STEPS = 1e-3, 80  # in chi-square
# The model of a beam holds near one radius only, so it is made anew after a few steps.
_STEPS_UNDER_BEAM, _MOST_ROUNDS, _SETTLED = 10, 8, 0.01
_NARROWEST_BEAM = 1 / 9  # of the guess; the rings would lie beyond the model's reach


@dataclass(frozen=True)
class Errors:
    """Those of the samples, beyond what they state."""

    model_error: float = 0.0  # rad
    noise_factor: float = 1.0
    further_noise: float = 0.0  # rad
    gauge_share: float = 0.0  # of the thickness
    gauge_length: float = 0.0  # m
    mislabelled: tuple[str, ...] = ()  # panels whose known thickness means little
    stray: tuple[tuple[str, float], ...] = ()  # samples with further noise, and that in rad


@dataclass(frozen=True)
class Problem:
    guess: Stack
    prior: Prior
    samples: Sequence[Sample]
    errors: Errors

    def objective(self, about: Stack, thickness: Mapping[str, NDArray]) -> Objective:
        errors, samples = self.errors, self.samples
        groups = groups_of(self.guess, samples, thickness)
        stray = np.array([dict(errors.stray).get(s.name, 0.0) for s in samples])[owners(samples)]
        noise = np.hypot(
            errors.noise_factor * groups.noise, np.hypot(stray[:, None], errors.further_noise)
        )
        groups = replace(groups, noise=noise, common=errors.noise_factor * groups.common)
        gauges, panel = gauges_of(samples)
        further = np.hypot(errors.gauge_share, errors.gauge_length / gauges.thickness)
        further[np.isin(np.take(panels_of(samples), panel), errors.mislabelled)] = MISLABEL_WIDTH
        # A layer that is absent is exactly so.
        gauges = replace(
            gauges, spread=np.hypot(gauges.spread, further * (gauges.thickness > 1e-9))
        )
        return Objective(about, self.prior, groups, gauges, np.array([errors.model_error]))

    def solved(
        self,
        scenarios: Sequence[int],
        starts: NDArray,
        thickness: Mapping[str, NDArray] | None = None,
        tolerance: float = _TOLERANCE,
    ) -> "Solution":
        """The best of the descents from these starts (start, term), each in its scenario."""
        thickness = {**gauged_thickness(self.guess, self.samples), **(thickness or {})}
        chosen = np.array(scenarios)
        held = (self.prior.width[chosen] == 0) & ~self.prior.shared.any(axis=1)
        starts = np.where(held, self.prior.centre[chosen], starts)
        about, under_beam = self.stack_at(starts[0]), self.guess.beam_radius is not None
        objective = self.objective(about, thickness)
        unknowns = np.hstack([starts, objective.centre[chosen, objective.thickness]])
        for _ in range(_MOST_ROUNDS):
            fits = objective.at(chosen, 0 * chosen, unknowns)
            fits = solve(
                objective, fits, tolerance, _STEPS_UNDER_BEAM if under_beam else _MOST_STEPS
            )
            best = int(fits.log_evidence.argmax())
            found = Solution(self, objective, fits.only([best]))
            if not under_beam or np.abs(fits.unknowns - unknowns)[best].max() < _SETTLED:
                break
            about, unknowns = found.stack, fits.unknowns
            narrowest = _NARROWEST_BEAM * (self.guess.beam_radius or 0.0)
            about = replace(about, beam_radius=max(about.beam_radius or 0.0, narrowest))
            objective = self.objective(about, found.thickness)
        return found

    def stack_at(self, coordinates: NDArray) -> Stack:
        terms = changed_terms(self.guess, self.prior, coordinates, least=1e-12)
        return with_properties(self.guess, terms)


@dataclass(frozen=True)
class Solution:
    """The likeliest terms in one scenario."""

    problem: Problem
    objective: Objective
    fits: Fits  # of one component

    @property
    def scenario(self) -> int:
        return int(self.fits.scenario[0])

    @property
    def coordinates(self) -> NDArray:
        return self.fits.unknowns[0, self.objective.terms]

    @cached_property
    def stack(self) -> Stack:
        return self.problem.stack_at(self.coordinates)

    @property
    def shifts(self) -> dict[str, float]:
        """From the guess, of the terms that were free."""
        prior = self.problem.prior
        away = self.coordinates - prior.centre[self.scenario]
        free = (prior.width[self.scenario] > 0) | prior.shared.any(axis=1)
        return {name: float(away[i]) for i, name in enumerate(prior.names) if free[i]}

    @property
    def thickness(self) -> dict[str, NDArray]:
        """By panel."""
        each = self.objective.thickness_at(self.fits.unknowns[0])
        return dict(zip(panels_of(self.problem.samples), each, strict=True))

    @cached_property
    def covariance(self) -> NDArray:
        """Of all unknowns."""
        return inverse(self.fits.information + self.fits.precision)[0]

    @property
    def cost(self) -> float:
        return float(self.fits.cost[0])

    @property
    def chi_square(self) -> float:
        return float(self.fits.chi_square[0])

    @property
    def freedom(self) -> float:
        """What `chi_square` is expected to be."""
        fitted = np.sum(self.covariance * self.fits.information[0])
        return float(self.objective.groups.usable.sum() - fitted)

    @property
    def residual(self) -> NDArray:
        """(group, frequency), rad"""
        return self.fits.residual[0].reshape(self.objective.groups.phase.shape)

    @property
    def rms(self) -> float:
        """Of the residuals, in radians. Noisy points count for less."""
        groups = self.objective.groups
        weight = groups.usable / (groups.noise**2 + groups.common**2)
        return math.sqrt(np.average(self.residual**2, weights=weight))

    def refitted(self, scenario: int | None = None, **changes: object) -> "Solution":
        """From here, with these fields of the problem changed."""
        problem = replace(self.problem, **changes)  # type: ignore[arg-type]
        scenario = self.scenario if scenario is None else scenario
        return problem.solved([scenario], self.coordinates[None], self.thickness)

    def linearised(self, scenario: int | None = None, **changes: object) -> "Solution":
        """As `refitted`, but it stays where it is."""
        problem = replace(self.problem, **changes)  # type: ignore[arg-type]
        about, fits = self.objective.stack, self.fits
        objective = problem.objective(about, self.thickness)
        if scenario is None and problem.prior is self.problem.prior:
            known = fits.residual, fits.slopes
            return Solution(
                problem,
                objective,
                objective.at(fits.scenario, fits.model_error, fits.unknowns, known),
            )
        chosen = fits.scenario if scenario is None else np.array([scenario])
        return Solution(problem, objective, objective.at(chosen, fits.model_error, fits.unknowns))

    @property
    def log_evidence(self) -> float:
        """At the minimum, which a linear model predicts from here."""
        return float(self.fits.log_evidence[0] + newton_step(self.objective, self.fits)[1][0] / 2)


def holding(prior: Prior, names: Collection[str]) -> Prior:
    free = np.array([name not in names for name in prior.names])
    return replace(prior, width=prior.width * free, shared=prior.shared * free[:, None])
