"""An uncertainty belongs to the column that it names, or else to the one that it follows."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from coatwave.config.quantities import ANGLE, PLUS_MINUS, Kind, is_everyday_unit, is_percentage
from coatwave.tables.cells import name_key, without
from coatwave.tables.columns import Block, Column

_WORDS = (
    *("std", "st dev", "std dev", "std deviation", "standard deviation", "s d", "1 sigma", "1σ"),
    *("sigma", "σ", "uncertainty", "uncertainties", "standard uncertainty", "uncert", "unc"),
    *("error", "errors", "err", "error bar", "std error", "std err", "standard error", "sem", "se"),
    *("y error", "y err", "y er", "fehler", "unsicherheit", "messunsicherheit", "stabw"),
    "standardabweichung",
)
_JOINED = re.compile(r"(?<=[a-z]{3})(stddev|stdev|std|error|err|fehler)$")  # phasestddev


def subject(column: Column) -> str | None:
    """What a column is the uncertainty of, by its heading: empty if it does not say.

    None if it is no uncertainty.
    """
    for text in (column.name, f"{column.name} ({column.unit})"):  # Phase (SD), u(phase)
        text = _JOINED.sub(r" \1", PLUS_MINUS.sub(" std ", text))
        text = re.sub(r"^[uU](?=[ _]*[(_ ]\w)", "std ", text)
        if (rest := without(_WORDS, text)) is not None:
            if not rest and text == column.name and _names_in_brackets(column):
                rest = column.unit
            return re.sub(r"^(of|in) ", "", rest)
    return None


def _names_in_brackets(column: Column) -> bool:
    return bool(column.unit) and not (is_everyday_unit(column.unit) or is_percentage(column.unit))


def find_uncertainties(
    block: Block,
    values: Mapping[Column, Sequence[str]],
    quantity: Sequence[str],
    kind: Kind,
    labels: Collection[Column | None],
) -> dict[Column, Column]:
    """For those of `values` that have one. Each comes with the names that it goes by.

    `quantity` has the words for all of them alike, such as "thickness". The columns in `labels`
    are no measurements, even where they hold numbers.
    """
    by_index = {column.index: column for column in values}
    unmeasured = {column.index for column in labels if column}
    names = {column: {name_key(name) for name in own if name} for column, own in values.items()}
    claims: dict[Column, list[tuple[bool, Column]]] = {}
    # The last measurement to the left, and the last of `values`. A single one may stand anywhere.
    follows = last_value = next(iter(values)) if len(values) == 1 else None
    for column in block.columns:
        if column.index in by_index:
            follows = last_value = by_index[column.index]
        elif (about := subject(column)) is None:
            if column.index not in unmeasured and block.has_numbers(column):
                follows = column
        else:
            column = _without_words_as_unit(column, about)
            rest = without(quantity, about)
            wanted = {name_key(about), name_key(rest or about)}
            named = [value for value in values if wanted & names[value]]
            if named or rest == "":
                owner = named[0] if len(named) == 1 else last_value
            elif about or not _has_sizes(block, column):
                owner = None
            elif not column.unit or is_percentage(column.unit):
                owner = follows
            elif not kind.size(column.unit):
                owner = None
            else:  # in a unit that only some columns can have
                owner = follows if follows and _may_be(follows, kind, quantity) else last_value
            if owner is not None and owner in values:
                claims.setdefault(owner, []).append((not about, column))
    return {value: _likeliest(block, value, own) for value, own in claims.items()}


def _without_words_as_unit(column: Column, about: str) -> Column:
    """The brackets of `SD (phase)` and `Phase (SD)` hold no unit."""
    words = name_key(column.unit) == name_key(about) or without(_WORDS, column.unit) == ""
    return replace(column, unit=column.unit_apart) if words else column


def _may_be(column: Column, kind: Kind, quantity: Sequence[str]) -> bool:
    if column.unit:
        return kind.size(column.unit) is not None
    # Of all that is measured here, only phases are angles. Many things are lengths.
    return kind is not ANGLE or without(quantity, column.name) is not None


def _has_sizes(block: Block, column: Column) -> bool:
    """Unlike a column `Error` that says 0 or `none` throughout."""
    return any(re.search("[1-9]", row.text(column.index)) for row in block.rows)


def _likeliest(block: Block, value: Column, claims: list[tuple[bool, Column]]) -> Column:
    """One that names its value goes before one that merely follows it; then the first."""
    (_, first), *others = sorted(claims, key=lambda claim: (claim[0], claim[1].index))
    if any(name_key(other.name) == name_key(first.name) for _, other in others):
        raise block.heading_error(
            f"two columns {first.name!r} could be the uncertainty of {value.heading!r}. Name in "
            "each heading what it belongs to"
        )
    return first
