"""One set of terms to hold while pixels are fitted, with its uncertainty budget."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, logsumexp, ndtr

from inversion.estimation.budget import HIDDEN, MISFIT, NOISE, budget
from inversion.estimation.groups import Groups
from inversion.estimation.population import weighed
from inversion.estimation.priors import THICK, Fault, Prior
from inversion.estimation.scenarios import Fits, Problem, applied
from inversion.properties import SHEET, values_of, with_properties
from inversion.stack import Stack
from inversion.terms import coordinate, value_at

_STATED_FITS = 0.01  # the chance of so large a chi-square, above which the stack stays as stated
_EXPLAINED = 1e-4  # the same for the best scenario, below which nothing explains the phases
_MISFITS = np.radians([0.06, 0.15, 0.4, 1.0])  # RMS, tried in turn; no thickness survives more
_MISFIT_CHANCE = 0.03  # of each, before the phases are seen
_ORDINARY_WEIGHT = 0.1  # a scenario with less is itself a surprise
WORST_MISFIT_SHARE = 0.05  # of the thickness, at 1σ: beyond it the error may pass 10 %
_SINGLED_OUT = 0.9  # of the evidence
_LEEWAY = 0.3  # of a term's standard deviation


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
    stated_problem = Problem(stack, _as_stated(prior), replace(groups, drift=None))
    stated = stated_problem.solve()
    excess = stated.cost[0] - chdtri(freedom, _STATED_FITS)
    misfit, problem, fits = _likeliest_misfit(stack, prior, groups, freedom)
    explained = fits.cost.min() < chdtri(freedom, _EXPLAINED)
    faults = [problem.prior.faults[index] for index in fits.scenario]
    suspicion = {fault: fits.weights[[own is fault for own in faults]].sum() for fault in Fault}
    faulty = sum(suspicion.values()) > 0.5

    def held(source: Problem, unknowns: NDArray) -> Estimate:
        terms = _changed_terms(stack, source.prior, unknowns[source.terms])
        thickness = np.exp(unknowns[source.thickness]).reshape(groups.thickness.shape)
        return Estimate(
            replace(with_properties(stack, terms), calibrated=None, uncertainties=()),
            terms,
            unknowns[source.offsets] @ source.to_offsets,
            thickness,
            budget(problem, fits, thickness, groups.common),
            misfit,
        )

    if excess < 0:
        # No term has followed the noise, so most of its share is the same in every measurement.
        plain = held(stated_problem, stated.unknowns[0])
        noise = budget(stated_problem, stated, plain.thickness, groups.common)[NOISE]
        hidden = np.sqrt(np.maximum(plain.budget[NOISE] ** 2 - noise**2, 0))
        return replace(plain, budget=plain.budget | {NOISE: noise, HIDDEN: hidden})
    if explained and not faulty:
        best = held(problem, _median_part(stack, problem, fits))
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
        fits = weighed(problem, problem.solve())
        evidence = logsumexp(fits.log_evidence) + math.log(_MISFIT_CHANCE if misfit else 1)
        return evidence, misfit, problem, fits

    best = attempt(0.0)
    weight = best[2].prior.weight[best[3].scenario]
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
    return replace(
        first, width=0 * first.width, drawn=np.zeros_like(first.drawn), shared=first.shared[:, :0]
    )


def _allowing(groups: Groups, misfit: float) -> Groups:
    """A misfit may be common to all groups, or differ between them."""
    own = misfit / 2 if len(groups.phase) > 1 else 0.0
    return replace(
        groups, common=np.hypot(groups.common, misfit), noise=np.hypot(groups.noise, own)
    )


def _changed_terms(stack: Stack, prior: Prior, coordinates: NDArray) -> dict[str, float]:
    before, terms = values_of(stack) | {SHEET: stack.substrate.thickness or THICK}, {}
    for name, found in zip(prior.names, prior.untied(coordinates), strict=True):
        if name in before and abs(found - coordinate(name, before[name])) > 1e-5:
            value = float(value_at(name, found))
            terms[name] = math.inf if name == SHEET and value > THICK / 2 else value
    return terms


def _median_part(stack: Stack, problem: Problem, fits: Fits) -> NDArray:
    """Unknowns that fit the phases, and whose total thickness is the median over all scenarios.

    The mean would follow what is unlikely but far off; the best scenario would jump with the noise.
    """
    sound = [problem.prior.faults[index] is None for index in fits.scenario]
    fits = fits.only(sound & (fits.weights > 0))
    thickness = np.exp(fits.unknowns[:, problem.thickness])
    size, slopes = np.log(thickness.sum(axis=1)), np.zeros(fits.unknowns.shape)
    slopes[:, problem.thickness] = thickness / thickness.sum(axis=1, keepdims=True)
    along = applied(fits.covariance, slopes)
    spread = np.sqrt(np.sum(along * slopes, axis=1))
    sizes = np.sort((size + np.linspace(-2, 2, 9)[:, None] * spread).ravel())
    median = np.interp(0.5, ndtr((sizes[:, None] - size) / spread) @ fits.weights, sizes)
    score = (median - size) / spread
    best = int(np.argmax(fits.log_evidence - np.log(spread) - score**2 / 2))
    unknowns = fits.unknowns[best] + along[best] * score[best] / spread[best]

    # That was linear, so the terms need some leeway to fit. With more they would leave the median.
    near = replace(
        _as_stated(problem.prior),
        centre=unknowns[None, problem.terms],
        width=_LEEWAY * np.diag(fits.covariance[best])[None, problem.terms] ** 0.5,
        long_tailed=np.zeros_like(problem.prior.long_tailed),
    )
    start = np.exp(unknowns[problem.thickness]).reshape(problem.groups.thickness.shape)
    return Problem(stack, near, replace(problem.groups, thickness=start)).solve().unknowns[0]
