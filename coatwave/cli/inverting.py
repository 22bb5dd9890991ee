"""The command that turns stored phases into thickness."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from _coatwave_errors import InputError
from coatwave.cli import conventions, options
from coatwave.cli.terminal import BAD_INPUT, tell

if TYPE_CHECKING:
    from coatwave.config.recipe import Recipe
    from coatwave.tables.phases import Convention


def invert(
    recipe_path: options.RecipePath,
    phases: Annotated[
        list[Path],
        typer.Argument(
            help="Run files or tables of phases (CSV or xlsx), one for each part; or the IRBIS "
            "phase images of one part, one for each frequency."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", help="A run file (.nc), or a table of the readings (.csv or .xlsx)."
        ),
    ] = None,
    up_to: options.UpTo = None,
    earlier: options.Earlier = None,
    lag_positive: conventions.LagPositive = False,
    includes_45: conventions.Includes45 = False,
    radians: conventions.Radians = False,
    phase_std: conventions.PhaseStd = None,
    as_json: options.AsJson = False,
    require_pass: options.RequirePass = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Turn stored phases into thickness. Many runs give one table."""
    from coatwave.analysis.stored import invert_files, parts_in
    from coatwave.cli.results import print_run
    from coatwave.config.recipe import load_recipe
    from coatwave.outputs import readings_table
    from coatwave.writing import require_free

    convention = conventions.chosen_convention(lag_positive, includes_45, radians, phase_std)
    recipe, parts = load_recipe(recipe_path), parts_in(phases)
    recipe.up_to(up_to)  # a wrong name is refused once, and not for each part
    table = out if out and out.suffix.lower() in readings_table.ENDINGS else None
    if table is not None:
        if table.resolve() in [path.resolve() for path in phases]:
            raise InputError(f"{table} holds the phases. Give the table another name.")
        require_free(table, overwrite)
    if len(parts) > 1:
        if out != table:
            raise InputError(
                f"{out}: {len(parts)} parts give one table. End the name in .csv or .xlsx, or give "
                "one part for a run file."
            )
        if earlier:
            raise InputError(f"--earlier is for one part, and these files are {len(parts)} parts.")
        return _invert_many(recipe, parts, convention, up_to, table, as_json, require_pass)
    run = invert_files(
        recipe,
        parts[0],
        convention,
        None if table else out,
        overwrite=overwrite,
        up_to=up_to,
        earlier=earlier or (),
    )
    if table is not None:
        rows = readings_table.rows_of_part(_name(parts[0]), run.provenance, run.analysed.readings)
        readings_table.write_table(list(rows), table)
    if out is not None:
        tell(f"Wrote {out}")
    print_run(run, as_json, require_pass)


def _invert_many(
    recipe: "Recipe",
    parts: list[list[Path]],
    convention: "Convention",
    up_to: str | None,
    table: Path | None,
    as_json: bool,
    require_pass: bool,
) -> None:
    """A file that cannot be read gets a row that says why, and the others go on."""
    from coatwave.analysis.stored import invert_files
    from coatwave.cli.results import Shift

    shift = Shift()
    for paths in parts:
        try:
            shift.add(_name(paths), invert_files(recipe, paths, convention, up_to=up_to))
        except (InputError, OSError) as error:
            tell(
                f"Error: {error}" if str(paths[0]) in str(error) else f"Error: {paths[0]}: {error}"
            )
            shift.add_error(_name(paths), str(error))
    shift.print(as_json)
    if table is not None:
        shift.write(table)
    if shift.errors:
        raise typer.Exit(BAD_INPUT)
    shift.exit(require_pass)


def _name(paths: list[Path]) -> str:
    return ", ".join(map(str, paths))
