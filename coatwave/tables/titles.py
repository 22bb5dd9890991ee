"""Names for the sections of a table, from the text before each."""

import re
from collections import Counter
from collections.abc import Sequence

from coatwave.tables.sheets import Row

_WORDS = r"(?:sample|specimen|part|probe|title|name)(?:[ _]?(?:name|id|no\.?))?"
_STATED = re.compile(rf"{_WORDS}\s*[:=\t][\s:=]*(.+)", re.IGNORECASE)


def titles(preambles: Sequence[Sequence[Row]]) -> list[str]:
    """What each states as in `Sample: A`, or else its first line that tells it from the others.

    Empty where nothing does.
    """
    lines = [[text for row in rows if (text := _plain(" ".join(row.texts)))] for rows in preambles]
    if not any(lines[1:]):
        return [""] * len(lines)
    # The first also has the title of the whole file, so only its end counts.
    lines[0] = lines[0][-max(map(len, lines[1:])) :]
    counts = Counter(line for own in lines for line in set(own))
    shared_by_all = max(2, sum(map(bool, lines)))
    return [
        next(filter(None, map(stated_name, rows)), "")
        or next((line for line in own if counts[line] < shared_by_all), "")
        for rows, own in zip(preambles, lines, strict=True)
    ]


def stated_name(row: Row) -> str:
    match = _STATED.fullmatch("\t".join(filter(None, row.texts))[:200].lstrip("#% "))
    return _plain(match[1]) if match else ""


def _plain(text: str) -> str:
    text = " ".join(text.split()).strip("#%*=-_: ")
    return (text[1:-1] if text.startswith("[") and text.endswith("]") else text)[:80]
