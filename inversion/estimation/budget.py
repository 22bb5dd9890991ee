"""The mean square error of a thickness over all scenarios, each weighted by its evidence.

So it counts what the terms could hide also where the plain model fits perfectly.
"""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from inversion.estimation.priors import CALIBRATION, CLEAR, Fault, Prior
from inversion.estimation.scenarios import Fits, Problem, inverse
from inversion.properties import SHEET

# Sources of uncertainty, beside the terms:
NOISE, MISFIT, HIDDEN = "noise", "misfit", "effects that noise hides"
DRIFT = "drift of the source's lag"

_LEAST_WEIGHT = 1e-5


def budget(problem: Problem, fits: Fits, chosen: NDArray, noise: NDArray) -> dict[str, NDArray]:
    """`Estimate.budget` of the `chosen` thickness.

    `noise` is the part of the problem's common error that is no misfit.
    """
    likely = fits.weights > _LEAST_WEIGHT
    weights, fits = fits.weights[likely], fits.only(likely)
    prior, groups = problem.prior, problem.groups
    shared, own = slice(0, problem.thickness.start), problem.thickness
    thickness = np.exp(fits.unknowns[:, own]).reshape(-1, *chosen.shape)

    # All below is (scenario, group, layer and total, ...). With the terms held, a group's
    # thickness follows their error in this way:
    curvature = (fits.slopes.swapaxes(1, 2) @ fits.slopes + fits.precision)[:, own]
    follows = -inverse(curvature[..., own]) @ curvature[..., shared]
    follows = _with_total(follows.reshape(*thickness.shape, -1), thickness)
    error = follows @ fits.covariance[:, None, shared]
    # That error has a part from the phases' noise, and one from each prior.
    by_noise = np.sum((error @ fits.slopes.swapaxes(1, 2)[:, None]) ** 2, axis=-1)
    by_prior = error @ fits.precision[:, None]
    squares = (by_prior * fits.width[:, None, None]) ** 2
    if len(drawn := np.flatnonzero(prior.drawn)):
        # Their prior is no Gaussian, so their parts only tell how to share out what is left.
        theirs = squares[..., drawn].sum(axis=-1)
        left = np.sum(error[..., shared] * follows, axis=-1) - by_noise - squares.sum(axis=-1)
        squares[..., drawn] *= np.maximum(1 + left / (theirs + 1e-30), 0)[..., None]

    variances: dict[str, NDArray] = defaultdict(lambda: np.zeros(by_noise.shape[1:]))
    mean = np.tensordot(weights, squares, 1)
    for column, name in enumerate(prior.names):
        variances[MISFIT if name in list(Fault) else name] += mean[..., column]
    variances[CALIBRATION] += np.tensordot(weights, (by_prior @ problem.shared) ** 2, 1).sum(-1)
    noise_share = (noise[groups.common > 0] / groups.common[groups.common > 0]) ** 2
    common, drift = np.split(mean[..., problem.offsets], [len(noise_share)], axis=-1)
    variances[NOISE] += common @ noise_share
    variances[MISFIT] += common @ (1 - noise_share)
    variances[DRIFT] += drift.sum(axis=-1)
    variances[MISFIT if (noise_share < 1).any() else NOISE] += np.tensordot(weights, by_noise, 1)
    away = _with_total((thickness / chosen - 1)[..., None], chosen[None])[..., 0] ** 2
    for scenario, weight, square, parts in zip(fits.scenario, weights, away, squares, strict=True):
        for source, share in _to_blame(prior, scenario, parts).items():
            variances[source] += weight * share * square
    return {source: np.sqrt(variance) for source, variance in variances.items()}


def _with_total(relative: NDArray, thickness: NDArray) -> NDArray:
    """Relative changes (scenario, group, layer, cause) of this thickness, then of the total."""
    shares = thickness / thickness.sum(axis=-1, keepdims=True)
    return np.concatenate([relative, shares[:, :, None] @ relative], axis=2)


def _to_blame(prior: Prior, scenario: int, squares: NDArray) -> dict[str, float]:
    """The sources, with their shares, if this scenario is true and another's terms are held."""
    if prior.faults[scenario] is not None:
        return {MISFIT: 1.0}
    moved = prior.centre[scenario] != prior.centre[0]
    for name in (CLEAR, SHEET):
        if name in prior.names and moved[prior.names.index(name)]:
            return {name: 1.0}
    parts = squares[:, -1].sum(axis=0)
    terms = {n: x for n, x in zip(prior.names, parts, strict=False) if n not in list(Fault)}
    total = sum(terms.values())
    return {name: part / total for name, part in terms.items()} if total else {MISFIT: 1.0}
