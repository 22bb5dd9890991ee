"""Samples of known thickness, and their phases against the model's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag

from inversion.estimation.groups import GroupModel, Groups
from inversion.model import response, response_at
from inversion.properties import values_of
from inversion.stack import Stack
from inversion.terms import coordinate

_DIFFERENCE = 1e-6  # step of a difference quotient, in a term's coordinate or in ln(thickness)
# Of the variance that a run's pixels share. Its reference was measured alike, and so has half.
_OF_THE_REFERENCE = 0.5


@dataclass(frozen=True)
class Sample:
    """A piece of known thickness. Under a beam it is seen in several rings; else in one."""

    name: str
    frequencies: NDArray  # Hz
    phase: NDArray  # (frequency, ring), rad; NaN where there is none
    noise: NDArray  # (frequency, ring), rad
    thickness: NDArray  # (fitted layer), m
    spread: NDArray  # (fitted layer): the uncertainty of ln(thickness)
    distance: NDArray  # (ring), m from the axis of a beam
    common: NDArray  # (frequency), rad: an error shared by all samples of the same `run`
    run: str = ""
    reference_id: str | None = None  # runs that have the same share a part of `common`
    reference: Stack | None = None  # whose modelled phase, under its beam, `phase` contains

    def noisier(self, factor: float) -> "Sample":
        return replace(self, noise=self.noise * factor, common=self.common * factor)

    def vaguer(self, spread: float) -> "Sample":
        return replace(self, spread=np.hypot(self.spread, spread))


def reference_shift(
    reference: Stack | None, beam_radius: float | None, frequencies: NDArray, distance: NDArray
) -> NDArray:
    """What a corrected phase (frequency, ring) gains if the beam really has this radius."""
    if reference is None or reference.beam_radius == beam_radius:
        return np.zeros((len(frequencies), len(distance)))
    really = response(replace(reference, beam_radius=beam_radius), frequencies, distance=distance)
    return np.angle(really / response(reference, frequencies, distance=distance))


class Points:
    """All phases of some samples as one list. `thickness` is always (fitted layer, sample)."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.frequencies = np.unique(np.concatenate([s.frequencies for s in samples]))
        self.distance = np.concatenate([s.distance for s in samples])
        self.owner = np.repeat(np.arange(len(samples)), [len(s.distance) for s in samples])
        columns = []
        for index, s in enumerate(samples):
            rows, rings = np.nonzero(np.isfinite(s.phase) & np.isfinite(s.noise))
            at = np.searchsorted(self.frequencies, s.frequencies[rows])
            ring = np.searchsorted(self.owner, index) + rings
            columns.append((at, ring, s.phase[rows, rings], s.noise[rows, rings], s.common[rows]))
        self.row, self.ring, self.phase, self.noise, self.common = map(
            np.concatenate, zip(*columns, strict=True)
        )
        self.sample = self.owner[self.ring]
        self.total = np.array([s.thickness.sum() for s in samples])[self.sample]
        self._references = {
            reference: np.array([s.reference == reference for s in samples])[self.sample]
            for reference in {s.reference for s in samples} - {None}
        }
        self._shifts: dict[float | None, NDArray] = {}
        self._decorrelate = self._inverse_root(samples) if self.common.any() else None

    def residual(self, stack: Stack, thickness: NDArray) -> NDArray:
        """Measured minus modelled phase (point)."""
        columns = thickness[:, self.owner]
        waves = response_at(stack, self.frequencies, columns, distance=self.distance)
        measured = self.phase + self._shift(stack.beam_radius)
        return np.angle(np.exp(1j * measured) / waves[self.row, self.ring])

    def slopes(self, stack: Stack, thickness: NDArray, names: Sequence[str]) -> NDArray:
        """Of the residual (point, column): by each term's coordinate, then each ln(thickness)."""
        groups, values = self.groups(stack, thickness), values_of(stack)
        moves = _DIFFERENCE * np.eye(1 + len(names) + len(thickness))[:, 1:]
        here = [coordinate(name, values[name]) if name in values else 0.0 for name in names]
        waves = GroupModel(stack, tuple(names), groups).waves(
            here + moves[:, : len(names)], groups.thickness * np.exp(moves[:, None, len(names) :])
        )[:, self.ring, self.row]
        changes = -np.angle(waves[1:] / waves[0])
        if stack.beam_radius is not None and "beam_radius" in names:
            wider = self._shift(stack.beam_radius * np.exp(_DIFFERENCE))
            changes[names.index("beam_radius")] += wider - self._shift(stack.beam_radius)
        return changes.T / _DIFFERENCE

    def groups(self, stack: Stack, thickness: NDArray) -> Groups:
        """Each ring as a group, with errors that are all its own."""
        shape = (len(self.distance), len(self.frequencies))
        phase, noise = np.full(shape, np.nan), np.full(shape, np.inf)
        phase[self.ring, self.row] = self.phase + self._shift(stack.beam_radius)
        noise[self.ring, self.row] = np.hypot(self.noise, self.common)
        own = thickness.T[self.owner]
        return Groups(self.frequencies, phase, noise, 0 * self.frequencies, own, self.distance)

    def whiten(self, values: NDArray) -> NDArray:
        """(point, column) in radians, as independent errors of unit variance."""
        scaled = values / self.noise[:, None]
        return scaled if self._decorrelate is None else self._decorrelate @ scaled

    def _inverse_root(self, samples: Sequence[Sample]) -> NDArray:
        """Of the covariance of phase over noise. Only points of one frequency share errors."""
        runs = np.array([s.run for s in samples])
        references = np.array([s.reference_id or s.run for s in samples])
        alike = _OF_THE_REFERENCE * (references[:, None] == references)
        alike[runs[:, None] == runs] = 1.0
        blocks, order = [], np.argsort(self.row, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(self.row[order])) + 1):
            size, owners = self.common[at] / self.noise[at], self.sample[at]
            variances, axes = np.linalg.eigh(np.outer(size, size) * alike[np.ix_(owners, owners)])
            blocks.append(axes / np.sqrt(1 + np.maximum(variances, 0)) @ axes.T)
        back = np.argsort(order)
        return block_diag(blocks, format="csr")[back][:, back]

    def _shift(self, beam_radius: float | None) -> NDArray:
        if beam_radius not in self._shifts:
            shift = self._shifts[beam_radius] = np.zeros(len(self.row))
            for reference, chosen in self._references.items():
                grid = reference_shift(reference, beam_radius, self.frequencies, self.distance)
                shift[chosen] = grid[self.row, self.ring][chosen]
        return self._shifts[beam_radius]
