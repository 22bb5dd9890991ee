"""A recipe's [dry_run] table."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from coatwave.config import quantities
from coatwave.config.quantities import Irradiance
from coatwave.config.toml import Table

_PROPERTY_KINDS = {"diffusivity": quantities.DIFFUSIVITY, "effusivity": quantities.EFFUSIVITY}


class DryRunTable(Table):
    bench: Literal["cooled", "bolometer"] = "cooled"
    size: tuple[Annotated[int, Field(ge=16, le=1280)], Annotated[int, Field(ge=16, le=1024)]] = (
        320,
        256,
    )
    part: Literal["flaws", "steps", "even"] = "flaws"
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    irradiance: Irradiance | None = None  # in place of the bench's own
    truth: dict[str, float] = Field(default_factory=dict)  # properties unlike the recipe's

    @field_validator("truth", mode="before")
    @classmethod
    def _with_units(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        flat = {key: value for key, value in table.items() if not isinstance(value, dict)}
        for owner in table.keys() - flat.keys():  # paint.diffusivity, written without quotes
            flat |= {f"{owner}.{key}": value for key, value in table[owner].items()}
        return {
            name: _PROPERTY_KINDS.get(name.rpartition(".")[2], quantities.LENGTH).parse(value)
            for name, value in flat.items()
        }
