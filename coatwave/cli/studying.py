"""The command that tests the gauge on a known part."""

import json
import sys
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from _coatwave_errors import InputError
from coatwave.cli import options
from coatwave.cli.terminal import is_verbose, progress_bar, tell

if TYPE_CHECKING:
    from coatwave.analysis.gauge_study import Study


def study(
    recipe_path: options.RecipePath,
    known: Annotated[
        str,
        typer.Option(metavar="THICKNESS", help='The true value: "60 um", or "60 ± 0.5 um" (1σ).'),
    ],
    out: options.Out,
    rig_path: options.RigPath = None,
    dry_run: options.DryRun = False,
    reference: options.ReferencePath = None,
    up_to: options.UpTo = None,
    repeats: Annotated[
        int, typer.Option(min=2, max=1000, help="How often to measure. A verdict needs 25.")
    ] = 25,
    pause: Annotated[
        bool, typer.Option("--pause", help="Wait for you to put the part back each time.")
    ] = False,
    layer: Annotated[
        str | None, typer.Option(help="The layer to study. The default is the total.")
    ] = None,
    region: Annotated[
        str | None, typer.Option(help="The region to study. The default is the first.")
    ] = None,
    tolerance: Annotated[
        str | None,
        typer.Option(metavar="WIDTH", help="The tolerance's width. The default is max − min."),
    ] = None,
    arm_laser: options.ArmLaser = False,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
    part_id: Annotated[str | None, typer.Option("--part-id", help="The known part's id.")] = None,
    batch: Annotated[str | None, typer.Option("--batch", help="The part's batch.")] = None,
    operator: Annotated[str | None, typer.Option("--operator", help="Who measures it.")] = None,
) -> None:
    """Measure a part of known thickness repeatedly: bias, Cg and Cgk."""
    from coatwave.config.recipe import load_recipe
    from coatwave.measuring import studying
    from coatwave.outputs.study_page import study_page
    from coatwave.writing import claimed, require_free, write_whole

    recipe = load_recipe(recipe_path).up_to(up_to)
    rig = options.chosen_rig(rig_path, dry_run, arm_laser)
    thickness, known_std = _length("--known", known)
    width = None if tolerance is None else _length("--tolerance", tolerance)[0]
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a study is a web page. Give a name that ends in .html.")
    found = None
    with claimed(out):
        require_free(out, overwrite)
        try:
            with nullcontext() if pause else progress_bar() as progress:  # a bar hides a question
                request = studying.Request(
                    thickness,
                    known_std,
                    repeats,
                    region=region,
                    layer=layer,
                    width=width,
                    reference=reference,
                    put_back=_wait_for_part if pause else None,
                    progress=progress,
                    part_id=part_id,
                    batch=batch,
                    operator=operator,
                )
                with closing(studying.study(recipe, rig, request)) as stages:
                    for stage in stages:
                        found = stage
        finally:
            if found is not None:
                try:
                    write_whole(out, study_page(found).encode())
                    tell(f"Wrote {out}")
                finally:  # a full disk must not take the figures with it
                    _print(found, as_json)


def _length(option: str, text: str) -> tuple[float, float]:
    from coatwave.config.quantities import LENGTH

    try:
        return LENGTH.parse_uncertain(text)
    except InputError as error:
        raise InputError(f"{option}: {error}.") from None


def _wait_for_part(number: int) -> None:
    action = "Put the part in place" if number == 1 else "Take the part out, put it back"
    tell(f"Repeat {number}: the source is off. {action}, and press Enter.")
    if not sys.stdin.readline():
        raise InputError("--pause waits for Enter, and the input has ended. Leave it out.")


def _print(found: "Study", as_json: bool) -> None:
    from coatwave.analysis.summary import SIMULATED
    from coatwave.cli.results import print_table
    from coatwave.outputs import study_words

    if as_json:
        print(json.dumps(study_words.as_json(found), indent=2, allow_nan=False))
    else:
        if found.provenance.simulated:
            print(SIMULATED)
        first, *rest = study_words.figures(found)
        print_table(first, rest)
        print(". ".join(study_words.conclusion(found)))
    for remark in study_words.remarks(found, is_verbose()):
        tell(f"Note: {remark}")
