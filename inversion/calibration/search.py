"""Where the fit starts: the deepest valley of the properties, and the likeliest kind of part."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from inversion.calibration.choice import unknowns
from inversion.calibration.fit import Errors, Problem, Solution
from inversion.calibration.samples import Sample, gauged_thickness, thinned
from inversion.priors import MODEL_ERRORS, Prior, calibration_prior
from inversion.stack import Stack

PLAIN, OPEN = 0, 1  # the scenarios in which the effects stay as stated, and are free about that
_MOST_PANELS, _MOST_FREQUENCIES = 8, 12  # that a search looks at
_TRIALS_PER_START = 16
_REACH = math.log(5)  # of the trials, from each guess
_GAUGE = 0.02  # further spread of a known thickness, so that a wrong one misleads no search
_TOLERANCE = 0.1  # in chi-square


def prior_for(
    stack: Stack, samples: Sequence[Sample], hold: Collection[str], effects: bool, referenced: bool
) -> Prior:
    lowest = min(float(sample.frequencies.min()) for sample in samples)
    stages = tuple(sorted({sample.top(stack) for sample in samples}))
    return calibration_prior(stack, unknowns(stack), lowest, referenced, stages, hold, effects)


def search(stack: Stack, prior: Prior, samples: Sequence[Sample], thorough: bool) -> Solution:
    """On a few of the samples. Further noise makes the valleys wide, and quick to follow."""
    some = thinned(samples, _MOST_PANELS, _MOST_FREQUENCIES)
    coarse = Problem(stack, prior, some, Errors(further_noise=MODEL_ERRORS[2], gauge_share=_GAUGE))
    guess = prior.centre[PLAIN]
    # The model of a beam holds near one radius only.
    tried = (prior.width[PLAIN] > 0) & (np.array(prior.names) != "beam_radius")
    count = 1 + thorough * int(tried.sum())
    steps = np.random.default_rng(0).uniform(-1, 1, (_TRIALS_PER_START * count, len(guess)))
    trials = guess + steps * tried * np.minimum(_REACH, 3 * prior.width[PLAIN])
    objective = coarse.objective(stack, gauged_thickness(stack, some))
    thickness = np.tile(objective.centre[PLAIN, objective.thickness], (len(trials), 1))
    misses = np.square(objective.residual(np.hstack([trials, thickness]))).sum(axis=(1, 2))
    starts = np.vstack([guess, trials[np.argsort(misses)[:count]]])
    plain = coarse.solved([PLAIN] * len(starts), starts, tolerance=_TOLERANCE)
    if len(prior.weight) == 1:
        return plain

    # Each kind of part, from the guessed properties and from those just found.
    kinds = np.arange(OPEN, len(prior.weight))
    centres = prior.centre[kinds]
    starts = np.vstack([centres + plain.coordinates - guess, centres])
    fine = replace(coarse, errors=Errors(MODEL_ERRORS[1 - thorough], gauge_share=_GAUGE))
    return fine.solved(np.tile(kinds, 2).tolist(), starts, tolerance=_TOLERANCE)


def other_beam(found: Solution) -> Solution:
    """A narrow beam and a high effusivity act so alike that only the real noise tells them apart.

    So the fit starts again from a narrower and a wider beam, and the best of the three is kept.
    """
    problem, scenario = found.problem, found.scenario
    step = problem.prior.width[scenario] * (np.array(problem.prior.names) == "beam_radius")
    starts = [problem.prior.centre[[scenario]] + sign * step for sign in (-1, 1) if step.any()]
    others = (problem.solved([scenario], start) for start in starts)
    return min(
        [found, *(other for other in others if other.cost < found.cost - 1)], key=lambda x: x.cost
    )
