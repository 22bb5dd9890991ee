"""The public functions on runs, at which a run is an `xarray.Dataset`."""

from collections.abc import Sequence
from os import PathLike

import xarray as xr

from coatwave.analysis.stored import load_earlier, refit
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
    up_to: str | None = None,
    earlier: Sequence[xr.Dataset | AnyPath] = (),
) -> xr.Dataset:
    """Measure the part that is in place, write the run file `out`, and return its content.

    `up_to` names the layer that is on top, if the part does not yet have its later coats.
    `earlier` are the runs of the same part from before, or their paths.
    """
    options = sweeping.Options(
        reference,
        keep_frames,
        resume,
        overwrite,
        progress,
        part_id,
        batch,
        operator,
        earlier=earlier,
    )
    return to_dataset(sweeping.sweep(recipe.up_to(up_to), rig, out, options))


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
    up_to: str | None = None,
    earlier: Sequence[xr.Dataset | AnyPath] = (),
) -> xr.Dataset:
    """Rehearse a reference and a sweep on the simulated bench. Otherwise as `sweep`."""
    options = sweeping.Options(
        reference,
        keep_frames,
        resume,
        overwrite,
        progress,
        part_id,
        batch,
        operator,
        earlier=earlier,
    )
    return to_dataset(dry_runs.dry_run(recipe.up_to(up_to), out, options))


def analyse(
    recipe: Recipe,
    run: xr.Dataset,
    *,
    up_to: str | None = None,
    earlier: Sequence[xr.Dataset | AnyPath] = (),
) -> xr.Dataset:
    """The run with thickness maps, flags and readings for this recipe, in place of any it had.

    `up_to` and `earlier` are as for `sweep`. By default the run keeps the stage that it has.
    """
    return to_dataset(refit(recipe, from_dataset(run, result=False), load_earlier(earlier), up_to))


def readings(run: xr.Dataset) -> list[Reading]:
    """What an analysed run found in each region, for each layer and their total."""
    return readings_in(run)
