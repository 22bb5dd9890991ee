"""A sample of an image's pixels, and their mean phases in groups of like thickness.

The mean phase of an uneven coat belongs to no thickness, and would pass for roughness. So what is
averaged is each pixel's residual against its own fit.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from coatwave.analysis.observations import Observed
from inversion import Flag, Stack
from inversion.estimation import Groups, lag_drift
from inversion.model import response_at
from processing.pooling import wrap

_MOST_GROUPS = 5
_NARROWEST_GROUP = 0.15  # in ln(thickness)
_NOISE_WIDTHS = 6.0  # that a group spans at the least, or noise itself would sort its points
_RINGS = 4  # groups around a beam's axis
_FEWEST = 8  # points of a group at one end of the range of thickness
_DIMMEST = 6.0  # times the noise of the quiet quarter of the points
_BEYOND_BOUNDS = 3.0  # factor by which a point on a bound is followed further
_STRAIGHT = 0.015  # relative scatter of thickness, within which the model does not bend
_BIAS_DRAWS = 400
# What differs between groups although no term does: the lock-in's own error, and a share of the
# noise of whole frames, which turns a weak wave more than a strong one.
_GROUP_ERROR, _GROUP_SHARE = np.radians(0.01), 0.4


@dataclass(frozen=True)
class Points:
    """Pixels in a row, fitted with one stack. Their last axis is the point."""

    observed: Observed  # of the shape (1, point)
    y: np.ndarray  # in the image
    x: np.ndarray
    thickness: np.ndarray  # (fitted layer, point)
    residual: np.ndarray  # (frequency, point); NaN where there is no phase
    usable: np.ndarray  # whether it has one likeliest thickness
    poor: np.ndarray  # whether its own residuals are beyond its noise
    scatter: float  # of a typical point's total thickness, relative
    bias: np.ndarray  # (frequency, 1): what noise alone adds to a residual, and has been taken off

    @classmethod
    def fitted(cls, observed: Observed, y: np.ndarray, x: np.ndarray) -> Self:
        """`observed` has these pixels only."""
        fit = observed.fit()
        thickness, flags = fit.thickness[:, 0], fit.total_flags[0]
        if (beyond := flags & Flag.AT_BOUND != 0).any():  # or the terms would make up for it
            wide = replace(observed.at(0, beyond), stack=_widened(observed.stack)).fit()
            thickness[:, beyond], flags[beyond] = wide.thickness[:, 0], wide.total_flags[0]
        residual = _residual(observed, np.nan_to_num(thickness))
        alive = np.isfinite(thickness[0]) & (observed.flags[0] & ~np.uint16(Flag.NO_REFERENCE) == 0)
        quietest = np.fmin.reduce(observed.noise[:, 0])
        if alive.any():  # bare metal or a hole has hardly a wave, and may fit anything by chance
            alive &= quietest <= _DIMMEST * np.nanquantile(quietest[alive], 0.25)
        usable = alive & (flags & (Flag.AMBIGUOUS | Flag.AT_BOUND) == 0)
        if usable.sum() < alive.sum() / 4:  # the few may have passed by chance
            usable = alive
        stds = np.vstack([fit.thickness_std[:, 0], fit.total_std]) * observed.own_share()
        scatter = np.zeros(len(stds))
        if usable.any():
            scatter = np.median(stds[:, usable] / (fit.total[0, usable] + 1e-9), axis=1)
        bias = np.zeros((len(residual), 1))
        if scatter.max() > _STRAIGHT:
            bias = _bias_of_noise(observed, thickness, usable)[:, None]
        poor = flags & Flag.POOR_FIT != 0
        return cls(
            observed, y, x, thickness, residual - bias, usable, poor, float(scatter[-1]), bias
        )

    def mean(self, label: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean residual (label, frequency) and its own noise. Label −1 counts nowhere."""
        member = (label == np.arange(count)[:, None]).astype(float)
        weight = self._weight() * np.isfinite(self.residual)
        noise = np.where(weight > 0, self.observed.noise[:, 0], 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            total = member @ weight.T
            mean = np.angle(member @ (weight * np.exp(1j * np.nan_to_num(self.residual))).T)
            variance = member @ ((weight * noise) ** 2).T / total**2
            for place, std in ((self.y, self.observed.row_std), (self.x, self.observed.column_std)):
                lines = [len(np.unique(place[own > 0])) for own in member]
                variance += np.outer(1 / np.array(lines), std**2)
        return np.where(total > 0, mean, np.nan), np.where(total > 0, np.sqrt(variance), np.inf)

    def groups(self, chosen: np.ndarray) -> Groups:
        observed = self.observed
        label = np.full(len(chosen), -1)
        label[chosen] = np.unique(self._bins(chosen), return_inverse=True)[1]
        count = label.max() + 1
        residual, noise = self.mean(label, count)
        weight = (label == np.arange(count)[:, None]) * self._weight()
        weight /= weight.sum(axis=1, keepdims=True)
        thickness = weight @ np.nan_to_num(self.thickness).T
        thickness = np.maximum(thickness, 0.01 * thickness.sum(axis=1, keepdims=True) + 1e-8)
        distance = np.zeros(count) if observed.distance is None else weight @ observed.distance[0]
        model = response_at(observed.stack, observed.frequencies, thickness.T, distance=distance)
        own = np.hypot(_GROUP_ERROR, _GROUP_SHARE * observed.common) if count > 1 else 1e-5
        phase, noise = np.angle(model).T + residual, np.hypot(noise, own)
        drift = lag_drift(observed.frequencies, observed.source_lag)
        return Groups(
            observed.frequencies, phase, noise, observed.common, thickness, distance, drift
        )

    def _bins(self, chosen: np.ndarray) -> np.ndarray:
        if self.observed.distance is not None:
            distance = self.observed.distance[0, chosen]
            return np.digitize(distance, np.quantile(distance, np.arange(1, _RINGS) / _RINGS))
        size = np.log(self.thickness[:, chosen].sum(axis=0) + 1e-8)
        ends = min(_FEWEST / len(size), 0.5)
        low, high = np.quantile(size, [ends, 1 - ends])
        count = int(
            np.clip(
                (high - low) / max(_NARROWEST_GROUP, _NOISE_WIDTHS * self.scatter), 1, _MOST_GROUPS
            )
        )
        return np.digitize(size, np.linspace(low, high, count + 1)[1:-1])

    def _weight(self) -> np.ndarray:
        """One for all frequencies of a point, or the mean would leave the model's family."""
        weights = np.nan_to_num(np.maximum(self.observed.noise[:, 0], 1e-5).astype(float) ** -2)
        return weights.mean(axis=0) + 1e-30


def _widened(stack: Stack) -> Stack:
    layers = [
        replace(x, bounds=(x.bounds[0] / _BEYOND_BOUNDS, x.bounds[1] * _BEYOND_BOUNDS))
        if x.bounds
        else x
        for x in stack.layers
    ]
    return replace(stack, layers=layers)


def _model_phase(observed: Observed, thickness: np.ndarray) -> np.ndarray:
    distance = 0.0 if observed.distance is None else observed.distance[0]
    return np.angle(response_at(observed.stack, observed.frequencies, thickness, distance=distance))


def _residual(observed: Observed, thickness: np.ndarray) -> np.ndarray:
    residual = wrap(observed.phase[:, 0] - _model_phase(observed, thickness))
    return np.where(np.isfinite(observed.noise[:, 0]), residual, np.nan)


def _bias_of_noise(observed: Observed, thickness: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The mean residual that noise alone leaves where the model bends, found by simulation."""
    generator = np.random.default_rng(0)
    picks = np.tile(generator.choice(np.flatnonzero(usable), _BIAS_DRAWS), 2)
    made_up = observed.at(0, picks)
    draws = generator.standard_normal((len(observed.frequencies), _BIAS_DRAWS))
    # Each draw is paired with its opposite, so that only the bias is left in the mean.
    phase = _model_phase(made_up, thickness[:, picks])
    phase += np.hstack([draws, -draws]) * np.minimum(made_up.noise[:, 0], 1.0)
    made_up = replace(made_up, phase=phase[:, None])
    residual = np.nan_to_num(_residual(made_up, np.nan_to_num(made_up.fit().thickness[:, 0])))
    weight = np.nan_to_num(np.maximum(made_up.noise[:, 0], 1e-5) ** -2.0).mean(axis=0) + 1e-30
    return residual @ weight / weight.sum()
