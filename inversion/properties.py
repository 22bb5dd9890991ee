"""A stack's terms by name: "paint.diffusivity", "substrate.thickness", "surface_loss"."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from _coatwave_errors import InputError
from inversion.beam import substrate_diffusivity
from inversion.stack import Stack
from inversion.terms import EFFECTS

SHEET = "substrate.thickness"
_OF_LAYER = ("diffusivity", "effusivity", "penetration_depth")
_OF_SUBSTRATE = ("diffusivity", "effusivity", "thickness")


def properties_of(stack: Stack) -> dict[str, float]:
    """Every property and effect that the stack states, in SI."""
    values = {
        f"{layer.name}.{key}": getattr(layer, key) for layer in stack.layers for key in _OF_LAYER
    }
    values |= {f"substrate.{key}": getattr(stack.substrate, key) for key in _OF_SUBSTRATE}
    values["beam_radius"] = stack.beam_radius
    stated = {name: value for name, value in values.items() if value is not None}
    return stated | stack.stated_effects


def values_of(stack: Stack) -> dict[str, float]:
    """Every term of the model: as stated, or else as the plain model has it."""
    values = dict.fromkeys([*EFFECTS, *stack.buried_effects], 0.0)
    values |= {"substrate.diffusivity": substrate_diffusivity(stack.substrate), SHEET: math.inf}
    for layer in stack.layers:
        values |= {f"{layer.name}.thickness": layer.thickness, f"{layer.name}.penetration_depth": 0}
    return values | properties_of(stack)


def nominal_of(stack: Stack) -> NDArray:
    """(fitted layer): the thickness as stated, in m."""
    return np.array([layer.thickness for layer in stack.fitted])


def bounds_of(stack: Stack) -> NDArray:
    """(lower and upper, fitted layer) in m."""
    return np.transpose([layer.bounds for layer in stack.layers if layer.bounds])


def with_properties(stack: Stack, values: Mapping[str, float]) -> Stack:
    """The stack with these terms changed or added."""
    left = {name: float(value) for name, value in values.items()}

    def take(owner: str, keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: left.pop(f"{owner}.{key}") for key in keys if f"{owner}.{key}" in left}

    own = take("substrate", _OF_SUBSTRATE)
    if own.get("thickness") == math.inf:
        own["thickness"] = None
    layers = [replace(x, **take(x.name, (*_OF_LAYER, "thickness"))) for x in stack.layers]
    effects = stack.stated_effects | {
        key: left.pop(key) for key in (*EFFECTS, *stack.buried_effects) if key in left
    }
    beam_radius = left.pop("beam_radius", stack.beam_radius)
    if left:
        known = ", ".join(properties_of(stack))
        raise InputError(f"no property {next(iter(left))!r} in this stack; it has {known}")
    substrate = replace(stack.substrate, **own)
    return replace(
        stack, layers=layers, substrate=substrate, beam_radius=beam_radius, effects=effects
    )
