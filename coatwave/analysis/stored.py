"""Thickness from stored phases: a run of ours, or another instrument's table or images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from coatwave.analysis.conventions import check_convention
from coatwave.analysis.maps import analyse
from coatwave.analysis.observations import under_recipe
from coatwave.analysis.stages import check_earlier
from coatwave.analysis.unstated_noise import estimate_noise
from coatwave.config.recipe import Recipe
from coatwave.run import Run, netcdf
from coatwave.run.dataset import from_dataset
from coatwave.run.raw_frames import copy_raw
from coatwave.tables.phases import (
    Convention,
    load_phase_images,
    load_phases,
    without_estimate,
)
from inversion import Flag
from processing.recordings import is_irbis

AnyRun = Run | xr.Dataset | str | PathLike[str]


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
    up_to: str | None = None,
    earlier: Sequence[AnyRun] = (),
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
        before = load_earlier(earlier, out)
        if len(paths) == 1:
            run = refit(recipe, load_phases(paths[0], convention), before, up_to)
        else:
            run = refit(recipe, load_phase_images(paths, convention), before, up_to)
        if out is not None:
            netcdf.save(run, out, partial(copy_raw, paths[0]) if is_run else None)
    return run


def load_earlier(earlier: Sequence[AnyRun] | AnyRun, out: Path | None = None) -> list[Run]:
    """The runs of a part's earlier stages, none of which may be the file `out`."""
    runs = []
    for one in [earlier] if isinstance(earlier, str | PathLike | xr.Dataset | Run) else earlier:
        origin = str(one) if isinstance(one, str | PathLike) else "an earlier run"
        if isinstance(one, str | PathLike):
            if out is not None and out.resolve() == Path(one).resolve():
                raise InputError(f"{out} is an earlier run. Give the new run another name.")
            one = netcdf.load(one, result=False)
        runs.append(one if isinstance(one, Run) else from_dataset(one, origin, result=False))
        if not runs[-1].provenance.complete:
            raise InputError(f"The sweep of {origin} was interrupted. Complete it with --resume.")
    return runs


def refit(recipe: Recipe, run: Run, earlier: Sequence[Run] = (), up_to: str | None = None) -> Run:
    """`analyse`, after checking another instrument's convention and estimating its noise.

    The layer on top is `up_to`, or else the recipe's `top`, or else the one that the run names.
    """
    recipe = recipe.up_to(up_to or recipe.top or run.provenance.up_to)
    check_earlier(recipe, run.provenance, earlier)
    earlier = [_with_noise(recipe, one) for one in earlier]
    if not run.provenance.is_imported:
        return analyse(recipe, run, earlier)
    run = without_estimate(run)
    finding = check_convention(recipe, run)
    flags = np.full(run.shape, Flag.POOR_FIT.value * finding.wrong, np.uint16)
    remarks = [finding.advice]
    if not run.provenance.noise_is_known:
        estimate = estimate_noise(run, under_recipe(recipe, run)[1])
        run = run.with_waves(noise=estimate.noise).noting(phase_noise="estimated")
        if not finding.wrong:
            remarks.append(estimate.remark)
    run = analyse(recipe, run.with_flags(flags), earlier)
    if not finding.wrong:  # advice on the recipe would mislead
        remarks.append(run.analysed.advice)
    return replace(run, result=replace(run.analysed, advice=" ".join(filter(None, remarks))))


def _with_noise(recipe: Recipe, run: Run) -> Run:
    if run.provenance.noise_is_known:
        return run
    observed = under_recipe(recipe.up_to(run.provenance.up_to), run)[1]
    return run.with_waves(noise=estimate_noise(run, observed).noise).noting(phase_noise="estimated")
