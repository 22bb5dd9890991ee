"""The first, quick step: find where the amplitude has edges that thickness does not explain."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from inversion.conduction import measured_wave
from inversion.edges.light import cleaned, has_edge
from inversion.edges.table import ThicknessTable, float32
from inversion.edges.tiles import Tiles, square
from inversion.properties import values_of
from inversion.stack import Stack

NOISE_FLOOR = 1e-5  # rad
_DIM_NOISE = 0.1  # rad; with more noise at every frequency, a pixel's thickness is no guide
_LOW_NOISE = 0.02  # rad; an amplitude with less noise than this shows the light well
_THIN_QUANTILE = 0.1  # of the thickness, which stands for the thin parts of the coat
_HIDING_BIAS = 0.15  # share of the thickness, for each unit of contrast
_MARGIN = 4  # diffusion lengths beside an edge, beyond which no phase shift is left
_LARGE_IMAGE = 200  # pixels a side, from which tiles are larger and this step skips pixels


@dataclass(frozen=True)
class Candidates:
    """What was measured, and where it may have edges of the light."""

    table: ThicknessTable
    light_row: int  # the row of the frequency whose amplitude shows the light
    amplitude: NDArray  # (y, x), at that frequency
    phase: NDArray
    noise: NDArray
    illumination: NDArray | None  # only if it has edges
    pixel_size: float | None
    diffusion_length: float  # pixels; a guess, if their size is not known
    edge: NDArray  # a mask, which has only every `step`-th row and column
    step: int

    def tiles(self) -> Tiles:
        """The tiles that have an edge."""
        return Tiles.covering(self.edge, self.edge, self.step, self.amplitude.shape)

    def tiles_with_margin(self, where: NDArray) -> Tiles:
        """Those, and all the tiles that heat reaches from the edges within this mask (y, x)."""
        sources = self.edge & where[:: self.step, :: self.step]
        margin = min(_MARGIN * self.diffusion_length, max(where.shape)) / self.step
        reached = cv2.dilate(sources.astype(np.uint8), square(margin)) > 0
        return Tiles.covering(self.edge | reached, self.edge, self.step, where.shape)

    @cached_property
    def dim(self) -> NDArray:
        """The pixels (y, x) that are too noisy for their thickness to be a guide."""
        return np.asarray(~(self.noise < _DIM_NOISE).any(0))

    @cached_property
    def reference_transfer(self) -> NDArray:
        """The transfer function of the reference sample, at its nominal thickness."""
        sample = self.table.stack.reference
        nominal = np.array([layer.thickness for layer in sample.fitted])
        transfer = ThicknessTable(sample, self.table.frequencies, nominal).transfer
        return transfer[[len(transfer) // 2]]


def find_candidates(
    stack: Stack,
    frequencies: NDArray,
    amplitude: NDArray,
    phase: NDArray,
    noise: NDArray,
    thickness: NDArray,
    illumination: NDArray | None,
    pixel_size: float | None,
) -> Candidates | None:
    """None if the light is even. Every image goes through this, so it must be quick."""
    shape = phase.shape[1:]
    few = np.s_[:, :: 1 + shape[0] // 48, :: 1 + shape[1] // 48]
    lit = np.isfinite(thickness[few]).all(0) & (noise[few] < _DIM_NOISE).any(0)
    typical = np.array([layer.thickness for layer in stack.fitted])
    if lit.any():
        typical = np.maximum(np.median(thickness[few][:, lit], axis=1), typical / 10)
    table = ThicknessTable(stack, frequencies, typical)
    precision = np.nan_to_num(1 / (noise[few] + NOISE_FLOOR)).mean((1, 2))
    quiet = precision >= min(precision.max() / 3, 1 / _LOW_NOISE)
    row = int(np.argmax(np.where(quiet, frequencies, 0)))

    step = 2 if min(shape) >= _LARGE_IMAGE else 1
    some = np.s_[..., ::step, ::step]
    length = table.diffusion_length / pixel_size if pixel_size else max(4, min(shape) / 30)
    seen, scatter = float32(amplitude[row][some]), float32(noise[row][some])
    light = table.absorbed_light(row, seen, table.index_of(thickness[some]))
    edge = has_edge(light, scatter, length / step)
    if lit.any() and _can_hide(table, np.quantile(thickness[few][:, lit], _THIN_QUANTILE, axis=1)):
        edge |= has_edge(seen, scatter, length / step)
    if illumination is not None:
        shared = has_edge(float32(illumination[some]), 0.0, length / step)
        edge |= shared
        illumination = cleaned(float32(illumination)) if shared.any() else None
    if not edge.any() or not np.isfinite(light).any():
        return None
    return Candidates(
        table, row, amplitude[row], phase, noise, illumination, pixel_size, length, edge, step
    )


def _can_hide(table: ThicknessTable, thickness: NDArray) -> bool:
    """Whether an edge biases the thickness so much that the bias explains its step in amplitude."""
    stack, wavenumbers = table.stack, np.array([0, 0, 2 / table.diffusion_length])
    layers = list(thickness[:, None] * [1, 1.01, 1])
    waves = measured_wave(stack, values_of(stack), table.frequencies[:, None], wavenumbers, layers)
    slope, phase_shift = np.angle(waves[:, 1:] / waves[:, :1]).T * [[100], [1]]
    return bool(abs(slope @ phase_shift) > _HIDING_BIAS * (slope @ slope))
