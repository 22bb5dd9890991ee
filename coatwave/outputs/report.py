"""A run as one HTML page that needs no other file, no network and no script."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from coatwave.analysis import summary
from coatwave.analysis.observations import Observed, under_recipe
from coatwave.analysis.regions import region_masks
from coatwave.analysis.summary import percent
from coatwave.config.recipe import Recipe
from coatwave.outputs.bare_spots import BareSpot, bare_spots
from coatwave.outputs.budget import budget_section
from coatwave.outputs.flag_key import FLAG_KEY
from coatwave.outputs.layers import layers_section
from coatwave.outputs.markup import Html, facts, page, picture, tag
from coatwave.outputs.phase_fits import fit_figure, phase_fit
from coatwave.outputs.pictures import (
    MOST_PHASE_MAPS,
    phase_figure,
    ruler,
)
from coatwave.outputs.plots import (
    details_figure,
    failing_figure,
    flags_figure,
    maps_figure,
    samples_figure,
)
from coatwave.outputs.provenance import provenance
from coatwave.outputs.report_tables import readings_section
from coatwave.run import LayerMap, PhaseReference, Reading, Run, Verdict, flag_names

MOST_FITS = 12
MOST_BARE_SPOTS = 50  # that the first printed page has room for
_VALID = "A flag says why a thickness cannot be trusted. A pixel or reading without one is valid."
_BY_CHANCE = 0.01  # share of pixels


def report_page(run: Run, name: str) -> str:
    """`name` is the run file's."""
    recipe = run.recipe if run.result else None
    title = "Phase report" if recipe is None else "Coating thickness report"
    when = f", measured {run.provenance.started}" if run.provenance.started else ""
    parts = [tag("h1", title), tag("p", name, when, kind="note")]
    if top := run.provenance.up_to:
        parts.append(tag("p", f"The part was coated up to {top}. The later coats were missing."))
    if labels := summary.labels_text(run):
        parts.insert(1, tag("p", labels, kind="labels"))
    parts += _without_thickness(run) if recipe is None else _with_thickness(run, recipe)
    parts += provenance(run, recipe)
    return page(title, parts, run.provenance, name)


def _banner(verdict: str, reason: str, kind: str = "", points: Sequence[str] = ()) -> Html:
    more = [tag("ul", *(tag("li", point) for point in points))] if points else []
    return tag("div", tag("strong", verdict), tag("span", reason), *more, kind=f"verdict {kind}")


def _without_thickness(run: Run) -> Iterator[Html]:
    if not run.provenance.complete:
        reason = "The sweep was interrupted. Complete it with `coatwave sweep --resume`."
    elif run.provenance.phase_reference == PhaseReference.RELATIVE:
        reason = "The phases have no reference. Only differences within one image have a meaning."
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
    bare = bare_spots(run, masks) if is_image else []
    yield _verdict(run, found)
    if bare:
        yield _bare_spots(run, bare)
    if remarks := summary.remarks(run):
        yield tag("h2", "Notes")
        yield tag("ul", *(tag("li", remark) for remark in remarks))
    yield from readings_section(found, is_image)
    if is_image and len(run.analysed.layers) > 1:
        yield from layers_section(run)
    yield from _failing_areas(run, list(masks.values()), bare)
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
    valid = sum(not reading.flags for reading in found)
    validity = f"Valid readings: {valid} of {len(found)}."
    if run.is_image:
        validity += f" Valid pixels: {percent(float(np.mean(run.analysed.total.flags == 0)))}"
        validity += " for the total." if len(run.analysed.layers) > 1 else "."
    if verdicts:
        counts = ", ".join(f"{verdicts[each]} {each}" for each in Verdict if verdicts[each])
        verdict = str(run.analysed.verdict)
        said = f"Readings with limits: {counts}. {validity}"
        return _banner(verdict.upper(), said, verdict, [*summary.reasons(run), *summary.flaws(run)])
    if not valid:
        return _banner("No valid result", validity, Verdict.UNDECIDED)
    return _banner("No verdict", f"The recipe sets no limits. {validity}")


def _bare_spots(run: Run, spots: Sequence[BareSpot]) -> Html:
    """Places are in the unit of the maps' axes."""
    size, unit = ruler(run)
    offset = 0.0 if unit == "pixels" else 0.5

    def length(pixels: float) -> str:
        return f"{pixels:.0f}" if unit == "pixels" else f"{pixels * size:.1f}"

    def line(number: int, spot: BareSpot) -> Html:
        place = f" at x {length(spot.x + offset)}, y {length(spot.y + offset)}"
        extent = f"{length(spot.width)} × {length(spot.height)} {unit}"
        regions = f"; in {', '.join(spot.regions)}" if run.recipe.tables.region else ""
        doubt = "" if spot.is_sure else "; or a hole or shadow"
        return tag("li", tag("b", f"B{number}"), f"{place}; {extent}{regions}{doubt}")

    lines = [line(*entry) for entry in enumerate(spots[:MOST_BARE_SPOTS], 1)]
    if (rest := len(spots) - len(lines)) > 0:
        lines.append(tag("li", f"and {rest} smaller ones"))
    note = (
        "Here the coating is missing, or too thin to measure. Each line gives the centre, in "
        f"{unit} from the top left of the image, and the size."
    )
    title = "1 bare spot" if len(spots) == 1 else f"{len(spots)} bare spots"
    if not any(spot.is_sure for spot in spots):
        title, note = f"Possibly {title}", note.replace("is missing", "may be missing")
    return tag("div", tag("h2", title), tag("ul", *lines), tag("p", note, kind="note"), kind="bare")


def _failing_areas(run: Run, regions: list[np.ndarray], bare: list[BareSpot]) -> Iterator[Html]:
    """The first map also marks the bare spots."""
    for layer in reversed(run.analysed.maps) if run.is_image else ():
        fails = layer.failing is not None and layer.failing.any()
        if fails or bare:
            title = (
                f"Out of tolerance: {layer.name}, in red" if fails else "Where the bare spots are"
            )
            figure = failing_figure(run, layer, regions, bare[:MOST_BARE_SPOTS])
            yield tag("section", tag("h3", title), picture(figure, title))
            bare = []


def _flag_key(run: Run, found: list[Reading]) -> Iterator[Html]:
    present = int(np.bitwise_or.reduce([layer.flags for layer in run.analysed.maps], axis=None))
    for reading in found:
        present |= reading.flags
    if present:
        meanings = [
            (flag_names(flag)[0], text) for flag, (_, text) in FLAG_KEY.items() if flag & present
        ]
        yield tag(
            "section",
            tag("h3", "What the flags mean"),
            tag("p", _VALID, kind="note"),
            facts(meanings),
        )


def _is_lost(layer: LayerMap, found: list[Reading]) -> bool:
    """Whether no pixels are valid, or so few that they may have passed by chance."""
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
                f"Against the simulated truth, the mean error is {100 * error['mean']:+.2f} % and "
                f"the RMS error is {100 * error['rms']:.2f} %. The true thickness lies within 2σ "
                f"for {percent(error['within_2_std'])} of the valid pixels."
            )
        maps = picture(maps_figure(run, layer, regions), "Maps of thickness and uncertainty")
        yield tag(
            "section", tag("h2", f"Thickness: {layer.name}"), tag("p", note, kind="note"), maps
        )
        title = f"Flags, histogram and profiles: {layer.name}"
        yield tag("section", tag("h3", title), picture(details_figure(run, layer), title))
    if lost := [layer for layer in (*singles, last) if _is_lost(layer, found)]:
        flags = np.bitwise_or.reduce([layer.flags for layer in lost])
        yield tag(
            "section",
            tag("h2", f"Thickness: {', '.join(layer.name for layer in lost)}"),
            tag("p", "Too few pixels are valid for a map of thickness. The flags say why."),
            picture(flags_figure(run, flags), "Map of flags"),
        )


def _fits(
    run: Run, observed: Observed, masks: dict[str, np.ndarray], found: list[Reading]
) -> Iterator[Html]:
    names, note = list(masks), ""
    if len(names) > MOST_FITS:
        suspect = {r.region for r in found if r.flags or r.verdict not in (None, Verdict.PASS)}
        names.sort(key=lambda name: name not in suspect)
        note = (
            f"Only {MOST_FITS} of {len(names)} are shown. Those that are flagged or do not pass "
            "come first."
        )
    yield tag("h2", "Measured and fitted phase")
    meaning = "If the model suits the part, the bars on the right reach the line at zero."
    yield tag("p", f"{meaning} {note}", kind="note")
    for name in names[:MOST_FITS]:
        fit = phase_fit(run, observed, masks[name], name)
        if fit is None:
            yield tag("section", tag("h3", name), tag("p", "There is no signal to fit."))
            continue
        state = "valid" if fit.sound else "flagged"
        basis = state if not run.is_image else f"mean of {fit.pixels} {state} pixels"
        plot = picture(fit_figure(run, fit), f"Phase and residuals of {name}")
        yield tag("section", tag("h3", name, " ", tag("span", f"({basis})", kind="note")), plot)
