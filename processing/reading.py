"""From the lock-in's outputs to each pixel's amplitude, phase and uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from processing.design import Estimator, Readout
from processing.noise import View, measure_noise
from processing.sums import Sums
from processing.wave import Wave

_ROUNDING = 1e-14  # rad; an absence of noise is not perfection


@dataclass(frozen=True)
class Outputs:
    estimator: Estimator
    values: np.ndarray  # (output, pixel)
    sums: Sums  # for each pixel's mean and extremes
    shape: tuple[int, ...]


def read_waves(outputs: Outputs, saturation: float | None, view: View) -> dict[int, Wave]:
    """The wave of each wanted harmonic. The outputs' values are overwritten."""
    values, sums, estimator = outputs.values, outputs.sums, outputs.estimator
    flags, mean = (x.reshape(outputs.shape) for x in (sums.flags(saturation), sums.mean()))
    values[:, np.flatnonzero(flags)] = 0
    gauge = np.square(values[estimator.gauge].sum(axis=1)).sum()
    return {
        harmonic: _wave(values[readout.rows], readout, gauge, mean, flags, view)
        for harmonic, readout in estimator.readouts.items()
    }


def _wave(
    outputs: np.ndarray,
    readout: Readout,
    gauge: float,
    mean: np.ndarray,
    flags: np.ndarray,
    view: View,
) -> Wave:
    """`gauge` is the power of the gauge in the sum of all pixels."""
    shape = flags.shape
    image = (math.prod(shape[:-1]), math.prod(shape[-1:]))
    good = flags.reshape(image) == 0
    cosine, sine = outputs[:2].reshape(2, *image)
    power = cosine**2 + sine**2
    # In float32, and so near 1 that their squares fit.
    unit = math.sqrt(power.max()) or 1.0
    scaled = np.multiply(outputs, 1 / unit, out=np.empty(outputs.shape, np.float32))
    wave, probes = np.split(scaled.reshape(-1, *image), [2])
    amplitude = np.sqrt(power)
    direction = [
        np.divide(part, amplitude, out=np.full(image, fill, np.float32), where=amplitude > 0)
        for part, fill in ((cosine, 1), (sine, 0))
    ]
    if readout.growth is not None:
        probes = _without_growth(probes, direction, readout.growth)
    noise = measure_noise(probes, wave, good, view, readout)

    (cc, cs), (_, ss) = readout.covariance.tolist()
    across = cc * direction[1] ** 2 - 2 * cs * direction[0] * direction[1] + ss * direction[0] ** 2
    usual = float(across.mean(where=good)) if good.any() else 0.0
    to_phase = usual / noise.amplitude**2
    pooled = cosine.sum() ** 2 + sine.sum() ** 2
    # The probes see the unfitted harmonics too, but not those that fall right on the wave.
    leaked = readout.leak * gauge / pooled if pooled else 0.0
    shared = max((noise.whole + noise.local) * usual, leaked)
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.where(good, across * unit**2 / power, np.nan)
        own = np.where(power > 0, noise.own * scale, scale) + _ROUNDING**2
        # A frame's noise turns a weak wave further than a strong one.
        total = own + np.fmax(shared + noise.frame * (scale - to_phase), 0)
    amplitude[~good] = np.nan
    phase = np.where(good, np.arctan2(-sine, cosine), np.nan)
    return Wave(
        amplitude.reshape(shape),
        phase.reshape(shape),
        np.sqrt(total).reshape(shape),
        mean,
        flags,
        math.sqrt(shared),
        np.sqrt(np.maximum(total - shared, own)).reshape(shape),
        math.sqrt(noise.row * to_phase),
        math.sqrt(noise.column * to_phase),
    )


def _without_growth(probes: np.ndarray, direction: list, growth: np.ndarray) -> np.ndarray:
    """Make one of the first two probes, which sees a phase wander but not an amplitude change."""
    first, second = (a * direction[0] + b * direction[1] for a, b in growth.tolist())
    probes[1] = (first * probes[1] - second * probes[0]) / np.sqrt(first**2 + second**2)
    return probes[1:]
