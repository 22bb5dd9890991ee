"""The posterior of a part's terms and thickness, summed up as one set of terms and a budget."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, ndtr

from inversion.posterior import budget
from inversion.posterior.effects import Mixture, mixture
from inversion.posterior.groups import Groups
from inversion.posterior.matrices import applied, inverse
from inversion.posterior.objective import Fits, Objective
from inversion.posterior.solver import solve, with_model_errors
from inversion.priors import MODEL_ERRORS, THICK, Fault, Kind, Prior, changes_of, prior_of
from inversion.properties import SHEET, bounds_of, values_of, with_properties
from inversion.sources import HIDDEN, MISFIT, NOISE, THICKNESS_PRIOR
from inversion.stack import Stack
from inversion.terms import coordinate, value_at

WORST_MISFIT_SHARE = 0.05  # of the thickness, at 1σ: beyond it the error may pass 10 %
_FALSE_ALARMS = 1e-4  # the chance that phases which the model explains are called unexplained
_SINGLED_OUT = 0.9  # the probability at which a fault is named
_SCALES = np.geomspace(1 / 8, 8, 21)  # of the starting thickness, searched for other valleys
_OTHER_VALLEY = 0.5  # in ln(thickness)


@dataclass(frozen=True)
class Estimate:
    stack: Stack  # with the terms to hold, and without uncertainties
    terms: dict[str, float]  # those that differ from what was stated
    # By the layer on top: the error (frequency) in rad that all pixels share, to be subtracted.
    offsets: dict[int, NDArray]
    thickness: NDArray  # (piece, fitted layer), m
    # By its source, the relative uncertainty (piece, fitted layer and then their total) that all
    # pixels of a piece share. The squares add up.
    budget: dict[str, NDArray]
    misfit: float = 0.0  # rad RMS that no plausible terms explain
    unlike_samples: bool = False  # whether the part differs from those that were calibrated on
    contradicted: tuple[int, ...] = ()  # the fitted layers on which the stages disagree
    mismatch: bool = False  # whether the thickness is not to be trusted
    fault: Fault | None = None  # the cause of that, if the phases single one out
    # (fitted layer and total): `budget.hidden_by_misfit`
    hidden_by_misfit: NDArray = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def as_stated(cls, stack: Stack, groups: Groups) -> "Estimate":
        """For phases that say nothing of the terms."""
        pieces, layers = groups.thickness.shape
        return cls(
            replace(stack, calibrated=None, uncertainties=()),
            {},
            dict.fromkeys(groups.stages, np.zeros(len(groups.frequencies))),
            groups.thickness,
            {source: np.zeros((pieces, layers + 1)) for source in (NOISE, MISFIT, THICKNESS_PRIOR)},
        )


def estimate(stack: Stack, groups: Groups, referenced: bool = True) -> Estimate:
    """`referenced` says whether the phases are counted from those of a known sample."""
    prior = prior_of(stack, float(groups.frequencies.min()), referenced, groups.stages)
    objective = Objective(stack, prior, groups)
    fits = _each_valley_once(objective, solve(objective, _starts(objective)))
    fits = solve(objective, with_model_errors(objective, fits))
    posterior = mixture(objective, fits)

    # No real part is exactly as stated. That component may give the value, but has no say in the
    # uncertainty, nor in what is wrong.
    real = posterior.only(~prior.is_kind(Kind.AS_STATED)[posterior.fits.scenario])

    def probability(*kinds: Kind | Fault) -> float:
        return float(real.fits.weights @ prior.is_kind(*kinds)[real.fits.scenario])

    freedom = max(groups.usable.sum() - groups.thickness.size, 1)
    explained = fits.cost.min() < chdtri(freedom, _FALSE_ALARMS)
    if explained and probability(*Fault) < 0.5:
        found = _summary(objective, posterior, real)
        found = replace(found, unlike_samples=probability(Kind.UNLIKE_SAMPLES) > 0.5)
        if probability(Kind.CHANGED) > 0.5:
            found = replace(found, contradicted=_contradicted(objective, real))
        if not found.misfit or found.budget[MISFIT][:, -1].min() < WORST_MISFIT_SHARE:
            return found
    cause = max(Fault, key=probability)
    is_named = explained and probability(cause) > _SINGLED_OUT
    return replace(
        Estimate.as_stated(stack, groups), mismatch=True, fault=cause if is_named else None
    )


def _contradicted(objective: Objective, posterior: Mixture) -> tuple[int, ...]:
    """The layers that may have changed, and those up to the next stage, which rest on them."""
    stack, prior, fits, stages = (
        objective.stack,
        objective.prior,
        posterior.fits,
        objective.groups.stages,
    )
    layers = np.array([stack.layers.index(layer) for layer in stack.fitted])
    doubted, chances = np.zeros(len(layers), bool), []
    for later, top in pairwise(stages):
        columns = [prior.names.index(x) if x in prior.names else 0 for x in changes_of(stack, top)]
        chance = fits.weights @ (prior.width[fits.scenario][:, columns] > 0) * (layers >= top)
        chances.append((chance, (layers >= later) & (layers < top)))
    likeliest = max(chance.max() for chance, _ in chances)
    for chance, resting in chances:
        if (changed := chance > likeliest / 2).any():
            doubted |= changed | resting
    return tuple(np.flatnonzero(doubted).tolist())


def _starts(objective: Objective) -> Fits:
    """Each scenario from the groups' thickness, and again from another valley if it prefers one."""
    groups, scenarios = objective.groups, np.arange(len(objective.centre))
    given = objective.centre.copy()
    given[:, objective.thickness] = np.log(groups.thickness).ravel()

    # (scenario, scale, piece): the layers in their nominal proportions, with other totals.
    tried = _SCALES[:, None, None] * objective.thickness_at(objective.centre[0])
    waves = objective.model.waves(objective.prior.centre[:, None], tried)
    variance = groups.noise**2 + groups.common**2 + MODEL_ERRORS[-1] ** 2
    cost = np.nansum(np.angle(np.exp(1j * groups.phase) / waves) ** 2 / variance, axis=-1)
    cost = cost @ np.eye(len(groups.thickness))[groups.piece]
    low, high = bounds_of(objective.stack).sum(axis=1)
    allowed = (low <= tried.sum(axis=-1)) & (tried.sum(axis=-1) <= high)
    allowed[len(_SCALES) // 2] |= ~allowed.any(axis=0)
    best = np.where(allowed, cost, np.inf).argmin(axis=1)
    other = objective.centre.copy()
    other[:, objective.thickness] += np.repeat(np.log(_SCALES[best]), tried.shape[-1], axis=1)

    far = np.abs(other - given).max(axis=1) > _OTHER_VALLEY
    scenarios = np.append(scenarios, scenarios[far])
    return objective.at(scenarios, 0 * scenarios, np.vstack([given, other[far]]))


def _each_valley_once(objective: Objective, fits: Fits) -> Fits:
    """Two starts of one scenario have found the same valley if they end near each other."""
    fits = fits.only(np.argsort(-fits.log_evidence))
    thickness = fits.unknowns[:, objective.thickness]
    near = np.abs(thickness[:, None] - thickness).max(axis=2) < _OTHER_VALLEY / 2
    return fits.only(~np.tril(near & (fits.scenario[:, None] == fits.scenario), -1).any(axis=1))


def _summary(objective: Objective, posterior: Mixture, real: Mixture) -> Estimate:
    stack, prior, groups = objective.stack, objective.prior, objective.groups
    chosen, unknowns = _median(objective, posterior)
    thickness = objective.thickness_at(unknowns)
    variances = budget.variance_by_source(objective, real, thickness)

    # The pixels' fits state their own noise, so it is taken out here.
    gain = budget.held_gain(objective, chosen)
    held = objective.errors(0).variances(gain)[0][0]
    own = np.sum((gain[0] * np.where(groups.usable, groups.noise, 0).reshape(-1, 1)) ** 2, axis=0)
    if prior.kinds[chosen.fits.scenario[0]] is Kind.AS_STATED:
        # No term has followed the noise, so most of its share is the same in every measurement.
        variances[HIDDEN], variances[NOISE] = np.maximum(variances[NOISE] - held, 0), held
    variances[NOISE] = np.maximum(variances[NOISE] - own, 0)
    variances.setdefault(THICKNESS_PRIOR, 0 * own)

    # What a stack cannot hold, such as a change between stages, becomes part of the offsets.
    unknowns[objective.terms] *= [name in values_of(stack) for name in prior.names]
    residual = objective.residual(unknowns)
    weight = np.where(groups.usable, (groups.noise + MODEL_ERRORS[0]) ** -2.0, 0) + 1e-30
    terms = changed_terms(stack, prior, unknowns[objective.terms])
    held_stack = replace(with_properties(stack, terms), calibrated=None, uncertainties=())
    sizes = np.bincount(real.fits.model_error, real.fits.weights)
    return Estimate(
        held_stack,
        terms,
        {
            top: np.average(residual[groups.top == top], 0, weight[groups.top == top])
            for top in groups.stages
        },
        thickness,
        {name: np.sqrt(x).reshape(len(thickness), -1) for name, x in variances.items()},
        misfit=float(MODEL_ERRORS[1 + sizes[1:].argmax()]) if sizes[0] < 0.5 else 0.0,
        hidden_by_misfit=budget.hidden_by_misfit(held_stack, replace(groups, thickness=thickness)),
    )


def _median(objective: Objective, posterior: Mixture) -> tuple[Mixture, NDArray]:
    """The likeliest component at the median of the total thickness, and its unknowns there.

    The mean would follow what is unlikely but far off, and the best component would jump with the
    noise. Only the spread that the terms cause counts, so the stack as stated has none. If it
    carries the median, a clean part keeps the value of the plain fit.
    """
    prior, own = objective.prior, objective.thickness
    posterior = posterior.only(~prior.is_kind(*Fault)[posterior.fits.scenario])
    fits = posterior.fits
    thickness = np.exp(fits.unknowns[:, own])
    size, slopes = np.log(thickness.sum(axis=1)), np.zeros(fits.unknowns.shape)
    slopes[:, own] = thickness / thickness.sum(axis=1, keepdims=True)
    along = applied(posterior.covariance, slopes)
    along[:, own] -= applied(
        inverse((fits.information + fits.precision)[:, own, own]), slopes[:, own]
    )
    spread = np.sqrt(np.maximum(np.sum(along * slopes, axis=1), 1e-12))
    sizes = np.sort((size + np.linspace(-3, 3, 13)[:, None] * spread).ravel())
    median = np.interp(0.5, ndtr((sizes[:, None] - size) / spread) @ fits.weights, sizes)
    score = (median - size) / spread
    best = int(np.argmax(fits.log_evidence - np.log(spread) - score**2 / 2))
    unknowns = fits.unknowns[best] + along[best] * score[best] / spread[best]
    return posterior.only([best]), np.where(
        objective.is_positive, np.maximum(unknowns, 0), unknowns
    )


def changed_terms(
    stack: Stack, prior: Prior, coordinates: NDArray, least: float = 1e-5
) -> dict[str, float]:
    """In SI, those whose coordinate differs from the stack's by more than `least`."""
    before, terms = values_of(stack) | {SHEET: stack.substrate.thickness or THICK}, {}
    for name, found in zip(prior.names, prior.untied(coordinates), strict=True):
        if name in before and abs(found - coordinate(name, before[name])) > least:
            value = float(value_at(name, found))
            terms[name] = math.inf if name == SHEET and value > THICK / 2 else value
    return terms
