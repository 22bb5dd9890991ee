"""What lies behind the layers."""

from inversion.materials import GAS_EFFUSIVITY
from inversion.stack import Stack


def is_free(stack: Stack) -> bool:
    """Whether there is only air behind the layers."""
    return stack.substrate.effusivity < GAS_EFFUSIVITY
