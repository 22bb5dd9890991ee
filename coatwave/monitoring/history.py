"""Every result in an SQLite file, which others may read while it is written."""

import csv
import io
import json
import logging
import sqlite3
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, Self

from _coatwave_errors import InputError
from coatwave.monitoring.board import Record, timestamp
from coatwave.outputs.spreadsheets import as_text
from coatwave.writing import replacing, require_free

log = logging.getLogger("coatwave")

FORMAT_VERSION = 1
APPLICATION_ID = 0x43574156  # "CWAV"
_MOST_WAITING = 3600  # results kept in memory while the file cannot be written
_PRUNED_AT_ONCE = 200  # with each new result, so that no deletion holds up the measurement
_PAGE = 500  # results read at a time

_RESULT = {
    "sequence": "INTEGER PRIMARY KEY AUTOINCREMENT",
    "time": "TEXT NOT NULL",
    "part_id": "TEXT",
    "simulated": "INTEGER NOT NULL",
    "verdict": "TEXT",
    "window_s": "REAL",
    "frequencies_hz": "TEXT",
    "lost_frames": "INTEGER",
}
_READING = {
    "region": "TEXT NOT NULL",
    "layer": "TEXT NOT NULL",
    **dict.fromkeys(["thickness_um", "std_um", "systematic_std_um"], "REAL"),
    "flags": "TEXT",
    **dict.fromkeys(["sound_share", "min_um", "max_um"], "REAL"),
    "verdict": "TEXT",
    **dict.fromkeys(["alarm", "drift"], "INTEGER"),
    **dict.fromkeys(["average_um", "control_min_um", "control_max_um"], "REAL"),
}
_LISTS = {"frequencies_hz": float, "flags": str}  # stored with spaces between the items
_TRUTHS = ("simulated", "alarm", "drift")


def _columns(types: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {kind}" for name, kind in types.items())


_SCHEMA = f"""
BEGIN;
CREATE TABLE setups (first_sequence INTEGER PRIMARY KEY, description TEXT NOT NULL);
CREATE TABLE results ({_columns(_RESULT)});
CREATE INDEX results_by_time ON results (time);
CREATE TABLE readings (
    sequence INTEGER NOT NULL REFERENCES results ON DELETE CASCADE, {_columns(_READING)}
);
CREATE INDEX readings_by_sequence ON readings (sequence);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class History:
    """The writing end. It belongs to one thread, and one monitor at a time."""

    def __init__(self, path: Path, retention: float) -> None:
        require_free(path, overwrite=True)
        self.path, self._retention = path, retention
        self._waiting: deque[Record] = deque(maxlen=_MOST_WAITING)
        self._setups: dict[int, str] = {}
        self._failing = False
        with ExitStack() as exits, _explained(path):
            self._file = exits.enter_context(closing(sqlite3.connect(path, timeout=0.05)))
            if self._file.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
                self._file.executescript(_SCHEMA)
            _require_ours(self._file, path)
            exits.enter_context(_sole_writer(path))
            for setting in ("journal_mode = WAL", "synchronous = NORMAL", "foreign_keys = ON"):
                self._file.execute(f"PRAGMA {setting}")
            # This count outlives the results that it counted, so no number is ever used twice.
            last = self._file.execute("SELECT max(seq) FROM sqlite_sequence").fetchone()[0]
            self._sequence = last or 0
            self._exits = exits.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._exits:
            if self._waiting and self._write() is not None:
                log.warning("%s lacks the last %d results.", self.path, len(self._waiting))

    def next_sequence(self) -> int:
        self._sequence += 1
        return self._sequence

    def describe(self, setup: Mapping[str, Any]) -> None:
        """The recipe, rig and reference of the results to come."""
        self._setups[self._sequence + 1] = json.dumps(setup)

    def add(self, record: Record) -> str | None:
        """A full or locked file must not stop the line: returns the trouble, and tries again."""
        self._waiting.append(record)
        trouble = self._write()
        if trouble and not self._failing:
            log.warning("%s", trouble)
        self._failing = trouble is not None
        return trouble

    def _write(self) -> str | None:
        try:
            with self._file as file:
                file.executemany("REPLACE INTO setups VALUES (?, ?)", self._setups.items())
                for record in self._waiting:
                    _insert(file, record)
                file.execute(
                    "DELETE FROM results WHERE sequence IN "
                    "(SELECT sequence FROM results WHERE time < ? LIMIT ?)",
                    (timestamp(time.time() - self._retention), _PRUNED_AT_ONCE),
                )
        except sqlite3.Error as error:
            return (
                f"The history cannot be written ({error}). Free some space, or close the "
                f"program that holds {self.path.name}."
            )
        self._waiting.clear()
        self._setups.clear()
        return None


def _insert(file: sqlite3.Connection, record: Record) -> None:
    def cells(source: Record, names: Mapping[str, str]) -> list[Any]:
        return [" ".join(map(str, source[n])) if n in _LISTS else source[n] for n in names]

    # Replacing, since an interrupt may have come between a commit and the end of `_write`.
    file.execute(
        f"REPLACE INTO results VALUES (?{', ?' * (len(_RESULT) - 1)})", cells(record, _RESULT)
    )
    file.executemany(
        f"INSERT INTO readings VALUES (?{', ?' * len(_READING)})",
        ([record["sequence"], *cells(reading, _READING)] for reading in record["readings"]),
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


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise InputError(
            f"{path} cannot be used as a history ({error}). Name another file with --history."
        ) from None


def _require_ours(file: sqlite3.Connection, path: Path) -> None:
    if file.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path} is not a coatwave history. Name another file with --history.")
    if (version := file.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this coatwave reads up to "
            f"{FORMAT_VERSION}. Upgrade coatwave."
        )


def read(
    path: Path, limit: int, after: int | None = None, part_id: str | None = None
) -> list[Record]:
    """Oldest first: the results that follow `after` or, without it, the newest."""
    if not path.is_file():
        raise InputError(
            f"{path}: no such history. Give --history, or --dry-run for a simulated one."
        )
    with _explained(path), closing(sqlite3.connect(path)) as file:
        _require_ours(file, path)
        rows = file.execute(
            f"""SELECT chosen.*, {", ".join(f"readings.{name}" for name in _READING)}
            FROM (
                SELECT * FROM results WHERE sequence > :after AND (:part IS NULL OR part_id = :part)
                ORDER BY sequence {"DESC" if after is None else "ASC"} LIMIT :limit
            ) AS chosen JOIN readings USING (sequence) ORDER BY sequence, readings.rowid""",
            {"after": after or 0, "part": part_id, "limit": limit},
        )
        records = []
        for head, group in groupby(rows, lambda row: row[: len(_RESULT)]):
            readings = [_values(_READING, row[len(_RESULT) :]) for row in group]
            overall = {key: any(reading[key] for reading in readings) for key in ("alarm", "drift")}
            records.append(_values(_RESULT, head) | overall | {"readings": readings})
        return records


def _values(names: Mapping[str, str], cells: tuple[Any, ...]) -> Record:
    values = dict(zip(names, cells, strict=True))
    for name in values.keys() & _LISTS:
        values[name] = [_LISTS[name](item) for item in values[name].split()]
    return values | {name: bool(values[name]) for name in values.keys() & _TRUTHS}


def csv_pieces(path: Path, after: int = 0, part_id: str | None = None) -> Iterator[bytes]:
    """A row for each reading. The file is let go between pieces, however slow their reader."""
    columns = list(dict.fromkeys([*(name for name in _RESULT if name != "verdict"), *_READING]))
    records = read(path, _PAGE, after, part_id)
    yield ",".join(columns).encode("utf-8-sig") + b"\r\n"  # Excel needs the mark to see UTF-8
    while records:
        text = io.StringIO()
        rows = (record | reading for record in records for reading in record["readings"])
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_cell(row[name]) for name in columns] for row in rows)
        yield text.getvalue().encode()
        records = read(path, _PAGE, records[-1]["sequence"], part_id)


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(map(str, value))
    if isinstance(value, bool):
        return int(value)
    return as_text(value) if isinstance(value, str) else value


def export_csv(path: Path, out: Path, overwrite: bool = False) -> None:
    if out.resolve() == path.resolve():
        raise InputError(f"{out} is the history itself. Give the table another name.")
    require_free(out, overwrite)
    with replacing(out) as draft, draft.open("wb") as file:
        file.writelines(csv_pieces(path))
