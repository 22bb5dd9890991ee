"""The part of a report that says where the uncertainty comes from."""

import math
from collections.abc import Iterator

from coatwave.analysis.advice import source_name
from coatwave.analysis.wording import plus_minus
from coatwave.outputs.markup import Content, Html, bar, table, tag
from coatwave.outputs.stack_tables import term_text
from coatwave.run import Reading, Run
from inversion.sources import NOISE

MOST_BUDGETS = 6
_SMALL = 0.1  # of the total, which is 1 % of the variance


def budget_section(run: Run) -> Iterator[Html]:
    sound = [reading for reading in run.analysed.readings if reading.budget and not reading.flags]
    if not sound:
        return
    note = (
        "These tables list what the uncertainty comes from. A systematic error is the same for all "
        "pixels. It shifts the whole map, but hardly changes the differences within it. The "
        "squares of the entries add up to the square of the total."
    )
    if len(sound) > MOST_BUDGETS:
        sound.sort(key=lambda reading: -reading.std)
        note += f" Of {len(sound)} readings, the {MOST_BUDGETS} most uncertain are shown."
    yield tag("h2", "Uncertainty budget")
    yield tag("p", note, kind="note")
    for reading in sound[:MOST_BUDGETS]:
        heading = ["source", "kind", "1σ (µm)", "share of the variance", "estimated as"]
        parts = (reading.std, reading.scatter, reading.systematic_std)
        total, scatter, systematic = (plus_minus(std) or "± 0" for std in parts)
        sums = f"(total {total} µm: scatter {scatter}, systematic {systematic})"
        title = tag("h3", f"{reading.region}: {reading.layer} ", tag("span", sums, kind="note"))
        yield tag("section", title, table(heading, list(_rows(run, reading))), kind="budget")


def _rows(run: Run, reading: Reading) -> Iterator[list[Content]]:
    """Largest first. Sources that hardly count share a row."""
    terms = run.analysed.terms.get(reading.region, {})

    def row(name: str, kind: str, std: float, taken: str = "") -> list[Content]:
        share = (std / reading.std) ** 2
        said = f"{100 * share:.0f} %" if share >= 0.005 else "under 1 %"
        return [name, kind, plus_minus(std), tag("span", bar(share), said), taken]

    small = [s for s in reading.budget if s.std < _SMALL * reading.std and s.source != NOISE]
    small = small if len(small) > 1 else []
    for share in reading.budget:
        if share not in small:
            source, kind = share.source, "scatter" if share.source == NOISE else "systematic"
            taken = term_text(source, terms[source], digits=2) if source in terms else ""
            yield row(source_name(source), kind, share.std, taken)
    if small:
        yield row(
            f"{len(small)} smaller sources", "systematic", math.hypot(*(s.std for s in small))
        )
