"""A recipe or rig as a set of entries: its regions, its tolerances and its plain tables.

A region or tolerance has a key that is not in the file. It keeps that key when it is renamed or
changes its place, and a tolerance refers to its region by that key.
"""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from pydantic import BaseModel

from coatwave.config import edits
from coatwave.config.toml import values_in

REGION, TOLERANCE = "region", "tolerance"
SHAPES = ("rectangle", "circle", "polygon")


class Key(NamedTuple):
    table: str
    id: str = ""  # empty for a plain table, such as [sweep]

    @classmethod
    def new(cls, table: str) -> Self:
        return cls(table, secrets.token_hex(6))


@dataclass(frozen=True)
class Value:
    """Values are equal if they mean the same, as "50 um" and "0.05 mm" do."""

    written: Any = field(compare=False)
    meaning: Any

    @classmethod
    def of(cls, written: Any) -> Self:
        return cls(written, written)


# By field. A region has the fields "name" and "shape", such as {"circle": [5, 5, 2]}.
Entry = Mapping[str, Value]
Entries = dict[Key, Entry]


def entries_of(text: str, checked: BaseModel, keys: Sequence[Key] = ()) -> Entries:
    """`checked` is the text's model. `keys` are those that an earlier call or `rewritten` gave."""
    document = values_in(text)
    entries: Entries = {
        Key(name): _entry(table, getattr(checked, name))
        for name, table in document.items()
        if isinstance(table, dict)
    }
    regions = {}
    for kind in (REGION, TOLERANCE):
        known = (key for key in keys if key.table == kind)
        for table, model in zip(document.get(kind, ()), getattr(checked, kind, ()), strict=True):
            key, entry = next(known, None) or Key.new(kind), _entry(table, model)
            if kind == REGION:
                shape = {name: table[name] for name in SHAPES if name in table}
                regions[model.name], entry = key, {"name": entry["name"], "shape": Value.of(shape)}
            elif REGION in entry:
                entry[REGION] = Value.of(regions[model.region])
            entries[key] = entry
    return entries


def _entry(table: Mapping[str, Any], model: BaseModel) -> dict[str, Value]:
    def meaning(name: str) -> Any:
        value = getattr(model, name, table[name])
        return float(f"{value:.12g}") if type(value) is float else value

    return {name: Value(written, meaning(name)) for name, written in table.items()}


def as_written(entries: Entries, key: Key) -> dict[str, Any]:
    """An entry's keys and values as they stand in the file."""
    table = {name: value.written for name, value in entries.get(key, {}).items()}
    if key.table == REGION:
        table |= table.pop("shape", {})
    elif key.table == TOLERANCE and REGION in table:
        table[REGION] = entries[table[REGION]]["name"].meaning
    return table


def rewritten(text: str, before: Entries, after: Entries) -> tuple[str, tuple[Key, ...]]:
    """The text of `before`, changed to hold `after`; and its keys, for `entries_of`."""
    listed = {kind: [key for key in before if key.table == kind] for kind in (REGION, TOLERANCE)}
    updates, removals, additions = [], list[edits.Edit](), []
    for key in {**before, **after}:
        old, new = as_written(before, key), as_written(after, key)
        if key.id and key not in before:
            additions.append(edits.add_table(key.table, new))
        elif key.id and key not in after:  # the last first, so that the others keep their index
            removals.insert(0, edits.remove_table(key.table, listed[key.table].index(key)))
        elif changed := {x: new.get(x) for x in {**old, **new} if old.get(x) != new.get(x)}:
            index = listed[key.table].index(key) if key.id else None
            updates.append(edits.put_keys(key.table, index, changed))
    keys = tuple(key for key in {**before, **after} if key.id and key in after)
    return edits.edited(text, [*updates, *removals, *additions]), keys


def tolerances_on(entries: Entries, region: Key) -> list[Key]:
    """Those that hold for this region alone."""
    own = Value.of(region)
    return [key for key in entries if key.table == TOLERANCE and entries[key].get(REGION) == own]
