"""The commands that a new user starts with."""

from pathlib import Path
from typing import Annotated

import typer

from _coatwave_errors import InputError
from coatwave.cli import options
from coatwave.cli.terminal import progress_bar, tell
from coatwave.examples import DEFAULT, example_names, example_text, rig_text
from coatwave.writing import require_free, write_whole

_PANEL_SIZE = (144, 96)  # pixels; the steps are even, and more would only take longer


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="DIR", help="The default is a new folder, coatwave-demo."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Calibrate on a simulated panel, then measure paint on sheet and compare with the truth."""
    from coatwave.calibration.rehearsal import sweep_panel
    from coatwave.calibration.workflow import calibrate_files
    from coatwave.cli.results import print_run
    from coatwave.config.recipe import Recipe, load_recipe
    from coatwave.measuring.dry_runs import dry_run
    from coatwave.measuring.sweeping import Options
    from coatwave.outputs.pictures import png, thickness_figure

    folder = out or _demo_folder(overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    recipe, run_path, picture = (
        folder / name for name in ("recipe.toml", "run.nc", "thickness.png")
    )
    for path in (run_path, picture):
        require_free(path, overwrite)
    guess = Recipe.from_text(example_text(DEFAULT), f"the example {DEFAULT}")
    tell("Calibrating on a panel of six steps")
    with progress_bar() as progress:
        panel = sweep_panel(guess, recipe, (), overwrite, progress, size=_PANEL_SIZE)
    calibrate_files(panel.recipe, panel.samples, recipe, overwrite=overwrite)
    tell("Measuring a part")
    with progress_bar() as progress:
        run = dry_run(
            load_recipe(recipe), run_path, Options(overwrite=overwrite, progress=progress)
        )
    write_whole(picture, png(thickness_figure(run)))
    tell(f"Wrote {recipe}, {run_path} and {picture}, beside the calibration's files")
    print_run(run)


def _demo_folder(overwrite: bool) -> Path:
    folder, number = Path("coatwave-demo"), 1
    while folder.exists() and not overwrite:
        number += 1
        folder = Path(f"coatwave-demo-{number}")
    return folder


def init(
    example: Annotated[str, typer.Argument(help=f"One of {', '.join(example_names())}.")] = DEFAULT,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a commented recipe.toml and rig.toml here."""
    recipe, rig = Path("recipe.toml"), Path("rig.toml")
    text = example_text(example)
    if recipe.exists() and not overwrite:
        raise InputError(f"{recipe} exists. Use another folder, or replace it with --overwrite.")
    write_whole(recipe, text.encode())
    print(f"Wrote {recipe}")
    if rig.exists():  # it holds the source's limits, so it is never replaced
        print(f"Kept {rig}")
    else:
        write_whole(rig, rig_text(example).encode())
        print(f"Wrote {rig}")
    command = f"monitor {recipe}" if "[monitor]" in text else f"sweep {recipe} -o run.nc"
    tell(f"Try it: coatwave {command} --dry-run")
