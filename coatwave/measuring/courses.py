"""What a rig and its reference say about a part that will travel, before any light is on."""

from collections.abc import Callable

import numpy as np

from _coatwave_errors import InputError
from acquisition import Step, Timing
from coatwave.analysis.regions import spot_side
from coatwave.config.recipe import Recipe, reference_sample_in
from coatwave.config.rig import Rig
from coatwave.measuring.travelling import Course
from coatwave.planning.figures import rig_figures
from coatwave.planning.motion import fastest, too_fast
from coatwave.run import Provenance, Run
from inversion import response

_CLOCK_ERROR = 3e-5  # between two crystals


def course_for(
    recipe: Recipe,
    rig: Rig,
    step: Step,
    reference: Run,
    patch: np.ndarray | None,
    line_speed: Callable[[], float | None],
) -> Course | None:
    """None if the reference is of another burst or image, which `Correction.admit` will refuse."""
    motion, info = recipe.tables.motion, rig.camera.info
    rows = [row for k in recipe.sweep.harmonics if (row := reference.row_of(step.frequency, k))]
    if motion is None or len(rows) < len(recipe.sweep.harmonics) or reference.shape != info.shape:
        return None
    sample, figures = (
        reference_sample_in(reference.provenance.recipe or ""),
        rig_figures(rig.tables, info),
    )
    course = Course(
        rows,
        np.angle(response(sample, [row.frequency for row in rows])).tolist(),
        motion.direction,
        lambda: motion.speed if (sent := line_speed()) is None else sent,
        pixel_size(recipe, rig),
        lags=(figures.source_lag, figures.detector_lag),
        exposure=figures.exposure,
        blur_time=figures.blur_time,
        clock_error=_CLOCK_ERROR * (figures.timing in (Timing.TRIGGER, Timing.CAMERA_SYNC)),
        patch=patch,
        least_shape=recipe.extent_of_regions,
    )
    if (motion.speed or 0) > fastest(step.frequency, course.light_length):
        raise InputError(
            f"{recipe.origin}: {too_fast(motion.speed or 0, step.frequency, course.light_length)}"
        )
    for tolerance in recipe.tables.tolerance:
        blur = (course.pixels_per_second() or 0.0) * course.blur_time
        spot_side(recipe, tolerance, Provenance(pixel_size=course.pixel_size), blur)
    return course


def pixel_size(recipe: Recipe, rig: Rig) -> float:
    size = recipe.tables.fit.pixel_size or rig.tables.camera.pixel_size
    if not size:
        raise InputError(
            f"{recipe.origin}: a part that travels needs the size of a pixel on it. Give "
            "pixel_size, as in \"1 mm\", under the rig's [camera] or the recipe's [fit]."
        )
    if rig.tables.source.beam_radius:
        raise InputError(f"{rig.origin}: a part that travels needs wide light, and this is a beam.")
    return float(size)
