"""The heat equation in depth, by finite volumes and their modes.

A mode with the decay rate λ holds x(t) = ∫ exp(−λ(t − s))·q(s) ds of the absorbed light q, and the
temperature that radiates is a weighted sum of modes. Each stack's own modes are interpolated onto
one ladder `RATES`, so all pixels share one state and a stack is no more than a row of weights.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, exp, factorial, log1p, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel

_RUNG = 0.25  # spacing of the ladder in ln λ
RATES = 1e-7 * np.exp(_RUNG * np.arange(136))  # 1/s
_STENCIL = np.arange(8)
_LAGRANGE = np.array([(-1) ** (7 - j) / (factorial(j) * factorial(7 - j)) for j in range(8)])

# Depth is counted as z/√α, in √s. Cells are even up to _SKIN and grow geometrically beyond it.
_SKIN = 2e-3
_DEEP = 400.0  # heat takes more than a day to get there
_GROWTH = 0.2  # ln of the ratio of neighbouring cells, on the coarser of two grids
_AIR_GROWTH = 0.6  # the air above takes about a hundredth of the heat

# Effusivities, in W s^½/(m² K).
GAS = 20.0  # below this
METAL = 5000.0  # from this up
_METAL_EMISSIVITY = 0.2  # it mirrors the rest


@dataclass(frozen=True)
class Slab:
    thickness: float  # m
    diffusivity: float  # m²/s
    effusivity: float  # W s^½/(m² K)
    contact_resistance: float = 0.0  # m² K/W, to the slab above


AIR = Slab(np.inf, 2.2e-5, 5.5)


@dataclass(frozen=True)
class Column:
    """The stack under one point, top first. The last slab is endless."""

    slabs: tuple[Slab, ...]
    penetration_depth: float = 0.0  # m, of the light in the first slab that is not clear
    clear_slabs: int = 0  # at the top, which absorb no light
    infrared_depth: float = 0.0  # m, in all slabs above the first metal or gas
    surface_loss: float = 0.0  # W/(m² K), from the front, and from a back that faces a gas


class _Cells(NamedTuple):
    """Finite volumes, from the surface on."""

    near: np.ndarray  # √s, the half on the surface's side
    far: np.ndarray
    diffusivity: np.ndarray
    effusivity: np.ndarray
    conductance: np.ndarray  # W/(m² K), across the cell
    slab: np.ndarray  # its index in the column

    @property
    def thickness(self) -> np.ndarray:
        return (self.near + self.far) * np.sqrt(self.diffusivity)


@lru_cache(maxsize=16384)
def surface_weights(column: Column) -> np.ndarray:
    """K that the camera sees per J/m² in each of `RATES`, under wide and even light."""
    return rippled_weights(column, np.zeros(1))[0]


def lag_weights(rate: float) -> np.ndarray:
    """The weights of one mode, which in the end shows 1 K per W/m²."""
    return _onto_ladder(np.array([rate]), np.array([rate]))


def wave_size(weights: np.ndarray, frequency: float) -> float:
    """K of amplitude per W/m², once a sine has settled."""
    return abs(np.sum(weights / (RATES + 2j * np.pi * frequency)))


def rippled_weights(column: Column, wavenumbers: np.ndarray) -> np.ndarray:
    """The same, (wavenumber, rate), under light that varies sideways with each wavenumber (1/m)."""
    # The error falls with the square of the cell size, so two grids cancel it.
    return (4 * _solve(column, wavenumbers, 2) - _solve(column, wavenumbers, 1)) / 3


def _solve(column: Column, wavenumbers: np.ndarray, refinement: int) -> np.ndarray:
    air = _cells((AIR,), _AIR_GROWTH, refinement)
    solid = _cells(column.slabs, _GROWTH, refinement)
    # Nodes lie between cells, from high in the air down, so one is on each interface.
    upwards = np.array(air._replace(near=air.far, far=air.near))[:, ::-1]
    upper, lower, diffusivity, effusivity, conductance, _ = np.hstack([upwards, np.array(solid)])
    capacity = _to_nodes(effusivity * upper, effusivity * lower)
    sideways = _to_nodes(effusivity * diffusivity * upper, effusivity * diffusivity * lower)
    light, seen, loss = np.zeros((3, len(capacity)))
    for nodes, profile in (light, _absorbed), (seen, _emitted), (loss, _lost):
        values = profile(column, solid)
        nodes[len(air.slab) :][: len(values)] = values

    root = np.sqrt(capacity)
    diagonal = (_to_nodes(conductance, conductance) + loss) / capacity
    coupling = -conductance / (root[:-1] * root[1:])
    weights = np.empty((len(wavenumbers), len(RATES)))
    for row, k in zip(weights, wavenumbers, strict=True):
        rates, shapes = eigh_tridiagonal(
            diagonal + k**2 * sideways / capacity, coupling, False, check_finite=False
        )
        lit, shown = np.einsum("pn,nm->pm", np.array([light, seen]) / root, shapes)
        row[:] = _onto_ladder(rates, lit * shown)
    return weights


def _cells(slabs: tuple[Slab, ...], growth: float, refinement: int) -> _Cells:
    blocks = []
    top = 0.0
    for number, slab in enumerate(slabs):
        if slab.contact_resistance:  # a cell that holds no heat, and ends the slab above
            blocks.append(np.array([[0, 0, 0, 0, 1 / slab.contact_resistance, number - 1]]).T)
        bottom = top + min(slab.thickness / sqrt(slab.diffusivity), _DEEP)
        start, stop = log1p(top / _SKIN), log1p(bottom / _SKIN)
        count = refinement * max(1, ceil((stop - start) / growth))
        halves = np.diff(_SKIN * np.expm1(np.linspace(start, stop, 2 * count + 1)))
        block = np.empty((6, count))
        block[:2] = halves.reshape(count, 2).T
        block[2], block[3], block[5] = slab.diffusivity, slab.effusivity, number
        block[4] = slab.effusivity / (block[0] + block[1])
        blocks.append(block)
        top = bottom
    return _Cells(*np.hstack(blocks))


def _to_nodes(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Give each cell's upper part to the node above it, and its lower part to the one below."""
    total = np.zeros(len(upper) + 1)
    total[:-1] = upper
    total[1:] += lower
    return total


def _absorbed(column: Column, cells: _Cells) -> np.ndarray:
    """The share of the light that each node takes, from the surface down."""
    clear = np.zeros(np.count_nonzero(cells.slab < column.clear_slabs))
    if not column.penetration_depth:
        return np.append(clear, 1.0)
    optical = cells.thickness[cells.slab == column.clear_slabs] / column.penetration_depth
    return np.append(clear, _beer_lambert(optical, at_the_end=1.0))


def _emitted(column: Column, cells: _Cells) -> np.ndarray:
    """The share that each node has in what the camera sees, from the surface down."""
    if not column.infrared_depth:
        return np.ones(1)
    slabs = column.slabs
    end = next((n for n, s in enumerate(slabs) if not GAS <= s.effusivity < METAL), len(slabs))
    optical = cells.thickness[cells.slab < end] / column.infrared_depth
    if end == len(slabs) or slabs[end].effusivity < GAS:
        return _beer_lambert(optical, at_the_end=0.0)
    # A body emits where it would absorb: follow a ray from the camera to the metal and back.
    mirrored = (1 - _METAL_EMISSIVITY) * exp(-optical.sum())
    back = _beer_lambert(optical[::-1], at_the_end=0.0)[::-1]
    return _beer_lambert(optical, at_the_end=_METAL_EMISSIVITY) + mirrored * back


def _lost(column: Column, cells: _Cells) -> np.ndarray:
    """W/(m² K) from each node to the room, from the surface down."""
    loss = np.zeros(np.count_nonzero(cells.slab < len(column.slabs) - 1) + 1)
    loss[0] = column.surface_loss
    if column.slabs[-1].effusivity < GAS:
        loss[-1] = column.surface_loss
    return loss


def _beer_lambert(optical: np.ndarray, at_the_end: float) -> np.ndarray:
    """The share of a ray that each node takes, along cells of these optical thicknesses.

    The last node also takes the share `at_the_end` of what gets through.
    """
    entering = np.exp(optical - np.cumsum(optical))
    leaving = (1 - at_the_end) * exp(-optical.sum())
    return -np.diff(entering * exprel(-optical), prepend=1.0, append=leaving)


def _onto_ladder(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Spread each mode over its eight nearest rungs, by Lagrange interpolation in ln λ."""
    # A mode faster than the ladder follows the light at once: only weight/λ matters.
    weights = weights * RATES[-1] / np.maximum(rates, RATES[-1])
    position = np.log(np.clip(rates, RATES[0], RATES[-1]) / RATES[0]) / _RUNG
    rungs = np.clip(position.astype(int) - 3, 0, len(RATES) - 8)[:, None] + _STENCIL
    distance = position[:, None] - rungs
    distance[distance == 0] = 1e-30
    shares = distance.prod(axis=1, keepdims=True) / distance * _LAGRANGE
    return np.bincount(rungs.ravel(), (shares * weights[:, None]).ravel(), len(RATES))
