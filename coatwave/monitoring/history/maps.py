"""The kept maps of parts: pictures, their regions and, if asked for, their numbers."""

import io
import json
import sqlite3
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coatwave.monitoring.cycle import Maps
from coatwave.monitoring.history import schema
from coatwave.monitoring.records import Record
from coatwave.monitoring.views import pictures_to_keep
from coatwave.run import LayerMap
from coatwave.web.pictures import Picture

SETTING = "keep_all_maps = true in the recipe's [monitor] table"
# The maps of parts that did not pass are kept longest, and of those the newest.
_BEYOND_THE_LIMIT = """
SELECT sequence FROM (
    SELECT sequence, sum(length(png) + coalesce(length(numbers), 0)) OVER (
        ORDER BY outcome IN ('pass', 'measured'), sequence DESC
    ) AS size FROM maps JOIN parts USING (sequence)
) WHERE size > ?
"""


@dataclass(frozen=True)
class ToKeep:
    """A result's maps, with the regions that they were judged in."""

    maps: Maps
    regions: Sequence[Record] = ()
    every_part: bool = False  # passed parts too, and numbers beside the pictures


def store(file: sqlite3.Connection, sequence: int, keep: ToKeep, limit: float) -> None:
    """Only for the result that stands for its part. `limit` is in bytes, for all maps together."""
    if not file.execute("SELECT 1 FROM parts WHERE sequence = ?", (sequence,)).fetchall():
        return
    numbers: dict[str | None, bytes] = {
        layer.name: _packed(layer) for layer in keep.maps.layers if keep.every_part
    }
    regions = json.dumps(keep.regions)
    rows = [
        (sequence, layer, one.low, one.high, one.png, regions, numbers.get(layer))
        for layer, one in pictures_to_keep(keep.maps).items()
    ]
    with file:
        file.execute("DELETE FROM maps WHERE sequence NOT IN (SELECT sequence FROM parts)")
        file.executemany("INSERT INTO maps VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        surplus = file.execute(_BEYOND_THE_LIMIT, (limit,)).fetchall()
        file.executemany("DELETE FROM maps WHERE sequence = ?", surplus)
        file.executemany("UPDATE parts SET map_state = 'removed' WHERE sequence = ?", surplus)
        if not rows:
            file.execute("UPDATE parts SET map_state = 'empty' WHERE sequence = ?", (sequence,))


def _packed(layer: LayerMap) -> bytes:
    def micrometres(metres: np.ndarray) -> np.ndarray:
        return np.where(layer.flags == 0, metres * 1e6, np.nan).astype(np.float32)

    data = io.BytesIO()
    np.savez_compressed(
        data,
        thickness_um=micrometres(layer.thickness),
        std_um=micrometres(layer.std),
        flags=layer.flags,
    )
    return data.getvalue()


def why_missing(file: sqlite3.Connection, sequence: int) -> str:
    """For a result that has no kept map."""
    query = "SELECT outcome, map_state FROM parts WHERE sequence = ?"
    if (part := file.execute(query, (sequence,)).fetchone()) is None:
        return "Maps are kept only for results that stand for a part in the list of parts."
    outcome, state = part
    if outcome == "aborted":
        return "The part was not measured, so it has no map."
    if state == "empty":
        return "The measurement gave no image."
    if state == "removed":
        return "The map was removed to stay within kept_maps in the recipe's [monitor] table."
    if state == "wanted":
        return (
            "The map has not been written. If it does not come in a moment, the disk was full "
            "or too slow, or the monitor was ended first."
        )
    if outcome in ("pass", "measured"):
        return f"The maps of passed parts were not kept. To keep them, set {SETTING}."
    return "An earlier version of coatwave stored this part, and its map is no longer there."


class NoSuchMap(LookupError):
    """Its message says why."""


@dataclass(frozen=True)
class Kept:
    layer: str | None  # None for the camera's image
    picture: Picture
    regions: list[Record]
    packed: bytes | None

    def numbers(self) -> dict[str, np.ndarray]:
        """`thickness_um`, `std_um` and `flags`, each (y, x). Flagged pixels are NaN."""
        if self.layer is None:
            raise NoSuchMap("This part has no thickness map, only the camera's image.")
        if self.packed is None:
            raise NoSuchMap(f"Only a picture of this map was kept. For numbers, set {SETTING}.")
        return dict(np.load(io.BytesIO(self.packed)))


def kept_map(path: Path, sequence: int, index: int) -> Kept:
    query = "SELECT * FROM maps WHERE sequence = ? ORDER BY rowid"
    with schema.opened(path) as file:
        rows = file.execute(query, (sequence,)).fetchall()
        if index >= len(rows):
            why = f"Its last index is {len(rows) - 1}." if rows else why_missing(file, sequence)
            raise NoSuchMap(f"No such map of result {sequence} is kept. {why}")
        row = rows[index]
        regions = json.loads(row["regions"]) if row["regions"] else _of_setup(file, sequence)
    picture = Picture(row["png"], row["low"], row["high"])
    return Kept(row["layer"], picture, regions, row["numbers"])


def _of_setup(file: sqlite3.Connection, sequence: int) -> list[Record]:
    """Version 2 kept no regions with a map, but it has the recipe of each connection."""
    query = "SELECT description FROM setups WHERE first_sequence <= ? ORDER BY first_sequence DESC"
    if row := file.execute(query, (sequence,)).fetchone():
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(json.loads(row[0]).get("recipe", "")).get("region", [])
    return []
