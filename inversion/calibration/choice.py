"""Which properties the samples can show, and why the others stay at their guesses."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from _coatwave_errors import InputError
from inversion.calibration.fit import Solution, holding
from inversion.posterior.matrices import inverse
from inversion.priors import GUESSED_PROPERTY
from inversion.properties import SHEET, properties_of
from inversion.sheets import is_free
from inversion.stack import Stack
from inversion.terms import EFFECTS

SCALE = "substrate.effusivity"
_CONTRADICTED = 9.0  # rise in chi-square at which the samples rule a guess out
_CLEAR = 0.01  # m; a coat that light penetrates so far is clear, and has no depth to fit
_VAGUEST = 0.5  # std of ln(property) beyond which it is not worth fitting
_FAINTEST = 100.0  # chi-square that a fit must explain, or it may have fitted noise
# J/(m³ K), from loose powder to beyond steel and water. A guess outside vouches for itself.
_HEAT_CAPACITIES = (3e5, 6e6)


def scales(stack: Stack) -> list[str]:
    """The properties that turn what phase sees into each fitted layer's thickness."""
    return [f"{layer.name}.diffusivity" for layer in stack.fitted]


def unknowns(stack: Stack) -> list[str]:
    """The properties that phase may depend on. Of two that act alike, the earlier is fitted."""
    held = [layer for layer in stack.layers if layer.bounds is None]
    translucent = [x for x in stack.layers if (x.penetration_depth or math.inf) <= _CLEAR]
    names = [*scales(stack), "beam_radius", *(f"{x.name}.penetration_depth" for x in translucent)]
    names += [f"{layer.name}.effusivity" for layer in stack.fitted]
    names += [f"{layer.name}.{key}" for layer in held for key in ("diffusivity", "effusivity")]
    names = [name for name in names if name in properties_of(stack)]
    if not is_free(stack):
        names += [SCALE]
        if stack.beam_radius or stack.substrate.thickness:
            names += ["substrate.diffusivity"]
    return names


def held_from_the_start(stack: Stack, hold: Collection[str]) -> dict[str, str]:
    known = list(
        dict.fromkeys(
            [*unknowns(stack), *properties_of(stack), SHEET, *EFFECTS, *stack.buried_effects]
        )
    )
    for name in hold:
        if name not in known:
            raise InputError(f"there is no property {name!r} to hold; there are {', '.join(known)}")
    held = dict.fromkeys(hold, "as asked")
    if is_free(stack):
        held.setdefault(SCALE, "it is that of air")
    elif not any(name.endswith(".effusivity") for name in hold):
        held[SCALE] = "the phase depends only on ratios of effusivities"
    if not set(unknowns(stack)) - set(held):
        raise InputError("every property is held, so there is nothing to calibrate; hold fewer")
    return held


def unphysical(found: Solution) -> list[str]:
    """The fitted effusivities that give their layer a heat capacity that no solid has."""
    names = []
    for layers in zip(found.problem.guess.layers, found.stack.layers, strict=True):
        guessed, fitted = (layer.effusivity / math.sqrt(layer.diffusivity) for layer in layers)
        least, most = min(_HEAT_CAPACITIES[0], guessed / 3), max(_HEAT_CAPACITIES[1], guessed * 3)
        if not least <= fitted <= most:
            names.append(f"{layers[0].name}.effusivity")
    # An effusivity near its guess is not to blame.
    return [name for name in names if abs(found.shifts.get(name, 0.0)) > GUESSED_PROPERTY]


def hold_the_unseen(full: Solution, misfit: bool) -> tuple[Solution, dict[str, str]]:
    """The fit without the properties of `full` that the samples do not show, and their reasons."""
    stack, prior, objective = full.problem.guess, full.problem.prior, full.objective
    names = [name for name in full.shifts if name in unknowns(stack)]
    places = [prior.names.index(name) for name in names]
    information = inverse(full.covariance[objective.terms, objective.terms])
    information = (information - full.fits.precision[0, objective.terms, objective.terms])[
        np.ix_(places, places)
    ]
    held = {name: why for name, why in _weak_on_air(stack).items() if name in names[1:]}
    shown: list[int] = []
    for index, name in enumerate(names):
        if name not in held and (reason := _why_unseen(information, shown, index, names)):
            held[name] = reason
        elif name not in held:
            shown.append(index)
    phases = np.nan_to_num(objective.groups.phase).reshape(-1, 1)
    signal = np.sum(phases * objective.errors(0).weighed(phases)) - full.chi_square
    faint = signal < _FAINTEST and not misfit  # a misfit has been counted as noise
    if not shown or set(scales(stack)) <= set(held) or faint:
        raise InputError(
            "the phases do not follow the thickness: they are too noisy, or the frequencies do "
            "not suit these layers. `coatwave plan` chooses frequencies"
        )
    # A guess stays only if the samples allow it.
    doubt = np.abs([full.shifts[name] for name in names]) / np.sqrt(
        np.diag(full.covariance)[places]
    )
    while held:
        solution = full.refitted(prior=holding(prior, held))
        if solution.cost - full.cost < _CONTRADICTED:
            return solution, held
        del held[max(held, key=lambda name: doubt[names.index(name)])]
    return full, held


def _weak_on_air(stack: Stack) -> dict[str, str]:
    """The lowest layer stands in for the substrate, whose effusivity sets the scale."""
    if not is_free(stack):
        return {}
    lowest = stack.layers[-1]
    held = {f"{lowest.name}.effusivity": "against air an effusivity hardly shows"}
    if lowest.bounds is None:
        held[f"{lowest.name}.diffusivity"] = "a foil shows only its heat capacity per area"
    return held


def _why_unseen(information: NDArray, shown: list[int], index: int, names: list[str]) -> str:
    """Empty if the property can be fitted along with those that are."""
    if information[index, index] < _VAGUEST**-2:
        return "these phases hardly depend on it"
    chosen = [*shown, index]
    covariance = np.linalg.inv(information[np.ix_(chosen, chosen)] + 1e-3 * np.eye(len(chosen)))
    variances = np.diag(covariance)
    if variances.min() > 0 and variances.max() <= _VAGUEST**2:
        return ""
    partner = shown[int(np.abs(covariance[-1, :-1]).argmax())] if shown else index
    return f"these phases cannot tell it from {names[partner]}"
