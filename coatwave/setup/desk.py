"""What the page and the thread that has the devices both know."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from acquisition import CameraInfo, Station
from coatwave.config.regions import RegionTable, rectangle_mask
from coatwave.config.rig import Rig
from coatwave.run import Run
from coatwave.setup.attendance import Job
from coatwave.setup.draft import NO_PATCH, Draft
from coatwave.setup.editing import Editing
from coatwave.setup.findings import Findings
from coatwave.setup.proposals import Proposals
from coatwave.setup.rigs import NO_GENERATOR, NoGenerator

PROPOSED = "the proposed settings"  # as the button that undoes them says
_MOST_NOTES = 8
_MERGED = "The page now shows those edits too."


class Busy(Exception):
    """The request is valid, but this is not the time for it."""


@dataclass(frozen=True)
class Taken:
    """A reference or a part's run."""

    run: Run
    draft: Draft  # with which it was measured
    path: Path | None  # None if it could not be written


@dataclass
class Desk:
    """Each field is replaced whole, so it can be read without the lock."""

    editing: Editing
    rig: Rig | None = None  # the last that was connected
    info: CameraInfo | None = None
    station: Station | None = None  # while it is connected
    offline: bool = False  # until the page asks for a new connection
    unsafe: BaseException | None = None  # why the source may still be on
    image: np.ndarray | None = None
    job: Job | None = None
    error: str = ""
    notes: tuple[str, ...] = ()
    findings: Findings | None = None
    proposals: Proposals | None = None
    reference: Taken | None = None
    part: Taken | None = None
    reconnect: bool = False
    finished: bool = False
    wake: threading.Event = field(default_factory=threading.Event)
    _stops: dict[str, int] = field(default_factory=dict)  # by page
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def draft(self) -> Draft:
        return self.editing.draft

    def change(self, how: Callable[[Editing], Editing], reconnect: bool = False) -> None:
        with self._lock:
            self._require_idle()
            self.error, self.notes = "", ()
            self._adopt(self.editing)
            self._adopt(how(self.editing))
            if reconnect:
                self.findings = self.proposals = None
            self.reconnect |= reconnect
        self.wake.set()

    def undo(self) -> None:
        undos = self.editing.undos
        self.change(Editing.undone)
        if self.proposals and undos[-1].words == PROPOSED:
            self.proposals = replace(self.proposals, accepted=False)

    def change_for_job(self, how: Callable[[Editing], Editing]) -> None:
        """For the thread that has the devices. The findings stay."""
        with self._lock:
            self.editing = how(self.editing)

    def look_at_files(self) -> None:
        """A job keeps the settings that it began with, so edits on disk wait for its end."""
        if self.job is None and self._lock.acquire(blocking=False):
            try:
                if self.job is None:
                    self._adopt(self.editing)
            finally:
                self._lock.release()

    def _adopt(self, editing: Editing) -> None:
        before, editing = self.draft, editing.synchronised()
        edited = [
            new.origin
            for old, new in zip(before.files, editing.draft.files, strict=True)
            if old.saved is not new.saved
        ]
        if edited:
            self.notes = tuple(f"{name} was edited outside this page. {_MERGED}" for name in edited)
        rig = editing.draft.rig
        if before.rig.camera.exposure != rig.camera.exposure or (edited and before.rig != rig):
            self.findings = self.proposals = None  # they were of another rig
        self.editing = editing

    def save(self, fingerprint: str) -> None:
        with self._lock:
            self._require_idle()
            self._adopt(self.editing)
            if self.editing.obstacle:
                raise Busy(self.editing.obstacle)
            if fingerprint != self.draft.fingerprint:
                raise Busy("The changes are no longer those that you saw. Look at them again.")
            self.notes = ()
            for draft in self.draft.saving():
                self.editing = replace(self.editing, draft=draft, undos=())

    def begin(self, job: Job, stops: int | None = None) -> None:
        """`stops` is how many stops the page had sent when its user asked for the job."""
        with self._lock:
            if stops is not None and stops < self._stops.get(job.page, 0):
                raise Busy("Stopped, because you pressed Stop.")
            self._require_idle()
            before = self.draft
            self._adopt(self.editing)
            if self.draft is not before:
                raise Busy("A file on disk has just changed. Check the settings, and start again.")
            if obstacle := self.obstacle(job.name):
                raise Busy(obstacle)
            self.job, self.error, self.notes = job, "", ()
        self.wake.set()

    def note_stop(self, page: str, number: int) -> None:
        """A stop can overtake the request that it is meant to end. `begin` then refuses that."""
        with self._lock:
            self._stops[page] = max(number, self._stops.get(page, 0))

    def _require_idle(self) -> None:
        if self.job is not None:
            raise Busy("A measurement is running. Wait until it ends, or press Stop.")

    def obstacle(self, task: str) -> str:
        """Why this job cannot start, with the remedy; empty if it can."""
        draft, rig = self.draft, self.rig
        if rig is None or self.offline:
            return "The rig is not connected."
        if self.editing.obstacle:
            return self.editing.obstacle
        if task == "accept":
            return "" if self.findings else "Run the test first."
        if isinstance(rig.source, NoGenerator):
            return NO_GENERATOR
        if not (rig.laser_armed or draft.rig.source.kind != "laser"):
            return (
                "The laser is not armed, and no page can arm it. Once the enclosure is closed and "
                "its interlock works, save, and start `coatwave setup` again with --arm-laser."
            )
        if problem := self.patch_problem():
            return problem
        if task == "test":
            return ""
        if misfits := self.misfits():
            return f"The region “{misfits[0]}” does not fit the image. Move it in step 2."
        if draft.recipe.tables.sweep is None:
            return "The recipe has no frequencies yet. The test in step 3 proposes some."
        return "Take the reference first." if task == "part" and not self.has_reference else ""

    def patch_problem(self) -> str:
        patch = self.draft.rig.timing.patch
        if self.draft.lacks_patch:
            return NO_PATCH
        try:
            if patch and self.info:
                rectangle_mask(patch, self.info.shape, "The patch")
        except InputError as error:
            return str(error)
        return ""

    def misfits(self) -> list[str]:
        """The names of the regions that do not lie within the image."""
        info, regions = self.info, self.draft.recipe.tables.region
        return [region.name for region in regions if info and not fits(region, info.shape)]

    @property
    def has_reference(self) -> bool:
        """One that was taken with today's settings."""

        def basis(draft: Draft) -> object:
            return draft.rig, draft.recipe.tables.sweep, draft.recipe.tables.reference

        return self.reference is not None and basis(self.reference.draft) == basis(self.draft)


@lru_cache(maxsize=1024)  # the page asks several times a second
def fits(region: RegionTable, shape: tuple[int, int]) -> bool:
    try:
        region.mask(shape)
    except InputError:
        return False
    return True


class Notes(logging.Handler):
    """Brings warnings to the page, since nobody watches the terminal."""

    def __init__(self, desk: Desk) -> None:
        super().__init__(logging.WARNING)
        self._desk = desk

    def emit(self, record: logging.LogRecord) -> None:
        notes = dict.fromkeys([*self._desk.notes, record.getMessage()])
        self._desk.notes = tuple(notes)[-_MOST_NOTES:]
