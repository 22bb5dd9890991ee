"""Divides a text file into the rows of each frame and the lines above them, line by line."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

from processing.recordings.recording import Unreadable, check_size
from processing.text import wide_encoding

MOST_ROWS = 8192  # of one frame
_MOST_CHARACTERS = 200_000_000  # of one frame
_LONGEST_LINE = 1 << 23
_MOST_HEADINGS = 1000  # lines that are kept, of those above a frame
_SHORT = 64  # characters that show what kind of line it is
_FEWEST_CELLS = 4  # numbers that make a row of a line that also holds words

_MARKS = ' \t;,|"\xa0'
_CELL = re.compile(f"[^{_MARKS}]+")
_ONLY_NUMBERS = re.compile(rf"[-+−0-9.eE{_MARKS}]*")
_NUMBER = re.compile(r"[-+−]?(?:[0-9.]+(?:e[-+]?[0-9]+)?|nan|inf)", re.IGNORECASE)
_LABEL = re.compile(
    r'[\s"#%\[]*(?:frame|image|bild)[ _]?(?:number|num|no|nr|index|id)?'
    rf'(?:[ _#:=.]*|"?[;,\t]"?(?=[0-9]+[{_MARKS}]*$))([0-9]{{1,18}})[\]:"]*',
    re.IGNORECASE,
)
_SIZE = re.compile(rf"[#{_MARKS}]*([1-9][0-9]*)[x×{_MARKS}]+([1-9][0-9]*)[{_MARKS}]*")


@dataclass
class Block:
    """One frame."""

    headings: list[str] = field(default_factory=list)
    label: int | None = None  # the N of `Frame N`
    size: tuple[int, int] | None = None  # as the file states it, in either order
    time: tuple[float, float | None] | None = None  # and its unit in s, where its row gives one
    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # where the rows are, from 1
    ended: bool = True  # whether a line end follows the last row


class _Line(NamedTuple):
    number: int
    text: str  # without its label
    label: int | None
    is_row: bool
    gap: int  # empty lines before it
    ended: bool


def blocks(path: Path) -> Iterator[Block]:
    """A frame starts with a label, under a heading, or else after empty lines."""
    width, parting_gap, height = _layout(path)
    block, size, characters, first = Block(), None, 0, True
    for line in text_lines(path, width):
        relabelled = line.label not in (None, block.label)
        parted = parting_gap and line.gap >= parting_gap and len(block.rows) >= height
        if block.rows and (relabelled or not line.is_row or parted or _is_full(block)):
            yield block
            block, characters, first = Block(size=size), 0, False
        if line.label is not None:
            block.label = line.label
        if line.is_row:
            block.rows.append(line.text)
            block.lines.append(line.number)
            block.ended = line.ended
            characters += len(line.text)
            check_size((len(block.rows), width))
            if len(block.rows) > MOST_ROWS or characters > _MOST_CHARACTERS:
                raise Unreadable(
                    f"the frame that starts in line {block.lines[0]} is larger than the "
                    f"{MOST_ROWS:,} rows or {_MOST_CHARACTERS:,} characters allowed. If it is "
                    "many frames, put an empty line or a line `Frame N` before each."
                )
        elif first and (stated := _SIZE.fullmatch(line.text)):
            size = block.size = (int(stated[1]), int(stated[2]))
        elif len(block.headings) < _MOST_HEADINGS:
            block.headings.append(line.text[: 4 * _SHORT])
    if block.rows:
        yield block


def _is_full(block: Block) -> bool:
    """A size that is stated once is all that parts some files. A frame may be one long row."""
    if block.size is None or len(block.rows) not in (1, block.size[1]):
        return False
    return len(block.rows) * len(_CELL.findall(block.rows[0])) >= math.prod(block.size)


class _Layout(NamedTuple):
    width: int  # cells in most rows
    parting_gap: int = 0  # empty lines between frames, if nothing else parts them
    height: int = 0  # of most frames that are so parted


def _layout(path: Path) -> _Layout:
    first_lines = islice(text_lines(path, 0), _MOST_HEADINGS)
    width = median_high([_width(line.text) for line in first_lines if line.is_row] or [0])
    gaps: list[int] = []
    label = None
    for line in islice(text_lines(path, width), 2 * MOST_ROWS):
        if gaps and line.is_row and (gaps[-1] < 0 or line.label not in (None, label)):
            return _Layout(width)  # headings or labels part the frames
        label = label if line.label is None else line.label
        if line.is_row or gaps:
            gaps.append(line.gap if line.is_row else -1)
    gaps = [gap for gap in gaps if gap >= 0]
    parting = min(gaps[1:], default=0) + 1  # some files have an empty line after every row
    starts = [0, *(k for k, gap in enumerate(gaps) if k and gap >= parting), len(gaps)]
    heights = Counter(after - before for before, after in pairwise(starts))
    ((height, times),) = heights.most_common(1)
    # One stray empty line within a frame leaves no two parts alike.
    return _Layout(width, parting, height) if times > 1 else _Layout(width)


def text_lines(path: Path, width: int) -> Iterator[_Line]:
    """The lines that are not empty."""
    with path.open("rb") as raw:
        encoding = wide_encoding(raw.read(4096)) or "utf-8"
    # Only numbers and English keywords matter, so any code page can pass for UTF-8.
    with path.open(encoding=encoding, errors="replace") as file:
        gap = 0
        for number, whole in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            text = whole.rstrip("\n\0\x1a").lstrip("\ufeff")
            if "\0" in text:
                raise Unreadable(f"is not text in line {number}. Copy or export it again.")
            if len(whole) == _LONGEST_LINE:
                raise Unreadable(f"line {number} is too long for a row of pixels. Export it again.")
            if not text.strip(_MARKS):
                gap += 1
                continue
            label = _LABEL.match(text)
            rest = text[label.end() :] if label else text
            ended = whole.endswith("\n")
            yield _Line(number, rest, label and int(label[1]), _is_row(rest, width), gap, ended)
            gap = 0


def _width(text: str) -> int:
    """About how many cells the line has, whatever parts them."""
    return max(1 + max(map(text.count, ";,\t|")), len(text.split()))


def _is_row(text: str, width: int) -> bool:
    if 2 * _width(text) < width:  # settings, even if they are only numbers
        return False
    if _ONLY_NUMBERS.fullmatch(text) and len(_NUMBER.findall(text[:_SHORT])) >= _FEWEST_CELLS:
        return True  # nearly every line ends here, which is much quicker
    cells = _CELL.findall(text)
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    if numbers == len(cells):
        masked = re.match(r"[;,\t]{2}", text)  # its first pixels are empty
        return numbers > (0 if width <= 2 or masked else 2)
    # A row may have a label or a faulty cell, and a heading may hold a few numbers.
    return "=" not in text and numbers >= max(_FEWEST_CELLS, 2 * (len(cells) - numbers))
