"""Past parts: their list, their counts, the process's capability, and their kept maps."""

import sqlite3
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from coatwave.monitoring.capability import capability
from coatwave.monitoring.history import schema
from coatwave.monitoring.history.reading import Filter, record_of
from coatwave.monitoring.records import Record
from coatwave.run.results import LEAST_SOUND
from coatwave.web.pictures import Picture

OUTCOMES = ("pass", "fail", "undecided", "aborted", "measured")
CAPABILITY_PARTS = 2000  # the newest


def overview(
    path: Path, wanted: Filter, *, simulated: bool, limit: int, before: int, outcome: str | None
) -> Record:
    """Newest first. `limit`, `before` and `outcome` shorten the list, and not the figures."""
    wanted = replace(wanted, after=None)
    chosen = f"FROM parts WHERE simulated = :simulated AND {wanted.where()}"
    given = vars(wanted) | {"simulated": simulated}
    with schema.opened(path) as file:
        counts = dict(file.execute(f"SELECT outcome, count(*) {chosen} GROUP BY outcome", given))
        listed = file.execute(
            f"""SELECT results.*, outcome FROM results JOIN (
                SELECT sequence, outcome {chosen} AND sequence < :before
                AND outcome = coalesce(:outcome, outcome) ORDER BY sequence DESC LIMIT :limit
            ) USING (sequence) ORDER BY sequence DESC""",
            given | {"limit": limit, "before": before, "outcome": outcome},
        ).fetchall()
        return {
            "counts": {"total": sum(counts.values())} | {n: counts.get(n, 0) for n in OUTCOMES},
            "capability": _capabilities(file, chosen, given),
            "parts": [
                record_of(file, row) | {"outcome": row["outcome"], "maps": _kept(file, row)}
                for row in listed
            ],
        }


def _capabilities(file: sqlite3.Connection, chosen: str, given: Record) -> list[Record]:
    """For each job, region, layer and tolerance. Of parts with the same id, the last counts."""
    rows = file.execute(
        f"""SELECT job, region, layer, min_um, max_um, coalesce(part_id, sequence),
            CASE WHEN flags = '' AND sound_share >= {LEAST_SOUND} THEN thickness_um END
        FROM (
            SELECT sequence, job, part_id {chosen} AND outcome != 'aborted'
            ORDER BY sequence DESC LIMIT {CAPABILITY_PARTS}
        ) JOIN readings USING (sequence)
        WHERE coalesce(min_um, max_um) IS NOT NULL ORDER BY sequence, readings.rowid""",
        given,
    )
    groups: dict[tuple, dict[object, float | None]] = defaultdict(dict)
    for *group, part, thickness in rows:
        groups[tuple(group)][part] = thickness
    found = []
    for (job, region, layer, lower, upper), by_part in groups.items():
        values = [thickness for thickness in by_part.values() if thickness is not None]
        place = {"job": job, "region": region, "layer": layer, "min_um": lower, "max_um": upper}
        counted = {"parts": len(values), "without_value": len(by_part) - len(values)}
        found.append(place | counted | capability(values, lower, upper))
    return found


def _kept(file: sqlite3.Connection, result: sqlite3.Row) -> list[str | None]:
    query = "SELECT layer FROM maps WHERE sequence = ? ORDER BY rowid"
    return [layer for (layer,) in file.execute(query, (result["sequence"],))]


def kept_map(path: Path, sequence: int, index: int) -> Picture | None:
    query = "SELECT png, low, high FROM maps WHERE sequence = ? ORDER BY rowid LIMIT 1 OFFSET ?"
    with schema.opened(path) as file:
        row = file.execute(query, (sequence, index)).fetchone()
    return row and Picture(*row)
