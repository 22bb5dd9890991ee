"""The bursts that a recipe asks of a rig."""

import logging

from acquisition import CameraInfo, Step
from coatwave.files.recipe import Recipe
from coatwave.files.rig import RigFile
from coatwave.planning.choosing import choose, fewest_of
from coatwave.planning.figures import rig_figures
from coatwave.planning.setup import Setup

log = logging.getLogger("coatwave")


def sweep_steps(recipe: Recipe, rig: RigFile, camera: CameraInfo) -> list[Step]:
    """Those listed or, for "auto", planned: for a live window if the recipe has a [monitor]."""
    table = recipe.sweep
    if table.frequencies is not None:
        return table.steps(rig.least_settling)
    setup = Setup(recipe, rig_figures(rig, camera))
    choice = choose(setup, table.duration, table.precision, live=_is_for_monitor(recipe))
    return list(choice.forecast.steps)


def live_steps(recipe: Recipe, rig: RigFile, camera: CameraInfo) -> list[Step]:
    """The fewest bursts that give the thickness, and one if it can be done.

    They are always among `sweep_steps`, so the recipe's reference serves for them.
    """
    steps = sweep_steps(recipe, rig, camera)
    if recipe.sweep.frequencies is None and _is_for_monitor(recipe):
        return steps
    return list(fewest_of(Setup(recipe, rig_figures(rig, camera)), steps).steps)


def _is_for_monitor(recipe: Recipe) -> bool:
    return "monitor" in recipe.tables.model_fields_set
