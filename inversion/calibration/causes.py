"""Why the model does not fit the samples: the one further term with which it would."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from inversion.calibration.fit import Solution, solve
from inversion.calibration.samples import Sample
from inversion.properties import values_of, with_properties
from inversion.stack import Stack

_EXPLAINED = 0.2  # the most that a cause leaves of a misfit's chi-square
_SINGLED_OUT = 3.0  # times as much, at the least, is left by every other
_ANY_GAUGE = 0.1  # a spread of ln(thickness), so that no gauge's error counts against a cause
_USUAL_BEAM = 2e-3  # m, the radius from which the search for one starts

_NO_CAUSE = (
    "The phases single out no cause. Check that the recipe has every layer and, if the light is "
    "narrow, its beam_radius, and that the reference is recent; or leave the worst frequencies out."
)
_HELD = "which is held: check that."
_DELAY = "A delay explains it: take a new reference with the same settings, and check the trigger."


def likely_cause(samples: Sequence[Sample], found: Solution, held: Collection[str]) -> str:
    """What to change. Other models are fitted to all samples, which also gives their value."""
    vague = [s.vaguer(_ANY_GAUGE) for s in samples]
    found = found.refitted(vague)
    left = {_DELAY: _left_by_delay(vague, found)}
    for start, name in _other_models(found.guess.stack, held):
        guess, free = replace(found.guess, stack=start), [*found.shifts, name]
        trial = min(
            (solve(guess, vague, free, shifts) for shifts in (found.shifts, {})),
            key=lambda solution: solution.objective,
        )
        left[_remedy(name, values_of(trial.stack)[name], name in held)] = trial.chi_square
    least = min(left.values())
    causes = [remedy for remedy in left if left[remedy] <= _SINGLED_OUT * least]
    # Held properties that act alike are one cause: they contradict each other.
    alone = len(causes) == 1 or all(remedy.endswith(_HELD) for remedy in causes)
    return " ".join(causes) if alone and least < _EXPLAINED * found.chi_square else _NO_CAUSE


def _left_by_delay(samples: Sequence[Sample], found: Solution) -> float:
    """The chi-square with the delay taken out that, to first order, fits best."""
    points = found.points
    thickness = np.array([s.thickness for s in samples]).T * np.exp(found.offsets)
    slopes = points.slopes(found.stack, thickness, list(found.shifts))
    hertz = points.frequencies[points.row] / points.frequencies.max()
    design = points.whiten(np.column_stack([hertz, slopes]))
    delay = np.linalg.lstsq(design, found.whitened, rcond=1e-4)[0][0] / points.frequencies.max()
    earlier = [replace(s, phase=s.phase - delay * s.frequencies[:, None]) for s in samples]
    return found.refitted(earlier).chi_square


def _other_models(stack: Stack, held: Collection[str]) -> Iterator[tuple[Stack, str]]:
    """Each with the one further property that it fits."""
    top = stack.layers[0]
    yield from ((stack, name) for name in held)
    if top.penetration_depth is None:
        name = f"{top.name}.penetration_depth"
        yield with_properties(stack, {name: top.thickness / 5}), name
    if stack.beam_radius is None:
        yield with_properties(stack, {"beam_radius": _USUAL_BEAM}), "beam_radius"


def _remedy(name: str, value: float, held: bool) -> str:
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
