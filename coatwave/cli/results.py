"""Printing what a run found."""

import json
from collections.abc import Sequence

import numpy as np
import typer

from coatwave.analysis import summary
from coatwave.analysis.summary import percent
from coatwave.cli.terminal import OUT_OF_TOLERANCE, tell
from coatwave.run import Run, Verdict, flag_names
from processing.pooling import pool


def print_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Columns that are empty in every row are left out."""
    columns = [column for column in zip(heading, *rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_run(run: Run, as_json: bool = False) -> None:
    """Ends the command with its exit code if the part is out of tolerance."""
    if as_json:
        print(json.dumps(summary.as_json(run), indent=2, allow_nan=False))
    else:
        _print_text(run)
    for remark in summary.remarks(run):
        tell(f"Note: {remark}")
    if run.analysed.verdict == Verdict.FAIL:
        raise typer.Exit(OUT_OF_TOLERANCE)


def _print_text(run: Run) -> None:
    if run.provenance.simulated:
        print(summary.SIMULATED)
    is_image = run.is_image
    heading = ["region" if is_image else "sample", "layer", "µm (± 1 std)", "scatter", "systematic"]
    print_table(
        [*heading, "pixels used", "limits (µm)", "verdict", "flags"],
        [
            [
                reading.region,
                reading.layer,
                summary.with_uncertainty(reading.thickness, reading.std),
                f"± {reading.scatter * 1e6:.2g}" if reading.scatter > 0 else "",
                f"± {reading.systematic_std * 1e6:.2g}" if reading.systematic_std > 0 else "",
                percent(reading.sound) if is_image else "",
                summary.limits_text(reading.lower, reading.upper),
                reading.verdict or "",
                ", ".join(flag_names(reading.flags)),
            ]
            for reading in run.analysed.readings
        ],
    )
    if is_image:
        shares = [f"{percent(float((run.analysed.flags == 0).mean()))} sound"] + [
            f"{percent(share)} {flag_names(flag)[0]}"
            for flag, share in summary.flag_shares(run).items()
        ]
        print(f"{run.shape[1]} × {run.shape[0]} pixels: {', '.join(shares)}")
    for layer, error in summary.truth_errors(run).items():
        print(
            f"Against the truth, {layer}: mean error {100 * error['mean']:+z.2f} %, "
            f"RMS {100 * error['rms']:.2f} %, {percent(error['within_2_std'])} within 2 std"
        )
    if run.analysed.verdict:
        print(f"Verdict: {run.analysed.verdict.upper()}")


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
