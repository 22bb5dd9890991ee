"""The model's terms as recipe and rig state them: with a unit, and perhaps an uncertainty."""

import re
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from pydantic import PlainValidator, create_model

from _coatwave_errors import InputError
from coatwave.config.quantities import SHARE, Kind
from coatwave.config.toml import Table
from inversion.terms import EFFECTS, REFERENCE, term

_PLUS_MINUS = re.compile(r"±|\+/-|\+-")


class Stated(float):
    """A value in SI with its 1σ, which is 0 if none was typed."""

    std: float = 0.0


def kind_of(name: str) -> Kind:
    """For a term's key or full name."""
    entry = term(name)
    scale, unit = entry.shown
    least, most = entry.limits
    span = f"{least * scale:g} to {most * scale:g} {unit}".strip()
    example = f"{entry.usual * scale:g} {unit}".strip()
    spelling = ".*" if entry.unit else SHARE.spelling
    named = f"{'an' if entry.meaning[0] in 'aeiou' else 'a'} {entry.meaning}"
    return Kind(named, entry.unit, f'"{example}"', least, most, span, not unit, spelling)


def written(name: str, value: float) -> str | float:
    """A term as a recipe states it."""
    scale, unit = term(name).shown
    return f"{value * scale:.7g} {unit}" if unit else float(f"{value:.7g}")


def parse_stated(kind: Kind, given: Any) -> Stated:
    """Takes "1 mm", "1 mm ± 10 %", "1 mm ± 0.1 mm" and "1 ± 0.1 mm"."""
    text, *spread = _PLUS_MINUS.split(given, 1) if isinstance(given, str) else [given]
    if not spread:
        return Stated(kind.parse(text))
    own_unit, spread_unit = (re.sub(r"^[\s\d.,]*([eE][-+]?\d+)?", "", x) for x in (text, *spread))
    relative = bool(kind.unit) and spread_unit.strip() in ("%", "percent")
    value = Stated(kind.parse(text if own_unit.strip() or relative else f"{text} {spread_unit}"))
    if relative:
        value.std = value * replace(SHARE, least=0.0, example='"1 mm ± 10 %"').parse(spread[0])
    else:
        with_unit = spread[0] if spread_unit.strip() else f"{spread[0]} {own_unit}"
        value.std = replace(kind, least=0.0).parse(with_unit)
    if kind.least > 0 and value.std > value:
        raise InputError(f"the uncertainty in {given!r} exceeds the value. Check its unit")
    return value


def stated(name: str) -> PlainValidator:
    return PlainValidator(partial(parse_stated, kind_of(name)))


class _Effects(Table):
    def sizes(self) -> dict[str, Stated]:
        """The reference sample lies in the same air as the part, unless it has its own entry."""
        sizes = {name: size for name, size in self if size is not None}
        if "surface_loss" in sizes:
            sizes.setdefault(f"{REFERENCE}surface_loss", sizes["surface_loss"])
        return sizes


_FIELDS: dict[str, Any] = {name: (Annotated[Stated, stated(name)] | None, None) for name in EFFECTS}


class EffectsTable(create_model("_EffectKeys", __base__=_Effects, **_FIELDS)):  # type: ignore[misc]
    """[effects], in a recipe or a rig. The recipe's entry wins."""
