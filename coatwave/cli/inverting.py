"""The command that turns stored phases into thickness."""

from pathlib import Path
from typing import Annotated

import typer

from coatwave.cli import conventions, options
from coatwave.cli.terminal import tell


def invert(
    recipe_path: options.RecipePath,
    phases: Annotated[
        list[Path],
        typer.Argument(
            help="A run file, a table of phases (CSV or xlsx), or IRBIS phase images, one for "
            "each frequency."
        ),
    ],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="A run file to write.")] = None,
    lag_positive: conventions.LagPositive = False,
    includes_45: conventions.Includes45 = False,
    radians: conventions.Radians = False,
    phase_std: conventions.PhaseStd = None,
    as_json: options.AsJson = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Turn stored phases into thickness."""
    from coatwave.analysis.stored import invert_files
    from coatwave.cli.results import print_run
    from coatwave.config.recipe import load_recipe

    convention = conventions.chosen_convention(lag_positive, includes_45, radians, phase_std)
    run = invert_files(load_recipe(recipe_path), phases, convention, out, overwrite=overwrite)
    if out is not None:
        tell(f"Wrote {out}")
    print_run(run, as_json)
