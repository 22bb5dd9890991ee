"""The tables of a recipe that describe a sample: [[layer]] and [substrate]."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import Limit
from coatwave.config.terms import Stated, stated
from coatwave.config.toml import Name, Table
from inversion import Layer, Substrate, material

MOST_LAYERS = 8
_CLEAR = 1.0  # m, the penetration depth of a coat that absorbs no light


def _in_the_table(name: str) -> str:
    material(name)
    return name


MaterialName = Annotated[str, AfterValidator(_in_the_table)]


class MaterialTable(Table):
    """A stated property wins over the named material's."""

    name: Name
    material: MaterialName | None = None
    diffusivity: Annotated[Stated, stated("diffusivity")] | None = None
    effusivity: Annotated[Stated, stated("effusivity")] | None = None

    def find(self, key: str) -> float | None:
        value = getattr(self, key)
        if value is None and self.material is not None:
            value = getattr(material(self.material), key)
        return value

    def uncertainties(self, owner: str) -> dict[str, float]:
        """1σ by each term's full name: as typed after ±, or the named material's spread."""
        found = {key: value.std for key, value in self if isinstance(value, Stated)}
        if self.material is not None:
            spreads = material(self.material).spreads
            found = {key: share * self.require(key) for key, share in spreads.items()} | found
        return {f"{owner}.{key}": std for key, std in found.items() if std}

    def require(self, key: str) -> float:
        value = self.find(key)
        if value is None:
            raise InputError(f'has no {key}. Give one, or a material such as material = "epoxy"')
        return value


class LayerTable(MaterialTable):
    thickness: Annotated[Stated, stated("thickness")]
    bounds: tuple[Limit, Limit] | None = None
    penetration_depth: Annotated[Stated, stated("penetration_depth")] | None = None
    clear: Annotated[bool, Field(strict=True)] = False  # the light is absorbed beneath it

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.name.lower() in ("total", "substrate"):
            raise InputError(f"the name {self.name!r} has a meaning of its own. Choose another")
        if self.clear and self.penetration_depth is not None:
            raise InputError("is clear and also has a penetration_depth. Keep one of them")
        if self.bounds is not None:
            low, high = self.bounds
            if low >= high:
                raise InputError("bounds are the wrong way round. Write [thinnest, thickest]")
            if not low <= self.thickness <= high:
                raise InputError(
                    f"thickness {self.thickness * 1e6:g} µm is outside its bounds, {low * 1e6:g} "
                    f"to {high * 1e6:g} µm. Correct one of them"
                )
        self.build()
        return self

    def build(self) -> Layer:
        return Layer(
            self.name,
            self.thickness,
            bounds=self.bounds,
            diffusivity=self.require("diffusivity"),
            effusivity=self.require("effusivity"),
            penetration_depth=_CLEAR if self.clear else self.penetration_depth,
        )


class SubstrateTable(MaterialTable):
    name: Name = "substrate"
    thickness: Annotated[Stated, stated("thickness")] | None = None  # of a sheet

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.build()
        return self

    def build(self) -> Substrate:
        return Substrate(
            self.name,
            self.require("effusivity"),
            diffusivity=self.find("diffusivity"),
            thickness=self.thickness,
        )


LayerTables = Annotated[tuple[LayerTable, ...], Field(max_length=MOST_LAYERS)]
