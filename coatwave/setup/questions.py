"""A conflict between the page and a file on disk, as the question that the page asks."""

import json
from collections.abc import Mapping
from typing import Any

from coatwave.config.entries import REGION, SHAPES, TOLERANCE, Key
from coatwave.config.merging import Conflict, Side


def question(file: str, conflict: Conflict) -> dict[str, Any]:
    text = f"{file} was edited outside this page, and both have changed the same thing."
    if conflict.reason:
        text = f"{file} was edited outside this page, and the changes do not fit together."
    if "page" not in conflict.sides:
        text += " To keep the page's change, undo that edit in your editor."
    return {
        "id": conflict.id,
        "text": text,
        "reason": conflict.reason,
        "page": _lines(conflict, "page"),
        "file": _lines(conflict, "file"),
        "sides": conflict.sides,
    }


def _lines(conflict: Conflict, side: Side) -> list[str]:
    """Only the values in dispute, under the name of what they belong to."""
    own, other = conflict.values(side), conflict.values("file" if side == "page" else "page")
    lines = []
    for key in conflict.keys:
        if key not in own and key.id:
            lines += [f"{_title(key, other[key])} is not there."] if key in other else []
            continue
        table, rival = own.get(key, {}), other.get(key, {})
        names = [name for name in {**table, **rival} if table.get(name) != rival.get(name)]
        if conflict.field:
            disputed = SHAPES if conflict.field == "shape" else (conflict.field,)
            names = [name for name in names if name in disputed]
        elif key not in other:
            names = [name for name in names if name not in ("name", "layer", REGION)]
        values = (
            f"{name} = {json.dumps(table[name], ensure_ascii=False, default=str)}"
            if name in table
            else f"no {name}"
            for name in names
        )
        lines += [f"{_title(key, table)}: {', '.join(values)}"] if names else []
    return lines


def _title(key: Key, table: Mapping[str, object]) -> str:
    if key.table == REGION:
        return f"The region “{table['name']}”"
    if key.table != TOLERANCE:
        return f"[{key.table}]"
    layer = f" for {table['layer']}" if "layer" in table else ""
    region = f"“{table[REGION]}”" if REGION in table else "every region"
    return f"The tolerance{layer} in {region}"
