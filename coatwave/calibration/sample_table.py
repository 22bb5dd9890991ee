"""The table of samples: a row for each, with its phases' file and its known thickness."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.tables.cells import Units, name_key, split_number
from coatwave.tables.columns import LENGTH, Column, Row, Table, read_table
from inversion import Layer, Stack
from inversion.calibration.inputs import MOST_SAMPLES

log = logging.getLogger("coatwave")

_NAME = ("sample", "name", "sample name", "sample id", "specimen", "id")
_FILE = ("file", "file name", "path", "run", "run file", "phases", "phase table")
_REGION = ("region", "roi")
_USE = ("use", "set", "split", "role")
_STD = ("std", "sd", "sigma", "σ", "uncertainty")
_IS_TEST = dict.fromkeys(("", "calibrate", "calibration", "cal", "train", "training", "fit"), False)
_IS_TEST |= dict.fromkeys(("test", "testing", "validate", "validation", "check"), True)
_PERCENT = Units("uncertainty", "%", {"%": 0.01})


@dataclass(frozen=True)
class Entry:
    name: str
    place: str  # the table and the line, for messages
    file: Path
    region: str  # or the sample of a phase table; may be empty
    thickness: np.ndarray  # (fitted layer), m
    thickness_std: np.ndarray  # 0 where none is stated
    is_test: bool


def read_entries(path: Path, stack: Stack) -> list[Entry]:
    """In the order of the rows."""
    alone = len(stack.fitted) == 1
    headings = [_headings(layer, alone) for layer in stack.fitted]
    table = read_table(path, [_FILE[0], *(h for hs in headings for h in hs), *_NAME, *_FILE[1:]])
    if len(table.rows) > MOST_SAMPLES:
        raise InputError(f"{table.origin} has more than {MOST_SAMPLES} samples, the limit.")
    file = table.find(_FILE[0]) or table.require(*_FILE)
    name = table.find(_NAME[0]) or table.find(*_NAME)
    region, use = table.find(*_REGION), table.find(*_USE)
    thickness = [table.require(*names) for names in headings]
    std = [table.find(*_std_headings(names, alone)) for names in headings]
    _mention_unused(table, [file, name, region, use, *thickness, *std])

    entries: dict[str, Entry] = {}
    for row in table.rows:
        if not (relative := table.text(row, file)):
            raise table.error(row, file, "names no file. Give the sample's run or phase table")
        source = path.parent / relative.strip('"').replace("\\", "/")
        part = table.text(row, region) if region else ""
        known = [_thickness(table, row, *one) for one in zip(thickness, stack.fitted, strict=True)]
        entry = Entry(
            " ".join(((table.text(row, name) if name else "") or part or source.stem).split()),
            f"{table.origin}, line {row.line}",
            source,
            part,
            np.array(known),
            np.array([_std(table, row, *one) for one in zip(std, thickness, known, strict=True)]),
            _is_test(table, row, use),
        )
        if entry.name in entries:
            raise InputError(
                f"{entry.place}: an earlier sample is also named {entry.name!r}. Give each its "
                "own name, in a column 'sample'."
            )
        entries[entry.name] = entry
    return list(entries.values())


def _headings(layer: Layer, alone: bool) -> list[str]:
    name = layer.name
    own = [name, f"{name} thickness", f"thickness {name}", f"thickness of {name}"]
    return own + ["thickness", "known thickness"] * alone


def _std_headings(headings: list[str], alone: bool) -> list[str]:
    after = [f"{heading} {word}" for heading in headings for word in _STD]
    return after + [f"{word} {headings[0]}" for word in _STD] + list(_STD) * alone


def _mention_unused(table: Table, used: list[Column | None]) -> None:
    """A misspelt heading would else drop an uncertainty or a split unnoticed."""
    indices = {column.index for column in used if column}
    if unused := [repr(c.heading[:40]) for c in table.columns if c.index not in indices]:
        log.warning("%s: these columns are not used: %s.", table.origin, ", ".join(unused[:20]))


def _thickness(table: Table, row: Row, column: Column, layer: Layer) -> float:
    assert layer.bounds is not None
    value, (low, high) = table.number(row, column, LENGTH), layer.bounds
    if math.isnan(value):
        raise table.error(row, column, "gives no thickness. Fill it in, or remove the row")
    if not low <= value <= high:
        raise table.error(
            row,
            column,
            f"is outside the bounds of {layer.name!r}, {low * 1e6:g} to {high * 1e6:g} µm. Check "
            "the unit, or widen the bounds in the recipe",
        )
    return value


def _std(table: Table, row: Row, column: Column | None, of: Column, thickness: float) -> float:
    if column is None:
        return 0.0
    number = split_number(table.text(row, column))
    if number and number.unit == "%":
        value = number.value / 100 * thickness
    elif column.unit == "%":
        value = table.number(row, column, _PERCENT) * thickness
    else:
        value = table.number(row, column, LENGTH, of.unit)
    if value < 0 or value > thickness > 0:
        raise table.error(row, column, "is not between 0 and the thickness. Check the unit")
    return 0.0 if math.isnan(value) else value


def _is_test(table: Table, row: Row, column: Column | None) -> bool:
    word = name_key(table.text(row, column)) if column else ""
    if column and word not in _IS_TEST:
        raise table.error(row, column, "is neither 'calibrate' nor 'test'. Write one of them")
    return _IS_TEST[word]
