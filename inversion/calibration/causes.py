"""Why the model does not fit the samples: the other models and conventions that would."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from _coatwave_errors import InputError
from inversion.calibration.fit import Sample, Solution, search, solve
from inversion.diagnosis import Cause, Diagnosis, diagnose
from inversion.model import with_scaled_properties
from inversion.properties import properties_of, with_properties
from inversion.stack import Stack

_EXPLAINED = 0.2  # the most that a likely cause leaves of a misfit's chi-square
_NOT_OF_PROPERTIES = (Cause.SIDEWAYS_FLOW, Cause.TRANSLUCENCY, Cause.DELAY)
_USUAL_MISFIT = math.radians(0.5)
_FREE = 0.1  # a spread of ln(thickness), so that no gauge's error counts against a cause


def require_our_convention(guess: Stack, samples: Sequence[Sample], found: Solution) -> None:
    """`found` is from `search`. With the wrong sign a good insulator fits as a good conductor."""

    def badness(solution: Solution) -> float:
        """Of the misfit, and of the properties' distance from their guesses."""
        return (solution.rms / _USUAL_MISFIT) ** 2 + solution.objective - solution.cost

    if badness(found) < 4 + 2 * len(found.shifts):
        return
    others = {}
    for reverse, eighths in ((True, 0), (False, 1), (True, 1), (False, -1), (True, -1)):
        read = [
            replace(s, phase=(-s.phase if reverse else s.phase) + eighths * math.pi / 4)
            for s in samples
        ]
        others[reverse, eighths] = badness(search(guess, read, list(found.shifts), starts=1))
    reverse, eighths = min(others, key=others.__getitem__)
    if others[reverse, eighths] < badness(found) / 3:
        steps = ["their sign is reversed"] * reverse
        steps += [f"45° are {'added' if eighths > 0 else 'taken off'}"] * abs(eighths)
        raise InputError(
            f"the phases fit this stack only if {' and '.join(steps)}. Here a lag is negative, "
            "and a thick homogeneous sample has phase 0"
        )


def likely_cause(
    guess: Stack, samples: Sequence[Sample], found: Solution, held: Collection[str]
) -> str:
    """What to change. Other models are fitted to all samples, which also gives their value."""
    vague = [s.vaguer(_FREE) for s in samples]
    stack, free = with_scaled_properties(guess, found.shifts), list(found.shifts)
    least, advice = _EXPLAINED * solve(stack, vague, free, {}).chi_square, ""
    for start, name in _other_models(stack, held):
        trial = solve(start, vague, [*free, name], {})
        if trial.chi_square < least:
            value = properties_of(with_scaled_properties(start, trial.shifts))[name]
            least, advice = trial.chi_square, _remedy(name, value, name in held)
    shape = _shape_of_worst(stack, samples, found)
    if advice and shape.cause is Cause.DELAY:
        return f"{advice} An uncorrected delay looks much the same, so check the reference too."
    if not advice and shape.cause in _NOT_OF_PROPERTIES:
        return shape.message
    return advice or (
        "Check the layers and the reference measurement, and that the substrate is thermally "
        "thick, or leave the worst frequencies out."
    )


def _shape_of_worst(stack: Stack, samples: Sequence[Sample], found: Solution) -> Diagnosis:
    points = found.points
    ring = int(np.bincount(points.ring, found.whitened**2).argmax())
    at = points.ring == ring
    index = int(points.sample[at][0])
    return diagnose(
        stack,
        points.frequencies[points.row[at]],
        found.residual[at],
        np.abs(found.residual[at]).max() / 10,  # the stated noise has grown to cover the misfit
        thickness=samples[index].thickness * np.exp(found.offsets[:, index]),
        distance=float(points.distance[ring]),
    )


def _other_models(stack: Stack, held: Collection[str]) -> Iterator[tuple[Stack, str]]:
    """Each with the one further property that it fits."""
    top = stack.layers[0]
    yield from ((stack, name) for name in held)
    if top.penetration_depth is None:
        name = f"{top.name}.penetration_depth"
        yield with_properties(stack, {name: top.thickness / 5}), name
    if stack.beam_radius is None:
        yield with_properties(stack, {"beam_radius": 2e-3}), "beam_radius"


def _remedy(name: str, value: float, held: bool) -> str:
    if held:
        return f"It fits better with {name} near {value:.3g} (SI), which is held: check that."
    if name == "beam_radius":
        return (
            "Heat seems to flow sideways, as under a narrow beam: try "
            f'beam_radius = "{value * 1e3:.2g} mm".'
        )
    return (
        f'The top layer seems translucent: try penetration_depth = "{value * 1e6:.2g} um" for it.'
    )
