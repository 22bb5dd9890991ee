"""Past parts: their list, their counts, and the process's capability."""

import sqlite3
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from coatwave.monitoring.capability import capability
from coatwave.monitoring.history import schema
from coatwave.monitoring.history.maps import why_missing
from coatwave.monitoring.history.reading import OUTCOMES, Filter, record_of
from coatwave.monitoring.records import Record
from coatwave.run.results import LEAST_SOUND

CAPABILITY_PARTS = 2000  # the newest of each job


def overview(path: Path, wanted: Filter, *, simulated: bool, limit: int, before: int) -> Record:
    """Newest first. `limit`, `before` and the outcome shorten the list, and not the figures."""
    where = replace(wanted, after=None, outcome=None).where()
    chosen = f"FROM parts AS chosen WHERE simulated = :simulated AND {where}"
    given = vars(wanted) | {"simulated": simulated}
    with schema.opened(path) as file:
        counts = dict(file.execute(f"SELECT outcome, count(*) {chosen} GROUP BY outcome", given))
        listed = file.execute(
            f"""SELECT results.*, outcome FROM results JOIN (
                SELECT sequence, outcome {chosen} AND sequence < :before
                AND outcome = coalesce(:outcome, outcome) ORDER BY sequence DESC LIMIT :limit
            ) USING (sequence) ORDER BY sequence DESC""",
            given | {"limit": limit, "before": before},
        ).fetchall()
        jobs = [job for (job,) in file.execute("SELECT DISTINCT job FROM parts ORDER BY job")]
        return {
            "counts": {"total": sum(counts.values())} | {n: counts.get(n, 0) for n in OUTCOMES},
            "capability": [
                found
                for job in jobs
                for found in _capabilities(file, chosen, given | {"one_job": job})
            ],
            "parts": [_part(file, row) for row in listed],
            "jobs": [job for job in jobs if job is not None],
        }


def _capabilities(file: sqlite3.Connection, chosen: str, given: Record) -> list[Record]:
    """Of one job, for each region, layer and tolerance.

    An id that came several times counts once: with its last value, at its last place in the order.
    """
    rows = file.execute(
        f"""SELECT region, layer, min_um, max_um, sequence, coalesce(part_id, sequence),
            CASE WHEN flags = '' AND sound_share >= {LEAST_SOUND} THEN thickness_um END
        FROM (
            SELECT sequence, part_id {chosen} AND job IS :one_job AND outcome != 'aborted'
            ORDER BY sequence DESC LIMIT {CAPABILITY_PARTS}
        ) JOIN readings USING (sequence)
        WHERE coalesce(min_um, max_um) IS NOT NULL ORDER BY sequence, readings.rowid""",
        given,
    ).fetchall()
    last = {part: sequence for *_, sequence, part, _ in rows}
    groups: dict[tuple, list[float | None]] = defaultdict(list)
    for *group, sequence, part, thickness in rows:
        if sequence == last[part]:
            groups[tuple(group)].append(thickness)
    found = []
    for (region, layer, lower, upper), of_parts in groups.items():
        values = [thickness for thickness in of_parts if thickness is not None]
        place = {"job": given["one_job"], "region": region, "layer": layer}
        counted = {"parts": len(values), "without_value": len(of_parts) - len(values)}
        limits = {"min_um": lower, "max_um": upper}
        found.append(place | limits | counted | capability(values, lower, upper))
    return found


def _part(file: sqlite3.Connection, result: sqlite3.Row) -> Record:
    query = "SELECT layer FROM maps WHERE sequence = ? ORDER BY rowid"
    kept = [layer for (layer,) in file.execute(query, (result["sequence"],))]
    missing = None if kept else why_missing(file, result["sequence"])
    return record_of(file, result) | {"outcome": result["outcome"], "maps": kept, "no_map": missing}
