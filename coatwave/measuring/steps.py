"""The bursts that a recipe asks of a rig."""

import logging
from collections.abc import Sequence
from dataclasses import replace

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
from coatwave.planning.motion import travel_step
from coatwave.planning.setup import Setup
from coatwave.run import Run
from processing.motion.lanes import Heading

log = logging.getLogger("coatwave")

# Among a run's conditions, where camera and generator have two clocks:
SETTLING, PERIODS = "settling at {:g} Hz (s)", "periods at {:g} Hz"

_SIGNAL_KEYS = {"camera.noise", "source.irradiance"}
_WORTH_A_REFERENCE = 1.5  # times the uncertainty that fresh bursts would have


def sweep_steps(
    recipe: Recipe, rig: RigFile, camera: CameraInfo, earlier: Run | None = None
) -> list[Step]:
    """Those listed or, for "auto", planned: for a live window if the recipe has a [monitor].

    `earlier` is the reference, or else a run to be resumed. What the recipe leaves open is done
    as it was done there, so that neither a calibration nor an upgrade outdates it.
    """
    table, setup = recipe.sweep, Setup(recipe, rig_figures(rig, camera))
    if (motion := recipe.tables.motion) and recipe.travels:
        size = recipe.tables.fit.pixel_size or rig.camera.pixel_size or 0.0
        chosen = next((step.frequency for step in _chosen_for(earlier, setup)), None)
        return [travel_step(setup, camera.shape[Heading(motion.direction).axis] * size, chosen)]
    if table.frequencies is not None:
        return [_settled_as(earlier, setup, step) for step in setup.listed_steps]
    if steps := _chosen_for(earlier, setup):
        planned = Forecast(setup, steps)
        _warn_if_outdated(planned)
    else:
        planned = _planned(setup)
    # Nobody has seen these bursts, so what `coatwave plan` would say of them is said here.
    for warning in advice.warnings_for(planned):
        log.warning("%s", warning)
    if table.precision and (missing := sorted(_SIGNAL_KEYS & set(setup.figures.assumed))):
        log.warning(
            "The rig file gives no %s, so the time for a precision of %s rests on a guess. "
            "`coatwave plan` shows it.",
            " and no ".join(missing),
            table.precision,
        )
    return [_settled_as(earlier, setup, step) for step in planned.steps]


def live_steps(
    recipe: Recipe, rig: RigFile, camera: CameraInfo, among: Sequence[Step] = ()
) -> list[Step]:
    """The fewest bursts that give the thickness, and one if it can be done.

    They are `among` a session's steps, or else `sweep_steps`, so its reference serves for them.
    """
    table, setup = recipe.sweep, Setup(recipe, rig_figures(rig, camera))
    steps = list(among or setup.listed_steps or _planned(setup).steps)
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


def _settled_as(earlier: Run | None, setup: Setup, step: Step) -> Step:
    """Two clocks drift apart from switch-on, so the window must lie where the reference's did."""
    conditions = (earlier and earlier.provenance.conditions) or {}
    then = conditions.get(SETTLING.format(step.frequency))
    asked = setup.table.settling_periods / step.frequency
    if isinstance(then, float) and asked * (1 - 1e-9) <= then < np.inf:
        return replace(step, settling=then)
    return step


def _chosen_for(reference: Run | None, setup: Setup) -> list[Step]:
    """The bursts of a reference for which "auto" was asked the same; else none."""
    if reference is None or reference.provenance.content != "reference":
        return []
    made = reference.recipe
    same_table = dict(made.tables.sweep or ()) == dict(setup.table)
    if not same_table or is_for_monitor(made) != is_for_monitor(setup.recipe):
        return []
    steps = [setup.step(*burst) for burst in bursts_of(reference)]
    enough = len(steps) * len(setup.table.harmonics) >= len(setup.stack.fitted)
    return steps if enough and all(setup.resolves(step) for step in steps) else []


def bursts_of(run: Run) -> list[tuple[float, int]]:
    """Each frequency with its periods, to within a frame; none if coatwave did not fire them."""
    bursts, then = {}, run.provenance
    for row in run.rows:
        if not (row.requested and row.counts and then.frame_rate):
            return []
        frames = row.counts.kept + row.counts.lost + row.counts.incomplete + row.counts.frozen
        counted = max(round(frames / then.frame_rate * row.requested), 1)
        bursts[row.requested] = (then.conditions or {}).get(PERIODS.format(row.requested), counted)
    return list(bursts.items())


def _warn_if_outdated(kept: Forecast) -> None:
    try:
        fresh = _planned(kept.setup)
    except InputError:  # they are the best that there is
        return
    now, best = kept.relative_std.max(), fresh.relative_std.max()
    if now > _WORTH_A_REFERENCE * best:
        log.warning(
            "The bursts are those of the reference, and were chosen for another stack or rig. "
            "With a new reference the worst noise within the bounds would fall from %s to %s.",
            advice.percent(now),
            advice.percent(best),
        )
