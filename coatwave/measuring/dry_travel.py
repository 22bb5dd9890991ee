"""The simulated part of a recipe with [motion]: its outline, and the light that it crosses."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

import simulators
from _coatwave_errors import InputError
from coatwave.config.motion import DIRECTIONS
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import DEFAULT_SECONDS
from coatwave.run import Run
from simulators.motion import Direction, turned

_LIT = (0.125, 0.875)  # shares of the image along the travel
_LIGHT_LENGTH, _SPEED = 0.24, 0.5  # m and m/s, where the recipe states none
_AHEAD, _PART = 0.2, 0.7  # shares of `length`: the way from the trigger to the part, and the part
_BESIDE = 0.1  # share of the image on each side of the part


class DryLine:
    """The bench's pixels are as large as it takes for the light to have the recipe's length."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, table, own = recipe, recipe.tables.motion, recipe.tables.dry_run
        assert table is not None
        words = [
            w
            for w, angle in DIRECTIONS.items()
            if abs(math.remainder(table.direction - angle, math.tau)) < 1e-6
        ]
        if not words:
            raise InputError(
                f"{recipe.origin}, motion: the simulated part travels only right, left, up or down."
            )
        self._direction = cast(Direction, words[0])
        is_level = self._direction in ("left", "right")
        places, self._lanes = own.size if is_level else own.size[::-1]
        self.pixel_size = (table.light_length or _LIGHT_LENGTH) / (places * (_LIT[1] - _LIT[0]))
        self.light: dict[str, Any] = {"lit_columns" if is_level else "lit_rows": _LIT}
        self._speed = (own.motion and own.motion.speed) or table.speed or _SPEED
        listed = recipe.sweep.listed
        seconds = (
            listed[0][1] / listed[0][0] if listed else recipe.sweep.duration or DEFAULT_SECONDS
        )
        way = (
            table.length / self.pixel_size
            if table.length
            else self._speed * seconds / self.pixel_size - places
        )
        self._ahead, self._length = max(round(_AHEAD * way), 4), max(round(_PART * way), 16)
        self._beside = max(round(_BESIDE * self._lanes), 2)

    @property
    def shape(self) -> tuple[int, int]:
        """(y, x) of the part."""
        part = np.empty((self._lanes - 2 * self._beside, self._length), bool)
        height, width = turned(part, self._direction, back=True).shape
        return height, width

    def placed(self, thickness: np.ndarray) -> tuple[np.ndarray, simulators.Motion]:
        """The maps (layer, y, x) with the empty space around the part, and how they move."""
        room = ((self._beside, self._beside), (4, self._ahead))

        def widened(image: np.ndarray, **how: Any) -> np.ndarray:
            return turned(
                np.pad(turned(image, self._direction), room, **how), self._direction, back=True
            )

        table = self._recipe.tables.dry_run.motion
        change = table.speed_change if table else 0.0
        motion = replace(
            true_motion(self._recipe) or simulators.Motion(),
            speed=lambda seconds: self._speed * (1 + change * math.sin(seconds)),
            direction=self._direction,
            outline=widened(np.ones(thickness.shape[1:], bool)),
        )
        return np.array([widened(one, mode="edge") for one in thickness]), motion


def true_motion(recipe: Recipe) -> simulators.Motion | None:
    """Without any travel."""
    if (table := recipe.tables.dry_run.motion) is None:
        return None
    return simulators.Motion(
        warmth=table.warmth,
        texture=table.texture,
        sway=(table.sway, 0.0),
        sway_frequency=table.sway_frequency,
    )


def truth_in_map(truth: np.ndarray | None, run: Run) -> np.ndarray | None:
    """A travelling part's map is found from its outline, and may be a pixel or two larger."""
    if truth is None or run.travel is None:
        return truth
    spans = [np.flatnonzero(run.travel.outline.any(axis=axis)) for axis in (1, 0)]
    lines = []
    for span, size, true_size in zip(spans, run.shape, truth.shape[1:], strict=True):
        if abs(np.ptp(span) - true_size) > 8 + 0.02 * true_size:
            return None
        places = np.arange(size) + (true_size - 1 - span[0] - span[-1]) / 2
        lines.append(np.clip(places.round().astype(int), 0, true_size - 1))
    return truth[:, *np.ix_(*lines)]
