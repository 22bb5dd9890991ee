"""What lies on the bench: coats on a substrate, and the distinct stacks among its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from _coatwave_errors import InputError
from simulators.conduction import AIR, GAS, METAL, Column, Slab
from simulators.world import Surface

MAX_STACKS = 5000  # each is solved by itself, in about a millisecond
# Gauss-Hermite's three points stand for a normal spread: (share, standard deviations).
_SPREAD = ((1 / 6, -sqrt(3)), (2 / 3, 0.0), (1 / 6, sqrt(3)))
_ROUGHEST = 0.5  # of a coat's thickness, so that none of the three is bare
_SLIVER = 1e-8  # m; a thinner slab would cost the slow modes their accuracy
# J/(m³ K). Solids vary little in it, so that an effusivity tells roughly the diffusivity.
_CAPACITY_OF_PLASTIC, _CAPACITY_OF_METAL = 1.49e6, 3.32e6

# What one pixel averages over: (share of its area, column).
Mixture = tuple[tuple[float, Column], ...]


@dataclass(frozen=True, eq=False)
class Coat:
    """One layer. A thickness of 0 leaves it out at that pixel."""

    thickness: float | np.ndarray  # m, one value or a (y, x) map
    diffusivity: float  # m²/s
    effusivity: float  # W s^½/(m² K)
    penetration_depth: float | None = None  # m, of the light; top coat only, None if opaque
    nominal: float | None = None  # m, on whose wave reflections are sized; else the mean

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
    """Coats, top first, on a substrate."""

    coats: Sequence[Coat]
    substrate_effusivity: float  # W s^½/(m² K); 5.5 is air, under a free foil
    substrate_diffusivity: float | None = None  # m²/s; matters in a sheet, or in uneven light
    substrate_thickness: float | None = None  # m, with air behind; None is endless

    def __post_init__(self) -> None:
        object.__setattr__(self, "coats", tuple(self.coats))
        diffusivity = self.substrate_diffusivity
        if not (self.substrate_effusivity > 0 and (diffusivity is None or diffusivity > 0)):
            raise InputError("The substrate's effusivity and diffusivity must be above 0.")
        if not (self.substrate_thickness is None or self.substrate_thickness > 0):
            raise InputError("The substrate's thickness must be above 0, or None if endless.")
        if any(coat.penetration_depth for coat in self.coats[1:]):
            raise InputError("Only the top coat can have a penetration depth.")


def distinct_stacks(
    sample: Sample, surface: Surface, shape: tuple[int, int]
) -> tuple[list[Mixture], np.ndarray]:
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
    stacks = [_mixture(sample, surface, [float(m[i]) for m in maps]) for i in first]
    return stacks, index.reshape(shape)


def nominal_stack(sample: Sample, surface: Surface) -> Mixture:
    thicknesses = [coat.nominal or float(np.mean(coat.thickness)) for coat in sample.coats]
    return _mixture(sample, surface, thicknesses)


def _mixture(sample: Sample, surface: Surface, thicknesses: list[float]) -> Mixture:
    coats = [
        Slab(thickness, coat.diffusivity, coat.effusivity)
        for coat, thickness in zip(sample.coats, thicknesses, strict=True)
        if thickness > 0
    ]
    base = _substrate(sample)
    if base[0].effusivity < GAS and len(thicknesses) > 1 and thicknesses[-1] > 0:
        base.insert(0, coats.pop())  # the foil or sheet that carries the others
    depth = sample.coats[0].penetration_depth if thicknesses and thicknesses[0] > 0 else None
    if not (coats and surface.roughness):
        return ((1.0, _column(coats, base, depth or 0.0, surface)),)
    top, *others = coats
    roughness = min(surface.roughness, _ROUGHEST * top.thickness)
    tops = [(share, replace(top, thickness=top.thickness + z * roughness)) for share, z in _SPREAD]
    return tuple((share, _column([t, *others], base, depth or 0.0, surface)) for share, t in tops)


def _substrate(sample: Sample) -> list[Slab]:
    effusivity = sample.substrate_effusivity
    capacity = _CAPACITY_OF_METAL if effusivity > METAL else _CAPACITY_OF_PLASTIC
    usual = AIR.diffusivity if effusivity < GAS else (effusivity / capacity) ** 2
    diffusivity = sample.substrate_diffusivity or usual
    if sample.substrate_thickness is None or effusivity < GAS:
        return [Slab(np.inf, diffusivity, effusivity)]
    return [Slab(sample.substrate_thickness, diffusivity, effusivity), AIR]


def _column(coats: list[Slab], base: list[Slab], penetration: float, surface: Surface) -> Column:
    if coats and base[0].effusivity >= GAS:
        base = [replace(base[0], contact_resistance=surface.contact_resistance), *base[1:]]
    clear, coloured = _split(coats, surface.clear_depth)
    if len(coloured) < len(coats):  # the translucent top coat is clear throughout
        penetration = 0.0
    slabs = (*clear, *coloured, *base)
    return Column(slabs, penetration, len(clear), surface.infrared_depth, surface.surface_loss)


def _split(slabs: list[Slab], depth: float) -> tuple[list[Slab], list[Slab]]:
    """What lies above a depth, and what below."""
    for number, slab in enumerate(slabs):
        if depth < _SLIVER:
            return slabs[:number], slabs[number:]
        if depth < slab.thickness - _SLIVER:
            upper, lower = (replace(slab, thickness=t) for t in (depth, slab.thickness - depth))
            return [*slabs[:number], upper], [lower, *slabs[number + 1 :]]
        depth -= slab.thickness
    return slabs, []
