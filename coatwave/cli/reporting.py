"""The commands that hand a run on to people and to other programs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from _coatwave_errors import InputError
from coatwave.cli import options
from coatwave.cli.terminal import tell

if TYPE_CHECKING:
    from coatwave.run import Run

RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")]


def report(
    run_path: RunPath,
    out: options.Out,
    overwrite: options.Overwrite = False,
    require_pass: options.RequirePass = False,
) -> None:
    """Write a report of a run, as one HTML file that you can print."""
    from coatwave.cli.results import exit_by
    from coatwave.outputs.report import report_page
    from coatwave.run import Verdict
    from coatwave.writing import write_whole

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: end the name in .html. For a PDF, print that from a browser.")
    run = _load(run_path, out, overwrite)
    write_whole(out, report_page(run, run_path.name).encode("utf-8", "replace"))
    tell(f"Wrote {out}")
    if require_pass:
        exit_by([run.result.verdict if run.result else Verdict.UNDECIDED], False, require_pass)


def export(
    run_path: RunPath,
    out: Annotated[Path, typer.Option("--out", "-o", help="A .csv, .tif or .png file to write.")],
    regions: Annotated[
        bool, typer.Option("--regions", help="Write the regions' readings, as CSV or xlsx.")
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a run's maps as CSV, float TIFF or PNG."""
    from coatwave.outputs.exports import export_run

    run = _load(run_path, out, overwrite)
    export_run(run, out, regions)
    if run.result is None:
        tell(f"Note: {run_path} has no thickness, so phase and amplitude were written.")
    elif not run.provenance.complete:
        tell(f"Note: {run_path} is from an interrupted sweep.")
    tell(f"Wrote {out}")


def _load(run_path: Path, out: Path, overwrite: bool) -> "Run":
    from coatwave.run import netcdf
    from coatwave.writing import require_free

    require_free(out, overwrite)
    if out.resolve() == run_path.resolve():
        raise InputError(f"{out} is the run file. Choose another name.")
    return netcdf.load(run_path)
