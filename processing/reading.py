"""From the lock-in's outputs to each pixel's amplitude, phase and uncertainty."""

import math
from dataclasses import dataclass

import numpy as np
from numba.extending import register_jitable

from processing.design import Estimator, Readout
from processing.kernels import kernel
from processing.noise import View, measure_noise
from processing.sums import Sums
from processing.threads import over_pixels
from processing.wave import Wave

_ROUNDING = 1e-14  # of a typical amplitude; an absence of noise is not perfection
_SAMPLE = 1000  # pixels that tell a typical amplitude
_LARGEST = 1e12  # times a typical amplitude, so that float32 holds a sum of many squares
_CACHED = 4096  # pixels that are read out together
# Of arctan(t)/t in t², the highest power first: to 1e-16 for angles up to a 32nd of a turn.
_ARCTAN_SERIES = tuple((-1) ** n / (2 * n + 1) for n in range(10, -1, -1))


@dataclass(frozen=True)
class Outputs:
    estimator: Estimator
    values: np.ndarray  # (output, pixel), in one piece of memory; either axis may run on
    sums: Sums  # for each pixel's mean and extremes
    shape: tuple[int, ...]


def read_waves(outputs: Outputs, saturation: float | None, view: View) -> dict[int, Wave]:
    """The wave of each wanted harmonic. The outputs' values are overwritten."""
    values, sums, estimator = outputs.values, outputs.sums, outputs.estimator
    flags, mean = (x.reshape(outputs.shape) for x in (sums.flags(saturation), sums.mean()))
    values[:, np.flatnonzero(flags)] = 0
    pilot = np.square(values[estimator.pilot, : flags.size].sum(axis=1)).sum()
    return {
        harmonic: _wave(values, readout, pilot, mean, flags, view)
        for harmonic, readout in estimator.readouts.items()
    }


def _wave(
    values: np.ndarray,
    readout: Readout,
    pilot: float,
    mean: np.ndarray,
    flags: np.ndarray,
    view: View,
) -> Wave:
    """`pilot` is the power of the pilot harmonic in the sum of all pixels."""
    shape, pixels, first = flags.shape, flags.size, readout.rows.start
    image = (math.prod(shape[:-1]), math.prod(shape[-1:]))
    good = flags.ravel() == 0
    parts = values[first : first + 2, :pixels]
    some = np.abs(parts[:, :: 1 + pixels // _SAMPLE])
    unit = float(np.median(some[some > 0])) if some.any() else 1.0

    amplitude, phase = np.empty((2, pixels))
    across = np.empty(pixels, np.float32)
    scaled = np.empty((readout.rows.stop - first, pixels), np.float32)
    growth = np.empty((0, 2)) if readout.growth is None else readout.growth
    found = (amplitude, phase, across, scaled)
    over_pixels(_read_out, pixels, values[readout.rows], unit, readout.covariance, growth, found)
    scaled = scaled.reshape(-1, *image)
    probes = scaled[2:] if readout.growth is None else scaled[3:]
    noise = measure_noise(probes, scaled[:2], good.reshape(image), view, readout)

    usual = float(across.sum(where=good)) / max(int(np.count_nonzero(good)), 1)
    to_phase = usual / noise.amplitude**2
    pooled = np.square(parts.sum(axis=1)).sum() if readout.leak else 0.0
    # The probes see the unfitted harmonics too, but not those that fall right on the wave.
    leaked = readout.leak * pilot / pooled if pooled else 0.0
    shared = max((noise.whole + noise.local) * usual, leaked)
    amplitude[~good] = phase[~good] = np.nan
    phase_std, own_std = np.empty((2, pixels))
    each = (amplitude, across, noise.own.astype(np.float32, copy=False).ravel())
    common = (unit, float(shared), float(noise.frame), float(to_phase))
    over_pixels(_uncertainties, pixels, each, common, phase_std, own_std)
    return Wave(
        amplitude.reshape(shape),
        phase.reshape(shape),
        phase_std.reshape(shape),
        mean,
        flags,
        math.sqrt(shared),
        own_std.reshape(shape),
        math.sqrt(noise.row * to_phase),
        math.sqrt(noise.column * to_phase),
    )


@kernel
def _read_out(
    start: int,
    stop: int,
    outputs: np.ndarray,
    unit: float,
    covariance: np.ndarray,
    growth: np.ndarray,
    found: tuple,
) -> None:
    """Read a wave from the rows of `outputs`: its cosine, its sine, its probes.

    `found` gets the amplitude, the phase, the variance across the wave for unit noise, and those
    rows in float32 and in `unit`. With a `growth`, the fourth of them becomes the mix of the
    first two probes that sees a phase wander, but no change of amplitude.
    """
    amplitudes, phases, variances, scaled = found
    cosines, sines = np.empty(_CACHED), np.empty(_CACHED)  # of the wave's angle
    for left in range(start, stop, _CACHED):
        width = min(_CACHED, stop - left)
        for row in range(len(scaled)):
            source, target = outputs[row, left:], scaled[row, left:]
            for p in range(width):
                target[p] = min(max(source[p] * (1 / unit), -_LARGEST), _LARGEST)
        x, y, amplitude = outputs[0, left:], outputs[1, left:], amplitudes[left:]
        for p in range(width):
            amplitude[p] = size = np.sqrt(x[p] ** 2 + y[p] ** 2)
            cosines[p], sines[p] = (x[p] / size, y[p] / size) if size else (1.0, 0.0)
        phase, variance = phases[left:], variances[left:]
        of_cosine, of_both, of_sine = covariance[0, 0], covariance[0, 1], covariance[1, 1]
        for p in range(width):
            c, s = cosines[p], sines[p]
            phase[p] = _angle(c, -s)
            variance[p] = of_cosine * s**2 - 2 * of_both * c * s + of_sine * c**2
        if len(growth):
            (c1, s1), (c2, s2) = (growth[0, 0], growth[0, 1]), (growth[1, 0], growth[1, 1])
            first, second = scaled[2, left:], scaled[3, left:]
            for p in range(width):
                one, two = c1 * cosines[p] + s1 * sines[p], c2 * cosines[p] + s2 * sines[p]
                second[p] = (one * second[p] - two * first[p]) / np.sqrt(one**2 + two**2)


@register_jitable(inline="always")
def _angle(cosine: float, sine: float) -> float:
    """As arctan2, which the compiler cannot vectorise: a series for an eighth of the angle."""
    tangent = sine / (1 + abs(cosine))  # of half the angle from the nearer end of the real axis
    for _ in range(2):
        tangent /= 1 + math.sqrt(1 + tangent**2)
    series = 0.0
    for coefficient in _ARCTAN_SERIES:
        series = series * tangent**2 + coefficient
    angle = 8 * tangent * series
    return angle if cosine >= 0 else math.copysign(math.pi, sine) - angle


@kernel
def _uncertainties(
    start: int, stop: int, each: tuple, common: tuple, phase_std: np.ndarray, own_std: np.ndarray
) -> None:
    """Each pixel's standard deviation of phase, with and without the `shared` variance."""
    amplitude, across, noise = each[0][start:], each[1][start:], each[2][start:]
    unit, shared, frame, to_phase = common
    phase_std, own_std = phase_std[start:], own_std[start:]
    for p in range(stop - start):
        scale = across[p] * (unit / amplitude[p]) ** 2
        own = (noise[p] + _ROUNDING**2) * scale
        if amplitude[p] > unit * _LARGEST / 100:  # its probes were cut off
            own = np.inf
        # A frame's noise turns a weak wave further than a strong one.
        common_here = shared + frame * (scale - to_phase)
        total = own + (common_here if common_here > 0 else 0.0)
        phase_std[p] = np.sqrt(total)
        own_std[p] = np.sqrt(total - shared if total - shared > own else own)
