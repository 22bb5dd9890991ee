"""A run as one HTML page that needs no other file, no network and no script."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from coatwave.analysis import summary, wording
from coatwave.analysis.observations import Observed, under_recipe
from coatwave.analysis.regions import region_masks
from coatwave.analysis.summary import percent
from coatwave.config.recipe import Recipe
from coatwave.outputs.budget import budget_section
from coatwave.outputs.flag_key import FLAG_KEY
from coatwave.outputs.markup import Content, Html, facts, page, picture, table, tag
from coatwave.outputs.phase_fits import fit_figure, phase_fit
from coatwave.outputs.pictures import (
    MOST_PHASE_MAPS,
    phase_figure,
)
from coatwave.outputs.plots import (
    details_figure,
    failing_figure,
    flags_figure,
    maps_figure,
    samples_figure,
)
from coatwave.outputs.provenance import provenance
from coatwave.run import LayerMap, PhaseReference, Reading, Run, Verdict, flag_names
from coatwave.run.results import COVERAGE

MOST_FITS = 12
_BY_CHANCE = 0.01  # share of pixels


def report_page(run: Run, name: str) -> str:
    """`name` is the run file's."""
    recipe = run.recipe if run.result else None
    title = "Phase report" if recipe is None else "Coating thickness report"
    when = f", measured {run.provenance.started}" if run.provenance.started else ""
    parts = [tag("h1", title), tag("p", name, when, kind="note")]
    if labels := summary.labels_text(run):
        parts.insert(1, tag("p", labels, kind="labels"))
    parts += _without_thickness(run) if recipe is None else _with_thickness(run, recipe)
    parts += provenance(run, recipe)
    return page(f"{title}, {name}", parts, run.provenance.simulated)


def _banner(verdict: str, reason: str, kind: str = "", points: Sequence[str] = ()) -> Html:
    more = [tag("ul", *(tag("li", point) for point in points))] if points else []
    return tag("div", tag("strong", verdict), tag("span", reason), *more, kind=f"verdict {kind}")


def _without_thickness(run: Run) -> Iterator[Html]:
    if not run.provenance.complete:
        reason = "The sweep was interrupted. Complete it with `coatwave sweep --resume`."
    elif run.provenance.phase_reference == PhaseReference.RELATIVE:
        reason = "The phases are relative: only their differences within an image mean anything."
    else:
        reason = "This run holds phases only. `coatwave invert` turns them into thickness."
    yield _banner("No thickness", reason, Verdict.UNDECIDED)
    yield from _phase_maps(run)


def _phase_maps(run: Run) -> Iterator[Html]:
    count = len(run.rows)
    note = "Grey pixels have no signal or are saturated."
    if run.provenance.is_relative:
        note += " The phases have no reference, so their zero is arbitrary."
    if count > MOST_PHASE_MAPS:
        note += f" These are the first {MOST_PHASE_MAPS} of {count} frequencies."
    yield tag("h2", "Phase maps")
    yield tag("p", note, kind="note")
    for row, frequency in enumerate(run.frequencies[:MOST_PHASE_MAPS]):
        yield picture(phase_figure(run, slice(row, row + 1)), f"Phase map at {frequency:g} Hz")


def _with_thickness(run: Run, recipe: Recipe) -> Iterator[Html]:
    found = list(run.analysed.readings)
    observed = under_recipe(recipe, run)[1]
    masks = region_masks(recipe, run, observed)
    is_image = run.is_image
    yield _verdict(run, found)
    if remarks := summary.remarks(run):
        yield tag("ul", *(tag("li", remark) for remark in remarks))
    yield from _readings(found, is_image)
    yield from _failing_areas(run, list(masks.values()))
    yield from budget_section(run)
    if is_image:
        yield from _layers(run, found, list(masks.values()))
    else:
        plot = picture(samples_figure(run), "Thickness of each sample")
        yield tag("section", tag("h2", "Thickness"), plot)
    yield from _flag_key(run, found)
    yield from _fits(run, observed, masks, found)
    if is_image and _is_lost(run.analysed.maps[-1], found):
        yield from _phase_maps(run)


def _verdict(run: Run, found: list[Reading]) -> Html:
    verdicts = Counter(reading.verdict for reading in found if reading.verdict)
    sound = sum(not reading.flags for reading in found)
    soundness = f"Sound readings: {sound} of {len(found)}."
    if run.is_image:
        soundness += f" Sound pixels: {percent(float(np.mean(run.analysed.total.flags == 0)))}"
        soundness += " for the total." if len(run.analysed.layers) > 1 else "."
    if verdicts:
        counts = ", ".join(f"{verdicts[each]} {each}" for each in Verdict if verdicts[each])
        verdict = str(run.analysed.verdict)
        said = f"Against the limits: {counts}. {soundness}"
        return _banner(verdict.upper(), said, verdict, summary.reasons(run))
    if not sound:
        return _banner("No sound result", soundness, Verdict.UNDECIDED)
    return _banner("No verdict", f"The recipe sets no limits. {soundness}")


def _readings(found: list[Reading], is_image: bool) -> Iterator[Html]:
    regions = list(dict.fromkeys(reading.region for reading in found))
    numbers = {region: str(number) for number, region in enumerate(regions, 1)}

    def place(reading: Reading) -> list[Content]:
        number = numbers[reading.region] if is_image and len(regions) > 1 else ""
        return [number, *(tag("span", x, kind="name") for x in (reading.region, reading.layer))]

    def unbroken(*texts: str) -> list[Content]:
        return [tag("span", text, kind="number") if text else "" for text in texts]

    rows: list[list[Content]] = [
        [
            *place(reading),
            _value(reading),
            *unbroken(
                wording.plus_minus(reading.scatter),
                wording.plus_minus(reading.systematic_std),
                wording.spots_text(reading),
                percent(reading.sound) if is_image else "",
            ),
            "" if reading.beyond else ", ".join(flag_names(reading.flags)),
        ]
        for reading in found
    ]
    names = ["no.", "region" if is_image else "sample", "layer"]
    heading = ["thickness ± 1σ (µm)", "scatter", "systematic", "spots (µm)", "pixels used", "flags"]
    yield tag("h2", "Regions" if is_image else "Samples")
    yield table([*names, *heading], rows)
    if any(reading.flags and not reading.beyond for reading in found):
        yield tag("p", "A value in brackets is flagged, and is not a measurement.", kind="note")
    if not (judged := [reading for reading in found if reading.verdict]):
        return
    rows = [
        [
            *place(reading),
            *unbroken(
                wording.limits_text(reading.lower, reading.upper),
                reading.rule or ("default" if reading.judged else "mean"),
                f"{reading.spot} × {reading.spot}" if reading.spot else "",
                wording.outside_text(reading),
            ),
            tag("span", str(reading.verdict), kind=str(reading.verdict)),
        ]
        for reading in judged
    ]
    heading = ["limits (µm)", "rule", "spot (pixels)", "area outside", "verdict"]
    note = f"A pass clears the limits by {COVERAGE:g}σ, and a fail misses them by at least as much."
    if any(reading.judged and not reading.rule for reading in judged):
        note += (
            " By default the mean is judged, and a region also fails if it has a bare area or "
            "over a fifth of it is clearly outside."
        )
    yield tag("h2", "Against the limits")
    yield table([*names, *heading], rows)
    yield tag("p", note, kind="note")


def _value(reading: Reading) -> Html:
    text = wording.value_text(reading)
    if reading.beyond:
        return tag("span", text, kind="words")
    return (
        tag("span", f"({text})", kind="flagged")
        if reading.flags
        else tag("span", text, kind="value")
    )


def _failing_areas(run: Run, regions: list[np.ndarray]) -> Iterator[Html]:
    for layer in reversed(run.analysed.maps) if run.is_image else ():
        if layer.failing is not None and layer.failing.any():
            title = f"Out of tolerance: {layer.name}"
            yield tag(
                "section", tag("h3", title), picture(failing_figure(run, layer, regions), title)
            )


def _flag_key(run: Run, found: list[Reading]) -> Iterator[Html]:
    present = int(np.bitwise_or.reduce(run.analysed.flags | run.analysed.total.flags, axis=None))
    for reading in found:
        present |= reading.flags
    if present:
        meanings = [
            (flag_names(flag)[0], text) for flag, (_, text) in FLAG_KEY.items() if flag & present
        ]
        yield tag("section", tag("h3", "What the flags mean"), facts(meanings))


def _is_lost(layer: LayerMap, found: list[Reading]) -> bool:
    """Whether no pixels are sound, or so few that they may have passed by chance."""
    has_reading = any(reading.layer == layer.name and not reading.flags for reading in found)
    return bool(layer.flags.all() or (np.mean(layer.flags == 0) < _BY_CHANCE and not has_reading))


def _layers(run: Run, found: list[Reading], regions: list[np.ndarray]) -> Iterator[Html]:
    *singles, last = run.analysed.maps
    errors = summary.truth_errors(run)
    for layer in (last, *singles):
        if _is_lost(layer, found):
            continue
        note = ""
        if error := errors.get(layer.name):
            note = (
                f"Against the simulated truth: mean error {100 * error['mean']:+.2f} %, "
                f"RMS {100 * error['rms']:.2f} %, {percent(error['within_2_std'])} within 2σ."
            )
        maps = picture(maps_figure(run, layer, regions), "Maps of thickness and uncertainty")
        yield tag(
            "section", tag("h2", f"Thickness: {layer.name}"), tag("p", note, kind="note"), maps
        )
        title = f"Flags, histogram and profiles: {layer.name}"
        yield tag("section", tag("h3", title), picture(details_figure(run, layer), title))
    # Single layers share their flags, so one map serves all that have nothing else to show.
    if lost := [layer for layer in (*singles, last) if _is_lost(layer, found)]:
        yield tag(
            "section",
            tag("h2", f"Thickness: {', '.join(layer.name for layer in lost)}"),
            tag("p", "Too few pixels are sound for a map of thickness. The flags say why."),
            picture(flags_figure(run, lost[0].flags), "Map of flags"),
        )


def _fits(
    run: Run, observed: Observed, masks: dict[str, np.ndarray], found: list[Reading]
) -> Iterator[Html]:
    names, note = list(masks), ""
    if len(names) > MOST_FITS:
        suspect = {r.region for r in found if r.flags or r.verdict not in (None, Verdict.PASS)}
        names.sort(key=lambda name: name not in suspect)
        note = (
            f"{MOST_FITS} of {len(names)} are shown, first those that are flagged or do not pass."
        )
    yield tag("h2", "Measured against fitted phase")
    if note:
        yield tag("p", note, kind="note")
    for name in names[:MOST_FITS]:
        fit = phase_fit(run, observed, masks[name], name)
        if fit is None:
            yield tag("section", tag("h3", name), tag("p", "There is no signal to fit."))
            continue
        state = "sound" if fit.sound else "flagged"
        basis = state if not run.is_image else f"mean of {fit.pixels} {state} pixels"
        plot = picture(fit_figure(run, fit), f"Phase and residuals of {name}")
        yield tag("section", tag("h3", name, " ", tag("span", f"({basis})", kind="note")), plot)
