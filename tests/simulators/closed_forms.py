"""Answers that the bench must reach, in the frequency domain, and ways to read them off it."""

from dataclasses import replace

import numpy as np
from scipy.special import j0

from simulators import PRESETS, Bench, Coat, Sample

AIR = (2.2e-5, 5.5)  # diffusivity, effusivity
PAINT = (1.2e-7, 600.0)
STEEL = (1.3e-5, 13000.0)
FLAWS = [
    "exposure",
    "noise",
    "source_time_constant",
    "uneven_lighting",
    "uneven_emissivity",
    "fixed_pattern",
    "dead_pixels",
    "lost_frames",
    "clock_offset",
    "clock_ppm",
    "trigger_delay",
    "start_delay",
]
IDEAL = replace(PRESETS["cooled"], **dict.fromkeys(FLAWS, 0.0))


def ideal_bench(shape=(2, 3), options=None, **figures):
    return Bench(replace(IDEAL, **figures), shape, **(options or {}))


def painted(thickness=60e-6, penetration_depth=None):
    return Sample([Coat(thickness, *PAINT, penetration_depth)], STEEL[1], STEEL[0])


def _medium(diffusivity, effusivity, frequency, k):
    sigma = np.sqrt(k**2 + 2j * np.pi * frequency / diffusivity)
    return sigma, effusivity * np.sqrt(diffusivity) * sigma


def surface_wave(layers, substrate, frequency, k=0.0, depth=None):
    """K per W/m² at the surface of layers (thickness, diffusivity, effusivity), by admittances.

    By reciprocity, heat released at depth z warms the surface as heat at the surface warms z.
    In the top layer that profile is A·exp(−σz) + B·exp(−σ(L − z)), and Beer-Lambert weighs it.
    """
    admittance = _medium(*substrate, frequency, k)[1]
    for thickness, *material in reversed(layers):
        sigma, own = _medium(*material, frequency, k)
        passed = np.exp(-sigma * thickness)
        echo = passed * (own - admittance) / (own + admittance)
        admittance = own * (1 - echo * passed) / (1 + echo * passed)
    opaque = 1 / (admittance + _medium(*AIR, frequency, k)[1])
    if depth is None:
        return opaque
    beta, through = 1 / depth, np.exp(-thickness / depth)
    down = beta * (1 - through * passed) / (beta + sigma)
    up = beta * (passed - through) / (beta - sigma)
    return opaque * (down + echo * up + through * (passed + echo)) / (1 + echo * passed)


def beam_wave(layers, substrate, frequency, radius, distance, depth=None):
    """The same under exp(−2r²/radius²), by the Hankel transform on a fine grid."""
    k = np.geomspace(1e-6, 14, 6000) / radius
    spectrum = radius**2 / 4 * np.exp(-((k * radius) ** 2) / 8) * k**2
    waves = spectrum * surface_wave(layers, substrate, frequency, k, depth)
    return np.trapezoid(waves * j0(np.multiply.outer(distance, k)), np.log(k))


def film(bench, times):
    """K above the room, (time, y, x)."""
    return np.array([bench.expose(t) for t in times]) * bench.preset.kelvin_per_count - 293.15


def lock_in(frames, times, frequency, harmonic=1):
    """Complex amplitude per pixel, with three harmonics and the warming fitted alongside."""
    angles = 2 * np.pi * frequency * np.outer(times, [1, 2, 3])
    drift = np.polynomial.legendre.legvander(np.interp(times, times[[0, -1]], [-1, 1]), 5)
    basis = np.hstack([np.cos(angles), -np.sin(angles), drift])
    fit = np.linalg.lstsq(basis, frames.reshape(len(times), -1), rcond=None)[0]
    return (fit[harmonic - 1] + 1j * fit[harmonic + 2]).reshape(frames.shape[1:])


def degrees_apart(measured, expected):
    return np.abs(np.degrees(np.angle(measured / expected))).max()
