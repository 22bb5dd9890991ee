"""Least squares for a stack's properties, on samples whose thickness is known."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from inversion.model import response, response_and_slope, with_scaled_properties
from inversion.stack import Stack

GUESS_STD = math.log(3)  # of the logarithm of a property before calibration
_FARTHEST = math.log(200)  # that a property or a thickness may move
_FARTHEST_RADIUS = math.log(9)  # a far narrower beam would leave the rings beyond the model's reach
_STEP = 1e-7  # in ln(property), for slopes
_COARSE = math.radians(0.2)  # the search's noise: finer valleys are slow to follow
_TRIALS_PER_START = 16
_SEARCH_REACH = math.log(5)


@dataclass(frozen=True)
class Sample:
    """A piece of known thickness. Under a beam it is seen in several rings; else in one."""

    name: str
    frequencies: NDArray  # Hz
    phase: NDArray  # (frequency, ring), rad; NaN where there is none
    noise: NDArray  # (frequency, ring), rad
    thickness: NDArray  # (fitted layer), m
    spread: NDArray  # (fitted layer): the uncertainty of ln(thickness)
    distance: NDArray  # (ring), m from the axis of a beam
    common: NDArray  # (frequency), rad: an error shared by all samples of the same `run`
    run: str = ""
    reference: Stack | None = None  # whose modelled phase, under its beam, `phase` contains

    def noisier(self, factor: float) -> "Sample":
        return replace(self, noise=self.noise * factor, common=self.common * factor)

    def vaguer(self, spread: float) -> "Sample":
        return replace(self, spread=np.hypot(self.spread, spread))


def _farthest(name: str) -> float:
    return _FARTHEST_RADIUS if name == "beam_radius" else _FARTHEST


def reference_shift(
    reference: Stack | None, beam_radius: float | None, frequencies: NDArray, distance: NDArray
) -> NDArray:
    """What a corrected phase (frequency, ring) gains if the beam really has this radius."""
    if reference is None or reference.beam_radius == beam_radius:
        return np.zeros((len(frequencies), len(distance)))
    really = response(replace(reference, beam_radius=beam_radius), frequencies, distance=distance)
    return np.angle(really / response(reference, frequencies, distance=distance))


class Points:
    """All phases of some samples as one list, and the model at each of them."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.frequencies = np.unique(np.concatenate([s.frequencies for s in samples]))
        self.distance = np.concatenate([s.distance for s in samples])
        self._owner = np.repeat(np.arange(len(samples)), [len(s.distance) for s in samples])
        runs = [s.run for s in samples]
        columns = []
        for index, s in enumerate(samples):
            rows, rings = np.nonzero(np.isfinite(s.phase) & np.isfinite(s.noise))
            at = np.searchsorted(self.frequencies, s.frequencies[rows])
            group = runs.index(s.run) * len(self.frequencies) + at
            ring = np.searchsorted(self._owner, index) + rings
            columns.append(
                (at, ring, group, s.phase[rows, rings], s.noise[rows, rings], s.common[rows])
            )
        self.row, self.ring, group, self.phase, self.noise, common = map(
            np.concatenate, zip(*columns, strict=True)
        )
        self.sample = self._owner[self.ring]
        self.total = np.array([s.thickness.sum() for s in samples])[self.sample]
        self._references = {
            reference: np.array([s.reference == reference for s in samples])[self.sample]
            for reference in {s.reference for s in samples} - {None}
        }
        self._shifts: dict[float | None, NDArray] = {}
        self._shared = None
        if common.any():
            # The inverse square root of 1 + uuᵀ is 1 − uuᵀ / (n² + n), with n² = 1 + uᵀu.
            share = common / self.noise
            norm = np.sqrt(1 + np.bincount(group, share**2))[group]
            self._shared = csr_array(
                (share / np.sqrt(norm**2 + norm), (group, np.arange(len(group))))
            )

    def compare(self, stack: Stack, thickness: NDArray) -> tuple[NDArray, NDArray]:
        """Measured minus modelled phase (point), and the model's slope (fitted layer, point).

        `thickness` is (fitted layer, sample), and the slope is by its logarithm.
        """
        columns = thickness[:, self._owner]
        values, slope = response_and_slope(stack, self.frequencies, columns, distance=self.distance)
        measured = self.phase + self._shift(stack.beam_radius)
        residual = np.angle(np.exp(1j * measured) / values[self.row, self.ring])
        return residual, (slope * columns[:, None])[:, self.row, self.ring]

    def whiten(self, values: NDArray) -> NDArray:
        """(point, column) in radians, as independent errors of unit variance."""
        scaled = values / self.noise[:, None]
        if self._shared is None:
            return scaled
        return scaled - self._shared.T @ (self._shared @ scaled)

    def _shift(self, beam_radius: float | None) -> NDArray:
        if beam_radius not in self._shifts:
            shift = self._shifts[beam_radius] = np.zeros(len(self.row))
            for reference, chosen in self._references.items():
                grid = reference_shift(reference, beam_radius, self.frequencies, self.distance)
                shift[chosen] = grid[self.row, self.ring][chosen]
        return self._shifts[beam_radius]


@dataclass(frozen=True)
class Solution:
    """The best fit of some properties. The guesses count as weak knowledge of them."""

    points: Points
    shifts: dict[str, float]  # ln(property / guess), of those that were free
    offsets: NDArray  # (fitted layer, sample): ln(fitted / known thickness)
    residual: NDArray  # (point), rad
    whitened: NDArray  # (point)
    cost: float  # chi-square of the phases and of the known thicknesses
    covariance: NDArray  # of the shifts
    step: NDArray  # from the shifts to the minimum, if the model were linear
    fitted_properties: float  # how many the data decide, rather than the guesses
    fitted_thicknesses: float

    @property
    def chi_square(self) -> float:
        return float(self.whitened @ self.whitened)

    @property
    def freedom(self) -> float:
        """What `chi_square` is expected to be."""
        return len(self.residual) - self.fitted_properties - self.fitted_thicknesses

    @property
    def rms(self) -> float:
        """Of the residuals, in radians. Noisy points count for less."""
        return math.sqrt(np.average(self.residual**2, weights=self.points.noise**-2))

    @property
    def astray(self) -> bool:
        return any(abs(shift) > 0.98 * _farthest(name) for name, shift in self.shifts.items())

    @property
    def objective(self) -> float:
        return self.cost + sum((shift / GUESS_STD) ** 2 for shift in self.shifts.values())


class _Problem:
    """The unknowns are the properties' shifts, then each uncertain thickness's offset.

    Each is in units of its uncertainty before the fit.
    """

    def __init__(self, guess: Stack, samples: Sequence[Sample], free: Sequence[str]) -> None:
        self.guess, self.free, self.points = guess, list(free), Points(samples)
        self.known = np.array([s.thickness for s in samples]).T
        spread = np.array([s.spread for s in samples]).T
        self.loose = np.nonzero((spread > 0) & (self.known > 0))
        self.scale = np.concatenate([np.full(len(free), GUESS_STD), spread[self.loose]])

    def split(self, x: NDArray) -> tuple[dict[str, float], NDArray]:
        values = x * self.scale
        offsets = np.zeros(self.known.shape)
        offsets[self.loose] = values[len(self.free) :]
        return dict(zip(self.free, values.tolist(), strict=False)), offsets

    def compare(self, shifts: dict[str, float], offsets: NDArray) -> tuple[NDArray, NDArray]:
        stack = with_scaled_properties(self.guess, shifts)
        return self.points.compare(stack, self.known * np.exp(offsets))

    def residuals(self, x: NDArray) -> NDArray:
        residual = self.compare(*self.split(x))[0]
        return np.concatenate([self.points.whiten(residual[:, None])[:, 0], x])

    def jacobian(self, x: NDArray) -> NDArray:
        shifts, offsets = self.split(x)
        residual, slope = self.compare(shifts, offsets)
        moved = [self.compare(shifts | {n: shifts[n] + _STEP}, offsets)[0] for n in self.free]
        layer, sample = self.loose
        by_thickness = -slope[layer] * (self.points.sample == sample[:, None])
        columns = np.vstack([(np.array(moved) - residual) / _STEP, by_thickness]).T
        return np.vstack([self.points.whiten(columns * self.scale), np.eye(len(x))])

    def descend(self, x: NDArray, most_steps: int, tolerance: float) -> tuple[NDArray, float]:
        limit = np.full(len(x), _FARTHEST)
        limit[: len(self.free)] = [_farthest(name) for name in self.free]
        limit /= self.scale
        found = least_squares(
            self.residuals,
            np.clip(x, -0.99 * limit, 0.99 * limit),
            self.jacobian,
            bounds=(-limit, limit),
            x_scale=np.minimum(limit, 1e3),
            ftol=tolerance,
            max_nfev=most_steps,
        )
        return found.x, 2 * found.cost


def solve(
    guess: Stack,
    samples: Sequence[Sample],
    free: Sequence[str],
    shifts: Mapping[str, float],
    offsets: NDArray | None = None,
    *,
    descend: bool = True,
) -> Solution:
    """The nearest minimum from these shifts and offsets, or else the state right at them."""
    problem, count = _Problem(guess, samples, free), len(free)
    offsets = np.zeros(problem.known.shape) if offsets is None else offsets
    x = np.concatenate([[shifts.get(name, 0.0) for name in free], offsets[problem.loose]])
    x = x / problem.scale
    if descend:
        x = problem.descend(x, 80, 1e-5)[0]
    residuals = problem.residuals(x)
    # The normal matrix is too ill-conditioned to invert.
    left, singular, right = np.linalg.svd(problem.jacobian(x), full_matrices=False)
    root = right.T / singular
    decided = 1 - (root**2).sum(axis=1)
    found, offsets = problem.split(x)
    return Solution(
        problem.points,
        found,
        offsets,
        residual=problem.compare(found, offsets)[0],
        whitened=residuals[: -len(x)],
        cost=float(residuals @ residuals - x[:count] @ x[:count]),
        covariance=root[:count] @ root[:count].T * GUESS_STD**2,
        step=-root[:count] @ (left.T @ residuals) * GUESS_STD,
        fitted_properties=float(decided[:count].sum()),
        fitted_thicknesses=float(decided[count:].sum()),
    )


def search(guess: Stack, samples: Sequence[Sample], free: Sequence[str], starts: int) -> Solution:
    """The deepest valley from the guesses and further starts, roughly, at the known thicknesses."""
    coarse = [
        replace(s, noise=np.hypot(s.noise, _COARSE), spread=0 * s.spread, common=0 * s.common)
        for s in samples
    ]
    problem = _Problem(guess, coarse, free)
    shape = (_TRIALS_PER_START * starts, len(free))
    trials = np.random.default_rng(0).uniform(-1, 1, shape) * _SEARCH_REACH / GUESS_STD
    order = np.argsort([np.square(problem.residuals(x)).sum() for x in trials])
    ends = [problem.descend(x, 30, 1e-3) for x in (0 * trials[0], *trials[order[:starts]])]
    best = min(ends, key=lambda end: end[1])[0]
    return solve(guess, coarse, free, problem.split(best)[0])
