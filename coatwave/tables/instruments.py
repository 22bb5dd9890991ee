"""Exports with a layout of their own: LabOne's sweeps and LabVIEW's measurement files."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

from _coatwave_errors import InputError
from coatwave.config.quantities import split_number
from coatwave.tables.cells import is_missing, is_number, split_heading
from coatwave.tables.columns import Block, Column, Section
from coatwave.tables.sheets import Row

_LABONE_UNITS = {"frequency": "Hz", "phase": "rad", "phasestddev": "rad"}
_LABONE_FIRST_VALUE = 4  # after chunk, timestamp, size and fieldname
_END_OF_HEADER = "***End_of_Header***"
_LABVIEW_TITLES = ("UUT_Name", "UUT_S/N", "Test_Name", "Notes")


def instrument_reader(top: Sequence[Row]) -> Callable[[str, list[Row]], list[Block]] | None:
    """For a file that starts with these rows. The reader takes the origin and all rows."""
    if any(map(_is_labone_heading, top)):
        return _labone_blocks
    tags = {row.text(0) for row in top}
    if _END_OF_HEADER in tags and tags & {"X_Value", "Y_Unit_Label"}:
        return _labview_blocks
    return None


def _number(text: str) -> float:
    return number.value if (number := split_number(text)) else math.nan


def _is_labone_heading(row: Row) -> bool:
    return (row.text(0).casefold(), row.text(1).casefold()) == ("chunk", "timestamp")


def _labone_blocks(origin: str, rows: list[Row]) -> list[Block]:
    """Each chunk is a sweep. It has a line for each field, or else a column."""
    heading = next(filter(_is_labone_heading, rows))
    body = [row for row in rows if row.line > heading.line and any(map(is_number, row.texts[2:]))]
    if not body:
        raise InputError(f"{origin} holds no sweep. Save it again when the sweep has run.")
    fields = [text.casefold() for text in heading.texts]
    if "dio" in fields:
        raise InputError(
            f"{origin} holds a demodulator's samples, whose 'phase' is that of the oscillator. "
            "Save a sweep from LabOne's Sweeper."
        )
    if "fieldname" not in fields:
        chunks = groupby(body, key=lambda row: row.text(0))
        sections = tuple(Section(tuple(own), f"chunk {chunk}") for chunk, own in chunks)
        return [Block(origin, heading.line, _labone_columns(fields), sections)]
    sweeps: list[dict[str, Row]] = []
    current: dict[str, dict[str, Row]] = {}
    for row in body:
        chunk, field = row.text(0), row.text(_LABONE_FIRST_VALUE - 1).casefold()
        if chunk not in current or field in current[chunk]:  # joined files count from 0 again
            current[chunk] = {}
            sweeps.append(current[chunk])
        current[chunk][field] = row
    return [_labone_sweep(origin, sweep) for sweep in sweeps]


def _labone_sweep(origin: str, fields: dict[str, Row]) -> Block:
    first = next(iter(fields.values()))
    size = len(first.cells) - _LABONE_FIRST_VALUE
    for row in fields.values():
        count = max(len(row.cells) - _LABONE_FIRST_VALUE, 0)
        if count != size or _number(row.text(2)) != size:
            raise InputError(
                f"{origin}, line {row.line}: there are {count} values in a sweep of "
                f"{first.text(2)[:20] or 'no size'}. The file is damaged: save it again."
            )
    if spread := fields.get("phasestddev"):  # which is 0 or nan if nothing was averaged
        cells = ("" if _number(text) == 0 else text for text in spread.texts)
        fields["phasestddev"] = Row(spread.line, tuple(cells))
    places = range(_LABONE_FIRST_VALUE, _LABONE_FIRST_VALUE + size)
    points = tuple(Row(k + 1, tuple(row.cell(k) for row in fields.values())) for k in places)
    columns, sections = _labone_columns(list(fields)), (Section(points, f"chunk {first.text(0)}"),)
    marks = "," if any("," in text for point in points for text in point.texts) else "."
    return Block(origin, first.line, columns, sections, decimal_mark=marks, across=True)


def _labone_columns(fields: list[str]) -> tuple[Column, ...]:
    columns = [Column.headed(k, name, _LABONE_UNITS.get(name, "")) for k, name in enumerate(fields)]
    if "frequency" not in fields:  # the grid is whatever was swept
        columns = [replace(c, name="frequency") if c.name == "grid" else c for c in columns]
    return tuple(columns)


def _labview_blocks(origin: str, rows: list[Row]) -> list[Block]:
    """A segment is a header of tags, the headings from `X_Value` on, and rows of numbers."""
    segments: list[tuple[dict[str, Row], Row, list[Row]]] = []
    tags: dict[str, Row] = {}
    in_header = True
    for before, row in pairwise([Row(0, ()), *rows]):
        tag = row.text(0)
        renamed = before.text(0) == _END_OF_HEADER and "Y_Unit_Label" in tags
        if tag == "X_Value" or renamed:
            segments.append((dict(tags), row, []))
            in_header = False
        elif tag.lstrip("*")[:1].isalpha() and not is_missing(tag):
            tags[tag], in_header = row, True  # a tag holds until it is given again
        elif not in_header:
            segments[-1][2].append(row)
        elif is_number(tag):
            raise InputError(f"{origin}, line {row.line}: these values have no headings. Mend it.")
    if in_header:
        raise InputError(f"{origin} ends within a header. The file is damaged: save it again.")
    return [_labview_segment(origin, *segment) for segment in segments]


def _labview_segment(origin: str, tags: dict[str, Row], heading: Row, rows: list[Row]) -> Block:
    def tag(name: str, index: int = 1) -> str:
        return tags[name].text(index) if name in tags else ""

    # Without a column of comments, this is the first index past the channels.
    comment = [*heading.texts, "Comment"].index("Comment")
    spilt = (row for row in rows if row.cells[comment + 1 :] and is_number(row.text(comment)))
    if wrong := tags["Y_Unit_Label"] if tag("Y_Unit_Label", comment) else next(spilt, None):
        raise InputError(f"{origin}, line {wrong.line} has more cells than channels. Mend it.")
    columns = []
    for index, text in enumerate(heading.texts):
        if index and text != "X_Value":
            columns.append(Column.headed(index, text, tag("Y_Unit_Label", index)))
        else:  # tags stand over their channel, which is to the right of its X values
            column = Column.headed(index, text, tag("X_Unit_Label", index + 1))
            swept = tag("X_Dimension", index + 1).casefold().startswith("frequency")
            unit = column.unit or split_heading(tag("X_Dimension", index + 1))[1]
            columns.append(replace(column, name="frequency", unit=unit) if swept else column)

    # Under a single header, segments of the stated length follow each other without a gap.
    stated = _number(tag("Samples"))
    length = int(stated) if 2 <= stated <= len(rows) and not len(rows) % stated else len(rows) or 1
    if not any(row.text(0) for row in rows):
        start, step = _number(tag("X0")), _number(tag("Delta_X"))
        rows = [Row(r.line, (start + k % length * step, *r.cells[1:])) for k, r in enumerate(rows)]
    sections = []
    for first in range(0, len(rows), length):
        own = tuple(rows[first : first + length])
        title = own[0].text(comment) or next(filter(None, map(tag, _LABVIEW_TITLES)), "")
        sections.append(Section(own, title[:80] if own[1:] else "", set_off=False))
    headed = tuple(column for column in columns if column.heading)
    return Block(origin, heading.line, headed, tuple(sections), None, tag("Decimal_Separator"))
