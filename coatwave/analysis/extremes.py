"""What bare substrate and very thick coats look like. No fit can measure either.

Neither has an echo from under the coat, so on thick metal both have a phase near 0. Their waves are
listed for every usual sheet and effect, and a pixel is compared with the nearest entry.
"""

import math
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from coatwave.analysis import beam
from coatwave.analysis.observations import Observed
from inversion import Stack, response
from inversion.conduction import STRAY_LIGHT_FREQUENCY, measured_wave
from inversion.priors import SHEETS, THICK
from inversion.properties import SHEET, bounds_of, nominal_of, values_of
from inversion.terms import EFFECTS

_GLARES = (0, *np.geomspace(0.05, 20, 15))  # reflected light, over the bare substrate's own wave
_ECHO_ENDS = 1.4  # diffusion lengths of coat, beyond which the echo turns the phase by under 5°
_SCALES = np.geomspace(1e-3, 30, 90)  # of the nominal stack, from nearly bare to very thick


def thickest_seen(stack: Stack, frequency: float) -> float:
    """The multiple of the nominal stack at which the echo from the substrate ends."""
    depth = sum(x.thickness * math.sqrt(math.pi * frequency / x.diffusivity) for x in stack.fitted)
    return _ECHO_ENDS / depth


class Catalogue:
    """Complex waves (entry, frequency) under even light. Each list is made when first needed."""

    def __init__(self, stack: Stack, frequencies: np.ndarray) -> None:
        self._stack, self._frequencies = replace(stack, beam_radius=None), frequencies
        self._seen = thickest_seen(stack, frequencies.min())
        self.nominal = float(nominal_of(stack).sum())
        self.thickest_seen = self.nominal * self._seen
        # With strong effects, a coat of one diffusion length may already show no echo.
        self.least_unseen = self.thickest_seen / _ECHO_ENDS

    @cached_property
    def coats(self) -> np.ndarray:
        """The stack at each of `_SCALES`."""
        return self._waves(_SCALES, {})

    @cached_property
    def thick(self) -> np.ndarray:
        depth, reflection = (EFFECTS[name].usual for name in ("infrared_depth", "reflection"))
        scale, depths, glares = np.array([*product((1, 1.3, 10), (0, 1, 2, 3), (0, 1, 2))]).T
        terms = {"infrared_depth": depth * depths, "reflection": reflection * glares}
        return self._waves(self._seen * scale, terms)

    @cached_property
    def bare(self) -> np.ndarray:
        """The effects of a coat go with it, and so may the layers that are held."""
        stack = self._stack
        sheets = {stack.substrate.thickness or THICK, THICK, *SHEETS}
        held = [layer for layer in stack.layers if layer.bounds is None]
        sheet, glare, kept = np.array([*product(sorted(sheets), {1, not held}, _GLARES)]).T[
            [0, 2, 1]
        ]
        terms = dict.fromkeys(("infrared_depth", "clear_depth", "roughness", "glow"), 0 * sheet)
        terms |= {f"{layer.name}.thickness": layer.thickness * kept for layer in held}
        terms |= {"contact_resistance": 0 * sheet, SHEET: sheet}
        # Reflection is counted as a share of the nominal coat's wave.
        contrast = stack.layers[0].effusivity / stack.substrate.effusivity
        contrast /= abs(response(stack, [STRAY_LIGHT_FREQUENCY])[0])
        return self._waves(0 * sheet, terms | {"reflection": contrast * glare})

    @property
    def glare(self) -> np.ndarray:
        """(entry of `bare`): the reflected light, over the substrate's own wave."""
        return np.resize(np.array(_GLARES, np.float32), len(self.bare))

    @property
    def cost_of_glare(self) -> np.ndarray:
        """(entry of `bare`): −2 ln of its prior, which falls with the square of the reflection."""
        return 4 * np.log1p(self.glare)

    def amplitude(self, entries: np.ndarray) -> np.ndarray:
        return np.abs(entries[:, self._frequencies.argmax()])

    def amplitude_of(self, total: np.ndarray) -> np.ndarray:
        """At the highest frequency, of a coat with this total thickness."""
        return np.interp(total, self.nominal * _SCALES, self.amplitude(self.coats))

    def mimicked(self, model_error: float, chi_square: float) -> tuple[float, float]:
        """The range of totals within the bounds whose phases a dimmer case comes this near."""
        low, high = bounds_of(self._stack).sum(axis=1)
        total, step = self.nominal * _SCALES, _SCALES[1] / _SCALES[0]
        inside = (low / step <= total) & (total <= high * step)
        dimmer, coats = np.vstack([self.bare, self.coats[total < low]]), self.coats[inside]
        misses = self.chi_square(dimmer, np.angle(coats).T, np.full(coats.T.shape, model_error**-2))
        is_dimmer = 2 * self.amplitude(dimmer) < self.amplitude(coats)[:, None]
        near = total[inside][(is_dimmer & (misses < chi_square)).any(axis=1)]
        return near.min(initial=np.inf) / step, near.max(initial=0.0) * step

    def as_if_flat(self, points: Observed) -> np.ndarray:
        """The phases (frequency, point), without the trend that a beam gives the nominal stack."""
        if points.distance is None:
            return points.phase[:, 0]
        trend = beam.phase_by_distance(points.stack, self._frequencies, points.distance[0])
        flat = np.angle(response(self._stack, self._frequencies))
        return points.phase[:, 0] - trend + flat[:, None]

    @staticmethod
    def chi_square(entries: np.ndarray, phase: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """(point, entry): Σ 2·weight·(1 − cos Δ), which is Σ weight·Δ² for small differences."""
        unit, phase = entries / np.abs(entries), np.nan_to_num(phase)
        measured = np.vstack([weight * np.cos(phase), weight * np.sin(phase)]).astype(np.float32)
        agreement = measured.T @ np.vstack([unit.real.T, unit.imag.T]).astype(np.float32)
        return 2 * (weight.sum(axis=0, dtype=np.float32)[:, None] - agreement)

    def _waves(self, scale: np.ndarray, terms: dict[str, np.ndarray]) -> np.ndarray:
        values = values_of(self._stack) | {name: column[:, None] for name, column in terms.items()}
        thickness = [layer.thickness * scale[:, None] for layer in self._stack.fitted]
        return measured_wave(self._stack, values, self._frequencies, 0.0, thickness)
