"""A CSV or xlsx file as rows of cells, before anything is known about its columns."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from _coatwave_errors import InputError
from processing.text import (
    decode,
    likely_delimiters,
    split_line,
    stated_delimiter,
    warn_of_code_page,
)

MOST_BYTES = 10 << 20
MOST_UNPACKED_BYTES = 40 << 20  # of a workbook
MOST_ROWS = 100_000
MOST_CELLS = 2_000_000

COMMENT_MARKS = ("#", "%")

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\u200e\u200f\ufeff]")
# Bytes of a misread code page, which may be all that tells two names apart.
_SPELT_OUT = {code: f"%{code:X}" for code in range(0x80, 0xA0)}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"

Cell = str | float  # a float only from a workbook, where no decimal mark is in doubt


@dataclass(frozen=True)
class Row:
    line: int  # from 1, as an editor or a spreadsheet counts
    cells: tuple[Cell, ...]  # trimmed, and without empty cells at the end

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    def text(self, index: int) -> str:
        cell = self.cell(index)
        return cell if isinstance(cell, str) else f"{cell:.15g}"

    @property
    def texts(self) -> list[str]:
        return [self.text(index) for index in range(len(self.cells))]


@dataclass(frozen=True)
class Sheet:
    """One way to see a file: a workbook's sheet, or its text split at one delimiter."""

    rows: Callable[[], Iterator[Row]]  # those that are not empty
    name: str | None = None
    delimiter: str | None = None


def read_sheets(path: Path) -> list[Sheet]:
    """A workbook's visible sheets, or a text under each delimiter, the likeliest first.

    Errors, also those while rows are read, leave it to the caller to name the file.
    """
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise InputError(f"the file is larger than {MOST_BYTES >> 20} MB, the limit. Split it")
    if data.startswith(_OLD_EXCEL):
        raise InputError("this is an old or password-protected workbook. Save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheets(data)
    text = decode(data)
    warn_of_code_page(path, data, text)
    lines = io.StringIO(text).readlines()
    delimiters = likely_delimiters(lines)
    if lines and stated_delimiter(lines[0]):
        lines[0] = "\n"
    return [Sheet(partial(_text_rows, lines, mark), delimiter=mark) for mark in delimiters]


def _text_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":  # the mark before commented headings is no column
        glued = (re.sub(r"^\s*([#%])\s+", r"\1", line) for line in lines)
        return _tidy_rows(enumerate((split_line(line, " ") for line in glued), 1))
    return _tidy_rows(_records(lines, delimiter))


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:  # a stray quote would swallow the rows after it
                spanned = lines[done : reader.line_num]
                list(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            if len(cells) == 1 and cells[0].startswith(COMMENT_MARKS):
                cells = re.split(r", (?=[^\W\d])", cells[0])  # headings, listed in their own way
            yield done + 1, cells
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f'line {done + 1} has a quote (") that is not closed, or a cell that is far too long. '
            "Mend that line"
        ) from None


def _tidy_rows(records: Iterable[tuple[int, Iterable[Cell]]]) -> Iterator[Row]:
    rows = count = 0
    for line, record in records:
        cells = [_trimmed(cell) if isinstance(cell, str) else cell for cell in record]
        count += len(cells)
        while cells and cells[-1] == "":
            cells.pop()
        rows += bool(cells)
        if rows > MOST_ROWS or count > MOST_CELLS:
            raise InputError(
                f"there are more than {MOST_ROWS} rows or {MOST_CELLS} cells, the limit. "
                "Split the table"
            )
        if cells:
            yield Row(line, tuple(cells))


def _trimmed(text: str) -> str:
    """Names that look the same are the same."""
    visible = _INVISIBLE.sub("", text).translate(_SPELT_OUT)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _workbook_sheets(data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than a member's stated size.
            fits = sum(member.file_size for member in archive.infolist()) <= MOST_UNPACKED_BYTES
        with warnings.catch_warnings(action="ignore"):  # of styles, which mean nothing here
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
                for results in (True, False)
                if fits
            ]
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise _damaged() from None
    if not fits:
        raise InputError(
            f"the workbook unpacks to more than {MOST_UNPACKED_BYTES >> 20} MB, the limit. "
            "Save the table alone"
        )
    return [
        Sheet(partial(_workbook_rows, results, formulas), name=results.title)
        for results, formulas in zip(*(book.worksheets for book in books), strict=True)
        if results.sheet_state == "visible"
    ]


def _workbook_rows(results: Any, formulas: Any) -> Iterator[Row]:
    return _tidy_rows(enumerate(_workbook_records(results, formulas), 1))


def _workbook_records(results: Any, formulas: Any) -> Iterator[list[Cell]]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs state too small a range
    try:
        for found, typed in zip(results.iter_rows(), formulas.values, strict=True):
            yield [_workbook_cell(cell, entry) for cell, entry in zip(found, typed, strict=True)]
    except Exception:
        raise _damaged() from None


def _workbook_cell(cell: Any, typed: Any) -> Cell:
    if cell.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return "" if typed is None or cell.data_type == "str" else str(typed)
    is_number = isinstance(cell.value, int | float) and not isinstance(cell.value, bool)
    return float(cell.value) if is_number else str(cell.value)


def _damaged() -> InputError:
    return InputError("this is not an xlsx workbook, or is damaged. Save it again as .xlsx or CSV")
