"""The mean phases of a few groups of pixels, and the model for them at many values of its terms."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from inversion import beam
from inversion.conduction import measured_wave
from inversion.model import response_at
from inversion.priors import Fault, changes_of
from inversion.properties import values_of
from inversion.stack import Stack
from inversion.stages import terms_at_stage, up_to
from inversion.terms import value_at

_QUADRATURE_POINTS = 2  # in each panel of a beam's quadrature, whose error is then subtracted


_none = partial(np.empty, 0)


@dataclass(frozen=True)
class Groups:
    """All groups share the terms. Each belongs to a piece, which has a thickness of its own.

    A piece has several groups if it is seen at several stages, or in rings around a beam.
    """

    frequencies: NDArray  # Hz
    phase: NDArray  # (group, frequency), rad; NaN where there is none
    noise: NDArray  # (group, frequency), rad: its own
    common: NDArray  # (group, frequency) or (frequency), rad: noise that a whole run shares
    thickness: NDArray  # (piece, fitted layer), m: where the fit starts
    distance: NDArray = field(default_factory=_none)  # (group), m from a beam's axis; else 0
    drift: NDArray = field(default_factory=_none)  # like `common`: a stage's 1σ shift
    piece: NDArray = field(default_factory=_none)  # (group); by default each is a piece
    top: NDArray = field(default_factory=_none)  # (group): the index of the top layer
    # (group, group), of `common`. By default it is 1 within a stage, and 0 between stages.
    correlation: NDArray = field(default_factory=_none)
    reference: Stack | None = None  # whose modelled phase, under its beam, `phase` contains

    def __post_init__(self) -> None:
        def fill(name: str, default: NDArray) -> None:
            given = getattr(self, name)
            values = np.broadcast_to(given, default.shape) if np.size(given) else default
            object.__setattr__(self, name, values)

        count = len(self.phase)
        for name in ("noise", "common", "drift"):
            fill(name, np.zeros(self.phase.shape))
        fill("distance", np.zeros(count))
        fill("piece", np.arange(count))
        fill("top", np.zeros(count, int))
        fill("correlation", 1.0 * (self.top[:, None] == self.top))

    @property
    def usable(self) -> NDArray:
        return np.isfinite(self.phase) & np.isfinite(self.noise)

    @property
    def stages(self) -> tuple[int, ...]:
        return tuple(np.unique(self.top).tolist())


class GroupModel:
    """Under a beam it is exact at this stack and the groups' thickness, and good near them."""

    def __init__(self, stack: Stack, names: tuple[str, ...], groups: Groups) -> None:
        self._stack, self._names, self._groups = stack, names, groups
        self._stages = {top: _Stage(up_to(stack, top), groups, top) for top in groups.stages}

    def waves(self, coordinates: NDArray, thickness: NDArray) -> NDArray:
        """From (..., name) and (..., piece, fitted layer), complex (..., group, frequency)."""
        by_name = dict(zip(self._names, np.moveaxis(coordinates, -1, 0), strict=True))
        shape = np.broadcast_shapes(coordinates.shape[:-1], thickness.shape[:-2])
        waves = np.empty((*shape, *self._groups.phase.shape), complex)
        changes = {
            top: np.broadcast_arrays(
                *(by_name.pop(name, 0.0) for name in changes_of(self._stack, top))
            )
            for top in self._stages
        }
        for top, stage in self._stages.items():
            then = thickness * np.exp(np.stack(changes[top], axis=-1))[..., None, :]
            own = terms_at_stage(self._stack, top, by_name)
            waves[..., self._groups.top == top, :] = stage.waves(own, then)
        return waves


class _Stage:
    """The groups that were measured with one layer on top."""

    def __init__(self, stack: Stack, groups: Groups, top: int) -> None:
        self._stack, self._values, self._hertz = stack, values_of(stack), groups.frequencies
        self._pieces, distance = (x[groups.top == top] for x in (groups.piece, groups.distance))
        self._longest = beam.longest_diffusion_length(stack, self._hertz.min())
        self._wavenumbers, self._shares = np.zeros(1), np.ones((1, 1, 1))
        self._correction: NDArray | float = 1.0
        self._reference = None
        if stack.beam_radius is None:
            return
        self._wavenumbers, shares = beam.radial_waves(
            stack, self._hertz.min(), distance.max(), _QUADRATURE_POINTS
        )
        self._shares = beam.shares_at(distance, self._wavenumbers, shares).T[:, None]
        thickness = groups.thickness[self._pieces, -len(stack.fitted) :]
        exact = response_at(stack, self._hertz, thickness.T, distance=distance)
        if (sample := groups.reference) is not None:
            # The reference sample was under the same beam, whatever its radius really is.
            nominal = [layer.thickness for layer in sample.fitted]
            self._reference = measured_wave(
                sample, values_of(sample), self._hertz[:, None], self._wavenumbers, nominal
            )
            really = replace(sample, beam_radius=stack.beam_radius)
            exact = exact * response_at(sample, self._hertz, distance=distance)
            exact = exact / response_at(really, self._hertz, distance=distance)
        self._correction = exact.T / self.waves({}, groups.thickness)

    def waves(self, coordinates: dict[str, NDArray], thickness: NDArray) -> NDArray:
        spread = {name: x[..., None, None, None] for name, x in coordinates.items()}
        delay, mistaken, sideways = (spread.pop(fault, 0.0) for fault in Fault)
        values = self._values | {name: value_at(name, x) for name, x in spread.items()}
        values["substrate.effusivity"] = values["substrate.effusivity"] * np.exp(mistaken)
        wavenumber, shares = self._wavenumbers, self._shares
        if np.any(sideways):
            wavenumber = np.sqrt(np.maximum(sideways, 0)) / self._longest
        if "beam_radius" in spread and self._stack.beam_radius is not None:
            squares = values["beam_radius"] ** 2 - self._stack.beam_radius**2
            shares = shares * np.exp(-squares * wavenumber**2 / 8)
        hertz = self._hertz[:, None]
        own = thickness[..., self._pieces, -len(self._stack.fitted) :]
        layers = list(np.moveaxis(own, -1, 0)[..., None, None])
        waves = measured_wave(self._stack, values, hertz, wavenumber, layers)
        waves = (shares * waves * np.exp(-1j * delay * hertz / hertz.max())).sum(axis=-1)
        if self._reference is not None:
            waves = waves / (shares * self._reference).sum(axis=-1)
        return self._correction * waves
