"""A substrate that is not thermally thick, such as sheet metal."""

from dataclasses import replace

from inversion.beam import substrate_diffusivity
from inversion.materials import material
from inversion.stack import Layer, Stack, Substrate

HARMLESS_BIAS = 0.002  # share of the thickness
_DENSEST_GAS = 20.0  # effusivity


def is_free(stack: Stack) -> bool:
    """Whether there is only air behind the layers."""
    return stack.substrate.effusivity < _DENSEST_GAS


def on_air(stack: Stack, thickness: float) -> Stack:
    """The stack with its substrate as a held layer of this thickness, and air behind it."""
    substrate, air = stack.substrate, material("air")
    sheet = Layer(
        "substrate",
        thickness,
        diffusivity=substrate_diffusivity(substrate),
        effusivity=substrate.effusivity,
    )
    behind = Substrate("air", air.effusivity, diffusivity=air.diffusivity)
    return replace(stack, layers=[*stack.layers, sheet], substrate=behind, calibrated=None)
