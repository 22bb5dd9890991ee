"""The sample: layers on a substrate. All values are SI."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from _coatwave_errors import InputError
from inversion.terms import EFFECTS, OF_THE_SURFACE

AIR_EFFUSIVITY = 5.5  # W s^½ / (m² K)

ByName = Mapping[str, float] | Iterable[tuple[str, float]]


def _require_positive(owner: str, **values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (math.isfinite(value) and value > 0):
            raise InputError(f"{owner}: {name} must be a positive number, not {value}")


@dataclass(frozen=True)
class Layer:
    """A coat. With `bounds` its thickness is fitted; without, it is held."""

    name: str
    thickness: float  # m
    _: KW_ONLY
    diffusivity: float  # m²/s
    effusivity: float  # W s^½ / (m² K)
    bounds: tuple[float, float] | None = None  # m
    penetration_depth: float | None = None  # m, of light, while it is on top; None is opaque

    def __post_init__(self) -> None:
        owner = f"layer {self.name!r}"
        _require_positive(
            owner,
            thickness=self.thickness,
            diffusivity=self.diffusivity,
            effusivity=self.effusivity,
            penetration_depth=self.penetration_depth,
        )
        if self.bounds is not None:
            if len(self.bounds) != 2 or not 0 <= self.bounds[0] < self.bounds[1] < math.inf:
                raise InputError(f"{owner}: bounds must be (thinnest, thickest), not {self.bounds}")
            object.__setattr__(self, "bounds", (float(self.bounds[0]), float(self.bounds[1])))


@dataclass(frozen=True)
class Substrate:
    """What lies under the layers. Under a free foil it is air."""

    name: str
    effusivity: float  # W s^½ / (m² K)
    _: KW_ONLY
    diffusivity: float | None = None  # m²/s; matters in a sheet, and under a beam
    thickness: float | None = None  # m, of a sheet with air behind it; None is thermally thick

    def __post_init__(self) -> None:
        _require_positive(
            f"substrate {self.name!r}",
            effusivity=self.effusivity,
            diffusivity=self.diffusivity,
            thickness=self.thickness,
        )


@dataclass(frozen=True)
class Calibrated:
    """How well a stack's properties are known, and on what range of thickness."""

    properties: tuple[str, ...]  # named as in `inversion.properties`
    covariance: tuple[tuple[float, ...], ...]  # of each one's `inversion.terms.coordinate`
    ranges: tuple[tuple[float, float], ...]  # m, one for each fitted layer
    temperatures: tuple[float, float] | None = None  # K, of the coldest and the warmest sample
    model_error: float = 0.0  # rad RMS, by which the model missed the samples' phases

    def __post_init__(self) -> None:
        # A stack is the key to its tables, so lists and arrays become tuples.
        object.__setattr__(self, "properties", tuple(self.properties))
        for name in ("covariance", "ranges"):
            rows = tuple(tuple(map(float, row)) for row in getattr(self, name))
            object.__setattr__(self, name, rows)

    def kelvin_outside(self, temperature: float | None) -> float:
        """How far a part's temperature lies from the samples'; 0 if either is not known."""
        if self.temperatures is None or temperature is None:
            return 0.0
        return max(self.temperatures[0] - temperature, temperature - self.temperatures[1], 0.0)


@dataclass(frozen=True)
class Stack:
    """Layers, top first, on a substrate. With no layers it is a thick homogeneous sample."""

    layers: Sequence[Layer]
    substrate: Substrate
    _: KW_ONLY
    beam_radius: float | None = None  # m, 1/e² of a Gaussian beam; None is wide, even light
    calibrated: Calibrated | None = None
    effects: ByName = ()  # the sizes of those in `inversion.terms.EFFECTS` that are stated
    uncertainties: ByName = ()  # 1σ of stated terms, by their full names; the others are exact
    reference_sample: "Stack | None" = None  # on which the reference's effects act

    def __post_init__(self) -> None:
        if isinstance(self.layers, Layer):
            raise InputError("layers must be a list, also of one layer")
        object.__setattr__(self, "layers", tuple(self.layers))
        _require_positive("stack", beam_radius=self.beam_radius)
        for field in ("effects", "uncertainties"):  # a stack is the key to its tables
            pairs = tuple(sorted((k, float(v)) for k, v in dict(getattr(self, field)).items()))
            object.__setattr__(self, field, pairs)
        for name, size in self.stated_effects.items():
            if name not in (*EFFECTS, *self.buried_effects):
                raise InputError(f"there is no effect {name!r}; there are {', '.join(EFFECTS)}")
            if not 0 <= size < math.inf:
                raise InputError(f"{name} must be zero or a positive number, not {size}")
        names = [layer.name for layer in self.layers]
        for layer in self.layers:
            if names.count(layer.name) > 1:
                raise InputError(f"two layers are named {layer.name!r}; give each its own name")

    @property
    def stated_effects(self) -> dict[str, float]:
        return dict(self.effects)

    @property
    def buried_effects(self) -> list[str]:
        """The names of the effects that each lower coat had while it was on top."""
        return [f"{layer.name}.{key}" for layer in self.layers[1:] for key in OF_THE_SURFACE]

    @property
    def reference(self) -> "Stack":
        return self.reference_sample or BLACK_PLASTIC

    @property
    def fitted(self) -> tuple[Layer, ...]:
        """The layers whose thickness is measured."""
        return tuple(layer for layer in self.layers if layer.bounds is not None)


BLACK_PLASTIC = Stack([], Substrate("black plastic", 564.4, diffusivity=1.017e-7))  # PMMA
