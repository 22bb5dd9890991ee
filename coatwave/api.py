"""The public functions on runs, at which a run is an `xarray.Dataset`."""

from os import PathLike

import xarray as xr

from coatwave.analysis.stored import refit
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig
from coatwave.measuring import dry_runs, referencing, sweeping
from coatwave.measuring.session import Progress
from coatwave.run import Reading
from coatwave.run.dataset import from_dataset, readings_in, to_dataset

AnyPath = str | PathLike[str]


def reference(
    recipe: Recipe,
    rig: Rig,
    out: AnyPath | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Measure the recipe's known sample, which must be in place, and store it in `out`."""
    return to_dataset(
        referencing.reference(recipe, rig, out, overwrite=overwrite, progress=progress)
    )


def sweep(
    recipe: Recipe,
    rig: Rig,
    out: AnyPath,
    *,
    reference: xr.Dataset | AnyPath | None = None,
    keep_frames: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    part_id: str | None = None,
    batch: str | None = None,
    operator: str | None = None,
) -> xr.Dataset:
    """Measure the part that is in place, write the run file `out`, and return its content."""
    options = sweeping.Options(
        reference, keep_frames, resume, overwrite, progress, part_id, batch, operator
    )
    return to_dataset(sweeping.sweep(recipe, rig, out, options))


def dry_run(
    recipe: Recipe,
    out: AnyPath,
    *,
    reference: xr.Dataset | AnyPath | None = None,
    keep_frames: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    part_id: str | None = None,
    batch: str | None = None,
    operator: str | None = None,
) -> xr.Dataset:
    """Rehearse a reference and a sweep on the simulated bench. Otherwise as `sweep`."""
    options = sweeping.Options(
        reference, keep_frames, resume, overwrite, progress, part_id, batch, operator
    )
    return to_dataset(dry_runs.dry_run(recipe, out, options))


def analyse(recipe: Recipe, run: xr.Dataset) -> xr.Dataset:
    """The run with thickness maps, flags and readings for this recipe, in place of any it had."""
    return to_dataset(refit(recipe, from_dataset(run, result=False)))


def readings(run: xr.Dataset) -> list[Reading]:
    """What an analysed run found in each region, for each layer and their total."""
    return readings_in(run)
