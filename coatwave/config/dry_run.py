"""A recipe's [dry_run] table."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model, field_validator

from coatwave.config.motion import SPEED
from coatwave.config.quantities import FREQUENCY, LENGTH, SHARE, Frequency, Irradiance, Kind
from coatwave.config.terms import kind_of
from coatwave.config.toml import Table
from inversion.terms import EFFECTS, PROPERTIES, is_effect, key_of

_PART = replace(SHARE, example='"40 %"', least=0.0, most=0.99, range="0 to 99 %")
_CHANGE = replace(SHARE, example='"2 %"', least=-0.5, most=0.5, range="−50 to 50 %")
_OF_PIXEL_NOISE = replace(SHARE, example='"20 %"', least=0.0, most=100.0, range="0 to 10000 %")

# The bench has the model's effects, and these besides. The names are `simulators.World`'s.
_SIZES = {name: kind_of(name) for name in EFFECTS} | {
    "sheet_thickness": replace(LENGTH, example='"0.8 mm"', least=0.0, range="0 to 1 m"),
    "sheet_error": _CHANGE,
    "shadow": _PART,
    "second_colour": _PART,
    "draught": kind_of("surface_loss"),
    "lag_drift": _CHANGE,
    "mains_ripple": _PART,
    "blur": Kind("a number of pixels", "", "0.6", 0.0, 20.0, "0 to 20", bare=True, spelling=""),
    "planck_wavelength": Kind("a length", "m", '"4 um"', 0.0, 1e-4, "0 to 100 µm"),
    "flicker_knee": replace(FREQUENCY, least=0.0, most=1e3, range="0 to 1 kHz"),
    "temporal_filter": _PART,
    "row_noise": _OF_PIXEL_NOISE,
    "column_noise": _OF_PIXEL_NOISE,
    "frame_noise": _OF_PIXEL_NOISE,
}
_FIELDS: dict[str, Any] = {
    name: (Annotated[float, BeforeValidator(kind.parse)] | None, None)
    for name, kind in _SIZES.items()
}


class BenchEffectsTable(create_model("_SizeKeys", __base__=Table, **_FIELDS)):  # type: ignore[misc]
    """[dry_run.effects]: single sizes, in place of the world's."""

    def sizes(self) -> dict[str, float]:
        return {name: size for name, size in self if size is not None}


_PIXELS = Kind("a number of pixels", "", "3", 0.0, 100.0, "0 to 100", bare=True, spelling="")
_WARMTH = Kind("a temperature difference", "K", '"10 K"', 0.0, 200.0, "0 to 200 K", spelling="m?K")
_TEXTURE = replace(SHARE, example='"2 %"', least=0.0, most=0.2, range="0 to 20 %")


class BenchMotionTable(Table):
    """[dry_run.motion]: how the simulated part moves, and what shows it."""

    sway: Annotated[float, BeforeValidator(_PIXELS.parse)] = 0.0  # to the left and right
    sway_frequency: Frequency = 0.7
    warmth: Annotated[float, BeforeValidator(_WARMTH.parse)] = 0.0  # above the room
    texture: Annotated[float, BeforeValidator(_TEXTURE.parse)] = 0.0
    speed: Annotated[float, BeforeValidator(SPEED.parse)] | None = None  # if not as in [motion]
    speed_change: Annotated[float, BeforeValidator(_CHANGE.parse)] = 0.0  # by which it swings


class DryRunTable(Table):
    bench: Literal["cooled", "bolometer", "usb"] = "cooled"
    world: Literal["ideal", "everyday"] = "ideal"
    size: tuple[Annotated[int, Field(ge=16, le=1280)], Annotated[int, Field(ge=16, le=1024)]] = (
        320,
        256,
    )
    part: Literal["flaws", "steps", "even"] = "flaws"
    put_back: Literal["shifted", "exactly"] = "shifted"  # how the part lies at earlier stages
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    irradiance: Irradiance | None = None  # in place of the bench's own
    truth: dict[str, float] = Field(default_factory=dict)  # properties unlike the recipe's
    effects: BenchEffectsTable = BenchEffectsTable()
    motion: BenchMotionTable | None = None

    @field_validator("truth", mode="before")
    @classmethod
    def _with_units(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        flat = {key: value for key, value in table.items() if not isinstance(value, dict)}
        for owner in table.keys() - flat.keys():  # paint.diffusivity, written without quotes
            flat |= {f"{owner}.{key}": value for key, value in table[owner].items()}
        return {name: _kind_of_truth(name).parse(value) for name, value in flat.items()}


def _kind_of_truth(name: str) -> Kind:
    """An unknown name is refused later, by the recipe, which can list the known ones."""
    return kind_of(name) if is_effect(name) or key_of(name) in PROPERTIES else LENGTH
