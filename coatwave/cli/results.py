"""Printing what a run found."""

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import typer

from coatwave.analysis import summary, wording
from coatwave.analysis.summary import percent
from coatwave.cli.terminal import OUT_OF_TOLERANCE, is_verbose, tell
from coatwave.outputs import readings_table
from coatwave.run import Reading, Run, Verdict, flag_names
from processing.pooling import pool


def print_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Columns that are empty in every row are left out."""
    columns = [column for column in zip(heading, *rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_run(run: Run, as_json: bool = False, require_pass: bool = False) -> None:
    """Ends the command with its exit code if the part is out of tolerance."""
    if as_json:
        print(json.dumps(summary.as_json(run), indent=2, allow_nan=False))
    else:
        _print_text(run)
    for remark in _notes(run):
        tell(f"Note: {remark}")
    exit_by([run.analysed.verdict], _reads_outside(run), require_pass)


def _notes(run: Run) -> list[str]:
    return summary.remarks(run) if is_verbose() else summary.urgent_remarks(run)


def _reads_outside(run: Run) -> bool:
    return any(reading.reads_outside for reading in run.analysed.readings)


def exit_by(verdicts: Collection[Verdict | None], reads_outside: bool, require_pass: bool) -> None:
    """A part that reads outside its limits must stop a script, even if that is not sure."""
    if require_pass and None in verdicts:
        tell("Note: Without a [[tolerance]] in the recipe there is no verdict, and so no pass.")
    if (
        Verdict.FAIL in verdicts
        or reads_outside
        or (require_pass and {*verdicts} != {Verdict.PASS})
    ):
        raise typer.Exit(OUT_OF_TOLERANCE)


class Shift:
    """The results of many parts, without their maps."""

    def __init__(self) -> None:
        self.errors = 0
        self._reads_outside = False
        self._verdicts: list[Verdict | None] = []
        self._summaries: list[dict[str, Any]] = []
        self._lines: list[dict[str, str]] = []
        self._rows: list[readings_table.Row] = []
        self._remarks: dict[str, list[str]] = defaultdict(list)

    def add(self, file: str, run: Run) -> None:
        readings, stated = run.analysed.readings, run.provenance
        self._verdicts.append(run.analysed.verdict)
        self._reads_outside |= _reads_outside(run)
        self._summaries.append({"file": file, **summary.as_json(run)})
        self._rows += readings_table.rows_of_part(file, stated, readings)
        self._lines += (
            {"file": file, "part": stated.part_id or "", **_cells(reading, run.is_image)}
            | {"reason": reading.reason}
            for reading in readings
        )
        for remark in _notes(run):
            self._remarks[remark].append(file)

    def add_error(self, file: str, error: str) -> None:
        self.errors += 1
        self._summaries.append({"file": file, "verdict": None, "error": error})
        self._rows.append(readings_table.row_of_error(file, error))
        self._lines.append({"file": file, "verdict": "not read"})

    def print(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self._summaries, indent=2, allow_nan=False))
        else:
            if simulated := sum(one.get("simulated", False) for one in self._summaries):
                some = f"SIMULATED: {simulated} of these parts are not real"
                print(summary.SIMULATED if simulated == len(self._verdicts) else some)
            _print_lines(self._lines, without=("scatter", "systematic", "used", "flags"))
            counts = Counter(str(verdict or "without a verdict") for verdict in self._verdicts)
            counts += Counter({"not read": self.errors})
            print(
                f"{len(self._summaries)} parts: {', '.join(f'{n} {x}' for x, n in counts.items())}"
            )
        for remark, files in self._remarks.items():
            whose = f"{files[0]}{f' and {len(files) - 1} more' if files[1:] else ''}: "
            tell(f"Note: {whose * (len(files) < len(self._verdicts))}{remark}")

    def write(self, path: Path) -> None:
        readings_table.write_table(self._rows, path)
        tell(f"Wrote {path}")

    def exit(self, require_pass: bool) -> None:
        exit_by(self._verdicts, self._reads_outside, require_pass)


def _cells(reading: Reading, is_image: bool) -> dict[str, str]:
    """By their headings."""
    return {
        "region" if is_image else "sample": reading.region,
        "layer": reading.layer,
        "µm (± 1 std)": wording.value_text(reading),
        "scatter": wording.plus_minus(reading.scatter),
        "systematic": wording.plus_minus(reading.systematic_std),
        "spots (µm)": wording.spots_text(reading),
        "used": percent(reading.sound) if is_image else "",
        "limits (µm)": wording.limits_text(reading.lower, reading.upper),
        "outside": wording.outside_text(reading),
        "verdict": reading.verdict or "",
        "flags": "" if reading.beyond else ", ".join(flag_names(reading.flags)),
    }


def _print_lines(lines: Sequence[dict[str, str]], without: Collection[str] = ()) -> None:
    fullest = sorted(lines, key=len, reverse=True)
    heading = [x for x in dict.fromkeys(chain.from_iterable(fullest)) if x not in without]
    print_table(heading, [[line.get(name, "") for name in heading] for line in lines])


def _print_text(run: Run) -> None:
    if run.provenance.simulated:
        print(summary.SIMULATED)
    if labels := summary.labels_text(run):
        print(labels)
    is_image, readings = run.is_image, run.analysed.readings
    _print_lines([_cells(reading, is_image) for reading in readings])
    if is_image and is_verbose():
        print(*summary.on_pixels(run), sep="\n")
    for layer, error in summary.truth_errors(run).items():
        print(
            f"Against the truth, {layer}: mean error {100 * error['mean']:+z.2f} %, "
            f"RMS {100 * error['rms']:.2f} %, {percent(error['within_2_std'])} within 2 std"
        )
    if run.analysed.verdict:
        print(f"Verdict: {run.analysed.verdict.upper()}")
    for reason in (*summary.reasons(run), *summary.flaws(run)):
        print(f"  {reason}")


def print_waves(run: Run) -> None:
    """The phases of a reference, or of a run that has not been fitted."""
    if run.provenance.simulated:
        print(summary.SIMULATED)
    rows = []
    for row in run.rows:
        frequency, wave = row.frequency, row.wave
        amplitude, phase, _ = pool(wave.amplitude.ravel(), wave.phase.ravel(), wave.noise.ravel())
        noise = wave.noise[np.isfinite(wave.noise)]
        rows.append(
            [
                f"{frequency:.7g} Hz",
                f"{amplitude:.3g} {run.amplitude_unit}".removesuffix(" 1"),
                f"{np.degrees(phase):+.2f}°",
                f"{np.degrees(np.median(noise)):.2f}°" if noise.size else "no signal",
            ]
        )
    print_table(["frequency", "mean amplitude", "mean phase", "noise per pixel"], rows)
