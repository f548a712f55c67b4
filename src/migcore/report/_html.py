"""Pieces of a web page. Every text that goes into one is escaped here."""

import base64
import hashlib
import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING

from migcore.report._style import INK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{}'"
_SCRIPTS = "elements.js", "zone_charts.js", "zone.js", "search.js", "map.js", "pages.js"
_SETTINGS = {
    "svg.fonttype": "none",
    "svg.hashsalt": "migcore",
    "font.size": 10,
    "text.color": INK,
    "text.usetex": False,
}


class Html(str):
    """Markup, which is not escaped again."""

    __slots__ = ()


def tag(name: str, *contents: object, css: str = "") -> Html:
    inner = "".join(each if isinstance(each, Html) else escape(str(each)) for each in contents)
    attribute = f" class={css}" if css else ""
    return Html(f"<{name}{attribute}>{inner}</{name.split()[0]}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag(
        "div",
        tag("table", tag("thead", tag("tr", *(tag("th", each) for each in headings))), tag("tbody", *body)),
        css="scroll",
    )


def signed(value: float, style: str = ",.0f") -> str:
    if math.isnan(value):
        return ""
    zero = format(0, style)
    return zero if format(abs(value), style) == zero else format(value, f"+{style}").replace("-", "\u2212")


def bullets(sentences: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", sentence) for sentence in sentences))


def chart(title: str, draw: Callable[["Axes"], object], caption: str, height: float = 3.3) -> Html:
    """The drawing is an image of its own, in which no script could run."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    drawing = io.BytesIO()
    with rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # The browser sets the text.
        figure = Figure((5.4, height), layout="constrained")
        draw(figure.subplots())
        figure.savefig(drawing, format="svg", dpi=220, metadata={"Date": None, "Creator": None})
    image = Html(
        f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}">'
    )
    return tag("figure", tag("h3", title), image, tag("figcaption", caption))


def page(title: str, parts: Iterable[Html]) -> str:
    """The policy lets no script run but the page's own."""
    script = "".join(files(__package__).joinpath("scripts", name).read_text("utf-8") for name in _SCRIPTS)
    policy = _POLICY.format(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
    )
    style = tag("style", Html(files(__package__).joinpath("page.css").read_text("utf-8")))
    return "<!DOCTYPE html>\n" + tag(
        'html lang="en"',
        tag("head", head, tag("title", title), style),
        tag("body", *parts, tag("script", Html(script))),
    )
