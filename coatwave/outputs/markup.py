"""HTML in which every plain string is text. Only what `tag` has made counts as markup."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from matplotlib.figure import Figure

from coatwave.outputs.pictures import png

_PRINT_DPI = 150


@dataclass(frozen=True)
class Html:
    source: str


Content = Html | str


def tag(name: str, *children: Content, kind: str = "") -> Html:
    """`kind` is the class."""
    inside = "".join(c.source if isinstance(c, Html) else escape(c) for c in children)
    opening = f'{name} class="{escape(kind)}"' if kind else name
    return Html(f"<{opening}>{inside}</{name}>")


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
