"""The command that turns stored phases into thickness."""

from pathlib import Path
from typing import Annotated

import typer

from coatwave.cli import options
from coatwave.cli.terminal import tell


def invert(
    recipe_path: options.RecipePath,
    phases: Annotated[Path, typer.Argument(help="A run file, or a table of phases.")],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="A run file to write.")] = None,
    as_json: options.AsJson = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Turn stored phases into thickness."""
    from coatwave.cli.results import print_run
    from coatwave.files.recipe import load_recipe
    from coatwave.workflows.inverting import invert_file

    run = invert_file(load_recipe(recipe_path), phases, out, overwrite=overwrite)
    if out is not None:
        tell(f"Wrote {out}")
    print_run(run, as_json)
