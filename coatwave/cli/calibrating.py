"""The command that fits a recipe's thermal properties on samples of known thickness."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from _coatwave_errors import InputError
from coatwave.cli import conventions, options
from coatwave.cli.terminal import OUT_OF_TOLERANCE, is_verbose, progress_bar, tell

if TYPE_CHECKING:
    from coatwave.calibration.workflow import Outcome
    from inversion import Stack

Samples = Annotated[
    Path | None,
    typer.Argument(
        metavar="SAMPLES",
        help="A table (CSV or xlsx) with the columns sample, file and each layer's thickness.",
    ),
]
Accuracy = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[LAYER=]LIMIT",
        help="The largest RMS error that passes, as in 2% or total=1.5um. May be repeated.",
    ),
]
Hold = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PROPERTY",
        help="Take a property as known, such as paint.effusivity or beam_radius. May be repeated.",
    ),
]
EachCoat = Annotated[
    bool,
    typer.Option("--each-coat", help="In a dry run, measure the panel after each of its coats."),
]
NewColour = Annotated[
    bool,
    typer.Option(
        "--new-colour", help="Start from the recipe's calibration, so that one panel is enough."
    ),
]


def calibrate(
    recipe_path: options.RecipePath,
    out: options.Out,
    samples: Samples = None,
    accuracy: Accuracy = None,
    hold: Hold = None,
    new_colour: NewColour = False,
    dry_run: options.DryRun = False,
    each_coat: EachCoat = False,
    lag_positive: conventions.LagPositive = False,
    includes_45: conventions.Includes45 = False,
    radians: conventions.Radians = False,
    phase_std: conventions.PhaseStd = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find a coating's thermal properties from samples of known thickness."""
    from coatwave.calibration.recipe_text import load_guess
    from coatwave.calibration.rehearsal import sweep_panel
    from coatwave.calibration.validation import required_accuracy
    from coatwave.calibration.workflow import calibrate_files, plot_path
    from coatwave.config.recipe import load_recipe

    if (samples is not None) == dry_run:
        raise InputError("Give either a table of samples or --dry-run.")
    if each_coat and not dry_run:
        raise InputError("--each-coat is for a dry run. A table says itself what its stages are.")
    if new_colour and dry_run:
        raise InputError("--new-colour needs a table with a panel of that colour, not --dry-run.")
    other_colour = load_recipe(recipe_path) if new_colour else None
    recipe, truth = load_guess(recipe_path), None
    required = required_accuracy(recipe.stack, accuracy or ())
    convention = conventions.chosen_convention(lag_positive, includes_45, radians, phase_std)
    if samples is None:
        with progress_bar() as progress:
            panel = sweep_panel(recipe, out, hold or (), overwrite, progress, each_coat=each_coat)
        recipe, truth, samples = panel.recipe, panel.truth, panel.samples
        tell(f"Wrote {panel.run} and {samples}")
    outcome = calibrate_files(
        recipe,
        samples,
        out,
        convention=convention,
        hold=hold or (),
        required=required,
        other_colour=other_colour,
        overwrite=overwrite,
    )
    tell(f"Wrote {out} and {plot_path(out)}")
    _print(outcome, truth)
    if outcome.verdict == "fail":
        raise typer.Exit(OUT_OF_TOLERANCE)


def _print(outcome: "Outcome", truth: "Stack | None") -> None:
    from coatwave.analysis.summary import SIMULATED
    from coatwave.calibration import findings
    from coatwave.cli.results import print_table

    validation, used = outcome.validation, len(outcome.study.solution.thickness)
    test = "each sample, by a fit of the others" if validation.leave_one_out else "the test samples"
    if outcome.simulated:
        print(SIMULATED)
    print(f"Step 1: properties from {used} sample{'s' * (used > 1)}")
    print_table(*findings.property_table(outcome.study, truth, is_verbose()))
    if validation.samples:
        print(f"\nStep 2: thickness of {test}")
        print_table(*findings.sample_table(validation))
        print()
        print_table(*findings.score_table(validation))
        print(f"Sum of squared errors: {validation.squared_error * 1e12:.3g} µm²")
    else:
        print("\nStep 2 takes a second sample, so this calibration is untested.")
    if outcome.verdict is None:
        tell("Note: Give --accuracy, as in --accuracy 2%, for a verdict.")
    else:
        print(f"Verdict: {outcome.verdict.upper()}")
