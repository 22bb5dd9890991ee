"""The likeliest terms and thicknesses in each scenario, by Gauss-Newton steps on all at once.

The unknowns are the terms' coordinates, an offset in each frequency's phase that all groups
share, and the logarithm of each group's thickness.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx

from inversion.estimation.groups import GroupModel, Groups
from inversion.estimation.priors import Fault, Prior
from inversion.stack import Stack
from inversion.terms import EFFECTS

# A width that is a rule of thumb is the scale of Student's t with these degrees of freedom.
_TAIL = 3.0
# An effect near 0 can only be larger, which leaves it this share of its spread; all of it from
# so many widths on.
_HALF_NORMAL, _FAR_FROM_ZERO = 0.6, 3.0
_HELD = 1e-7  # the width that stands for none
_THICKNESS_SPREAD = 1.0  # of ln(thickness) about its start; it steadies layers that are unresolved
_DIFFERENCE = 1e-6  # step of a difference quotient
_MOST_STEPS = 16
_LONGEST_STEP = (
    0.3  # in ln(thickness) or ln(property); for an effect, ten times as many usual sizes
)
_CONVERGED = 0.1  # cost that a further step promises to save
_HOPELESS = 18.0  # cost above the best scenario's, which leaves it a weight of 1e-4
_SCALES = np.geomspace(1 / 8, 8, 21)  # of the starting thickness, searched for other valleys
_OTHER_VALLEY = 0.5  # in ln(thickness)
_UNFITTED = np.radians(1.0)  # by which a scenario's centre may miss the phases
_PINNED = 1e10  # weight that holds an effect at 0


@dataclass(frozen=True)
class Fits:
    """Along the first axis, the scenarios."""

    unknowns: NDArray  # (scenario, unknown)
    cost: NDArray  # chi-square of the phases, and its like for the priors
    slopes: NDArray  # (scenario, group × frequency, unknown), in units of the phases' noise
    width: NDArray  # (scenario, unknown), stretched by the long tails and cut at 0
    precision: NDArray  # (scenario, unknown, unknown), of the prior
    log_evidence: NDArray  # with the prior weight, by Laplace's method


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
        (count, frequencies), scenarios = groups.phase.shape, len(prior.weight)
        shared = np.flatnonzero(groups.common)
        self.terms = slice(0, len(prior.names))
        self.offsets = slice(self.terms.stop, self.terms.stop + len(shared))
        self.thickness = slice(self.offsets.stop, self.offsets.stop + groups.thickness.size)
        self.to_offsets = np.eye(frequencies)[shared] * groups.common  # each in units of its noise
        self._offset_slopes = np.tile(self.to_offsets.T, (count, 1))
        self._weight = np.where(np.isfinite(groups.phase), 1 / groups.noise, 0.0).ravel()
        self._measured = np.exp(1j * np.nan_to_num(groups.phase))

        def joined(terms: NDArray, offsets: float, thickness: NDArray | float) -> NDArray:
            whole = np.empty((*terms.shape[:-1], self.thickness.stop))
            whole[..., self.terms], whole[..., self.offsets] = terms, offsets
            whole[..., self.thickness] = thickness
            return whole

        self.centre = joined(prior.centre, 0, np.log(starts).reshape(scenarios, -1))
        self._width = joined(np.maximum(prior.width, _HELD), 1, _THICKNESS_SPREAD)
        self._long_tailed = joined(prior.long_tailed, 0, 0) > 0
        positive = np.array([n in (*EFFECTS, Fault.SIDEWAYS_FLOW) for n in prior.names], bool)
        self._positive = joined(positive, 0, 0) > 0
        self._longest = joined(_LONGEST_STEP * np.where(positive, 10, 1), np.inf, _LONGEST_STEP)
        self.shared = np.zeros((self.thickness.stop, prior.shared.shape[1]))
        self.shared[self.terms] = prior.shared
        self._varied = (prior.width > 0) | prior.shared.any(axis=1)
        self._all = np.arange(scenarios)

    def solve(self, start: NDArray | None = None) -> Fits:
        best = (self.centre if start is None else start).copy()
        residual, slopes = self._linearised(best, self._all)
        width = self._width.copy()
        width, precision, cost = self._judged(best, residual, width, self._all)
        trust, active = np.ones(len(best)), self._all
        occam = np.zeros(len(best))
        for count in range(_MOST_STEPS + 1):
            step, saving, occam[active] = self._step(
                best[active], residual[active], slopes[active], precision[active], active
            )
            penalty = cost + occam - 2 * np.log(self.prior.weight)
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
            trial[:, self._positive] = np.maximum(trial[:, self._positive], 0)
            found = (trial, *self._linearised(trial, active))
            judged = self._judged(trial, found[1], width[active], active)
            better = judged[2] < cost[active]
            states = (best, residual, slopes, width, precision, cost)
            for state, new in zip(states, (*found, *judged), strict=True):
                state[active[better]] = new[better]
            trust[active] = np.where(better, np.minimum(2 * trust[active], 1), trust[active] / 3)
        for second, first in enumerate(self._doubled, len(best) - len(self._doubled)):
            if np.abs(best[first] - best[second])[self.thickness].max() < _OTHER_VALLEY / 4:
                penalty[max(first, second, key=penalty.__getitem__)] = np.inf  # found twice
        normalised = np.log(self._weight[self._weight > 0]).sum() - penalty / 2
        room = np.where(self._positive, np.minimum(best / width / _FAR_FROM_ZERO, 1), 1)
        width = width * (_HALF_NORMAL + (1 - _HALF_NORMAL) * room)
        return Fits(best, cost, slopes, width, self._precision(width), normalised)

    def _linearised(self, unknowns: NDArray, scenarios: NDArray) -> tuple[NDArray, NDArray]:
        """Residuals and slopes, both over the noise."""
        (count, layers), terms = self.groups.thickness.shape, self.terms.stop
        # Each scenario is evaluated as it is, and with each layer and each free term moved.
        varied = np.hstack([np.ones((len(scenarios), 1 + layers), bool), self._varied[scenarios]])
        scenario, column = np.nonzero(varied)
        moves = _DIFFERENCE * np.eye(1 + layers + terms)[column, 1:]
        thickness = unknowns[scenario, self.thickness].reshape(-1, count, layers)
        waves = self.model.waves(
            unknowns[scenario, self.terms] + moves[:, layers:],
            np.exp(thickness + moves[:, None, :layers]),
        )
        model = waves[column == 0]
        turns = np.zeros((*varied.shape, *model.shape[1:]))
        turns[scenario, column] = (waves / model[scenario]).imag / _DIFFERENCE
        by_thickness = np.einsum("slgf,gh->sgfhl", turns[:, 1 : 1 + layers], np.eye(count))
        slopes = np.empty((len(scenarios), len(self._weight), self.thickness.stop))
        by_term = turns[:, 1 + layers :].reshape(len(scenarios), terms, len(self._weight))
        slopes[..., self.terms] = by_term.swapaxes(1, 2)
        slopes[..., self.offsets] = self._offset_slopes
        slopes[..., self.thickness] = by_thickness.reshape(*slopes.shape[:2], -1)
        residual = np.angle(self._measured / model).reshape(slopes.shape[:2])
        residual -= unknowns[:, self.offsets] @ self._offset_slopes.T
        return residual * self._weight, slopes * self._weight[:, None]

    def _judged(
        self, unknowns: NDArray, residual: NDArray, width: NDArray, scenarios: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The widths of the Gaussian that touches the prior here, its precision, and the cost."""
        away, usual = unknowns - self.centre[scenarios], self._width[scenarios]
        own = away  # what the calibration's uncertainty does not account for
        if self.shared.size:
            own = width**2 * _applied(self._precision(width), away)
        stretch = 1 + self._long_tailed * (own / usual) ** 2 / _TAIL
        width = usual * np.sqrt(stretch)
        precision = self._precision(width)
        tails = _TAIL * (np.log(stretch) - 1 + 1 / stretch)  # what Student's t costs beyond that
        cost = np.sum(residual**2, axis=1) + np.sum(
            away * _applied(precision, away) + tails, axis=1
        )
        return width, precision, np.nan_to_num(cost, nan=np.inf)

    def _precision(self, width: NDArray) -> NDArray:
        if not self.shared.size:
            return _diagonal(width**-2.0)
        return inverse(self.shared @ self.shared.T + _diagonal(width**2))

    def _step(
        self,
        at: NDArray,
        residual: NDArray,
        slopes: NDArray,
        precision: NDArray,
        scenarios: NDArray,
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The step that keeps effects positive, the cost that it saves, and Occam's penalty."""
        curvature = slopes.swapaxes(1, 2) @ slopes + precision
        downhill = _applied(slopes.swapaxes(1, 2), residual)
        downhill -= _applied(precision, at - self.centre[scenarios])
        hold = _PINNED * np.diagonal(curvature, axis1=1, axis2=2)
        pinned, covariance = np.zeros(at.shape, bool), inverse(curvature)
        step, wrong = _applied(covariance, downhill), np.arange(0)
        for _ in range(2 * self._positive.sum() + 1):
            if len(wrong):
                matrix = (curvature + _diagonal(hold * pinned))[wrong]
                step[wrong] = _applied(inverse(matrix), (downhill - hold * pinned * at)[wrong])
            # One change at a time: pin the effect that goes most negative, or else free one.
            below = np.where(self._positive & ~pinned, -(at + step) / self._width[scenarios], 0)
            pull = np.where(pinned, (downhill - _applied(curvature, step)) / np.sqrt(hold), 0)
            urge = np.where(below.max(axis=1, keepdims=True) > 1e-6, below, pull * np.sqrt(_PINNED))
            wrong = np.flatnonzero(urge.max(axis=1) > 1e-3 * (below.max(axis=1) <= 1e-6))
            if not len(wrong):
                break
            pinned[wrong, urge[wrong].argmax(axis=1)] ^= True
        saving = np.sum(step * (2 * downhill - _applied(curvature, step)), axis=1)
        occam = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(precision)[1]
        # Of a Gaussian whose peak lies t widths below 0, this much is left above, beside its half.
        spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        t = np.maximum(_applied(curvature, step) - downhill, 0) * spread * pinned
        return step, saving, occam - 2 * np.log(erfcx(t / np.sqrt(2))).sum(axis=1)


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
    scale = np.diagonal(matrices, axis1=-2, axis2=-1) ** -0.5
    scales = scale[..., None] * scale[..., None, :]
    return np.linalg.inv(matrices * scales + 1e-13 * np.eye(scale.shape[-1])) * scales


def _diagonal(values: NDArray) -> NDArray:
    return values[..., None] * np.eye(values.shape[-1])


def _applied(matrices: NDArray, vectors: NDArray) -> NDArray:
    return (matrices @ vectors[..., None])[..., 0]
