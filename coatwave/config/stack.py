"""The tables of a recipe that describe a sample: [[layer]] and [substrate]."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, create_model, model_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import Limit
from coatwave.config.terms import Stated, stated
from coatwave.config.toml import Name, Table
from inversion import Layer, Substrate, material
from inversion.terms import OF_THE_SURFACE, key_of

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


_OPTICS: dict[str, Any] = {
    key: (Annotated[Stated, stated(key)] | None, None) for key in OF_THE_SURFACE
}


class CoatTable(create_model("_CoatKeys", __base__=LayerTable, **_OPTICS)):  # type: ignore[misc]
    """A layer of the part. A lower coat may state the effects that it has while it is on top."""

    def effects(self) -> dict[str, Stated]:
        """By their full names."""
        sizes = {f"{self.name}.{key}": getattr(self, key) for key in OF_THE_SURFACE}
        return {name: size for name, size in sizes.items() if size is not None}


def buried_effects(coats: Sequence[CoatTable]) -> dict[str, Stated]:
    return {name: size for coat in coats[1:] for name, size in coat.effects().items()}


def _top_has_no_effects(coats: tuple[CoatTable, ...]) -> tuple[CoatTable, ...]:
    for name in coats[0].effects() if coats else ():
        raise InputError(f"the top layer's {key_of(name)} belongs under [effects]. Move it there")
    return coats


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
CoatTables = Annotated[
    tuple[CoatTable, ...],
    Field(min_length=1, max_length=MOST_LAYERS),
    AfterValidator(_top_has_no_effects),
]
