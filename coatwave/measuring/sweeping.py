"""The sweep: every frequency of a recipe, saved as it ends, then the thickness map."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path

from _coatwave_errors import InputError
from acquisition import Station
from coatwave.analysis.stages import check_earlier
from coatwave.analysis.stored import AnyRun, load_earlier, refit
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig
from coatwave.measuring.dry_travel import truth_in_map
from coatwave.measuring.findings import with_findings
from coatwave.measuring.referencing import AnyReference, Correction, conditions, differences
from coatwave.measuring.session import Progress, Session, connected, with_progress
from coatwave.run import Provenance, Run, netcdf, now
from coatwave.run.provenance import LABELS
from coatwave.run.raw_frames import Spool
from coatwave.writing import claimed

log = logging.getLogger("coatwave")

_LONGEST_LABEL = 200  # characters


@dataclass(frozen=True)
class Options:
    reference: AnyReference | None = None
    keep_frames: bool = False
    resume: bool = False
    overwrite: bool = False
    progress: Progress | None = None
    part_id: str | None = None
    batch: str | None = None
    operator: str | None = None
    station: Station | None = None  # the rig's own, if it is connected already
    earlier: Sequence[AnyRun] = ()  # of the same part, from before its later coats

    def __post_init__(self) -> None:
        for name in LABELS:
            object.__setattr__(self, name, _label(name, getattr(self, name)))


def _label(name: str, given: object) -> str | None:
    """Without the padding that scanners and PLCs add."""
    text = "" if given is None else str(given).replace("\0", " ").strip()
    if len(text) > _LONGEST_LABEL or re.search("[\r\n\ud800-\udfff]", text):
        raise InputError(
            f"The {name.replace('_', ' ')} must be one line of up to {_LONGEST_LABEL} characters."
        )
    return text or None


def sweep(recipe: Recipe, rig: Rig, out: str | PathLike[str], options: Options) -> Run:
    """Measure the part that is in place, and write the run file `out`."""
    path, reference = Path(out), options.reference
    with claimed(path):
        interrupted = interrupted_run(path, options)
        if isinstance(reference, str | PathLike) and Path(reference).resolve() == path.resolve():
            raise InputError(f"{path} is the reference. Give the run another name.")
        if options.resume and interrupted is None:
            log.warning("There is no %s to resume, so the sweep starts afresh.", path)
        earlier = earlier_runs(recipe, path, options, interrupted, rig.simulated)
        correction, spool = Correction(reference), Spool(path)
        connection = connected(recipe, rig, correction.stored or interrupted, options.station)
        with _resumable(path):
            with connection as session:
                run = _measure(session, correction, spool, path, interrupted, options)
            run = replace(run, true_thickness=truth_in_map(rig.true_thickness, run)).noting(
                complete=True
            )
            run = refit(recipe, run, earlier)
        netcdf.save(run, path, spool.copy_into)
        spool.discard()
    return run


def _measure(
    session: Session,
    correction: Correction,
    spool: Spool,
    path: Path,
    interrupted: Run | None,
    options: Options,
) -> Run:
    before = interrupted.provenance if interrupted else Provenance()
    labels = {name: getattr(options, name) or getattr(before, name) for name in LABELS}
    provenance = replace(correction.admit(session), complete=False, **labels)
    provenance = replace(provenance, up_to=session.recipe.top)
    if interrupted is None:
        provenance = replace(provenance, started=now(), raw_frames=options.keep_frames)
        spool.discard()
    else:
        _require_same_sweep(path, interrupted, session, provenance)
        provenance = replace(provenance, started=before.started, raw_frames=before.raw_frames)
        provenance = with_findings(
            replace(provenance, frame_repairs=before.frame_repairs), [], before
        )
    run, rig = correction.run(interrupted.rows if interrupted else [], provenance), session.rig
    steps = [s for s in session.steps if run.row_of(s.frequency, session.harmonics[0]) is None]
    for step, advance in with_progress(steps, "Sweep", options.progress):
        recorder = partial(spool.burst, session.steps.index(step), rig.camera.info.saturation)
        rows = [
            correction.corrected(measured, rig.tables.timing.repeatability)
            for measured in session.measure(
                step, advance, recorder if provenance.raw_frames else None
            )
        ]
        run = correction.run([*run.rows, *rows], provenance).noting(finished=now())
        netcdf.save(run, path)
    return run


def earlier_runs(
    recipe: Recipe, path: Path, options: Options, interrupted: Run | None, simulated: bool
) -> list[Run]:
    """The part's earlier stages, read and checked before any light is on."""
    earlier = load_earlier(options.earlier, path)
    part_id = options.part_id or (interrupted.provenance.part_id if interrupted else None)
    check_earlier(recipe, Provenance(simulated=simulated, part_id=part_id), earlier)
    return earlier


def interrupted_run(path: Path, options: Options) -> Run | None:
    """What an interrupted sweep has left, if it is to be resumed."""
    if options.resume and options.overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    netcdf.require_run_path(
        path, options.overwrite or options.resume, "complete it with --resume, "
    )
    if not (options.resume and path.exists()):
        return None
    run = netcdf.load(path)
    if run.provenance.complete:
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


def _require_same_sweep(path: Path, run: Run, session: Session, provenance: Provenance) -> None:
    problems = differences(conditions(session), run)
    if run.recipe.sweep != session.recipe.sweep:
        problems.append("the recipe's [sweep] table has changed")
    if run.provenance.part_id not in (None, provenance.part_id):
        problems.append(f"it is of the part {run.provenance.part_id!r}")
    if (top := run.provenance.up_to) != provenance.up_to:
        problems.append(f"it is up to {top!r}" if top else "it is of the part with all its coats")
    if run.provenance.reference_id != provenance.reference_id:
        problems.append("the reference is not the same")
    if problems:
        raise InputError(
            f"{path} cannot be resumed: {'; '.join(problems)}. Go back to what it was started "
            "with, or start a new run."
        )


@contextmanager
def each_warning_once() -> Iterator[None]:
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in said
        said.add(record.getMessage())
        return not known

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
