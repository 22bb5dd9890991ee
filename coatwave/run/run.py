"""A run: the waves of a part or a reference sample at each frequency, and what they came to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from acquisition import FrameCounts
from coatwave.config.recipe import Recipe
from coatwave.run.provenance import Provenance
from coatwave.run.results import Result
from coatwave.run.travel import Travel
from processing.pooling import bin_sums, unbin
from processing.reference import PhaseMap


@dataclass(frozen=True)
class Measured:
    """One frequency of a run. Maps are (y, x)."""

    frequency: float  # Hz, as really set
    wave: PhaseMap
    flags: np.ndarray  # known before any fit
    image: np.ndarray | None = None  # mean counts
    requested: float | None = None  # Hz, of the burst in the recipe
    harmonic: int = 1
    counts: FrameCounts | None = None
    reference_phase: np.ndarray | None = None  # that the reference sample is taken to have
    repeats: np.ndarray | None = None  # rows of a phase table that were averaged
    repeat_scatter: np.ndarray | None = None  # rad, their standard deviation
    travel: Travel | None = None  # of a part that went through the light
    # These come from the frames, and the provenance keeps them for the file:
    covered: tuple[int, int, int, int] | None = None  # by the patch and its blurred edge
    sway: float = 0.0  # pixels, that were undone
    repairs: str = ""  # what was done about untidy timing
    cautions: tuple[str, ...] = ()  # to be shown with every result


@dataclass(frozen=True)
class Run:
    rows: Sequence[Measured]
    provenance: Provenance = field(default_factory=Provenance)
    unit: str = "count"  # of the frames
    samples: tuple[str, ...] | None = None  # of a phase table, whose image is one row of them
    illumination: np.ndarray | None = None  # (y, x), the amplitude on the reference sample
    true_thickness: np.ndarray | None = None  # (fitted layer, y, x), from a dry run
    result: Result | None = None
    other: Mapping[str, Any] = field(default_factory=dict)  # variables that a user added

    @property
    def is_image(self) -> bool:
        return self.samples is None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows[0].flags.shape

    @property
    def travel(self) -> Travel | None:
        return self.rows[0].travel

    @property
    def amplitude_unit(self) -> str:
        return self.unit.replace("°C", "K")

    @property
    def recipe(self) -> Recipe:
        """The one that it was last fitted with, or else measured with, at the run's stage."""
        return _parsed(self.provenance.recipe or "").up_to(self.provenance.up_to)

    @property
    def analysed(self) -> Result:
        assert self.result is not None, "the caller has made sure that it was fitted"
        return self.result

    @cached_property
    def frequencies(self) -> np.ndarray:
        return np.array([row.frequency for row in self.rows], float)

    @cached_property
    def common_std(self) -> np.ndarray:
        """(frequency,): the part of `phase_std` that all pixels share."""
        return np.array([row.wave.common_std for row in self.rows], float)

    @cached_property
    def phase(self) -> np.ndarray:
        """(frequency, y, x), as the following are."""
        return self.cube(lambda row: row.wave.phase)

    @cached_property
    def amplitude(self) -> np.ndarray:
        return self.cube(lambda row: row.wave.amplitude)

    @cached_property
    def phase_std(self) -> np.ndarray:
        variance = self.cube(lambda row: row.wave.noise, np.float64) ** 2
        return np.sqrt(variance + self.common_std[:, None, None] ** 2).astype(np.float32)

    @cached_property
    def noise(self) -> np.ndarray:
        """The part of `phase_std` that not all pixels share, just as a run file gives it."""
        return own_noise(self.phase_std, self.common_std[:, None, None])

    @cached_property
    def signal_flags(self) -> np.ndarray:
        return self.cube(lambda row: row.flags, np.uint16)

    def cube(self, of_row: Callable[[Measured], Any], dtype: type = np.float32) -> np.ndarray:
        return np.array([np.broadcast_to(of_row(row), self.shape) for row in self.rows], dtype)

    def row_of(self, requested: float, harmonic: int) -> Measured | None:
        """The row from this burst of a recipe."""
        same = (row for row in self.rows if abs((row.requested or 0) / requested - 1) < 1e-7)
        return next((row for row in same if row.harmonic == harmonic), None)

    def with_waves(self, **cubes: np.ndarray) -> Self:
        """With fields of each row's wave, such as `phase`, taken from (frequency, y, x) arrays."""
        rows = [
            replace(row, wave=replace(row.wave, **{name: x[index] for name, x in cubes.items()}))
            for index, row in enumerate(self.rows)
        ]
        return replace(self, rows=rows)

    def only_sample(self, name: str) -> Self:
        """Of a phase table."""
        assert self.samples is not None
        at = np.s_[..., [self.samples.index(name)]]

        def cut(owner: Any) -> dict[str, Any]:
            values = ((field.name, getattr(owner, field.name)) for field in fields(owner))
            return {key: x[at] for key, x in values if np.shape(x)[-2:] == self.shape}

        rows = [
            replace(row, wave=replace(row.wave, **cut(row.wave)), **cut(row)) for row in self.rows
        ]
        return replace(self, rows=rows, samples=(name,), result=None, true_thickness=None)

    def with_flags(self, flags: np.ndarray) -> Self:
        """With the same (y, x) flags at every frequency."""
        return replace(self, rows=[replace(row, flags=flags) for row in self.rows])

    def noting(self, **provenance: Any) -> Self:
        return replace(self, provenance=replace(self.provenance, **provenance))

    def with_result(self, result: Result) -> Self:
        """Each map gets its truth, if that is of as many layers. A bin measures its mean."""
        truth, size = self.true_thickness, result.binning
        if truth is None or len(truth) != len(result.layers):
            return replace(self, result=result, true_thickness=None)
        truth = truth.astype(np.float32, copy=False)  # as it is stored
        if size > 1:
            means = bin_sums(truth, size) / bin_sums(np.ones(self.shape), size)
            truth = unbin(means, size, self.shape)
        layers = tuple(replace(x, truth=own) for x, own in zip(result.layers, truth, strict=True))
        total = replace(result.total, truth=truth.sum(axis=0))
        return replace(self, result=replace(result, layers=layers, total=total))


@lru_cache(maxsize=8)  # a monitor makes a run of every result
def _parsed(text: str) -> Recipe:
    return Recipe.from_text(text, "the run's own recipe")


def own_noise(phase_std: np.ndarray, common_std: np.ndarray | float) -> np.ndarray:
    """By way of double precision, so that `phase_std` comes back from it to the last digit."""
    return np.sqrt(np.maximum(np.square(phase_std, dtype=np.float64) - common_std**2, 0)).astype(
        np.float32
    )
