"""The part of a report that says where the uncertainty comes from."""

from collections.abc import Iterator

from coatwave.analysis.advice import source_name
from coatwave.outputs.markup import Html, table, tag
from coatwave.run import Reading, Run
from inversion.terms import term

MOST_BUDGETS = 6


def budget_section(run: Run) -> Iterator[Html]:
    sound = [reading for reading in run.analysed.readings if reading.budget and not reading.flags]
    if not sound:
        return
    note = (
        "Scatter changes from one measurement to the next. The rest is systematic, and hardly "
        "affects how even a coat is. The squares add up to that of the total."
    )
    if len(sound) > MOST_BUDGETS:
        sound.sort(key=lambda reading: -reading.std)
        note += f" These are the {MOST_BUDGETS} widest of {len(sound)} readings."
    yield tag("h2", "Uncertainty budget")
    yield tag("p", note, kind="note")
    for reading in sound[:MOST_BUDGETS]:
        heading = ["source", "1σ (µm)", "share of the variance", "taken as"]
        title = tag("h3", f"{reading.region}: {reading.layer}")
        yield tag("section", title, table(heading, list(_rows(run, reading))))


def _rows(run: Run, reading: Reading) -> Iterator[list[str]]:
    terms = run.analysed.terms.get(reading.region, {})
    for share in reading.budget:
        taken = ""
        if share.source in terms:
            scale, unit = term(share.source).shown
            taken = f"{float(f'{terms[share.source] * scale:.2g}'):g} {unit.replace('um', 'µm')}"
        variance = f"{100 * (share.std / reading.std) ** 2:.0f} %"
        yield [source_name(share.source), f"{share.std * 1e6:.2f}", variance, taken]
