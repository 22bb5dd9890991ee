"""Changes to the text of a recipe or rig, which leave all other lines as they are.

Where it can be done, tomlkit is given only the lines of the table that changes. Given a whole
file, it gathers the tables of one name in one place, and parts them from their comments.
"""

import copy
import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Table

from coatwave.config.toml import values_in

Edit = Callable[[str], str]

_HEADER = re.compile(r"""\s*\[\[?\s*["']?([A-Za-z_][\w. -]*?)["']?\s*\]\]?\s*(#.*)?$""")
_HIDDEN_HEADER = re.compile(r"\s*#\s*\[+[\w.]+\]")
_HIDDEN_KEY = re.compile(r"\s*#\s*\w+\s*=")


def edited(text: str, edits: Iterable[Edit]) -> str:
    for edit in edits:
        ended = text if text.endswith("\n") else f"{text}\n"
        if (changed := edit(ended)) != ended:
            text = changed
    return text


def put(table: str, key: str, value: Any) -> Edit:
    """A value of None takes the key out."""
    return put_keys(table, None, {key: value})


def put_keys(name: str, index: int | None, keys: Mapping[str, Any]) -> Edit:
    """Set keys in [name], or in the [[name]] with this index."""

    def set_all(table: Any) -> None:
        for key, value in keys.items():
            set_key(table, key, value)

    def in_document(document: Any) -> None:
        if name in document:
            set_all(document[name] if index is None else document[name][index])
        elif given := {key: value for key, value in keys.items() if value is not None}:
            document[name] = given

    def in_lines(lines: list[str]) -> None:
        if not (spans := _spans(lines, name)):
            lines += _new_table(f"[{name}]", keys)
            return
        span = spans[index or 0]
        own = "".join(lines[span.header : span.end])
        table: Any = (document := tomlkit.parse(own))[name]
        set_all(table if index is None else table[0])
        lines[span.header : span.end] = [_with_comments_of(own, tomlkit.dumps(document))]

    return _edit(in_document, in_lines)


def add_table(name: str, keys: Mapping[str, Any]) -> Edit:
    """Add a [[name]] after the last one."""

    def in_document(document: Any) -> None:
        if document.get(name):
            document[name].append(dict(keys))
        else:
            document.pop(name, None)
            document[name] = [dict(keys)]

    def in_lines(lines: list[str]) -> None:
        end = spans[-1].end if (spans := _spans(lines, name)) else len(lines)
        gap = ["\n"] if end < len(lines) and lines[end].strip() else []
        lines[end:end] = _new_table(f"[[{name}]]", keys) + gap

    return _edit(in_document, in_lines)


def remove_table(name: str, index: int) -> Edit:
    """Remove the [[name]] with this index, and the comments that touch it."""

    def in_document(document: Any) -> None:
        del document[name][index]
        if not document[name]:
            del document[name]

    def in_lines(lines: list[str]) -> None:
        span = _spans(lines, name)[index]
        is_last = span.end == len(lines) or not lines[span.end].strip()
        blank_above = span.start > 0 and not lines[span.start - 1].strip()
        del lines[span.start - (is_last and blank_above) : span.end]

    return _edit(in_document, in_lines)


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


def _edit(in_document: Callable[[Any], None], in_lines: Callable[[list[str]], None]) -> Edit:
    """`in_document` says what the edit means. `in_lines` is used if it means the same, which it
    does not for a table that is written inline or with dotted keys."""

    def edit(text: str) -> str:
        wanted = copy.deepcopy(before := values_in(text))
        in_document(wanted)
        if wanted == before:
            return text
        with suppress(LookupError, TOMLKitError):
            lines = re.findall(r".*\n", text)
            in_lines(lines)
            if values_in(changed := "".join(lines)) == wanted:
                return changed
        in_document(document := tomlkit.parse(text))
        return _with_comments_of(text, tomlkit.dumps(document))

    return edit


@dataclass(frozen=True)
class _Span:
    """The lines of a table, with the comments directly above and below it."""

    start: int
    header: int
    end: int  # the first line after it


def _spans(lines: list[str], name: str) -> list[_Span]:
    headers = [(n, found[1]) for n, line in enumerate(lines) if (found := _HEADER.match(line))]
    starts = [_start(lines, number) for number, _ in headers]
    return [
        _Span(start, number, _end(lines, number, following))
        for (number, own), start, following in zip(
            headers, starts, [*starts[1:], len(lines)], strict=False
        )
        if own == name
    ]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _start(lines: list[str], header: int) -> int:
    """Keys that are commented out belong to the table above, whether that is hidden or not."""
    start = header
    while start and _is_comment(lines[start - 1]):
        start -= 1
    touches_keys = start > 0 and bool(lines[start - 1].strip())
    if touches_keys or any(map(_HIDDEN_HEADER.match, lines[start:header])):
        for number in range(start, header):
            if _HIDDEN_KEY.match(lines[number]) or _HIDDEN_HEADER.match(lines[number]):
                start = number + 1
    return start


def _end(lines: list[str], header: int, following: int) -> int:
    keys = (n for n in range(header, following) if lines[n].strip() and not _is_comment(lines[n]))
    end = max(keys) + 1
    while end < following and _is_comment(lines[end]) and not _HIDDEN_HEADER.match(lines[end]):
        end += 1
    return end


def _new_table(header: str, keys: Mapping[str, Any]) -> list[str]:
    given = {key: value for key, value in keys.items() if value is not None}
    return ["\n", f"{header}\n", tomlkit.dumps(given)]


def _with_comments_of(old: str, new: str) -> str:
    """To tomlkit a comment above one table is the end of the one before, and goes with that."""
    before, lines = old.split("\n"), new.split("\n")
    changes = difflib.SequenceMatcher(None, before, lines, autojunk=False).get_opcodes()
    for _, first, last, place, _ in reversed(changes):
        lines[place:place] = [x for x in before[first:last] if _is_comment(x) and x not in lines]
    return "\n".join(lines)


def _take_tail(table: Any) -> list[Any]:
    """The comments after a table's last key. They may head the next table, or hide one."""
    if not isinstance(table, Table):
        return []
    body, tail = table.value.body, list[Any]()
    while body and body[-1][0] is None:
        tail.insert(0, body.pop())
    return tail
