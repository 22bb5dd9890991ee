"""The bursts that a recipe asks of a rig."""

import logging

import numpy as np

from _coatwave_errors import InputError
from acquisition import CameraInfo, Step
from coatwave.analysis.observations import used_frequencies
from coatwave.config.recipe import Recipe
from coatwave.config.rig import RigFile
from coatwave.planning import advice
from coatwave.planning.choosing import choose, fewest_of, is_for_monitor
from coatwave.planning.figures import rig_figures
from coatwave.planning.forecast import Forecast
from coatwave.planning.setup import Setup

log = logging.getLogger("coatwave")

_SIGNAL_KEYS = {"camera.noise", "source.irradiance"}


def sweep_steps(recipe: Recipe, rig: RigFile, camera: CameraInfo) -> list[Step]:
    """Those listed or, for "auto", planned: for a live window if the recipe has a [monitor]."""
    table = recipe.sweep
    if table.frequencies is not None:
        return table.steps(rig.least_settling)
    setup = Setup(recipe, rig_figures(rig, camera))
    planned = _planned(setup)
    # Nobody has seen these bursts, so what `coatwave plan` would say of them is said here.
    for warning in filter(
        None, [*advice.warnings_for(planned), advice.substrate_condition(planned)]
    ):
        log.warning("%s", warning)
    if table.precision and (missing := sorted(_SIGNAL_KEYS & set(setup.figures.assumed))):
        log.warning(
            "The rig file gives no %s, so the time for a precision of %s rests on a guess. "
            "`coatwave plan` shows it.",
            " and no ".join(missing),
            table.precision,
        )
    return list(planned.steps)


def live_steps(recipe: Recipe, rig: RigFile, camera: CameraInfo) -> list[Step]:
    """The fewest bursts that give the thickness, and one if it can be done.

    They are always among `sweep_steps`, so the recipe's reference serves for them.
    """
    table, setup = recipe.sweep, Setup(recipe, rig_figures(rig, camera))
    steps = table.steps(rig.least_settling) or list(_planned(setup).steps)
    if table.frequencies is None and is_for_monitor(recipe):
        return steps
    measured = np.outer([step.frequency for step in steps], table.harmonics)
    used = used_frequencies(recipe, measured.ravel()).reshape(measured.shape)
    steps = [step for step, harmonics in zip(steps, used, strict=True) if harmonics.any()]
    return list(fewest_of(setup, steps).steps)


def _planned(setup: Setup) -> Forecast:
    recipe, table = setup.recipe, setup.table
    choice = choose(setup, table.duration, table.precision, live=is_for_monitor(recipe))
    if choice.unreached and table.precision:
        raise InputError(
            f"{recipe.origin}, sweep: {advice.unreached(choice.unreached, table.precision)} "
            "Or give a duration instead."
        )
    return choice.forecast
