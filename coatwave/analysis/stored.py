"""Thickness from stored phases: a run of ours, or another instrument's table or images."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from coatwave.analysis.conventions import check_convention
from coatwave.analysis.maps import analyse
from coatwave.analysis.observations import under_recipe
from coatwave.analysis.unstated_noise import estimate_noise
from coatwave.config.recipe import Recipe
from coatwave.run import runs
from coatwave.run.raw_frames import copy_raw
from coatwave.tables.phases import (
    Convention,
    is_foreign,
    load_phase_images,
    load_phases,
    noise_is_known,
)
from inversion import Flag


def invert_files(
    recipe: Recipe,
    paths: Sequence[Path],
    convention: Convention,
    out: Path | None = None,
    *,
    overwrite: bool = False,
) -> xr.Dataset:
    """`paths` are one run file, one phase table, or phase images."""
    is_run = runs.is_netcdf(paths[0])
    if out is not None:
        if not is_run and out.resolve() in [path.resolve() for path in paths]:
            raise InputError(f"{out} holds the phases. Give the run file another name.")
        runs.require_run_path(out, overwrite)
    if is_run and convention != Convention():
        raise InputError(
            f"{paths[0]} is a run file, which has its convention and uncertainty in it. "
            f"Drop {convention.options or '--phase-std'}."
        )
    if len(paths) == 1:
        run = load_phases(paths[0], convention)
    else:
        run = load_phase_images(paths, convention)
    run = _analyse_foreign(recipe, run) if is_foreign(run) else analyse(recipe, run)
    if out is not None:
        runs.save(run, out, partial(copy_raw, paths[0]) if is_run else None)
    return run


def _analyse_foreign(recipe: Recipe, run: xr.Dataset) -> xr.Dataset:
    finding = check_convention(recipe, run)
    flags = np.full(run.phase.shape, Flag.POOR_FIT.value * finding.wrong, np.uint16)
    remarks = [finding.advice]
    if not noise_is_known(run):
        estimate = estimate_noise(run, under_recipe(recipe, run)[1])
        std = np.hypot(estimate.noise, run.phase_common_std.values[:, None, None])
        run = run.assign(phase_std=run.phase_std.copy(data=std.astype(np.float32)))
        run = run.assign_attrs(phase_noise="estimated")
        flags |= estimate.flags
        if not finding.wrong:
            remarks.append(estimate.remark)
    run = analyse(recipe, run.assign(signal_flags=run.signal_flags.copy(data=flags)))
    if not finding.wrong:  # advice on the recipe would mislead
        remarks.append(run.attrs["advice"])
    return run.assign_attrs(advice=" ".join(filter(None, remarks)))
