"""The whole answer of `coatwave plan`: the recipe's own sweep, a proposed one, and advice."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tomlkit

from _coatwave_errors import InputError
from coatwave.analysis.observations import used_frequencies
from coatwave.config.recipe import Recipe
from coatwave.config.rig import RigFile
from coatwave.config.sweep import Precision
from coatwave.planning import advice, sample
from coatwave.planning.bound import least_scatter
from coatwave.planning.choosing import Choice, choose, is_for_monitor
from coatwave.planning.comparison import Comparison, compare
from coatwave.planning.figures import rig_figures
from coatwave.planning.forecast import Forecast
from coatwave.planning.setup import Setup
from coatwave.planning.windows import periods_of, variance_factor
from inversion.sources import NOISE

FORMAT_VERSION = 1
_NEGLIGIBLE = 0.01  # of the total uncertainty
_STEERING = ("frequencies", "periods", "duration", "precision")


@dataclass(frozen=True)
class Plan:
    setup: Setup
    own: Forecast | None  # of the frequencies that the recipe lists, if they can be measured
    proposed: Forecast
    unreached: dict[str, float]  # as in `Choice`
    precision: Precision | None
    warnings: list[str]
    comparison: Comparison | None  # of the proposal with the recipe's own sweep, if they differ

    @property
    def sweeps(self) -> dict[str, Forecast]:
        both = {
            "recipe": self.own,
            "proposed": None if self.proposed is self.own else self.proposed,
        }
        return {name: forecast for name, forecast in both.items() if forecast}


def make_plan(
    recipe: Recipe,
    rig: RigFile,
    *,
    duration: float | None = None,
    precision: Precision | None = None,
    live: bool = False,
    may_ripple: bool = True,
) -> Plan:
    """Without a duration or precision: as the recipe's "auto", or in its own sweep's time.

    The recipe's own sweep is proposed where the search finds nothing that gains over it.
    """
    setup = Setup(recipe, rig_figures(rig))
    table = setup.table
    own, warnings = _own_sweep(setup)
    monitored, choice = is_for_monitor(recipe), None
    if duration is None and precision is None:
        duration, precision = table.duration, table.precision
        if own and (monitored or not live):
            choice = _in_equal_time(own, monitored)
    live = live or monitored
    choice = choice or choose(setup, duration, precision, live=live)
    comparison = compare(own, choice.forecast, live=live) if own else None
    if own and comparison and not comparison.gains and own.seconds <= (duration or np.inf):
        choice, comparison = replace(choice, forecast=own), None
    if choice.unreached and precision:
        warnings.append(advice.unreached(choice.unreached, precision))
    if live and len(setup.stack.fitted) == 1 and len(choice.forecast.steps) > 1:
        warnings.append(
            "No single frequency serves the whole of these bounds, so the monitor must take "
            "turns. Narrow the bounds to what the line can produce."
        )
    proposed = advice.warnings_for(choice.forecast)
    if table.frequencies is not None and choice.forecast is not own:
        if recipe.tables.fit.exclude:
            proposed.append("Remove [fit] exclude with it, which names the recipe's frequencies.")
        if setup.stack.calibrated:
            proposed.append("Calibrate again with it: a calibration holds best where it was made.")
    if recipe.top and choice.forecast is not own:
        proposed.append(
            f"It suits the coats up to {recipe.top!r}, but all stages share the recipe's sweep. "
            "Plan without --up-to before you change that."
        )
    if own:
        listed = advice.warnings_for(own)
        warnings += [f"The recipe's sweep: {text}" for text in listed if text not in proposed]
        proposed = [text if text in listed else f"The proposed sweep: {text}" for text in proposed]
    warnings += proposed + (advice.mains(own or choice.forecast) if may_ripple else [])
    return Plan(setup, own, choice.forecast, choice.unreached, precision, warnings, comparison)


def _in_equal_time(own: Forecast, live: bool) -> Choice | None:
    try:
        return choose(own.setup, own.seconds, None, live=live)
    except InputError:  # a sweep with a spare frequency needs longer than the recipe's
        return None


def _own_sweep(setup: Setup) -> tuple[Forecast | None, list[str]]:
    """The recipe's sweep, or why it would be refused."""
    table = setup.table
    steps, refusals = setup.listed_steps, []
    if not steps:
        return None, []
    for step in steps:
        try:
            variance_factor(step, setup.figures.frame_rate, table.harmonics, table.harmonics[0])
        except InputError as error:
            refusals.append(error)
    try:
        measured = np.outer([step.frequency for step in steps], table.harmonics).ravel()
        left_out = np.flatnonzero(~used_frequencies(setup.recipe, measured))
    except InputError as error:
        refusals.append(error)
    if refusals:
        return None, [f"The recipe's sweep would be refused: {error}" for error in refusals]
    return Forecast(setup, steps, tuple(left_out)), []


def sweep_table(forecast: Forecast) -> str:
    """TOML that takes the place of the recipe's [sweep] table, with its other keys as written."""
    written = tomlkit.parse(forecast.setup.recipe.text).unwrap().get("sweep", {})
    table = {
        "frequencies": [f"{step.frequency:g} Hz" for step in forecast.steps],
        "periods": [periods_of(step) for step in forecast.steps],
    }
    kept = {key: value for key, value in written.items() if key not in _STEERING}
    return tomlkit.dumps({"sweep": table | kept})


def as_json(plan: Plan, rig_name: str) -> dict[str, Any]:
    figures, relative = plan.setup.figures, plan.precision and plan.precision.relative
    key, factor = ("worst_relative_std", 1.0) if relative else ("worst_std_um", 1e6)
    return {
        "format_version": FORMAT_VERSION,
        "rig": {
            "name": rig_name,
            "frame_rate_hz": figures.frame_rate,
            "exposure_s": figures.exposure,
            "noise_k": figures.noise,
            "detector_time_constant_s": figures.detector_lag,
            "irradiance_w_per_m2": figures.irradiance,
            "source_time_constant_s": figures.source_lag,
            "assumed": list(figures.assumed),
        },
        "recipe": _sweep_json(plan.own),
        "proposed": _sweep_json(plan.proposed),
        "unreached": [
            {"layer": name, key: _short(value * factor)} for name, value in plan.unreached.items()
        ],
        "gains": plan.comparison.gains if plan.comparison else [],
        "costs": plan.comparison.costs if plan.comparison else [],
        "sweep_table": sweep_table(plan.proposed),
        "warnings": plan.warnings,
    }


def _sweep_json(forecast: Forecast | None) -> dict[str, Any] | None:
    if forecast is None:
        return None
    lengths = {
        "thickness_um": forecast.nominal,
        "std_um": forecast.std[0],
        "scatter_um": forecast.scatter,
        "worst_std_um": forecast.std.max(axis=0),
        "systematic_std_um": forecast.systematic_std,
        "total_std_um": forecast.total_std,
    }
    return {
        "frequencies_hz": [step.frequency for step in forecast.steps],
        "periods": [periods_of(step) for step in forecast.steps],
        "duration_s": _short(forecast.seconds),
        "layers": [
            {"layer": name}
            | {key: _short(values[row] * 1e6) for key, values in lengths.items()}
            | {"worst_relative_std": _short(forecast.relative_std[:, row].max())}
            | {
                "budget": [
                    {"source": s, "std_um": _short(x * 1e6)} for s, x in budget(forecast, row)
                ]
            }
            for row, name in enumerate(forecast.names)
        ],
        "sound_share": _short(forecast.sound[0]),
        "total_sound_share": _short(forecast.sound[1]),
        "indistinguishable": advice.blurred_layers(forecast),
        "least_substrate_um": None,  # a sheet is modelled, so any thickness will do
        "warming_k": _short(sample.warming(forecast, forecast.setup.stack)),
        "least_scatter_um": _short(least_scatter(forecast.setup, forecast.seconds) * 1e6),
    }


def budget(forecast: Forecast, row: int) -> list[tuple[str, float]]:
    """Each source of one output's `total_std`, the largest first."""
    stds = {source: float(std[row]) for source, std in forecast.budget.items()}
    stds[NOISE] = float(np.hypot(stds.get(NOISE, 0.0), forecast.scatter[row]))
    least = _NEGLIGIBLE * forecast.total_std[row]
    return sorted((x for x in stds.items() if x[1] > least), key=lambda entry: -entry[1])


def _short(value: float) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None
