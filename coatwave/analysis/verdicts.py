"""The rules of a tolerance. Each is a few checks, and the worst of them is the verdict.

A check passes only if the evidence clears its limits by 2σ, so more noise never helps a part to
pass. It fails only beyond 2σ of what all spots share, plus as much noise as the worst of so many
spots can have. Nothing is fitted here. A new rule is an entry in `_checks`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from coatwave.analysis.evidence import NOISE_MARGIN, Estimates, Evidence, Outcome
from coatwave.analysis.flaws import areas_of, bare_pixels, named_flaws
from coatwave.analysis.wording import micrometres, percent, remedy
from coatwave.config.regions import Rule
from coatwave.run import Reading, Verdict, flag_names, worst
from coatwave.run.results import COVERAGE, LEAST_SOUND
from inversion.flags import Flag
from processing.pooling import sums_around

_FALSE_FAILS = 2e-4  # chance that noise fails a good region, for each limit
_BEYOND_NOISE = float(-ndtri(_FALSE_FAILS))  # standard deviations
_FIFTH = 0.2  # share of the area that may lie outside the limits, if there is no rule
_SMALLEST_AREA = 1 / 3  # of a spot: a bare or doubtful area counts from this size on
_MOST_UNLIKE = 0.05  # systematic share by which a thin and a thick spot may err differently
# The share of `min` that every spot must reach, and the share of spots that may lie under `min`.
_SHARES = {Rule.EIGHTY_TWENTY: (0.8, 0.2), Rule.NINETY_TEN: (0.9, 0.1)}

_HOW_NEAR = ("is too near a limit", "reads outside the limits, but not surely")
# What is wrong with an area that is not measured, and what would decide it.
_UNKNOWN = {
    Outcome.DARK: "is dark: bare metal, a hole or a shadow. Look at the part, or light it better",
    Outcome.BARE_OR_THICK: "is bare or very thick. A measurement with a reference tells which",
    Outcome.RIVALLED: "may lie beyond the bounds, by its amplitude. Add a frequency",
    Outcome.UNEXPLAINED: "has phases that no thickness explains. Check the recipe and reference",
    Outcome.UNCERTAIN: "is too noisy or ambiguous. Measure for longer, or at more frequencies",
    Outcome.NO_DATA: "is dead, saturated or flagged. Mend the cause of the flags",
}


@dataclass(frozen=True)
class Finding:
    """Of a check that did not pass."""

    verdict: Verdict
    reason: str
    where: np.ndarray | None = None  # of a failure; None is all that reads outside the limits


def judge(reading: Reading, evidence: Evidence, rule: Rule | None) -> tuple[Reading, np.ndarray]:
    """The reading, which has its limits, with its verdict; and the area that is out of tolerance.

    `rule` is None for the default.
    """
    case = _Case(reading, evidence)
    findings = list(_checks(case, rule))
    verdict = worst([Verdict.PASS, *(finding.verdict for finding in findings)])
    deciding = [finding for finding in findings if finding.verdict == verdict]
    where, reads_outside = case.clearly_outside, verdict == Verdict.FAIL
    if verdict == Verdict.FAIL:
        for finding in deciding:
            where = where | (case.outside if finding.where is None else finding.where)
        where = where if where.any() else evidence.mask
    elif verdict == Verdict.UNDECIDED:
        exact = {x: _exact(getattr(evidence, x)) for x in ("pixels", "spots", "mean")}
        again = _checks(_Case(reading, replace(evidence, **exact)), rule)  # type: ignore[arg-type]
        reads_outside = any(finding.verdict == Verdict.FAIL for finding in again)
        reads_outside |= reading.thickness < reading.lower or reading.thickness > reading.upper
    is_known = np.isfinite(reading.lowest) or verdict == Verdict.FAIL
    judged = replace(
        reading,
        judged=verdict,
        reason=deciding[0].reason if deciding else "",
        share_outside=evidence.share(case.outside | where) if is_known else math.nan,
        flaws=named_flaws(evidence, case.bare, case.flawed) if evidence.area > 1 else "",
        reads_outside=bool(reads_outside),
    )
    return judged, where & evidence.mask


def _checks(case: "_Case", rule: Rule | None) -> Iterator[Finding]:
    lower, upper, evidence = case.lower, case.upper, case.evidence
    if evidence.share(rivalled := evidence.where(Outcome.RIVALLED)) > _FIFTH:
        yield case.unknown(rivalled)
    if rule is None:
        yield from case.nothing_bare(fails=True)
        yield from case.mostly_within(lower, upper, _FIFTH, surely=False)
    elif rule != Rule.MEAN:
        least, share = _SHARES.get(rule, (1.0, 0.0))
        yield from case.nothing_bare(fails=lower > 0)
        yield from case.spots_within(least * lower, upper)
        yield from case.mostly_within(lower, math.nan, share, surely=True) if share else ()
    yield from case.mean_within()
    if rule != Rule.MEAN:
        yield from case.no_area_of(Outcome.DARK, Outcome.BARE_OR_THICK)
    if rule not in (None, Rule.MEAN):
        yield from case.no_area_of(Outcome.RIVALLED, Outcome.UNEXPLAINED)
        yield from case.every_spot_measured()


def _exact(estimates: Estimates) -> Estimates:
    return replace(estimates, systematic=0 * estimates.systematic)


class _Case:
    """One reading against its limits."""

    def __init__(self, reading: Reading, evidence: Evidence) -> None:
        self.reading, self.evidence = reading, evidence
        self.lower, self.upper = reading.lower, reading.upper
        self._spots, self._pixels = evidence.spots, evidence.pixels
        # An area that is either bare or very thick is outside two limits, whichever it is.
        is_outside = self.lower > 0 and self.upper < evidence.least_unseen and evidence.is_total
        self._either = evidence.where(Outcome.BARE_OR_THICK) & is_outside

    @cached_property
    def outside(self) -> np.ndarray:
        """What reads outside the limits, whether clearly or not."""
        return self._sharpened(
            self._spots.outside(0, self.lower, self.upper), self.lower, self.upper
        )

    @cached_property
    def clearly_outside(self) -> np.ndarray:
        if not self.outside.any():
            return self.outside
        limits = self.lower, self.upper
        return self._sharpened(self._spots.outside(self._to_fail, *limits), *limits)

    @cached_property
    def flawed(self) -> np.ndarray:
        """Also single pixels that are clearly outside, which a spot may average away."""
        margin = COVERAGE * self._pixels.systematic + self._worst_of_many * self._pixels.scatter
        return self.clearly_outside | self._pixels.outside(margin, self.lower, self.upper)

    @cached_property
    def bare(self) -> np.ndarray:
        return bare_pixels(self.evidence, self.lower) | self._either

    def mean_within(self) -> Iterator[Finding]:
        reading, mean, limits = self.reading, self.evidence.mean, (self.lower, self.upper)
        std = math.hypot(mean.scatter, mean.systematic)
        if self.evidence.share(self._either) >= LEAST_SOUND:
            yield Finding(Verdict.FAIL, "No thickness within the limits explains the phases.")
        elif mean.outside(max(COVERAGE * std, _BEYOND_NOISE * float(mean.scatter)), *limits):
            yield Finding(Verdict.FAIL, f"The mean is {self._side(float(mean.most), *limits)}.")
        elif np.isnan(mean.least):
            unknown = self.evidence.mask & np.isnan(self._pixels.least)
            if reading.flags and not reading.beyond:
                flags = ", ".join(flag_names(reading.flags))
                yield Finding(
                    Verdict.UNDECIDED, f"The reading is flagged {flags}. {remedy(reading)}"
                )
            else:
                yield self.unknown(unknown)
        elif mean.near(COVERAGE * std, *limits):
            value = f"{micrometres(float(mean.least))} ± {micrometres(COVERAGE * std, 2)} at 2σ"
            how = _HOW_NEAR[bool(mean.outside(0, *limits))]
            said = f"The mean, {value}, {how}. {remedy(reading)}"
            if not replace(mean, most=mean.least).near(COVERAGE * std, *limits):
                said = "A part of the area is too thick to measure. Add a lower frequency."
            yield Finding(Verdict.UNDECIDED, said)
        elif reading.flags & ~Flag.AT_BOUND and not reading.beyond:
            flags = ", ".join(flag_names(reading.flags))
            yield Finding(Verdict.UNDECIDED, f"The reading is flagged {flags}. {remedy(reading)}")

    def spots_within(self, lower: float, upper: float) -> Iterator[Finding]:
        spots, whole = self._spots, self.evidence.whole
        to_pass = COVERAGE * np.sqrt(spots.systematic**2 + spots.scatter**2)
        if not (near := whole & spots.near(to_pass, lower, upper)).any():
            return
        if (bad := whole & spots.outside(self._to_fail, lower, upper)).any():
            ends = spots.most[bad].min(), spots.least[bad].max()
            sides = sorted({self._side(x, lower, upper) for x in ends}, reverse=True)
            own = self._pixels.outside(COVERAGE * self._pixels.scatter, lower, upper)
            covered = bad | (own & (sums_around(bad, self.evidence.side) > 0))
            where = self._sharpened(covered, lower, upper)
            yield Finding(Verdict.FAIL, f"Spots lie {' and '.join(sides)}.", where)
            return
        yield from self._even_enough(lower, upper, 0.0, self._worst_of_many * spots.scatter)
        room = np.fmin(spots.least - lower, upper - spots.most) - to_pass
        at = np.unravel_index(np.where(near, room, np.inf).argmin(), near.shape)
        said = f"A spot of {micrometres(spots.least[at])} ± {micrometres(to_pass[at], 2)} at 2σ"
        advice = remedy(self.reading)
        if _BEYOND_NOISE * spots.scatter[at] > COVERAGE * spots.systematic[at]:
            advice = "More light, a longer sweep or a larger `spot` would decide it."
        how = _HOW_NEAR[bool(spots.outside(0, lower, upper)[at])]
        yield Finding(Verdict.UNDECIDED, f"{said} {how}. {advice}")

    def mostly_within(
        self, lower: float, upper: float, most: float, surely: bool
    ) -> Iterator[Finding]:
        """No more than this share of the area may lie outside these limits.

        Unless `surely`, a pass needs no room for the systematic error, but only for noise.
        """
        evidence, spots = self.evidence, self._spots
        side = "outside the limits" if upper > 0 else f"under {micrometres(lower, 4)}"
        shared = spots.systematic if surely else evidence.mean.scatter
        allowed = f"and up to {100 * most:.0f} % is allowed."
        if evidence.share(self.outside) > most:
            noise = _BEYOND_NOISE * NOISE_MARGIN * spots.scatter
            bad = self._sharpened(spots.outside(self._shared + noise, lower, upper), lower, upper)
            if evidence.share(bad) > most:
                said = f"{percent(evidence.share(bad))} of the area is clearly {side}, {allowed}"
                yield Finding(Verdict.FAIL, said, bad)
                return
            yield from self._even_enough(lower, upper, most, noise)
        if (
            not np.isnan(evidence.mean.least)
            and (share := self._most_outside(lower, upper, most, shared)) > most
        ):
            said = f"As much as {percent(share)} of the area may lie {side}, {allowed}"
            yield Finding(Verdict.UNDECIDED, f"{said} {remedy(self.reading)}")

    def nothing_bare(self, fails: bool) -> Iterator[Finding]:
        if self.lower != 0 and (found := self._large(self.bare)).any():
            what = (
                "bare or very thick" if self._either[found].mean() > 0.5 else "bare, or nearly so"
            )
            said = f"{percent(self.evidence.share(found))} of the area is {what}."
            said += " A `min` would decide it." * (not fails)
            yield Finding(Verdict.FAIL if fails else Verdict.UNDECIDED, said, found)

    def no_area_of(self, *outcomes: Outcome) -> Iterator[Finding]:
        """Live pixels that differ from the rest are no defect of the camera, so few count."""
        if (found := self._large(self.evidence.where(*outcomes))).any():
            yield self.unknown(found)

    def every_spot_measured(self) -> Iterator[Finding]:
        mask, side = self.evidence.mask, max(self.evidence.side, 3)  # a dead pixel blocks no pass
        if (unknown := mask & np.isnan(self._pixels.least)).any():
            full = sums_around(mask, side).max()
            if (found := unknown & (sums_around(unknown, side) > 2 / 3 * full)).any():
                yield self.unknown(found)

    def unknown(self, where: np.ndarray) -> Finding:
        evidence = self.evidence
        commonest = Outcome(int(np.bincount(evidence.outcome[where], minlength=1).argmax()))
        place = f"{percent(evidence.share(where))} of the area" if evidence.area > 1 else "It"
        return Finding(Verdict.UNDECIDED, f"{place} {_UNKNOWN[commonest]}.")

    @cached_property
    def _worst_of_many(self) -> float:
        """In standard deviations: the noise that the worst spot of the region may have."""
        return float(-ndtri(_FALSE_FAILS / self.evidence.area)) * NOISE_MARGIN

    @cached_property
    def _shared(self) -> np.ndarray:
        """The margin for the error that all spots share, of which the mean's scatter is noise."""
        return np.fmax(
            COVERAGE * self._spots.systematic, _BEYOND_NOISE * float(self.evidence.mean.scatter)
        )

    @cached_property
    def _to_fail(self) -> np.ndarray:
        return self._shared + self._worst_of_many * self._spots.scatter

    def _most_outside(self, lower: float, upper: float, enough: float, shared: np.ndarray) -> float:
        """An upper limit to the share of the area outside, with the shared error 2σ either way.

        A spot that is outside reads within m standard deviations of the limit, or beyond it, with
        a chance of at least Φ(m). So the share that reads like that, over Φ(m), is such a limit.
        """
        evidence, spots = self.evidence, self._spots
        unknown, shift = evidence.mask & np.isnan(spots.least), COVERAGE * shared
        found = 1.0
        for margin in (COVERAGE, 0.0):
            noise = margin * spots.scatter
            thin, thick = (
                (spots.least - noise - by < lower) | (spots.most + noise - by > upper) | unknown
                for by in (shift, -shift)
            )
            found = min(found, max(map(evidence.share, (thin, thick))) / float(ndtr(margin)))
            if found <= enough:
                break
        return found

    def _even_enough(
        self, lower: float, upper: float, most: float, noise: np.ndarray
    ) -> Iterator[Finding]:
        """A wrong diffusivity scales all spots alike, so cannot excuse both thin and thick."""
        spots, counted = self._spots, self.evidence.whole & ~np.isnan(self._spots.least)
        if self.evidence.is_total and lower > 0 and upper > 0 and counted.any():
            margin = noise + COVERAGE * np.minimum(spots.systematic, _MOST_UNLIKE * spots.least)
            thin = np.quantile((spots.most + margin)[counted], most)
            if np.quantile((spots.least - margin)[counted], 1 - most) * lower > thin * upper:
                yield Finding(
                    Verdict.FAIL, "The coat varies by more than the limits leave room for."
                )

    def _sharpened(self, spots: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """A spot that overlaps a flaw is outside, though the pixel at its centre may not be."""
        if spots.any():
            pixels = self._pixels
            own = pixels.outside(-COVERAGE * pixels.scatter, lower, upper) | np.isnan(pixels.least)
            spots = spots & own if (spots & own).any() else spots
        return spots | self._large(self._either)

    def _large(self, where: np.ndarray) -> np.ndarray:
        least = min(_SMALLEST_AREA * self.evidence.side**2, self.evidence.area)
        return areas_of(where, least)

    @staticmethod
    def _side(value: float, lower: float, upper: float) -> str:
        return (
            f"under {micrometres(lower, 4)}" if value < lower else f"over {micrometres(upper, 4)}"
        )
