"""A fit as a calibrated stack: its terms, and how well they are known together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from inversion.calibration.checks import Screened
from inversion.calibration.choice import scales
from inversion.calibration.fit import Solution, solve
from inversion.properties import SHEET, values_of
from inversion.stack import Calibrated, Stack
from inversion.terms import EFFECTS, coordinate, value_at

_VAGUE = 0.5  # std of ln(thickness) of a layer that phase does not show
# One sample fits several kinds of part, whose readings of the next part differ by about this share.
_OF_ONE_SAMPLE = 0.012


def calibrated_stack(screened: Screened, solution: Solution, uncertain: Sequence[str]) -> Stack:
    """The covariance replaces the ± of what it names."""
    names, matrix = covariance(screened, solution, uncertain)
    known = np.array([sample.thickness for sample in screened.samples])
    ranges = zip(known.min(axis=0).tolist(), known.max(axis=0).tolist(), strict=True)
    stack = solution.stack
    return replace(
        stack,
        calibrated=Calibrated(tuple(names), tuple(map(tuple, matrix.tolist())), tuple(ranges)),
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
        elif name in EFFECTS:
            found[name] = float(value_at(name, coordinate(name, values[name]) + std)) - values[name]
    return found


def covariance(
    screened: Screened, solution: Solution, uncertain: Sequence[str]
) -> tuple[list[str], NDArray]:
    """The mean square error of the terms' coordinates, also of those that are held at a guess.

    A guess is as wrong as the samples and its width allow, and the fitted terms have made up for
    that as far as they can: the covariance holds both.
    """
    guess, samples = solution.guess, [s.noisier(screened.noise.student) for s in screened.samples]
    linear = solve(guess, samples, uncertain, solution.shifts, solution.offsets, descend=False)
    matrix = linear.covariance + np.outer(linear.step, linear.step)
    names = list(uncertain)
    unexplained = _unexplained(screened, solution)
    if len(samples) == 1 and EFFECTS.keys() & guess.widths.keys():
        unexplained += _OF_ONE_SAMPLE**2  # alike in all layers
    if unexplained.any():
        # Only diffusivity is widened. It leaves no residual, so a misfit stays flagged later.
        names += [name for name in scales(guess.stack) if name not in names]
        matrix = np.pad(matrix, (0, len(names) - len(uncertain)))
        at = [names.index(name) for name in scales(guess.stack)]
        matrix[np.ix_(at, at)] += 4 * unexplained  # L ∝ √α
    return names, (matrix + matrix.T) / 2


def _unexplained(screened: Screened, solution: Solution) -> NDArray:
    """The covariance of ln(thickness) that no number of samples averages away.

    As much of a model's error as shows in a sample's residuals is taken to hide in its thickness.
    """
    identity, points = np.eye(len(solution.offsets)), solution.points
    matrix = screened.scatter**2 * identity
    if screened.noise.misfit:
        known = np.array([sample.thickness for sample in screened.samples])
        slopes = points.slopes(solution.stack, known.T, [])
        shown = max(solution.freedom / len(known), 1.0)  # each sample's chi-square
        present = np.flatnonzero(known.any(axis=1))
        for index in present:
            own = points.whiten(slopes * (points.sample == index)[:, None])
            matrix += np.linalg.inv(own.T @ own / shown + identity / _VAGUE**2) / len(present)
    return matrix
