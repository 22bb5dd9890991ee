"""Finding the rows of headings among titles, settings and numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from coatwave.config.quantities import Kind, is_everyday_unit
from coatwave.tables.cells import is_number, is_value, name_key, split_heading, without
from coatwave.tables.sheets import Row

MOST_COLUMNS = 500
MOST_LABEL_ROWS = 12  # between the headings and the first numbers


@dataclass(frozen=True)
class Vocabulary:
    """What a reader looks for: the names of each sort of column. Every block has the first."""

    names: Mapping[str, Sequence[str]]
    kinds: Mapping[str, Kind] = field(default_factory=dict)  # of sorts that a unit gives away
    recognise: Callable[[str], str | None] | None = None  # the sort of any other heading
    _seen: dict[str, tuple[str, int] | None] = field(default_factory=dict)

    @property
    def essential(self) -> str:
        return next(iter(self.names))

    def sort_of(self, heading: str) -> tuple[str, int] | None:
        """With a count of its signs of being a heading: the very name, and a unit."""
        if heading not in self._seen:
            self._seen[heading] = self._sort_of(heading)
        return self._seen[heading]

    def _sort_of(self, heading: str) -> tuple[str, int] | None:
        name, unit = split_heading(heading)
        has_unit = is_everyday_unit(unit)
        if sort := self._by_key.get(name_key(name)) or self._by_key.get(name_key(heading)):
            return sort, 1 + has_unit
        if is_number(heading):
            return None
        for sort, kind in self.kinds.items():
            if (has_unit and kind.size(unit)) or without(self.names[sort], name) is not None:
                return sort, int(has_unit)
        other = self.recognise(heading) if self.recognise else None
        return (other, int(has_unit)) if other else None

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {name_key(name): sort for sort, names in self.names.items() for name in names}


@dataclass(frozen=True)
class Headings:
    at: int  # the index of their row
    row: Row
    first_values: int  # the index of that row
    essential: int | None  # the index of that column
    # Sorts with a number beneath, all sorts, and signs of being headings. More is likelier.
    evidence: tuple[int, int, int]

    @property
    def head_a_block(self) -> bool:
        return self.evidence[0] > 0 and self.essential is not None and len(self.row.cells) > 1


def find_headings(rows: Sequence[Row], vocabulary: Vocabulary) -> list[Headings]:
    """Those of each block. If no block is whole, the likeliest row, for a message to name."""
    rated = [found for at in range(len(rows)) if (found := _rated(rows, at, vocabulary))]
    chosen: list[Headings] = []
    for found in (one for one in rated if one.head_a_block):
        if chosen and is_value(found.row.text(chosen[-1].essential or 0)):
            continue  # a row of values, perhaps of a sample called F1
        if chosen and found.evidence[1:] == (1, 0):
            continue  # a remark that has just one of the words, such as "frequency doubled"
        if not chosen or found.at > chosen[-1].first_values:
            chosen.append(found)
        elif found.evidence >= chosen[-1].evidence and found.row.cells != chosen[-1].row.cells:
            chosen[-1] = found  # the other was a title
    return chosen or sorted(rated, key=lambda found: found.evidence, reverse=True)[:1]


def _rated(rows: Sequence[Row], at: int, vocabulary: Vocabulary) -> Headings | None:
    row = rows[at]
    if not (sorts := _sorts(row, vocabulary)):
        return None
    if at and rows[at - 1].line == row.line - 1 and "" in row.cells:
        # A cell merged over two rows of headings has its text in the upper.
        upper = {k: s for k, s in _sorts(rows[at - 1], vocabulary).items() if row.cell(k) == ""}
        width = max([len(row.cells), *(k + 1 for k in upper)])
        row = Row(
            row.line, tuple((rows[at - 1] if k in upper else row).cell(k) for k in range(width))
        )
        sorts |= upper
    if at and rows[at - 1].line == row.line - 1 and rows[at - 1].cell(0) == "":
        # A cell merged over several columns says what they hold, and this row tells them apart.
        sorts = _sorts(rows[at - 1], vocabulary) | sorts
    essential = min(
        (k for k, (sort, _) in sorts.items() if sort == vocabulary.essential), default=None
    )
    beneath = rows[at + 1 : at + 2 + MOST_LABEL_ROWS]
    numeric = {sort for k, (sort, _) in sorts.items() if any(is_number(r.text(k)) for r in beneath)}
    keys = [] if essential is None else [below.text(essential) for below in beneath]
    first = next((k for k, key in enumerate(keys) if is_value(key)), 0)
    signs = dict(sorted(sorts.values()))
    evidence = len(numeric), len(signs), sum(signs.values())
    return Headings(at, row, at + 1 + first, essential, evidence)


def _sorts(row: Row, vocabulary: Vocabulary) -> dict[int, tuple[str, int]]:
    words = (
        (index, cell)
        for index, cell in enumerate(row.cells[:MOST_COLUMNS])
        if isinstance(cell, str) and cell.strip("0123456789+-.,eE")
    )
    return {index: sort for index, cell in words if (sort := vocabulary.sort_of(cell))}
