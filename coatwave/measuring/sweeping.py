"""The sweep: every frequency of a recipe, saved as it ends, then the thickness map."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from coatwave.analysis.maps import analyse
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig
from coatwave.measuring.referencing import Correction, conditions, differences, row_of
from coatwave.measuring.session import Progress, Session, connected, with_progress
from coatwave.run import runs
from coatwave.run.raw_frames import Spool

log = logging.getLogger("coatwave")


def sweep(
    recipe: Recipe,
    rig: Rig,
    out: str | PathLike[str],
    *,
    reference: xr.Dataset | str | PathLike[str] | None = None,
    keep_frames: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Measure the part that is in place, write the run file `out`, and return its content."""
    path = Path(out)
    run = earlier_part(path, resume, overwrite)
    if isinstance(reference, str | PathLike) and Path(reference).resolve() == path.resolve():
        raise InputError(f"{path} is the reference. Give the run another name.")
    if resume and run is None:
        log.warning("There is no %s to resume, so the sweep starts afresh.", path)
    correction, spool = Correction(reference), Spool(path)
    with _resumable(path), connected(recipe, rig) as session:
        attributes = correction.admit(session)
        attributes |= {"conditions": json.dumps(conditions(session)), "complete": False}
        if run is None:
            attributes |= {"started": runs.now(), "raw_frames": keep_frames}
            spool.discard()
        else:
            _require_same_sweep(path, run, session, attributes)
            keep_frames = bool(run.attrs["raw_frames"])
        first = session.harmonics[0]
        steps = [s for s in session.steps if run is None or row_of(run, s.frequency, first) is None]
        for step, advance in with_progress(steps, "Sweep", progress):
            recorder = partial(spool.burst, session.steps.index(step), rig.camera.info.saturation)
            rows = [
                correction.rows(measured, rig.tables.timing.repeatability)
                for measured in session.measure(step, advance, recorder if keep_frames else None)
            ]
            run = runs.join_rows(rows if run is None else [run, *rows])
            run = runs.with_provenance(run, "run", attributes | {"finished": runs.now()})
            runs.save(run, path)
    assert run is not None
    run = analyse(recipe, _with_truth(run, rig)).assign_attrs(complete=1)
    runs.save(run, path, spool.copy_into)
    spool.discard()
    return run


def earlier_part(path: Path, resume: bool, overwrite: bool) -> xr.Dataset | None:
    """What an interrupted sweep has left, if it is to be resumed."""
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    runs.require_run_path(path, overwrite or resume, "complete it with --resume, ")
    if not (resume and path.exists()):
        return None
    run = runs.load(path)
    if run.attrs.get("complete", 1):
        raise InputError(f"{path} is complete: there is nothing to resume. Choose another name.")
    return run


@contextmanager
def _resumable(path: Path) -> Iterator[None]:
    """Add to whatever ends a sweep early that its finished frequencies are safe."""
    before = path.exists() and path.stat().st_mtime_ns
    try:
        yield
    except BaseException as error:
        if path.exists() and path.stat().st_mtime_ns != before:
            error.add_note(f"The finished frequencies are in {path}; --resume completes it.")
        raise


def _require_same_sweep(
    path: Path, run: xr.Dataset, session: Session, attributes: dict[str, Any]
) -> None:
    problems = differences(conditions(session), run)
    if Recipe.from_text(run.attrs["recipe"]).sweep != session.recipe.sweep:
        problems.append("the recipe's [sweep] table has changed")
    if run.attrs.get("reference_id") != attributes.get("reference_id"):
        problems.append("the reference is not the same")
    if problems:
        raise InputError(
            f"{path} cannot be resumed: {'; '.join(problems)}. Go back to what it was started "
            "with, or start a new run."
        )


def _with_truth(run: xr.Dataset, rig: Rig) -> xr.Dataset:
    if rig.true_thickness is None:
        return run
    truth = rig.true_thickness.astype(np.float32)
    return run.assign(
        true_thickness=runs.quantity(("layer", *runs.IMAGE), truth, "m", "simulated thickness")
    )
