"""A block of rows under one row of headings, and the numbers in its columns."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from _coatwave_errors import InputError
from coatwave.config.quantities import (
    ANGLE,
    PLUS_MINUS,
    Kind,
    is_everyday_unit,
    is_percentage,
    rounded,
    split_number,
    split_uncertainty,
)
from coatwave.tables.cells import is_missing, is_number, listed, name_key, split_heading
from coatwave.tables.sheets import Row

log = logging.getLogger("coatwave")


@dataclass(frozen=True)
class Column:
    index: int
    heading: str  # as written
    name: str
    unit: str  # from the heading, or else `unit_apart`; empty if there is none
    unit_apart: str = ""  # from a row of units, or from the file's format
    below: tuple[str, ...] = ()  # its cells in label rows under the headings
    above: str = ""  # what spans it in the row over the headings

    @classmethod
    def headed(cls, index: int, heading: str, unit_apart: str = "") -> "Column":
        name, unit = split_heading(heading)
        return cls(index, heading, name, unit or unit_apart, unit_apart)


@dataclass(frozen=True)
class Section:
    """Rows with no title, comment or empty line between them."""

    rows: tuple[Row, ...]
    title: str = ""
    set_off: bool = True  # False if a mere remark may have interrupted the section before


@dataclass(frozen=True)
class Block:
    origin: str  # the file, and the sheet of a workbook
    heading_line: int
    columns: tuple[Column, ...]
    sections: tuple[Section, ...]
    delimiter: str | None = None
    decimal_mark: str = ""  # if the file's format settles it
    across: bool = False  # the file has a line for each column, and a row's `line` is its column
    # Columns with a label but no heading. Each has the heading to its left, as if that is merged.
    spanned: tuple[Column, ...] = ()

    @cached_property
    def rows(self) -> tuple[Row, ...]:
        return tuple(row for section in self.sections for row in section.rows)

    def find(self, *names: str) -> Column | None:
        """The one column that has any of these names; failing that, with other punctuation."""
        for key in (str.casefold, name_key):
            wanted = {key(name) for name in names}
            found = []
            for column in self.columns:
                if key(column.name) in wanted:
                    found.append(column)
                elif key(column.heading) in wanted:  # what looked like a unit is part of the name
                    found.append(replace(column, name=column.heading, unit=column.unit_apart))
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
            raise self.missing(names[0])
        return column

    def missing(self, name: str) -> InputError:
        present = listed((column.heading for column in self.columns), most=20)
        return self.heading_error(
            f"there is no column {name!r} among {present}. Add it, or rename one"
        )

    def has_numbers(self, column: Column) -> bool:
        return any(is_number(row.text(column.index)) for row in self.rows)

    def number(self, row: Row, column: Column, kind: Kind, assumed: str = "") -> float:
        """In SI; NaN for an empty cell. The unit is the cell's, the column's or `assumed`."""
        return self._value(row, column, row.text(column.index), kind, column.unit or assumed)

    def measurement(
        self, row: Row, column: Column, std: Column | None, kind: Kind, assumed: str = ""
    ) -> tuple[float, float]:
        """A `number` and its uncertainty, from after a ± or from the column `std`, or else NaN."""
        self._refuse_split_number(row, column)
        text, spread = split_uncertainty(row.text(column.index))
        if spread is not None and (is_missing(text) or is_missing(spread)):
            raise self.error(row, column, "lacks a number beside its ±. Write it as in 63.5 ± 2")
        value = self._value(row, column, text, kind, column.unit or assumed)
        if math.isnan(value):
            return value, math.nan
        unit = self.unit_of(row, column) or assumed
        found = [] if spread is None else [self._spread(row, column, spread, kind, unit, value)]
        if std and not is_missing(text := row.text(std.index)):
            text = text[sign.end() :].strip() if (sign := PLUS_MINUS.match(text)) else text
            found.append(self._spread(row, std, text, kind, std.unit or unit, value))
            if not math.isclose(found[0], found[-1]):
                raise self.error(row, std, f"contradicts the ± in {column.heading!r}. Remove one")
        return value, found[0] if found else math.nan

    def unit_of(self, row: Row, column: Column) -> str:
        number = split_number(split_uncertainty(row.text(column.index))[0])
        return (number.unit if number else "") or column.unit

    def place(self, row: Row) -> str:
        return f"{self.origin}, {'column' if self.across else 'line'} {row.line}"

    def error(self, row: Row, column: Column, problem: str) -> InputError:
        """`problem` goes on from the cell's value, as in "is negative. Correct it"."""
        value = row.text(column.index)
        shown = repr(value[:60]) if value else "the empty cell"
        heading = f"{'line' if self.across else 'column'} {column.heading[:60]!r}"
        return InputError(f"{self.place(row)}, {heading}: {shown} {problem}.")

    def heading_error(self, problem: str) -> InputError:
        return InputError(f"{self.origin}, line {self.heading_line}: {problem}.")

    def _spread(
        self, row: Row, column: Column, text: str, kind: Kind, unit: str, value: float
    ) -> float:
        number = split_number(text)
        if not (number and is_percentage(number.unit or unit)):
            return self._value(row, column, text, kind, unit)
        if kind is ANGLE:
            raise self.error(row, column, "is in %, but a phase has no natural zero. Use degrees")
        return number.value / 100 * value

    def _value(self, row: Row, column: Column, text: str, kind: Kind, unit: str) -> float:
        if is_missing(text):
            return math.nan
        number = split_number(text)
        if number is None or (number.unit and not number.unit.replace("°", "deg")[0].isalpha()):
            remedy = "Correct it, or remove the row"
            if text.startswith("="):
                remedy = "Open the file in a spreadsheet and save it, so that it holds the result"
            raise self.error(row, column, f"is not a number. {remedy}")
        typed = isinstance(row.cell(column.index), str)
        doubtful = number.doubtful and typed and kind is not ANGLE  # no phase is in the thousands
        if doubtful and self._decimal_marks(column) != {number.mark}:
            raise self.error(
                row,
                column,
                f"is ambiguous. Write {number.value * 1000:.0f} if that is meant, "
                f"or else {f'{number.value:.4f}'.replace('.', number.mark)}",
            )
        usual = kind.example.strip('"').split()[-1]
        if not (unit := number.unit or unit):
            example = f"{column.name} [{usual}]"
            raise self.error(row, column, f"has no unit. Add it to the heading: {example!r}")
        if (size := kind.size(unit)) is None:
            problem = f"is in {unit[:40]!r}, which is not a known unit of {kind.noun}. Use {usual}"
            raise self.error(row, column, problem)
        if not math.isfinite(number.value * size):
            raise self.error(row, column, "is too large. Correct it")
        return rounded(number.value * size)

    def _refuse_split_number(self, row: Row, column: Column) -> None:
        """Between commas, 63,5 ± 2 spills into a next column that may have been left empty."""
        whole, spill = row.text(column.index), row.text(column.index + 1)
        if self.delimiter == "," and whole.lstrip("-").isdecimal():
            fraction, spread = split_uncertainty(spill)
            if spread and fraction.isdecimal() and not any(self._sure_marks.values()):
                problem = f"may be the start of {whole},{spill[:20]}. If so, put that in quotes"
                raise self.error(row, column, f"{problem}; if not, write {whole}.0")

    def _decimal_marks(self, column: Column) -> set[str]:
        if self.decimal_mark:
            return {self.decimal_mark}
        marks = self._sure_marks[column.index] or set().union(*self._sure_marks.values())
        # Semicolons come from where a point separates thousands.
        return marks or ({"."} if self.delimiter != ";" else set())

    @cached_property
    def _sure_marks(self) -> dict[int, set[str]]:
        """By column, the decimal marks of the numbers that leave no doubt."""
        marks: dict[int, set[str]] = {}
        for column in self.columns:
            cells = (row.cell(column.index) for row in self.rows)
            sides = (side for c in cells if isinstance(c, str) for side in split_uncertainty(c))
            marks[column.index] = {
                number.mark
                for number in map(split_number, filter(None, sides))
                if number and number.mark and (not number.unit or is_everyday_unit(number.unit))
                if not number.doubtful or ANGLE.size(number.unit or column.unit)
            }
        return marks


def tell_columns(origin: str, used: Iterable[tuple[Block, Mapping[Column, str]]]) -> None:
    """Say what each column was taken for. A misspelt heading must not drop out unnoticed."""
    taken: dict[str, None] = {}
    ignored: dict[str, None] = {}
    for block, meanings in used:
        by_index = {column.index: meaning for column, meaning in meanings.items()}
        for column in block.columns:
            if column.index in by_index:
                taken[f"{column.heading[:40]!r} as {by_index[column.index]}"] = None
            else:
                ignored[column.heading] = None
        filled = {k for row in block.rows for k, cell in enumerate(row.cells) if cell != ""}
        for index in sorted(filled - {column.index for column in block.columns}):
            ignored[f"column {index + 1}"] = None  # which has no heading
    most = 24  # enough for a dozen samples with their uncertainties
    message = f"{origin}: used {', '.join(list(taken)[:most])}{', …' * (len(taken) > most)}."
    log.debug("%s%s", message, " No column was ignored." * (not ignored))
    if assumed := [text for text in taken if text.endswith("(assumed)")]:
        log.info("%s: used %s.", origin, ", ".join(assumed[:most]))
    if ignored:
        log.warning("%s: columns that are not used: %s.", origin, listed(ignored, 2 * most))
