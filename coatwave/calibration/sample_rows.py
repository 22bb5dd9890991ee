"""Which rows of the table of samples belong to which sample."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from _coatwave_errors import InputError
from coatwave.config.regions import TOTAL
from coatwave.tables.blocks import read_blocks
from coatwave.tables.cells import listed, name_key
from coatwave.tables.columns import Block, Column, tell_columns
from coatwave.tables.gauge_columns import GaugeColumns, find_gauge_columns, named_layers
from coatwave.tables.gauge_headings import THICKNESS_WORDS, HeadingReader
from coatwave.tables.headings import Vocabulary
from coatwave.tables.sheets import Row
from inversion.calibration.inputs import MOST_SAMPLES

log = logging.getLogger("coatwave")

MOST_READINGS = 20_000  # in the whole table

_NAME = ("sample", "name", "sample name", "sample id", "specimen", "id")
_FILE = ("file", "file name", "path", "run", "run file", "phases", "phase table")
_REGION = ("region", "roi")
_USE = ("use", "set", "split", "role")
_LAYER = ("layer", "coat", "schicht")
_IS_TEST = dict.fromkeys(("", "calibrate", "calibration", "cal", "train", "training", "fit"), False)
_IS_TEST |= dict.fromkeys(("test", "testing", "validate", "validation", "check"), True)


@dataclass
class SampleRows:
    """The rows that have one name, file and region. They gauge one panel at one stage."""

    name: str
    file: Path
    region: str
    place: str  # of its first row
    is_test: bool
    rows: list[tuple[GaugeColumns, Row]] = field(default_factory=list)


@dataclass(frozen=True)
class _Labels:
    file: Column
    name: Column | None
    region: Column | None
    use: Column | None

    @property
    def meanings(self) -> dict[Column, str]:
        labels = {self.file: "file", self.name: "sample", self.region: "region", self.use: "use"}
        return {column: meaning for column, meaning in labels.items() if column}


def read_samples(path: Path, wanted: Sequence[str], layers: Sequence[str]) -> list[SampleRows]:
    """In the order of their first rows.

    `wanted` are those of the `layers` that need a column, unless there is one for the total.
    """
    reader = HeadingReader(layers)
    with_total = HeadingReader([*layers, TOTAL])
    blocks = read_blocks(path, _vocabulary(with_total, wanted))
    _check_blocks(path, blocks)
    if sum(len(block.rows) for block in blocks) > MOST_READINGS:
        raise _too_many(path)
    found = []
    for block in blocks:
        labels = _labels(block)
        named = named_layers(block, with_total, labels.meanings)
        if TOTAL in named and (layers[1:] or named == {TOTAL}):
            present = [name for name in (*wanted, TOTAL) if name in named]
            found.append((labels, find_gauge_columns(block, with_total, present, labels.meanings)))
        else:
            found.append((labels, find_gauge_columns(block, reader, wanted, labels.meanings)))
    cells = (len(g.block.rows) * len(own.values) for _, g in found for own in g.layers.values())
    if sum(cells) > MOST_READINGS:
        raise _too_many(path)
    tell_columns(str(path), [(g.block, labels.meanings | g.meanings) for labels, g in found])

    samples: dict[tuple[str, Path, str], SampleRows] = {}
    for labels, gauge in found:
        for row in _filled_down(labels, gauge):
            new = _sample(path.parent, gauge.block, labels, row)
            sample = samples.setdefault((new.name, new.file, new.region), new)
            if len(samples) > MOST_SAMPLES:
                raise _too_many(path)
            _check_same_sample(sample, new, labels, gauge.block, row)
            sample.rows.append((gauge, row))
    _refuse_mistyped_names(list(samples.values()))
    return list(samples.values())


def _refuse_mistyped_names(samples: Sequence[SampleRows]) -> None:
    """Samples in one file differ by name alone, so a mistyped name looks like a second reading."""
    for sample in samples:
        others = [other for other in samples if other.file == sample.file and other is not sample]
        if len(sample.rows) == 2 and others[1:] and all(len(one.rows) == 1 for one in others):
            gauge, row = sample.rows[1]
            if not (gauge.counter or gauge.statistic):
                raise InputError(
                    f"{gauge.block.place(row)}: an earlier sample is also named {sample.name!r}, "
                    "and all others have one row. Correct the name. If both rows are readings of "
                    "one panel, number them in a column 'reading'."
                )


def _too_many(path: Path) -> InputError:
    return InputError(
        f"{path} has more than {MOST_SAMPLES} samples or {MOST_READINGS} readings, the limit."
    )


def _vocabulary(reader: HeadingReader, wanted: Sequence[str]) -> Vocabulary:
    names: dict[str, Sequence[str]] = {"file ": _FILE, "sample ": _NAME}  # unlike a layer's name
    for name in (*wanted, TOTAL):
        names[name] = [name, f"{name} thickness", f"thickness {name}", f"thickness of {name}"]
    if len(wanted) == 1:
        names[wanted[0]] = [*names[wanted[0]], *THICKNESS_WORDS]

    def layer_of(text: str) -> str | None:
        heading = reader.read(text)
        return (heading.layer or wanted[0]) if heading else None

    return Vocabulary(names, recognise=layer_of)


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


def _labels(block: Block) -> _Labels:
    file = block.find(_FILE[0]) or block.require(*_FILE)
    name = block.find(_NAME[0]) or block.find(*_NAME)
    return _Labels(file, name, block.find(*_REGION), block.find(*_USE))


def _filled_down(labels: _Labels, gauge: GaugeColumns) -> Iterator[Row]:
    """The rows, with the labels that people write only in the first row of a panel.

    A row without a file may also be a forgotten sample, or an unlabelled mean of the whole table.
    So it continues a panel only if it has the panel's name, or a reading's number, or if all
    panels have equally many rows.
    """
    block, file = gauge.block, labels.file.index
    starts = [at for at, row in enumerate(block.rows) if row.text(file)]
    lengths = {end - at for at, end in zip(starts, [*starts[1:], len(block.rows)], strict=False)}
    names = [column.index for column in (labels.name, labels.region) if column]
    marks = [column.index for column in (gauge.counter, gauge.statistic) if column]
    repeated = {column.index for column in labels.meanings}
    repeated |= {own.units.index for own in gauge.layers.values() if own.units}
    first: Row | None = None
    for row in block.rows:
        if row.text(file):
            first = row
            yield row
            continue
        is_reading = len(lengths) == 1 or any(row.text(index) for index in (*names, *marks))
        if not (first and is_reading and all(row.text(k) in ("", first.text(k)) for k in names)):
            problem = "names no file. Give the sample's run or phase table, or remove the row"
            raise block.error(row, labels.file, problem)
        width = max(len(row.cells), len(first.cells))
        sources = (first if k in repeated and not row.text(k) else row for k in range(width))
        yield Row(row.line, tuple(source.cell(k) for k, source in enumerate(sources)))


def _sample(folder: Path, block: Block, labels: _Labels, row: Row) -> SampleRows:
    source = folder / row.text(labels.file.index).strip('"').replace("\\", "/")
    name, region, use = (
        row.text(column.index) if column else ""
        for column in (labels.name, labels.region, labels.use)
    )
    if labels.use and name_key(use) not in _IS_TEST:
        raise block.error(row, labels.use, "is neither 'calibrate' nor 'test'. Write one of them")
    name = " ".join((name or region or source.stem).split())
    return SampleRows(name, source, region, block.place(row), _IS_TEST[name_key(use)])


def _check_same_sample(
    sample: SampleRows, new: SampleRows, labels: _Labels, block: Block, row: Row
) -> None:
    if not sample.rows:
        return
    if labels.use and row.text(labels.use.index) and new.is_test != sample.is_test:
        problem = f"differs from the first row of {sample.name!r}. Give all its rows the same use"
        raise block.error(row, labels.use, problem)
    layer, (gauge, first) = block.find(*_LAYER), sample.rows[0]
    if (
        layer
        and gauge.block is block
        and row.text(layer.index) not in ("", first.text(layer.index))
    ):
        problem = "is another layer, so its rows cannot be averaged. Give each layer its own column"
        raise block.error(row, layer, problem)
