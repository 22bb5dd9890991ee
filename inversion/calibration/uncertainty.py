"""A fit as a calibrated stack: its terms, and how well they are known together."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from inversion.calibration.checks import Screened
from inversion.calibration.choice import scales
from inversion.calibration.fit import Solution
from inversion.calibration.samples import gauged_thickness, panels_of
from inversion.calibration.search import OPEN, PLAIN
from inversion.posterior.solver import newton_step
from inversion.priors import Prior
from inversion.properties import SHEET, nominal_of, values_of, with_properties
from inversion.stack import Calibrated, Stack
from inversion.terms import coordinate, is_effect, value_at

# One sample fits several kinds of part, whose readings of the next part differ by about this share.
_OF_ONE_SAMPLE = 0.012


def calibrated_stack(screened: Screened, solution: Solution, uncertain: Prior) -> Stack:
    """The covariance replaces the ± of what it names."""
    names, matrix = covariance(screened, solution, uncertain)
    samples, stack = solution.problem.samples, solution.stack
    known, fitted = gauged_thickness(stack, samples), solution.thickness
    each = np.array(
        [
            np.where(np.isnan(s.thickness), fitted[s.panel_name], known[s.panel_name])
            for s in samples
        ]
    )
    for row, sample in zip(each, samples, strict=True):
        row[: sample.missing_coats] = np.nan  # a coat that is yet to come is no part of the range
    each, model_error = np.round(each, 11), screened.misfit
    if stack.calibrated is not None:  # the calibration that this one started from
        each = np.vstack([each, np.transpose(stack.calibrated.ranges)])
        model_error = max(model_error, stack.calibrated.model_error)
    ranges = zip(np.nanmin(each, axis=0).tolist(), np.nanmax(each, axis=0).tolist(), strict=True)
    values = values_of(stack)
    return replace(
        with_properties(stack, {name: values[name] for name in names if is_effect(name)}),
        calibrated=Calibrated(
            tuple(names),
            tuple(map(tuple, matrix.tolist())),
            tuple(ranges),
            model_error=model_error,
        ),
        uncertainties={k: std for k, std in dict(stack.uncertainties).items() if k not in names},
    )


def effect_uncertainties(stack: Stack) -> dict[str, float]:
    """1σ in SI of each effect, and of the sheet, that the stack's calibration has fitted."""
    known, values, found = stack.calibrated, values_of(stack), {}
    assert known is not None
    for index, name in enumerate(known.properties):
        std = known.covariance[index][index] ** 0.5
        if name == SHEET:
            found[name] = min(std, 1.0) * values[name]
        elif is_effect(name):
            found[name] = float(value_at(name, coordinate(name, values[name]) + std)) - values[name]
    return found


def covariance(
    screened: Screened, solution: Solution, uncertain: Prior
) -> tuple[list[str], NDArray]:
    """The mean square error of the terms' coordinates, also of those that are held at a guess.

    A guess is as wrong as the samples and its `uncertain` width allow, and the fitted terms have
    made up for that as far as they can: the covariance holds both.
    """
    errors = screened.errors
    scenario = (
        solution.scenario if solution.scenario != PLAIN else min(OPEN, len(uncertain.weight) - 1)
    )
    wider = replace(errors, noise_factor=errors.noise_factor * screened.student)
    linear = solution.linearised(scenario, prior=uncertain, errors=wider)
    step = newton_step(linear.objective, linear.fits)[0][0]
    names = list(linear.shifts)
    places = [uncertain.names.index(name) for name in names]
    matrix = (linear.covariance + np.outer(step, step))[np.ix_(places, places)]

    # What no number of samples averages away is charged to diffusivity. It leaves no residual.
    stack = solution.problem.guess
    nominal = nominal_of(stack)
    unexplained = np.diag(errors.gauge_share**2 + (errors.gauge_length / nominal) ** 2)
    if len(panels_of(solution.problem.samples)) == 1 and len(uncertain.weight) > 1:
        unexplained += _OF_ONE_SAMPLE**2  # alike in all layers
    if screened.misfit:
        # As much of the model's error as shows in the residuals is taken to hide in the thickness.
        by_scale = solution.fits.slopes[0][:, solution.objective.thickness].sum(axis=1)
        unexplained += screened.misfit**2 / np.mean(
            by_scale[solution.objective.groups.usable.ravel()] ** 2
        )
    if unexplained.any():
        names += [name for name in scales(stack) if name not in names]
        matrix = np.pad(matrix, (0, len(names) - len(matrix)))
        at = [names.index(name) for name in scales(stack)]
        matrix[np.ix_(at, at)] += 4 * unexplained  # L ∝ √α
    return names, (matrix + matrix.T) / 2
