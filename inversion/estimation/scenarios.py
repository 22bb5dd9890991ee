"""The likeliest terms and thicknesses in each scenario, by Gauss-Newton steps on all at once.

The unknowns are the terms' coordinates, the size of each phase error that all groups share, and
the logarithm of each group's thickness.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from inversion.estimation.groups import GroupModel, Groups
from inversion.estimation.priors import Fault, Prior
from inversion.stack import Stack
from inversion.terms import EFFECTS

# A width that is a rule of thumb is the scale of Student's t with these degrees of freedom.
_TAIL = 3.0
_HELD = 1e-7  # the width that stands for none
_THICKNESS_SPREAD = 1.0  # of the mean ln(thickness) about its start; it steadies unresolved layers
_DIFFERENCE = 1e-6  # step of a difference quotient
_MOST_STEPS = 16
_LONGEST_STEP = 0.3  # in a logarithm; for an effect, ten times as many usual sizes
_CONVERGED = 0.3  # cost that a further step promises to save
_HOPELESS = 18.0  # cost above the best scenario's, which leaves it a weight of 1e-4
_SCALES = np.geomspace(1 / 8, 8, 21)  # of the starting thickness, searched for other valleys
_OTHER_VALLEY = 0.5  # in ln(thickness)
_UNFITTED = np.radians(1.0)  # by which a scenario's centre may miss the phases
_PINNED = 1e10  # weight that holds an effect at 0


@dataclass(frozen=True)
class Fits:
    """Along the first axis, the scenarios."""

    scenario: NDArray  # its place in the problem's prior
    unknowns: NDArray  # (scenario, unknown)
    covariance: NDArray  # (scenario, unknown, unknown)
    cost: NDArray  # chi-square of the phases, and its like for the priors
    slopes: NDArray  # (scenario, group × frequency, unknown), in units of the phases' noise
    width: NDArray  # (scenario, unknown), of the prior, stretched by its long tails
    precision: NDArray  # (scenario, unknown, unknown), of the prior
    log_evidence: NDArray  # with the prior weight

    @property
    def weights(self) -> NDArray:
        return np.asarray(softmax(self.log_evidence))

    def only(self, chosen: NDArray) -> "Fits":
        return Fits(*(values[chosen] for values in vars(self).values()))

    def joined(self, other: "Fits") -> "Fits":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Fits(*map(np.concatenate, pairs))


class Problem:
    def __init__(self, stack: Stack, prior: Prior, groups: Groups, search: bool = False) -> None:
        """With `search`, a scenario comes twice if another valley of thickness suits it better."""
        self.model = GroupModel(stack, prior.names, groups)
        starts = np.broadcast_to(groups.thickness, (len(prior.weight), *groups.thickness.shape))
        self._doubled: list[int] = []
        if search:
            scale = _best_scales(self.model, stack, prior, groups)
            far = np.flatnonzero(np.abs(np.log(scale)).max(axis=1) > _OTHER_VALLEY)
            self._doubled = far.tolist()
            prior = prior.only(np.concatenate([np.arange(len(starts)), far]))
            starts = np.concatenate([starts, groups.thickness * scale[far, :, None]])
        self.prior, self.groups = prior, groups
        self.to_offsets = groups.shared_errors
        self.terms = slice(0, len(prior.names))
        self.offsets = slice(self.terms.stop, self.terms.stop + len(self.to_offsets))
        self.thickness = slice(self.offsets.stop, self.offsets.stop + groups.thickness.size)
        self._weight = np.where(np.isfinite(groups.phase), 1 / groups.noise, 0.0).ravel()
        self._offset_slopes = np.tile(self.to_offsets.T, (len(groups.phase), 1))
        self._offset_slopes *= self._weight[:, None]
        self._offset_covariance = inverse(
            self._offset_slopes.T @ self._offset_slopes + np.eye(len(self.to_offsets))
        )
        self._measured = np.exp(1j * np.nan_to_num(groups.phase))
        # What ln(evidence) gets from each scenario's weight, and from the size of the noise.
        self.log_share = np.log(prior.weight) + np.log(self._weight[self._weight > 0]).sum()

        def joined(terms: NDArray, offsets: float, thickness: NDArray | float) -> NDArray:
            whole = np.empty((*terms.shape[:-1], self.thickness.stop))
            whole[..., self.terms], whole[..., self.offsets] = terms, offsets
            whole[..., self.thickness] = thickness
            return whole

        self.centre = joined(prior.centre, 0, np.log(starts).reshape(len(starts), -1))
        spread = _THICKNESS_SPREAD * np.sqrt(len(groups.phase))
        self._width = joined(np.maximum(prior.width, _HELD), 1, spread)
        self._long_tailed = joined(prior.long_tailed, 0, 0) > 0
        positive = np.array([n in (*EFFECTS, Fault.SIDEWAYS_FLOW) for n in prior.names], bool)
        self._positive = joined(positive, 0, 0) > 0
        self._longest = joined(_LONGEST_STEP * np.where(positive, 10, 1), np.inf, _LONGEST_STEP)
        self.shared = np.zeros((self.thickness.stop, prior.shared.shape[1]))
        self.shared[self.terms] = prior.shared
        self._varied = (prior.width > 0) | prior.shared.any(axis=1)

    def solve(self, start: NDArray | None = None) -> Fits:
        """The evidence is by Laplace's method."""
        every = active = np.arange(len(self.centre))
        best, residual, slopes = self.linearised(self.centre if start is None else start, every)
        width, precision, cost = self._judged(best, residual, self._width, every)
        trust, occam = np.ones(len(best)), np.zeros(len(best))
        for count in range(_MOST_STEPS + 1):
            state = (values[active] for values in (best, residual, slopes, precision, self.centre))
            step, saving, occam[active] = self._step(*state)
            penalty = cost + occam - 2 * self.log_share
            # A step's promise is only linear, so a scenario is granted twice that. The less weight
            # it has even then, the less exact it need be.
            behind = np.clip(penalty[active] - 2 * saving - penalty.min(), 0, 2 * _HOPELESS)
            going = saving * trust[active] > _CONVERGED * np.exp(behind / 3)
            going &= (behind < _HOPELESS) | (count < 1)
            active, step = active[going], step[going]
            if not len(active) or count == _MOST_STEPS:
                break
            length = np.abs(step / self._longest).max(axis=1)
            trial = best[active] + step * (trust[active] / np.maximum(length, 1))[:, None]
            found = self.linearised(trial, active)
            judged = self._judged(*found[:2], width[active], active)
            better = judged[2] < cost[active]
            states = (best, residual, slopes, width, precision, cost)
            for old, new in zip(states, (*found, *judged), strict=True):
                old[active[better]] = new[better]
            trust[active] = np.where(better, np.minimum(2 * trust[active], 1), trust[active] / 3)
        for second, first in enumerate(self._doubled, len(best) - len(self._doubled)):
            if np.abs(best[first] - best[second])[self.thickness].max() < _OTHER_VALLEY / 4:
                penalty[max(first, second, key=penalty.__getitem__)] = np.inf  # found twice
        covariance = inverse(slopes.swapaxes(1, 2) @ slopes + precision)
        return Fits(every, best, covariance, cost, slopes, width, precision, -penalty / 2)

    def linearised(self, near: NDArray, scenarios: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The unknowns with no effect below 0 and the best offsets; their residuals and slopes.

        Those two are in units of the noise.
        """
        unknowns = np.where(self._positive, np.maximum(near, 0), near)
        (count, layers), terms = self.groups.thickness.shape, self.terms.stop
        # Each scenario is evaluated as it is, and with each layer and each free term moved.
        varied = np.hstack([np.ones((len(scenarios), 1 + layers), bool), self._varied[scenarios]])
        scenario, column = np.nonzero(varied)
        moves = _DIFFERENCE * np.eye(1 + layers + terms)[column, 1:]
        thickness = unknowns[scenario, self.thickness].reshape(-1, count, layers)
        waves = self.model.waves(
            self.prior.untied(unknowns[scenario, self.terms] + moves[:, layers:]),
            np.exp(thickness + moves[:, None, :layers]),
        )
        model = waves[column == 0]
        turns = np.zeros((*varied.shape, *model.shape[1:]))
        turns[scenario, column] = (waves / model[scenario]).imag / _DIFFERENCE
        by_thickness = np.einsum("slgf,gh->sgfhl", turns[:, 1 : 1 + layers], np.eye(count))
        slopes = np.zeros((len(scenarios), len(self._weight), self.thickness.stop))
        by_term = turns[:, 1 + layers :].reshape(len(scenarios), terms, len(self._weight))
        slopes[..., self.terms] = by_term.swapaxes(1, 2)
        slopes[..., self.thickness] = by_thickness.reshape(*slopes.shape[:2], -1)
        slopes *= self._weight[:, None]
        slopes[..., self.offsets] = self._offset_slopes
        residual = np.angle(self._measured / model).reshape(slopes.shape[:2]) * self._weight
        unknowns[:, self.offsets] = residual @ self._offset_slopes @ self._offset_covariance
        return unknowns, residual - unknowns[:, self.offsets] @ self._offset_slopes.T, slopes

    def _judged(
        self, unknowns: NDArray, residual: NDArray, width: NDArray, scenarios: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The widths of the Gaussian that touches the prior here, its precision, and the cost."""
        away, usual = unknowns - self.centre[scenarios], self._width[scenarios]
        own = away  # what the calibration's uncertainty does not account for
        if self.shared.size:
            own = width**2 * applied(self._precision(width), away)
        stretch = 1 + self._long_tailed * (own / usual) ** 2 / _TAIL
        width = usual * np.sqrt(stretch)
        precision = self._precision(width)
        tails = _TAIL * (np.log(stretch) - 1 + 1 / stretch)  # what Student's t costs beyond that
        cost = np.sum(residual**2, axis=1) + np.sum(away * applied(precision, away) + tails, axis=1)
        return width, precision, np.nan_to_num(cost, nan=np.inf)

    def _precision(self, width: NDArray) -> NDArray:
        if not self.shared.size:
            return diagonal(width**-2.0)
        return inverse(self.shared @ self.shared.T + diagonal(width**2))

    def _step(
        self, at: NDArray, residual: NDArray, slopes: NDArray, precision: NDArray, centre: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The step that keeps effects positive, the cost that it saves, and Occam's penalty."""
        curvature = slopes.swapaxes(1, 2) @ slopes + precision
        downhill = applied(slopes.swapaxes(1, 2), residual) - applied(precision, at - centre)
        hold = _PINNED * np.diagonal(curvature, axis1=1, axis2=2)
        scale = np.sqrt(np.diagonal(precision, axis1=1, axis2=2))
        pinned = self._positive & (at <= 0) & (downhill < 0)
        step, wrong = np.zeros(at.shape), np.arange(len(at))
        for _ in range(2 * self._positive.sum() + 1):
            matrix = curvature[wrong] + diagonal((hold * pinned)[wrong])
            step[wrong] = _solved(matrix, (downhill - hold * pinned * at)[wrong])
            # One change at a time: pin the effect that goes most negative, or else free one.
            below = np.where(self._positive & ~pinned, -(at + step) * scale, 0)
            pull = np.where(pinned, (downhill - applied(curvature, step)) / np.sqrt(hold), 0)
            urge = np.where(below.max(axis=1, keepdims=True) > 1e-6, below, pull * np.sqrt(_PINNED))
            wrong = np.flatnonzero(urge.max(axis=1) > 1e-3 * (below.max(axis=1) <= 1e-6))
            if not len(wrong):
                break
            pinned[wrong, urge[wrong].argmax(axis=1)] ^= True
        saving = np.sum(step * (2 * downhill - applied(curvature, step)), axis=1)
        return step, saving, np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(precision)[1]


def _best_scales(model: GroupModel, stack: Stack, prior: Prior, groups: Groups) -> NDArray:
    """(scenario, group): the factor on the start's thickness that fits best, within the bounds."""
    thickness = _SCALES[:, None, None] * groups.thickness
    waves = model.waves(prior.centre[:, None], thickness)
    residual = np.angle(np.exp(1j * groups.phase) / waves)
    cost = np.nansum(residual**2 / (groups.noise**2 + groups.common**2 + _UNFITTED**2), axis=-1)
    low, high = np.sum([layer.bounds for layer in stack.fitted if layer.bounds], axis=0)
    allowed = (low <= thickness.sum(axis=-1)) & (thickness.sum(axis=-1) <= high)
    allowed[len(_SCALES) // 2] = True
    cost = np.broadcast_to(cost, (len(prior.weight), *allowed.shape))
    return _SCALES[np.where(allowed, cost, np.inf).argmin(axis=1)]


def inverse(matrices: NDArray) -> NDArray:
    """Of positive definite ones, whose diagonals may differ by many orders of magnitude."""
    scale, balanced = _balanced(matrices)
    return np.linalg.inv(balanced) * scale[..., None] * scale[..., None, :]


def _solved(matrices: NDArray, vectors: NDArray) -> NDArray:
    scale, balanced = _balanced(matrices)
    return np.linalg.solve(balanced, (scale * vectors)[..., None])[..., 0] * scale


def _balanced(matrices: NDArray) -> tuple[NDArray, NDArray]:
    scale = np.diagonal(matrices, axis1=-2, axis2=-1) ** -0.5
    ridge = 1e-13 * np.eye(scale.shape[-1])
    return scale, matrices * scale[..., None] * scale[..., None, :] + ridge


def diagonal(values: NDArray) -> NDArray:
    return values[..., None] * np.eye(values.shape[-1])


def applied(matrices: NDArray, vectors: NDArray) -> NDArray:
    return (matrices @ vectors[..., None])[..., 0]
