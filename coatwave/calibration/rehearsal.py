"""A stepped panel on the simulated bench, whose properties are not the recipe's."""

import csv
import io
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import tomlkit

from _coatwave_errors import InputError
from coatwave.analysis.summary import SIMULATED
from coatwave.calibration.recipe_text import with_terms, with_truth
from coatwave.calibration.workflow import beside, plot_path
from coatwave.config.recipe import Recipe
from coatwave.measuring.dry_runs import dry_run, rehearsal
from coatwave.measuring.referencing import reference
from coatwave.measuring.session import Progress
from coatwave.measuring.sweeping import Options
from coatwave.writing import require_free, write_whole
from inversion import Stack
from inversion.calibration.choice import held_from_the_start, unknowns
from inversion.properties import properties_of, values_of, with_properties
from simulators.parts import STEPS

# The truth over the recipe's value, unless [dry_run.truth] says otherwise.
_FACTORS = {"diffusivity": 1.5, "effusivity": 0.8, "penetration_depth": 1.5, "beam_radius": 1.2}
_SUBSTRATE = "substrate.diffusivity"
_SUBSTRATE_FACTOR = 0.85  # over what the fit takes it for, where the recipe states none


@dataclass(frozen=True)
class Panel:
    recipe: Recipe  # the user's, with the truth written out so that later dry runs keep it
    truth: Stack
    run: Path
    samples: Path


def sweep_panel(
    recipe: Recipe,
    out: Path,
    hold: Collection[str],
    overwrite: bool,
    progress: Progress | None,
    size: tuple[int, int] | None = None,
    each_coat: bool = False,
) -> Panel:
    """Leaves the runs and their table of samples beside `out`. `size` is the image's, in pixels.

    With `each_coat` the panel is measured after every fitted layer, and else only when finished.
    """
    run_path, samples = beside(out, "panel.nc"), beside(out, "samples.csv")
    lower = [layer.name for layer in recipe.stack.layers[:0:-1] if layer.bounds and each_coat]
    paths: dict[str | None, Path] = {
        name: beside(out, f"panel-{number}.nc") for number, name in enumerate(lower, 1)
    }
    paths[None] = run_path
    for path in (out, plot_path(out), *paths.values()):
        require_free(path, overwrite)
    _require_ours(samples, overwrite)
    held_from_the_start(recipe.stack, hold)  # a wrong name is refused before the wait
    truth = _truth(recipe, hold)
    text = with_truth(recipe.text, properties_of(truth))
    size = size or recipe.tables.dry_run.size
    edges = np.arange(STEPS + 1) * size[0] // STEPS
    # The sweep's own fit is of no use here, and is quick only with a recipe that fits.
    stated = properties_of(recipe.stack)
    unlike = {name: x for name, x in properties_of(truth).items() if x != stated.get(name)}
    if recipe.sweep.frequencies is None:  # "auto" must choose as it does for the user's recipe
        unlike = {}
    panel = _panel_recipe(with_terms(text, truth, unlike), recipe, edges.tolist(), size)
    options = Options(overwrite=overwrite, progress=progress)
    if lower:  # one reference serves all stages
        bench = rehearsal(panel)
        bench.place_reference()
        options = replace(options, reference=reference(panel, bench.rig, progress=progress))
    for top, path in paths.items():
        run = dry_run(panel.up_to(top), path, options)
    assert run.true_thickness is not None
    known = run.true_thickness[:, -1, edges[:-1]].T
    write_whole(samples, _samples_text(panel, paths, known).encode("utf-8-sig"))
    return Panel(replace(recipe, text=text), truth, run_path, samples)


def _require_ours(samples: Path, overwrite: bool) -> None:
    """The table is a template, and may have been filled in with real samples since."""
    require_free(samples, overwrite)
    if samples.exists() and SIMULATED.encode() not in samples.read_bytes():
        raise InputError(f"{samples} is not from a dry run, and stays. Give -o another name.")


def _truth(recipe: Recipe, hold: Collection[str]) -> Stack:
    """With every term that the calibration will write, or the bench would later take that over."""
    table = recipe.tables.dry_run
    table = table.model_copy(update={"truth": table.truth or _unlike(recipe.stack, hold)})
    tables = recipe.tables.model_copy(update={"dry_run": table})
    truth = rehearsal(replace(recipe, tables=tables)).truth
    if truth.substrate.diffusivity is None and _SUBSTRATE in unknowns(recipe.stack):
        return with_properties(
            truth, {_SUBSTRATE: _SUBSTRATE_FACTOR * values_of(truth)[_SUBSTRATE]}
        )
    return truth


def _unlike(stack: Stack, hold: Collection[str]) -> dict[str, float]:
    owners = ["", *(layer.name for layer in stack.fitted)]
    return {
        name: value * _FACTORS[key]
        for name, value in properties_of(stack).items()
        for owner, _, key in [name.rpartition(".")]
        if owner in owners and name in unknowns(stack) and name not in hold
    }


def _panel_recipe(text: str, recipe: Recipe, edges: list[int], size: tuple[int, int]) -> Recipe:
    tables = tomlkit.parse(text).unwrap()
    tables.pop("tolerance", None)  # [monitor] stays, since it steers "auto"
    tables["dry_run"].pop("motion", None)  # the panel lies still
    if "motion" in tables:
        tables["motion"]["speed"] = "0 m/min"
    # Another seed, or a later dry run would meet the very noise that it was calibrated on.
    tables["dry_run"] |= {
        "part": "steps",
        "put_back": "exactly",  # or the bands would leave their regions
        "seed": recipe.tables.dry_run.seed + 1,
        "size": list(size),
    }
    tables["region"] = [
        {"name": f"simulated band {number}", "rectangle": [left, 0, right - left, size[1]]}
        for number, (left, right) in enumerate(pairwise(edges), 1)
    ]
    return Recipe.from_text(tomlkit.dumps(tables), recipe.origin)


def _samples_text(panel: Recipe, runs: Mapping[str | None, Path], known: np.ndarray) -> str:
    text = io.StringIO()
    table = csv.writer(text)
    # No cell starts with the user's words, which a spreadsheet might run as a formula.
    layers = [layer.name for layer in panel.stack.fitted]
    headings = [f"{word} {name} [µm]" for name in layers for word in ("thickness", "std")]
    table.writerows([[f"# {SIMULATED}"], ["sample", "file", "region", *headings]])
    for number, (region, row) in enumerate(zip(panel.tables.region, known, strict=True), 1):
        for top, run in runs.items():
            absent = len(row) - len(panel.up_to(top).stack.fitted)
            cells = [cell for value in row[absent:] for cell in (f"{value * 1e6:.4f}", "0")]
            labels = [f"band {number}", f"./{run.name}", region.name]
            table.writerow([*labels, *["absent", ""] * absent, *cells])
    return text.getvalue()
