"""The tables of each format version, and the way from one version to the next."""

import errno
import json
import re
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

from _coatwave_errors import InputError
from coatwave.monitoring.records import Record, unpadded

FORMAT_VERSION = 3
APPLICATION_ID = 0x43574156  # "CWAV"

RESULT_1 = {
    "sequence": "INTEGER PRIMARY KEY AUTOINCREMENT",
    "time": "TEXT NOT NULL",
    "part_id": "TEXT",
    "simulated": "INTEGER NOT NULL",
    "verdict": "TEXT",
    "window_s": "REAL",
    "frequencies_hz": "TEXT",
    "lost_frames": "INTEGER",
}
READING_1 = {
    "region": "TEXT NOT NULL",
    "layer": "TEXT NOT NULL",
    **dict.fromkeys(["thickness_um", "std_um", "systematic_std_um"], "REAL"),
    "flags": "TEXT",
    **dict.fromkeys(["sound_share", "min_um", "max_um"], "REAL"),
    "verdict": "TEXT",
    **dict.fromkeys(["alarm", "drift"], "INTEGER"),
    **dict.fromkeys(["average_um", "control_min_um", "control_max_um"], "REAL"),
}
_RESULT_2 = {"job": "TEXT", "first_sequence": "INTEGER", "aborted": "TEXT"}
_READING_2 = {
    **dict.fromkeys(["scatter_um", "lowest_um", "highest_um", "share_outside"], "REAL"),
    **dict.fromkeys(["beyond", "reason", "budget", "rule"], "TEXT"),
    "spot_pixels": "INTEGER",
}
_RESULT_3 = {"batch": "TEXT", "operator": "TEXT", "rig_drifted": "INTEGER"}
_STATIONS_3 = {"measured_alone": "TEXT"}  # an early file of version 3 lacks it
_READING_3 = {"flaws": "TEXT"}
RESULT_2 = RESULT_1 | _RESULT_2
RESULT, READING = RESULT_2 | _RESULT_3 | _STATIONS_3, READING_1 | _READING_2 | _READING_3
_LISTS = {"frequencies_hz": float, "flags": str}  # stored with spaces between the items
_TRUTHS = ("simulated", "alarm", "drift", "rig_drifted")


def _columns(types: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {kind}" for name, kind in types.items())


def _added(table: str, types: Mapping[str, str]) -> str:
    return "".join(f"ALTER TABLE {table} ADD {name} {kind};" for name, kind in types.items())


_VERSION_1 = f"""
CREATE TABLE setups (first_sequence INTEGER PRIMARY KEY, description TEXT NOT NULL);
CREATE TABLE results ({_columns(RESULT_1)});
CREATE INDEX results_by_time ON results (time);
CREATE TABLE readings (
    sequence INTEGER NOT NULL REFERENCES results ON DELETE CASCADE, {_columns(READING_1)}
);
CREATE INDEX readings_by_sequence ON readings (sequence);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
"""
_VERSION_2 = f"""
{_added("results", _RESULT_2)}
{_added("readings", _READING_2)}
CREATE TABLE parts (
    first_sequence INTEGER PRIMARY KEY,
    sequence INTEGER NOT NULL UNIQUE REFERENCES results ON DELETE CASCADE,
    time TEXT NOT NULL, job TEXT, part_id TEXT, simulated INTEGER NOT NULL, outcome TEXT NOT NULL
);
CREATE INDEX parts_by_time ON parts (time);
CREATE TABLE maps (
    sequence INTEGER NOT NULL REFERENCES results ON DELETE CASCADE,
    layer TEXT, low REAL, high REAL, png BLOB NOT NULL
);
CREATE INDEX maps_by_sequence ON maps (sequence);
CREATE TABLE checks (time TEXT NOT NULL, simulated INTEGER NOT NULL, description TEXT NOT NULL);
CREATE TABLE numbering (reserved INTEGER NOT NULL);
INSERT INTO numbering SELECT coalesce(max(seq), 0) FROM sqlite_sequence;
PRAGMA user_version = 2;
"""
_VERSION_3 = f"""
{_added("results", _RESULT_3 | _STATIONS_3)}
{_added("readings", _READING_3)}
{_added("parts", _RESULT_3 | {"map_state": "TEXT"})}
{_added("maps", {"regions": "TEXT", "numbers": "BLOB"})}
{_added("checks", {"last_sequence": "INTEGER", "drifted": "INTEGER"})}
{_added("numbering", {"applied": "INTEGER NOT NULL DEFAULT 0"})}
CREATE INDEX parts_by_job ON parts (job, sequence);
CREATE INDEX checks_by_sequence ON checks (simulated, last_sequence);
CREATE TABLE held (sequence INTEGER PRIMARY KEY, record TEXT NOT NULL);
CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL);
UPDATE checks SET drifted = json_extract(description, '$.drifted'), last_sequence = coalesce(
    (SELECT sequence FROM results WHERE time <= checks.time ORDER BY time DESC, sequence DESC), 0
);
UPDATE results SET rig_drifted = 1 WHERE (
    SELECT drifted FROM checks WHERE simulated = results.simulated AND last_sequence < sequence
    ORDER BY last_sequence DESC, rowid DESC
);
UPDATE parts SET rig_drifted = 1 WHERE sequence IN (SELECT sequence FROM results WHERE rig_drifted);
PRAGMA user_version = 3;
"""
# One result stands for each part: its first fail, or else its last result.
NOTE_PARTS = """
INSERT INTO parts
SELECT first_sequence, sequence, time, job, trim(part_id), simulated,
    CASE WHEN aborted IS NULL THEN coalesce(verdict, 'measured') ELSE 'aborted' END,
    batch, operator, rig_drifted, NULL
FROM results WHERE first_sequence IS NOT NULL AND sequence >= ? ORDER BY sequence
ON CONFLICT (first_sequence) DO UPDATE
SET sequence = excluded.sequence, time = excluded.time, outcome = excluded.outcome, map_state = NULL
WHERE outcome != 'fail'
"""


def create_if_empty(file: sqlite3.Connection) -> None:
    if file.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
        file.executescript(f"BEGIN; {_VERSION_1} {_VERSION_2} {_VERSION_3} COMMIT;")


def version_of(file: sqlite3.Connection, path: Path) -> int:
    if file.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path} is not a coatwave history. Name another file with --history.")
    if (version := file.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this coatwave reads up to "
            f"{FORMAT_VERSION}. Upgrade coatwave."
        )
    return version


def migrate(file: sqlite3.Connection, path: Path) -> None:
    """In one transaction, which only adds: a failure leaves the file as it was."""
    if (version := version_of(file, path)) == FORMAT_VERSION:
        present = [column[1] for column in file.execute("PRAGMA table_info(results)")]
        file.executescript(_added("results", {k: x for k, x in RESULT.items() if k not in present}))
        return
    with file:
        file.executescript(f"BEGIN; {_VERSION_2 if version == 1 else ''} {_VERSION_3}")
        if version == 1:
            _find_parts(file)
            file.execute(NOTE_PARTS, (0,))


def _find_parts(file: sqlite3.Connection) -> None:
    """Version 1 knew no parts. Each triggered result was one, and each run of results of one id."""
    setups = file.execute("SELECT * FROM setups ORDER BY first_sequence").fetchall()
    starts = [0, *(start for start, _ in setups), 2**62]
    recipes = ["", *(json.loads(description).get("recipe", "") for _, description in setups)]
    within = "WHERE sequence >= ? AND sequence < ?"
    for start, end, recipe in zip(starts, starts[1:], recipes, strict=False):
        if re.search(r"""(?m)^[^#\n]*\bmode["']?\s*=\s*["']triggered""", recipe):
            file.execute(f"UPDATE results SET first_sequence = sequence {within}", (start, end))
            continue
        rows = file.execute(f"SELECT sequence, part_id FROM results {within}", (start, end))
        runs = groupby(rows, lambda row: unpadded(row[1] or ""))
        spans = [(next(run)[0], max(run, default=None)) for part_id, run in runs if part_id]
        file.executemany(
            f"UPDATE results SET first_sequence = ? {within}",
            [(first, first, (last[0] if last else first) + 1) for first, last in spans],
        )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            raise OSError(errno.ENOSPC, str(error), str(path)) from None
        raise InputError(
            f"{path} cannot be used as a history ({error}). Name another file with --history."
        ) from None


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    """For reading, which migrates nothing. All queries in the block see the same results."""
    if not path.is_file():
        raise InputError(
            f"{path}: no such history. Give --history, or --dry-run for a simulated one."
        )
    with explained(path), closing(sqlite3.connect(path)) as file:
        file.execute("BEGIN")
        version_of(file, path)
        file.row_factory = sqlite3.Row
        yield file


def cells(source: Record, names: Mapping[str, str]) -> list[Any]:
    def cell(name: str) -> Any:
        if name in _LISTS:
            return " ".join(map(str, source[name]))
        return json.dumps(source[name]) if name == "budget" else source.get(name)

    return [cell(name) for name in names]


def values(row: sqlite3.Row, names: Mapping[str, str]) -> Record:
    """The inverse of `cells`. What an older version lacks is None."""
    stored = dict(row)
    found = {name: stored.get(name) for name in names}
    for name in found.keys() & _LISTS:
        found[name] = [_LISTS[name](item) for item in stored[name].split()]
    if "budget" in found:
        found["budget"] = json.loads(found["budget"] or "[]")
    return found | {name: bool(found[name]) for name in found.keys() & stored & set(_TRUTHS)}
