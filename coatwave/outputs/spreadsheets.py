"""Cells that a spreadsheet shows as they were written."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path

from coatwave.writing import replacing

Cell = str | float | None

# Where semicolons separate columns, a spreadsheet starts a new cell after each, quoted or not.
_BEFORE_FORMULA = re.compile(r"""^(?=[\t\r\n])|(?:^|(?<=[;\t\r\n]))(?=[ "]{0,99}[-=+@－＝＋＠])""")


def as_text(cell: str) -> str:
    """A user's text, with an apostrophe wherever a spreadsheet would see a formula start."""
    return _BEFORE_FORMULA.sub("'", cell)


def write_csv(path: Path, rows: Iterable[Iterable[str]], is_ascii: bool) -> None:
    """Excel needs the byte-order mark for other letters, and simple programs trip over it."""
    encoding = "utf-8" if is_ascii else "utf-8-sig"
    with (
        replacing(path) as draft,
        draft.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        csv.writer(file).writerows(rows)


def csv_cell(cell: Cell) -> str:
    return "" if cell is None else as_text(cell) if isinstance(cell, str) else f"{cell:.7g}"
