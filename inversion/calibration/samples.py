"""Samples of known thickness, as the groups and gauges of the posterior."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from inversion.model import response
from inversion.posterior.groups import Groups
from inversion.posterior.objective import Gauges
from inversion.stack import Stack

# Of the variance that a run's pixels share. Its reference was measured alike, and so has half.
_OF_THE_REFERENCE = 0.5
_ABSENT = 1e-12  # m, stands for a layer that is not there, since 0 has no logarithm
_EXACT = 1e-6  # the spread that stands for none


@dataclass(frozen=True)
class Sample:
    """One measurement of a panel. Under a beam it is seen in several rings; else in one."""

    name: str
    frequencies: NDArray  # Hz
    phase: NDArray  # (frequency, ring), rad; NaN where there is none
    noise: NDArray  # (frequency, ring), rad
    thickness: NDArray  # (fitted layer), m; 0 if a layer is not there, and NaN if it is not gauged
    spread: NDArray  # (fitted layer): the uncertainty of ln(thickness)
    distance: NDArray  # (ring), m from the axis of a beam
    common: NDArray  # (frequency), rad: an error shared by all samples of the same `run`
    run: str = ""
    reference_id: str | None = None  # runs that have the same share a part of `common`
    reference: Stack | None = None  # whose modelled phase, under its beam, `phase` contains
    panel: str = ""  # samples of one panel share their layers; by default each is its own
    total: float = math.nan  # m, of all fitted layers, as a contact gauge reads them
    total_spread: float = 0.0
    top_layer: str | None = None  # by default the highest fitted layer that is there

    @property
    def panel_name(self) -> str:
        return self.panel or self.name

    @property
    def missing_coats(self) -> int:
        """How many fitted layers, from the top, have not been applied yet. Bare counts as none."""
        return int(np.argmax(self.thickness != 0))

    def top(self, stack: Stack) -> int:
        """The index of the layer that is on top."""
        if self.top_layer is not None:
            return [layer.name for layer in stack.layers].index(self.top_layer)
        missing = self.missing_coats
        return stack.layers.index(stack.fitted[missing]) if missing else 0


def panels_of(samples: Sequence[Sample]) -> list[str]:
    return list(dict.fromkeys(sample.panel_name for sample in samples))


def gauges_of(samples: Sequence[Sample]) -> tuple[Gauges, NDArray]:
    """And each gauge's panel. A value that is repeated at a later stage is one reading."""
    panels, layers = panels_of(samples), len(samples[0].thickness)
    found: dict[tuple[int, tuple[int, ...], float], float] = {}
    for sample in samples:
        panel, present = panels.index(sample.panel_name), range(sample.missing_coats, layers)
        for layer in present:
            if np.isfinite(known := sample.thickness[layer]):
                found[panel, (layer,), max(known, _ABSENT)] = sample.spread[layer]
        if math.isfinite(sample.total):
            found.setdefault((panel, tuple(present), sample.total), sample.total_spread)
    included = np.zeros((len(found), len(panels), layers))
    for row, (panel, own, _) in enumerate(found):
        included[row, panel, list(own)] = 1
    thickness, spread = np.array([key[2] for key in found]), np.array([*found.values()])
    gauges = Gauges(included.reshape(len(found), -1), thickness, np.maximum(spread, _EXACT))
    return gauges, np.array([key[0] for key in found], int)


def gauged_thickness(stack: Stack, samples: Sequence[Sample]) -> dict[str, NDArray]:
    """By panel, the layers nearest to the nominal ones that agree with its gauges."""
    gauges, panels = gauges_of(samples)[0], panels_of(samples)
    nominal = np.tile([layer.thickness for layer in stack.fitted], len(panels))
    missed = gauges.thickness - gauges.layers @ nominal
    found = nominal * (1 + np.linalg.lstsq(gauges.layers * nominal, missed)[0])
    found = np.maximum(found, nominal / 100)
    for row in np.flatnonzero(gauges.layers.sum(axis=1) == 1):
        found[gauges.layers[row].argmax()] = gauges.thickness[row]
    return dict(zip(panels, found.reshape(len(panels), -1), strict=True))


def groups_of(stack: Stack, samples: Sequence[Sample], thickness: Mapping[str, NDArray]) -> Groups:
    """Each ring is a group, and each panel a piece that starts at this thickness."""
    frequencies = np.unique(np.concatenate([sample.frequencies for sample in samples]))
    owner = owners(samples)
    phase, noise = np.full((2, len(owner), len(frequencies)), np.nan)
    common = np.zeros(phase.shape)
    for index, sample in enumerate(samples):
        at = np.ix_(owner == index, np.searchsorted(frequencies, sample.frequencies))
        # The model takes all phases to be counted from the first sample's reference.
        shift = reference_shift(sample, samples[0].reference)
        phase[at], noise[at], common[at] = (sample.phase + shift).T, sample.noise.T, sample.common
    runs = np.array([sample.run for sample in samples])[owner]
    references = np.array([sample.reference_id or sample.run for sample in samples])[owner]
    correlation = _OF_THE_REFERENCE * (references[:, None] == references)
    correlation[runs[:, None] == runs] = 1.0
    panels = panels_of(samples)
    return Groups(
        frequencies,
        phase,
        np.nan_to_num(noise, nan=np.inf, posinf=np.inf),
        common,
        np.array([thickness[panel] for panel in panels]),
        np.concatenate([sample.distance for sample in samples]),
        piece=np.array([panels.index(sample.panel_name) for sample in samples])[owner],
        top=np.array([sample.top(stack) for sample in samples])[owner],
        correlation=correlation,
        reference=samples[0].reference,
    )


def owners(samples: Sequence[Sample]) -> NDArray:
    """(group): the index of its sample."""
    return np.repeat(np.arange(len(samples)), [len(sample.distance) for sample in samples])


def reference_shift(sample: Sample, really: Stack | None) -> NDArray:
    """What its phases (frequency, ring) gain if the reference sample really was as given."""
    if sample.reference is None or really is None or really == sample.reference:
        return np.zeros(sample.phase.shape)
    new, old = (
        response(one, sample.frequencies, distance=sample.distance)
        for one in (really, sample.reference)
    )
    return np.angle(new / old)


def thinned(samples: Sequence[Sample], panels: int, frequencies: int) -> list[Sample]:
    """Enough for a search: some panels at some frequencies, with one ring of each sample."""

    def evenly(keys: Sequence[float] | NDArray, most: int) -> NDArray:
        return np.argsort(keys)[np.unique(np.linspace(0, len(keys) - 1, most).round().astype(int))]

    sizes = {s.panel_name: np.fmax(np.nansum(s.thickness), s.total) for s in samples}
    kept = {list(sizes)[index] for index in evenly([*sizes.values()], panels)}
    some: list[Sample] = []
    for sample in (sample for sample in samples if sample.panel_name in kept):
        rows, ring = evenly(sample.frequencies, frequencies), [len(some) % len(sample.distance)]
        some.append(
            replace(
                sample,
                frequencies=sample.frequencies[rows],
                phase=sample.phase[rows][:, ring],
                noise=sample.noise[rows][:, ring],
                distance=sample.distance[ring],
                common=sample.common[rows],
            )
        )
    return some
