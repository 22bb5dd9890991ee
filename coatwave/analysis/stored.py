"""Thickness from stored phases: a run of ours, or another instrument's table or images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.conventions import check_convention
from coatwave.analysis.maps import analyse
from coatwave.analysis.observations import under_recipe
from coatwave.analysis.unstated_noise import estimate_noise
from coatwave.config.recipe import Recipe
from coatwave.run import Run, netcdf
from coatwave.run.raw_frames import copy_raw
from coatwave.tables.phases import (
    Convention,
    load_phase_images,
    load_phases,
    without_estimate,
)
from inversion import Flag
from processing.recordings import is_irbis


def parts_in(paths: Sequence[Path]) -> list[list[Path]]:
    """The files of each part. All IRBIS images show one part, and any other file its own."""
    # A damaged or misspelt one among images is a missing frequency, and no part of its own.
    endings = {path.suffix.lower() for path in paths if _is_image(path)}
    images = [path for path in paths if path.suffix.lower() in endings]
    return [images] * bool(images) + [[path] for path in paths if path not in images]


def _is_image(path: Path) -> bool:
    try:
        return path.is_file() and is_irbis(path)
    except OSError:  # reading it will say so
        return False


def invert_files(
    recipe: Recipe,
    paths: Sequence[Path],
    convention: Convention,
    out: Path | None = None,
    *,
    overwrite: bool = False,
) -> Run:
    """`paths` are one run file, one phase table, or phase images."""
    is_run = netcdf.is_netcdf(paths[0])
    if out is not None and not is_run and out.resolve() in [path.resolve() for path in paths]:
        raise InputError(f"{out} holds the phases. Give the run file another name.")
    if is_run and convention != Convention():
        raise InputError(
            f"{paths[0]} is a run file, which has its convention and uncertainty in it. "
            f"Drop {convention.options or '--phase-std'}."
        )
    with netcdf.reserved(out, overwrite):
        if len(paths) == 1:
            run = refit(recipe, load_phases(paths[0], convention))
        else:
            run = refit(recipe, load_phase_images(paths, convention))
        if out is not None:
            netcdf.save(run, out, partial(copy_raw, paths[0]) if is_run else None)
    return run


def refit(recipe: Recipe, run: Run, earlier: Sequence[Run] = ()) -> Run:
    """`analyse`, after checking another instrument's convention and estimating its noise.

    A recipe that names no stage is taken at the run's own.
    """
    recipe = recipe.up_to(recipe.top or run.provenance.up_to)
    if not run.provenance.is_imported:
        return analyse(recipe, run)
    run = without_estimate(run)
    finding = check_convention(recipe, run)
    flags = np.full(run.shape, Flag.POOR_FIT.value * finding.wrong, np.uint16)
    remarks = [finding.advice]
    if not run.provenance.noise_is_known:
        estimate = estimate_noise(run, under_recipe(recipe, run)[1])
        run = run.with_waves(noise=estimate.noise).noting(phase_noise="estimated")
        if not finding.wrong:
            remarks.append(estimate.remark)
    run = analyse(recipe, run.with_flags(flags))
    if not finding.wrong:  # advice on the recipe would mislead
        remarks.append(run.analysed.advice)
    return replace(run, result=replace(run.analysed, advice=" ".join(filter(None, remarks))))
