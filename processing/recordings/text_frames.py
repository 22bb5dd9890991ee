"""Frames as text: many in one file, or a file for each.

Text is slow to parse and cannot be entered at a frame, so it is copied once to a temporary file.
"""

import math
import re
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from processing.recordings.layouts import in_frame_size
from processing.recordings.recording import (
    NOT_ONE_FRAME,
    Choices,
    Clock,
    Contents,
    Unreadable,
    check_size,
    packed_frames,
    warn_truncated,
)
from processing.recordings.scratch import scratch_file
from processing.recordings.text_blocks import Block, blocks
from processing.recordings.text_rows import find_rows
from processing.recordings.timing import DAY, SECONDS
from processing.text import parse_grid

SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".dat")

_VALUE = r"([0-9]+(?:[.,][0-9]+)?(?:e[-+]?[0-9]+)?)"
_IS = r'[ \t=:;,"]+'
_TIME_OF_DAY = re.compile(r"([0-9]{1,2}):([0-9]{2}):([0-9]{2})[.,:]([0-9]+)(?![0-9:]|[.,][0-9])")
_TIME = re.compile(
    rf'(?:^[#% ]*|[;,\t("] *)(?:(?:frame|rel\w*|elapsed)?[ _]?time(?: ?stamp)?|zeit|t)'
    rf"(?:[ _]?[(\[/]?([a-zµ]+)[)\]]?)??{_IS}{_VALUE}(?![0-9:./-]) *([a-zµ]*)",
    re.IGNORECASE | re.MULTILINE,
)
_BARE_TIME = re.compile(rf'^[ \t;,("]*(){_VALUE} *([a-zµ]*)[ \t;,)"]*$', re.MULTILINE)
_RATE = re.compile(rf"(?:frame[ _]?rate|\bfps)(?: ?[(\[]\w+[)\]])?{_IS}{_VALUE}", re.IGNORECASE)
_PHASES = re.compile(  # IRBIS's word for them, or the headings of a table
    r"^Content=Phase|^(?=.*freq)(?=.*phas)[^0-9\n]*$", re.IGNORECASE | re.MULTILINE
)
# What makes a row into numbers between spaces, if a comma parts them and if it is a decimal mark.
_SPACINGS = (str.maketrans(';,|"', "    "), str.maketrans(';,|"', " .  "))


def open_text(path: Path, files: ExitStack, choices: Choices) -> Contents:
    """Frames as blocks of rows or, if there is no series of those, a frame in each row."""
    rows = find_rows(path, choices.frame_size)
    if rows is None or choices.frame_size is None:
        try:
            contents = _copied(path, (("", block) for block in blocks(path)), files)
            if rows is None or contents.count > 1:
                return contents
        except Unreadable:
            if rows is None:
                raise
    size = choices.frame_size or rows.size()
    contents = _copied(path, (("", block) for block in rows.blocks(path)), files)
    clock = contents.clock and replace(contents.clock, source="the start of each row")
    return in_frame_size(replace(contents, clock=clock), size)


def open_frames(folder: Path, paths: list[Path], files: ExitStack) -> Contents:
    """Of files that hold one frame each."""

    def one_each() -> Iterator[tuple[str, Block]]:
        for path in paths:
            try:
                found = blocks(path)
                block, other = next(found, Block()), next(found, None)
                if other is not None and len(other.rows) == len(block.rows):
                    raise Unreadable(NOT_ONE_FRAME)
                if other is not None:
                    raise Unreadable(
                        f"the rows of numbers break off after line {block.lines[-1]}, and go on "
                        f"in line {other.lines[0]}. Export it again."
                    )
            except Unreadable as error:
                raise Unreadable(f"{path.name}: {error}") from None
            yield f"{path.name}: ", block

    return _copied(folder, one_each(), files)


def _copied(path: Path, source: Iterator[tuple[str, Block]], files: ExitStack) -> Contents:
    """From each frame's block, with what names its file in a message."""
    parser, copy = _Parser(), scratch_file(files)
    times, numbers, units, rate = array("d"), array("d"), set(), None
    with copy.open("wb") as file:
        for place, block in source:
            headings = "\n".join(block.headings)
            if not times:
                if _PHASES.search(headings):
                    raise Unreadable(f"{place}holds phases already. Give it to `coatwave invert`.")
                rate = (stated := _RATE.search(headings)) and _number(stated[1])
            try:
                frame = parser.frame(block)
            except InputError as error:
                if not times or not parser.is_cut_short(block) or next(source, None):
                    raise Unreadable(f"{place}{error}") from None
                warn_truncated(path, len(times))
                break
            check_size(frame.shape, len(times) + 1)
            file.write(frame.astype(np.float32).tobytes())
            time, unit = block.time or _time(headings)
            times.append(time)
            units.add(unit)
            numbers.append(math.nan if block.label is None else block.label)
    if parser.shape is None:
        raise Unreadable("holds no rows of numbers. Export the temperatures or counts as text.")
    count, read = packed_frames(copy, 0, np.dtype(np.float32), parser.shape, len(times))

    clock = None
    if np.isfinite(times).all() and len(units) == 1:
        unit = units.pop()
        of_day = unit == 1 and max(times) <= DAY
        readings = np.unwrap(times, period=DAY) if of_day else np.array(times)
        clock = Clock(readings, "the lines above its frames", unit)
    labels = np.array(numbers)
    if (back := np.flatnonzero(np.diff(labels) < 0)).size and path.is_file():
        raise Unreadable(
            f"Frame {labels[back[0] + 1]:.0f} follows Frame {labels[back[0]]:.0f}. "
            "Save each recording by itself, with its frames in order."
        )
    return Contents(parser.shape, count, read, clock, labels, rate)


class _Parser:
    """Parses the first frame with every check, and those that are written like it quickly."""

    def __init__(self) -> None:
        self.shape: tuple[int, int] | None = None
        self._spacing: dict[int, int] | None = None
        self._marks: list[bool] = []

    def frame(self, block: Block) -> np.ndarray:
        rows = block.rows if block.label is None else _aligned(block.rows)
        text = "\n".join(rows)
        marks = [mark in text for mark in ".,"]
        if self.shape and _is_cut_in_a_number(block):
            raise Unreadable(f"line {block.lines[-1]} is cut short. Copy or export it again.")
        if self._spacing and marks == self._marks:
            frame = _quickly(text, self._spacing)
            if frame is not None and frame.shape == self.shape:
                return frame
        frame = _carefully(rows, block)
        if self.shape is None:
            self.shape, self._marks = (frame.shape[0], frame.shape[1]), marks
            for spacing in _SPACINGS:
                quick = _quickly(text, spacing)
                if quick is not None and np.array_equal(quick, frame, equal_nan=True):
                    self._spacing = spacing
                    break
        if frame.shape != self.shape:
            raise Unreadable(
                f"the frame that starts in line {block.lines[0]} has {frame.shape[1]}×"
                f"{frame.shape[0]} pixels, but the first has {self.shape[1]}×{self.shape[0]}. "
                "Export it again."
            )
        return frame

    def is_cut_short(self, block: Block) -> bool:
        return not block.ended or (self.shape is not None and len(block.rows) < self.shape[0])


def _aligned(rows: list[str]) -> list[str]:
    """Without the empty cell that a label leaves in the first row, unless all rows have one."""
    if len(rows) > 1 and rows[0][0] in ";,\t|" and rows[1].lstrip('"')[0] != rows[0][0]:
        return [rows[0][1:], *rows[1:]]
    return rows


def _is_cut_in_a_number(block: Block) -> bool:
    """Whether the file ends in a number that is shorter than any other near it."""
    if block.ended or not block.rows[-1][-1].isdigit():
        return False
    *others, last = re.findall(
        r'[^\s;|"]+' if ";" in block.rows[-1] else r'[^\s,|"]+', block.rows[-1]
    )
    return len(last) < min(map(len, others), default=0)


def _quickly(text: str, spacing: dict[int, int]) -> np.ndarray | None:
    with suppress(ValueError):
        if text:
            return np.loadtxt(text.translate(spacing).split("\n"), comments=None, ndmin=2)
    return None


def _carefully(rows: list[str], block: Block) -> np.ndarray:
    try:
        frame = parse_grid("\n".join(rows))
    except InputError as error:
        # Its messages count the rows of this frame, and the user needs the lines of the file.
        message = re.sub(r"line (\d+)", lambda n: f"line {block.lines[int(n[1]) - 1]}", str(error))
        raise Unreadable(message) from None
    if block.size is None or sorted(block.size) == sorted(frame.shape):
        return frame
    if frame.shape == (1, math.prod(block.size)):
        return frame.reshape(block.size[::-1])
    raise Unreadable(
        f"the frame that starts in line {block.lines[0]} has {frame.shape[1]}×{frame.shape[0]} "
        f"pixels, but the file states {block.size[0]}×{block.size[1]}. Export it again."
    )


def _time(headings: str) -> tuple[float, float | None]:
    """The time that the lines above a frame give, or NaN, and its unit in s if they tell it."""
    if clocks := _TIME_OF_DAY.findall(headings):
        hours, minutes, seconds, fraction = clocks[-1]
        return 3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction}"), 1.0
    for before, value, after in reversed(_TIME.findall(headings) or _BARE_TIME.findall(headings)):
        if not before or before.lower() in SECONDS:
            return _number(value), SECONDS.get((before or after).lower())
    return math.nan, None


def _number(text: str) -> float:
    return float(text.replace(",", "."))
