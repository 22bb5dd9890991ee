"""The bursts that a recipe asks of a rig."""

from acquisition import CameraInfo, Step
from coatwave.files.recipe import Recipe
from coatwave.files.rig import RigFile


def sweep_steps(recipe: Recipe, rig: RigFile, camera: CameraInfo) -> list[Step]:
    return recipe.sweep.steps(rig.least_settling)
