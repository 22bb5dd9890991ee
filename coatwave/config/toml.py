"""Reading a TOML file into a model, with every mistake named by file, line and remedy."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import tomlkit
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError
from tomlkit.exceptions import TOMLKitError

from _coatwave_errors import InputError
from processing.text import decode, warn_of_code_page

MOST_BYTES = 1 << 20

Model = TypeVar("Model", bound=BaseModel)
Place = tuple[str | int, ...]


class InvalidFile(InputError):
    """TOML whose values are refused."""

    without_lines = ""  # the same message, for a text that is not on disk


def _printable(name: str) -> str:
    if not name.strip() or len(name) > 80 or re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", name):
        raise InputError("must be one line of 1 to 80 characters")
    return name.strip()


def _known_version(version: int) -> int:
    if version != 1:
        raise InputError(f"this coatwave reads version 1, not {version}. Upgrade coatwave")
    return version


def _has_area(rectangle: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    if 0 in rectangle[2:]:
        raise InputError("is empty. Write [x, y, width, height] in pixels")
    return rectangle


Name = Annotated[str, AfterValidator(_printable)]
Version = Annotated[int, AfterValidator(_known_version)]
Count = Annotated[int, Field(strict=True, ge=1, le=10**7)]
Pixel = Annotated[int, Field(strict=True, ge=0, le=10**5)]
Rectangle = Annotated[tuple[Pixel, Pixel, Pixel, Pixel], AfterValidator(_has_area)]


class Table(BaseModel):
    """A TOML table. An unknown key is a mistake, never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def read_text(path: Path, kind: str) -> str:
    """A small text file in whichever encoding Notepad saved it."""
    if not path.is_file():
        raise InputError(f"{path}: no such {kind}. `coatwave init` writes one to start from.")
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES or data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is not a {kind}, which is TOML text of at most 1 MB.")
    try:
        text = decode(data).replace("\u00a0", " ")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    warn_of_code_page(path, data, text)
    return text


def values_in(text: str) -> dict[str, Any]:
    """tomllib is ten times quicker. tomlkit reads newer TOML, and its errors name the line."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomlkit.parse(text).unwrap()


def parse(model: type[Model], text: str, origin: str | Path) -> Model:
    _refuse_backslash_paths(text, origin)
    try:
        return model.model_validate(tomlkit.parse(text).unwrap())
    except TOMLKitError as error:
        raise InputError(_syntax_message(error, text, origin)) from None
    except ValidationError as error:
        # A misspelt key is also a missing one; saying so twice would only confuse.
        problems = error.errors()
        misspelt = {p["loc"][:-1] for p in problems if p["type"] == "extra_forbidden"}
        found = [
            (problem["loc"], _sentence(_explain(model, problem)))
            for problem in problems
            if not (problem["type"] == "missing" and problem["loc"][:-1] in misspelt)
            and not (problem["type"] == "too_short" and problem["input"])
        ]
        found = list(dict.fromkeys(found))[:20] or [((), str(error))]
        invalid = InvalidFile("\n".join(f"{origin}{_where(text, at)}: {why}" for at, why in found))
        plain = (f"{_path(at)}: {why}".lstrip(",: ") for at, why in found)
        invalid.without_lines = "\n".join(line[0].upper() + line[1:] for line in plain)
        raise invalid from None


def _refuse_backslash_paths(text: str, origin: str | Path) -> None:
    """In double quotes "C:\\temp\\new.cti" is valid TOML, with a tab and a line break in it."""
    for number, line in enumerate(text.split("\n"), 1):
        match = re.match(r'\s*(producer|mask|port)\s*=\s*"([^"]*)"', line)
        if match and "\\" in match[2].replace("\\\\", ""):
            raise InputError(
                f"{origin}, line {number}: inside double quotes a backslash is an escape. "
                f"Use single quotes: {match[1]} = '{match[2]}'"
            )


def _syntax_message(error: TOMLKitError, text: str, origin: str | Path) -> str:
    number = getattr(error, "line", None)
    if number is None:
        return f"{origin}: {error} Each key may stand once in a table."
    reason = re.sub(r" at line \d+ col \d+", "", str(error)).rstrip(".")
    line = text.split("\n")[min(number, text.count("\n") + 1) - 1].strip()
    if "already exists" in str(error):
        return f"{origin}, by line {number}: {reason}. Replace the earlier one, and keep only one."
    if re.search("[“”„‘’]", line):
        remedy = 'Use straight quotes ("), not typographic ones.'
    elif re.search(r"=\s*\d+,\d", line):
        remedy = "Use a decimal point, not a comma."
    else:
        remedy = 'Text and values with units go in quotes, as in thickness = "60 um".'
    return f"{origin}, line {number}: cannot read {line[:80]!r} ({reason}). {remedy}"


def _where(text: str, place: Place) -> str:
    lines = dict(_places(text))
    line = next((lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in lines), None)
    return (f", line {line}" if line else "") + _path(place)


def _path(place: Place) -> str:
    return "".join(f" {part + 1}" if isinstance(part, int) else f", {part}" for part in place)


def _places(text: str) -> Iterator[tuple[Place, int]]:
    """The line of each table and key. tomlkit keeps no positions."""
    table: Place = ()
    seen: dict[Place, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)\s*([A-Za-z_][\w.]*)\s*\]", line):
            table = tuple(header[2].split("."))
            if header[1] == "[[":
                seen[table] = seen.get(table, -1) + 1
                table = (*table, seen[table])
            yield table, number
        elif key := re.match(r"""\s*["']?([\w. -]+?)["']?\s*=""", line):
            yield (*table, key[1]), number


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _keys(model: type[BaseModel], table: Place = ()) -> dict[Place, list[str]]:
    """The keys that each table takes."""
    keys = {table: list(model.model_fields)}
    for name, field in model.model_fields.items():
        for inner in _tables_in(field.annotation):
            keys |= _keys(inner, (*table, name))
    return keys


def _unknown_key(model: type[BaseModel], place: Place) -> str:
    keys, key = _keys(model), str(place[-1])
    here = keys.get(tuple(part for part in place[:-1] if isinstance(part, str)), [])
    homes = [table for table, names in keys.items() if key in names]
    if near := difflib.get_close_matches(key.lower(), here, 1, 0.7):
        return f"unknown key. Did you mean {near[0]}?"
    if homes == [()]:
        return "belongs at the top of the file, above the first table"
    if len(homes) == 1:
        return f"belongs under [{'.'.join(map(str, homes[0]))}]"
    return f"unknown key. Here you can use {', '.join(here)}"


def _explain(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    kind, place = problem["type"], problem["loc"]
    if kind == "extra_forbidden":
        return _unknown_key(model, place)
    if kind == "missing":
        return "is missing. The files from `coatwave init` show how to write it"
    if kind == "value_error":
        return str(problem["ctx"]["error"])
    if kind == "tuple_type" and isinstance(problem["input"], dict):
        return f"needs double brackets: [[{'.'.join(map(str, place))}]]"
    if kind == "tuple_type":
        return "must be a list in square brackets"
    if kind == "model_type":
        return f"must be a table, headed [{'.'.join(map(str, place))}] in single brackets"
    message = re.sub(r"^(Input|Tuple) should", "must", problem["msg"])
    found = str(problem["input"])[:60]
    if isinstance(problem["input"], str):  # or "1" would look like the number that is asked for
        found = f'the text "{found}"'
    return f"{message.replace(' after validation', '')} (found {found})"


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."
