"""Which columns of a block hold phases, and the frequency, uncertainty and name of each."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from coatwave.config.quantities import ANGLE, FREQUENCY, is_everyday_unit
from coatwave.tables.cells import listed, name_key, without
from coatwave.tables.columns import Block, Column
from coatwave.tables.headings import Vocabulary
from coatwave.tables.uncertainties import find_uncertainties, subject

log = logging.getLogger("coatwave")

# A column's own name, then the others that it goes by.
_FREQUENCY = ("frequency", "freq", "f", "frequenz", "modulation frequency", "lock-in frequency")
_PHASE = (
    *("phase", "phi", "φ", "ϕ", "theta", "θ", "phase angle", "phase shift", "phase lag"),
    *("phases", "phasen", "phasenwinkel", "phasenverschiebung"),
)
_SAMPLE = ("sample", "sample name", "sample id", "specimen", "part", "probe", "name")
VOCABULARY = Vocabulary(
    {"frequency": _FREQUENCY, "phase": _PHASE, "sample": _SAMPLE},
    {"phase": ANGLE, "frequency": FREQUENCY},
)

# Words that make a column something else than a sample's phase, or than the light's frequency.
_NOT_MEASURED = (
    *("ref", "reference", "fit", "fitted", "model", "theory", "residual", "raw", "offset"),
    *("min", "max", "var", "variance", "ci", "noise", "setpoint", "pwr", "tan", "sin", "cos"),
)
_NOT_MODULATION = re.compile(
    r"[√^]|1 ?/ ?f|sqrt|(?<![a-z])(root|log|ln|angular|sampling|frame|rate)(?![a-z])", re.IGNORECASE
)
_OTHER_QUANTITIES = (
    *("amplitude", "amp", "ampl", "magnitude", "mag", "r", "x", "y", "re", "im", "real", "imag"),
    *("signal", "gain", "voltage", "current", "power", "time", "date", "index", "point", "snr"),
    *("temperature", "temp", "thickness", "period", "count", "comment"),
    *("in phase", "quadrature"),
)


@dataclass(frozen=True)
class Curve:
    """The columns that hold phase against frequency."""

    frequency: Column
    phase: Column
    std: Column | None
    name: str  # empty for a block's only curve, unless a label row names it


def sample_column(block: Block) -> Column | None:
    column = block.find(_SAMPLE[0]) or block.find(*_SAMPLE)
    return column if column and any(row.text(column.index) for row in block.rows) else None


def find_curves(block: Block, sample: Column | None) -> list[Curve]:
    """Empty if the block has no phases."""
    values = [c for c in block.columns if c != sample and subject(c) is None]
    frequencies = _frequency_columns(values)
    if not frequencies:
        raise block.missing("frequency")
    phases = _phase_columns(block, [c for c in values if c not in frequencies])
    names = _names(phases)
    goes_by = {c: [c.name, name, _own_name(c)] for c, name in zip(phases, names, strict=True)}
    stds = find_uncertainties(block, goes_by, _PHASE, ANGLE, [sample])
    return [
        Curve(_frequency_of(block, phase, phases, frequencies), phase, stds.get(phase), name)
        for phase, name in zip(phases, names, strict=True)
    ]


def _plainest(columns: list[Column], names: Sequence[str]) -> list[Column]:
    """Those with the very name and their numbered copies, as `Phase` and `Phase.1`; or else all."""
    for wanted in (names[:1], names):
        keys = {name_key(name) for name in wanted}
        if any(name_key(column.name) in keys for column in columns):
            return [c for c in columns if name_key(c.name).rstrip("0123456789") in keys]
    return columns


def _frequency_columns(columns: list[Column]) -> list[Column]:
    columns = [c for c in columns if not (_NOT_MODULATION.search(c.name) or ANGLE.size(c.unit))]
    named = [c for c in columns if without(_FREQUENCY, c.name) is not None]
    named = [c for c in named if without(_PHASE, c.name) is None]
    return _plainest(named, _FREQUENCY) or [c for c in columns if FREQUENCY.size(c.unit)]


def _phase_columns(block: Block, columns: list[Column]) -> list[Column]:
    columns = [c for c in columns if without((*_NOT_MEASURED, "in phase"), c.name) is None]
    named = [c for c in columns if without(_PHASE, c.name) is not None]
    if named := _plainest(named, _PHASE):
        brackets = {c.unit for c in named if not ANGLE.size(c.unit)}
        if len(brackets) == len(named) > 1 and "" not in brackets:  # Phase (A), Phase (B)
            return [replace(c, name=c.heading, unit=c.unit_apart) for c in named]
        if len({name_key(c.name) for c in named}) < len({ANGLE.size(c.unit) for c in named}) and (
            not any(_labels(named))
        ):
            raise block.heading_error(
                f"{named[0].heading!r} and {named[1].heading!r} could both be the column 'phase'. "
                "Remove one, or add each sample's name"
            )
        return [c for c in named if block.has_numbers(c)] or named[:1]
    columns = [c for c in columns if without(_OTHER_QUANTITIES, c.name) is None]
    found = [c for c in columns if is_everyday_unit(c.unit) and ANGLE.size(c.unit)]
    if not found:
        bare = [c for c in columns if not c.unit and block.has_numbers(c)]
        bare = [c for c in bare if without(("untitled", "unnamed"), c.name) is None]
        found = bare if len(bare) > 1 else []
    if found:
        log.warning(
            "%s, line %d: no heading says 'phase', so these are taken to be phases: %s.",
            *(block.origin, block.heading_line, listed(c.heading for c in found)),
        )
    return found


def _own_name(column: Column, words: Sequence[str] = _PHASE) -> str:
    rest = without(words, column.name)
    return column.name if rest is None else re.sub("^of ", "", rest)


def _labels(phases: list[Column]) -> list[str]:
    """From the first of headings, label rows and the row above that tells all of them apart."""
    rows = [
        [_own_name(column) for column in phases],
        *map(list, zip(*(column.below for column in phases), strict=True)),
        [column.above for column in phases],
    ]
    apart = (row for row in rows if all(row) and len(set(row)) == len(row))
    return next(apart, [""] * len(phases))


def _names(phases: list[Column]) -> list[str]:
    if len(phases) == 1:
        return [next(filter(None, phases[0].below), "")]
    if any(labels := _labels(phases)):
        return labels
    if len({column.name for column in phases}) == len(phases):
        return [column.name for column in phases]
    return [f"column {column.index + 1}" for column in phases]


def _frequency_of(
    block: Block, phase: Column, phases: list[Column], frequencies: list[Column]
) -> Column:
    """The only one, or the one that leads its group of columns."""
    side = 1 if frequencies[0].index < phases[0].index else -1  # they may also close the groups
    before = [column for column in frequencies[::side] if side * column.index < side * phase.index]
    if len(frequencies) == 1:
        return frequencies[0]
    name = _own_name(phase)
    if name and len(own := [c for c in frequencies if _own_name(c, _FREQUENCY) == name]) == 1:
        return own[0]
    rivals = sorted(column.index for column in before[-2:])
    differ = len({column.heading for column in before[-2:]}) > 1
    if not before or (differ and not any(rivals[0] < c.index < rivals[1] for c in phases)):
        one, other = (before or frequencies)[-2:]
        raise block.heading_error(
            f"{one.heading!r} and {other.heading!r} could both be the frequency of "
            f"{phase.heading!r}. Remove one, or give each phase its own"
        )
    return before[-1]
