"""The means of a region and of its spots, with their uncertainties."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from coatwave.analysis.evidence import Estimates, Evidence, Outcome
from coatwave.analysis.extremes import Catalogue
from coatwave.analysis.observations import Observed
from coatwave.analysis.pixels import Pixels
from coatwave.analysis.regions import bounding_box
from coatwave.analysis.wording import micrometres
from coatwave.analysis.zones import Zones
from coatwave.run import Reading, Share
from coatwave.run.results import COVERAGE, LEAST_SOUND
from inversion import Flag
from inversion.properties import bounds_of, nominal_of
from inversion.sources import FLAGGED, MISFIT, NOISE
from processing.pooling import Sums, sums_around

# With these, the fit gives no thickness at all. A misfit has only widened the uncertainty.
_NO_VALUE = np.uint16(Flag.AMBIGUOUS | Flag.NOT_RESOLVED | Flag.MOSTLY_PRIOR)
_FLAGGED_BY_CHANCE = 1e-3  # share of good pixels
_ENDLESS = 1.0  # m, the most of a coat that is too thick to measure
_BUDGET_SAMPLES = 500
_NEGLIGIBLE = 0.02  # of the total, below which a source is left out of the budget
_ENOUGH = 1 / 3  # share of a spot's pixels that can speak for it
_WHOLE = 0.75  # of the area of the fullest spot nearby; the region's border cuts the others
_WORTH_NAMING = 0.15  # share of a region


class Region:
    """The pixels of one region."""

    def __init__(
        self, name: str, mask: np.ndarray, observed: Observed, zones: Zones, known: Pixels
    ) -> None:
        self.box = box = bounding_box(mask)
        self._name, self._mask, self._observed = name, mask[box], observed
        self._zones, self._zone_index = zones.zones, zones.index[box]
        self._distance = None if observed.distance is None else observed.distance[box]
        self._known = known.changed(lambda values: values[..., *box])
        self._area = max(int(np.count_nonzero(mask)), 1)
        each = np.vstack([nominal_of(observed.stack), bounds_of(observed.stack)]).T
        self._nominal, self._low, self._high = np.vstack([each, each.sum(axis=0)]).T

    def read(self, row: int, layer: str, side: int) -> tuple[Reading, Evidence]:
        """Of this row of `Pixels`, with spots of this many pixels a side. It has no limits yet."""
        pixels, outcome = self._estimates(row)
        reading, mean = self._mean(row, layer, pixels, outcome)
        side = min(side, 2 * max(self._mask.shape) - 1)
        spots, whole = self._spots(pixels, side)
        evidence = Evidence(
            self._mask,
            (int(self.box[0].start or 0), int(self.box[1].start or 0)),
            outcome,
            pixels,
            spots,
            whole,
            side,
            mean,
            float(self._nominal[row]),
            row == self._observed.rows - 1,
            Catalogue(self._observed.stack, self._observed.frequencies).least_unseen,
        )
        if reading.flags and (words := self._in_words(row, evidence)):
            nothing = dict.fromkeys(("thickness", "std", "systematic_std"), math.nan)
            reading = replace(reading, beyond=words, budget=(), **nothing)  # type: ignore[arg-type]
        counted = spots.least[whole]
        lowest, highest = (x.reduce(counted, initial=np.nan) for x in (np.fmin, np.fmax))
        return replace(reading, lowest=float(lowest), highest=float(highest)), evidence

    def _estimates(self, row: int) -> tuple[Estimates, np.ndarray]:
        known, nothing = self._known, np.float32(np.nan)
        in_range = self._mask & ~np.isnan(known.least) & (known.outcome >= Outcome.BARE)
        has_value = self._mask & (known.outcome >= Outcome.RIVALLED) & ~in_range
        no_value = known.flags[row] & _NO_VALUE != 0
        if self._observed.rows > 1:  # a layer may rest on its bound although the total is sound
            pinned = (self._low[row] <= known.thickness[row]) & (
                known.thickness[row] <= self._high[row]
            )
            no_value |= (
                pinned & (known.flags[row] & Flag.AT_BOUND != 0) & (known.outcome == Outcome.COAT)
            )
        outcome = np.where(has_value & no_value, np.uint8(Outcome.UNCERTAIN), known.outcome)
        has_value &= ~no_value
        least = most = np.where(has_value, known.thickness[row], nothing)
        scatter, systematic = (
            np.where(has_value, x[row], 0) for x in (known.scatter, known.systematic)
        )
        if in_range.any():
            # What is known of the total only sets an upper limit to each layer.
            least[in_range] = known.least[in_range] * (row == self._observed.rows - 1)
            most = least.copy()
            most[in_range] = np.minimum(known.most[in_range], _ENDLESS)
        return Estimates(least, most, scatter, systematic), outcome

    def _mean(
        self, row: int, layer: str, pixels: Estimates, outcome: np.ndarray
    ) -> tuple[Reading, Estimates]:
        """The reading is the mean of the sound pixels. The estimate includes all that are known."""
        known, mask = self._known, self._mask
        measured = ~np.isnan(pixels.least)
        sound = measured & (known.flags[row] == 0)
        share, flags, used = float(np.count_nonzero(sound) / self._area), 0, sound
        if share <= 0.5:  # the few that passed may have passed by chance
            flags, used = _usual(known.flags[row][mask]), mask & np.isfinite(known.thickness[row])
        thickness, budget = self._mean_of(row, used, is_sound=not flags)

        # Pixels without a thickness may be anything from bare to the upper bound.
        alive = max(int(np.count_nonzero(mask & (known.flags[row] != Flag.NO_SIGNAL))), 1)
        by_chance = _FLAGGED_BY_CHANCE * alive
        unknown = alive - np.count_nonzero(measured) - by_chance - 2 * math.sqrt(by_chance) - 0.5
        farthest = max(thickness, self._high[row] - thickness)
        of_unknown = max(unknown, 0) / alive * farthest / COVERAGE
        others = measured & ~sound
        count = max(np.count_nonzero(measured), 1)
        least, most = (
            np.sum(x[others] - thickness, dtype=float) / count for x in (pixels.least, pixels.most)
        )
        if flags:
            systematic = np.sum(pixels.systematic, dtype=float) / count
            scatter = np.sqrt(np.sum(pixels.scatter**2, dtype=float)) / count
            least, most = (
                np.sum(x[measured], dtype=float) / count - thickness
                for x in (pixels.least, pixels.most)
            )
        else:
            scatter, systematic = budget[NOISE], _systematic(budget)
            # A flagged pixel is no less known than one without a thickness.
            each = np.minimum(pixels.systematic[others], farthest / COVERAGE)
            of_others = np.sum(each, dtype=float) / count
            budget[FLAGGED] = math.hypot(of_unknown, least, of_others)
        is_known = np.count_nonzero(measured) >= LEAST_SOUND * self._area
        values = (thickness + least, thickness + most, scatter, math.hypot(systematic, of_unknown))
        mean = Estimates(*np.where(is_known, values, np.nan))

        std = math.hypot(*budget.values()) if used.any() else math.nan
        shares = (Share(*entry) for entry in budget.items() if entry[1] > _NEGLIGIBLE * std)
        reading = Reading(
            self._name, layer, thickness, std, _systematic(budget), Flag(flags), share
        )
        return replace(reading, budget=tuple(sorted(shares, key=lambda one: -one.std))), mean

    def _mean_of(
        self, row: int, used: np.ndarray, is_sound: bool
    ) -> tuple[float, dict[str, float]]:
        """What pixels share does not average out: their mean has the mean of it."""
        known, budget = self._known, defaultdict[str, float](float)
        if not used.any():
            return math.nan, budget
        scatter = known.scatter[row][used]
        sums = Sums.of(known.thickness[row][used], scatter).total()
        thickness = float(sums.mean)
        places = np.flatnonzero(used)
        picks = np.linspace(0, len(places) - 1, min(len(places), _BUDGET_SAMPLES)).astype(int)
        y, x = np.unravel_index(places[picks], used.shape)
        for index in np.unique(self._zone_index[y, x]):
            inside, zone = self._zone_index[y, x] == index, self._zones[index]
            at = y[inside], x[inside]
            distance = None if self._distance is None else self._distance[at]
            for source, shares in zone.estimate.budget.items():
                own = zone.between_groups(shares[:, [row]], known.thickness[-1][at], distance)[0]
                own = np.hypot(own, known.misfit_share[row][at]) if source == MISFIT else own
                budget[source] += thickness * float(own.sum()) / len(y)

        of_fits = known.fit_scatter[row][y, x]
        if is_sound:
            # A nonlinear fit is biased by about σ²/L.
            bias = float(np.mean(of_fits**2)) / (thickness + 1e-12)
            lines = float(scatter.mean()) * math.sqrt(self._observed.share_of_lines(used))
            # However their errors go together, a mean is no worse than its pixels.
            noise = min(math.hypot(float(sums.std), lines, bias), float(scatter.mean()))
        else:
            noise = float(np.median(of_fits))
        budget[NOISE] = math.hypot(budget[NOISE], noise)
        return thickness, budget

    def _spots(self, pixels: Estimates, side: int) -> tuple[Estimates, np.ndarray]:
        """The mean in a square around every pixel. Squares overlap, so no flaw falls between."""
        import cv2  # slow to import

        mask, area = self._mask, sums_around(self._mask, side)
        sums = Sums.of(pixels.least, pixels.scatter).around_each(side)
        sums.count[(sums.count < _ENOUGH * area) | ~mask] = 0
        least = most = sums.mean
        count = np.where(sums.count > 0, sums.count, np.float32(np.nan))
        if pixels.most is not pixels.least:
            most = least + sums_around(np.fmax(pixels.most - pixels.least, 0), side) / count
        lines = self._observed.share_of_lines(np.ones(np.minimum(mask.shape, side), bool))
        scatter = sums.std * np.sqrt(np.minimum(1 + np.float32(lines) * count, count))
        systematic = np.abs(sums_around(pixels.systematic, side)) / count
        fullest = cv2.dilate(area, np.ones((min(side, 15),) * 2, np.uint8))
        return Estimates(least, most, scatter, systematic), mask & (area >= _WHOLE * fullest)

    def _in_words(self, row: int, evidence: Evidence) -> str:
        """For a region that lies largely beyond the bounds; else empty."""
        low, high, pixels = self._low[row], self._high[row], evidence.pixels
        beyond = (evidence.outcome >= Outcome.BARE) | (self._known.flags[row] & Flag.AT_BOUND != 0)
        too_thick = evidence.where(Outcome.THICKER) & evidence.is_total
        least = min(high, evidence.least_unseen)
        kinds = {
            f"bare or thinner than {micrometres(low)}" if low else "bare": beyond
            & (pixels.most <= low),
            f"thicker than {micrometres(np.min(pixels.least[too_thick], initial=high))}": (
                too_thick | beyond & (pixels.least >= high)
            ),
            f"bare or thicker than {micrometres(least)}": evidence.where(Outcome.BARE_OR_THICK),
        }
        shares = {words: evidence.share(where) for words, where in kinds.items()}
        named = [words for words, share in shares.items() if share > _WORTH_NAMING]
        if len(named) == 1 and shares[named[0]] > 2 / 3:
            return named[0]
        return ", ".join(f"partly {words}" for words in named)


def _systematic(budget: dict[str, float]) -> float:
    return math.hypot(*(size for source, size in budget.items() if source != NOISE))


def _usual(flags: np.ndarray) -> int:
    """The flags that at least half of the flagged pixels have; at the least, the commonest."""
    counts = {flag.value: np.count_nonzero(flags & flag) for flag in Flag}
    least = min(max(counts.values()), np.count_nonzero(flags) / 2)
    found = sum(bit for bit, count in counts.items() if count >= least > 0)
    return found or (Flag.AMBIGUOUS if flags.size else Flag.NO_SIGNAL).value
