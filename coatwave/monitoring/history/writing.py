"""The writing end, on a thread of its own, so that a slow or full disk holds up no part."""

import json
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from _coatwave_errors import InputError
from coatwave.config.monitor import MonitorTable
from coatwave.monitoring.cycle import Maps
from coatwave.monitoring.history import schema
from coatwave.monitoring.history.schema import READING, RESULT
from coatwave.monitoring.records import Record, timestamp
from coatwave.monitoring.views import pictures_to_keep
from coatwave.run import Verdict
from coatwave.writing import require_free

log = logging.getLogger("coatwave")

# The file always holds a claim on this many further numbers, and no other is given out. So none
# comes twice, whatever is lost. It is also the most results that can wait in memory.
RESERVED = 3600
_COMMIT_SECONDS = 0.05  # that a result waits to be stored, before it is shown all the same
_RETRY_SECONDS = 0.5
_PRUNED_AT_ONCE = 200  # with each write, so that no deletion holds up the next
_MOST_UNDRAWN = 8  # results whose maps wait in memory


@dataclass
class _Batch:
    records: list[Record] = field(default_factory=list)
    setups: list[tuple[int, str]] = field(default_factory=list)
    checks: list[tuple[str, bool, str]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.records or self.setups or self.checks)

    def copy(self) -> "_Batch":
        return _Batch(self.records[:], self.setups[:], self.checks[:])

    def remove(self, first: "_Batch") -> None:
        del self.records[: len(first.records)]
        del self.setups[: len(first.setups)]
        del self.checks[: len(first.checks)]


class History:
    """One monitor at a time has it. Any thread may call it."""

    def __init__(self, path: Path, keeping: MonitorTable) -> None:
        require_free(path, overwrite=True)
        self.path, self._keeping = path, keeping
        self.trouble: str | None = None  # why results are waiting in memory
        self._changed = threading.Condition()
        self._waiting = _Batch()
        self._undrawn: deque[tuple[int, Maps]] = deque(maxlen=_MOST_UNDRAWN)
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
            self._issued = self._stored = file.execute("SELECT * FROM numbering").fetchone()[0]
            self._write(_Batch(), self._issued + RESERVED)  # this claim outlasts a power cut
            for setting in ("synchronous = NORMAL", "busy_timeout = 20"):
                file.execute(f"PRAGMA {setting}")
            self._exits = exits.pop_all()
        self._thread = threading.Thread(target=self._keep_writing, name="history", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        with self._exits:
            try:
                self._write(self._waiting, self._issued)  # the next start goes on without a gap
            except sqlite3.Error:
                if lost := len(self._waiting.records):
                    log.warning("%s lacks the last %d results.", self.path, lost)

    def exhausted(self) -> str | None:
        """Why no more results can be taken."""
        if self._issued < self._reserved:
            return None
        return f"{RESERVED} results wait to be stored. {self.trouble or 'The disk is too slow.'}"

    def next_sequence(self) -> int:
        with self._changed:
            if trouble := self.exhausted():
                raise InputError(trouble)
            self._issued += 1
            return self._issued

    def describe(self, setup: Mapping[str, Any]) -> None:
        """The recipe, rig and reference of the results to come."""
        with self._changed:
            self._waiting.setups.append((self._issued + 1, json.dumps(setup)))
            self._changed.notify_all()

    def add(self, record: Record, maps: Maps) -> None:
        """Returns once it is committed or, if the disk makes trouble, after a moment."""
        sequence = record["sequence"]
        with self._changed:
            self._waiting.records.append(record)
            if record["first_sequence"] and record["verdict"] in (Verdict.FAIL, Verdict.UNDECIDED):
                self._undrawn.append((sequence, maps))
            self._changed.notify_all()
            self._changed.wait_for(
                lambda: self._stored >= sequence or self.trouble, _COMMIT_SECONDS
            )

    def catch_up(self, seconds: float = 2.0) -> None:
        """Wait until a reader would find every result that has been shown."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting.records or self.trouble, seconds)

    def add_check(self, check: Record) -> None:
        with self._changed:
            self._waiting.checks.append((check["time"], check["simulated"], json.dumps(check)))
            self._changed.notify_all()

    def last_check(self, simulated: bool) -> Record | None:
        query = "SELECT description FROM checks WHERE simulated = ? ORDER BY rowid DESC LIMIT 1"
        with schema.opened(self.path) as file:
            row = file.execute(query, (simulated,)).fetchone()
        return row and json.loads(row[0])

    def _keep_writing(self) -> None:
        """Results go first. Maps are drawn when there is nothing else to do."""
        while True:
            with self._changed:
                if self.trouble:
                    self._changed.wait_for(lambda: self._closing, _RETRY_SECONDS)
                self._changed.wait_for(lambda: self._waiting or self._undrawn or self._closing)
                if self._closing and (self.trouble or not (self._waiting or self._undrawn)):
                    return
                batch = self._waiting.copy()
                undrawn = None if batch else self._undrawn.popleft()
            if undrawn is None:
                self._store(batch)
            else:
                try:
                    self._store_maps(*undrawn)
                except Exception as error:  # whatever it is, results must go on being stored
                    log.warning("The map of result %d is not kept (%s).", undrawn[0], error)

    def _store(self, batch: _Batch) -> None:
        try:
            self._write(batch, self._issued + RESERVED)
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
            self._waiting.remove(batch)
            self._stored = max([self._stored, *(record["sequence"] for record in batch.records)])
            self.trouble = None
            self._changed.notify_all()

    def _write(self, batch: _Batch, reserved: int) -> None:
        with self._file as file:
            file.execute("UPDATE numbering SET reserved = ?", (reserved,))
            file.executemany("REPLACE INTO setups VALUES (?, ?)", batch.setups)
            file.executemany("INSERT INTO checks VALUES (?, ?, ?)", batch.checks)
            for record in batch.records:
                _insert(file, record)
            if batch.records:
                file.execute(schema.NOTE_PARTS, (batch.records[0]["sequence"],))
                file.execute(
                    "DELETE FROM results WHERE sequence IN "
                    "(SELECT sequence FROM results WHERE time < ? LIMIT ?)",
                    (timestamp(time.time() - self._keeping.retention), _PRUNED_AT_ONCE),
                )
        self._reserved = reserved

    def _store_maps(self, sequence: int, maps: Maps) -> None:
        """Only of the result that stands for its part. The oldest make room."""
        file = self._file
        if not file.execute("SELECT 1 FROM parts WHERE sequence = ?", (sequence,)).fetchall():
            return
        pictures = pictures_to_keep(maps)
        rows = [(sequence, layer, one.low, one.high, one.png) for layer, one in pictures.items()]
        room = self._keeping.kept_maps - sum(len(one.png) for one in pictures.values())
        with file:
            file.execute(
                """DELETE FROM maps WHERE sequence NOT IN (SELECT sequence FROM parts)
                OR sequence <= (
                    SELECT max(sequence) FROM (
                        SELECT sequence, sum(length(png)) OVER (ORDER BY sequence DESC) AS size
                        FROM maps WHERE sequence IN (SELECT sequence FROM parts)
                    ) WHERE size > ?
                )""",
                (room,),
            )
            file.executemany("INSERT INTO maps VALUES (?, ?, ?, ?, ?)", rows if room >= 0 else [])


def _insert(file: sqlite3.Connection, record: Record) -> None:
    file.execute(
        f"REPLACE INTO results VALUES (?{', ?' * (len(RESULT) - 1)})", schema.cells(record, RESULT)
    )
    file.executemany(
        f"INSERT INTO readings VALUES (?{', ?' * len(READING)})",
        ([record["sequence"], *schema.cells(reading, READING)] for reading in record["readings"]),
    )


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
