"""Text as people really save it: any common encoding, delimiter and decimal mark."""

import codecs
import csv
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError

log = logging.getLogger("coatwave")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?[;,\t ]*\n?', re.IGNORECASE)
# Between spaces, a unit in brackets and an uncertainty stay with the word before them.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: (?:±|\+/-) ?\d\S*| [\[(][^\[\]()]{0,20}[\])])?)')
_SNIFFED_LINES = 20


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with \\n for every line end.

    Raises InputError for what is not text; the caller adds the file's name.
    """
    try:
        text = data.decode(wide_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8":
            raise InputError("the text is cut short or damaged; save it again as UTF-8") from None
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError("this is not a text file; save it as text in UTF-8")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def warn_of_code_page(path: Path, data: bytes, text: str) -> None:
    """Nothing in a file tells its code page. Numbers and units are safe, but names are not."""
    letter = re.search(r"[^\x00-\x7f°µ±²³½·\xa0]", text)
    if letter and b"\0" not in data[:4096] and "\ufffd" in data.decode("utf-8", "replace"):
        log.warning(
            "%s is not in UTF-8, and was read as Western European, with %r in line %d. If names "
            "look wrong, save it as UTF-8.",
            path,
            letter[0],
            text.count("\n", 0, letter.start()) + 1,
        )


def wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of Latin text.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def stated_delimiter(line: str) -> str | None:
    """That of a first line such as `sep=;`, which spreadsheets obey."""
    match = _STATED_DELIMITER.fullmatch(line)
    return match[1] if match and match[1] != '"' else None


def likely_delimiters(lines: Sequence[str]) -> list[str]:
    """The likeliest first, judged by the middle of the text, past its titles.

    A space stands for any run of blanks.
    """
    if lines and (stated := stated_delimiter(lines[0])):
        return [stated]
    filled = [line for line in lines if line.strip() and line[0] not in "#%"]
    middle = filled[len(filled) // 2 :][:_SNIFFED_LINES]
    # A comma may be a decimal mark and a space part of a name, so any other mark goes first.
    common = [mark for mark in ";\t|" if 2 * sum(mark in line for line in middle) >= len(middle)]
    spaced = sum(bool(re.search(r"\d +[-+]?\d", line)) and ", " not in line for line in middle)
    return list(dict.fromkeys([*common, " " if 2 * spaced > len(middle) else ",", *";\t,| "]))


def split_line(line: str, delimiter: str) -> list[str]:
    """Trimmed cells. Raises InputError; the caller adds the file's name."""
    if delimiter == " ":
        return [quoted or plain for quoted, plain in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError("a cell in quotes is far too long. Export it again.") from None
    return [cell.strip() for cell in cells]


def parse_grid(text: str) -> np.ndarray:
    """The numbers of a delimited image as (row, column), with NaN for empty cells.

    Titles, empty rows and columns, and labels of rows and columns are left out. Raises
    InputError with the line; the caller adds the file's name.
    """
    text = text.replace("\u2212", "-").replace("\xa0", " ")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"')]
    if not lines:
        raise InputError("there are no numbers in it. Export it again.")
    delimiter = likely_delimiters([line for _, line in lines])[0]
    rows = [(n, split_line(line, delimiter)) for n, line in lines]
    for end in (0, -1):
        while rows and not _is_data(rows[end][1]):
            del rows[end]
    if not rows:
        raise InputError("there are no rows of numbers in it. Export it again.")
    _check_marks(rows)
    width = len(rows[len(rows) // 2][1])
    if not any(_is_number(cells[0]) for _, cells in rows[1:] or rows):
        rows, width = [(n, cells[1:]) for n, cells in rows], width - 1
    grid = np.array([_numbers(n, cells, width) for n, cells in rows])
    filled = np.flatnonzero([any(cells[k] for _, cells in rows) for k in range(width)])
    return _without_indices(grid[:, filled[0] : filled[-1] + 1])


_Row = tuple[int, list[str]]  # line number, cells


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _is_data(cells: list[str]) -> bool:
    """A title may hold a number, as in `Emissivity;0,95`, but no more numbers than words."""
    numbers = sum(_is_number(cell) or bool(re.fullmatch(r"-?[\d.,' ]+", cell)) for cell in cells)
    return 2 * numbers > sum(map(bool, cells))


def _check_marks(rows: list[_Row]) -> None:
    """Refuse a point or comma that may group thousands."""
    joined = [(n, ";".join(cells)) for n, cells in rows]
    commas, points = ([n for n, line in joined if mark in line] for mark in ",.")
    if commas and points:
        raise InputError(
            f"line {commas[0]} has a comma in a number and line {points[0]} a point. "
            "Save it with one decimal mark and no thousands separators."
        )
    everything = ";".join(line for _, line in joined) + ";"
    only_groups = (commas or points) and not re.search(r"[.,](?!\d{3};)|\d{3}[.,]", everything)
    if only_groups and re.search(r"(?<![\d.,])\d{3};", everything):
        raise InputError(
            f"in line {(commas or points)[0]}, the mark in numbers may be a decimal mark or "
            "group thousands. Save it without thousands separators."
        )


def _numbers(line: int, cells: list[str], width: int) -> list[float]:
    if not any(cells[width:]):
        cells = cells[:width]
    if len(cells) != width:
        raise InputError(
            f"line {line} has {len(cells)} values where others have {width}. Export it again."
        )
    try:
        return [float(cell.replace(",", ".") or "nan") for cell in cells]
    except ValueError:
        wrong = next(cell for cell in cells if cell and not _is_number(cell))
        raise InputError(f"{wrong[:40]!r} in line {line} is not a number. Correct it.") from None


def _without_indices(grid: np.ndarray) -> np.ndarray:
    """Without a first row or column that only counts the others, as data frames are saved."""

    def counts(values: np.ndarray) -> bool:
        return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    if len(grid) > 1 and counts(grid[0, 1:]) and counts(grid[1:, 0]):
        return grid[1:, 1:]
    if len(grid) > 1 and counts(grid[0]):
        return grid[1:]
    return grid[:, 1:] if grid.shape[1] > 1 and counts(grid[:, 0]) else grid
