"""A recipe on a rig: how large its thermal waves are, and how noisy their phases."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acquisition import Step
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import SweepTable
from coatwave.planning.figures import Figures
from coatwave.planning.terms import before_calibration, phase_covariance
from inversion import Stack, Substrate, material, planning, response_and_slope
from inversion.stack import AIR_EFFUSIVITY
from processing import is_resolvable

FEWEST_PERIODS = 3  # of a planned window
EMISSIVITY = 0.95
EVENNESS = 0.9  # what a typical pixel gets of the brightest one's light, unless under a beam
NOISIEST = np.radians(7.0)  # in one pixel; beyond it the darker pixels are lost in noise
# Shares of a reference pixel's variance that are left once its map is smoothed. Under a beam the
# phase really differs between pixels.
_SMOOTHED, _SMOOTHED_BEAM = 0.03, 0.4
_JITTER = 4e-6  # s between bursts, which keeps a choice from trusting very fast waves
_POOLED = 4096  # pixels

# A timing patch is taken as black glass, in the dimmer light at the image's edge.
_PATCH = Stack([], Substrate("glass", material("glass").effusivity))
_PATCH_LIGHT = 0.8


@dataclass(frozen=True)
class Waves:
    """The thermal waves on the part, along (frequency, point, ...)."""

    phase: np.ndarray  # rad
    slopes: np.ndarray  # (frequency, point, fitted layer), rad/m
    part_noise: np.ndarray  # rad² in a window of 1 s, of a pixel or bin
    reference_noise: np.ndarray
    pooled_noise: np.ndarray  # of those two, in the mean that the terms are estimated from
    patch_noise: np.ndarray  # rad² in 1 s, shared by all pixels
    weakest: np.ndarray  # rad² in 1 s of one unbinned pixel, on the part or the reference sample

    @property
    def noise(self) -> np.ndarray:
        return self.part_noise + self.reference_noise + self.patch_noise


@dataclass(frozen=True)
class Setup:
    recipe: Recipe
    figures: Figures

    @cached_property
    def stack(self) -> Stack:
        """With the rig's beam and effects where the recipe states none of its own."""
        own = self.recipe.stack
        added = {k: x for k, x in self.figures.effects.items() if k not in own.stated_effects}
        return replace(
            own,
            beam_radius=own.beam_radius or self.figures.beam_radius,
            effects=own.stated_effects | added,
            uncertainties=dict(own.uncertainties) | {k: x.std for k, x in added.items() if x.std},
            reference_sample=self.recipe.tables.reference.stack(None),
        )

    @cached_property
    def held(self) -> Stack:
        """As the pixels are fitted with it."""
        return replace(self.stack, calibrated=None, uncertainties=())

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
    def shallowest_frequency(self) -> float:
        """Hz: the same for the one layer that a wave crosses soonest, at its thinnest."""
        thinnest = iter(planning.spread_points(self.stack, np.zeros((1, 1)))[:, 0])
        return max(
            layer.diffusivity
            / (math.pi * (next(thinnest) if layer.bounds else layer.thickness) ** 2)
            for layer in self.stack.layers
        )

    @property
    def floor(self) -> float:
        """The variance of a phase, in rad², that no length of window removes."""
        return self.figures.repeatability**2

    def step(self, frequency: float, periods: int, settling_periods: float = 0.0) -> Step:
        table, duration = self.table, periods / frequency
        needed = self.figures.settling(frequency, duration, table.waveform)
        settling = max(max(table.settling_periods, settling_periods) / frequency, needed)
        return Step(frequency, settling, duration, table.waveform, table.power)

    def most_settling(self, frequency: float, seconds: float) -> float:
        """Of any burst that fits into so many seconds."""
        needed = self.figures.settling(
            frequency, max(seconds, FEWEST_PERIODS / frequency), self.table.waveform
        )
        return max(self.table.settling_periods / frequency, needed)

    def resolves(self, step: Step) -> bool:
        rate, harmonics = self.figures.frame_rate, self.table.harmonics
        return is_resolvable(step.frequency, rate, step.duration, step.waveform, harmonics)

    def term_covariance(self, frequencies: np.ndarray) -> np.ndarray:
        """Of the phases, for choosing bursts: a calibration must not change what is asked."""
        jitter = np.diag((2 * np.pi * frequencies * _JITTER) ** 2)
        return phase_covariance(before_calibration(self.stack), frequencies) + jitter

    @property
    def listed_steps(self) -> list[Step]:
        """None for "auto"."""
        return [self.step(*burst) for burst in self.table.listed]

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
        repeats, binned = tables.reference.repeats, tables.fit.binning**-2.0
        patch = variance(_PATCH, np.full((len(hertz), 1), _PATCH_LIGHT)) / figures.patch_pixels
        return Waves(
            np.angle(values),
            slopes.transpose(1, 2, 0),
            part * binned,
            known / repeats * min(binned, _SMOOTHED_BEAM if self.stack.beam_radius else _SMOOTHED),
            (part + known / repeats) / _POOLED,
            patch * (1 + 1 / repeats),  # it is in both measurements
            np.maximum(part, known),
        )


def thick_impedance(stack: Stack, frequencies: np.ndarray) -> np.ndarray:
    """Kelvin per W/m² where the stack's response is 1."""
    top = stack.layers[0] if stack.layers else stack.substrate
    return 1 / ((top.effusivity + AIR_EFFUSIVITY) * np.sqrt(2 * np.pi * frequencies))
