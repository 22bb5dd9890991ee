"""The whole calibration: fit on some samples, test on others, write the recipe and the plot."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from _coatwave_errors import InputError
from coatwave.analysis.conventions import convention_advice
from coatwave.calibration.plot import calibration_figure
from coatwave.calibration.recipe_text import calibrated_text
from coatwave.calibration.sample_table import Entry, read_entries
from coatwave.calibration.specimens import (
    Runs,
    Specimen,
    has_noise,
    load_runs,
    specimens_of,
    starting_stack,
    warnings_on,
)
from coatwave.calibration.validation import Validation, validate
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import Precision
from coatwave.outputs.pictures import png
from coatwave.run import Run, Verdict, worst
from coatwave.tables.phases import Convention
from coatwave.writing import require_free, write_whole
from inversion.calibration.fit import Sample
from inversion.calibration.study import Study, rough_fit, study

log = logging.getLogger("coatwave")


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
    convention: Convention,
    hold: Collection[str],
    required: Mapping[str, Precision],
    overwrite: bool,
) -> Outcome:
    """The recipe is written even if it misses the accuracy: its uncertainty says how good it is."""
    for path in (out, plot_path(out)):
        require_free(path, overwrite)
    entries = read_entries(samples, recipe.stack)
    if out.resolve() in [path.resolve() for path in (samples, *(e.file for e in entries))]:
        raise InputError(f"{out} holds samples or their phases. Give the recipe another name.")
    if len(entries) < 3 and not any(entry.is_test for entry in entries):
        raise InputError(
            f"{samples} has too few samples: leaving one out for the test takes at least 3, and "
            f"there are {len(entries)}. Six that span the range to be measured are a good start."
        )
    runs = load_runs(entries, convention)
    found, specimens = _under_its_convention(recipe, entries, runs, hold, samples)
    for warning in (*warnings_on(specimens), *found.calibration.warnings):
        log.warning("%s", warning)
    factor = 1.0 if all(map(has_noise, runs.values())) else found.screened.noise_factor
    validation = validate(found, specimens, required, factor)
    simulated = any(run.provenance.simulated for run in runs.values())

    used = {sample.name for sample in found.screened.samples}
    names = [specimen.entry.name for specimen in specimens if specimen.sample.name in used]
    text = calibrated_text(recipe, found.calibration.stack, names, simulated)
    try:
        Recipe.from_text(text, "the calibrated recipe")
    except InputError as error:
        raise InputError(f"{error}\nNothing is written. Check the layers and the phases.") from None
    picture = png(calibration_figure(found, specimens, validation, simulated))
    write_whole(plot_path(out), picture)
    write_whole(out, text.encode("utf-8"))
    return Outcome(found, validation, simulated)


def _under_its_convention(
    recipe: Recipe, entries: Sequence[Entry], runs: Runs, hold: Collection[str], table: Path
) -> tuple[Study, list[Specimen]]:
    """Refuses phases that make sense only if they are read another way."""
    recipe = replace(recipe, stack=starting_stack(recipe, runs))

    def fits(changed: list[Run]) -> bool:
        others = dict(zip(runs, changed, strict=True))
        try:
            return _fit(recipe, specimens_of(recipe, entries, others), others, hold).plausible
        except InputError:
            return False

    specimens = specimens_of(recipe, entries, runs)
    try:
        if any(specimen.sample.distance.any() for specimen in specimens):
            # The rings were averaged along a guessed trend of phase with distance.
            better = rough_fit(recipe.stack, _to_fit(specimens), hold)
            specimens = specimens_of(replace(recipe, stack=better), entries, runs)
        found = _fit(recipe, specimens, runs, hold)
    except InputError as error:
        advice = convention_advice(list(runs.values()), fits)
        raise InputError(f"{table}: {advice or str(error).rstrip('.') + '.'}") from None
    if not found.plausible and (advice := convention_advice(list(runs.values()), fits)):
        raise InputError(f"{table}: {advice}")
    return found, specimens


def _fit(recipe: Recipe, specimens: Sequence[Specimen], runs: Runs, hold: Collection[str]) -> Study:
    noise_known = all(map(has_noise, runs.values()))
    return study(recipe.stack, _to_fit(specimens), hold, noise_known=noise_known)


def _to_fit(specimens: Sequence[Specimen]) -> list[Sample]:
    return [specimen.sample for specimen in specimens if not specimen.entry.is_test]
