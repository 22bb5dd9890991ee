"""Thickness from a stored run, with the recipe that it was measured with or another."""

from functools import partial
from pathlib import Path

import xarray as xr

from coatwave.analysis.maps import analyse
from coatwave.files import runs
from coatwave.files.outputs import require_free
from coatwave.files.raw_frames import copy_raw
from coatwave.files.recipe import Recipe


def invert_file(
    recipe: Recipe, path: Path, out: Path | None = None, *, overwrite: bool = False
) -> xr.Dataset:
    if out is not None:
        require_free(out, overwrite)
    run = analyse(recipe, runs.load(path))
    if out is not None:
        runs.save(run, out, partial(copy_raw, path))
    return run
