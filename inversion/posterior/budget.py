"""Where the uncertainty of a thickness comes from: its posterior variance, by source.

The variance is the mean square error over all components, each weighted by its evidence. So it
counts what the terms could hide also where the plain model fits perfectly.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from inversion.posterior.effects import Mixture
from inversion.posterior.groups import GroupModel, Groups
from inversion.posterior.matrices import inverse
from inversion.posterior.objective import Objective
from inversion.priors import (
    CLEAR,
    MODEL_ERRORS,
    Fault,
    Kind,
    around,
    effect_widths,
    layer_widths,
    stated_thickness_std,
)
from inversion.properties import SHEET
from inversion.sources import CALIBRATION, CHANGE, DRIFT, MISFIT, NOISE, THICKNESS_PRIOR, UNLIKE
from inversion.stack import Stack
from inversion.terms import OF_THE_SURFACE

_WHOLE: dict[Kind | Fault, str] = {Kind.UNLIKE_SAMPLES: UNLIKE, Kind.CHANGED: CHANGE}
_STEP = 0.01  # of a difference quotient

# All variances are relative, and have the shape (..., piece × (fitted layer and then their total)).


def variance_by_source(
    objective: Objective, mixture: Mixture, reported: NDArray
) -> dict[str, NDArray]:
    """Of the `reported` thickness (piece, fitted layer). The weights of `mixture` are its own."""
    fits, prior = mixture.fits, objective.prior
    thickness = objective.thickness_at(fits.unknowns)
    within = _within_components(objective, mixture)
    between = (with_total(thickness) / with_total(reported) - 1).reshape(len(thickness), -1) ** 2
    variances: dict[str, NDArray] = defaultdict(lambda: np.zeros(between.shape[1]))
    for index, (scenario, weight) in enumerate(zip(fits.scenario, fits.weights, strict=True)):
        own = {source: values[index] for source, values in within.items()}
        total = sum(own.values()) + 1e-30
        # A component that is a surprise in itself is the source of all that it adds.
        cause = MISFIT if fits.model_error[index] or prior.kinds[scenario] in list(Fault) else None
        if whole := _WHOLE.get(prior.kinds[scenario]):
            variances[whole] += weight * (total + between[index] - own[NOISE] - own[MISFIT])
            own, cause = {source: own[source] for source in (NOISE, MISFIT)}, None
        elif cause := cause or _what_differs(objective, scenario):
            variances[cause] += weight * between[index]
        else:
            shared = {source: x for source, x in own.items() if source != NOISE}
            factor = 1 + between[index] / (sum(shared.values()) + 1e-30)
            own |= {source: factor * x for source, x in shared.items()}
        for source, variance in own.items():
            variances[MISFIT if source in list(Fault) else source] += weight * variance
    return variances


def with_total(thickness: NDArray) -> NDArray:
    return np.concatenate([thickness, thickness.sum(axis=-1, keepdims=True)], axis=-1)


def output_slopes(objective: Objective, unknowns: NDArray) -> NDArray:
    """(component, unknown, output): the derivatives of ln(thickness) and ln(total)."""
    thickness = objective.thickness_at(unknowns)
    count, pieces, layers = thickness.shape
    shares = thickness / thickness.sum(axis=-1, keepdims=True)
    each = np.concatenate([np.tile(np.eye(layers), (count, pieces, 1, 1)), shares[..., None]], -1)
    slopes = np.zeros((*unknowns.shape, pieces * (layers + 1)))
    blocks = np.einsum("cplo,pq->cplqo", each, np.eye(pieces))
    slopes[:, objective.thickness] = blocks.reshape(count, pieces * layers, -1)
    return slopes


def _within_components(objective: Objective, mixture: Mixture) -> dict[str, NDArray]:
    """With the covariance P, a variance aᵀPa splits into (Pa)ᵀ(JᵀC⁻¹J + Σ⁻¹)(Pa)."""
    fits, prior, terms = mixture.fits, objective.prior, objective.terms
    outputs = output_slopes(objective, fits.unknowns)
    response = mixture.covariance @ outputs
    total = np.sum(outputs * response, axis=1)
    noise, drift, misfit = by_phases = np.empty((3, *total.shape))
    for size in np.unique(fits.model_error).tolist():
        own, errors = fits.model_error == size, objective.errors(size)
        by_phases[:, own] = errors.variances(errors.weighed(fits.slopes[own] @ response[own]))
    pull = fits.precision @ response
    by_term = (pull * fits.width[..., None])[:, terms] ** 2
    others = {
        NOISE: noise,
        DRIFT: drift,
        MISFIT: misfit,
        CALIBRATION: np.sum((prior.shared.T @ pull[:, terms]) ** 2, axis=1),
        THICKNESS_PRIOR: np.sum((pull * response)[:, objective.thickness], axis=1),
    }
    if len(objective.stack.fitted) == 1 and np.isnan(stated_thickness_std(objective.stack)[0]):
        # The prior then only steadies the search. Where the phase is flat, the pixels' fits say so.
        total = total - others.pop(THICKNESS_PRIOR)
    if prior.sampled.any():
        # Their prior is no Gaussian, so their parts only tell how to share out what is left.
        left = total - sum(others.values()) - by_term[:, ~prior.sampled].sum(axis=1)
        theirs = by_term[:, prior.sampled].sum(axis=1)
        by_term[:, prior.sampled] *= (np.maximum(left, 0) / (theirs + 1e-30))[:, None]
    return dict(zip(prior.names, by_term.swapaxes(0, 1), strict=True)) | others


def _what_differs(objective: Objective, scenario: int) -> str | None:
    """The clear coat or the sheet, if this scenario has one that the stack does not state."""
    prior = objective.prior
    moved = [*np.compress(prior.centre[scenario] != prior.centre[0], prior.names)]
    return next((name for name in (CLEAR, SHEET) if name in moved), None)


def held_gain(objective: Objective, mixture: Mixture) -> NDArray:
    """(component, phase, output): how a fit of the thickness alone follows each phase."""
    fits, groups, own = mixture.fits, objective.groups, objective.thickness
    variance = np.where(groups.usable, groups.noise**2 + groups.common**2, np.inf).reshape(-1, 1)
    weighed = fits.slopes[..., own] / variance
    curvature = weighed.swapaxes(1, 2) @ fits.slopes[..., own] + fits.precision[:, own, own]
    return weighed @ inverse(curvature) @ output_slopes(objective, fits.unknowns)[:, own]


def hidden_by_misfit(stack: Stack, groups: Groups) -> NDArray:
    """(fitted layer and total): the relative error that goes with a residual of 1 rad RMS.

    Where the surface differs from that of its surroundings, a part of the change in phase passes
    for thickness, and the rest shows. This is the ratio of the two, for the usual effects.
    """
    middle = np.argsort(groups.thickness[groups.piece].sum(axis=1) + groups.top)
    group = middle[np.count_nonzero(groups.top == groups.top.min()) // 2]
    thickness, names = groups.thickness, tuple(x for x in OF_THE_SURFACE if x != CLEAR)
    centre = np.array([x for x, _ in around(stack, dict.fromkeys(names, 0.0)).beliefs.values()])
    moves = _STEP * np.eye(1 + len(names) + thickness.shape[1])[:, 1:]
    waves = GroupModel(stack, names, groups).waves(
        centre + moves[:, : len(names)], thickness * np.exp(moves[:, None, len(names) :])
    )[:, group, groups.usable[group]]
    effects, layers = np.split(np.angle(waves[1:] / waves[0]) / _STEP, [len(names)])
    usual = effect_widths(replace(stack, effects=()), False, (0,))
    effects *= np.array([usual[name] for name in names])[:, None]
    # A direction in which the layers hardly show is held by their prior.
    curvature = layers @ layers.T + np.diag((MODEL_ERRORS[-2] / layer_widths(stack)) ** 2)
    shifts = np.linalg.solve(curvature, layers @ effects.T)
    shown = np.sum(np.mean((effects.T - layers.T @ shifts) ** 2, axis=0))
    own = thickness[groups.piece[group]]
    hidden = np.sum(np.vstack([shifts, own @ shifts / own.sum()]) ** 2, axis=1)
    return np.sqrt(hidden / (shown + MODEL_ERRORS[-2] ** 2))  # it may as well be model error
