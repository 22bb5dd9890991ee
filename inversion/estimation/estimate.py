"""One set of terms to hold while pixels are fitted, and the uncertainty budget that goes with it.

The budget is the mean square error of that choice over all scenarios, each weighted by its
evidence. So it counts what the terms could hide also where the plain model fits perfectly.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, logsumexp

from inversion.estimation.groups import Groups
from inversion.estimation.priors import CALIBRATION, CLEAR, THICK, Fault, Prior
from inversion.estimation.scenarios import Fits, Problem, inverse
from inversion.properties import SHEET, values_of, with_properties
from inversion.stack import Stack
from inversion.terms import EFFECTS, coordinate, value_at

# Sources of uncertainty, beside the terms:
NOISE, MISFIT, HIDDEN = "noise", "misfit", "effects that noise hides"

_STATED_FITS = 0.01  # the chance of so large a chi-square, above which the stack stays as stated
_PLAINLY_REAL = 100.0  # chi-square beyond that, from which on effects are expected
_EXPECTED = 0.4  # of their usual sizes
_EXPLAINED = 1e-4  # the same for the best scenario, below which nothing explains the phases
_MISFITS = np.radians([0.06, 0.15, 0.4, 1.0])  # RMS, tried in turn; no thickness survives more
_MISFIT_CHANCE = 0.03  # of each, before the phases are seen
_ORDINARY_WEIGHT = 0.1  # a scenario with less is itself a surprise
WORST_MISFIT_SHARE = 0.05  # of the thickness, at 1σ: beyond it the error may pass 10 %
_SINGLED_OUT = 0.9  # of the evidence
_CONTENDER = 0.25  # of the best scenario's evidence


@dataclass(frozen=True)
class Estimate:
    stack: Stack  # with the terms to hold, and without uncertainties
    terms: dict[str, float]  # those that differ from what was stated
    offset: NDArray  # (frequency), rad: the error that all pixels share, to be subtracted
    thickness: NDArray  # (group, fitted layer), m
    # By its source, the relative uncertainty (group, fitted layer and then their total) that all
    # pixels of a group share. The squares add up.
    budget: dict[str, NDArray]
    misfit: float = 0.0  # rad RMS that no plausible terms explain
    mismatch: bool = False  # whether the thickness is not to be trusted
    fault: Fault | None = None  # the cause of that, if the phases single one out


def estimate(stack: Stack, prior: Prior, groups: Groups) -> Estimate:
    """`prior` is that of `stack`."""
    freedom = max(np.isfinite(groups.phase + groups.noise).sum() - groups.thickness.size, 1)
    stated_problem = Problem(stack, _as_stated(prior), groups)
    stated = stated_problem.solve()
    excess = stated.cost[0] - chdtri(freedom, _STATED_FITS)
    if stack.calibrated is None:
        prior = _expecting_effects(stack, prior, float(np.clip(excess / _PLAINLY_REAL, 0, 1)))

    misfit, problem, fits = _likeliest_misfit(stack, prior, groups, freedom)
    explained = fits.cost.min() < chdtri(freedom, _EXPLAINED)
    weights = np.exp(fits.log_evidence - fits.log_evidence.max())
    weights /= weights.sum()
    suspicion = {f: weights[[own is f for own in problem.prior.faults]].sum() for f in Fault}
    faulty = sum(suspicion.values()) > 0.5

    def held(source: Problem, unknowns: NDArray) -> Estimate:
        terms = _changed_terms(stack, source.prior, unknowns[source.terms])
        thickness = np.exp(unknowns[source.thickness]).reshape(groups.thickness.shape)
        return Estimate(
            replace(with_properties(stack, terms), calibrated=None, uncertainties=()),
            terms,
            unknowns[source.offsets] @ source.to_offsets,
            thickness,
            _budget(problem, fits, weights, thickness, groups.common),
            misfit,
        )

    if excess < 0:
        # No term has followed the noise, so most of its share is the same in every measurement.
        plain = held(stated_problem, stated.unknowns[0])
        noise = _budget(stated_problem, stated, np.ones(1), plain.thickness, groups.common)[NOISE]
        hidden = np.sqrt(np.maximum(plain.budget[NOISE] ** 2 - noise**2, 0))
        return replace(plain, budget=plain.budget | {NOISE: noise, HIDDEN: hidden})
    if explained and not faulty:
        best = held(problem, fits.unknowns[_representative(problem, fits, weights)])
        if not misfit or best.budget[MISFIT][:, -1].min() < WORST_MISFIT_SHARE:
            return best
    cause = max(suspicion, key=suspicion.__getitem__)
    singled_out = suspicion[cause] > _SINGLED_OUT and fits.cost.min() < chdtri(
        freedom, _STATED_FITS
    )
    return replace(
        held(stated_problem, stated.unknowns[0]),
        offset=0 * groups.common,
        budget={MISFIT: np.zeros((len(groups.thickness), len(stack.fitted) + 1))},
        mismatch=True,
        fault=cause if singled_out else None,
    )


def _likeliest_misfit(
    stack: Stack, prior: Prior, groups: Groups, freedom: int
) -> tuple[float, Problem, Fits]:
    """Far-fetched terms must compete with the plain possibility that the model is a little off."""

    def attempt(misfit: float) -> tuple[float, float, Problem, Fits]:
        problem = Problem(stack, prior, _allowing(groups, misfit), search=True)
        fits = problem.solve()
        evidence = logsumexp(fits.log_evidence) + math.log(_MISFIT_CHANCE if misfit else 1)
        return evidence, misfit, problem, fits

    best = attempt(0.0)
    weight = best[2].prior.weight
    if np.min(best[3].cost - 2 * np.log(weight / _ORDINARY_WEIGHT).clip(max=0)) > chdtri(
        freedom, _STATED_FITS
    ):
        typical = np.median(np.hypot(groups.noise.min(axis=0), groups.common))
        for misfit in _MISFITS[min(typical, _MISFITS[-1]) <= _MISFITS]:
            best = max(best, attempt(misfit), key=lambda found: found[0])
            if best[3].cost.min() < freedom + 1 and best[1] < misfit:
                break  # a larger one has nothing left to explain
    return best[1:]


def _as_stated(prior: Prior) -> Prior:
    """The first scenario with every term held."""
    first = prior.only(np.zeros(1, int))
    return replace(first, width=0 * first.width, shared=first.shared[:, :0])


def _expecting_effects(stack: Stack, prior: Prior, sureness: float) -> Prior:
    """A part that shows some effects has others too, which the phases cannot tell from paint."""
    unstated = [
        name in EFFECTS and name not in (*stack.stated_effects, CLEAR) for name in prior.names
    ]
    return replace(prior, centre=prior.centre + sureness * _EXPECTED * prior.width * unstated)


def _allowing(groups: Groups, misfit: float) -> Groups:
    """A misfit may be common to all groups, or differ between them."""
    own = misfit / 2 if len(groups.phase) > 1 else 0.0
    return replace(
        groups, common=np.hypot(groups.common, misfit), noise=np.hypot(groups.noise, own)
    )


def _changed_terms(stack: Stack, prior: Prior, coordinates: NDArray) -> dict[str, float]:
    before, terms = values_of(stack) | {SHEET: stack.substrate.thickness or THICK}, {}
    for name, found in zip(prior.names, coordinates, strict=True):
        if name in before and abs(found - coordinate(name, before[name])) > 1e-5:
            value = float(value_at(name, found))
            terms[name] = math.inf if name == SHEET and value > THICK / 2 else value
    return terms


def _with_total(relative: NDArray, thickness: NDArray) -> NDArray:
    """Relative changes (group, layer, ...) of this thickness, then that of the total."""
    shares = thickness / thickness.sum(axis=1, keepdims=True)
    return np.concatenate(
        [relative, np.einsum("gl,gl...->g...", shares, relative)[:, None]], axis=1
    )


def _representative(problem: Problem, fits: Fits, weights: NDArray) -> int:
    """Of the likely scenarios, the one whose thickness is nearest to the mean over all."""
    logarithms = fits.unknowns[:, problem.thickness]
    distance = np.sum((logarithms - weights @ logarithms) ** 2, axis=1)
    sound = weights * [fault is None for fault in problem.prior.faults]
    return int(np.where(sound >= _CONTENDER * sound.max(), distance, np.inf).argmin())


def _budget(
    problem: Problem, fits: Fits, weights: NDArray, chosen: NDArray, noise: NDArray
) -> dict[str, NDArray]:
    """`noise` is the part of the problem's common error that is no misfit."""
    prior, own = problem.prior, problem.thickness
    shared, shape = slice(0, own.start), (len(chosen), chosen.shape[1] + 1)
    variances: dict[str, NDArray] = defaultdict(lambda: np.zeros(shape))
    allowed = problem.groups.common
    noise_share = (noise[allowed > 0] / allowed[allowed > 0]) ** 2
    misfits = (noise_share < 1).any()
    for index in np.flatnonzero(weights > 1e-5).tolist():
        weight, slopes, precision = weights[index], fits.slopes[index], fits.precision[index]
        curvature = slopes.T @ slopes + precision
        # With the terms held, a group's thickness follows their error in this way:
        follows = -inverse(curvature[own, own]) @ curvature[own, shared]
        thickness = np.exp(fits.unknowns[index, own]).reshape(chosen.shape)
        error = follows @ inverse(curvature)[shared]
        error = _with_total(error.reshape(*chosen.shape, -1), thickness)
        # The terms' error has a part from the phases' noise, and one from each prior.
        by_prior = error @ precision
        squares = weight * (by_prior * fits.width[index]) ** 2
        for column, name in enumerate(prior.names):
            variances[MISFIT if name in list(Fault) else name] += squares[..., column]
        variances[CALIBRATION] += weight * np.sum((by_prior @ problem.shared) ** 2, axis=-1)
        variances[NOISE] += squares[..., problem.offsets] @ noise_share
        variances[MISFIT] += squares[..., problem.offsets] @ (1 - noise_share)
        variances[MISFIT if misfits else NOISE] += weight * np.sum((error @ slopes.T) ** 2, axis=-1)
        away = _with_total(thickness / chosen - 1, chosen)
        if np.abs(away).max() > 1e-9:
            variances[_difference(prior, index, squares)] += weight * away**2
    return {source: np.sqrt(variance) for source, variance in variances.items()}


def _difference(prior: Prior, scenario: int, squares: NDArray) -> str:
    """What is to blame if this scenario is true, and another's terms are held."""
    if prior.faults[scenario] is not None:
        return MISFIT
    moved = prior.centre[scenario] != prior.centre[0]
    for name in (CLEAR, SHEET):
        if name in prior.names and moved[prior.names.index(name)]:
            return name
    largest = squares[..., -1, : len(prior.names)].sum(axis=0)
    return prior.names[int(largest.argmax())] if largest.size else MISFIT
