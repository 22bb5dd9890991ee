"""The whole calibration: fit on some samples, test on others, write the recipe and the plot."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.conventions import convention_advice
from coatwave.calibration.panels import Entry
from coatwave.calibration.pinning import pinned
from coatwave.calibration.plot import calibration_figure
from coatwave.calibration.recipe_text import calibrated_text
from coatwave.calibration.sample_table import USUAL_GAUGE, read_entries
from coatwave.calibration.specimens import (
    Runs,
    Specimen,
    has_noise,
    load_runs,
    specimens_of,
    stage_of,
    starting_stack,
    warnings_on,
)
from coatwave.calibration.validation import Validation, on_the_gauge, validate
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import Precision
from coatwave.outputs.pictures import png
from coatwave.run import Run, Verdict, worst
from coatwave.tables.phases import Convention
from coatwave.writing import require_closed, require_free, write_whole
from inversion import Stack
from inversion.calibration.samples import Sample
from inversion.calibration.study import Study, Task, fits_far_better, rough_fit, study

log = logging.getLogger("coatwave")

# Fewer samples cannot show how good their gauge is, so one that states nothing is taken as usual.
_FEWEST_TO_CHECK_A_GAUGE = 3


@dataclass(frozen=True)
class Outcome:
    study: Study
    validation: Validation
    simulated: bool

    @property
    def verdict(self) -> Verdict | None:
        return worst(score.verdict for score in self.validation.scores)


def beside(out: Path, ending: str) -> Path:
    return out.with_name(f"{out.stem}-{ending}")


def plot_path(out: Path) -> Path:
    return beside(out, "calibration.png")


def calibrate_files(
    recipe: Recipe,
    samples: Path,
    out: Path,
    *,
    convention: Convention | None = None,
    hold: Collection[str] = (),
    required: Mapping[str, Precision] | None = None,
    other_colour: Recipe | None = None,
    overwrite: bool,
) -> Outcome:
    """The recipe is written even if it misses the accuracy: its uncertainty says how good it is.

    `other_colour` is the recipe with an earlier calibration, from which this one starts.
    """
    earlier = other_colour.tables.calibration if other_colour else None
    if other_colour and earlier is None:
        raise InputError(
            f"{other_colour.origin} has no [calibration] to start from. Give the calibrated recipe "
            "of another colour, or leave out --new-colour."
        )
    for path in (out, plot_path(out)):
        require_free(path, overwrite)
        require_closed(path)
    entries = read_entries(samples, recipe.stack, cache(stage_of))
    if out.resolve() in [path.resolve() for path in (samples, *(e.file for e in entries))]:
        raise InputError(f"{out} holds samples or their phases. Give the recipe another name.")
    if all(entry.is_test for entry in entries):
        raise InputError(f"{samples} has too few samples: none is left to calibrate on. Add one.")
    entries = _with_gauge(entries)
    runs = load_runs(entries, convention or Convention())
    found, specimens = _fitted(other_colour or recipe, entries, runs, hold, samples)
    for warning in (*warnings_on(specimens), *found.calibration.warnings):
        log.warning("%s", warning)
    simulated = any(run.provenance.simulated for run in runs.values())
    simulated |= earlier is not None and earlier.simulated

    used = {sample.name for sample in found.solution.problem.samples}
    fitted = [specimen for specimen in specimens if specimen.sample.name in used]
    stack = _with_temperatures(found.calibration.stack, fitted)
    recipe = pinned(recipe, runs.values())
    try:
        panels = list(dict.fromkeys(one.entry.panel for one in fitted))
        text = calibrated_text(recipe, stack, panels, simulated)
        Recipe.from_text(text, "the calibrated recipe")
    except InputError as error:
        raise InputError(f"{error}\nNothing is written. Check the layers and the phases.") from None

    def as_written(calibrated: Stack) -> Recipe:
        written = calibrated_text(
            recipe, _with_temperatures(calibrated, fitted), ["test"], simulated
        )
        return Recipe.from_text(written, "the calibrated recipe")

    validation = validate(found, specimens, required or {}, as_written)
    for warning in on_the_gauge(validation):
        log.warning("%s", warning)
    picture = png(calibration_figure(found, specimens, validation, simulated))
    write_whole(plot_path(out), picture)
    write_whole(out, text.encode("utf-8"))
    return Outcome(found, validation, simulated)


def _with_gauge(entries: list[Entry]) -> list[Entry]:
    fitted = [entry for entry in entries if not entry.is_test]
    is_stated = any(entry.thickness_std.any() or entry.total > 0 for entry in fitted)
    if is_stated or len({entry.panel for entry in fitted}) >= _FEWEST_TO_CHECK_A_GAUGE:
        return entries
    log.warning(
        "The known thickness states no uncertainty, and is taken as good to %g %%. Give your "
        "gauge's in a column 'std'.",
        100 * USUAL_GAUGE,
    )
    return [replace(e, thickness_std=USUAL_GAUGE * np.nan_to_num(e.thickness)) for e in entries]


def _with_temperatures(stack: Stack, specimens: Sequence[Specimen]) -> Stack:
    known = [
        t for specimen in specimens if (t := specimen.run.provenance.part_temperature) is not None
    ]
    if not known or stack.calibrated is None:
        return stack
    span = min(known), max(known)
    return replace(stack, calibrated=replace(stack.calibrated, temperatures=span))


def _fitted(
    recipe: Recipe, entries: Sequence[Entry], runs: Runs, hold: Collection[str], table: Path
) -> tuple[Study, list[Specimen]]:
    """Refuses phases that make sense only if they are read another way."""
    recipe = replace(recipe, stack=starting_stack(recipe, runs))
    specimens = specimens_of(recipe, entries, runs)
    task = Task(
        recipe.stack,
        hold,
        noise_known=all(map(has_noise, runs.values())),
        referenced=any(specimen.referenced for specimen in specimens),
    )

    def read_as(others: Sequence[Run]) -> list[Sample]:
        return _to_fit(specimens_of(recipe, entries, dict(zip(runs, others, strict=True))))

    try:
        fits = fits_far_better(task, _to_fit(specimens))
        if advice := convention_advice(list(runs.values()), lambda runs: fits(read_as(runs))):
            raise InputError(advice)
        if any(run.is_image for run in runs.values()):  # pixels are pooled with the model's help
            rough = replace(task, effects=recipe.stack.beam_radius is None)  # a beam's are slow
            better = replace(rough_fit(rough, _to_fit(specimens)).stack, uncertainties=())
            specimens = specimens_of(replace(recipe, stack=better), entries, runs, refined=True)
        return study(task, _to_fit(specimens)), specimens
    except InputError as error:
        raise InputError(f"{table}: {str(error).rstrip('.')}.") from None


def _to_fit(specimens: Sequence[Specimen]) -> list[Sample]:
    return [specimen.sample for specimen in specimens if not specimen.entry.is_test]
