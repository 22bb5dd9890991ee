"""A misfit that hides in one pixel's noise, and shows in the mean residual of many.

It matters because it biases every pixel the same way, by more than a mean's uncertainty.
"""

import math
from dataclasses import dataclass

import numpy as np

from coatwave.analysis.observations import Observed
from inversion import Fit, Flag, invert, response, response_and_slope
from inversion.diagnosis import diagnose
from inversion.sheets import HARMLESS_BIAS, is_free, on_air
from processing.pooling import bin_sums, unbin, wrap

_SAMPLES = 20_000  # pixels whose residuals are computed
_SAMPLES_UNDER_BEAM = 2_000
_TILE = 8  # samples along a side
_FEWEST = 12  # samples that make a mean worth testing
_NOISIEST = math.radians(8)  # beyond this, noise itself leaves a mean residual
_MOSTLY = 1 / 3  # a model that fails on this share of the image is trusted nowhere


@dataclass(frozen=True)
class Mismatch:
    where: np.ndarray  # (y, x)
    advice: str = ""


@dataclass(frozen=True)
class _Means:
    """Weighted means over groups of samples, which lie along the last axes."""

    residual: np.ndarray  # (frequency, ...)
    std: np.ndarray
    thickness: np.ndarray  # (fitted layer, ...)
    distance: np.ndarray
    count: np.ndarray


def find_mismatch(observed: Observed, fit: Fit) -> Mismatch:
    shape = observed.flags.shape
    if len(observed.frequencies) <= len(observed.stack.fitted):
        return Mismatch(np.zeros(shape, bool))  # nothing is left over to test the model with
    most = _SAMPLES if observed.distance is None else _SAMPLES_UNDER_BEAM
    stride = math.ceil(math.sqrt(math.prod(shape) / most))
    samples = _Samples(observed, fit, stride)

    poor = bin_sums(samples.judged & samples.poor, _TILE)
    judged = bin_sums(samples.judged, _TILE)
    tiles = samples.means(samples.judged & ~samples.poor, _TILE)
    bad = (poor > np.maximum(judged / 2, _FEWEST / 2)) | _misfits(observed, tiles)
    rest = samples.judged & ~samples.poor & ~unbin(bad, _TILE, samples.judged.shape)
    whole = max(shape)
    if judged[bad].sum() > _MOSTLY * judged.sum() or _misfits(observed, samples.means(rest, whole)):
        bad[:] = True
    if not bad.any():
        return Mismatch(np.zeros(shape, bool))
    means = samples.means(samples.judged & unbin(bad, _TILE, samples.judged.shape), whole)
    return Mismatch(unbin(bad, _TILE * stride, shape), _advice(observed, means))


def thin_substrate(observed: Observed, thickness: float | None) -> Mismatch | None:
    """A sheet that the wave crosses biases the fit, whether or not it leaves a residual."""
    stack, frequencies = observed.stack, observed.frequencies
    if thickness is None or is_free(stack):
        return None
    stds = observed.phase_std.reshape(len(frequencies), -1)
    std = np.quantile(np.nan_to_num(stds, nan=np.inf), 0.1, axis=1, method="lower")
    phase = np.angle(response(on_air(stack, thickness), frequencies))
    bias = invert(stack, frequencies, phase, std).total / sum(x.thickness for x in stack.fitted) - 1
    if not abs(bias) > HARMLESS_BIAS:
        return None
    return Mismatch(
        np.ones(observed.flags.shape, bool),
        f"The substrate is not thermally thick at {frequencies.min():g} Hz, which would change the "
        f"thickness by {100 * bias:+.2g} %. Make it a [[layer]] without bounds, on a [substrate] "
        'of material = "air", and invert again.',
    )


class _Samples:
    """The residuals of every `stride`-th pixel."""

    def __init__(self, observed: Observed, fit: Fit, stride: int) -> None:
        pick = np.s_[..., ::stride, ::stride]
        self._common = observed.common[:, None, None]
        self._noise = observed.noise[pick].astype(float)
        self._thickness = np.nan_to_num(fit.thickness[pick].astype(float))
        self._distance = np.zeros(observed.flags[pick].shape)
        if observed.distance is not None:
            self._distance = observed.distance[pick]
        model = response_and_slope(
            observed.stack, observed.frequencies, self._thickness, distance=self._distance
        )[0]
        self._residual = wrap(observed.phase[pick] - np.angle(model))
        flags = fit.total_flags[pick] | observed.flags[pick] & ~np.uint16(Flag.NO_REFERENCE)
        self.poor = flags & Flag.POOR_FIT != 0
        has_data = (np.isfinite(self._residual) & (self._noise > 0)).all(axis=0)
        quiet = np.sort(self._noise, axis=0)[len(self._thickness)] < _NOISIEST
        self.judged = has_data & quiet & ((flags == 0) | (flags == Flag.POOR_FIT))

    def means(self, chosen: np.ndarray, size: int) -> _Means:
        with np.errstate(divide="ignore", invalid="ignore"):
            # One weight for all frequencies of a pixel, or the mean would leave the model's family.
            weight = np.where(chosen, (self._noise**-2).mean(axis=0), 0.0)
            total = bin_sums(weight, size)

            def mean(values: np.ndarray) -> np.ndarray:
                return bin_sums(np.where(chosen, values * weight, 0.0), size) / total

            variance = mean(self._noise**2 * weight) / total
            # A curved model turns noise into a mean residual of the order of its square.
            curvature = mean(np.minimum(self._noise, _NOISIEST) ** 2)
            return _Means(
                mean(self._residual),
                np.sqrt(variance + self._common**2 + curvature**2),
                mean(self._thickness),
                np.nan_to_num(mean(self._distance)),
                bin_sums(chosen, size),
            )


def _misfits(observed: Observed, means: _Means) -> np.ndarray:
    """The fit is the judge, since it knows what a calibration's uncertainty can explain."""
    stack, frequencies = observed.stack, observed.frequencies
    thickness = np.nan_to_num(means.thickness)
    model = response_and_slope(stack, frequencies, thickness, distance=means.distance)[0]
    # Many tiles are tested, and stated noise may be 10 % low.
    fit = invert(
        stack,
        frequencies,
        np.angle(model) + means.residual,
        1.25 * means.std,
        distance=None if observed.distance is None else means.distance,
    )
    return (fit.flags & Flag.POOR_FIT != 0) & (means.count >= _FEWEST)


def _advice(observed: Observed, means: _Means) -> str:
    if not means.count.item():
        return ""
    diagnosis = diagnose(
        observed.stack,
        observed.frequencies,
        means.residual.ravel(),
        means.std.ravel(),
        thickness=means.thickness.ravel(),
        distance=means.distance.item(),
    )
    return diagnosis.message or (
        "The phases depart from the model by little, but over many pixels. Calibrate or, if the "
        "rig is known to drift that much, raise its [timing] repeatability."
    )
