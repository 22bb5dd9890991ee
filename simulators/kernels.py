"""How the simulators' loops over pixels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled at the first call, and cached on disk where that is possible."""
    try:
        return numba.njit(nogil=True, fastmath=True, cache=True)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return numba.njit(nogil=True, fastmath=True)(function)
