"""From the lock-in's outputs to each pixel's amplitude, phase and uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from processing import kernels
from processing.design import Estimator, Readout
from processing.noise import View, measure_noise
from processing.sums import Sums
from processing.wave import Wave

_ROUNDING = 1e-14  # of a typical amplitude; an absence of noise is not perfection
_SAMPLE = 1000  # pixels that tell a typical amplitude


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
    arguments = (
        values,
        first,
        unit,
        readout.covariance,
        growth,
        (amplitude, phase, across, scaled),
    )
    kernels.over_pixels(lambda start, stop: kernels.read_out(start, stop, *arguments), pixels)
    scaled = scaled.reshape(-1, *image)
    probes = scaled[2:] if readout.growth is None else scaled[3:]
    noise = measure_noise(probes, scaled[:2], good.reshape(image), view, readout)

    usual = float(across @ good) / max(int(good.sum()), 1)
    to_phase = usual / noise.amplitude**2
    pooled = np.square(parts.sum(axis=1)).sum() if readout.leak else 0.0
    # The probes see the unfitted harmonics too, but not those that fall right on the wave.
    leaked = readout.leak * pilot / pooled if pooled else 0.0
    shared = max((noise.whole + noise.local) * usual, leaked)
    amplitude[~good] = phase[~good] = np.nan
    phase_std, own_std = np.empty((2, pixels))

    def uncertainties(start: int, stop: int) -> None:
        here = slice(start, stop)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = across[here] * (unit / amplitude[here]) ** 2
            own = (noise.own.ravel()[here] + _ROUNDING**2) * scale
            own[amplitude[here] > unit * kernels.LARGEST / 100] = np.inf  # its probes were cut off
            # A frame's noise turns a weak wave further than a strong one.
            total = own + np.fmax(shared + noise.frame * (scale - to_phase), 0)
        phase_std[here], own_std[here] = np.sqrt(total), np.sqrt(np.maximum(total - shared, own))

    kernels.over_pixels(uncertainties, pixels, cached=True)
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
