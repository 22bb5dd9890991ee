"""Chosen pixels, pooled in squares. The squares can be pooled again, into larger ones."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from coatwave.analysis.observations import Observed

NOISE_MARGIN = 1.25  # stated noise may be a fifth too low
_UNEVEN = 0.3  # share of a cell's power that differences of light and coat may cost its mean wave


@dataclass(frozen=True)
class Cells:
    """The last axis is the cell. Pixels of different kinds never share one."""

    y: np.ndarray  # of one of its pixels
    x: np.ndarray
    kind: np.ndarray
    area: np.ndarray  # pixels
    light: np.ndarray  # summed over the pixels, as `sums` are
    # (term, frequency, cell): real and imaginary part, power, variance, and count of the waves
    sums: np.ndarray

    @classmethod
    def of_pixels(
        cls, observed: Observed, chosen: np.ndarray, kind: np.ndarray, light: np.ndarray | None
    ) -> Self:
        places = np.flatnonzero(chosen)
        amplitude, phase, noise = (
            cube.reshape(len(cube), -1).take(places, axis=1)
            for cube in (observed.amplitude, observed.phase, observed.noise)
        )
        usable = np.isfinite(amplitude + phase + noise)
        amplitude[~usable] = phase[~usable] = noise[~usable] = 0
        parts = amplitude * np.cos(phase), amplitude * np.sin(phase)
        sums = np.array([*parts, amplitude**2, (amplitude * noise) ** 2, usable])
        lit = np.full(len(places), np.nan) if light is None else light[chosen]
        y, x = np.divmod(places, chosen.shape[1])
        return cls(y, x, kind[chosen], np.ones(len(places)), lit, sums)

    def only(self, chosen: np.ndarray) -> Self:
        return type(self)(*(values[..., chosen] for values in vars(self).values()))

    def pooled(self, side: int) -> tuple[Self, np.ndarray]:
        """In squares of this many pixels a side; and the square that each of these went to."""
        code = self.y // side * (self.x.max() // side + 1) + self.x // side
        code = code * (int(self.kind.max()) + 1) + self.kind
        label = (np.cumsum(np.bincount(code) > 0) - 1)[code]
        member = np.empty(label.max() + 1, int)
        member[label] = np.arange(len(label))
        sums = np.array([[np.bincount(label, row) for row in term] for term in self.sums])
        area, light = np.bincount(label, self.area), np.bincount(label, self.light)
        return type(self)(
            self.y[member], self.x[member], self.kind[member], area, light, sums
        ), label

    def waves(self, observed: Observed, usual_amplitude: np.ndarray) -> Observed:
        """As an image of one row, with noise that is surely not too low.

        What rows, columns and frames share is stated for the usual amplitude, and turns a dim
        wave further.
        """
        real, imaginary, _, variance, count = self.sums
        with np.errstate(divide="ignore", invalid="ignore"):
            length = np.hypot(real, imaginary)
            dimmer = np.fmax(usual_amplitude[:, None] * count / length, 1)
            lines = (observed.row_std**2 + observed.column_std**2)[:, None] * (
                count**-0.5 - 1 / count
            )
            frames = observed.common[:, None] ** 2 * (dimmer - 1) ** 2
            noise = NOISE_MARGIN * np.sqrt(variance / length**2 + lines * dimmer**2 + frames)
            amplitude = length / count
        distance = observed.distance
        return replace(
            observed,
            amplitude=amplitude[:, None],
            phase=np.where(length > 0, np.arctan2(imaginary, real), np.nan)[:, None],
            noise=np.maximum(noise, 1e-6)[:, None],
            flags=np.zeros((1, len(self.y)), np.uint16),
            distance=None if distance is None else distance[self.y, self.x][None],
        )

    def at_odds(self) -> np.ndarray:
        """Whether a cell's pixels differ by so much more than noise that they have no mean."""
        real, imaginary, power, variance, count = self.sums
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = (1 - _UNEVEN) * power - (real**2 + imaginary**2) / count
            chi_square = np.where(count > 1, lost * count / variance, 0).sum(axis=0)
        freedom = 2 * np.maximum(count - 1, 0).sum(axis=0)
        # By the bound of Laurent and Massart, chance goes further in under 1 of 10⁷ cells.
        return chi_square / NOISE_MARGIN**2 > freedom + 8 * np.sqrt(freedom) + 32
