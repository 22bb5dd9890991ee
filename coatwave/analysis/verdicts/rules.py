"""The rules of a tolerance. Each is a few checks, and the worst of them is the verdict.

A check passes with 2σ of room. It fails only beyond 2σ of what all spots share, plus as much noise
as the worst of so many spots can have.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from coatwave.analysis.verdicts.cells import NOISE_MARGIN
from coatwave.analysis.verdicts.second_look import Seen, Survey
from coatwave.analysis.verdicts.spots import Spots, least_and_most, patches
from coatwave.analysis.verdicts.survey import quantile, sums_within
from coatwave.analysis.wording import micrometres, percent
from coatwave.config.regions import Rule
from coatwave.run import Reading, Verdict, flag_names
from coatwave.run.results import COVERAGE, LEAST_SOUND

_FALSE_FAILS = 2e-4  # chance that noise fails a good region, for each limit
_BEYOND_NOISE = float(-ndtri(_FALSE_FAILS))  # standard deviations
_FIFTH = 0.2
_BY_CHANCE = 0.03  # share of random phases that may fit a thickness
_THICKEST = 10  # times the nominal: what a coat too thick to measure may add to a mean
_CORE = 3  # bare pixels, which tell what the dark ones around them are
_NEARLY_BARE = 0.2  # of the lower limit
_MOST_UNLIKE = 0.05  # systematic share by which a thin and a thick spot may err differently
# The share of `min` that every spot must reach, and the share of spots that may lie under `min`.
_SHARES = {Rule.EIGHTY_TWENTY: (0.8, 0.2), Rule.NINETY_TEN: (0.9, 0.1)}

_UNKNOWN = {
    Seen.DARK: "is dark: bare metal, a hole or a shadow",
    Seen.BARE_OR_THICK: "is bare or very thick",
    Seen.THICK: "is too thick to measure",
    Seen.THIN: "is too thin to measure",
    Seen.RIVALLED: "may lie beyond the bounds, by its amplitude. Add a frequency",
    Seen.STRANGE: "has phases that no thickness explains",
    Seen.VAGUE: "is too noisy or ambiguous",
    Seen.NOTHING: "is dead, saturated or flagged",
}


@dataclass(frozen=True)
class Finding:
    """Of a check that did not pass."""

    verdict: Verdict
    reason: str
    where: np.ndarray | None = None  # of a failure; None is all that reads outside the limits


@dataclass(frozen=True)
class Case:
    """All that is known of one reading. Maps are of the box around its region."""

    reading: Reading
    mask: np.ndarray
    survey: Survey
    spots: Spots
    smallest: int  # side of the smallest bare or doubtful area that counts
    nominal: float
    is_total: bool

    def findings(self, rule: Rule | None) -> list[Finding]:
        """`rule` is None for the default."""
        found = list(self._of_mean())
        lower, upper = self.reading.lower, self.reading.upper
        if rule is None:
            found = [*self._of_bare(True), *self._of_share(lower, upper, _FIFTH), *found]
            found += self._of_doubts(self._seen(Seen.DARK, Seen.BARE_OR_THICK))
        elif rule != Rule.MEAN:
            least, under = _SHARES.get(rule, (1.0, 0.0))
            found = [*self._of_bare(lower > 0), *self._of_spots(least * lower, upper), *found]
            found += self._of_share(lower, math.nan, under, must_pass=True) if under else ()
            doubts = self._seen(Seen.DARK, Seen.BARE_OR_THICK, Seen.RIVALLED, Seen.STRANGE)
            found += [*self._of_doubts(doubts | self.survey.outside), *self._of_blind_spots()]
        if self.share(self.survey.seen == Seen.RIVALLED) > _FIFTH:
            return [self._unknown(self.survey.seen == Seen.RIVALLED), *found]
        strange = self.survey.seen == Seen.STRANGE
        if self.share(strange) > 0.5 and self.share(self.outside) < _BY_CHANCE:
            # Among so many phases that nothing explains, a few fit something by chance.
            return [
                *self._of_bare(rule is None or (lower > 0 and rule != Rule.MEAN)),
                self._unknown(strange),
            ]
        return found

    def share(self, where: np.ndarray) -> float:
        return np.count_nonzero(where & self.mask) / self._area

    @cached_property
    def outside(self) -> np.ndarray:
        """What reads outside the limits, whether clearly or not."""
        limits = self.reading.lower, self.reading.upper
        return self._sharpened(_beyond(self.spots.thickness, 0, *limits), *limits)

    @cached_property
    def clearly_outside(self) -> np.ndarray:
        limits = self.reading.lower, self.reading.upper
        if not self.outside.any():
            return self.outside
        return self._sharpened(_beyond(self.spots.thickness, self._to_fail, *limits), *limits)

    @cached_property
    def _area(self) -> int:
        return max(int(np.count_nonzero(self.mask)), 1)

    @cached_property
    def _excluded(self) -> np.ndarray:
        return patches(self.survey.outside, self.mask, self.spots.side, 0.5)

    @cached_property
    def _shared(self) -> np.ndarray:
        """The margin for the error that all spots share, of which the mean's scatter is noise."""
        noise = 0.0 if self.reading.flags else _BEYOND_NOISE * self.reading.scatter
        return np.fmax(COVERAGE * self.spots.systematic, noise)

    @cached_property
    def _worst_noise(self) -> np.ndarray:
        return float(-ndtri(_FALSE_FAILS / self._area)) * NOISE_MARGIN * self.spots.scatter

    @cached_property
    def _to_fail(self) -> np.ndarray:
        return self._shared + self._worst_noise

    @cached_property
    def _to_pass(self) -> np.ndarray:
        return COVERAGE * np.sqrt(self.spots.systematic**2 + self.spots.scatter**2)

    def _sharpened(self, spots: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """A spot that overlaps a flaw is outside, though the pixel at its centre may not be."""
        if not spots.any():
            return self._excluded
        own, room = self.survey.thickness, -COVERAGE * self.survey.scatter
        sharp = spots & (_beyond(own, room, lower, upper) | np.isnan(own))
        return (sharp if sharp.any() else spots) | self._excluded

    def _of_mean(self) -> Iterator[Finding]:
        reading, survey = self.reading, self.survey
        mean, std, noise = reading.thickness, reading.std, reading.scatter
        beyond = self.share(survey.seen >= Seen.BARE)
        known = np.isfinite(survey.thickness)
        if self.share(survey.outside) >= LEAST_SOUND:
            yield Finding(Verdict.FAIL, "No thickness within the limits explains the phases.")
            return
        if beyond > _FIFTH * bool(reading.flags) and self.share(known) >= LEAST_SOUND:
            # The reading has left out what lies beyond the bounds.
            mean = float(survey.thickness[known].mean())
            variance = (survey.scatter**2 * survey.pooled)[known]
            noise = math.sqrt(variance.mean() / len(variance))
            unknown = self.share(~known & (survey.seen != Seen.NOTHING))
            shared = float(survey.systematic[known].mean())
            std = math.hypot(shared, noise, unknown * max(mean, self.nominal) / COVERAGE)
        elif reading.flags or not math.isfinite(mean + std):
            flags = ", ".join(flag_names(reading.flags)) or "no_signal"
            yield Finding(Verdict.UNDECIDED, f"The reading is flagged {flags}.")
            return
        elif reading.sound < LEAST_SOUND:
            yield Finding(Verdict.UNDECIDED, f"Only {percent(reading.sound)} of the area is sound.")
            return
        most = mean + self.share(survey.outside) * _THICKEST * self.nominal
        if _beyond(mean, max(COVERAGE * std, _BEYOND_NOISE * noise), reading.lower, reading.upper):
            side = _side(mean, reading.lower, reading.upper)
            yield Finding(Verdict.FAIL, f"The mean is {side}.")
        elif _beyond(mean, -COVERAGE * std, reading.lower, reading.upper):
            said = f"The mean, {micrometres(mean)} ± {micrometres(COVERAGE * std, 2)} at 2σ,"
            yield Finding(Verdict.UNDECIDED, f"{said} is too near a limit.")
        elif most > reading.upper:
            said = f"{percent(self.share(survey.outside))} of the area is beyond measure"
            yield Finding(Verdict.UNDECIDED, f"{said}, so the mean is not known.")

    def _of_spots(self, lower: float, upper: float) -> Iterator[Finding]:
        spots = self.spots
        if self._excluded.any():
            said = f"{percent(self.share(self._excluded))} of the area"
            reason = f"No thickness within the limits explains {said}."
            yield Finding(Verdict.FAIL, reason, self._excluded)
        if not (near := spots.whole & _beyond(spots.thickness, -self._to_pass, lower, upper)).any():
            return
        if (bad := spots.whole & _beyond(spots.thickness, self._to_fail, lower, upper)).any():
            sides = {_side(x, lower, upper) for x in least_and_most(spots.thickness[bad])}
            reason = f"Spots lie {' and '.join(sorted(sides, reverse=True))}."
            own = _beyond(self.survey.thickness, COVERAGE * self.survey.scatter, lower, upper)
            covered = bad | (own & (sums_within(bad, spots.side) > 0))
            yield Finding(Verdict.FAIL, reason, self._sharpened(covered, lower, upper))
            return
        yield from self._of_spread(lower, upper, 0.0, self._worst_noise)
        room = np.fmin(spots.thickness - lower, upper - spots.thickness) - self._to_pass
        worst = np.unravel_index(np.where(near, room, np.inf).argmin(), near.shape)
        value, margin = float(spots.thickness[worst]), float(self._to_pass[worst])
        said = f"A spot of {micrometres(value)} ± {micrometres(margin, 2)} at 2σ"
        yield Finding(Verdict.UNDECIDED, f"{said} is too near a limit.")

    def _of_share(
        self, lower: float, upper: float, most: float, must_pass: bool = False
    ) -> Iterator[Finding]:
        """No more than this share of the area may lie outside these limits."""
        thickness = self.spots.thickness
        if self.share(self.outside) > most:
            noise = _BEYOND_NOISE * NOISE_MARGIN * self.spots.scatter
            bad = self._sharpened(
                _beyond(thickness, self._shared + noise, lower, upper), lower, upper
            )
            if self.share(bad) > most:
                side = "outside the limits" if upper > 0 else f"under {micrometres(lower, 4)}"
                said = f"{percent(self.share(bad))} of the area is clearly {side}"
                yield Finding(Verdict.FAIL, f"{said}, and {100 * most:.0f} % may be.", bad)
                return
            yield from self._of_spread(lower, upper, most, noise)
        if must_pass:
            near = _beyond(thickness, -self._to_pass, lower, upper)
            if (share := self.share(near | (np.isnan(thickness) & self.spots.whole))) > most:
                said = f"Up to {percent(share)} of the area may lie under {micrometres(lower, 4)}"
                yield Finding(Verdict.UNDECIDED, f"{said}, and {100 * most:.0f} % may be.")

    def _of_spread(
        self, lower: float, upper: float, most: float, noise: np.ndarray
    ) -> Iterator[Finding]:
        """A wrong diffusivity scales all spots alike, so cannot excuse both thin and thick."""
        if not (self.is_total and lower > 0 and upper > 0):
            return
        thickness = np.where(self.spots.whole, self.spots.thickness, np.nan)
        margin = noise + COVERAGE * np.minimum(self.spots.systematic, _MOST_UNLIKE * thickness)
        if most:
            thin, thick = quantile(thickness + margin, most), quantile(thickness - margin, 1 - most)
        else:
            thin, thick = (
                least_and_most(thickness + margin)[0],
                least_and_most(thickness - margin)[1],
            )
        if thick * lower > thin * upper:
            yield Finding(Verdict.FAIL, "The coat varies by more than the limits leave room for.")

    def _of_bare(self, fails: bool) -> Iterator[Finding]:
        survey, lower = self.survey, self.reading.lower
        if lower == 0:
            return
        thickest = _NEARLY_BARE * (lower if lower > 0 else self.nominal)
        if (bare := survey.thickness < thickest).any():
            bare &= survey.thickness + _BEYOND_NOISE * survey.scatter < thickest
        bare |= survey.seen == Seen.BARE
        if (dark := survey.seen == Seen.DARK).any():  # the lens blurs the rim of a bare spot
            bare |= dark & (survey.outside | (sums_within(bare, self.smallest) >= _CORE))
        either = survey.outside & (survey.seen == Seen.BARE_OR_THICK)
        if (found := patches(bare | either, self.mask, self.smallest)).any():
            unsure = np.mean(survey.seen[found] == Seen.BARE_OR_THICK) > 0.5
            what = "bare or very thick" if unsure else "bare, or nearly so"
            reason = f"{percent(self.share(found))} of the area is {what}."
            yield Finding(Verdict.FAIL if fails else Verdict.UNDECIDED, reason, found)

    def _seen(self, *kinds: Seen) -> np.ndarray:
        return np.logical_or.reduce([self.survey.seen == np.uint8(kind) for kind in kinds])

    def _of_doubts(self, doubts: np.ndarray) -> Iterator[Finding]:
        """Live pixels that differ from the rest are no defect of the camera, so fewer count."""
        if (found := patches(doubts, self.mask, max(self.smallest, 3))).any():
            yield self._unknown(found)

    def _of_blind_spots(self) -> Iterator[Finding]:
        side = max(self.spots.side, 3)  # single dead pixels do not block a pass
        unmeasured = np.isnan(self.survey.thickness) | (self.survey.pooled > side**2)
        if (found := patches(unmeasured & self.mask, self.mask, side, 2 / 3)).any():
            yield self._unknown(found)

    def _unknown(self, where: np.ndarray) -> Finding:
        commonest = Seen(int(np.bincount(self.survey.seen[where]).argmax()))
        what = _UNKNOWN.get(commonest, _UNKNOWN[Seen.VAGUE])
        place = f"{percent(self.share(where))} of the area" if self._area > 1 else "It"
        return Finding(Verdict.UNDECIDED, f"{place} {what}.")


def _beyond(
    values: np.ndarray | float, margin: np.ndarray | float, lower: float, upper: float
) -> np.ndarray:
    """Whether outside the limits by more than the margin. NaN is no limit, and no value."""
    return np.logical_or(values + margin < lower, values - margin > upper)


def _side(value: float, lower: float, upper: float) -> str:
    return f"under {micrometres(lower, 4)}" if value < lower else f"over {micrometres(upper, 4)}"
