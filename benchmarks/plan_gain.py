"""The planned sweep beside a log-spaced one of the same duration, for each shipped example.

    python -m benchmarks plan_gain

The time is that of the example's own sweep, or 15 s if more, on its ideal bench. The log-spaced
sweep has equal windows at eight frequencies from 0.5 to 64 Hz; where their settling leaves no
room, its lowest frequencies are dropped. Each sweep is then dry-run on an even part.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
import tomlkit

from coatwave import dry_run
from coatwave.config.recipe import Recipe
from coatwave.examples import example_names, example_text
from coatwave.measuring.dry_runs import rehearsal
from coatwave.planning.choosing import choose
from coatwave.planning.figures import rig_figures
from coatwave.planning.forecast import Forecast
from coatwave.planning.plans import make_plan, sweep_table
from coatwave.planning.setup import FEWEST_PERIODS, Setup

# Octaves, moved a little so that none aliases onto a harmonic at 50 or 100 frames/s.
LOG_SPACED = (0.53, 1.1, 2.1, 4.3, 8.1, 15.7, 31.3, 63.7)
SIZE = [80, 64]


def log_spaced(setup: Setup, seconds: float) -> Forecast:
    frequencies = list(LOG_SPACED)
    while True:
        settling = sum(setup.most_settling(frequency, seconds) for frequency in frequencies)
        window = (seconds - settling) / len(frequencies)
        if round(window * frequencies[0]) >= FEWEST_PERIODS:
            return Forecast(setup, [setup.step(f, round(window * f)) for f in frequencies])
        del frequencies[0]


def ideal_example(name: str) -> Recipe:
    """On an even part, with the properties that it states."""
    tables = tomlkit.parse(example_text(name)).unwrap()
    bench = {k: v for k, v in tables.get("dry_run", {}).items() if k in ("bench", "irradiance")}
    tables["dry_run"] = bench | {"size": SIZE, "part": "even"}
    for key in ("region", "tolerance"):
        tables.pop(key, None)
    return Recipe.from_text(tomlkit.dumps(tables), name)


def dry_run_errors(forecast: Forecast) -> tuple[float, float]:
    """The scatter and the mean error of the total thickness, as shares of it."""
    tables = tomlkit.parse(forecast.setup.recipe.text).unwrap()
    tables |= tomlkit.parse(sweep_table(forecast)).unwrap()
    with tempfile.TemporaryDirectory() as folder:
        run = dry_run(Recipe.from_text(tomlkit.dumps(tables)), Path(folder) / "run.nc")
    errors = run.total_thickness.values / forecast.nominal[-1] - 1
    return float(np.nanstd(errors)), float(np.nanmean(errors))


def main() -> None:
    logging.getLogger("coatwave").setLevel(logging.ERROR)
    print("Standard deviation of the total thickness in one pixel or bin, in %\n")
    print("| Example | Sweep | Hz | s | Total | Worst noise | Scatter | Dry run | Its mean error |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name in example_names():
        recipe = ideal_example(name)
        if recipe.travels:  # it has one burst, and no sweep to plan
            continue
        rig = rehearsal(recipe).rig.tables
        setup, plan = Setup(recipe, rig_figures(rig)), make_plan(recipe, rig)
        seconds = max((plan.own or plan.proposed).seconds, 15.0)
        planned = choose(setup, seconds, None).forecast
        for kind, forecast in (("log-spaced", log_spaced(setup, seconds)), ("planned", planned)):
            hertz = [f"{step.frequency:g}" for step in forecast.steps]
            shown = ", ".join(hertz) if kind == "planned" else f"{hertz[0]} to {hertz[-1]}"
            relative, total = forecast.relative_std[:, -1], forecast.points[:, 0].sum()
            shares = [forecast.total_std[-1] / total, relative.max(), forecast.scatter[-1] / total]
            cells = [f"{100 * share:.2f}" for share in (*shares, *dry_run_errors(forecast))]
            print(f"| {name} | {kind} | {shown} | {forecast.seconds:.1f} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
