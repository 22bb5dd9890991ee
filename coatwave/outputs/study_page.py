"""A gauge study as one HTML page that needs no other file, no network and no script."""

import math
from importlib.metadata import version

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from coatwave.analysis.gauge_study import LEAST_INDEX, TOLERANCE_SHARE, Study, faults
from coatwave.analysis.summary import SIMULATED
from coatwave.outputs import study_words
from coatwave.outputs.markup import Html, facts, page, picture, table, tag
from coatwave.outputs.numbers import reading_text
from coatwave.outputs.pictures import ALARM_COLOUR
from coatwave.run import Verdict

_KINDS = {True: Verdict.PASS, False: Verdict.FAIL, None: Verdict.UNDECIDED}
_LINE_COLOUR = "#1f5fa8"
_WHAT_IT_IS = (
    "One part of known thickness was measured many times (a type-1 study). Cg compares the scatter "
    "of the readings with the tolerance, and Cgk also counts their bias. The measuring system is "
    f"capable if both are at least {LEAST_INDEX}."
)


def study_page(study: Study) -> str:
    stated, title = study.provenance, "Gauge study"
    heading, reason = study_words.conclusion(study)
    rig = {
        "Started": stated.started,
        "Finished": stated.finished,
        "Camera": stated.camera,
        "Generator": stated.generator,
        "Reference taken": stated.reference_time,
        "Reference ID": stated.reference_id,
        "Written by": f"coatwave {version('coatwave')}",
    }
    parts = [
        tag("h1", title),
        tag("p", _WHAT_IT_IS, kind="note"),
        tag(
            "div",
            tag("strong", heading),
            tag("span", reason),
            kind=f"verdict {_KINDS[study.capable]}",
        ),
        facts(study_words.figures(study)),
        tag("ul", *(tag("li", remark) for remark in study_words.remarks(study))),
        tag("h2", "Readings in the order of measurement"),
        picture(run_chart(study), "Each repeat's thickness, against the known value"),
        tag("h2", "Repeats"),
        _repeats(study),
        tag("h2", "Record of the measurement"),
        facts((name, value) for name, value in rig.items() if value),
        tag("h3", "Recipe"),
        tag("pre", stated.recipe or ""),
        tag("h3", "Rig"),
        tag("pre", stated.rig or ""),
    ]
    return page(title, parts, stated)


def _repeats(study: Study) -> Html:
    rows = [
        [
            str(number),
            reading.beyond or reading_text(reading, study_words.places(study)),
            study_words.length(study, reading.thickness - study.known, "+"),
            ", ".join(faults(reading)),
        ]
        for number, reading in enumerate(study.readings, 1)
    ]
    heading = ["repeat", "thickness ± 1σ (µm)", "difference from the known thickness"]
    return table([*heading, "why it was left out"], rows)


def run_chart(study: Study) -> Figure:
    figure = Figure((7.4, 3.3), layout="constrained")
    axes, known = figure.subplots(), study.known * 1e6
    numbers = np.arange(1, len(study.readings) + 1)
    flagged = np.array([bool(faults(reading)) for reading in study.readings])
    values = np.where(flagged, np.nan, [reading.thickness * 1e6 for reading in study.readings])
    scatter = [reading.scatter * 1e6 for reading in study.readings]
    if study.sound:
        label = "reading ± stated scatter"
        axes.errorbar(numbers, values, scatter, fmt="o-", ms=4, lw=1, c=_LINE_COLOUR, label=label)
        axes.axhline(study.repeats.mean * 1e6, color=_LINE_COLOUR, ls=":", label="mean")
    axes.axhline(known, color="black", lw=1, label="known")
    if math.isfinite(study.width):
        reach, label = TOLERANCE_SHARE / 2 * study.width * 1e6, f"± {TOLERANCE_SHARE / 2:g}·T"
        axes.axhline(known - reach, color="grey", ls="--", lw=1, label=f"known {label}")
        axes.axhline(known + reach, color="grey", ls="--", lw=1)
    if flagged.any():  # along the foot, since their numbers may be anywhere or missing
        foot, place = np.full(flagged.sum(), 0.03), axes.get_xaxis_transform()
        axes.plot(numbers[flagged], foot, "x", c=ALARM_COLOUR, transform=place, label="flagged")
    axes.set(xlabel="repeat", ylabel="thickness (µm)", xlim=(0.5, len(numbers) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    if study.provenance.simulated:
        figure.suptitle(SIMULATED, fontsize=10, color=ALARM_COLOUR)
    return figure
