"""The report's tables of readings, and of how they compare with their limits."""

from collections.abc import Iterator, Sequence

from coatwave.analysis import wording
from coatwave.config.regions import Rule
from coatwave.outputs.markup import Content, Html, table, tag
from coatwave.outputs.numbers import reading_text, scatter_text
from coatwave.run import Reading, Verdict, flag_names
from coatwave.run.results import COVERAGE

_DEFAULT = "default"
_RULES = {
    _DEFAULT: (
        "By the default rule, the mean must lie within the limits. A region also fails if it has "
        "a bare spot, or if over a fifth of its area is outside the limits by more than the "
        "uncertainty can explain."
    ),
    Rule.EVERY_SPOT: "By the rule “every spot”, the mean and all spots must lie within the limits.",
    Rule.MEAN: "By the rule “mean”, only the mean must lie within the limits.",
    Rule.EIGHTY_TWENTY: (
        "By the rule “80/20”, no spot may lie under 80 % of the lower limit or over the upper "
        "one. Up to 20 % of the area may lie under the lower limit."
    ),
    Rule.NINETY_TEN: (
        "By the rule “90/10”, no spot may lie under 90 % of the lower limit or over the upper "
        "one. Up to 10 % of the area may lie under the lower limit."
    ),
}
_DEFAULT_SHARE = 0.2  # of the area, that may be clearly outside


def readings_section(found: Sequence[Reading], is_image: bool) -> Iterator[Html]:
    regions = list(dict.fromkeys(reading.region for reading in found))
    numbers = {region: str(number) for number, region in enumerate(regions, 1)}

    def place(reading: Reading) -> list[Content]:
        number = numbers[reading.region] if is_image and len(regions) > 1 else ""
        return [number, *(tag("span", x, kind="name") for x in (reading.region, reading.layer))]

    names = ["no.", "region" if is_image else "sample", "layer"]
    heading = ["thickness ± 1σ (µm)", "scatter", "systematic", "spots (µm)", "pixels used", "flags"]
    yield tag("h2", "Regions" if is_image else "Samples")
    yield table([*names, *heading], [[*place(x), *_measured(x, is_image)] for x in found])
    note = (
        "σ is the standard uncertainty. Its scatter changes from one measurement to the next, and "
        "its systematic part does not."
    )
    if any(map(wording.spots_text, found)):
        note += " A spot is a small square of pixels. The thinnest and the thickest are shown."
    if any(reading.flags and not reading.beyond for reading in found):
        note += " A value in brackets is flagged. Do not use it as a measurement."
    yield tag("p", note, kind="note")
    if judged := [reading for reading in found if reading.verdict]:
        heading = ["limits (µm)", "rule", "spot (pixels)", "area outside", "verdict"]
        yield tag("h2", "Comparison with the limits")
        yield table([*names, *heading], [[*place(x), *_judged(x)] for x in judged])
        yield tag("p", _how_judged(judged), kind="note")


def _unbroken(*texts: str) -> list[Content]:
    return [tag("span", text, kind="number") if text else "" for text in texts]


def _measured(reading: Reading, is_image: bool) -> list[Content]:
    if reading.beyond:
        value = tag("span", reading.beyond, kind="words")
    elif reading.flags:
        text = wording.with_uncertainty(reading.thickness, reading.std)
        value = tag("span", f"({text})", kind="flagged")
    else:
        value = tag("span", reading_text(reading), kind="value")
    figures = _unbroken(
        scatter_text(reading),
        wording.plus_minus(reading.systematic_std),
        wording.spots_text(reading),
        wording.percent(reading.sound) if is_image else "",
    )
    return [value, *figures, "" if reading.beyond else ", ".join(flag_names(reading.flags))]


def _rule(reading: Reading) -> str:
    return reading.rule or (_DEFAULT if reading.judged else Rule.MEAN)


def _judged(reading: Reading) -> list[Content]:
    limits = wording.limits_text(reading.lower, reading.upper)
    spot = f"{reading.spot} × {reading.spot}" if reading.spot else ""
    verdict = tag("span", str(reading.verdict), kind=str(reading.verdict))
    return [*_unbroken(limits, _rule(reading), spot), _outside(reading), verdict]


def _outside(reading: Reading) -> Content:
    """The share counts all that reads outside. A rule counts only what is clearly outside."""
    share, rule = wording.outside_text(reading), _rule(reading)
    if not share or reading.verdict == Verdict.FAIL or not reading.share_outside > 0:
        return share
    if rule == _DEFAULT and reading.share_outside > _DEFAULT_SHARE:
        why = f"({share} reads outside, partly by less than its uncertainty.)"
        return tag("span", "clearly outside: under 20 %", tag("span", why, kind="note why"))
    if rule == Rule.MEAN:
        return tag("span", share, tag("span", "(This rule does not judge it.)", kind="note why"))
    return share


def _how_judged(judged: Sequence[Reading]) -> str:
    margins = (
        f"A pass lies at least {COVERAGE:g}σ inside the limits, and a fail at least {COVERAGE:g}σ "
        "outside. Anything in between is undecided."
    )
    used = set(map(_rule, judged))
    return " ".join([margins, *(text for rule, text in _RULES.items() if rule in used)])
