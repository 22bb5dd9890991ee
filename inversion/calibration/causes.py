"""Why the model does not fit the samples: the one further term with which it would."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from inversion.calibration.checks import LOOSE_GAUGE
from inversion.calibration.fit import Errors, Problem, Solution
from inversion.priors import GUESSED_PROPERTY, Fault, Scenario, around, tabulated
from inversion.properties import values_of, with_properties
from inversion.stack import Stack

_EXPLAINED = 0.2  # the most that a cause leaves of a misfit's chi-square
_SINGLED_OUT = 3.0  # times as much, at the least, is left by every other
_USUAL_BEAM = 2e-3  # m, the radius from which the search for one starts

_NO_CAUSE = (
    "The phases single out no cause. Check that the recipe has every layer and, if the light is "
    "narrow, its beam_radius, and that the reference is recent; or leave the worst frequencies out."
)
_HELD = "which is held: check that."
_DELAY = "A delay explains it: take a new reference with the same settings, and check the trigger."


def likely_cause(found: Solution, held: Collection[str]) -> str:
    """What to change. Other models are fitted to all samples, which also gives their value."""
    problem, prior = found.problem, found.problem.prior
    # The misfit counts as noise here, and no gauge's error counts against a cause.
    errors = Errors(
        noise_factor=problem.errors.noise_factor,
        gauge_share=LOOSE_GAUGE,
        further_noise=found.rms / 5,
    )
    found = found.refitted(errors=errors)
    beliefs = zip(prior.centre[found.scenario], prior.width[found.scenario], strict=True)
    scenario = Scenario(beliefs=dict(zip(prior.names, beliefs, strict=True)))
    left = {}
    for stack, name in _other_models(problem.guess, held):
        wider = tabulated(stack, [scenario.and_also(around(stack, {name: GUESSED_PROPERTY}))])
        starts = np.tile(wider.centre, (2, 1))
        starts[0, : len(prior.names)] = found.coordinates
        trial = Problem(stack, wider, problem.samples, errors).solved([0, 0], starts, tolerance=0.1)
        left[_remedy(name, values_of(trial.stack).get(name, 0), name in held)] = trial.chi_square
    least = min(left.values())
    causes = [remedy for remedy in left if left[remedy] <= _SINGLED_OUT * least]
    # Held properties that act alike are one cause: they contradict each other.
    alone = len(causes) == 1 or all(remedy.endswith(_HELD) for remedy in causes)
    return " ".join(causes) if alone and least < _EXPLAINED * found.chi_square else _NO_CAUSE


def _other_models(stack: Stack, held: Collection[str]) -> Iterator[tuple[Stack, str]]:
    """Each with the one further term that it fits."""
    top = stack.layers[0]
    yield from ((stack, name) for name in (Fault.DELAY, *held))
    if top.penetration_depth is None:
        name = f"{top.name}.penetration_depth"
        yield with_properties(stack, {name: top.thickness / 5}), name
    if stack.beam_radius is None:
        yield replace(stack, beam_radius=_USUAL_BEAM), "beam_radius"


def _remedy(name: str, value: float, held: bool) -> str:
    if name == Fault.DELAY:
        return _DELAY
    if held:
        return f"It fits better with {name} near {value:.3g} (SI), {_HELD}"
    if name == "beam_radius":
        return (
            "Heat seems to flow sideways, as under a narrow beam: try "
            f'beam_radius = "{value * 1e3:.2g} mm".'
        )
    return (
        f'The top layer seems translucent: try penetration_depth = "{value * 1e6:.2g} um" for it.'
    )
