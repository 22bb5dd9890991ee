"""Least squares for a stack's terms, on samples whose thickness is known."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from inversion.calibration.samples import Points, Sample
from inversion.model import with_scaled_properties
from inversion.properties import values_of
from inversion.stack import Stack
from inversion.terms import EFFECTS, coordinate

GUESS_STD = math.log(3)  # of the logarithm of a property before calibration
_FARTHEST = math.log(200)  # that a property or a thickness may move
_FARTHEST_RADIUS = math.log(9)  # a far narrower beam would leave the rings beyond the model's reach
_FARTHEST_EFFECT = 16.0  # in usual sizes; a larger one would stand in for something else
_TAIL = 3.0  # degrees of freedom of Student's t, for a width that is a rule of thumb


@dataclass(frozen=True)
class Guess:
    """What is believed before the samples are seen. Shifts are of `inversion.terms.coordinate`."""

    stack: Stack
    widths: Mapping[str, float] = field(default_factory=dict)  # those that are not `GUESS_STD`
    long_tailed: Collection[str] = ()

    def at(self, shifts: Mapping[str, float]) -> Stack:
        return with_scaled_properties(self.stack, dict(shifts))

    def limits(self, name: str) -> tuple[float, float]:
        if name in EFFECTS:
            return -coordinate(name, values_of(self.stack)[name]), _FARTHEST_EFFECT
        farthest = _FARTHEST_RADIUS if name == "beam_radius" else _FARTHEST
        return -farthest, farthest


@dataclass(frozen=True)
class Solution:
    """The best fit of some terms. The guesses count as weak knowledge of them."""

    guess: Guess
    points: Points
    shifts: dict[str, float]  # from the guess, of the terms that were free
    offsets: NDArray  # (fitted layer, sample): ln(fitted / known thickness)
    residual: NDArray  # (point), rad
    whitened: NDArray  # (point)
    surprise: float  # the chi-square of the shifts, against the guess
    objective: float  # with that of the phases and of the known thicknesses
    occam: float  # twice the logarithm of the factor by which the fit narrows the guesses
    covariance: NDArray  # of the shifts
    step: NDArray  # from the shifts to the minimum, if the model were linear
    fitted_terms: float  # how many the data decide, rather than the guesses
    fitted_thicknesses: float

    @property
    def stack(self) -> Stack:
        return self.guess.at(self.shifts)

    @property
    def chi_square(self) -> float:
        return float(self.whitened @ self.whitened)

    @property
    def freedom(self) -> float:
        """What `chi_square` is expected to be."""
        return len(self.residual) - self.fitted_terms - self.fitted_thicknesses

    @property
    def rms(self) -> float:
        """Of the residuals, in radians. Noisy points count for less."""
        return math.sqrt(np.average(self.residual**2, weights=self.points.noise**-2))

    def refitted(self, samples: Sequence[Sample]) -> "Solution":
        """On the same samples, with other uncertainties."""
        return solve(self.guess, samples, list(self.shifts), self.shifts, self.offsets)


class Problem:
    """The unknowns are the terms' shifts, then each uncertain thickness's offset.

    Each is in units of its uncertainty before the fit.
    """

    def __init__(self, guess: Guess, samples: Sequence[Sample], free: Sequence[str]) -> None:
        self.guess, self.free, self.points = guess, list(free), Points(samples)
        self.known = np.array([s.thickness for s in samples]).T
        spread = np.array([s.spread for s in samples]).T
        self.uncertain = np.nonzero((spread > 0) & (self.known > 0))
        self.scale = np.append(
            [guess.widths.get(n, GUESS_STD) for n in free], spread[self.uncertain]
        )
        self._long_tailed = np.flatnonzero([name in guess.long_tailed for name in free])

    def split(self, x: NDArray) -> tuple[dict[str, float], NDArray]:
        values = x * self.scale
        offsets = np.zeros(self.known.shape)
        offsets[self.uncertain] = values[len(self.free) :]
        return dict(zip(self.free, values.tolist(), strict=False)), offsets

    def state(self, x: NDArray) -> tuple[Stack, NDArray]:
        shifts, offsets = self.split(x)
        return self.guess.at(shifts), self.known * np.exp(offsets)

    def residuals(self, x: NDArray) -> NDArray:
        """Those of the phases, then those of the unknowns."""
        residual = self.points.residual(*self.state(x))
        return np.concatenate([self.points.whiten(residual[:, None])[:, 0], self._prior(x)[0]])

    def jacobian(self, x: NDArray) -> NDArray:
        slopes, count = self.points.slopes(*self.state(x), self.free), len(self.free)
        layer, sample = self.uncertain
        by_thickness = slopes[:, count + layer] * (self.points.sample[:, None] == sample)
        columns = np.hstack([slopes[:, :count], by_thickness]) * self.scale
        return np.vstack([self.points.whiten(columns), np.diag(self._prior(x)[1])])

    def _prior(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Residuals whose squares are what the guess charges for `x`, and their slopes."""
        residual, slope = x.copy(), np.ones(len(x))
        squares = np.maximum(x[self._long_tailed] ** 2 / _TAIL, 1e-12)
        shrink = np.sqrt(np.log1p(squares) / squares)
        residual[self._long_tailed] *= shrink
        slope[self._long_tailed] = 1 / (shrink * (1 + squares))
        return residual, slope

    def descend(self, x: NDArray, most_steps: int, tolerance: float) -> tuple[NDArray, float]:
        limits = np.tile([-_FARTHEST, _FARTHEST], (len(x), 1))
        limits[: len(self.free)] = [self.guess.limits(name) for name in self.free]
        low, high = limits.T / self.scale
        margin = 1e-3 * np.minimum(high - low, 1)  # the method needs a start inside its bounds
        found = least_squares(
            self.residuals,
            np.clip(x, low + margin, high - margin),
            self.jacobian,
            bounds=(low, high),
            x_scale=np.minimum(high, 1e3),
            ftol=tolerance,
            max_nfev=most_steps,
        )
        return found.x, 2 * found.cost


def solve(
    guess: Guess,
    samples: Sequence[Sample],
    free: Sequence[str],
    shifts: Mapping[str, float],
    offsets: NDArray | None = None,
    *,
    descend: bool = True,
) -> Solution:
    """The nearest minimum from these shifts and offsets, or else the state right at them."""
    problem, count = Problem(guess, samples, free), len(free)
    offsets = np.zeros(problem.known.shape) if offsets is None else offsets
    x = np.concatenate([[shifts.get(name, 0.0) for name in free], offsets[problem.uncertain]])
    x = x / problem.scale
    if descend:
        # The effects trade along curved valleys, where the last of the descent changes nothing.
        x = problem.descend(x, 80, 1e-3 if EFFECTS.keys() & set(free) else 1e-5)[0]
    residuals, jacobian = problem.residuals(x), problem.jacobian(x)
    # The normal matrix is too ill-conditioned to invert.
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    root = (right.T / singular * problem.scale[:, None])[:count]
    decided = 1 - (left[-len(x) :] ** 2).sum(axis=1)
    found, offsets = problem.split(x)
    return Solution(
        guess,
        problem.points,
        found,
        offsets,
        residual=problem.points.residual(*problem.state(x)),
        whitened=residuals[: -len(x)],
        surprise=float(np.square(residuals[-len(x) :][:count]).sum()),
        objective=float(residuals @ residuals),
        occam=2 * float(np.log(singular / np.diag(jacobian[-len(x) :])).sum()),
        covariance=root @ root.T,
        step=-root @ (left.T @ residuals),
        fitted_terms=float(decided[:count].sum()),
        fitted_thicknesses=float(decided[count:].sum()),
    )
