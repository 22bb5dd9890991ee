"""What is true on the simulated bench: its world, and the recipe's sample in that world."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from scipy.ndimage import affine_transform

import simulators
from _coatwave_errors import InputError
from coatwave.config.recipe import Recipe
from inversion import Stack
from inversion.properties import SHEET, with_properties
from inversion.terms import EFFECTS, OF_THE_SURFACE

_WORLDS = {"ideal": simulators.IDEAL, "everyday": simulators.EVERYDAY}
# Hz. It is clear of the fractions of 100 Hz, at which the mains ripple would alias onto the wave.
_FRAME_RATE_UNDER_RIPPLE = 57.0
# The optical effects of the second coat, the third and so on, as multiples of the world's.
_OWN_OPTICS = (0.55, 1.35, 0.4)
_MOST_SHIFT, _MOST_TURN = 0.04, math.radians(2)  # of a part that is put back; share of the image


def true_stack(recipe: Recipe, world: simulators.World | None) -> Stack:
    """All coats, with the bench's properties, sheet and effects, also those that are 0.

    `world` stands in for the one that the recipe names.
    """
    table, usual = recipe.tables.dry_run, _usual_world(recipe, world)
    stack = with_properties(recipe.tables.stack() if recipe.top else recipe.stack, table.truth)
    sheet = stack.substrate.thickness
    if table.effects.sheet_thickness is not None:
        sheet = table.effects.sheet_thickness
    elif SHEET not in table.truth:
        sheet = usual.sheet(sheet, stack.substrate.effusivity)
    effects = {name: getattr(usual, name) for name in EFFECTS}
    for layer, factor in zip(stack.layers[1:], cycle(_OWN_OPTICS)):
        if layer.bounds:
            effects |= {f"{layer.name}.{k}": factor * getattr(usual, k) for k in OF_THE_SURFACE}
            effects[f"{layer.name}.clear_depth"] = 0.0
    given = {name: size for name, size in table.effects.sizes().items() if name in EFFECTS}
    effects |= stack.stated_effects | given
    return with_properties(stack, effects | {SHEET: sheet or math.inf})


def true_world(recipe: Recipe, world: simulators.World | None, truth: Stack) -> simulators.World:
    """The world with the effects of the true stack, which is at the recipe's stage."""
    effects = {name: truth.stated_effects.get(name, 0.0) for name in EFFECTS}
    world = _usual_world(recipe, world).with_sizes(effects)
    if truth.beam_radius and (world.shadow or world.second_colour):
        raise InputError(
            f"{recipe.origin}, dry_run, effects: the bench has no shadow or second_colour under "
            "a beam. Remove them, or beam_radius."
        )
    return world


def _usual_world(recipe: Recipe, world: simulators.World | None) -> simulators.World:
    table = recipe.tables.dry_run
    return (world or _WORLDS[table.world]).with_sizes(table.effects.sizes())


def misplaced(thickness: np.ndarray, seed: Sequence[int]) -> np.ndarray:
    """The maps (layer, y, x) of a part that lies a little shifted and turned."""
    generator = np.random.default_rng(seed)
    *shift, turn = generator.choice([-1, 1], 3) * generator.uniform(0.5, 1, 3)
    size = np.array(thickness.shape[1:])
    cosine, sine = math.cos(_MOST_TURN * turn), math.sin(_MOST_TURN * turn)
    rotation, centre = np.array([[cosine, -sine], [sine, cosine]]), (size - 1) / 2
    offset = centre - rotation @ centre + _MOST_SHIFT * size * shift
    # The nearest pixel is taken, so that the bench has no further stacks to solve.
    return np.array(
        [affine_transform(one, rotation, offset, order=0, mode="nearest") for one in thickness]
    )


def true_preset(recipe: Recipe, world: simulators.World) -> simulators.Preset:
    table = recipe.tables.dry_run
    preset = simulators.PRESETS[table.bench]
    if world.ripple(preset):
        preset = replace(preset, frame_rate=_FRAME_RATE_UNDER_RIPPLE)
    return replace(preset, irradiance=table.irradiance or preset.irradiance)


def sample(stack: Stack, thickness: Any) -> simulators.Sample:
    """`thickness` has a value or a (y, x) map for each fitted layer."""
    maps = iter(thickness)
    coats = [
        simulators.Coat(
            next(maps) if layer.bounds else layer.thickness,
            layer.diffusivity,
            layer.effusivity,
            layer.penetration_depth if layer is stack.layers[0] else None,
            nominal=layer.thickness,
        )
        for layer in stack.layers
    ]
    substrate = stack.substrate
    return simulators.Sample(
        coats, substrate.effusivity, substrate.diffusivity, substrate.thickness
    )
