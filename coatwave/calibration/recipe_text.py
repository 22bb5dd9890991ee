"""Writing a calibration into a recipe's text, whose comments and layout stay."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit

from _coatwave_errors import InputError
from coatwave.config.calibration import settled_values
from coatwave.config.recipe import Recipe
from coatwave.config.terms import written
from coatwave.config.toml import read_text
from coatwave.run import now
from inversion import Stack
from inversion.properties import properties_of

_HEADER = re.compile(r"\s*\[\[?\s*([A-Za-z_]\w*)")


def load_guess(path: Path) -> Recipe:
    """A recipe less its [calibration], which is to be replaced and may be out of date."""
    lines = read_text(path, "recipe").split("\n")
    old = _calibration_lines(lines)
    # Blanked rather than cut, so that a mistake is named by its line in the file.
    blanked = "\n".join("" if number in old else line for number, line in enumerate(lines))
    recipe = Recipe.from_text(blanked, str(path))
    if recipe.tables.calibration is not None:
        raise InputError(f"{path}: write [calibration] as a table of its own, or delete it.")
    kept = "\n".join(line for number, line in enumerate(lines) if number not in old)
    return replace(recipe, text=kept)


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
    """The recipe with this [dry_run.truth]."""
    document = tomlkit.parse(text)
    bench = document.setdefault("dry_run", tomlkit.table(is_super_table=True))
    values = {name: written(name, value) for name, value in truth.items()}
    if isinstance(bench, tomlkit.items.InlineTable):
        bench["truth"] = tomlkit.inline_table()
    elif any(isinstance(value, dict) for value in bench.get("truth", {}).values()):
        del bench["truth"]  # written as paint.diffusivity, without quotes
    bench.setdefault("truth", tomlkit.table()).update(values)
    return tomlkit.dumps(document)


def calibrated_text(recipe: Recipe, stack: Stack, samples: Sequence[str], simulated: bool) -> str:
    document: Any = tomlkit.parse(recipe.text)
    tables = {"": document, "substrate": document["substrate"]}
    tables |= {layer.name: document["layer"][index] for index, layer in enumerate(stack.layers)}
    before = properties_of(recipe.stack)
    for name, value in properties_of(stack).items():
        if value != before.get(name):
            owner, _, key = name.rpartition(".")
            tables[owner][key] = written(name, value)
    return f"{tomlkit.dumps(document).rstrip()}\n\n{_record(stack, samples, simulated)}"


def _record(stack: Stack, samples: Sequence[str], simulated: bool) -> str:
    known = stack.calibrated
    assert known is not None

    def quoted(text: str) -> str:
        return tomlkit.string(text).as_string()

    def listed(items: Any) -> str:
        return f"[{', '.join(items)}]"

    ranges = [listed(quoted(f"{x * 1e6:.7g} um") for x in limits) for limits in known.ranges]
    lines = [
        "[calibration]                 # written by `coatwave calibrate`",
        f'date = "{now()}"',
        *["simulated = true              # SIMULATED: good for dry runs only"] * simulated,
        f"samples = {listed(map(quoted, samples))}",
        f"ranges = {listed(ranges)}  # of each fitted layer",
        f"properties = {listed(map(quoted, known.properties))}",
        "covariance = [                # of the properties' natural logarithms",
        *[f"    {listed(f'{x:.11e}' for x in row)}," for row in known.covariance],
        "]",
        "",
        "[calibration.values]          # in SI: the covariance holds for these only",
        *[f"{quoted(name)} = {value:.7g}" for name, value in settled_values(stack).items()],
    ]
    return "\n".join(lines) + "\n"
