"""The prior of the unstated effects, by importance sampling of thousands of possible parts.

An effect is absent or positive, its sizes have a long tail, and part and reference stand in the
same air and light. No Gaussian about the likeliest terms has that shape, but a sum of narrow ones
has. Within a component the model is nearly linear, so a sampled part costs only a quadratic form.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from inversion.posterior.matrices import applied, inverse, log_determinant
from inversion.posterior.objective import Fits, Objective
from inversion.priors import Kind
from inversion.terms import EFFECTS, REFERENCE, coordinate

_PRIOR_SAMPLES = 8192
# Effects come together. The share of parts with few; each effect's chance on those, and the rest.
_SHARE_WITH_FEW_EFFECTS, _CHANCES = 0.4, (0.15, 0.75)
_SPAN = 3.2  # standard deviations of ln(size), between the ends of a term's `span`
_PROPOSAL_WIDTH_FACTOR = 1.3  # on that deviation, so that the tails are not short of samples
_SAME_CAUSE = ("surface_loss", "reflection", "glow")  # on part and reference
_SHARE_ALIKE, _RATIO_WIDTH = 0.8, 0.3  # of rigs on which that shows; the σ of ln(their ratio)
_KERNEL_WIDTH, _ABSENT = 0.25, 0.1  # in usual sizes: of each sample's Gaussian; its least centre
_UNUSUAL = 0.03  # share of parts that are like none of the samples
_NEGLIGIBLE = 8.0  # in ln(evidence), below the best component's
# Sampling has failed if its mean lies further off than this in ln(thickness), where the model is no
# longer linear; if it gains more than this in ln(evidence); or if it rests on fewer samples.
_LINEAR_RANGE, _LARGEST_GAIN, _FEWEST_SAMPLES = 0.5, 20.0, 3.0


@dataclass(frozen=True)
class Mixture:
    """The posterior: a Gaussian for each component, about its unknowns."""

    fits: Fits
    covariance: NDArray  # (component, unknown, unknown)

    def only(self, chosen: NDArray | list[int]) -> "Mixture":
        return Mixture(self.fits.only(chosen), self.covariance[chosen])

    def joined(self, other: "Mixture") -> "Mixture":
        covariance = np.concatenate([self.covariance, other.covariance])
        return Mixture(self.fits.joined(other.fits), covariance)


def mixture(objective: Objective, fits: Fits) -> Mixture:
    """Each likely component twice: as the mean over its samples, and as fitted, for odd parts."""
    is_open = ~objective.prior.is_kind(Kind.AS_STATED)[fits.scenario]
    likely = ~is_open | (fits.log_evidence > fits.log_evidence[is_open].max() - _NEGLIGIBLE)
    fits, sampled = fits.only(likely), np.flatnonzero(is_open[likely])
    fitted = Mixture(fits, inverse(fits.information + fits.precision))
    if not objective.prior.sampled.any():
        return fitted
    mean = fits.only(sampled)
    for again in (False, True):  # the model is better taken as linear about the mean
        if again:
            mean = objective.at(mean.scenario, mean.model_error, mean.unknowns)
        usual, samples = _sampled(objective, mean)
        moved = np.abs(usual.fits.unknowns - mean.unknowns)[:, objective.thickness].max(axis=1)
        gain = usual.fits.log_evidence - fits.log_evidence[sampled]
        worked = (moved < _LINEAR_RANGE) & (gain < _LARGEST_GAIN) & (samples > _FEWEST_SAMPLES)
        if not worked.any():
            return fitted
        usual, sampled = usual.only(worked), sampled[worked]
        mean = usual.fits
    fits.log_evidence[sampled] += math.log(_UNUSUAL)
    return fitted.joined(usual)


def _sampled(objective: Objective, fits: Fits) -> tuple[Mixture, NDArray]:
    """With the model linear about the unknowns of `fits`; and on how many samples each rests."""
    prior, effects = objective.prior, np.flatnonzero(objective.prior.sampled)
    scale = prior.width[1, effects]  # by which this coat's effects are smaller than usual
    narrow, width = fits.width.copy(), fits.width.copy()
    narrow[:, effects], width[:, effects] = _KERNEL_WIDTH * scale, scale

    # The fit of a part without effects, and how it follows a sample's sizes.
    precision = objective.precision(fits.scenario, narrow)
    away = objective.centre[fits.scenario] - fits.unknowns
    of_phases = fits.downhill - applied(fits.precision, away)
    downhill = of_phases + applied(precision, away)
    covariance = inverse(fits.information + precision)
    step, pull = applied(covariance, downhill), 1 / (_KERNEL_WIDTH**2 * scale)
    follows = covariance[:, :, effects] * pull

    form = np.empty((len(away), 1 + len(effects), 1 + len(effects)))
    form[:, 0, 0] = fits.chi_square + np.sum(away * applied(precision, away) - downhill * step, 1)
    form[:, 0, 1:] = form[:, 1:, 0] = pull * (away - step)[:, effects]
    form[:, 1:, 1:] = np.eye(len(effects)) / _KERNEL_WIDTH**2 - pull[:, None] * follows[:, effects]
    evidence, samples, mean, spread = _moments(tuple(prior.names[i] for i in effects), form)
    occam = log_determinant(fits.information + precision) - log_determinant(precision)
    usual = replace(
        fits,
        unknowns=fits.unknowns + step + applied(follows, mean),
        width=width,
        precision=objective.precision(fits.scenario, width),
        log_evidence=objective.log_weight(fits.scenario, fits.model_error) + evidence - occam / 2,
    )
    return Mixture(usual, covariance + follows @ spread @ follows.swapaxes(1, 2)), samples


def _moments(names: tuple[str, ...], chi_square: NDArray) -> tuple[NDArray, ...]:
    """For each component: ln(the samples' mean likelihood), their weight in units of the best
    one's, and the mean and covariance of their sizes.

    `chi_square` is (component, 1 + name, 1 + name), a quadratic form in 1 and a sample's sizes.
    """
    products, log_weights = _population(names)
    rows, columns = np.triu_indices(1 + len(names))
    halves = chi_square[:, rows, columns] * np.where(rows == columns, 0.5, 1.0)
    likelihood = log_weights - halves @ products
    best = likelihood.max(axis=1, keepdims=True)
    sums = np.exp((likelihood - best).astype(np.float32)) @ products.T
    moments = np.empty(chi_square.shape)
    moments[:, rows, columns] = moments[:, columns, rows] = sums / sums[:, :1]
    mean = moments[:, 0, 1:]
    spread = moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None]
    return best[:, 0] + np.log(sums[:, 0]), sums[:, 0], mean, spread


@cache
def _population(names: tuple[str, ...]) -> tuple[NDArray, NDArray]:
    """(pair, sample): the products among 1 and these effects' coordinates; and each ln(weight)."""
    generator, wider = np.random.default_rng(0), _PROPOSAL_WIDTH_FACTOR
    sizes, log_weights = {}, np.zeros(_PRIOR_SAMPLES)
    chance = np.where(generator.random(_PRIOR_SAMPLES) < _SHARE_WITH_FEW_EFFECTS, *_CHANCES)
    for name, term in EFFECTS.items():
        if term.span:
            low, high = np.log(coordinate(name, np.array(term.span)))
            present = generator.random(_PRIOR_SAMPLES) < chance
            draw = wider * generator.standard_normal(_PRIOR_SAMPLES)
            log_weights += present * (math.log(wider) - draw**2 / 2 * (1 - wider**-2))
            sizes[name] = present * np.exp((high + low) / 2 + (high - low) / _SPAN * draw)
    alike = generator.random(_PRIOR_SAMPLES) < _SHARE_ALIKE
    for name in _SAME_CAUSE:
        tied = sizes[name] * np.exp(_RATIO_WIDTH * generator.standard_normal(_PRIOR_SAMPLES))
        sizes[REFERENCE + name] = np.where(alike, tied, sizes[REFERENCE + name])
    rows = np.array([np.ones(_PRIOR_SAMPLES), *(np.maximum(sizes[x], _ABSENT) for x in names)])
    first, second = np.triu_indices(len(rows))
    return rows[first] * rows[second], log_softmax(log_weights)
