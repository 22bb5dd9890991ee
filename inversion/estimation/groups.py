"""The mean phases of a few groups of pixels, and the model for them at many values of its terms."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from inversion import beam
from inversion.conduction import measured_wave
from inversion.estimation.priors import Fault
from inversion.model import response_at
from inversion.properties import values_of
from inversion.stack import Stack
from inversion.terms import value_at

_ROUGH_POINTS = 2  # in each panel of a beam's quadrature, whose error is then subtracted
_LAG_DRIFT = 0.015  # of a lamp's time constant, which changes with its age, warmth and supply


@dataclass(frozen=True)
class Groups:
    """Each group has a thickness of its own. All share the terms, and the rig's errors."""

    frequencies: NDArray  # Hz
    phase: NDArray  # (group, frequency), rad
    noise: NDArray  # (group, frequency), rad; infinite where there is no phase
    common: NDArray  # (frequency), rad: the noise that all groups share
    thickness: NDArray  # (group, fitted layer), m: where the fit starts
    distance: NDArray  # (group), m from the axis of a beam
    drift: NDArray | None = None  # (frequency), rad: from `lag_drift`

    @property
    def shared_errors(self) -> NDArray:
        """(error, frequency), rad at 1σ: each is independent, and turns all groups alike."""
        errors = np.diag(self.common)[self.common > 0]
        return errors if self.drift is None else np.vstack([errors, self.drift])


def lag_drift(frequencies: NDArray, lag: float) -> NDArray | None:
    """How far, at 1σ, the phase of a source with this lag has drifted since the reference."""
    turn = 2 * np.pi * frequencies * lag
    return _LAG_DRIFT * turn / (1 + turn**2) if lag else None


class GroupModel:
    def __init__(self, stack: Stack, names: tuple[str, ...], groups: Groups) -> None:
        self._stack, self._names, self._values = stack, names, values_of(stack)
        self._hertz = groups.frequencies
        self._longest = beam.longest_diffusion_length(stack, self._hertz.min())
        self._wavenumbers, self._shares, self._turn = np.zeros(1), np.ones((1, 1, 1)), 1.0
        if stack.beam_radius is not None:
            self._wavenumbers, shares = beam.radial_waves(
                stack, self._hertz.min(), groups.distance.max(), _ROUGH_POINTS
            )
            self._shares = beam.shares_at(groups.distance, self._wavenumbers, shares).T[:, None]
            thickness = groups.thickness
            exact = response_at(stack, self._hertz, thickness.T, distance=groups.distance)
            self._turn = exact.T / self._waves({}, thickness)

    def waves(self, coordinates: NDArray, thickness: NDArray) -> NDArray:
        """From (..., name) and (..., group, fitted layer), complex (..., group, frequency)."""
        by_name = dict(zip(self._names, np.moveaxis(coordinates, -1, 0), strict=True))
        return self._turn * self._waves(by_name, thickness)

    def _waves(self, coordinates: dict[str, NDArray], thickness: NDArray) -> NDArray:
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
        layers = list(np.moveaxis(thickness, -1, 0)[..., None, None])
        waves = measured_wave(self._stack, values, hertz, wavenumber, layers)
        return (shares * waves * np.exp(-1j * delay * hertz / hertz.max())).sum(axis=-1)
