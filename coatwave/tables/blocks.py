"""The one reader for tables of samples and of phases, as CSV or xlsx.

for block in read_blocks(path, Vocabulary({"file": ["file"], "paint": ["paint"]})):
    file, paint = block.require("file"), block.require("paint")
    for row in block.rows:
        row.text(file.index), block.number(row, paint, LENGTH)
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, pairwise, takewhile
from pathlib import Path

from _coatwave_errors import InputError
from coatwave.config.quantities import ANGLE, FREQUENCY, LENGTH, is_everyday_unit
from coatwave.tables.cells import is_file_name, is_missing, is_number, is_value, listed, name_key
from coatwave.tables.columns import Block, Column, Section
from coatwave.tables.headings import (
    MOST_COLUMNS,
    MOST_LABEL_ROWS,
    Headings,
    Vocabulary,
    find_headings,
)
from coatwave.tables.instruments import instrument_reader
from coatwave.tables.sheets import COMMENT_MARKS, Cell, Row, Sheet, read_sheets
from coatwave.tables.titles import stated_name, titles

log = logging.getLogger("coatwave")

MOST_TITLE_ROWS = 200
MOST_BLOCKS = 5000

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "summe", "mittelwert"}
# These too mark a row of units, so that they are refused and not passed over as comments.
_OTHER_UNITS = {"%", "s", "ms", "rpm", "1/min", "rad/s", "cycles", "turns", "gon", "mdeg"}


def read_blocks(path: Path, vocabulary: Vocabulary) -> list[Block]:
    """At least one. The vocabulary also tells the delimiter and the sheets."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the name and the folder.")
    try:
        sheets = [(sheet, list(sheet.rows())) for sheet in _chosen(read_sheets(path), vocabulary)]
    except InputError as error:
        raise InputError(f"{path}: {error}.") from None
    blocks = []
    for sheet, rows in sheets:
        origin = str(path) if sheet.name is None else f"{path}, sheet {sheet.name!r}"
        if reader := instrument_reader(rows[:MOST_TITLE_ROWS]):
            found = reader(origin, rows)
        else:
            found = _blocks(origin, rows, sheet.delimiter, vocabulary)
        for block in found:
            _check(block)
        blocks += [_on_sheet(b, sheet, len(found)) for b in found] if sheets[1:] else found
    return blocks


def _chosen(sheets: Sequence[Sheet], vocabulary: Vocabulary) -> list[Sheet]:
    """The text under its delimiter, or each of a workbook's sheets that holds such a table."""
    found: list[tuple[Sheet, tuple[bool, tuple[int, ...]]]] = []
    failures = []
    for sheet in sheets:
        if sheet.delimiter == " " and any(whole for _, (whole, _) in found):
            continue  # spaces would also split a title into likely words
        top: list[Row] = []
        try:
            top.extend(islice(sheet.rows(), MOST_TITLE_ROWS + MOST_LABEL_ROWS + 2))
        except InputError as error:  # which may come of the wrong delimiter
            failures.append(error)
        if instrument_reader(top):
            if sheet.name is None:
                return [sheet]
            found.append((sheet, (True, ())))
        elif headings := find_headings(top, vocabulary):
            best = max(headings, key=lambda one: one.evidence)
            if across := _turned(top, best, vocabulary):
                best = across[1]
            found.append((sheet, (best.head_a_block, best.evidence[:2])))
    if failures and (not found or sheets[0].name is not None):
        raise failures[0]
    if not found:
        expected = listed((names[0] for names in vocabulary.names.values()), most=10)
        raise InputError(f"no row of headings was found. Add one, with names such as {expected}")
    worksheets = [sheet for sheet, (whole, _) in found if whole and sheet.name is not None]
    return worksheets or [max(found, key=lambda one: one[1])[0]]


def _turned(
    rows: Sequence[Row], headings: Headings, vocabulary: Vocabulary
) -> tuple[list[Row], Headings] | None:
    """Lines as columns, if the headings run down the first column."""
    lines = [row for row in rows if row is rows[headings.at] or row.cells[1:]]
    start = next(index for index, cell in enumerate(headings.row.cells) if cell != "")
    if len(lines) > MOST_COLUMNS or any(is_number(row.text(start)) for row in lines):
        return None
    width = max(len(row.cells) for row in lines)
    if width * len(lines) > 2 * sum(len(row.cells) for row in lines):  # too ragged for a table
        return None
    turned = [Row(k + 1, tuple(row.cell(k) for row in lines)) for k in range(start, width)]
    turned = [row for row in turned if any(row.texts)]
    found = find_headings(turned, vocabulary)
    if found and found[0].at == 0 and found[0].evidence[:2] > headings.evidence[:2]:
        return turned, found[0]
    return None


def _blocks(
    origin: str, rows: list[Row], delimiter: str | None, vocabulary: Vocabulary
) -> list[Block]:
    found = find_headings(rows, vocabulary)
    if len(found) > MOST_BLOCKS:
        raise InputError(f"{origin} has more than {MOST_BLOCKS} blocks, the limit. Split it.")
    if across := _turned(rows, found[0], vocabulary):
        turned, headings = across
        block, _ = _block(origin, headings, [], turned[1:], None, turned[headings.first_values])
        return [replace(block, heading_line=found[0].row.line, across=True)]

    blocks, preambles = [], []
    units_stated: dict[tuple[Cell, ...], tuple[Column, ...]] = {}  # they hold for repeated headings
    preamble = rows[: found[0].at]
    for headings, end in zip(found, [*(one.at for one in found[1:]), len(rows)], strict=True):
        body = [row for row in rows[headings.at + 1 : end] if not _is_rule(row)]
        model = rows[min(headings.first_values, len(rows) - 1)]
        following: list[Row] = []  # the next block's titles and settings
        while end < len(rows) and body and _is_setting(body[-1], model, headings):
            following.append(body.pop())
        block, before = _block(origin, headings, preamble, body, delimiter, model)
        if not any(column.unit_apart for column in block.columns):
            columns = units_stated.get(headings.row.cells, block.columns)
            block = replace(block, columns=tuple(map(_with_unit_of, block.columns, columns)))
        units_stated[headings.row.cells] = block.columns
        blocks.append(block)
        preambles += before
        preamble = following[::-1]
    names = iter(titles(preambles))
    return [
        replace(block, sections=tuple(replace(s, title=next(names)) for s in block.sections))
        for block in blocks
    ]


def _with_unit_of(column: Column, other: Column) -> Column:
    return replace(column, unit=other.unit, unit_apart=other.unit_apart)


def _block(
    origin: str,
    headings: Headings,
    preamble: list[Row],
    body: list[Row],
    delimiter: str | None,
    model: Row,
) -> tuple[Block, list[list[Row]]]:
    """Without titles as yet, but with the rows of text before each of its sections.

    `model` is its first row of values.
    """
    heading = headings.row
    start = next(index for index, cell in enumerate(heading.cells) if cell != "")
    labels = _label_rows([row for row in body if row.line < model.line], start, delimiter)
    units = next(filter(_holds_units, labels), Row(0, ()))
    if preamble and not units.cells and _is_row_of_units(preamble[-1]):
        *preamble, units = preamble
    body = [row for row in body[len(labels) :] if row.cells not in (heading.cells, units.cells)]
    labels = [row for row in labels if row is not units and row.cells != heading.cells]
    subtitles = [row for row in labels if _is_title(row, start, True, delimiter)]
    labels = [row for row in labels if row not in subtitles]
    above = preamble[-1] if preamble and delimiter != " " else Row(0, ())
    columns = _columns(heading, units, labels, above)

    sections, before = _sections(origin, body, start, delimiter, bool(subtitles))
    before[:1] = [[*preamble, *subtitles, *text] for text in before[:1]]
    spanned = _spanned(columns, units, labels)
    block = Block(origin, heading.line, columns, tuple(sections), delimiter, spanned=spanned)
    _check_width(block, max([len(heading.cells), *(column.index + 1 for column in spanned)]))
    return block, before


def _label_rows(rows: list[Row], start: int, delimiter: str | None) -> list[Row]:
    """Units and comments under the headings, as Origin writes them, among the rows over the values.

    Any other row there is one of values that lacks some, and must be refused as such.
    """
    has_units = any(_holds_units(row) and not any(map(is_number, row.texts)) for row in rows)

    def is_label(row: Row) -> bool:
        numbers = [text for text in row.texts if is_number(text)]
        if row.cell(start) == "" and numbers[:2] == ["1", "2"]:  # readings under a merged heading
            return all(text.isdecimal() for text in numbers)
        if row.cell(start) == "":  # samples may be called 60 µm, or 1 and 2
            return all(text.endswith("m") or (has_units and text.isdecimal()) for text in numbers)
        is_title = _is_title(row, start, True, delimiter)
        return is_title or (has_units and not numbers)

    return list(takewhile(is_label, rows))


def _columns(heading: Row, units: Row, labels: list[Row], above: Row) -> tuple[Column, ...]:
    columns, spanning = [], ""
    for index, text in enumerate(heading.texts[: MOST_COLUMNS + 1]):
        spanning = above.text(index) or spanning
        if text:
            column = Column.headed(index, text, _unit_in(units.text(index)))
            below = tuple(row.text(index) for row in labels)
            columns.append(replace(column, below=below, above=spanning))
    return tuple(columns)


def _spanned(columns: Sequence[Column], units: Row, labels: list[Row]) -> tuple[Column, ...]:
    headed = {column.index: column for column in columns}
    width = min(max((len(row.cells) for row in labels), default=0), MOST_COLUMNS)
    spanned, left = [], None
    for index in range(width):
        below = tuple(row.text(index) for row in labels)
        if index in headed:
            left = headed[index]
        elif left and any(below):
            unit = _unit_in(units.text(index)) or left.unit_apart
            spanned.append(replace(Column.headed(index, left.heading, unit), below=below))
    return tuple(spanned)


def _sections(
    origin: str, body: list[Row], start: int, delimiter: str | None, subtitled: bool
) -> tuple[list[Section], list[list[Row]]]:
    groups: list[tuple[list[Row], list[Row]]] = []  # the text before, and the rows
    text: list[Row] = []
    starts_with_numbers = any(is_number(row.text(start)) for row in body[:MOST_LABEL_ROWS])
    # Some files have an empty line after every row.
    spacing = min((b.line - a.line for a, b in pairwise(body)), default=1)
    for row in body:
        if _is_title(row, start, starts_with_numbers, delimiter):
            text.append(row)
        elif groups and not text and row.line == groups[-1][1][-1].line + spacing:
            groups[-1][1].append(row)
        else:
            groups.append((text, [row]))
            text = []
    if ending := [row.line for row in text if not _is_remark(row)]:
        log.warning("%s: left out as text under the table: line %s.", origin, listed(ending))
    sections, before, last_line = [], [], -spacing
    for text, rows in groups:
        set_off = subtitled or (text or rows)[0].line > last_line + spacing
        last_line = rows[-1].line
        while rows and _is_summary(rows[-1], rows):
            log.warning(
                "%s: line %d is left out as a summary of the others.", origin, rows.pop().line
            )
        if rows:
            sections.append(Section(tuple(rows), set_off=set_off))
            before.append(text)
    return sections, before


def _is_title(row: Row, start: int, starts_with_numbers: bool, delimiter: str | None) -> bool:
    filled = [text for text in row.texts if text]
    has_words = re.search(r"[^\W\d_eE]", filled[0]) and not is_missing(filled[0])
    alone = len(filled) == 1 and len(row.cells) <= start + 1 and not is_file_name(filled[0])
    if _is_remark(row) or (alone and has_words):
        return True
    if starts_with_numbers and has_words and not is_number(filled[0]) and row.cell(start) != "":
        is_summary = name_key(filled[0]) in _SUMMARIES
        return bool(stated_name(row)) or (delimiter == " " and not is_summary)
    return False


def _is_setting(row: Row, model: Row, headings: Headings) -> bool:
    """A title, or a line such as `Temperature,23`, unlike the row of values `model`."""
    filled = [text for text in row.texts if text]
    if name_key(filled[0]) in _SUMMARIES:
        return False
    if stated_name(row) and len(filled) <= 2:
        return True
    if is_value(row.text(headings.essential or 0)) and filled[1:]:
        return False
    in_place = [row.text(index) for index, text in enumerate(model.texts) if is_value(text)]
    has_words = any(text[:1].isalpha() and not is_missing(text) for text in in_place)
    return has_words or not any(map(is_value, in_place))


def _on_sheet(block: Block, sheet: Sheet, count: int) -> Block:
    """One of several sheets names its sections."""
    alone = count == len(block.sections) == 1
    sections = (
        replace(section, title=f"{sheet.name} {'' if alone else section.title}".strip())
        for section in block.sections
    )
    return replace(block, sections=tuple(sections))


def _check(block: Block) -> None:
    if block.columns and block.columns[-1].index >= MOST_COLUMNS:
        raise block.heading_error(f"there are over {MOST_COLUMNS} columns, the limit. Remove some")
    if not block.rows:
        raise block.heading_error("there are no rows under the headings. Add the values")
    for column in block.columns:
        stated = (column.unit, column.unit_apart)
        if stated[0] != stated[1] and all(map(is_everyday_unit, stated)):
            one, other = ([k.size(unit) for k in (LENGTH, FREQUENCY, ANGLE)] for unit in stated)
            if one != other:
                raise block.heading_error(
                    f"{column.heading!r} is also said to be in {column.unit_apart!r}. Remove the "
                    "wrong unit"
                )


def _check_width(block: Block, width: int) -> None:
    """Cells would slip into the wrong columns: between spaces, an empty one leaves no trace."""
    for row in block.rows:
        too_many = block.delimiter in (",", " ") and len(row.cells) > width
        if too_many or (block.delimiter == " " and len(row.cells) < width):
            raise InputError(
                f"{block.place(row)}: there are {len(row.cells)} cells under {width} headings. "
                "Separate the columns by semicolons if a cell is empty, or has a comma or a space."
            )


def _unit_in(text: str) -> str:
    return text.strip("#[]() -").removeprefix("in ")


def _holds_units(row: Row) -> bool:
    units = [_unit_in(text) for text in row.texts]
    return any(is_everyday_unit(unit) or unit in _OTHER_UNITS for unit in units)


def _is_row_of_units(row: Row) -> bool:
    """Surely so: over the headings, one unit may as well be a setting's."""
    return sum(is_everyday_unit(_unit_in(text)) for text in row.texts) > 1


def _is_summary(row: Row, rows: Sequence[Row]) -> bool:
    """Unless a sample is called so, which then has several rows."""
    label = next(filter(None, row.texts))
    return name_key(label) in _SUMMARIES and sum(label in other.cells for other in rows) == 1


def _is_rule(row: Row) -> bool:
    return not "".join(row.texts).strip("-=:_`*")


def _is_remark(row: Row) -> bool:
    """A sample may well be named #1."""
    return row.text(0).startswith(COMMENT_MARKS) and not any(map(is_number, row.texts))
