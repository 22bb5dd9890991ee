"""The one reader for tables of samples and of phases, as CSV or xlsx.

table = read_table(path, ["file", "paint"])
file, paint = table.require("file"), table.require("paint")
for row in table.rows:
    table.text(row, file), table.number(row, paint, LENGTH)
"""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from os import PathLike
from pathlib import Path

from _coatwave_errors import InputError
from coatwave.tables import cells
from coatwave.tables.cells import ANGLE, FREQUENCY, LENGTH, Units, name_key
from coatwave.tables.sheets import Cell, Row, Sheet, read_sheets

__all__ = ["ANGLE", "FREQUENCY", "LENGTH", "Column", "Row", "Table", "read_table"]

log = logging.getLogger("coatwave")

MOST_TITLE_ROWS = 200
MOST_COLUMNS = 500

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "summe", "mittelwert"}


@dataclass(frozen=True)
class Column:
    index: int
    heading: str  # as written
    name: str
    unit: str  # from the heading or the row under it; empty if neither has one
    unit_below: str = ""


@dataclass(frozen=True)
class Table:
    origin: str  # the file, and the sheet of a workbook
    heading_line: int
    columns: tuple[Column, ...]
    rows: tuple[Row, ...]
    delimiter: str | None

    def find(self, *names: str) -> Column | None:
        """The one column that has any of these names; failing that, with other punctuation."""
        for key in (str.casefold, name_key):
            wanted = {key(name) for name in names}
            found = []
            for column in self.columns:
                if key(column.name) in wanted:
                    found.append(column)
                elif key(column.heading) in wanted:  # what looked like a unit is part of the name
                    found.append(replace(column, name=column.heading, unit=column.unit_below))
            if len(found) > 1 or (found and len(names) == 1):
                break
        if len(found) > 1:
            raise self.heading_error(
                f"{found[0].heading!r} and {found[1].heading!r} could both be the column "
                f"{names[0]!r}. Rename or remove one"
            )
        return found[0] if found else None

    def require(self, *names: str) -> Column:
        if (column := self.find(*names)) is None:
            present = ", ".join(repr(column.heading[:40]) for column in self.columns[:20])
            raise self.heading_error(
                f"there is no column {names[0]!r} among {present}. Add it, or rename one"
            )
        return column

    def text(self, row: Row, column: Column) -> str:
        return _as_text(_cell(row, column.index))

    def number(self, row: Row, column: Column, units: Units, assumed: str = "") -> float:
        """In SI; NaN for an empty cell. The unit is the cell's, the column's or `assumed`."""
        cell, unit = _cell(row, column.index), column.unit or assumed
        if isinstance(cell, float):
            value = cell
        elif cells.is_missing(cell):
            return math.nan
        else:
            number = self._number(row, column, units)
            value, unit = number.value, number.unit or unit
        if not unit:
            example = f"{column.name} [{units.usual}]"
            raise self.error(row, column, f"has no unit. Add it to the heading: {example!r}")
        if (size := units.size(unit)) is None:
            raise self.error(
                row,
                column,
                f"is in {unit!r}, which is not a known unit of {units.name}. Use {units.usual}",
            )
        if not math.isfinite(value * size):
            raise self.error(row, column, "is too large. Correct it")
        return float(f"{value * size:.14g}")  # 1.1 kHz and 1100 Hz are the same float

    def error(self, row: Row, column: Column, problem: str) -> InputError:
        """`problem` goes on from the cell's value, as in "is negative. Correct it"."""
        value = self.text(row, column)
        shown = repr(value[:60]) if value else "the empty cell"
        return InputError(
            f"{self.origin}, line {row.line}, column {column.heading!r}: {shown} {problem}."
        )

    def heading_error(self, problem: str) -> InputError:
        return InputError(f"{self.origin}, line {self.heading_line}: {problem}.")

    def _number(self, row: Row, column: Column, units: Units) -> cells.Number:
        text = self.text(row, column)
        number = cells.split_number(text)
        if number is None or (number.unit and not number.unit.replace("°", "deg")[0].isalpha()):
            remedy = "Correct it, or remove the row"
            if text.startswith("="):
                remedy = "Open the file in a spreadsheet and save it, so that it holds the result"
            raise self.error(row, column, f"is not a number. {remedy}")
        if number.doubtful and units is not ANGLE:  # no phase is thousands of degrees
            marks = self._marks[column.index] or set().union(*self._marks.values())
            # Semicolons come from where a point separates thousands.
            if (marks or ({"."} if self.delimiter != ";" else set())) != {number.mark}:
                raise self.error(
                    row,
                    column,
                    f"is ambiguous. Write {number.value * 1000:.0f} if that is meant, "
                    f"or else {f'{number.value:.4f}'.replace('.', number.mark)}",
                )
        return number

    @cached_property
    def _marks(self) -> dict[int, set[str]]:
        """By column, the decimal marks of the numbers that leave no doubt."""
        marks: dict[int, set[str]] = {}
        for column in self.columns:
            found = (cells.split_number(str(_typed(row, column.index))) for row in self.rows)
            marks[column.index] = {
                number.mark
                for number in found
                if number and number.mark and (not number.unit or cells.is_unit(number.unit))
                if not number.doubtful or ANGLE.size(number.unit or column.unit)
            }
        return marks


def read_table(path: str | PathLike[str], names: Iterable[str]) -> Table:
    """Read the table under the row of headings that has the most of `names`.

    The names also tell the delimiter and the sheet. `Table.require` insists on one.
    """
    path, names = Path(path), list(names)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the name and the folder.")
    try:
        sheet, heading = _find_headings(read_sheets(path), names)
        rows = [row for row in sheet.rows() if row.line > heading.line]
    except InputError as error:
        raise InputError(f"{path}: {error}.") from None
    origin = str(path) if sheet.name is None else f"{path}, sheet {sheet.name!r}"
    rows = [row for row in rows if row.cells != heading.cells and not _is_remark(row)]
    unit_row = rows[0] if rows and _holds_units(rows[0]) else Row(0, ())
    rows = [row for row in rows if row.cells != unit_row.cells]
    while rows and _is_summary(rows[-1], rows):
        log.warning("%s: line %d is left out as a summary of the others.", origin, rows.pop().line)
    table = Table(origin, heading.line, _columns(heading, unit_row), tuple(rows), sheet.delimiter)
    _check_shape(table, len(heading.cells))
    return table


def _find_headings(sheets: Sequence[Sheet], names: Sequence[str]) -> tuple[Sheet, Row]:
    keys = {name_key(name) for name in names}

    def score(row: Row) -> int:
        found = {name_key(text) for c in _columns(row, Row(0, ())) for text in (c.name, c.heading)}
        return len(keys & found)

    candidates, failures = [], []
    for sheet in sheets:
        top: list[Row] = []
        try:
            top.extend(islice(sheet.rows(), MOST_TITLE_ROWS + 1))
        except InputError as error:  # which may come of the wrong delimiter
            failures.append(error)
        if top and score(row := max(top, key=score)):
            candidates.append((score(row), sheet, row))
    if not candidates:
        if failures:
            raise failures[0]
        expected = ", ".join(repr(name) for name in names[:3])
        raise InputError(f"no row of headings was found. Add one, with names such as {expected}")
    most = max(count for count, _, _ in candidates)
    best = [(sheet, row) for count, sheet, row in candidates if count == most]
    if len(best) > 1 and best[0][0].name is not None:
        raise InputError(
            f"the sheets {best[0][0].name!r} and {best[1][0].name!r} both hold such a table. "
            "Hide all but one, or join them"
        )
    return best[0]


def _columns(heading: Row, unit_row: Row) -> tuple[Column, ...]:
    columns = []
    for index, cell in enumerate(heading.cells[:MOST_COLUMNS]):
        if text := _as_text(cell):
            name, unit = cells.split_heading(text)
            below = _unit_in(_cell(unit_row, index))
            columns.append(Column(index, text, name, unit or below, below))
    return tuple(columns)


def _check_shape(table: Table, width: int) -> None:
    if width > MOST_COLUMNS:
        raise table.heading_error(f"there are over {MOST_COLUMNS} columns, the limit. Remove some")
    if not table.rows:
        raise table.heading_error("there are no rows under the headings. Add the values")
    for column in table.columns:
        stated = (column.unit, column.unit_below)
        sizes = [[units.size(unit) for units in (LENGTH, FREQUENCY, ANGLE)] for unit in stated]
        if all(map(cells.is_unit, stated)) and sizes[0] != sizes[1]:
            raise table.heading_error(
                f"{column.heading!r} has {column.unit_below!r} under it. Remove the wrong unit"
            )
    for row in table.rows:
        # Cells would slip into the wrong columns: between spaces, an empty one leaves no trace.
        too_many = table.delimiter in (",", " ") and len(row.cells) > width
        if too_many or (table.delimiter == " " and len(row.cells) < width):
            raise InputError(
                f"{table.origin}, line {row.line}: there are {len(row.cells)} cells under {width} "
                "headings. Separate the columns by semicolons if a cell is empty, or has a comma "
                "or a space."
            )


def _cell(row: Row, index: int) -> Cell:
    return row.cells[index] if index < len(row.cells) else ""


def _typed(row: Row, index: int) -> str:
    cell = _cell(row, index)
    return cell if isinstance(cell, str) else ""


def _as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _unit_in(cell: Cell) -> str:
    return _as_text(cell).strip("[]() -").removeprefix("in ")


def _has_number(row: Row) -> bool:
    numbers = (cells.split_number(_as_text(cell)) for cell in row.cells)
    return any(number and (not number.unit or cells.is_unit(number.unit)) for number in numbers)


def _holds_units(row: Row) -> bool:
    return any(cells.is_unit(_unit_in(cell)) for cell in row.cells) and not _has_number(row)


def _is_summary(row: Row, rows: Sequence[Row]) -> bool:
    label = next(cell for cell in row.cells if cell != "")
    return name_key(_as_text(label)) in _SUMMARIES and sum(label in r.cells for r in rows) == 1


def _is_remark(row: Row) -> bool:
    """A comment, or a rule under the headings. A sample may well be named #1."""
    is_rule = not "".join(map(_as_text, row.cells)).strip("-=:_`")
    return is_rule or (_typed(row, 0).startswith("#") and not _has_number(row))
