"""The heat equation in depth, by finite volumes and their modes.

A mode with the decay rate λ holds x(t) = ∫ exp(−λ(t − s))·q(s) ds of the absorbed light q, and the
surface temperature is a weighted sum of modes. Each stack's own modes are interpolated onto the
one ladder `RATES`, so all pixels share one state and a stack is no more than a row of weights.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, factorial, log1p, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

_RUNG = 0.25  # spacing of the ladder in ln λ
RATES = 1e-7 * np.exp(_RUNG * np.arange(136))  # 1/s
_STENCIL = np.arange(8)
_LAGRANGE = np.array([(-1) ** (7 - j) / (factorial(j) * factorial(7 - j)) for j in range(8)])

# Depth is counted as z/√α, in √s. Cells are even up to _SKIN and grow geometrically beyond it.
_SKIN = 2e-3
_DEEP = 400.0  # heat takes more than a day to get there
_GROWTH = 0.2  # ln of the ratio of neighbouring cells, on the coarser of two grids
_AIR_GROWTH = 0.6  # the air above takes about a hundredth of the heat


@dataclass(frozen=True)
class Slab:
    thickness: float  # m
    diffusivity: float  # m²/s
    effusivity: float  # W s^½/(m² K)


AIR = Slab(np.inf, 2.2e-5, 5.5)


@dataclass(frozen=True)
class Column:
    """The stack under one pixel, top first. The last slab is endless."""

    slabs: tuple[Slab, ...]
    penetration_depth: float = 0.0  # m, in the first slab


@lru_cache(maxsize=8192)
def surface_weights(column: Column) -> np.ndarray:
    """K at the surface per J/m² in each of `RATES`, under wide and even light."""
    return rippled_weights(column, np.zeros(1))[0]


def rippled_weights(column: Column, wavenumbers: np.ndarray) -> np.ndarray:
    """The same, (wavenumber, rate), under light that varies sideways with each wavenumber (1/m)."""
    # The error falls with the square of the cell size, so two grids cancel it.
    return (4 * _solve(column, wavenumbers, 2) - _solve(column, wavenumbers, 1)) / 3


def _solve(column: Column, wavenumbers: np.ndarray, refinement: int) -> np.ndarray:
    air = _cells((AIR,), _AIR_GROWTH, refinement)
    solid = _cells(column.slabs, _GROWTH, refinement)
    # Nodes lie between cells, from high in the air down, so one is on each interface.
    upper, lower, diffusivity, effusivity, _ = np.hstack([air[[1, 0, 2, 3, 4], ::-1], solid])
    surface = air.shape[1]
    conductance = effusivity / (upper + lower)
    capacity = _to_nodes(effusivity * upper, effusivity * lower)
    sideways = _to_nodes(effusivity * diffusivity * upper, effusivity * diffusivity * lower)
    light = np.zeros(len(capacity))
    absorbed = _absorbed(column, solid)
    light[surface : surface + len(absorbed)] = absorbed

    root = np.sqrt(capacity)
    diagonal = _to_nodes(conductance, conductance) / capacity
    coupling = -conductance / (root[:-1] * root[1:])
    weights = np.empty((len(wavenumbers), len(RATES)))
    for row, k in zip(weights, wavenumbers, strict=True):
        rates, shapes = eigh_tridiagonal(
            diagonal + k**2 * sideways / capacity, coupling, False, check_finite=False
        )
        lit = np.einsum("n,nm->m", light / root, shapes)
        row[:] = _onto_ladder(rates, lit * shapes[surface] / root[surface])
    return weights


def _cells(slabs: tuple[Slab, ...], growth: float, refinement: int) -> np.ndarray:
    """Rows: each cell's near and far half in √s, its diffusivity, effusivity and slab's index."""
    blocks = []
    top = 0.0
    for number, slab in enumerate(slabs):
        bottom = top + min(slab.thickness / sqrt(slab.diffusivity), _DEEP)
        start, stop = log1p(top / _SKIN), log1p(bottom / _SKIN)
        count = refinement * max(1, ceil((stop - start) / growth))
        halves = np.diff(_SKIN * np.expm1(np.linspace(start, stop, 2 * count + 1)))
        block = np.empty((5, count))
        block[:2] = halves.reshape(count, 2).T
        block[2], block[3], block[4] = slab.diffusivity, slab.effusivity, number
        blocks.append(block)
        top = bottom
    return np.hstack(blocks)


def _to_nodes(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Give each cell's upper part to the node above it, and its lower part to the one below."""
    total = np.zeros(len(upper) + 1)
    total[:-1] = upper
    total[1:] += lower
    return total


def _absorbed(column: Column, cells: np.ndarray) -> np.ndarray:
    """The share of the light that each node takes, from the surface down."""
    if not column.penetration_depth:
        return np.ones(1)
    scale = sqrt(column.slabs[0].diffusivity) / column.penetration_depth
    optical = cells[:2, cells[4] == 0].sum(axis=0) * scale
    entering = np.exp(optical - np.cumsum(optical))
    mean_passing = entering * -np.expm1(-optical) / optical
    return -np.diff(mean_passing, prepend=1.0, append=0.0)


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
