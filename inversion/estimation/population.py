"""Thousands of possible parts, each weighed by how well it explains the phases.

An effect is absent or positive, its sizes have a long tail, and part and reference stand in the
same air and light. No Gaussian about the likeliest terms has that shape, but a sum of narrow ones
has. Within a scenario the model is nearly linear, so a part costs only a quadratic form.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from inversion.estimation.scenarios import Fits, Problem, applied, diagonal, inverse
from inversion.terms import EFFECTS, REFERENCE, coordinate

_PARTS = 8192
# Effects come together. This share of parts is tidy; then the chance of each effect on them, and on
# the others.
_TIDY, _PRESENT = 0.4, (0.15, 0.75)
_SPAN = 3.2  # standard deviations of ln(size), between the ends of a term's `span`
_OVERDRAWN = 1.3  # times that deviation, so that the tails are not short of parts
_SAME_CAUSE = ("surface_loss", "reflection", "glow")  # on part and reference
_ALIKE, _LIKENESS = 0.8, 0.3  # share of rigs on which that shows; the deviation of ln(their ratio)
_BLUR, _ABSENT = 0.25, 0.1  # usual sizes: the width of each part's Gaussian, and its least centre
_UNUSUAL = 0.03  # share of parts that are like none of these
_NEGLIGIBLE = 8.0  # in ln(evidence), below the best scenario's
# A scenario stays as fitted if its mean part lies further off than this in ln(thickness), promises
# more in ln(evidence), or rests on fewer parts.
_LINEAR, _CREDIBLE, _FEWEST = 0.5, 20.0, 3.0


def weighed(problem: Problem, fits: Fits) -> Fits:
    """Each likely scenario twice: as the mean over its parts, and as fitted, for unusual ones."""
    if not problem.prior.drawn.any():
        return fits
    fits = fits.only(fits.log_evidence > fits.log_evidence.max() - _NEGLIGIBLE)
    usual, parts = _mean_part(problem, fits)
    sound = np.abs(usual.unknowns - fits.unknowns)[:, problem.thickness].max(axis=1) < _LINEAR
    sound &= (usual.log_evidence < fits.log_evidence + _CREDIBLE) & (parts > _FEWEST)
    unusual = replace(fits, log_evidence=fits.log_evidence + sound * math.log(_UNUSUAL))
    if not sound.any():
        return unusual
    # Once more, since the model is better taken as linear about the mean.
    usual, parts = _mean_part(problem, usual.only(sound))
    return usual.only(parts > _FEWEST).joined(unusual)


def _mean_part(problem: Problem, fits: Fits) -> tuple[Fits, NDArray]:
    """With the model linear about the unknowns of `fits`; and on how many parts each mean rests."""
    drawn = np.flatnonzero(problem.prior.drawn)
    scale = problem.prior.width[0, drawn]  # by which this coat's effects are smaller than usual
    at, residual, slopes = problem.linearised(fits.unknowns, fits.scenario)
    blur, width = fits.width.copy(), fits.width.copy()
    blur[:, drawn], width[:, drawn] = _BLUR * scale, scale

    # The fit of a part without effects, and how it follows a part's sizes.
    curvature = slopes.swapaxes(1, 2) @ slopes + diagonal(blur**-2)
    covariance, away = inverse(curvature), (problem.centre[fits.scenario] - at) / blur
    downhill = applied(slopes.swapaxes(1, 2), residual) + away / blur
    step, pull = applied(covariance, downhill), 1 / (_BLUR**2 * scale)
    follows = covariance[:, :, drawn] * pull

    chi_square = np.empty((len(at), 1 + len(drawn), 1 + len(drawn)))
    chi_square[:, 0, 0] = np.sum(residual**2, axis=1) + np.sum(away**2 - downhill * step, axis=1)
    chi_square[:, 0, 1:] = chi_square[:, 1:, 0] = away[:, drawn] / _BLUR - pull * step[:, drawn]
    chi_square[:, 1:, 1:] = np.eye(len(drawn)) / _BLUR**2 - pull[:, None] * follows[:, drawn]
    names = tuple(problem.prior.names[i] for i in drawn)
    evidence, parts, mean, spread = _moments(names, chi_square)
    occam = np.linalg.slogdet(curvature)[1] / 2 + np.log(blur).sum(axis=1)
    usual = replace(
        fits,
        unknowns=at + step + applied(follows, mean),
        covariance=covariance + follows @ spread @ follows.swapaxes(1, 2),
        slopes=slopes,
        width=width,
        precision=diagonal(width**-2),
        log_evidence=evidence - occam + problem.log_share[fits.scenario],
    )
    return usual, parts


def _moments(names: tuple[str, ...], chi_square: NDArray) -> tuple[NDArray, ...]:
    """For each scenario: ln(the parts' mean likelihood), their weight in units of the best one's,
    and their sizes' mean and covariance.

    `chi_square` is (scenario, 1 + name, 1 + name), a quadratic form in 1 and a part's sizes.
    """
    products, log_share = _population(names)
    rows, columns = np.triu_indices(1 + len(names))
    halves = chi_square[:, rows, columns] * np.where(rows == columns, 0.5, 1.0)
    likelihood = log_share - halves @ products
    best = likelihood.max(axis=1, keepdims=True)
    sums = np.exp((likelihood - best).astype(np.float32)) @ products.T
    moments = np.empty(chi_square.shape)
    moments[:, rows, columns] = moments[:, columns, rows] = sums / sums[:, :1]
    mean = moments[:, 0, 1:]
    spread = moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None]
    return best[:, 0] + np.log(sums[:, 0]), sums[:, 0], mean, spread


@cache
def _population(names: tuple[str, ...]) -> tuple[NDArray, NDArray]:
    """(pair, part): the products among 1 and these effects' coordinates; and each ln(share)."""
    generator = np.random.default_rng(0)
    sizes, log_share = {}, np.zeros(_PARTS)
    chance = np.where(generator.random(_PARTS) < _TIDY, *_PRESENT)
    for name, term in EFFECTS.items():
        if term.span:
            low, high = np.log(coordinate(name, np.array(term.span)))
            present = generator.random(_PARTS) < chance
            draw = _OVERDRAWN * generator.standard_normal(_PARTS)
            log_share += present * (math.log(_OVERDRAWN) - draw**2 / 2 * (1 - _OVERDRAWN**-2))
            sizes[name] = present * np.exp((high + low) / 2 + (high - low) / _SPAN * draw)
    alike = generator.random(_PARTS) < _ALIKE
    for name in _SAME_CAUSE:
        tied = sizes[name] * np.exp(_LIKENESS * generator.standard_normal(_PARTS))
        sizes[REFERENCE + name] = np.where(alike, tied, sizes[REFERENCE + name])
    parts = np.array([np.ones(_PARTS), *(np.maximum(sizes[name], _ABSENT) for name in names)])
    rows, columns = np.triu_indices(len(parts))
    return parts[rows] * parts[columns], log_softmax(log_share)
