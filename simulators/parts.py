"""Thickness maps to put on the bench."""

from collections.abc import Sequence

import numpy as np

from _coatwave_errors import InputError

STEPS = 6  # bands of the stepped panel
_SHUFFLED = np.array([3, 0, 5, 1, 4, 2])  # lower layers must not rise together with the top one
_LEVELS = 40  # on each side of the nominal: few enough stacks to solve each by itself
_SPREAD = 0.3
_MARGIN = 0.15  # kept from a bound, as a share of the nominal or of the bounds' span


def part(
    pattern: str,
    shape: tuple[int, int],
    nominal: Sequence[float],
    bounds: Sequence[tuple[float, float]],
) -> np.ndarray:
    """Thickness in m, (layer, y, x), within 30 % of each nominal and clear of its bounds.

    "even": the nominal everywhere.
    "steps": `STEPS` vertical bands; band i has the columns from i·width // STEPS on. The top layer
    rises from left to right, and the others take the same steps in other orders.
    "flaws": a wedge, steps, a paint run, and a bare spot where every layer is 0.
    """
    patterns = {"even": _even, "steps": _steps, "flaws": _flaws}
    if pattern not in patterns:
        raise InputError(f"There is no pattern {pattern!r}. Choose from {', '.join(patterns)}.")
    maps = np.empty((len(nominal), *shape))
    for layer, (thickness, (lower, upper)) in enumerate(zip(nominal, bounds, strict=True)):
        margin = _MARGIN * min(thickness, upper - lower)
        middle = np.clip(thickness, lower + margin, upper - margin)
        thinnest = max((1 - _SPREAD) * middle, lower + margin)
        thickest = min((1 + _SPREAD) * middle, upper - margin)
        relief = np.round(patterns[pattern](shape, layer) * _LEVELS) / _LEVELS
        maps[layer] = np.interp(relief, [-1, 0, 1], [thinnest, middle, thickest])
    if pattern == "flaws":
        y, x = _coordinates(shape)
        angle = np.arctan2(y - 0.52, x - 0.27)
        outline = 0.036 * (1 + 0.18 * np.sin(2 * angle + 1) + 0.1 * np.sin(5 * angle))
        maps[:, np.hypot(y - 0.52, (x - 0.27) * 1.25) < outline] = 0.0
    return maps


def _coordinates(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    y, x = np.indices(shape) + 0.5
    return y / shape[0], x / shape[1]


def _step_heights(layer: int) -> np.ndarray:
    heights = np.linspace(-1, 1, STEPS)
    return heights[np.roll(_SHUFFLED, layer - 1)] if layer else heights


def _even(shape: tuple[int, int], layer: int) -> np.ndarray:
    return np.zeros(shape)


def _steps(shape: tuple[int, int], layer: int) -> np.ndarray:
    widths = np.diff(np.arange(STEPS + 1) * shape[1] // STEPS)
    return np.broadcast_to(np.repeat(_step_heights(layer), widths), shape)


def _flaws(shape: tuple[int, int], layer: int) -> np.ndarray:
    y, x = _coordinates(shape)
    relief = 0.1 * np.sin(17 * y + 2 * np.sin(4 * x)) * np.cos(2.5 * x - 1)  # spray passes
    if layer == 0:
        path = 0.68 + 0.012 * np.sin(14 * y)
        trail = np.exp(-(((x - path) / 0.018) ** 2)) * np.interp(y, [0.28, 0.6, 0.65], [0, 0.7, 0])
        drop = np.exp(-(((x - path) / 0.03) ** 2) - ((y - 0.62) / 0.045) ** 2)
        relief = np.minimum(relief + np.hypot(trail, 0.85 * drop), 1)
    wedge = (1 - 2 * x) * (-1) ** layer
    return np.select([y < 0.24, y > 0.78], [wedge, _steps(shape, layer)], relief)
