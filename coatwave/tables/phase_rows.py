"""The phases of a table, each with its sample, frequency and stated uncertainty."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from coatwave.config.quantities import ANGLE, FREQUENCY
from coatwave.tables.blocks import read_blocks
from coatwave.tables.cells import is_missing, listed, without
from coatwave.tables.columns import Block, Column, Section, tell_columns
from coatwave.tables.phase_columns import VOCABULARY, Curve, find_curves, sample_column
from coatwave.tables.sheets import Row

log = logging.getLogger("coatwave")

UNNAMED = "sample"  # the only one of a table that names none
_MOST_WARNINGS = 10  # of one kind


@dataclass(frozen=True)
class Reading:
    sample: str
    frequency: float
    phase: float  # rad, in the instrument's convention
    std: float  # NaN if none is stated
    unit_is_stated: bool
    block: Block
    curve: Curve
    row: Row


@dataclass
class _Sweep:
    """Sections that belong together."""

    title: str
    readings: list[Reading]
    lowest: float  # Hz
    highest: float
    sections: int = 1


def read_phase_rows(
    path: Path, *, radians: bool, lag_positive: bool, phase_std: float | None
) -> list[Reading]:
    """At least one. Either all have an uncertainty, or none."""
    blocks = read_blocks(path, VOCABULARY)
    sections: list[tuple[Section, list[Reading]]] = []
    used: list[tuple[Block, dict[Column, str]]] = []
    all_named = True
    for block in blocks:
        sample = sample_column(block)
        if not (curves := find_curves(block, sample)):
            used.append((block, {}))
            continue
        for curve in curves:
            _check_convention(block, curve.phase, radians, lag_positive)
        unit = "rad" if radians else "deg"
        used.append((block, _meanings(block, curves, sample, unit)))
        all_named &= sample is not None
        sections += [(s, list(_readings(block, s, curves, sample, unit))) for s in block.sections]
        _warn_of_gaps(block, curves)
    if not sections:
        raise blocks[0].missing("phase")
    for block in [block for block, meanings in used if not meanings][:_MOST_WARNINGS]:
        log.warning("%s, line %d: this block has no phases.", block.origin, block.heading_line)
    if not (sections := [(section, own) for section, own in sections if own]):
        raise blocks[0].heading_error("the column of phases is empty. Add the phases")
    tell_columns(str(path), used)
    readings = _named(path, _sweeps(sections), all_named)
    if not all_named:
        _warn_of_repeats(path, readings)
    return _with_uncertainty(readings, phase_std)


def _check_convention(block: Block, phase: Column, radians: bool, lag_positive: bool) -> None:
    if radians and ANGLE.size(phase.unit) not in (None, 1):
        raise block.heading_error(
            f"--radians contradicts the unit of {phase.heading!r}. Drop the option, or correct "
            "the heading"
        )
    is_lag = without(["lag", "delay"], phase.name) is not None or phase.name.startswith(("-", "−"))
    if is_lag and not lag_positive:
        raise block.heading_error(
            f"under {phase.heading!r} a lag is usually positive. If so, give --lag-positive; if a "
            "lag is negative here, head the column 'phase'"
        )


def _meanings(
    block: Block, curves: list[Curve], sample: Column | None, unit: str
) -> dict[Column, str]:
    def in_unit(column: Column, assumed: str) -> str:
        stated = next(filter(None, (block.unit_of(row, column) for row in block.rows)), "")
        return f"in {stated}" if stated else f"in {assumed} (assumed)"

    meanings = {sample: "sample"} if sample else {}
    for curve in curves:
        of = f" of {curve.name!r}" if curve.name else ""
        meanings[curve.frequency] = f"frequency {in_unit(curve.frequency, 'Hz')}"
        meanings[curve.phase] = f"phase{of} {in_unit(curve.phase, unit)}"
        if curve.std:
            meanings[curve.std] = f"uncertainty of the phase{of}"
    return meanings


def _readings(
    block: Block, section: Section, curves: list[Curve], sample: Column | None, unit: str
) -> Iterator[Reading]:
    for row in section.rows:
        name = row.text(sample.index) if sample else ""
        for curve in curves:
            phase, std = block.measurement(row, curve.phase, curve.std, ANGLE, unit)
            hertz = block.number(row, curve.frequency, FREQUENCY, "Hz")
            if math.isnan(phase):
                continue
            if not FREQUENCY.least <= hertz <= FREQUENCY.most:
                problem = f"is not a frequency of {FREQUENCY.range}. Correct it"
                raise block.error(row, curve.frequency, problem)
            if abs(phase) > 4 * math.pi:
                problem = "is more than two turns. Check the unit and the decimal mark"
                raise block.error(row, curve.phase, problem)
            if std <= 0 or std > math.pi:
                problem = "is not an uncertainty above 0 and up to 180°. Correct it"
                raise block.error(row, curve.std or curve.phase, problem)
            if sample and not name:
                raise block.error(row, sample, "names no sample. Give the name in every row")
            own = _joined(name, curve.name if curves[1:] or not name else "")
            stated = bool(block.unit_of(row, curve.phase))
            yield Reading(own, hertz, phase, std, stated, block, curve, row)


def _warn_of_gaps(block: Block, curves: list[Curve]) -> None:
    gaps = [r.line for r in block.rows if any(is_missing(r.text(c.phase.index)) for c in curves)]
    if gaps:
        where = f"{'column' if block.across else 'line'} {listed(gaps)}"
        log.warning("%s: left out for want of a phase: %s.", block.origin, where)


def _sweeps(sections: list[tuple[Section, list[Reading]]]) -> list[_Sweep]:
    """A section starts a new sweep if it has a title of its own, or goes over the same band."""
    sweeps: list[_Sweep] = []
    for section, readings in sections:
        hertz = [reading.frequency for reading in readings]
        new = _Sweep(section.title, readings, min(hertz), max(hertz))
        if sweeps:
            last = sweeps[-1]
            retitled = bool(new.title) and new.title != last.title
            overlap = min(new.highest, last.highest) - max(new.lowest, last.lowest)
            if not (overlap > 0 or (retitled and (section.set_off or overlap == 0))):
                last.readings += readings
                last.lowest, last.highest = min(*hertz, last.lowest), max(*hertz, last.highest)
                last.sections += 1
                continue
        sweeps.append(new)
    return sweeps


def _named(path: Path, sweeps: list[_Sweep], all_named: bool) -> list[Reading]:
    """Sweeps keep apart. A column of samples joins them, unless titles tell repeats apart."""
    counts = Counter(name for sweep in sweeps for name in {r.sample for r in sweep.readings})
    shared = [name for name, count in counts.items() if count > 1]
    prefixes = [""] * len(sweeps)
    points = [{(r.sample, r.frequency) for r in sweep.readings} for sweep in sweeps]
    repeated = sum(map(len, points)) > len(set().union(*points))
    if all_named and not (repeated and any(sweep.title for sweep in sweeps)):
        if shared:
            log.warning("%s: joined across blocks, by their name: %s.", path, listed(shared))
    elif sweeps[1:] and (shared or "" in counts):
        titles = Counter(sweep.title for sweep in sweeps)
        prefixes = [
            sweep.title
            if sweep.title and titles[sweep.title] == 1
            else _joined(sweep.title, f"block {k}")
            for k, sweep in enumerate(sweeps, 1)
        ]
        log.warning(
            "%s: each block is read on its own: %s. To average blocks, give them one name in a "
            "column 'sample', and no titles.",
            *(path, listed(prefixes)),
        )
    for sweep in [sweep for sweep in sweeps if sweep.sections > 1 and not all_named][
        :_MOST_WARNINGS
    ]:
        log.warning(
            "%s: the %d blocks from here on are read as one sweep. If they are of different "
            "samples, name them in a column 'sample'.",
            *(sweep.readings[0].block.place(sweep.readings[0].row), sweep.sections),
        )
    return [
        replace(reading, sample=_joined(prefix, reading.sample) or UNNAMED)
        for prefix, sweep in zip(prefixes, sweeps, strict=True)
        for reading in sweep.readings
    ]


def _joined(*names: str) -> str:
    return ", ".join(dict.fromkeys(filter(None, names)))


def _warn_of_repeats(path: Path, readings: list[Reading]) -> None:
    counts = Counter((reading.sample, reading.frequency) for reading in readings)
    if repeated := sorted({hertz for (_, hertz), count in counts.items() if count > 1}):
        log.warning(
            "%s: rows of the same frequency (%s Hz) are averaged as repeats. If they are of "
            "different samples, name them in a column 'sample'.",
            *(path, listed(repeated)),
        )


def _with_uncertainty(readings: list[Reading], phase_std: float | None) -> list[Reading]:
    lacking = [reading for reading in readings if math.isnan(reading.std)]
    if phase_std:
        return [replace(r, std=phase_std) if math.isnan(r.std) else r for r in readings]
    if 0 < len(lacking) < len(readings):
        first = lacking[0]
        problem = "states no uncertainty, but other phases do. Fill it in, or give --phase-std"
        raise first.block.error(first.row, first.curve.std or first.curve.phase, problem)
    return readings
