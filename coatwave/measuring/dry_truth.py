"""What is true on the simulated bench: its world, and the recipe's sample in that world."""

import math
from dataclasses import replace
from typing import Any

import simulators
from _coatwave_errors import InputError
from coatwave.config.recipe import Recipe
from inversion import Stack
from inversion.properties import SHEET, with_properties
from inversion.terms import EFFECTS

_WORLDS = {"ideal": simulators.IDEAL, "everyday": simulators.EVERYDAY}
# Hz. It is clear of the fractions of 100 Hz, at which the mains ripple would alias onto the wave.
_FRAME_RATE_UNDER_RIPPLE = 57.0


def true_world(recipe: Recipe, world: simulators.World | None) -> simulators.World:
    """`world`, or else the one that the recipe names, with each size that the recipe gives."""
    table = recipe.tables.dry_run
    stated = with_properties(recipe.stack, table.truth)
    world = (world or _WORLDS[table.world]).with_sizes(
        stated.stated_effects | table.effects.sizes()
    )
    if stated.beam_radius and (world.shadow or world.second_colour):
        raise InputError(
            f"{recipe.origin}, dry_run, effects: the bench has no shadow or second_colour under "
            "a beam. Remove them, or beam_radius."
        )
    return world


def true_stack(recipe: Recipe, world: simulators.World) -> Stack:
    """The recipe's stack with the bench's properties, sheet and effects, also those that are 0."""
    table = recipe.tables.dry_run
    stack = with_properties(recipe.stack, table.truth)
    sheet = stack.substrate.thickness
    if table.effects.sheet_thickness is not None:
        sheet = table.effects.sheet_thickness
    elif SHEET not in table.truth:
        sheet = world.sheet(sheet, stack.substrate.effusivity)
    effects = {name: getattr(world, name) for name in EFFECTS}
    return with_properties(stack, effects | {SHEET: sheet or math.inf})


def true_preset(recipe: Recipe, world: simulators.World) -> simulators.Preset:
    table = recipe.tables.dry_run
    preset = simulators.PRESETS[table.bench]
    if world.ripple(preset):
        preset = replace(preset, frame_rate=_FRAME_RATE_UNDER_RIPPLE)
    return replace(preset, irradiance=table.irradiance or preset.irradiance)


def true_motion(recipe: Recipe) -> simulators.Motion | None:
    if (table := recipe.tables.dry_run.motion) is None:
        return None
    return simulators.Motion(
        warmth=table.warmth,
        texture=table.texture,
        sway=(table.sway, 0.0),
        sway_frequency=table.sway_frequency,
    )


def sample(stack: Stack, thickness: Any) -> simulators.Sample:
    """`thickness` has a value or a (y, x) map for each fitted layer."""
    maps = iter(thickness)
    coats = [
        simulators.Coat(
            next(maps) if layer.bounds else layer.thickness,
            layer.diffusivity,
            layer.effusivity,
            layer.penetration_depth,
            nominal=layer.thickness,
        )
        for layer in stack.layers
    ]
    substrate = stack.substrate
    return simulators.Sample(
        coats, substrate.effusivity, substrate.diffusivity, substrate.thickness
    )
