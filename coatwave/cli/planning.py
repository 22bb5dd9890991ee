"""The command that answers before any light is on."""

import json
import math
import textwrap
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from _coatwave_errors import InputError
from coatwave.cli import options
from coatwave.cli.terminal import tell
from coatwave.writing import require_free, write_whole

if TYPE_CHECKING:
    from coatwave.config.recipe import Recipe
    from coatwave.config.rig import RigFile
    from coatwave.planning.forecast import Forecast
    from coatwave.planning.layers import LayerPlan
    from coatwave.planning.plans import Plan
    from coatwave.planning.setup import Setup
    from coatwave.planning.stages import Reach, Reaches

Value = TypeVar("Value")

_LARGEST_SOURCES = 4


def plan(
    recipe_path: options.RecipePath,
    rig_path: options.RigPath = None,
    up_to: options.UpTo = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Time to spend, such as 30s or 2min.")
    ] = None,
    precision: Annotated[
        str | None,
        typer.Option(metavar="STD", help="Find the time for this, such as 1% or 0.5um."),
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Use the fewest frequencies, for the monitor.")
    ] = False,
    samples: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Plan a calibration on N panels. The default is 8."),
    ] = None,
    gauge_error: Annotated[
        str | None,
        typer.Option(metavar="STD", help="Of the panels' gauge, such as 2%. The default is 0.5um."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Plot the plan into this PNG file.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Predict uncertainty and time, and propose the best sweep."""
    from coatwave.config.recipe import load_recipe
    from coatwave.config.sweep import SWEEP_DURATION, Precision
    from coatwave.planning import layers, plans

    if duration is not None and precision is not None:
        raise InputError("Choose one of --duration and --precision.")
    if out is not None:
        if out.suffix.lower() != ".png":
            raise InputError(f"{out}: the plot is a PNG picture. Give a name that ends in .png.")
        require_free(out, overwrite)
    seconds = _parsed("--duration", duration, SWEEP_DURATION.parse)
    wanted = _parsed("--precision", precision, Precision.parse)
    gauge = _parsed("--gauge-error", gauge_error, Precision.parse)
    recipe = load_recipe(recipe_path).up_to(up_to)
    rig, rig_name = _rig(recipe, rig_path)
    if recipe.travels:
        from coatwave.cli.planning_motion import print_line_plan
        from coatwave.planning.figures import rig_figures
        from coatwave.planning.setup import Setup

        if out is not None or seconds is not None:
            raise InputError("The plan for a part that travels takes no --duration and no --out.")
        print_line_plan(Setup(recipe, rig_figures(rig)), wanted, as_json)
        return
    # Any real source may ripple, but of the bench's only the lamp does.
    may_ripple = rig_path is not None or rig.source.kind == "lamp"
    found = plans.make_plan(
        recipe, rig, duration=seconds, precision=wanted, live=live, may_ripple=may_ripple
    )
    by_layer = layers.plan_layers(found.own or found.proposed, samples, gauge)
    found = replace(found, warnings=found.warnings + by_layer.warnings)
    if as_json:
        whole = plans.as_json(found, rig_name) | layers.as_json(by_layer)
        print(json.dumps(whole, indent=2, allow_nan=False))
    else:
        rig_name = rig_name if rig_path else f"{rig_name}, since no --rig is given"
        _print_plan(found, by_layer, rig_name)
    for warning in found.warnings:
        tell(f"Warning: {warning}")
    if out is not None:
        from coatwave.outputs.pictures import png
        from coatwave.planning.plot import plan_figure

        write_whole(out, png(plan_figure(found)))
        tell(f"Wrote {out}")
    elif not as_json:
        tell("Add -o plan.png to plot phase and sensitivity against frequency.")


def _parsed(option: str, text: str | None, parse: Callable[[str], Value]) -> Value | None:
    try:
        return None if text is None else parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}.") from None


def _rig(recipe: "Recipe", path: Path | None) -> tuple["RigFile", str]:
    """Only the file's figures are read: no driver is made, and no address is needed."""
    from coatwave.config.rig import RigFile
    from coatwave.config.toml import parse, read_text

    if path is not None:
        return parse(RigFile, read_text(path, "rig file"), path), str(path)
    from coatwave.measuring.dry_runs import rehearsal

    rig = rehearsal(recipe).rig
    return rig.tables, rig.origin


def _say(text: str) -> None:
    print(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def _print_plan(found: "Plan", by_layer: "LayerPlan", rig_name: str) -> None:
    from coatwave.planning.plans import sweep_table

    _say(f"Planned for {rig_name}.")
    _print_figures(found.setup)
    for name, forecast in found.sweeps.items():
        print()
        _print_sweep("The recipe's sweep" if name == "recipe" else "Proposed sweep", forecast)
        if forecast is by_layer.forecast:
            _print_layers(by_layer)
    if found.proposed is found.own:
        print("\nNo sweep was found that gains over the recipe's. Keep it.")
        return
    if found.comparison:
        print()
        _say(str(found.comparison))
    print(
        "\nTo use the proposal, put this in place of the old table, and measure a new reference:\n"
    )
    print(sweep_table(found.proposed), end="", flush=True)


def _print_figures(setup: "Setup") -> None:
    from coatwave.planning.advice import length

    figures = setup.figures
    shown = {
        "camera.frame_rate": f"{figures.frame_rate:g} Hz",
        "camera.exposure": f"{figures.exposure * 1e3:g} ms",
        "camera.noise": f"{figures.noise * 1e3:g} mK",
        "camera.time_constant": f"{figures.detector_lag * 1e3:g} ms",
        "source.irradiance": f"{figures.irradiance / 1e3:g} kW/m^2",
        "source.time_constant": f"{figures.source_lag * 1e3:g} ms",
    }
    for heading, assumed in (
        ("Stated", False),
        ("ASSUMED, for lack of them in the rig file", True),
    ):
        keys = [key for key in shown if (key in figures.assumed) == assumed]
        if keys:
            print(f"{heading}:")
        for table in ("camera", "source"):
            values = [f"{key[7:]} {shown[key]}" for key in keys if key.startswith(table)]
            if values:
                print(f"  [{table}] {', '.join(values)}")
    size, radius = setup.recipe.tables.fit.binning, setup.stack.beam_radius
    _say(
        f"Uncertainties are 1 std of {'one pixel' if size == 1 else f'{size} × {size} pixels'}"
        f"{f' on the axis of a beam of {length(radius)} radius' if radius else ''}, at "
        f"{setup.signal_share * 100:.0f} % of the full signal, with the reference's noise."
    )
    if setup.stack.calibrated is None:
        _say("The recipe is not calibrated: a property typed without ± is taken as exact.")


def _print_sweep(title: str, forecast: "Forecast") -> None:
    from coatwave.analysis.advice import source_name
    from coatwave.cli.results import print_table
    from coatwave.planning.advice import length, percent, vague_layers
    from coatwave.planning.bound import least_scatter
    from coatwave.planning.plans import budget

    def shown(std: float, share: float) -> str:
        return f"± {length(std)}, {percent(share)}"

    hertz = ", ".join(f"{step.frequency:g}" for step in forecast.steps)
    _say(f"{title}: {hertz} Hz in {forecast.seconds:.1f} s")
    scatter, total, vague = forecast.scatter, forecast.total_std, vague_layers(forecast)[0]
    rows = [
        [
            name,
            f"{nominal * 1e6:g} µm",
            shown(scatter[row], scatter[row] / nominal),
            shown(forecast.std[:, row].max(), forecast.relative_std[:, row].max()),
            shown(total[row], total[row] / nominal),
            "not resolved" if row < len(vague) and vague[row] else "",
        ]
        for row, (name, nominal) in enumerate(zip(forecast.names, forecast.nominal, strict=True))
    ]
    heading = ["layer", "nominal", "scatter", "worst noise within bounds", "total uncertainty", ""]
    print_table(heading, rows)
    whose = " of the total" * (len(rows) > 1)
    largest = budget(forecast, -1)[:_LARGEST_SOURCES]
    sources = ", ".join(f"{source_name(source)} ± {length(std)}" for source, std in largest)
    _say(f"Largest in the budget{whose}: {sources}.")
    least = least_scatter(forecast.setup, forecast.seconds)
    _say(
        f"The scatter{whose} is {scatter[-1] / least:.2f} times the Cramér-Rao bound for this "
        f"time, {percent(least / forecast.nominal[-1])}."
    )
    layers, of_all = (f"{100 * share:.0f} %" for share in forecast.sound)
    of_total = f", and {of_all} for the total" if len(rows) > 1 else ""
    print(f"Valid pixels over the bounds: {layers}{of_total}.")


def _print_layers(found: "LayerPlan") -> None:
    from coatwave.cli.results import print_table

    if found.as_it_is:
        calibrated = found.forecast.setup.stack.calibrated
        basis = "the recipe's calibration" if calibrated else "the recipe's properties as typed"
        print(f"\nUncertainty of a region's mean, with {basis}:")
        _print_reaches(found.forecast, found.as_it_is)
    if (panels := found.panels) is None:
        return
    names = [layer.name for layer in found.forecast.setup.stack.fitted]
    count, when = panels.thickness.shape[1], ", measured after each coat" * (len(names) > 1)
    print()
    _say(
        f"After a calibration on {count} panel{'s' * (count > 1)}{when}, with a gauge error of "
        f"{panels.gauge_error}:"
    )
    _print_reaches(found.forecast, panels.reaches)
    print("\nMake the panels about this thick:")
    rows = [
        [str(number), *(f"{value * 1e6:g} µm" for value in panel)]
        for number, panel in enumerate(panels.thickness.T, 1)
    ]
    print_table(["panel", *names], rows)


def _print_reaches(forecast: "Forecast", found: "Reaches") -> None:
    from coatwave.cli.results import print_table
    from coatwave.planning.advice import length, percent

    def shown(reach: "Reach", row: int) -> str:
        std = reach.std[row]
        figure = f"± {length(std)}, {percent(std / forecast.nominal[row])}"
        return "no result" if math.isnan(std) else figure + " *" * int(reach.mostly_assumed[row])

    ways = {"measured once": found.once, "measured after each coat": found.each_coat}
    if len(forecast.names) == 1:
        ways = {"uncertainty of a region's mean": found.once}
    rows = [
        [name, *(shown(reach, row) for reach in ways.values())]
        for row, name in enumerate(forecast.names)
    ]
    print_table(["layer", *ways], rows)
    if any(reach.mostly_assumed.any() for reach in ways.values()):
        print("* This figure holds only if the layers are in about their nominal proportions.")
