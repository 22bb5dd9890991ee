"""Verdicts against a recipe's tolerances."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.regions import bounding_box
from coatwave.analysis.verdicts.rules import Case, Finding
from coatwave.analysis.verdicts.second_look import Question, Seen, Survey
from coatwave.analysis.verdicts.spots import SMALLEST_DEFAULT, Spots, default_side
from coatwave.analysis.verdicts.survey import Scene, survey_of
from coatwave.analysis.wording import micrometres
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL, Rule, ToleranceTable
from coatwave.run import Provenance, Reading, Verdict, worst

_WORTH_NAMING = 0.15  # share of a region


def tolerance_of(recipe: Recipe, region: str, layer: str) -> ToleranceTable | None:
    """A region's own tolerance wins over one for all regions."""
    names = (layer,) if len(recipe.stack.fitted) > 1 else (recipe.stack.fitted[0].name, TOTAL, None)
    for wanted in (region, None):
        for tolerance in recipe.tables.tolerance:
            if tolerance.region == wanted and tolerance.layer in names:
                return tolerance
    return None


def limits(recipe: Recipe, region: str, layer: str) -> tuple[float, float]:
    """NaN is none."""
    tolerance = tolerance_of(recipe, region, layer)
    lower, upper = (tolerance.min, tolerance.max) if tolerance else (None, None)
    return math.nan if lower is None else lower, math.nan if upper is None else upper


def stated_side(recipe: Recipe, tolerance: ToleranceTable | None, provenance: Provenance) -> int:
    """Of a spot, in pixels; 0 if the tolerance states none."""
    if tolerance is None or tolerance.spot is None:
        return 0
    if tolerance.spot.pixels:
        return tolerance.spot.pixels
    if not (size := recipe.tables.fit.pixel_size or provenance.pixel_size):
        raise InputError(
            f"{recipe.origin}: a spot of {tolerance.spot.length * 1e3:g} mm needs the size of a "
            'pixel on the part. Give pixel_size, as in "0.2 mm", under the rig\'s [camera] or the '
            'recipe\'s [fit], or write spot = "5 px".'
        )
    return max(round(tolerance.spot.length / size), 1)


def judge_region(
    recipe: Recipe,
    provenance: Provenance,
    scene: Scene,
    mask: np.ndarray,
    readings: Sequence[Reading],
    failing: dict[str, np.ndarray],
    *,
    is_image: bool,
) -> list[Reading]:
    """The region's readings with limits, spots and verdicts. Adds to `failing`, by layer."""
    box, region = bounding_box(mask), readings[0].region
    scene, mask = scene.around(mask, box), mask[box]
    names = [layer.name for layer in recipe.stack.fitted] + [TOTAL]
    all_limits, judged = [limits(recipe, region, name) for name in names], []
    for reading in readings:
        row = len(names) - 1 if reading is readings[-1] else names.index(reading.layer)
        question = Question(scene.observed, row, all_limits)
        tolerance = tolerance_of(recipe, region, reading.layer)
        stated = stated_side(recipe, tolerance, provenance) if is_image else 1
        nominal = float(question.nominal[row])
        side = min(stated or default_side(scene, mask, row, nominal), 2 * max(mask.shape) - 1)
        survey = survey_of(scene, mask, question, side)
        spots = Spots.of(survey, mask, side, scene.observed)
        lowest, highest = spots.extremes()
        lower, upper = all_limits[row]
        reading = replace(reading, lower=lower, upper=upper, lowest=lowest, highest=highest)
        reading = replace(reading, spot=side * is_image)
        if reading.flags and (words := _in_words(survey, mask, question)):
            reading = replace(reading, thickness=math.nan, std=math.nan, systematic_std=math.nan)
            reading = replace(reading, beyond=words, budget=())
        if tolerance is not None:
            smallest = stated or SMALLEST_DEFAULT
            case = Case(reading, mask, survey, spots, smallest, nominal, question.is_total)
            # A sample of a table is one spot, and its own mean.
            findings = case.findings(tolerance.rule and (tolerance.rule if is_image else Rule.MEAN))
            if side > smallest and tolerance.rule not in (None, Rule.MEAN):
                # The default spot has grown for the sake of noise, which excuses no clear flaw.
                small = replace(case, spots=Spots.of(survey, mask, smallest, scene.observed))
                findings += [x for x in small.findings(tolerance.rule) if x.verdict == Verdict.FAIL]
            reading, where = _judged(case, tolerance.rule, findings)
            failing[reading.layer][box] |= where
        judged.append(reading)
    return judged


def _judged(case: Case, rule: Rule | None, findings: list[Finding]) -> tuple[Reading, np.ndarray]:
    """With the area that is out of tolerance."""
    verdict = worst([Verdict.PASS, *(finding.verdict for finding in findings)])
    deciding = [finding for finding in findings if finding.verdict == verdict]
    where = case.clearly_outside
    if verdict == Verdict.FAIL:
        for finding in deciding:
            where = where | (case.outside if finding.where is None else finding.where)
        where = where if where.any() else case.mask
    is_known = np.isfinite(case.reading.lowest) or verdict == Verdict.FAIL
    reading = replace(
        case.reading,
        judged=verdict,
        reason=deciding[0].reason if deciding else "",
        rule=str(rule or ""),
        share_outside=case.share(case.outside | where) if is_known else math.nan,
    )
    return reading, where & case.mask


def _in_words(survey: Survey, mask: np.ndarray, question: Question) -> str:
    """For a region that lies largely beyond the fit's bounds; else empty."""
    if not (survey.seen >= Seen.BARE).any():
        return ""
    low, high = question.bounds[question.row]
    shares = np.bincount(survey.seen[mask], minlength=len(Seen)) / np.count_nonzero(mask)
    least = np.fmin.reduce(survey.thickness[survey.seen == Seen.THICK], initial=high)
    unmeasurable = min(high, question.ordinary[1] * question.nominal[question.row])
    kinds = {
        f"bare or thinner than {micrometres(low)}" if low else "bare": (
            shares[Seen.BARE] + shares[Seen.THIN]
        ),
        f"thicker than {micrometres(least)}": shares[Seen.THICK],
        f"bare or thicker than {micrometres(unmeasurable)}": shares[Seen.BARE_OR_THICK],
    }
    named = [words for words, share in kinds.items() if share > _WORTH_NAMING]
    if len(named) == 1 and kinds[named[0]] > 2 / 3:
        return named[0]
    return ", ".join(f"partly {words}" for words in named)
