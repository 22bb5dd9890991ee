"""The model of the part, tabulated once over thickness, so that pixels only look it up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from inversion.beam import substrate_diffusivity
from inversion.conduction import measured_wave
from inversion.properties import SHEET, values_of
from inversion.stack import Stack

WAVENUMBERS = np.geomspace(1.0, 1e6, 100)  # 1/m, at which the transfer function is tabulated

_RANGE = 8.0  # the table reaches this factor to either side of the typical thickness
_NODES = 17  # thicknesses at which the transfer function is tabulated
INDICES_PER_NODE = 15
_INDICES = (_NODES - 1) * INDICES_PER_NODE + 1  # a thickness index fits in a byte
LOG_STEP = 2 * math.log(_RANGE) / (_INDICES - 1)  # from one thickness index to the next: 1.7 %


@dataclass(frozen=True)
class ThicknessTable:
    """The typical coat, with all its fitted layers scaled by a series of factors.

    A pixel's thickness index is the entry that has the same thermal resistance as the pixel.
    """

    stack: Stack
    frequencies: NDArray  # Hz
    typical: NDArray  # m: (fitted layer)

    def index_of(self, thickness: NDArray) -> NDArray:
        """From (fitted layer, ...). A pixel without a thickness gets the typical one."""
        per_metre = [1 / (x.effusivity * x.diffusivity**0.5) for x in self.stack.fitted]
        shares = float32(np.array(per_metre) / (per_metre @ self.typical))
        scale = sum(share * row for share, row in zip(shares, float32(thickness), strict=True))
        scale = np.clip(scale, 1 / _RANGE, _RANGE)
        scale[np.isnan(scale)] = 1
        return (np.log(scale) / LOG_STEP + _INDICES / 2).astype(np.uint8)

    def absorbed_light(self, row: int, amplitude: NDArray, thickness_index: NDArray) -> NDArray:
        """The amplitude at the frequency in this row, with the effect of thickness divided out."""
        return float32(amplitude) / look_up(np.abs(self.wave[row]), thickness_index)

    @cached_property
    def diffusion_length(self) -> float:
        """The longest in the part, in metres."""
        diffusivities = [layer.diffusivity for layer in self.stack.layers]
        fastest = max(substrate_diffusivity(self.stack.substrate), *diffusivities)
        return math.sqrt(fastest / (math.pi * self.frequencies.min()))

    @cached_property
    def wave(self) -> NDArray:
        """Under even light: (frequency, thickness index)."""
        return self._wave_at(self._thickness(_INDICES))

    @cached_property
    def slopes(self) -> NDArray:
        """d(phase)/d(ln thickness): (fitted layer, frequency, thickness index)."""
        step, thickness = 1e-4, self._thickness(_INDICES)
        factors = 1 + step * np.eye(len(self.typical))[..., None]
        return np.angle([self._wave_at(thickness * x) / self.wave for x in factors]) / step

    @cached_property
    def transfer(self) -> NDArray:
        """H(k), the wave under light of the wavenumber k over the wave under even light.

        The axes are (node, frequency, wavenumber). If no layer is fitted, there is one node.
        """
        return self.transfers_on([values_of(self.stack)[SHEET]])[0]

    def transfers_on(self, sheets: Sequence[float]) -> NDArray:
        """`transfer` for each of these thicknesses of the substrate."""
        # Roughness triples the work, and all but cancels in the ratio.
        values = {
            **values_of(self.stack),
            SHEET: np.reshape(sheets, (-1, 1, 1, 1)),
            "roughness": 0.0,
        }
        layers = list(self._thickness(_NODES)[..., None, None])
        wave = measured_wave(self.stack, values, self.frequencies[:, None], WAVENUMBERS, layers)
        return np.array(wave * (1 / wave[..., :1]), ndmin=4)

    def _thickness(self, count: int) -> NDArray:
        return self.typical[:, None] * _RANGE ** np.linspace(-1, 1, count)

    def _wave_at(self, thickness: NDArray) -> NDArray:
        values = values_of(self.stack)
        return measured_wave(self.stack, values, self.frequencies[:, None], 0.0, list(thickness))


def look_up(entries: NDArray, thickness_index: NDArray) -> NDArray:
    """From (..., thickness index) to (..., y, x), or to (..., tile, pixel)."""
    rows = np.zeros((entries[..., 0].size, 256), np.float32)
    rows[:, :_INDICES] = entries.reshape(-1, _INDICES)
    found = np.array([cv2.LUT(thickness_index, row) for row in rows])  # much faster than `take`
    return found.reshape(*entries.shape[:-1], *thickness_index.shape)


def float32(values: NDArray) -> NDArray:
    return values.astype(np.float32, copy=False)
