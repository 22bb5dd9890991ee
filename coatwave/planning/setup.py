"""A recipe on a rig: how large its thermal waves are, and how noisy their phases."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acquisition import Step
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import SweepTable
from coatwave.planning.figures import Figures
from inversion import Stack, Substrate, material, response_and_slope
from inversion.stack import AIR_EFFUSIVITY

EMISSIVITY = 0.95
EVENNESS = 0.9  # what a typical pixel gets of the brightest one's light, unless under a beam
NOISIEST = np.radians(7.0)  # in one pixel; beyond it the darker pixels are lost in noise

# A timing patch is taken as black glass, in the dimmer light at the image's edge.
_PATCH = Stack([], Substrate("glass", material("glass").effusivity))
_PATCH_LIGHT = 0.8


@dataclass(frozen=True)
class Waves:
    """The thermal waves on the part, along (frequency, point, ...)."""

    phase: np.ndarray  # rad
    slopes: np.ndarray  # (frequency, point, fitted layer), rad/m
    pixel_noise: np.ndarray  # rad² in a window of 1 s: binned, with the reference's
    patch_noise: np.ndarray  # rad² in 1 s, shared by all pixels
    weakest: np.ndarray  # rad² in 1 s of one unbinned pixel, on the part or the reference sample

    @property
    def noise(self) -> np.ndarray:
        return self.pixel_noise + self.patch_noise


@dataclass(frozen=True)
class Setup:
    recipe: Recipe
    figures: Figures

    @cached_property
    def stack(self) -> Stack:
        """Under the recipe's beam or, failing that, the rig's."""
        radius = self.recipe.stack.beam_radius or self.figures.beam_radius
        return replace(self.recipe.stack, beam_radius=radius)

    @cached_property
    def reference(self) -> Stack:
        return self.recipe.tables.reference.stack(self.stack.beam_radius)

    @cached_property
    def table(self) -> SweepTable:
        return self.recipe.tables.sweep or SweepTable.model_validate({"frequencies": "auto"})

    @property
    def signal_share(self) -> float:
        return EMISSIVITY * (1.0 if self.stack.beam_radius else EVENNESS)

    @property
    def deepest_frequency(self) -> float:
        """Hz: the wave whose diffusion length just spans the layers at their thickest."""
        depth = sum(
            (layer.bounds[1] if layer.bounds else layer.thickness) / math.sqrt(layer.diffusivity)
            for layer in self.stack.layers
        )
        return 1 / (math.pi * depth**2)

    @property
    def floor(self) -> float:
        """The variance of a phase, in rad², that no length of window removes."""
        return self.figures.repeatability**2

    def step(self, frequency: float, periods: int) -> Step:
        return self.table.step(frequency, periods, self.figures.least_settling)

    def waves(self, bursts: np.ndarray, points: np.ndarray) -> Waves:
        """For each harmonic of each of these frequencies in turn, at (fitted layer, point)."""
        figures, table, tables = self.figures, self.table, self.recipe.tables
        harmonics = np.tile(table.harmonics, len(bursts))
        hertz = np.outer(bursts, table.harmonics).ravel()
        flux = figures.absorbed(table.waveform, table.power)[harmonics]
        flux = flux * figures.transfer(hertz) * self.signal_share

        def variance(stack: Stack, values: np.ndarray) -> np.ndarray:
            amplitude = flux * np.abs(values.T) * thick_impedance(stack, hertz)
            # A wave that has died in the exposure's null is weak, not absent.
            return 2 / figures.frame_rate * (figures.noise / np.maximum(amplitude.T, 1e-30)) ** 2

        values, slopes = response_and_slope(self.stack, hertz, points)
        part = variance(self.stack, values)
        known = variance(self.reference, response_and_slope(self.reference, hertz)[0])[:, None]
        repeats = tables.reference.repeats
        patch = variance(_PATCH, np.full((len(hertz), 1), _PATCH_LIGHT)) / figures.patch_pixels
        return Waves(
            np.angle(values),
            slopes.transpose(1, 2, 0),
            (part + known / repeats) / tables.fit.binning**2,
            patch * (1 + 1 / repeats),  # it is in both measurements
            np.maximum(part, known),
        )


def thick_impedance(stack: Stack, frequencies: np.ndarray) -> np.ndarray:
    """Kelvin per W/m² where the stack's response is 1."""
    top = stack.layers[0] if stack.layers else stack.substrate
    return 1 / ((top.effusivity + AIR_EFFUSIVITY) * np.sqrt(2 * np.pi * frequencies))
