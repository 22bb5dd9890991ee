"""HTML in which every plain string is text. Only what `tag` has made counts as markup."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files

from matplotlib.figure import Figure

from coatwave.analysis.summary import SIMULATED
from coatwave.outputs.pictures import ALARM_COLOUR, png
from coatwave.run import Provenance

_PRINT_DPI = 150
_HEAD = """<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""


@dataclass(frozen=True)
class Html:
    source: str


Content = Html | str


def tag(name: str, *children: Content, kind: str = "") -> Html:
    """`kind` is the class."""
    inside = "".join(c.source if isinstance(c, Html) else escape(c) for c in children)
    opening = f'{name} class="{escape(kind)}"' if kind else name
    return Html(f"<{opening}>{inside}</{name}>")


def page(title: str, parts: Sequence[Html], stated: Provenance, file: str = "") -> str:
    """A whole document, which needs no other file. Each printed sheet names the part."""
    style = files("coatwave.outputs").joinpath("report.css").read_text(encoding="utf-8")
    part = f"Part {stated.part_id}" if stated.part_id else "No part id was given"
    style += _on_every_sheet("bottom-left", ", ".join(filter(None, [part, file])), "black")
    # Browsers that cannot print in the margins print the title there.
    title = ", ".join(filter(None, [stated.part_id, title, file]))
    if stated.simulated:
        title = f"SIMULATED: {title}"
        style += _on_every_sheet("top-center", SIMULATED, ALARM_COLOUR)
        parts = [tag("p", SIMULATED, kind="simulated"), *parts]
    head = tag("head", Html(_HEAD), tag("title", title), tag("style", Html(style)))
    body = "\n".join(part.source for part in parts)
    return f'<!DOCTYPE html>\n<html lang="en">\n{head.source}\n<body>\n{body}\n</body>\n</html>\n'


def _on_every_sheet(margin: str, text: str, colour: str) -> str:
    """Escaped, so that no text can end the string or the style sheet."""
    safe = "".join(c if c.isalnum() or c in " ,.:-" else f"\\{ord(c):06x} " for c in text)
    look = f"color: {colour}; font: bold 8pt sans-serif; overflow-wrap: anywhere"
    return f'@page {{ @{margin} {{ content: "{safe}"; {look}; }} }}\n'


def picture(figure: Figure, description: str) -> Html:
    data = base64.b64encode(png(figure, _PRINT_DPI)).decode("ascii")
    return Html(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')


def bar(share: float) -> Html:
    return Html(f'<span class="bar"><span style="width: {100 * share:.1f}%"></span></span>')


def table(heading: Sequence[str], rows: Sequence[Sequence[Content]]) -> Html:
    """Columns that are empty in every row are left out."""
    kept = [index for index in range(len(heading)) if any(row[index] for row in rows)]
    head = tag("thead", tag("tr", *(tag("th", heading[index]) for index in kept)))
    body = (tag("tr", *(tag("td", row[index]) for index in kept)) for row in rows)
    return tag("div", tag("table", head, tag("tbody", *body)), kind="wide")


def facts(pairs: Iterable[tuple[Content, Content]]) -> Html:
    rows = (tag("tr", tag("th", name), tag("td", value)) for name, value in pairs)
    return tag("table", *rows, kind="facts")
