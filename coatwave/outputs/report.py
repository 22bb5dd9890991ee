"""A run as one HTML page that needs no other file, no network and no script."""

from collections import Counter
from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from coatwave.analysis import summary
from coatwave.analysis.observations import Observed, under_recipe
from coatwave.analysis.regions import region_masks
from coatwave.analysis.summary import SIMULATED, percent
from coatwave.config.recipe import Recipe
from coatwave.outputs.budget import budget_section
from coatwave.outputs.flag_key import FLAG_KEY
from coatwave.outputs.markup import Content, Html, facts, picture, table, tag
from coatwave.outputs.phase_fits import fit_figure, phase_fit
from coatwave.outputs.pictures import (
    ALARM_COLOUR,
    MOST_PHASE_MAPS,
    phase_figure,
)
from coatwave.outputs.plots import details_figure, flags_figure, maps_figure, samples_figure
from coatwave.outputs.provenance import provenance
from coatwave.run import LayerMap, PhaseReference, Reading, Run, Verdict, flag_names
from coatwave.run.results import COVERAGE

MOST_FITS = 12
_BY_CHANCE = 0.01  # share of pixels

_HEAD = """<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""
_ON_EVERY_PAGE = (
    f'@page {{ @top-center {{ content: "{SIMULATED}"; color: {ALARM_COLOUR}; '
    "font: bold 9pt sans-serif; } }"
)


def report_page(run: Run, name: str) -> str:
    """`name` is the run file's."""
    recipe = run.recipe if run.result else None
    title = "Phase report" if recipe is None else "Coating thickness report"
    style = files("coatwave.outputs").joinpath("report.css").read_text(encoding="utf-8")
    when = f", measured {run.provenance.started}" if run.provenance.started else ""
    parts = [tag("h1", title), tag("p", name, when, kind="note")]
    if run.provenance.simulated:
        title, style = f"SIMULATED: {title}", style + _ON_EVERY_PAGE
        parts.insert(0, tag("p", SIMULATED, kind="simulated"))
    parts += _without_thickness(run) if recipe is None else _with_thickness(run, recipe)
    parts += provenance(run, recipe)
    head = tag("head", Html(_HEAD), tag("title", f"{title}, {name}"), tag("style", Html(style)))
    body = "\n".join(part.source for part in parts)
    return f'<!DOCTYPE html>\n<html lang="en">\n{head.source}\n<body>\n{body}\n</body>\n</html>\n'


def _banner(verdict: str, reason: str, kind: str = "") -> Html:
    return tag("div", tag("strong", verdict), tag("span", reason), kind=f"verdict {kind}")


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
        return _banner(verdict.upper(), f"Against the limits: {counts}. {soundness}", verdict)
    if not sound:
        return _banner("No sound result", soundness, Verdict.UNDECIDED)
    return _banner("No verdict", f"The recipe sets no limits. {soundness}")


def _readings(found: list[Reading], is_image: bool) -> Iterator[Html]:
    regions = list(dict.fromkeys(reading.region for reading in found))
    numbers = {region: str(number) for number, region in enumerate(regions, 1)}
    rows: list[list[Content]] = []
    for reading in found:
        value = summary.with_uncertainty(reading.thickness, reading.std)
        rows.append(
            [
                numbers[reading.region] if is_image and len(regions) > 1 else "",
                tag("span", reading.region, kind="name"),
                tag("span", reading.layer, kind="name"),
                tag("span", f"({value})", kind="flagged")
                if reading.flags
                else tag("span", value, kind="value"),
                f"± {reading.scatter * 1e6:.2g}" if reading.scatter > 0 else "",
                f"± {reading.systematic_std * 1e6:.2g}" if reading.systematic_std > 0 else "",
                percent(reading.sound) if is_image else "",
                summary.limits_text(reading.lower, reading.upper),
                tag("span", reading.verdict, kind=reading.verdict) if reading.verdict else "",
                ", ".join(flag_names(reading.flags)),
            ]
        )
    names = ["no.", "region" if is_image else "sample", "layer", "thickness ± 1σ (µm)"]
    yield tag("h2", "Regions" if is_image else "Samples")
    yield table(
        [*names, "scatter", "systematic", "pixels used", "limits (µm)", "verdict", "flags"], rows
    )
    notes = []
    if any(reading.flags for reading in found):
        notes.append("A value in brackets is flagged, and is not a measurement.")
    if any(reading.verdict for reading in found):
        notes.append(f"A verdict needs a sound reading that clears the limit by {COVERAGE:g}σ.")
    yield tag("p", " ".join(notes), kind="note")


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
