"""Phases from a run file or from another instrument, as a run that is ready to be analysed."""

import logging
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from coatwave.files import runs
from coatwave.files.cells import split_number
from coatwave.files.quantities import FREQUENCY as POSSIBLE_FREQUENCY
from coatwave.files.tables import ANGLE, FREQUENCY, Column, Row, Table, read_table
from inversion.fit import MOST_FREQUENCIES
from processing.pooling import wrap
from processing.reference import PhaseMap

log = logging.getLogger("coatwave")

MOST_SAMPLES = 1000
OTHER_INSTRUMENT = "other instrument"  # a run's `phase_reference`
# Where the attribute `phase_noise` is "unknown", `phase_std` holds this over √repeats.
STAND_IN_STD = math.radians(1.0)

# A column's own name, then the others that it goes by.
_FREQUENCY = ("frequency", "freq", "f", "frequenz", "modulation frequency", "lock-in frequency")
_PHASE = ("phase", "phi", "φ", "theta", "θ", "phase angle", "phase shift", "phase lag")
_STD = ("phase_std", "std", "std dev", "sd", "sigma", "σ", "uncertainty", "phase uncertainty")
_SAMPLE = ("sample", "sample name", "sample id", "specimen", "part", "probe", "name")


@dataclass(frozen=True)
class Convention:
    """What another instrument means by phase. The default is ours."""

    lag_positive: bool = False
    includes_45: bool = False
    radians: bool = False
    phase_std: float | None = None  # rad, for phases that state none

    def to_model(self, phase: Any) -> Any:
        """From the instrument's phase, in radians."""
        return wrap((-phase if self.lag_positive else phase) + self.includes_45 * math.pi / 4)

    @property
    def options(self) -> str:
        """As typed on the command line."""
        names = ("--lag-positive", "--includes-45", "--radians")
        chosen = (self.lag_positive, self.includes_45, self.radians)
        return " ".join(name for name, given in zip(names, chosen, strict=True) if given)


def load_phases(path: str | PathLike[str], convention: Convention) -> xr.Dataset:
    """A run file, a phase table or an IRBIS phase image. A run file has our convention."""
    path = Path(path)
    if runs.is_netcdf(path) or path.suffix.lower() == ".nc":
        return _referenced(runs.load(path), path)
    return _table_run(path, convention)


def noise_is_known(run: xr.Dataset) -> bool:
    """If not, `phase_std` gives relative weights only, and the residuals must set their scale."""
    return run.attrs.get("phase_noise") != "unknown"


def _referenced(run: xr.Dataset, path: Path) -> xr.Dataset:
    if run.attrs.get("phase_reference") == "relative":
        raise ValueError(
            f"{path} holds relative phases: nothing tells when the light peaked, so they give no "
            "thickness. Run `coatwave demodulate` again with a reference patch in view, a "
            "reference recording or the start time of the modulation."
        )
    return run


def _foreign(run: xr.Dataset, path: Path, convention: Convention, noise: str) -> xr.Dataset:
    run.amplitude.attrs.update(units="1", long_name="not measured")
    attributes = {
        "source": path.name,
        "phase_reference": OTHER_INSTRUMENT,
        "phase_convention": convention.options,
        "phase_noise": noise,
        "simulated": False,
    }
    return runs.with_provenance(run, "run", attributes)


def _rows(frequency: float, phase: np.ndarray, std: np.ndarray) -> xr.Dataset:
    # A gap at one frequency is no flag: the fit uses the others.
    flags = np.zeros(phase.shape, np.uint16)
    return runs.phase_rows(frequency, PhaseMap(np.ones(phase.shape), phase, std), flags)


@dataclass(frozen=True)
class _Entry:
    sample: str
    frequency: float
    phase: float  # rad, in the instrument's convention
    std: float  # NaN if none is stated
    row: Row


def _table_run(path: Path, convention: Convention) -> xr.Dataset:
    table = read_table(path, [_FREQUENCY[0], *_PHASE, *_FREQUENCY[1:], *_STD, *_SAMPLE])
    entries = _entries(table, convention)
    samples = sorted({entry.sample for entry in entries}, key=_natural)
    frequencies = sorted({entry.frequency for entry in entries})
    if len(samples) > MOST_SAMPLES or len(frequencies) > MOST_FREQUENCIES:
        raise ValueError(
            f"{table.origin} has {len(samples)} samples and {len(frequencies)} frequencies. The "
            f"limits are {MOST_SAMPLES} and {MOST_FREQUENCIES}. Split the table."
        )
    groups: dict[tuple[float, str], list[_Entry]] = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: (entry.phase, entry.std)):
        groups[entry.frequency, entry.sample].append(entry)
    rows, columns = ({key: i for i, key in enumerate(keys)} for keys in (frequencies, samples))
    phase, std, scatter = np.full((3, len(frequencies), 1, len(samples)), np.nan)
    repeats = np.zeros(phase.shape, np.int32)
    for (frequency, sample), group in groups.items():
        at = rows[frequency], 0, columns[sample]
        (phase[at], std[at], scatter[at]), repeats[at] = _combined(group), len(group)
    _warn_of_scatter(table, list(groups.values()))

    phase = convention.to_model(phase)
    run = runs.join_rows([_rows(*row) for row in zip(frequencies, phase, std, strict=True)])
    run = run.assign_coords(sample=("x", np.array(samples, object)))
    if repeats.max() > 1:
        run["repeats"] = runs.quantity(runs.CUBE, repeats, "1", "rows that were averaged")
        run["repeat_scatter"] = runs.quantity(runs.CUBE, scatter, "rad", "their standard deviation")
    run = _foreign(run, path, convention, "unknown" if math.isnan(entries[0].std) else "stated")
    return run.assign_attrs(phase_unit=_phase_unit(table, entries[0].row))


def _column(table: Table, names: tuple[str, ...]) -> Column | None:
    return table.find(names[0]) or table.find(*names)


def _phase_unit(table: Table, row: Row) -> str:
    column = _column(table, _PHASE) or table.require(*_PHASE)
    number = split_number(table.text(row, column))
    return "stated" if column.unit or (number and number.unit) else "assumed"


def _entries(table: Table, convention: Convention) -> list[_Entry]:
    frequency = _column(table, _FREQUENCY) or table.require(*_FREQUENCY)
    phase = _column(table, _PHASE) or table.require(*_PHASE)
    std, sample = _column(table, _STD), _column(table, _SAMPLE)
    if sample and not any(table.text(row, sample) for row in table.rows):
        sample = None
    if convention.radians and ANGLE.size(phase.unit) not in (None, 1):
        raise table.heading_error(
            f"--radians contradicts the unit of {phase.heading!r}. Drop the option, or correct "
            "the heading"
        )
    unit = phase.unit or ("rad" if convention.radians else "deg")
    entries, gaps = [], []
    for row in table.rows:
        angle = table.number(row, phase, ANGLE, unit)
        hertz = table.number(row, frequency, FREQUENCY, "Hz")
        if math.isnan(angle):
            gaps.append(row.line)
            continue
        if not POSSIBLE_FREQUENCY.least <= hertz <= POSSIBLE_FREQUENCY.most:
            problem = f"is not a frequency of {POSSIBLE_FREQUENCY.range}. Correct it"
            raise table.error(row, frequency, problem)
        if abs(angle) > 4 * math.pi:
            problem = "is more than two turns. Check the unit and the decimal mark"
            raise table.error(row, phase, problem)
        spread = table.number(row, std, ANGLE, unit) if std else math.nan
        if std and (spread <= 0 or spread > math.pi):
            raise table.error(row, std, "is not an uncertainty above 0 and up to 180°. Correct it")
        name = table.text(row, sample) if sample else "sample"
        if sample and not name:
            raise table.error(row, sample, "names no sample. Give the name in every row")
        if math.isnan(spread):
            spread = convention.phase_std or math.nan
        entries.append(_Entry(name, hertz, angle, spread, row))
    if not entries:
        raise table.heading_error(f"the column {phase.heading!r} is empty. Add the phases")
    if gaps:
        lines = ", ".join(map(str, gaps[:10])) + (" and more" if len(gaps) > 10 else "")
        log.warning("%s: left out for want of a phase: line %s.", table.origin, lines)
    without = [entry for entry in entries if math.isnan(entry.std)]
    if std and 0 < len(without) < len(entries):
        problem = "states no uncertainty, but other rows do. Fill it in, or give --phase-std"
        raise table.error(without[0].row, std, problem)
    return entries


def _natural(name: str) -> tuple[list[Any], str]:
    parts = re.split(r"(\d{1,18})", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _combined(repeats: list[_Entry]) -> tuple[float, float, float]:
    """The weighted mean, its uncertainty, and the standard deviation of the repeats."""
    if len(repeats) == 1:
        only = repeats[0]
        return only.phase, STAND_IN_STD if math.isnan(only.std) else only.std, math.nan
    phases, stds = np.array([(entry.phase, entry.std) for entry in repeats]).T
    weights = np.nan_to_num(stds, nan=STAND_IN_STD) ** -2
    mean = np.angle(np.sum(weights * np.exp(1j * phases)))
    offsets, freedom = wrap(phases - mean), len(repeats) - 1
    std = weights.sum() ** -0.5
    ratio = np.sum(weights * offsets**2) / freedom
    if np.isfinite(stds).all() and ratio > 1 + 3 * math.sqrt(2 / freedom):
        std *= math.sqrt(ratio)  # the repeats show that the stated uncertainty is too small
    return float(mean), float(std), math.sqrt(np.sum(offsets**2) / freedom)


def _warn_of_scatter(table: Table, groups: list[list[_Entry]]) -> None:
    for group in groups:
        first, last = group[0], group[-1]
        gap = abs(math.remainder(last.phase - first.phase, math.tau))
        if gap > (math.radians(3) if math.isnan(first.std) else 6 * max(first.std, last.std)):
            log.warning(
                "%s: lines %d and %d are averaged as repeats of %g Hz, but differ by %.1f°. "
                "If they are of different samples, name them in a column 'sample'.",
                table.origin,
                *sorted((first.row.line, last.row.line)),
                first.frequency,
                math.degrees(gap),
            )
            return
