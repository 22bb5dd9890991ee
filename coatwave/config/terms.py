"""The model's terms as recipe and rig state them: with a unit, and perhaps an uncertainty."""

from functools import partial
from typing import Annotated, Any

from pydantic import PlainValidator, create_model

from coatwave.config.quantities import SHARE, Kind
from coatwave.config.toml import Table
from inversion.terms import EFFECTS, REFERENCE, term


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
    size, std = kind.parse_uncertain(given)
    value = Stated(size)
    value.std = std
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
