"""Text with a whole frame in each row, after a time and perhaps a frame number."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from processing.recordings.layouts import KNOWN_SIZES
from processing.recordings.recording import Unreadable
from processing.recordings.text_blocks import Block, text_lines
from processing.recordings.timing import SECONDS
from processing.recordings.variables import COUNTER_NAME, TIME_NAME
from processing.text import split_line

_SAMPLED_ROWS, _SAMPLED_CHARACTERS = 12, 200
_MOST_HEADINGS = 1000  # lines before the first row
_FEWEST_PIXELS = 16
_MOST_LEADING = 3  # columns before the pixels: a number, a date and a time
_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:[.,][0-9]+)?)")
_INDEX_HEADING = re.compile(
    r'^[^0-9]+(?:0[\s;,"]+)?1[\s;,"]+2[\s;,"]+3[\s;,"]'
)  # as pandas writes it
_DATE = re.compile(r"[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{1,4}")


@dataclass(frozen=True)
class Rows:
    """How the rows of one file are laid out."""

    delimiter: str
    first_line: int
    leading: int  # columns before the pixels
    pixels: int
    time: int | None  # its column
    unit: str  # of the time, as the heading gives it
    number: int | None  # the column of frame numbers

    def size(self) -> tuple[int, int]:
        """Width and height, if the number of pixels tells them."""
        if self.pixels not in KNOWN_SIZES:
            raise Unreadable(
                f"has a time and a whole frame of {self.pixels} values in each row. "
                "Give the frame's width and height with --frame-size, as in --frame-size 32x24. "
                "Remove any column that is no time, frame number or pixel."
            )
        return KNOWN_SIZES[self.pixels]

    def blocks(self, path: Path) -> Iterator[Block]:
        """Each row as a frame of one line."""
        for line in text_lines(path, 0):
            if line.number >= self.first_line and line.is_row:
                *cells, rest = line.text.strip().split(
                    self.delimiter.strip(" ") or None, self.leading
                )
                cells = [cell.strip('" ') for cell in cells] + [""] * self.leading
                block = Block(rows=[rest], lines=[line.number], ended=line.ended)
                if self.time is not None:
                    if (time := _value(cells[self.time])) is None or not math.isfinite(time):
                        raise Unreadable(
                            f"line {line.number} has {cells[self.time][:40]!r} in place of a "
                            "time. Correct or remove that line."
                        )
                    block.time = (time, SECONDS.get(self.unit.lower()))
                if self.number is not None and cells[self.number].isdecimal():
                    block.label = int(cells[self.number])
                yield block


def find_rows(path: Path, size: tuple[int, int] | None) -> Rows | None:
    """The layout, if the file looks like a frame in each row. `size` is the user's, if given."""
    delimiter, width, first_line = "", 0, 0
    table: list[list[str]] = []  # the first cells of the first rows
    heading = ""
    for line in islice(text_lines(path, 0), _MOST_HEADINGS):
        if not line.is_row or _INDEX_HEADING.search(line.text[:_SAMPLED_CHARACTERS]):
            heading = heading if table else line.text[:_SAMPLED_CHARACTERS]
            continue
        if not table:
            start = line.text[:_SAMPLED_CHARACTERS]
            delimiter, first_line = next((d for d in "\t;," if d in start), " "), line.number
        cells = split_line(line.text.strip().removesuffix(delimiter), delimiter)
        if table and len(cells) != width:
            break
        width = len(cells)
        table.append(cells[:_FEWEST_PIXELS])
        if len(table) == _SAMPLED_ROWS:
            break
    if width < _FEWEST_PIXELS or len(table) < 3:
        return None
    names = [re.sub(r"\W+", "_", name).strip("_") for name in split_line(heading, delimiter)]
    names += [""] * _MOST_LEADING

    leading = 0
    while leading < _MOST_LEADING and _is_leading(table, leading, names[leading]):
        leading += 1
    if size is not None:  # it settles how many columns are no pixels
        leading = width - size[0] * size[1] if width - size[0] * size[1] in range(4) else -1
        if not all(
            _is_leading(table, k, names[k]) or _rises([_value(row[k]) for row in table])
            for k in range(leading)
        ):
            raise Unreadable(
                f"has {leading} more values in each row than --frame-size has pixels, and they "
                "are not all times or frame numbers at its start. Remove the other columns."
            )
    if leading < (size is None):
        return None
    columns = {k: [_value(row[k]) for row in table] for k in range(leading)}
    rising = [k for k, values in columns.items() if _rises(values)]
    counting = [k for k in rising if not TIME_NAME.fullmatch(names[k]) and _counts(columns[k])]
    counting += [k for k in rising if COUNTER_NAME.fullmatch(names[k])]
    time = next((k for k in rising if k not in counting), None)
    if time is None and size is None and width - leading not in KNOWN_SIZES:
        return None  # one frame with numbered rows
    unit = ""
    if time is not None:
        named = TIME_NAME.fullmatch(names[time])
        unit = "s" if _CLOCK.search(table[0][time]) else (named and named["unit"]) or ""
    number = next(iter(counting), None)
    return Rows(delimiter, first_line, leading, width - leading, time, unit, number)


def _value(cell: str) -> float | None:
    """A number, or a time of day in seconds."""
    if clock := _CLOCK.search(cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _rises(values: list[float | None]) -> bool:
    """Nearly always, since a stamp may be a stray one."""
    known = [value for value in values if value is not None]
    return sum(b > a for a, b in pairwise(known)) >= max(len(values) - 2, 2)


def _counts(values: list[float | None]) -> bool:
    steps = [b - a for a, b in pairwise(value for value in values if value is not None)]
    return steps.count(1) > len(steps) / 2


def _is_leading(table: list[list[str]], column: int, name: str) -> bool:
    """Whether this column holds a time, a date or a frame number, and so no pixel."""
    if TIME_NAME.fullmatch(name) or COUNTER_NAME.fullmatch(name):
        return True
    if _CLOCK.search(table[0][column]) or _DATE.fullmatch(table[0][column]):
        return True
    values = [_value(row[column]) for row in table]
    pixels = [x for row in table for x in map(_value, row[_MOST_LEADING:]) if x is not None]
    if not pixels or not _rises(values):
        return False
    low, high = min(pixels), max(pixels)
    return any(x is not None and not 2 * low - high <= x <= 2 * high - low for x in values)
