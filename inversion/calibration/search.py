"""Where the fit starts: the deepest valley of the properties, and the likeliest kind of part."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from inversion.calibration.fit import GUESS_STD, Guess, Problem, Solution, solve
from inversion.calibration.samples import Points, Sample
from inversion.estimation import Groups, Prior, prior_of, scenarios
from inversion.estimation.priors import CLEAR
from inversion.properties import SHEET, values_of, with_properties
from inversion.stack import Stack
from inversion.terms import EFFECTS, coordinate, value_at

_COARSE = math.radians(0.2)  # the search's noise: finer valleys are slow to follow
_TRIALS_PER_START = 16
_SEARCH_REACH = math.log(5)

_FINE = math.radians(0.03)  # the same in the search for effects, which leave less of a trace
_LEAST_SPREAD = 0.01  # of a known thickness in that search
_MOST_SAMPLES, _MOST_FREQUENCIES = 8, 12  # that it looks at
_CONTENDER = 6.0  # in ln(evidence) below the best; such a scenario is fitted in full
_ANY_SHEET = 0.5  # spread of ln(sheet) about the scenario's, which so takes in its neighbours


def search_properties(
    guess: Guess, samples: Sequence[Sample], free: Sequence[str], starts: int
) -> Solution:
    """From the guesses and further starts, roughly, at the known thicknesses."""
    coarse = [
        replace(s, noise=np.hypot(s.noise, _COARSE), spread=0 * s.spread, common=0 * s.common)
        for s in samples
    ]
    problem = Problem(guess, coarse, free)
    shape = (_TRIALS_PER_START * starts, len(free))
    trials = np.random.default_rng(0).uniform(-1, 1, shape) * _SEARCH_REACH / GUESS_STD
    order = np.argsort([np.square(problem.residuals(x)).sum() for x in trials])
    ends = [problem.descend(x, 30, 1e-3) for x in (0 * trials[0], *trials[order[:starts]])]
    best = min(ends, key=lambda end: end[1])[0]
    return solve(guess, coarse, free, problem.split(best)[0])


def effects_prior(stack: Stack, lowest: float, referenced: bool, held: Collection[str]) -> Prior:
    """The measurement's own prior, for those effects and the sheet that are not held."""
    prior = prior_of(stack, lowest, referenced)
    free = np.array([n in (*EFFECTS, SHEET) and n not in held for n in prior.names], bool)
    rest_as_stated = (prior.centre == prior.centre[0])[:, ~free].all(axis=1)
    prior = prior.only(np.flatnonzero(rest_as_stated & [f is None for f in prior.faults]))
    return replace(
        prior,
        names=tuple(name for name, kept in zip(prior.names, free, strict=True) if kept),
        centre=prior.centre[:, free],
        width=prior.width[:, free],
        long_tailed=prior.long_tailed[free],
        drawn=prior.drawn[free],
        shared=prior.shared[free],
        tied=(),  # known thicknesses fix the diffusivity
    )


def scenario_guess(guess: Guess, prior: Prior, scenario: int) -> Guess:
    beliefs = zip(prior.names, prior.centre[scenario], prior.width[scenario], strict=True)
    free = {name: (value_at(name, x), width) for name, x, width in beliefs if width}
    widths = {name: float(width) for name, (_, width) in free.items()}
    if SHEET in free and guess.stack.substrate.thickness is None:
        widths[SHEET] = _ANY_SHEET
    return Guess(
        with_properties(guess.stack, {name: value for name, (value, _) in free.items()}),
        {**guess.widths, **widths},
        [name for name, long in zip(prior.names, prior.long_tailed, strict=True) if long],
    )


def search_effects(plain: Solution, samples: Sequence[Sample], prior: Prior) -> Solution:
    """The likeliest scenario of `prior`, from the guessed properties and from those of `plain`."""
    guess, properties, count = plain.guess, list(plain.shifts), len(prior.weight)
    values = values_of(guess.stack)
    centres = [coordinate(name, values[name]) for name in properties]
    widths = [guess.widths.get(name, GUESS_STD) for name in properties]
    twice = prior.only(np.tile(np.arange(count), 2))
    joint = replace(
        twice,
        names=(*properties, *prior.names),
        centre=np.hstack([np.tile(centres, (2 * count, 1)), twice.centre]),
        width=np.hstack([np.tile(widths, (2 * count, 1)), twice.width]),
        long_tailed=np.append(np.zeros(len(properties), bool), prior.long_tailed),
        shared=np.zeros((len(properties) + len(prior.names), 0)),
    )
    problem = _KnownThickness(plain.stack, joint, *_some_groups(plain.stack, samples))
    start = problem.centre.copy()
    start[count:, : len(properties)] += list(plain.shifts.values())
    fits = problem.solve(start)

    found: dict[tuple[bool, ...], tuple[float, Solution]] = {}
    for index in np.argsort(-fits.log_evidence).tolist():
        own = scenario_guess(guess, prior, index % count)
        kind = tuple(name in own.widths for name in (SHEET, CLEAR))
        if kind not in found and fits.log_evidence[index] >= fits.log_evidence.max() - _CONTENDER:
            away = dict(
                zip(joint.names, fits.unknowns[index] - problem.centre[index], strict=False)
            )
            free = [*properties, *(name for name in prior.names if name in own.widths)]
            fit = solve(own, samples, free, away)
            found[kind] = (fit.objective + fit.occam - 2 * math.log(twice.weight[index]), fit)
    return min(found.values(), key=lambda pair: pair[0])[1]


class _KnownThickness(scenarios.Problem):
    """The tails are long, so that a mislabelled sample does not choose the scenario."""

    def __init__(self, stack: Stack, prior: Prior, groups: Groups, spread: NDArray) -> None:
        super().__init__(stack, prior, groups)
        self._width[:, self.thickness] = spread.ravel()
        self._long_tailed[self.thickness] = True


def _some_groups(stack: Stack, samples: Sequence[Sample]) -> tuple[Groups, NDArray]:
    """Enough for a search, with one ring of each sample; and the spread of their thickness."""

    def evenly(keys: Sequence[float] | NDArray, most: int) -> NDArray:
        return np.argsort(keys)[np.unique(np.linspace(0, len(keys) - 1, most).round().astype(int))]

    some: list[Sample] = []
    for index in evenly([s.thickness.sum() for s in samples], _MOST_SAMPLES):
        s = samples[index]
        rows, ring = evenly(s.frequencies, _MOST_FREQUENCIES), [len(some) % len(s.distance)]
        some.append(
            replace(
                s,
                frequencies=s.frequencies[rows],
                phase=s.phase[rows][:, ring],
                noise=np.hypot(s.noise[rows][:, ring], _FINE),
                distance=s.distance[ring],
                common=s.common[rows],
            )
        )
    thickness = np.maximum([s.thickness for s in some], 1e-9).T  # a bare sample has no logarithm
    spread = np.maximum([s.spread for s in some], _LEAST_SPREAD)
    return Points(some).groups(stack, thickness), spread
