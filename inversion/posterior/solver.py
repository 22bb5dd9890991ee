"""The one optimiser: Levenberg-Marquardt steps on all components at once, with effects kept ≥ 0."""

import numpy as np
from numpy.typing import NDArray

from inversion.posterior.matrices import applied, diagonal, solved
from inversion.posterior.objective import Fits, Objective

PRUNE_DELTA_CHI_SQUARE = 18.0  # behind the best component, which leaves a weight of 1e-4
_LONGEST_STEP = 0.3  # in a logarithm; for an effect, ten times as many usual sizes
_UPHILL_STEPS = 1  # in a row, before a retreat: cutting across a narrow valley's bend is quicker
_LESS_DAMPING, _MORE_DAMPING = 0.25, 4.0
_PIN = 1e10  # weight that holds an effect at 0


def solve(objective: Objective, start: Fits, tolerance: float = 0.3, most_steps: int = 16) -> Fits:
    """Descends until a further step would lower the cost by less than `tolerance`.

    The less weight a component has, the less exactly it is solved.
    """
    active = np.arange(len(start.cost))
    best, current = start.only(active), start.only(active)
    damping, uphill = np.zeros(len(active)), np.zeros(len(active), int)
    longest = _LONGEST_STEP * np.where(objective.is_positive, 10, 1)
    for _ in range(most_steps):
        here = current.only(active)
        step, saving = newton_step(objective, here, damping[active, None] / longest**2)
        # The predicted decrease is a linear estimate. So before pruning, a component is granted
        # as much again, up to half of the cost that would be left.
        hope = saving + np.minimum(saving, (here.cost - saving) / 2)
        behind = np.maximum(2 * (best.log_evidence.max() - here.log_evidence) - hope, 0)
        going = behind < PRUNE_DELTA_CHI_SQUARE
        going[going] = saving[going] > tolerance * np.exp(behind[going] / 3)
        going |= uphill[active] > 0
        if not going.any():
            break
        active, here, step, saving = active[going], here.only(going), step[going], saving[going]
        shortening = np.maximum(np.abs(step / longest).max(axis=1), 1)
        step /= shortening[:, None]
        trial = objective.at(here.scenario, here.model_error, here.unknowns + step)

        better = trial.cost < best.cost[active]
        current.put(active, trial)
        best.put(active[better], trial.only(better))
        uphill[active] = np.where(better, 0, uphill[active] + 1)
        damping[active[better]] *= _LESS_DAMPING
        retreat = (uphill[active] > _UPHILL_STEPS) | ~np.isfinite(trial.cost)
        # With this damping, the step that failed would cost as much as it promised to save.
        enough = saving / shortening / (np.sum((step / longest) ** 2, axis=1) + 1e-30)
        back = active[retreat]
        damping[back] = np.maximum(_MORE_DAMPING * damping[back], enough[retreat])
        current.put(back, best.only(back))
        uphill[back] = 0
    return best


def newton_step(
    objective: Objective, fits: Fits, damping: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """The Gauss-Newton step, by an active-set method, and the cost that it is expected to save."""
    at, downhill, positive = fits.unknowns, fits.downhill, objective.is_positive
    undamped = fits.information + fits.precision
    curvature = undamped if damping is None else undamped + diagonal(damping)
    hold = _PIN * np.diagonal(curvature, axis1=1, axis2=2)
    scale = np.sqrt(np.diagonal(fits.precision, axis1=1, axis2=2))
    pinned = positive & (at <= 0) & (downhill < 0)
    step, unsettled = np.zeros(at.shape), np.arange(len(at))
    for _ in range(2 * positive.sum() + 1):
        matrix, slope, here, held = (x[unsettled] for x in (curvature, downhill, at, hold * pinned))
        step[unsettled] = found = solved(matrix + diagonal(held), slope - held * here)
        # One change at a time: pin the effect that goes most negative, or else free one.
        negative = np.where(positive & (held == 0), -(here + found) * scale[unsettled], 0)
        pulled = (held > 0) * (slope - applied(matrix, found)) * np.sqrt(_PIN / hold[unsettled])
        is_infeasible = negative.max(axis=1, keepdims=True) > 1e-6
        violation = np.where(is_infeasible, negative, pulled)
        again = is_infeasible[:, 0] | (pulled.max(axis=1) > 1e-3)
        if not len(unsettled := unsettled[again]):
            break
        pinned[unsettled, violation[again].argmax(axis=1)] ^= True
    return step, np.sum(step * (2 * downhill - applied(undamped, step)), axis=1)


def with_model_errors(objective: Objective, fits: Fits) -> Fits:
    """Each of these components with every size of model error that its scenario allows."""
    allowed = objective.prior.model_errors[fits.scenario]
    source, size = np.nonzero(np.arange(allowed.max()) < allowed[:, None])
    each = fits.only(source)
    return objective.at(each.scenario, size, each.unknowns, (each.residual, each.slopes))
