"""Writing a calibration into a recipe's text, whose comments and layout stay."""

import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit

from _coatwave_errors import InputError
from acquisition.temperature import ZERO_CELSIUS
from coatwave.config.calibration import ROUNDING, VERSION, settled_values
from coatwave.config.edits import set_key
from coatwave.config.recipe import Recipe
from coatwave.config.terms import written
from coatwave.config.toml import read_text
from coatwave.run import now
from inversion import Stack
from inversion.calibration.uncertainty import effect_uncertainties
from inversion.properties import SHEET, properties_of, values_of
from inversion.terms import EFFECTS, REFERENCE, is_effect, term

_HEADER = re.compile(r"\s*\[\[?\s*([A-Za-z_]\w*)")


def load_guess(path: Path) -> Recipe:
    """A recipe less its [calibration], which is to be replaced and may be out of date.

    The effects and the sheet which that has written go with it, unless they have been edited.
    """
    lines = read_text(path, "recipe").split("\n")
    old = _calibration_lines(lines)
    # Blanked rather than cut, so that a mistake is named by its line in the file.
    blanked = "\n".join("" if number in old else line for number, line in enumerate(lines))
    recipe = Recipe.from_text(blanked, str(path))
    if recipe.tables.calibration is not None:
        raise InputError(f"{path}: write [calibration] as a table of its own, or delete it.")
    kept = "\n".join(line for number, line in enumerate(lines) if number not in old)
    record = "\n".join(lines[number] for number in sorted(old))
    restored = _restored(kept, recipe.stack, record, path)
    return replace(recipe, text=kept) if restored == kept else Recipe.from_text(restored, str(path))


def _restored(text: str, stack: Stack, record: str, path: Path) -> str:
    """The recipe with what the user had stated in place of the fitted effects, or nothing."""
    document, now = tomlkit.parse(text), properties_of(stack)
    try:
        old = tomllib.loads(record).get("calibration", {})
        unedited = {
            name: before
            for name, before in old.get("before", {}).items()
            if name in now and math.isclose(now[name], old["values"][name], rel_tol=ROUNDING)
        }
    except (tomllib.TOMLDecodeError, AttributeError, KeyError, TypeError):
        raise InputError(
            f"{path}: [calibration] is damaged. Delete it, with the [effects] that it has written."
        ) from None
    for name, before in unedited.items():
        set_key(*_place(document, stack, name), before or None)
    return tomlkit.dumps(document)


def _place(document: Any, stack: Stack, name: str) -> tuple[Any, str]:
    """The table and the key that state a term."""
    if name in EFFECTS:
        return document.setdefault("effects", tomlkit.table()), name
    owner, _, key = name.rpartition(".")
    tables = {"": document, "substrate": document["substrate"]}
    tables |= {layer.name: document["layer"][index] for index, layer in enumerate(stack.layers)}
    return tables[owner], key


def _calibration_lines(lines: Sequence[str]) -> set[int]:
    """Comments on lines of their own are the user's, and are not among them."""
    found, inside = set(), False
    for number, line in enumerate(lines):
        if header := _HEADER.match(line):
            inside = header[1] == "calibration"
        if inside and not line.lstrip().startswith("#"):
            found.add(number)
    return found


def with_truth(text: str, truth: Mapping[str, float]) -> str:
    """The recipe with this [dry_run.truth]. A substrate is endless unless that has its sheet."""
    document = tomlkit.parse(text)
    bench = document.setdefault("dry_run", tomlkit.table(is_super_table=True))
    new = tomlkit.inline_table if isinstance(bench, tomlkit.items.InlineTable) else tomlkit.table
    if any(isinstance(value, dict) for value in bench.get("truth", {}).values()):
        del bench["truth"]  # written as paint.diffusivity, without quotes
    bench.setdefault("truth", new()).update({k: written(k, value) for k, value in truth.items()})
    if SHEET not in truth:
        bench.setdefault("effects", new())["sheet_thickness"] = "0 mm"
    return tomlkit.dumps(document)


def with_terms(text: str, stack: Stack, terms: Mapping[str, float]) -> str:
    """The recipe of this stack, with these terms stated exactly."""
    document = tomlkit.parse(text)
    for name, value in terms.items():
        set_key(*_place(document, stack, name), written(name, value))
    return tomlkit.dumps(document)


def calibrated_text(recipe: Recipe, stack: Stack, samples: Sequence[str], simulated: bool) -> str:
    """Effects that the rig states exactly stay the rig's."""
    stated, values = properties_of(recipe.stack), values_of(stack)
    properties = {
        name: value
        for name, value in properties_of(stack).items()
        if value != stated.get(name) and name != SHEET and not is_effect(name)
    }
    document = tomlkit.parse(with_terms(recipe.text, stack, properties))
    fitted, before = effect_uncertainties(stack), {}
    if "surface_loss" in fitted and f"{REFERENCE}surface_loss" not in stated:
        fitted.setdefault(f"{REFERENCE}surface_loss", 0.0)  # or it would follow the part's
    for name, std in fitted.items():
        table, key = _place(document, stack, name)
        before[name] = str(table.get(key, ""))
        set_key(table, key, _with_uncertainty(name, values[name], std))
    text = tomlkit.dumps(document).rstrip()
    settled = settled_values(Recipe.from_text(text, "the calibrated recipe").stack)
    return f"{text}\n\n{_record(stack, samples, simulated, before, settled)}"


def _with_uncertainty(name: str, value: float, std: float) -> str:
    """The ± is for the reader, and keeps the value honest if [calibration] is deleted."""
    scale, unit = term(name).shown
    return f"{written(name, value)} ± {float(f'{std * scale:.2g}'):g} {unit}"


def _record(
    stack: Stack,
    samples: Sequence[str],
    simulated: bool,
    before: Mapping[str, str],
    settled: Mapping[str, float],
) -> str:
    known = stack.calibrated
    assert known is not None

    def quoted(text: str) -> str:
        return tomlkit.string(text).as_string()

    def listed(items: Any) -> str:
        return f"[{', '.join(items)}]"

    ranges = [listed(quoted(f"{x * 1e6:.7g} um") for x in limits) for limits in known.ranges]
    celsius = [quoted(f"{x - ZERO_CELSIUS:.2f} degC") for x in known.temperatures or ()]
    sizes = [
        f"{tomlkit.key(name).as_string()} = {term(name).usual!r}"
        for name in filter(is_effect, known.properties)
    ]
    lines = [
        "[calibration]                 # written by `coatwave calibrate`",
        f"version = {VERSION}",
        f'date = "{now()}"',
        *["simulated = true              # SIMULATED: good for dry runs only"] * simulated,
        f"samples = {listed(map(quoted, samples))}",
        f"ranges = {listed(ranges)}  # of each fitted layer",
        *[f"temperatures = {listed(celsius)}"] * bool(celsius),
        f"properties = {listed(map(quoted, known.properties))}",
        *[f'model_error = "{math.degrees(known.model_error):.3g} deg"'] * bool(known.model_error),
        f"sizes = {{{', '.join(sizes)}}}",
        "covariance = [                # of ln(property), and of effects over their sizes",
        *[f"    {listed(f'{x:.11e}' for x in row)}," for row in known.covariance],
        "]",
        "",
        "[calibration.before]          # what calibrating again puts back",
        *[f"{quoted(name)} = {quoted(text)}" for name, text in before.items()],
        "",
        "[calibration.values]          # in SI: the covariance holds for these only",
        *[f"{quoted(name)} = {value:.7g}" for name, value in settled.items()],
    ]
    return "\n".join(lines) + "\n"
