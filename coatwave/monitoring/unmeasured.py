"""The parts that were triggered and got no measurement, for every screen to show."""

from coatwave.monitoring.records import Record

MOST_SHOWN = 20  # the newest; the history has them all


def with_part(unmeasured: list[Record], record: Record) -> list[Record]:
    """After a part was refused or aborted. It replaces an earlier entry with its id."""
    others = [one for one in unmeasured if one["part_id"] != record["part_id"]]
    entry = {key: record[key] for key in ("sequence", "time", "part_id", "aborted")}
    return sorted([*others, entry], key=lambda one: one["sequence"])[-MOST_SHOWN:]


def without_part(unmeasured: list[Record], record: Record) -> list[Record]:
    """After a part was measured. An entry without an id ends with any part triggered later."""

    def settled(one: Record) -> bool:
        if one["part_id"] is None:
            return one["sequence"] < record["first_sequence"]
        return one["part_id"] == record["part_id"]

    return [one for one in unmeasured if not settled(one)]
