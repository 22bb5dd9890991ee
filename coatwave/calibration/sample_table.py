"""The table of samples: a row for each, with its phases' file and its known thickness."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.config.quantities import LENGTH
from coatwave.tables.blocks import read_blocks
from coatwave.tables.cells import listed, name_key
from coatwave.tables.columns import Block, Column, tell_columns
from coatwave.tables.headings import Vocabulary
from coatwave.tables.sheets import Row
from coatwave.tables.uncertainties import find_uncertainties
from inversion import Layer, Stack
from inversion.calibration.inputs import MOST_SAMPLES

log = logging.getLogger("coatwave")

_NAME = ("sample", "name", "sample name", "sample id", "specimen", "id")
_FILE = ("file", "file name", "path", "run", "run file", "phases", "phase table")
_REGION = ("region", "roi")
_USE = ("use", "set", "split", "role")
_THICKNESS = ("thickness", "known thickness", "dicke", "schichtdicke")
_IS_TEST = dict.fromkeys(("", "calibrate", "calibration", "cal", "train", "training", "fit"), False)
_IS_TEST |= dict.fromkeys(("test", "testing", "validate", "validation", "check"), True)


@dataclass(frozen=True)
class Entry:
    name: str
    place: str  # the table and the line, for messages
    file: Path
    region: str  # or the sample of a phase table; may be empty
    thickness: np.ndarray  # (fitted layer), m
    thickness_std: np.ndarray  # 0 where none is stated
    is_test: bool


@dataclass(frozen=True)
class _Columns:
    file: Column
    name: Column | None
    region: Column | None
    use: Column | None
    thickness: dict[Column, Layer]
    std: dict[Column, Column]  # by its thickness

    @property
    def meanings(self) -> dict[Column, str]:
        labels = {self.file: "file", self.name: "sample", self.region: "region", self.use: "use"}
        meanings = {column: meaning for column, meaning in labels.items() if column}
        for column, layer in self.thickness.items():
            meanings[column] = f"thickness of {layer.name!r}"
            if column in self.std:
                meanings[self.std[column]] = f"uncertainty of {layer.name!r}"
        return meanings


def read_entries(path: Path, stack: Stack) -> list[Entry]:
    """In the order of the rows."""
    headings = [_headings(layer, len(stack.fitted) == 1) for layer in stack.fitted]
    by_layer = {layer.name: names for layer, names in zip(stack.fitted, headings, strict=True)}
    others = {f"{names[0]} ": names for names in (_FILE, _NAME)}  # apart from any layer's name
    blocks = read_blocks(path, Vocabulary({**others, **by_layer}))
    if sum(len(block.rows) for block in blocks) > MOST_SAMPLES:
        raise InputError(f"{path} has more than {MOST_SAMPLES} samples, the limit.")
    _check_blocks(path, blocks)
    found = [(block, _columns(block, stack, headings)) for block in blocks]
    tell_columns(str(path), [(block, columns.meanings) for block, columns in found])

    entries: dict[str, Entry] = {}
    for block, columns in found:
        for entry in _entries(path.parent, block, columns):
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
    return own + list(_THICKNESS) * alone


def _check_blocks(path: Path, blocks: list[Block]) -> None:
    """One calibration is of one coating, which blocks and sheets need not be."""
    origins = list(dict.fromkeys(block.origin for block in blocks))
    if origins[1:]:
        raise InputError(
            f"{origins[0]} and {origins[1]} both hold samples. Hide all sheets but one, or join "
            "them."
        )
    sections = [section for block in blocks for section in block.sections]
    if sections[1:]:
        log.warning(
            "%s: the blocks %s are read as one list of samples. Only a column 'use' sets samples "
            "aside for the test.",
            path,
            listed(section.title or f"from line {section.rows[0].line}" for section in sections),
        )


def _columns(block: Block, stack: Stack, headings: list[list[str]]) -> _Columns:
    file = block.find(_FILE[0]) or block.require(*_FILE)
    name = block.find(_NAME[0]) or block.find(*_NAME)
    region, use = block.find(*_REGION), block.find(*_USE)
    thickness = [block.require(*names) for names in headings]
    if len(set(thickness)) < len(thickness):
        raise block.heading_error("one column fits two layers. Give each layer its own")
    goes_by = dict(zip(thickness, headings, strict=True))
    std = find_uncertainties(block, goes_by, _THICKNESS, LENGTH, [file, name, region, use])
    return _Columns(file, name, region, use, dict(zip(thickness, stack.fitted, strict=True)), std)


def _entries(folder: Path, block: Block, columns: _Columns) -> Iterator[Entry]:
    for row in block.rows:
        if not (relative := row.text(columns.file.index)):
            problem = "names no file. Give the sample's run or phase table"
            raise block.error(row, columns.file, problem)
        source = folder / relative.strip('"').replace("\\", "/")
        name, part = (row.text(c.index) if c else "" for c in (columns.name, columns.region))
        known = [
            _thickness(block, row, column, columns.std.get(column), layer)
            for column, layer in columns.thickness.items()
        ]
        thickness, std = np.array(known).T
        name = " ".join((name or part or source.stem).split())
        is_test = _is_test(block, row, columns.use)
        yield Entry(name, block.place(row), source, part, thickness, std, is_test)


def _thickness(
    block: Block, row: Row, column: Column, std: Column | None, layer: Layer
) -> tuple[float, float]:
    assert layer.bounds is not None
    (value, spread), (low, high) = block.measurement(row, column, std, LENGTH), layer.bounds
    if math.isnan(value):
        raise block.error(row, column, "gives no thickness. Fill it in, or remove the row")
    if not low <= value <= high:
        raise block.error(
            row,
            column,
            f"is outside the bounds of {layer.name!r}, {low * 1e6:g} to {high * 1e6:g} µm. Check "
            "the unit, or widen the bounds in the recipe",
        )
    if spread < 0 or spread > value > 0:
        problem = "states an uncertainty that is not between 0 and the thickness. Check the unit"
        raise block.error(row, std or column, problem)
    return value, 0.0 if math.isnan(spread) else spread


def _is_test(block: Block, row: Row, column: Column | None) -> bool:
    word = name_key(row.text(column.index)) if column else ""
    if column and word not in _IS_TEST:
        raise block.error(row, column, "is neither 'calibrate' nor 'test'. Write one of them")
    return _IS_TEST[word]
