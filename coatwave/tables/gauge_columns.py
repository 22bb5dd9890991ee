"""Which columns of a gauge's table hold each layer's readings, statistics and units."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from _coatwave_errors import InputError
from coatwave.config.quantities import LENGTH, is_everyday_unit
from coatwave.tables.cells import is_number, listed, name_key, split_heading
from coatwave.tables.columns import Block, Column
from coatwave.tables.gauge_headings import (
    COATING_WORDS,
    THICKNESS_WORDS,
    Heading,
    HeadingReader,
    Statistic,
    statistic_named,
)
from coatwave.tables.uncertainties import find_uncertainties, subject

_ABOUT_THE_GAUGE = ("gauge", "gage", *THICKNESS_WORDS, *COATING_WORDS)  # as in `gauge error`
_COUNTERS = ("#", "no", "nr", "index")


@dataclass(frozen=True)
class LayerColumns:
    values: Mapping[Column, Statistic]  # from left to right
    uncertainty: Column | None  # the gauge's own
    units: Column | None


@dataclass(frozen=True)
class GaugeColumns:
    block: Block  # each of its columns has its whole heading, even one from under a merged cell
    layers: Mapping[str, LayerColumns]
    counter: Column | None  # numbers the readings, where each has a row
    statistic: Column | None  # says `Mean` or `Max` in rows that are no readings

    @property
    def meanings(self) -> dict[Column, str]:
        found = {self.statistic: "kind of value", self.counter: "number of the reading"}
        for name, own in self.layers.items():
            found |= {column: f"{what.value} of {name!r}" for column, what in own.values.items()}
            found |= {own.uncertainty: f"uncertainty of {name!r}", own.units: "unit"}
        return {column: meaning for column, meaning in found.items() if column}


def find_gauge_columns(
    block: Block, reader: HeadingReader, wanted: Sequence[str], labels: Collection[Column]
) -> GaugeColumns:
    """For each of the `wanted` layers. The `labels` are the columns that name the sample."""
    taken = {column.index for column in labels}
    whole = dict(_whole_headings(block, reader, taken))
    block = replace(block, columns=tuple(whole))
    free = [column for column in whole if column.index not in taken]
    counter = next((column for column in free if _counts_rows(block, column, whole[column])), None)
    headings = {c: heading for c in free if (heading := whole[c]) and c is not counter}
    units = _unit_columns(block, taken)
    owners = _owners(block, headings, reader, wanted, units)
    values = {
        name: _values(block, name, {c: headings[c] for c in owners if owners[c] == name})
        for name in wanted
    }
    used = [column for own in values.values() for column in own]
    _refuse_unheaded_numbers(block, used)

    firsts = {name: next(iter(own)) for name, own in values.items()}
    rest = [column for column in whole if column not in used or column in firsts.values()]
    uncertainties = find_uncertainties(
        replace(block, columns=tuple(rest)),
        {column: [name, column.name] for name, column in firsts.items()},
        _ABOUT_THE_GAUGE,
        LENGTH,
        [*labels, counter, *(c for c in owners if c not in used and subject(c) is None)],
    )
    layers = {
        name: LayerColumns(own, uncertainties.get(firsts[name]), _nearest(units, firsts[name]))
        for name, own in values.items()
    }
    statistic = next((c for c in free if c not in used and _names_means(block, c)), counter)
    return GaugeColumns(block, layers, counter, statistic)


def named_layers(block: Block, reader: HeadingReader, labels: Collection[Column]) -> set[str]:
    """What the headings of thickness are about. An empty name stands for any that names nothing."""
    whole = _whole_headings(block, reader, {column.index for column in labels})
    return {
        heading.layer
        for _, heading in whole
        if heading and heading.statistic in (None, Statistic.MEAN)
    }


def _whole_headings(
    block: Block, reader: HeadingReader, labels: Collection[int]
) -> list[tuple[Column, Heading | None]]:
    """Each column, renamed by what stands over and under its heading, and what all that says."""
    first = block.columns[0]
    title = first.above if first.index in labels else ""
    over = [reader.read(column.above) for column in block.columns if column.above != title]
    # The row above may as well hold settings, such as `Operator, Max`.
    has_upper_row = any(h and (h.has_subject or (h.statistic and not title)) for h in over)
    merged = {column.heading for column in block.spanned}
    found: list[tuple[Column, Heading | None]] = []
    for column in sorted((*block.columns, *block.spanned), key=lambda column: column.index):
        if column.index in labels:
            found.append((column, None))
            continue
        # Under a heading of one column, other words are a comment, as Origin writes it.
        below = [t for t in column.below if t and (column.heading in merged or reader.read(t))]
        texts = [column.heading, *below]
        if has_upper_row and column.above not in ("", title, column.heading):
            own, both = _read(reader, texts), _read(reader, [column.above, *texts])
            if both or (not own.has_subject if own else subject(column) == ""):
                texts.insert(0, column.above)
        heading = _read(reader, texts)
        if texts[1:]:
            names, units = zip(*map(split_heading, texts), strict=True)
            unit = next(filter(None, reversed(units)), column.unit_apart)
            column = replace(column, heading=" ".join(texts), name=" ".join(names), unit=unit)
        if heading:
            column = replace(column, unit=heading.unit or column.unit_apart)
        found.append((column, heading))
    return found


def _read(reader: HeadingReader, texts: Sequence[str]) -> Heading | None:
    found: Heading | None = Heading()
    for text in texts:
        part = reader.read(text)
        found = found.joined(part) if found and part else None
    return found


def _counts_rows(block: Block, column: Column, heading: Heading | None) -> bool:
    """`Reading #` does. A column `Reading` may count the readings, or hold them."""
    if heading != Heading(says_reading=True):
        return column.heading.casefold().strip(".") in _COUNTERS
    is_marked = "#" in column.heading or name_key(column.heading).endswith(("no", "nr", "number"))
    first = block.rows[0].text(column.index)
    return not column.unit and (is_marked or first == "1" or not is_number(first))


def _names_means(block: Block, column: Column) -> bool:
    return any(statistic_named(row.text(column.index)) is Statistic.MEAN for row in block.rows)


def _unit_columns(block: Block, labels: Collection[int]) -> list[Column]:
    """They are known by their cells. A column `Unit` may as well hold serial numbers."""
    headed = {column.index: column for column in block.columns}
    return [
        headed.get(index) or Column(index, f"column {index + 1}", "", "")
        for index, text in enumerate(block.rows[0].texts)
        if index not in labels and text and is_everyday_unit(text) and LENGTH.size(text)
        # The single letter m may be anything, such as an operator's initial.
        if len(text) > 1 or (index in headed and name_key(headed[index].name).startswith("unit"))
    ]


def _nearest(units: Sequence[Column], value: Column) -> Column | None:
    """A unit follows its values, unless none does."""
    return next((c for c in units if c.index > value.index), units[-1] if units else None)


def _owners(
    block: Block,
    headings: Mapping[Column, Heading],
    reader: HeadingReader,
    wanted: Sequence[str],
    units: Collection[Column],
) -> dict[Column, str]:
    """The layer that each column is about, if any. A bare `SD` is about the column before it."""
    owners: dict[Column, str] = {}
    left = ""  # the layer of the column to the left
    for column in block.columns:
        if column in units:
            continue
        if (heading := headings.get(column)) is None:
            left = ""
        elif heading.layer:
            left = heading.layer
        elif heading.has_subject:
            is_clear = len(wanted if heading.says_thickness else reader.layers) == 1
            left = wanted[0] if is_clear else ""
        elif len(reader.layers) == 1 and heading.statistic is not Statistic.SD:
            left = wanted[0]
        if left:
            owners[column] = left
    for name in wanted:
        unnamed = [
            column.heading
            for column, heading in headings.items()
            if column not in owners and heading.statistic in (None, Statistic.MEAN)
        ]
        if name not in owners.values() and unnamed and reader.layers[1:]:
            raise block.heading_error(
                f"there is no column {name!r}, and {listed(unnamed)} could be one layer or all of "
                "them together. Put the layer's name in the heading"
            )
    return owners


def _values(block: Block, layer: str, own: Mapping[Column, Heading]) -> dict[Column, Statistic]:
    """The columns of one layer that are read, and as what."""
    numbered = [c for c, h in own.items() if h.number and not h.statistic]
    plain = [c for c, h in own.items() if not h.number and not h.statistic]
    means = [c for c, h in own.items() if h.statistic is Statistic.MEAN]
    # Where a heading says what it holds, `Value` and `T1` are of something else.
    if any(own[c].has_subject for c in plain):
        numbered = [c for c in numbered if own[c].has_subject or own[c].says_reading]
    if numbered or means or any(own[c].has_subject for c in plain):
        plain = [c for c in plain if own[c].has_subject or c.unit]
    if numbered[1:]:  # one more column can only be their mean, which is checked later
        plain, means = [], plain + means
    readings = plain + numbered
    numbers = [own[c].number for c in numbered]
    if not (plain or means or numbered[1:]):  # one reading alone suggests others, not understood
        raise _no_thickness(block, layer, own)
    if means[1:] or (plain and readings[1:]) or len(set(numbers)) < len(numbers):
        raise block.heading_error(
            f"{listed(c.heading for c in own if c in readings + means)} could each be the "
            f"thickness of {layer!r}. Rename or remove all but one. If they are readings to be "
            f"averaged, number them: '{layer} 1', '{layer} 2'"
        )
    found = dict.fromkeys(readings, Statistic.READING) | dict.fromkeys(means, Statistic.MEAN)
    if means or readings[1:]:  # beside a single value, SD is its uncertainty and Min a limit
        for statistic in (Statistic.SD, Statistic.MIN, Statistic.MAX, Statistic.COUNT):
            columns = [c for c, h in own.items() if h.statistic is statistic]
            if columns[1:]:
                raise block.heading_error(
                    f"{listed(c.heading for c in columns)} could each be the {statistic.value} of "
                    f"{layer!r}. Rename or remove all but one"
                )
            found |= dict.fromkeys(columns, statistic)
    return {column: found[column] for column in own if column in found}


def _no_thickness(block: Block, layer: str, own: Collection[Column]) -> InputError:
    merged = {column.index for column in block.spanned}
    unclear = [c.heading for c in block.columns if c in own or {c.index, c.index + 1} & merged]
    if not unclear:
        return block.missing(layer)
    return block.heading_error(
        f"it is not clear which of {listed(unclear)} is the thickness of {layer!r}. Add or name a "
        f"column '{layer} mean', or number the readings: '{layer} 1', '{layer} 2'"
    )


def _refuse_unheaded_numbers(block: Block, used: Collection[Column]) -> None:
    """A heading may be merged over several columns, with nothing under it to tell them apart."""
    headed = {column.index for column in block.columns}
    for column in used:
        beside = column.index + 1
        if beside not in headed and all(is_number(row.text(beside)) for row in block.rows):
            raise block.heading_error(
                f"{column.heading!r} and column {beside + 1}, which has no heading, could each be "
                "the thickness. Give each column a heading, such as 'Reading 1' and 'Reading 2'"
            )
