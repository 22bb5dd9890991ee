"""The writing end, on a thread of its own, so that a slow or full disk holds up no part.

Everything goes into the `Journal` first, and from there into SQLite. The next start applies
whatever a kill or a full disk left in the journal.
"""

import json
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self

from _coatwave_errors import InputError
from coatwave.config.monitor import MonitorTable
from coatwave.monitoring.history import entries, maps, schema
from coatwave.monitoring.history.journal import Entry, Journal
from coatwave.monitoring.history.maps import ToKeep
from coatwave.monitoring.records import Record, timestamp
from coatwave.run import Verdict
from coatwave.writing import require_free

log = logging.getLogger("coatwave")

# The file always holds a claim on this many further numbers, and no other is given out. So none
# comes twice, whatever is lost. It is also the most results that can wait to be stored.
RESERVED = 3600
_COMMIT_SECONDS = 0.05  # that a result waits to be stored, before it is shown all the same
_RETRY_SECONDS = 0.5
_PRUNED_AT_ONCE = 200  # with each write, so that no deletion holds up the next
_MOST_UNDRAWN = 8  # results whose maps wait in memory


class History:
    """One monitor at a time has it. Any thread may call it."""

    def __init__(self, path: Path, keeping: MonitorTable) -> None:
        require_free(path, overwrite=True)
        self.path, self._keeping = path, keeping
        self.trouble: str | None = None  # why results are waiting to be stored
        self._changed = threading.Condition()
        self._waiting: list[Entry] = []
        self._undrawn: deque[tuple[int, ToKeep]] = deque(maxlen=_MOST_UNDRAWN)
        self._closing = False
        with ExitStack() as exits, schema.explained(path):
            self._file = file = sqlite3.connect(path, check_same_thread=False)
            exits.callback(file.close)
            schema.create_if_empty(file)
            schema.version_of(file, path)
            exits.enter_context(_sole_writer(path))
            schema.migrate(file, path)
            for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
                file.execute(f"PRAGMA {setting}")
            self._journal = Journal(Path(f"{path}-pending"))
            exits.callback(self._journal.close)
            self._recover()
            for setting in ("synchronous = NORMAL", "busy_timeout = 20"):
                file.execute(f"PRAGMA {setting}")
            self._exits = exits.pop_all()
        self._thread = threading.Thread(target=self._keep_writing, name="history", daemon=True)
        self._thread.start()

    def _recover(self) -> None:
        """Store what the last monitor left unfinished, and take up its numbers and its state."""
        file, left = self._file, self._journal.left_over()
        claimed, applied = file.execute("SELECT reserved, applied FROM numbering").fetchone()
        left = [entry for entry in left if entry.serial > applied]
        self._serial = left[-1].serial if left else applied
        numbers = [entry.content["sequence"] for entry in left if entry.kind in ("hold", "result")]
        self.last_issued = max([claimed, *numbers])
        self._write(left, self.last_issued + RESERVED)  # this claim outlasts a power cut
        with file:
            # The first of these was being measured. The others were refused meanwhile.
            self.interrupted: Record | None = next(iter(entries.settle(file)), None)
        self._journal.clear()
        self._journal.claim_space()
        rows = file.execute("SELECT name, value FROM state").fetchall()
        self._state = {name: json.loads(value) for name, value in rows}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        with self._exits:
            try:
                self._write(self._waiting, self.last_issued)  # the next start leaves no gap
                self._journal.remove()
            except sqlite3.Error:
                if missing := sum(entry.kind == "result" for entry in self._waiting):
                    fate = f"They are in {self.path.name}-pending, and the next start adds them."
                    fate = fate if self._journal.complete else "Some of them are lost."
                    log.warning("%s lacks the last %d results. %s", self.path, missing, fate)

    def exhausted(self) -> str | None:
        """Why no more results can be taken without the risk of losing one."""
        unprotected = self._journal.nearly_full or (self.trouble and not self._journal.complete)
        if self.last_issued < self._reserved and not unprotected:
            return None
        return f"No more results can wait to be stored. {self.trouble or 'The disk is too slow.'}"

    def next_sequence(self) -> int:
        with self._changed:
            if trouble := self.exhausted():
                raise InputError(trouble)
            self.last_issued += 1
            return self.last_issued

    def _submit(self, kind: str, content: Any) -> None:
        with self._changed:
            self._serial += 1
            self._waiting.append(entry := Entry(self._serial, kind, content))
            self._journal.append(entry)
            self._changed.notify_all()

    def describe(self, setup: Mapping[str, Any]) -> None:
        """The recipe, rig and reference of the results to come."""
        self._submit("setup", (self.last_issued + 1, dict(setup)))

    def hold(self, record: Record) -> None:
        """Becomes a result after the next `add` or at the next start, unless `add` replaces it.

        So a part has a record from its trigger on, and results still appear in their order.
        """
        self._submit("hold", record)

    def add(self, record: Record, keep: ToKeep | None = None) -> None:
        """Returns once it is committed or, if the disk makes trouble, after a moment."""
        with self._changed:
            self._submit("result", record)
            bad = record["verdict"] in (Verdict.FAIL, Verdict.UNDECIDED)
            if keep and record["first_sequence"] and (bad or keep.every_part):
                self._submit("map_wanted", record["sequence"])
                self._undrawn.append((record["sequence"], keep))
            self.catch_up(_COMMIT_SECONDS)

    def catch_up(self, seconds: float = 2.0) -> None:
        """Wait until a reader would find every result that has been shown."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting or self.trouble, seconds)

    def add_check(self, check: Record) -> None:
        self._submit("check", (self.last_issued, check))

    def remember(self, name: str, value: Any) -> None:
        """Keep a JSON value for the next start."""
        with self._changed:
            if self._state.get(name) != value:
                self._state[name] = value
                self._submit("state", (name, value))

    def recall(self, name: str) -> Any:
        return self._state.get(name)

    def _keep_writing(self) -> None:
        """Results go first. Maps are drawn when there is nothing else to do."""
        while True:
            with self._changed:
                if self.trouble:
                    self._changed.wait_for(lambda: self._closing, _RETRY_SECONDS)
                self._changed.wait_for(lambda: self._waiting or self._undrawn or self._closing)
                if self._closing and (self.trouble or not (self._waiting or self._undrawn)):
                    return
                batch = self._waiting[:]
                undrawn = None if batch else self._undrawn.popleft()
            if undrawn is None:
                self._store(batch)
            else:
                try:
                    maps.store(self._file, *undrawn, self._keeping.kept_maps)
                except Exception as error:  # whatever it is, results must go on being stored
                    log.warning("The map of result %d is not kept (%s).", undrawn[0], error)

    def _store(self, batch: list[Entry]) -> None:
        try:
            self._write(batch, self.last_issued + RESERVED)
        except sqlite3.Error as error:
            trouble = (
                f"The history cannot be written ({error}). Free some space, or close the "
                f"program that holds {self.path.name}."
            )
            if self.trouble is None:
                log.warning("%s", trouble)
            with self._changed:
                self.trouble = trouble
                self._changed.notify_all()
            return
        with self._changed:
            del self._waiting[: len(batch)]
            if not self._waiting:
                self._journal.clear()
            self.trouble = None
            self._changed.notify_all()

    def _write(self, batch: Sequence[Entry], reserved: int) -> None:
        with self._file as file:
            file.execute("UPDATE numbering SET reserved = ?", (reserved,))
            for entry in batch:
                entries.APPLY[entry.kind](file, entry.content)
            if batch:
                file.execute("UPDATE numbering SET applied = ?", (batch[-1].serial,))
            if any(entry.kind == "result" for entry in batch):
                file.execute(
                    "DELETE FROM results WHERE sequence IN "
                    "(SELECT sequence FROM results WHERE time < ? LIMIT ?)",
                    (timestamp(time.time() - self._keeping.retention), _PRUNED_AT_ONCE),
                )
        self._reserved = reserved


@contextmanager
def _sole_writer(path: Path) -> Iterator[None]:
    """SQLite's lock on an empty file works on every system, and ends with its process."""
    with closing(sqlite3.connect(f"{path}-lock", timeout=0)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise InputError(
                f"{path} is in use by another monitor. Stop that one, or name another file "
                "with --history."
            ) from None
        yield
