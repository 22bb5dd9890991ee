"""Changes to the text of a recipe or rig. Each is a function, so that it can be made again."""

import difflib
from collections.abc import Callable, Iterable
from typing import Any

import tomlkit
from tomlkit import TOMLDocument
from tomlkit.items import AoT, Table

from _coatwave_errors import InputError

Edit = Callable[[TOMLDocument], None]
SHAPES = ("rectangle", "circle", "polygon")


def edited(text: str, edits: Iterable[Edit]) -> str:
    for edit in edits:
        document = tomlkit.parse(text if text.endswith("\n") else f"{text}\n")
        before = document.unwrap()
        edit(document)
        if document.unwrap() != before:
            text = _with_comments_of(text, tomlkit.dumps(document))
    return text


def _with_comments_of(old: str, new: str) -> str:
    """To tomlkit a comment above one table is the end of the one before, and goes with that."""
    before, lines = old.split("\n"), new.split("\n")
    changes = difflib.SequenceMatcher(None, before, lines, autojunk=False).get_opcodes()
    for _, first, last, place, _ in reversed(changes):
        lost = [x for x in before[first:last] if x.lstrip().startswith("#") and x not in lines]
        lines[place:place] = lost
    return "\n".join(lines)


def put(table: str, key: str, value: Any) -> Edit:
    """A value of None takes the key out."""

    def edit(document: TOMLDocument) -> None:
        if table in document:
            set_key(document[table], key, value)
        elif value is not None:
            document[table] = {key: value}

    return edit


def set_key(table: Any, key: str, value: Any) -> None:
    """A new key goes above the comments at the table's end. A value of None takes the key out."""
    if value is None:
        table.pop(key, None)
    elif key in table:
        if table[key] != value:
            table[key] = value
    else:
        tail = _take_tail(table)
        if isinstance(table, Table) and table.is_super_table():
            table.trivia.comment = table.trivia.comment_ws = ""  # a copy of its first sub-table's
        table[key] = value
        if tail:
            table.value.body.extend(tail)


def _take_tail(table: Any) -> list[Any]:
    """The comments after a table's last key. They may head the next table, or hide one."""
    if not isinstance(table, Table):
        return []
    body, tail = table.value.body, list[Any]()
    while body and body[-1][0] is None:
        tail.insert(0, body.pop())
    return tail


def _append(document: TOMLDocument, name: str, keys: dict[str, Any]) -> None:
    tables: Any = document.get(name)
    if not tables:
        document.pop(name, None)
        document[name] = [keys]
    elif isinstance(tables, AoT):
        table, tail = tomlkit.item(keys), _take_tail(tables[-1])
        table.value.body.extend(tail)
        table.trivia.indent = "\n"
        tables.append(table)
    else:
        tables.append(keys)


def _remove(document: TOMLDocument, name: str, key: str, value: str) -> None:
    tables: Any = document.get(name, [])
    for index in reversed(range(len(tables))):
        if str(tables[index].get(key, "")).strip() == value:
            del tables[index]


def _region(document: TOMLDocument, name: str) -> Any:
    return next((one for one in document.get("region", ()) if one["name"].strip() == name), None)


def place_region(name: str, shape: str, numbers: list[Any]) -> Edit:
    """Moves the region of this name, or adds it."""

    def edit(document: TOMLDocument) -> None:
        if (region := _region(document, name)) is None:
            _append(document, "region", {"name": name, shape: numbers})
        else:
            for key in SHAPES:
                set_key(region, key, numbers if key == shape else None)

    return edit


def rename_region(name: str, new: str) -> Edit:
    def edit(document: TOMLDocument) -> None:
        if (region := _region(document, name)) is None:
            raise InputError(f"There is no region {name!r} any more.")
        region["name"] = new
        for tolerance in document.get("tolerance", ()):
            if tolerance.get("region", "").strip() == name:
                tolerance["region"] = new

    return edit


def remove_region(name: str) -> Edit:
    """With the tolerances that hold for it alone."""

    def edit(document: TOMLDocument) -> None:
        _remove(document, "region", "name", name)
        _remove(document, "tolerance", "region", name)

    return edit


def add_tolerance(keys: dict[str, str]) -> Edit:
    return lambda document: _append(document, "tolerance", keys)


def set_limits(lower: str | None, upper: str | None) -> Edit:
    """Of the recipe's only tolerance."""

    def edit(document: TOMLDocument) -> None:
        for tolerance in document.get("tolerance", ())[:1]:
            set_key(tolerance, "min", lower)
            set_key(tolerance, "max", upper)

    return edit
