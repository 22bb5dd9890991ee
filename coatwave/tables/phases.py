"""Phases from a run file or from another instrument, as a run that is ready to be analysed."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from _coatwave_errors import InputError
from coatwave.run import Measured, PhaseReference, Provenance, Run, netcdf
from coatwave.tables.phase_rows import Reading, read_phase_rows
from inversion.fit import MOST_FREQUENCIES
from processing.pooling import wrap
from processing.recordings import is_irbis, read_irbis
from processing.reference import PhaseMap

log = logging.getLogger("coatwave")

MOST_SAMPLES = 1000
# Where a run's `phase_noise` is "unknown", `phase_std` holds this over √repeats.
STAND_IN_STD = math.radians(1.0)
# No phase from an unknown instrument is trusted further, however many pixels agree on it.
LEAST_STD = math.radians(0.1)

_OPTIONS = ("--lag-positive", "--includes-45", "--radians")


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

    def from_model(self, phase: Any) -> Any:
        against_light = wrap(phase - self.includes_45 * math.pi / 4)
        return -against_light if self.lag_positive else against_light

    @classmethod
    def of(cls, run: Run) -> "Convention":
        """The one under which another instrument's phases were read."""
        given = (run.provenance.phase_convention or "").split()
        lag_positive, includes_45, radians = (option in given for option in _OPTIONS)
        return cls(lag_positive, includes_45, radians)

    @property
    def options(self) -> str:
        """As typed on the command line."""
        chosen = (self.lag_positive, self.includes_45, self.radians)
        return " ".join(name for name, given in zip(_OPTIONS, chosen, strict=True) if given)


def load_phases(path: str | PathLike[str], convention: Convention) -> Run:
    """A run file, a phase table or an IRBIS phase image. A run file has our convention."""
    path = Path(path)
    if netcdf.is_netcdf(path) or path.suffix.lower() == ".nc":
        return without_estimate(_referenced(netcdf.load(path, result=False), path))
    if path.is_file() and is_irbis(path):
        return load_phase_images([path], convention)
    return _table_run(path, convention)


def load_phase_images(paths: Sequence[Path], convention: Convention) -> Run:
    """IRBIS phase images of one part, one for each frequency."""
    found: dict[float, tuple[Path, np.ndarray]] = {}
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path}: no such file. Check the name and the folder.")
        if not is_irbis(path):
            raise InputError(
                f"{path} is not an IRBIS phase image, and only those can be given several at "
                "once. Give one run file or one table."
            )
        if convention.radians:
            raise InputError(f"{path} states its own unit. Drop --radians.")
        image = read_irbis(path)
        for frequency, (other, phase) in found.items():
            if frequency == image.frequency or phase.shape != image.phase.shape:
                fault = "the same frequency" if frequency == image.frequency else "different sizes"
                raise InputError(
                    f"{other} and {path} have {fault}. Give one image of the same view for each "
                    "frequency."
                )
        found[image.frequency] = path, np.where(np.isfinite(image.phase), image.phase, np.nan)
    std = convention.phase_std or STAND_IN_STD
    rows = [
        _row(frequency, convention.to_model(phase), np.full(phase.shape, std), LEAST_STD)
        for frequency, (_, phase) in sorted(found.items())
    ]
    names = ", ".join(path.name for _, (path, _) in sorted(found.items()))
    return _imported(rows, names, convention, stated=bool(convention.phase_std))


def _referenced(run: Run, path: Path) -> Run:
    if run.provenance.phase_reference == PhaseReference.RELATIVE:
        raise InputError(
            f"{path} holds relative phases: nothing tells when the light peaked, so they give no "
            "thickness. Run `coatwave demodulate` again with a reference patch in view, a "
            "reference recording or the start time of the modulation."
        )
    return run


def without_estimate(run: Run) -> Run:
    """Imported phases as they were read. Estimated noise, and flags, hold for one recipe only."""
    if not run.provenance.is_imported:
        return run
    run = run.with_flags(np.zeros(run.shape, np.uint16))
    if run.provenance.phase_noise != "estimated":
        return run
    repeats = run.cube(lambda row: 1 if row.repeats is None else np.maximum(row.repeats, 1))
    noise = np.where(np.isfinite(run.phase), STAND_IN_STD / np.sqrt(repeats), np.nan)
    return run.with_waves(noise=noise).noting(phase_noise="unknown")


def _imported(rows: list[Measured], source: str, convention: Convention, stated: bool) -> Run:
    provenance = Provenance(
        source=source,
        phase_reference=PhaseReference.OTHER_INSTRUMENT,
        phase_convention=convention.options,
        phase_noise="stated" if stated else "unknown",
    )
    return Run(rows, provenance, unit="1")


def _row(frequency: float, phase: np.ndarray, std: np.ndarray, common: float = 0.0) -> Measured:
    # A gap at one frequency is no flag: the fit uses the others.
    flags = np.zeros(phase.shape, np.uint16)
    return Measured(frequency, PhaseMap(np.ones(phase.shape), phase, std, common), flags)


def _table_run(path: Path, convention: Convention) -> Run:
    readings = read_phase_rows(
        path,
        radians=convention.radians,
        lag_positive=convention.lag_positive,
        phase_std=convention.phase_std,
    )
    samples = sorted({reading.sample for reading in readings}, key=_natural)
    frequencies = sorted({reading.frequency for reading in readings})
    if len(samples) > MOST_SAMPLES or len(frequencies) > MOST_FREQUENCIES:
        raise InputError(
            f"{path} has {len(samples)} samples and {len(frequencies)} frequencies. The "
            f"limits are {MOST_SAMPLES} and {MOST_FREQUENCIES}. Split the table."
        )
    groups: dict[tuple[float, str], list[Reading]] = defaultdict(list)
    for reading in sorted(readings, key=lambda reading: (reading.phase, reading.std)):
        groups[reading.frequency, reading.sample].append(reading)
    rows = {frequency: row for row, frequency in enumerate(frequencies)}
    columns = {sample: x for x, sample in enumerate(samples)}
    phase, std, scatter = np.full((3, len(frequencies), 1, len(samples)), np.nan)
    repeats = np.zeros(phase.shape, np.int32)
    for (frequency, sample), group in groups.items():
        at = rows[frequency], 0, columns[sample]
        (phase[at], std[at], scatter[at]), repeats[at] = _combined(group), len(group)
    _warn_of_scatter(list(groups.values()))

    phase = convention.to_model(phase)
    found = [_row(f, phase[row], std[row]) for f, row in rows.items()]
    if repeats.max() > 1:
        found = [
            replace(one, repeats=repeats[row], repeat_scatter=scatter[row])
            for row, one in enumerate(found)
        ]
    run = _imported(found, path.name, convention, stated=not math.isnan(readings[0].std))
    unit = "stated" if all(reading.unit_is_stated for reading in readings) else "assumed"
    return replace(run, samples=tuple(samples)).noting(phase_unit=unit)


def _natural(name: str) -> tuple[list[Any], str]:
    parts = re.split(r"(\d{1,18})", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _combined(repeats: list[Reading]) -> tuple[float, float, float]:
    """The weighted mean, its uncertainty, and the standard deviation of the repeats."""
    if len(repeats) == 1:
        only = repeats[0]
        return only.phase, STAND_IN_STD if math.isnan(only.std) else only.std, math.nan
    phases, stds = np.array([(reading.phase, reading.std) for reading in repeats]).T
    weights = np.nan_to_num(stds, nan=STAND_IN_STD) ** -2
    mean = np.angle(np.sum(weights * np.exp(1j * phases)))
    offsets, freedom = wrap(phases - mean), len(repeats) - 1
    std = weights.sum() ** -0.5
    ratio = np.sum(weights * offsets**2) / freedom
    if np.isfinite(stds).all() and ratio > 1 + 3 * math.sqrt(2 / freedom):
        std *= math.sqrt(ratio)  # the repeats show that the stated uncertainty is too small
    return float(mean), float(std), math.sqrt(np.sum(offsets**2) / freedom)


def _warn_of_scatter(groups: list[list[Reading]]) -> None:
    for group in groups:
        first, last = group[0], group[-1]
        gap = abs(math.remainder(last.phase - first.phase, math.tau))
        if gap > (math.radians(3) if math.isnan(first.std) else 6 * max(first.std, last.std)):
            log.warning(
                "%s: %s %d and %d are averaged as repeats of %g Hz, but differ by %.1f°. "
                "If they are of different samples, name them in a column 'sample'.",
                first.block.origin,
                "columns" if first.block.across else "lines",
                *sorted((first.row.line, last.row.line)),
                first.frequency,
                math.degrees(gap),
            )
            return
