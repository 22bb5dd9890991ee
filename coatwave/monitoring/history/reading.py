"""Stored results, as records and as a table."""

import csv
import io
import json
import re
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from _coatwave_errors import InputError
from coatwave.monitoring.history import schema
from coatwave.monitoring.history.schema import READING, READING_1, RESULT, RESULT_1, RESULT_2
from coatwave.monitoring.records import Record, unpadded
from coatwave.outputs.spreadsheets import as_text
from coatwave.writing import replacing, require_free

OUTCOMES = ("pass", "fail", "undecided", "aborted", "measured")
_PAGE = 500  # results read at a time
# Columns only ever join at the right, for those who read the table by position.
_COLUMNS = list(
    dict.fromkeys(
        [
            *(name for name in RESULT_1 if name != "verdict"),
            *(*READING_1, *RESULT_2, *READING),
            *(name for name in RESULT if name != "measured_alone"),
            *("before_failed_check", "measured_alone"),
        ]
    )
)
# In all conditions, `chosen` is the table of results or that of parts.
_NEXT_CHECK_FAILED = """(
    SELECT drifted FROM checks WHERE simulated = chosen.simulated
    AND last_sequence >= chosen.sequence ORDER BY last_sequence, rowid LIMIT 1
)"""
_BEFORE_FAILED_CHECK = f"(rig_drifted IS NOT 1 AND {_NEXT_CHECK_FAILED} IS 1)"
_CONDITIONS = {
    "after": "sequence > :after",
    "part_id": "trim(part_id) = :part_id",  # version 1 stored ids with their padding
    "job": "job = :job",
    "since": "time >= :since",
    "until": "time < :until",
    "search": "(instr(lower(part_id), lower(:search)) OR instr(lower(batch), lower(:search)))",
    "batch": "batch = :batch",
    "operator": "operator = :operator",
    "outcome": ":outcome = (SELECT outcome FROM parts WHERE first_sequence=chosen.first_sequence)",
    "failed_check": f"iif(:failed_check = 'after', rig_drifted, {_BEFORE_FAILED_CHECK})",
}
CHOICES = {"outcome": OUTCOMES, "failed_check": ("before", "after")}


@dataclass(frozen=True)
class Filter:
    """Which results or parts are wanted. None lets all through."""

    after: int | None = None
    part_id: str | None = None
    job: str | None = None
    since: str | None = None  # as times are stored
    until: str | None = None
    search: str | None = None  # any piece of the id or the batch
    batch: str | None = None
    operator: str | None = None
    outcome: str | None = None  # of the part
    failed_check: str | None = None  # "before" one, back to the last good check, or "after" one

    @classmethod
    def from_query(cls, query: Mapping[str, str], after: int | None) -> "Filter":
        exact = ("part_id", "job", "batch", "operator")
        given: dict[str, Any] = {name: unpadded(query[name]) for name in exact if name in query}
        given |= {name: unpadded(query.get(name, "")) or None for name in ("search", *CHOICES)}
        for name, choices in CHOICES.items():
            if given[name] not in (None, *choices):
                raise InputError(f"{name} must be one of {', '.join(choices)}.")
        return cls(after, since=_moment(query, "since"), until=_moment(query, "until"), **given)

    def where(self) -> str:
        """SQL on a table named `chosen`, whose parameters are this filter's fields."""
        wanted = [sql for name, sql in _CONDITIONS.items() if getattr(self, name) is not None]
        return " AND ".join(wanted) or "1"


def _moment(query: Mapping[str, str], name: str) -> str | None:
    """In UTC unless it says otherwise. As `until`, a bare date includes its day."""
    if not (text := query.get(name, "").strip()):
        return None
    try:
        # In a query a plus turns into a space.
        moment = datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (?=\d\d:?\d\d$)", r"\1+", text))
        if name == "until" and len(text) <= len("2026-03-02"):
            moment += timedelta(days=1)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{name} must be a date or a time, as in 2026-03-02 or 2026-03-02T06:00+01:00."
        ) from None
    return moment.isoformat(timespec="milliseconds")


def record_of(file: sqlite3.Connection, result: sqlite3.Row) -> Record:
    query = "SELECT * FROM readings WHERE sequence = ? ORDER BY rowid"
    readings = [schema.values(row, READING) for row in file.execute(query, (result["sequence"],))]
    overall = {key: any(reading[key] for reading in readings) for key in ("alarm", "drift")}
    record = schema.values(result, RESULT) | overall | {"readings": readings}
    suspect = None  # a file that has not been migrated cannot tell
    if record["rig_drifted"] is not None:
        query = f"SELECT {_BEFORE_FAILED_CHECK} FROM results AS chosen WHERE sequence = ?"
        suspect = bool(file.execute(query, (result["sequence"],)).fetchone()[0])
    return record | {"before_failed_check": suspect}


def read_checks(path: Path, simulated: bool, limit: int) -> list[Record]:
    """The checks of the rig that passed or failed, newest first."""
    query = "SELECT description FROM checks WHERE simulated = ? ORDER BY rowid DESC LIMIT ?"
    with schema.opened(path) as file:
        return [json.loads(text) for (text,) in file.execute(query, (simulated, limit))]


def read(path: Path, limit: int, wanted: Filter | None = None) -> list[Record]:
    """Oldest first: the results that follow the filter's `after` or, without it, the newest."""
    wanted = wanted or Filter()
    order = "DESC" if wanted.after is None else "ASC"
    with schema.opened(path) as file:
        rows = file.execute(
            f"SELECT * FROM results AS chosen WHERE {wanted.where()} "
            f"ORDER BY sequence {order} LIMIT :limit",
            vars(wanted) | {"limit": limit},
        ).fetchall()
        return [record_of(file, row) for row in sorted(rows, key=lambda row: row["sequence"])]


def csv_pieces(path: Path, wanted: Filter) -> Iterator[bytes]:
    """A row for each reading. The file is let go between pieces, however slow their reader."""
    records = read(path, _PAGE, replace(wanted, after=wanted.after or 0))
    yield ",".join(_COLUMNS).encode("utf-8-sig") + b"\r\n"  # Excel needs the mark to see UTF-8
    while records:
        text = io.StringIO()
        rows = (record | reading for record in records for reading in record["readings"])
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_cell(row[name]) for name in _COLUMNS] for row in rows)
        yield text.getvalue().encode()
        records = read(path, _PAGE, replace(wanted, after=records[-1]["sequence"]))


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        budget = value and isinstance(value[0], dict)
        return json.dumps(value) if budget else " ".join(map(str, value))
    if isinstance(value, bool):
        return int(value)
    return as_text(value) if isinstance(value, str) else value


def export_csv(path: Path, out: Path, overwrite: bool = False) -> None:
    if out.resolve() == path.resolve():
        raise InputError(f"{out} is the history itself. Give the table another name.")
    require_free(out, overwrite)
    with replacing(out) as draft, draft.open("wb") as file:
        file.writelines(csv_pieces(path, Filter()))
