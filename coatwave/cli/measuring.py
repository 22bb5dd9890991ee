"""The commands that drive a rig."""

from pathlib import Path
from typing import Annotated

import typer

from coatwave.cli import options
from coatwave.cli.terminal import progress_bar, tell


def check(rig_path: Annotated[Path, typer.Argument(metavar="RIG")]) -> None:
    """Connect with the source off, and list every fault with its remedy."""
    from coatwave.measuring.checking import check_rig

    check_rig(rig_path, print)
    print("No faults. The cables for light and timing show only in a sweep.")


def reference(
    recipe_path: options.RecipePath,
    out: options.Out,
    rig_path: options.RigPath = None,
    dry_run: options.DryRun = False,
    arm_laser: options.ArmLaser = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure the rig's own phase on a known sample."""
    from coatwave.cli.results import print_waves
    from coatwave.config.recipe import load_recipe
    from coatwave.measuring import dry_runs, referencing

    recipe = load_recipe(recipe_path)
    rig = options.chosen_rig(rig_path, dry_run, arm_laser)
    if rig is None:
        stage = dry_runs.rehearsal(recipe)
        stage.place_reference()
        rig = stage.rig
    with progress_bar() as progress:
        result = referencing.reference(recipe, rig, out, overwrite=overwrite, progress=progress)
    print_waves(result)
    tell(f"Wrote {out}")


def sweep(
    recipe_path: options.RecipePath,
    out: options.Out,
    rig_path: options.RigPath = None,
    dry_run: options.DryRun = False,
    reference: options.ReferencePath = None,
    up_to: options.UpTo = None,
    earlier: options.Earlier = None,
    arm_laser: options.ArmLaser = False,
    keep_frames: Annotated[
        bool, typer.Option("--keep-frames", help="Store the raw frames in the run file.")
    ] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Complete an interrupted run.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
    require_pass: options.RequirePass = False,
    part_id: Annotated[str | None, typer.Option("--part-id", help="The part's id.")] = None,
    batch: Annotated[str | None, typer.Option("--batch", help="The part's batch.")] = None,
    operator: Annotated[str | None, typer.Option("--operator", help="Who measures it.")] = None,
) -> None:
    """Measure a part at every frequency, and map its thickness."""
    from coatwave.cli.results import print_run
    from coatwave.config.recipe import load_recipe
    from coatwave.measuring import dry_runs, sweeping

    recipe = load_recipe(recipe_path).up_to(up_to)
    rig = options.chosen_rig(rig_path, dry_run, arm_laser)
    with progress_bar() as progress:
        settings = sweeping.Options(
            reference,
            keep_frames,
            resume,
            overwrite,
            progress,
            part_id,
            batch,
            operator,
            earlier=earlier or (),
        )
        if rig is None:
            run = dry_runs.dry_run(recipe, out, settings)
        else:
            run = sweeping.sweep(recipe, rig, out, settings)
    tell(f"Wrote {out}")
    print_run(run, as_json, require_pass)
