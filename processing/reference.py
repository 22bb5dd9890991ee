"""From a lock-in's phase to the model's: what the light and the rig have added."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from processing.pooling import pool, shared_variance, wrap
from processing.smoothing import smooth_phase


@dataclass(frozen=True)
class PhaseMap:
    """One frequency's wave in the model's convention: a thick homogeneous sample has phase 0."""

    amplitude: np.ndarray
    phase: np.ndarray  # rad
    noise: np.ndarray  # rad; of each pixel, without `common_std`
    common_std: float = 0.0  # rad; shared by all pixels, so averaging does not shrink it
    # rad at the median amplitude: the parts of `noise` that a row's or a column's pixels share
    row_std: float = 0.0
    column_std: float = 0.0

    @cached_property
    def smoothed(self) -> "PhaseMap":
        """Without the noise between pixels, but with all that really differs between them."""
        if self.phase.ndim != 2:
            return self
        lines = self.row_std**2 + self.column_std**2
        # The lines' share is that of a typical pixel, and may exceed a bright one's whole.
        own = np.maximum(self.noise**2 - lines, self.noise**2 / 4)
        phase, variance, spread = smooth_phase(self.phase, own)
        return replace(
            self,
            phase=phase,
            noise=np.sqrt(self.noise**2 - own + variance),
            row_std=math.sqrt(self.row_std**2 + spread),
            column_std=math.sqrt(self.column_std**2 + spread),
        )


def against_light(wave: PhaseMap, light_phase: float) -> PhaseMap:
    """For a wave timed against the light. A thick sample lags the light by 45°."""
    return replace(wave, phase=wrap(wave.phase - (light_phase - np.pi / 4)))


def against_reference(wave: PhaseMap, reference: PhaseMap, known_phase: np.ndarray) -> PhaseMap:
    """Remove the rig's own phase, seen on a sample whose true phase is `known_phase`."""
    reference = reference.smoothed
    return PhaseMap(
        amplitude=wave.amplitude,
        phase=wrap(wave.phase - reference.phase + known_phase),
        noise=np.hypot(wave.noise, reference.noise),
        **_in_quadrature([wave, reference]),
    )


def mean_of(repeats: list[PhaseMap]) -> PhaseMap:
    """The average of repeated measurements of one wave."""
    amplitude, phase, noise = pool(
        *(
            np.stack([getattr(wave, name) for wave in repeats], axis=-1)
            for name in ("amplitude", "phase", "noise")
        )
    )
    return PhaseMap(amplitude, phase, noise, **_in_quadrature(repeats, 1 / len(repeats)))


def _in_quadrature(waves: list[PhaseMap], factor: float = 1.0) -> dict[str, float]:
    """The shared parts of the waves' sum, times `factor`."""
    names = ("common_std", "row_std", "column_std")
    return {name: factor * math.hypot(*(getattr(w, name) for w in waves)) for name in names}


def scatter_between(repeats: list[PhaseMap]) -> float:
    """How much the whole image's phase changes from one repeat to the next, beyond its noise."""
    if len(repeats) < 2:
        return 0.0
    mean = mean_of(repeats).phase.ravel()
    _, shifts, noise = np.transpose(
        [pool(r.amplitude.ravel(), r.phase.ravel() - mean, r.noise.ravel()) for r in repeats]
    )
    shared = [
        r.common_std**2 + shared_variance(np.isfinite(r.phase), r.row_std, r.column_std)
        for r in repeats
    ]
    expected = np.mean(noise**2 + shared)
    variance = np.var(shifts, ddof=1)
    return float(np.sqrt(variance - expected)) if variance > 9 * expected else 0.0
