"""What each kind of journal entry does to the tables."""

import json
import sqlite3
from collections.abc import Callable
from typing import Any

from coatwave.monitoring.history import schema
from coatwave.monitoring.history.schema import READING, RESULT
from coatwave.monitoring.records import Record


def _insert(file: sqlite3.Connection, record: Record) -> None:
    file.execute(
        f"REPLACE INTO results VALUES (?{', ?' * (len(RESULT) - 1)})", schema.cells(record, RESULT)
    )
    file.executemany(
        f"INSERT INTO readings VALUES (?{', ?' * len(READING)})",
        ([record["sequence"], *schema.cells(reading, READING)] for reading in record["readings"]),
    )
    file.execute(schema.NOTE_PARTS, (record["sequence"],))


def settle(file: sqlite3.Connection) -> list[Record]:
    """Turn every record that is held back into a result. Gives them, oldest first."""
    rows = file.execute("SELECT record FROM held ORDER BY sequence").fetchall()
    records = [json.loads(text) for (text,) in rows]
    for record in records:
        _insert(file, record)
    file.execute("DELETE FROM held")
    return records


def _hold(file: sqlite3.Connection, record: Record) -> None:
    file.execute("REPLACE INTO held VALUES (?, ?)", (record["sequence"], json.dumps(record)))


def _result(file: sqlite3.Connection, record: Record) -> None:
    file.execute("DELETE FROM held WHERE sequence = ?", (record["sequence"],))
    _insert(file, record)
    settle(file)


def _map_wanted(file: sqlite3.Connection, sequence: int) -> None:
    file.execute("UPDATE parts SET map_state = 'wanted' WHERE sequence = ?", (sequence,))


def _setup(file: sqlite3.Connection, content: tuple[int, Record]) -> None:
    file.execute("REPLACE INTO setups VALUES (?, ?)", (content[0], json.dumps(content[1])))


def _check(file: sqlite3.Connection, content: tuple[int, Record]) -> None:
    sequence, check = content
    row = (check["time"], check["simulated"], json.dumps(check), sequence, check["drifted"])
    file.execute("INSERT INTO checks VALUES (?, ?, ?, ?, ?)", row)


def _state(file: sqlite3.Connection, content: tuple[str, Any]) -> None:
    file.execute("REPLACE INTO state VALUES (?, ?)", (content[0], json.dumps(content[1])))


APPLY: dict[str, Callable[[sqlite3.Connection, Any], None]] = {
    "hold": _hold,
    "result": _result,
    "map_wanted": _map_wanted,
    "setup": _setup,
    "check": _check,
    "state": _state,
}
