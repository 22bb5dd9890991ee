"""A stack's properties by name: "paint.diffusivity", "substrate.effusivity", "beam_radius"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from _coatwave_errors import InputError
from inversion.stack import Stack

_OF_LAYER = ("diffusivity", "effusivity", "penetration_depth")
_OF_SUBSTRATE = ("diffusivity", "effusivity")


def properties_of(stack: Stack) -> dict[str, float]:
    """Every property that the stack states, in SI."""
    values = {
        f"{layer.name}.{key}": getattr(layer, key) for layer in stack.layers for key in _OF_LAYER
    }
    values |= {f"substrate.{key}": getattr(stack.substrate, key) for key in _OF_SUBSTRATE}
    values["beam_radius"] = stack.beam_radius
    return {name: value for name, value in values.items() if value is not None}


def with_properties(stack: Stack, values: Mapping[str, float]) -> Stack:
    """The stack with these properties changed or added."""
    left = dict(values)

    def take(owner: str, keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: float(left.pop(f"{owner}.{key}")) for key in keys if f"{owner}.{key}" in left}

    layers = [replace(layer, **take(layer.name, _OF_LAYER)) for layer in stack.layers]
    substrate = replace(stack.substrate, **take("substrate", _OF_SUBSTRATE))
    beam_radius = left.pop("beam_radius", stack.beam_radius)
    if left:
        known = ", ".join(properties_of(stack))
        raise InputError(f"no property {next(iter(left))!r} in this stack; it has {known}")
    return replace(stack, layers=layers, substrate=substrate, beam_radius=beam_radius)
