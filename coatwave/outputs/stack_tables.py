"""The part of a report that says what the model took the part to be, and how surely."""

import math

import numpy as np

from coatwave.analysis.advice import source_name
from coatwave.analysis.observations import stack_for
from coatwave.config.recipe import Recipe
from coatwave.outputs.markup import Html, facts, table, tag
from coatwave.run import Run
from inversion import Stack
from inversion.properties import SHEET, properties_of
from inversion.sheets import is_free
from inversion.terms import EFFECTS, coordinate, term, value_at

_PLAIN_UNITS = {"um": "µm", "^2": "²"}


def term_text(name: str, value: float, std: float = 0.0, digits: int = 4, unit: bool = True) -> str:
    """In the unit that people see."""
    if math.isinf(value):
        return "thermally thick"
    scale, symbol = (1e3, "mm") if name == SHEET else term(name).shown
    for typed, plain in _PLAIN_UNITS.items():
        symbol = symbol.replace(typed, plain)
    spread = f" ± {float(f'{std * scale:.2g}'):g}" if std else ""
    return f"{float(f'{value * scale:.{digits}g}'):g}{spread} {symbol * unit}".strip()


def stack_section(run: Run, recipe: Recipe) -> Html:
    stack = stack_for(recipe, run.provenance)
    values, stds = properties_of(stack), _uncertainties(stack)

    def stated(name: str, unit: bool = True) -> str:
        return (
            term_text(name, values[name], stds.get(name, 0.0), unit=unit) if name in values else ""
        )

    def row(name: str, owner: str, thickness: str) -> list[str]:
        properties = (stated(f"{owner}.{key}", False) for key in ("diffusivity", "effusivity"))
        return [name, thickness, *properties, stated(f"{owner}.penetration_depth")]

    rows = []
    for layer in stack.layers:
        own = f"{layer.name}.thickness"
        held = f"fixed at {term_text(own, layer.thickness, stds.get(own, 0.0))}"
        rows.append(
            row(
                layer.name,
                layer.name,
                f"fitted within {_span(layer.bounds)}" if layer.bounds else held,
            )
        )
    sheet = f"sheet of {stated(SHEET)}" if SHEET in values else "substrate"
    unstated = "" if SHEET in values or is_free(stack) else ", thickness not stated"
    rows.append(row(stack.substrate.name, "substrate", sheet + unstated))
    heading = ["layer", "thickness", "diffusivity (mm²/s)", "effusivity (W √s/(m² K))"]
    effects = [(source_name(n), stated(n)) for n in (*EFFECTS, "beam_radius") if n in values]
    note = "Each ± is one standard deviation. A value without one is taken as exact."
    if len(stack.stated_effects) < len(EFFECTS):
        note += " coatwave estimates the effects that the recipe does not state."
        note += " They are part of the uncertainty budget."
    return tag(
        "section",
        tag("h3", "Layers"),
        table([*heading, "penetration depth of the light"], rows),
        *([tag("h3", "Stated effects"), facts(effects)] if effects else []),
        tag("p", note, kind="note"),
    )


def calibration_section(recipe: Recipe) -> Html:
    stated, known = recipe.tables.calibration, recipe.stack.calibrated
    if stated is None or known is None:
        return tag("section", tag("h3", "Calibration"), tag("p", "The recipe is not calibrated."))
    ranges = zip(recipe.stack.fitted, known.ranges, strict=True)
    pairs = [
        ("Date", stated.date + (", on SIMULATED samples" if stated.simulated else "")),
        ("Samples", ", ".join(stated.samples)),
        ("Fitted", ", ".join(map(source_name, known.properties))),
        ("Range", ", ".join(f"{layer.name} {_span(span)}" for layer, span in ranges)),
    ]
    return tag("section", tag("h3", "Calibration"), facts(pairs))


def _uncertainties(stack: Stack) -> dict[str, float]:
    """As typed or as a material has them; a calibration replaces those of properties."""
    stds, known = dict(stack.uncertainties), stack.calibrated
    if known is None:
        return stds
    stds = {name: x for name, x in stds.items() if name in EFFECTS or name.endswith("thickness")}
    values = properties_of(stack)
    for name, width in zip(known.properties, np.sqrt(np.diag(known.covariance)), strict=True):
        if name in EFFECTS and name in values:
            stds[name] = value_at(name, coordinate(name, values[name]) + width) - values[name]
        elif name in values:
            stds[name] = width * values[name]
    return stds


def _span(metres: tuple[float, float]) -> str:
    return f"{metres[0] * 1e6:.4g} to {metres[1] * 1e6:.4g} µm"
