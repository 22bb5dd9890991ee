"""What lies on the bench: coats on a substrate, and the distinct stacks among its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from _coatwave_errors import InputError
from simulators.conduction import AIR, Column, Slab

MAX_STACKS = 5000  # each is solved by itself, in about a millisecond


@dataclass(frozen=True, eq=False)
class Coat:
    """One layer. A thickness of 0 leaves it out at that pixel."""

    thickness: float | np.ndarray  # m, one value or a (y, x) map
    diffusivity: float  # m²/s
    effusivity: float  # W s^½/(m² K)
    penetration_depth: float | None = None  # m, of the light; top coat only, None if opaque

    def __post_init__(self) -> None:
        thickness = np.array(self.thickness, dtype=float)
        if thickness.ndim not in (0, 2) or not np.all(np.isfinite(thickness) & (thickness >= 0)):
            raise InputError("A coat's thickness must be one value or a (y, x) map, 0 m or more.")
        if not (self.diffusivity > 0 and self.effusivity > 0):
            raise InputError("A coat's diffusivity and effusivity must be above 0.")
        if self.penetration_depth is not None and not self.penetration_depth >= 0:
            raise InputError("A coat's penetration depth must be 0 m or more, or None if opaque.")
        # The bench remembers solved samples, so a map must not change behind its back.
        thickness.flags.writeable = False
        object.__setattr__(self, "thickness", thickness if thickness.ndim else float(thickness))


@dataclass(frozen=True, eq=False)
class Sample:
    """Coats, top first, on a thick substrate. Without coats it is a reference sample."""

    coats: Sequence[Coat]
    substrate_effusivity: float  # W s^½/(m² K); 5.5 is air, under a free foil
    substrate_diffusivity: float | None = None  # m²/s; matters only under a beam

    def __post_init__(self) -> None:
        object.__setattr__(self, "coats", tuple(self.coats))
        diffusivity = self.substrate_diffusivity
        if not (self.substrate_effusivity > 0 and (diffusivity is None or diffusivity > 0)):
            raise InputError("The substrate's effusivity and diffusivity must be above 0.")
        if any(coat.penetration_depth for coat in self.coats[1:]):
            raise InputError("Only the top coat can have a penetration depth.")


def distinct_columns(sample: Sample, shape: tuple[int, int]) -> tuple[list[Column], np.ndarray]:
    """Each stack that occurs in the sample, and a (y, x) map of indices into that list."""
    index = np.zeros(shape[0] * shape[1], dtype=np.int64)
    first = np.zeros(1, dtype=np.int64)
    maps = []
    for coat in sample.coats:
        if np.shape(coat.thickness) not in ((), shape):
            raise InputError(
                f"A thickness map has the shape {np.shape(coat.thickness)}; "
                f"make it the camera's, {shape}."
            )
        maps.append(np.broadcast_to(coat.thickness, shape).ravel())
        if np.ndim(coat.thickness):
            levels, level = np.unique(maps[-1], return_inverse=True)
            _, first, index = np.unique(
                index * len(levels) + level, return_index=True, return_inverse=True
            )
    if len(first) > MAX_STACKS:
        raise InputError(
            f"The sample has {len(first)} different stacks and the bench solves {MAX_STACKS} "
            "at most. Round the thickness maps to fewer values."
        )
    return [_column(sample, [float(m[i]) for m in maps]) for i in first], index.reshape(shape)


def _usual_diffusivity(effusivity: float) -> float:
    """Of a gas, a plastic or a metal: the solids' heat capacities per volume vary little."""
    if effusivity < 20:
        return AIR.diffusivity
    return (effusivity / (1.6e6 if effusivity <= 5000 else 3e6)) ** 2


def _column(sample: Sample, thicknesses: list[float]) -> Column:
    slabs = [
        Slab(thickness, coat.diffusivity, coat.effusivity)
        for coat, thickness in zip(sample.coats, thicknesses, strict=True)
        if thickness > 0
    ]
    effusivity = sample.substrate_effusivity
    diffusivity = sample.substrate_diffusivity or _usual_diffusivity(effusivity)
    substrate = Slab(np.inf, diffusivity, effusivity)
    depth = sample.coats[0].penetration_depth if thicknesses and thicknesses[0] > 0 else None
    return Column((*slabs, substrate), depth or 0.0)
