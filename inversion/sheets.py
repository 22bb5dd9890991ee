"""A substrate that is not thermally thick, such as sheet metal."""

from dataclasses import replace

from inversion.materials import GAS_EFFUSIVITY
from inversion.stack import Stack

HARMLESS_BIAS = 0.002  # share of the thickness


def is_free(stack: Stack) -> bool:
    """Whether there is only air behind the layers."""
    return stack.substrate.effusivity < GAS_EFFUSIVITY


def on_air(stack: Stack, thickness: float) -> Stack:
    """The stack with a substrate of this thickness, and air behind it."""
    return replace(stack, substrate=replace(stack.substrate, thickness=thickness), calibrated=None)
