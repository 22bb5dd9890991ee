"""The thread that has the devices: a live image, and each job that the page asks for."""

import itertools
import logging
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from _coatwave_errors import InputError
from acquisition import DeviceError, Station
from acquisition.errors import SourceMayBeOn, causes
from coatwave.config.edits import put_keys
from coatwave.config.entries import Key, as_written
from coatwave.config.rig import Rig
from coatwave.measuring import referencing, sweeping
from coatwave.run import Run, netcdf
from coatwave.setup.attendance import Job, Stopped
from coatwave.setup.desk import PROPOSED, Desk, Taken, fits
from coatwave.setup.draft import Draft
from coatwave.setup.editing import Editing
from coatwave.setup.findings import find
from coatwave.setup.proposals import CAMERA, propose
from coatwave.setup.rigs import NoGenerator, Rigs, Sample
from coatwave.setup.trial import run_trial

log = logging.getLogger("coatwave")

_LIVE_SECONDS = 0.1  # between live images


class Workflow:
    def __init__(self, desk: Desk, rigs: Rigs, recipe_path: Path) -> None:
        self._desk, self._rigs, self._recipe_path = desk, rigs, recipe_path
        self._working: Draft | None = None  # the last with which the rig was connected
        self._declined: frozenset[str] | None = None  # while accepted proposals are on trial
        self._on_ready: Callable[[], None] | None = None  # until it has been called

    def run(self, on_ready: Callable[[], None]) -> None:
        """Until the page says that it is done. A fault before the first image ends it at once."""
        self._on_ready = on_ready
        try:
            self._keep_connected()
        finally:
            if self._desk.unsafe is not None:  # it must be the last word, also after Ctrl-C
                raise self._desk.unsafe

    def _keep_connected(self) -> None:
        desk = self._desk
        while not desk.finished:
            if desk.offline and not desk.reconnect:
                self._pause()
                continue
            desk.offline = desk.reconnect = False
            draft = desk.draft
            try:
                rig = self._rigs.build(draft)
                with rig.station() as station, self._noting_danger():
                    desk.rig, desk.info, desk.station = rig, rig.camera.info, station
                    self._declined = None
                    if not isinstance(rig.source, NoGenerator):
                        desk.unsafe = None  # connecting has turned the source off
                    self._serve(station, draft)
            except (DeviceError, InputError) as error:
                if self._on_ready is not None:
                    raise
                self._after_fault(error, draft)
            finally:
                desk.station = None

    @contextmanager
    def _noting_danger(self) -> Iterator[None]:
        """The page must know at once: closing a generator that does not answer takes seconds."""
        try:
            yield
        except BaseException as error:
            self._desk.unsafe = _unsafe(error) or self._desk.unsafe
            raise

    def _pause(self) -> None:
        self._desk.wake.wait(_LIVE_SECONDS)
        self._desk.wake.clear()

    def _serve(self, station: Station, connected_with: Draft) -> None:
        desk, wiring = self._desk, self._rigs.wiring(connected_with)

        def goes_on() -> bool:
            draft = desk.draft
            if desk.finished or desk.reconnect or self._rigs.wiring(draft) != wiring:
                return False
            self._working = draft
            return True

        while goes_on():
            with station.live() as frames:
                desk.image = next(frames).pixels
                if (on_ready := self._on_ready) is not None:
                    self._on_ready = None
                    on_ready()
                while desk.job is None and goes_on():
                    self._pause()
                    desk.image = next(frames).pixels
            if (job := desk.job) is not None and goes_on() and not self._do(job, station):
                return

    def _do(self, job: Job, station: Station) -> bool:
        """False if the devices need a new connection."""
        desk, over = self._desk, threading.Event()
        threading.Thread(target=job.watch, args=(over,), name="watchdog", daemon=True).start()
        try:
            with self._noting_danger(), station.supervised(job.admit):
                job.work(job)
        except Exception as error:
            if _unsafe(error):
                raise
            if job.stopped:  # a burst that was cut short can fail in many ways
                desk.error = f"Stopped, because {job.stopped}."
            elif isinstance(error, DeviceError | InputError | OSError):
                desk.error = str(error)
            else:
                raise
            return isinstance(error, Stopped | InputError)
        finally:
            over.set()
            desk.job = None
        return True

    def _after_fault(self, error: Exception, tried: Draft) -> None:
        desk, working, declined = self._desk, self._working, self._declined
        desk.unsafe = _unsafe(error) or desk.unsafe
        self._declined = None
        if working and not desk.unsafe and _is_camera_change(working, tried):
            if declined is not None and desk.proposals and desk.draft is desk.proposals.draft:
                desk.change_for_job(Editing.undone)
                self._accept(declined | CAMERA)
            else:
                desk.change_for_job(partial(_with_camera_of, working))
            desk.error = f"The camera keeps its exposure and frame rate. {error}"
        else:
            desk.error, desk.offline = str(error), True
            log.error("%s", error)
        desk.job = None  # a fault never ends in a burst that nobody expects

    def _ready_for(self, sample: Sample) -> tuple[Rig, Station]:
        desk = self._desk
        assert desk.rig is not None and desk.station is not None
        self._rigs.place(sample)
        rig = replace(desk.rig, tables=desk.draft.rig, text=desk.draft.rig_file.text)
        return rig, desk.station

    def test(self, job: Job, power: float) -> None:
        desk, draft = self._desk, self._desk.draft
        assert desk.image is not None
        desk.findings = desk.proposals = None
        rig, station = self._ready_for("reference")
        trial = run_trial(draft.recipe, rig, power, desk.image, job.advance, station)
        job.progress = "Planning", 0.0, 0.0
        shape = trial.info.shape
        masks = [region.mask(shape) for region in draft.recipe.tables.region if fits(region, shape)]
        found = find(trial, draft.rig, masks)
        desk.proposals, desk.findings = propose(draft, found), found
        desk.notes = ()  # the findings say the same

    def accept(self, job: Job, declined: frozenset[str]) -> None:
        job.progress = "Planning", 0.0, 0.0
        self._accept(declined)
        if self._working and _is_camera_change(self._working, self._desk.draft):
            self._declined = declined

    def _accept(self, declined: frozenset[str]) -> None:
        desk, made = self._desk, self._desk.proposals
        assert desk.findings is not None
        if made is None or made.basis is not desk.draft or made.declined != declined:
            made = propose(desk.draft, desk.findings, declined)
        desk.change_for_job(lambda editing: editing.changed(PROPOSED, made.draft))
        desk.proposals = replace(made, accepted=True)

    def reference(self, job: Job) -> None:
        recipe, (rig, station) = self._desk.draft.recipe, self._ready_for("reference")
        run = referencing.reference(recipe, rig, progress=job.advance, station=station)
        self._desk.reference = self._kept(run, "reference")

    def part(self, job: Job, labels: sweeping.Options) -> None:
        """`labels` names the part, its batch and the operator."""
        desk = self._desk
        assert desk.reference is not None
        desk.part = None  # the last part's verdict must not pass for this one's
        rig, station = self._ready_for("part")
        options = replace(
            labels, reference=desk.reference.run, progress=job.advance, station=station
        )
        with tempfile.TemporaryDirectory() as folder:  # a stopped sweep leaves nothing behind
            path = Path(folder, "run.nc")
            try:
                run = sweeping.sweep(desk.draft.recipe, rig, path, options)
            except BaseException as error:
                error.__notes__ = []  # of how to resume it
                raise
        desk.part = self._kept(run, "run")

    def _kept(self, run: Run, kind: str) -> Taken:
        """Written beside the recipe, under the first name that is free."""
        stem = f"{self._recipe_path.stem}-{'simulated-' * run.provenance.simulated}{kind}"
        names = (f"{stem}.nc" if n == 1 else f"{stem}-{n}.nc" for n in itertools.count(1))
        path = next(p for p in map(self._recipe_path.with_name, names) if not p.exists())
        try:
            with netcdf.reserved(path, overwrite=False):
                netcdf.save(run, path)
        except (InputError, OSError) as error:
            log.warning("The %s was measured, but not saved: %s", kind, error)
            return Taken(run, self._desk.draft, None)
        log.info("Wrote %s", path)
        return Taken(run, self._desk.draft, path)


def _unsafe(error: BaseException) -> BaseException | None:
    return next((cause for cause in causes(error) if isinstance(cause, SourceMayBeOn)), None)


def _with_camera_of(working: Draft, editing: Editing) -> Editing:
    """Other changes that were made while the camera tried the new settings stay."""
    camera = as_written(working.rig_file.entries, Key("camera"))
    edit = put_keys("camera", None, {key: camera.get(key) for key in CAMERA})
    draft = editing.draft.changed(rig=[edit])
    if editing.undos and editing.undos[-1].before is working:
        editing = editing.undone()  # there is nothing left of that change to undo
    return replace(editing, draft=draft)


def _is_camera_change(before: Draft, after: Draft) -> bool:
    """Made from the page, and not by reading the files again."""
    changed = any(getattr(before.rig.camera, k) != getattr(after.rig.camera, k) for k in CAMERA)
    return changed and before.rig_file.saved is after.rig_file.saved
