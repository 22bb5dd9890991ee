"""A sample of an image's pixels and cells, and their mean phases in groups of like thickness.

The mean phase of an uneven coat belongs to no thickness, and would pass for roughness. So what is
averaged is each point's residual against its own fit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from coatwave.analysis.classes import Classified, classify
from coatwave.analysis.evidence import Outcome
from coatwave.analysis.extremes import Catalogue
from coatwave.analysis.observations import LEAST_NOISE, Observed
from inversion import Flag
from inversion.posterior import Groups
from inversion.priors import lag_drift
from inversion.properties import nominal_of
from processing.pooling import Sums, label_sums, wrap

# The noise of whole frames turns a weak wave more than a strong one. So this share of it differs
# between the parts of one image.
UNEVEN_SHARE = 0.4
_MOST_GROUPS = 5
_NARROWEST_GROUP = 0.15  # in ln(thickness)
_NOISE_WIDTHS = 6.0  # that a group spans at the least, or noise itself would sort its points
_RINGS = 4  # groups around a beam's axis
_FEWEST = 8  # points of a group at one end of the range of thickness
_SCALES = np.geomspace(1 / 5, 5, 321)  # of the typical thickness, in steps of 1 %
_NEARLY_BARE = 0.02  # of the nominal thickness
_IN_A_VALLEY = np.uint16(Flag.AMBIGUOUS | Flag.NOT_RESOLVED | Flag.AT_BOUND)
_MOSTLY = 0.98  # share of points
_NO_COAT = (Outcome.BARE, Outcome.BARE_OR_THICK)


@dataclass(frozen=True)
class Points:
    """Fitted with one stack. The last axis is the point."""

    observed: Observed  # of the shape (1, point)
    y: np.ndarray  # in the image
    x: np.ndarray
    found: Classified
    usable: np.ndarray  # whether it is a coat that says something of the terms

    @classmethod
    def fitted(cls, observed: Observed, y: np.ndarray, x: np.ndarray) -> Self:
        """`observed` has these points only."""
        found = classify(observed, np.ones(len(y), bool), None)
        fits, nominal = found.fits, float(nominal_of(observed.stack).sum())
        coated = (fits.thickness[-1] > _NEARLY_BARE * nominal) & ~np.isin(found.outcome, _NO_COAT)
        if (
            found.mirrors.sum() > len(y) / 2
        ):  # a fault of the rig can look like that, and must be tried
            coated |= found.mirrors & (fits.thickness[-1] > 0)
        coated &= (found.most != np.inf) & (observed.flags[0] & ~np.uint16(Flag.NO_REFERENCE) == 0)
        usable = coated & (fits.flags[-1] & Flag.AMBIGUOUS == 0)
        # If few are left, they may have passed by chance.
        if observed.rows > 1 or usable.sum() < coated.sum() / 4:
            usable = coated
        return cls(observed, y, x, found, usable)

    @property
    def total(self) -> np.ndarray:
        return self.found.fits.thickness[-1].astype(float)

    def mean_residual(self, label: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(label, frequency), and its noise. The label −1 counts nowhere."""
        return self._mean_angle(self.found.fits.residual, label, count)

    def _mean_angle(
        self, angle: np.ndarray, label: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        observed, counted = self.observed, np.flatnonzero(label >= 0)
        # As waves, so that an angle near half a turn does no harm. A missing phase makes them NaN.
        sums = Sums.of_waves(self._weight() + 0 * observed.phase[:, 0], angle, observed.noise[:, 0])
        sums = sums.merged(lambda values: values.take(counted, axis=-1))
        _, mean, noise = sums.by_label(label[counted], count).wave
        for place, std in ((self.y, observed.row_std), (self.x, observed.column_std)):
            pairs = np.unique(place[counted] * count + label[counted])
            lines = np.maximum(np.bincount(pairs % count, minlength=count), 1)
            noise = np.sqrt(noise**2 + std[:, None] ** 2 / lines)
        return mean.T, np.nan_to_num(noise.T, nan=np.inf)

    def groups(
        self, chosen: np.ndarray, most: int = _MOST_GROUPS, uneven_share: float = UNEVEN_SHARE
    ) -> Groups:
        observed, fits = self.observed, self.found.fits
        each, residual = fits.thickness[: len(observed.stack.fitted)], fits.residual
        scatter = fits.std[-1] * observed.own_share()[0] / (self.total + 1e-12)
        if self._layers_blur(chosen):
            each, residual, scatter = self._in_proportion(np.median(each[:, chosen], axis=1))
        most = max(most // len(observed.stages), min(most, 2))
        bins = self._bins(
            chosen, np.log(each[:, chosen].sum(axis=0) + 1e-12), scatter[chosen], most
        )
        label = np.full(len(chosen), -1)
        label[chosen] = np.unique(bins, return_inverse=True)[1]
        count = label.max() + 1

        def mean(values: np.ndarray) -> np.ndarray:
            sums = label_sums(values[..., chosen], label[chosen], count)
            return (sums / np.bincount(label[chosen])).T

        thickness = mean(each)
        thickness = np.maximum(thickness, 0.01 * thickness.sum(axis=1, keepdims=True) + 1e-9)
        distance = np.zeros(count) if observed.distance is None else mean(observed.distance[0])
        residual, noise = self._mean_angle(residual, label, count)
        phase = np.angle(observed.waves(thickness.T, distance)).T + residual
        noise = np.hypot(
            noise, np.maximum(uneven_share * observed.common * (count > 1), LEAST_NOISE)
        )
        drift = lag_drift(observed.frequencies, observed.source_lag)

        # Each piece has a group at each stage, and the stages may have different frequencies.
        stages, frequencies = observed.stages, np.unique(observed.frequencies)
        table = np.full((4, len(stages), count, len(frequencies)), np.nan)
        for index, own in enumerate(stages.values()):
            columns = np.searchsorted(frequencies, observed.frequencies[own])
            for rows, values in zip(table, (phase, noise, observed.common, drift), strict=True):
                rows[index][:, columns] = values[..., own]
        phase, noise, common, drift = table.reshape(4, -1, len(frequencies))
        return Groups(
            frequencies,
            phase,
            np.nan_to_num(noise, nan=np.inf, posinf=np.inf),
            np.nan_to_num(common),
            thickness,
            np.tile(distance, len(stages)),
            np.nan_to_num(drift),
            piece=np.tile(np.arange(count), len(stages)),
            top=np.repeat(list(stages), count),
        )

    def _layers_blur(self, chosen: np.ndarray) -> bool:
        if self.observed.rows == 1 or self.observed.distance is not None:
            return False
        resolved = self.found.fits.flags[:, chosen] & _IN_A_VALLEY == 0
        return bool(resolved.mean(axis=1).min() <= _MOSTLY)

    def total_beyond(self, layers: np.ndarray, chosen: np.ndarray) -> float:
        """The share by which the points' mean total exceeds that with layers in these proportions.

        Where layers blur, the posterior leans on their usual proportions, and a point's fit does
        not. Their totals can then differ.
        """
        if not chosen.any() or not self._layers_blur(chosen):
            return 0.0
        weight, scaled = self._weight()[chosen], self._in_proportion(layers)[0].sum(axis=0)
        return float(self.total[chosen] @ weight / (scaled[chosen] @ weight) - 1)

    def _in_proportion(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Thickness, residual and relative scatter, if all layers of each point scale alike.

        The fits of several layers may lie in different valleys, and then have no useful mean.
        """
        observed = self.observed
        tried = np.outer(np.maximum(typical, nominal_of(observed.stack) / 10), _SCALES)
        waves = observed.waves(tried).T
        phase, noise = observed.phase[:, 0], observed.noise[:, 0]
        best = Catalogue.chi_square(waves, phase, np.isfinite(phase + noise) * 1.0).argmin(axis=1)
        slope = np.gradient(np.unwrap(np.angle(waves), axis=0), np.log(_SCALES), axis=0)[best].T
        scatter = np.sqrt(np.nansum((slope * noise) ** 2, axis=0)) / np.sum(
            slope**2 + 1e-12, axis=0
        )
        return tried[:, best], wrap(phase - np.angle(waves[best]).T), scatter

    def _bins(
        self, chosen: np.ndarray, size: np.ndarray, scatter: np.ndarray, most: int
    ) -> np.ndarray:
        if self.observed.distance is not None:
            distance = self.observed.distance[0, chosen]
            return np.digitize(distance, np.quantile(distance, np.arange(1, _RINGS) / _RINGS))
        narrowest = max(_NARROWEST_GROUP, _NOISE_WIDTHS * np.median(scatter))
        ends = min(_FEWEST / len(size), 0.5)
        low, high = np.quantile(size, [ends, 1 - ends])
        count = int(np.clip((high - low) / narrowest, 1, most))
        return np.digitize(size, np.linspace(low, high, count + 1)[1:-1])

    def _weight(self) -> np.ndarray:
        """One for all frequencies of a point, or the mean would leave the model's family."""
        noise = np.maximum(self.observed.noise[:, 0], LEAST_NOISE).astype(float)
        return np.nan_to_num(noise**-2).mean(axis=0) + 1e-30
