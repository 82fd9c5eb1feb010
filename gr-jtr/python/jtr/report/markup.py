"""HTML in which anything not built here is escaped, so that a node's name is only ever text."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence

from jtr.log.text import printable

_LONGEST_NAME = 60
SHORT_NAME = 17  # letters, within a chart


class Markup(str):
    """Text that is already safe to put in a page."""


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """Return an element. In an attribute's name `_` stands for `-`, and may end it, as in `class_`."""
    pairs = (f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"' for key, value in attributes.items())
    return Markup(f"<{name}{''.join(pairs)}>{join(children)}</{name}>")


def join(children: Iterable[object]) -> Markup:
    return Markup("".join(child if isinstance(child, Markup) else html.escape(str(child)) for child in children))


def label(name: str, longest: int = _LONGEST_NAME) -> str:
    """Return a name as it is shown: not too long, and with control characters spelled out."""
    shown = printable(name)
    return shown if len(shown) <= longest else f"{shown[: longest - longest // 4 - 1]}…{shown[-(longest // 4) :]}"


def paragraph(*children: object) -> Markup:
    return tag("p", *children, class_="note")


def card(title: object, detail: str, *children: object) -> Markup:
    return tag("figure", tag("figcaption", tag("b", title), tag("span", detail)), *children)


def key(colour: str, words: str, shape: str = "", opacity: float = 1.0) -> Markup:
    """Return words after a dot of a colour, or after another `shape` of the style sheet."""
    faint = f";opacity:{opacity:g}" * (opacity < 1)
    return tag("span", tag("i", class_=f"key {shape}".strip(), style=f"color:{colour}{faint}"), tag("bdi", words))


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], *, left: Sequence[int] = (0,)) -> Markup:
    """Return a table whose columns are right-aligned, but for those numbered in `left`."""

    def line(kind: str, cells: Sequence[object]) -> Markup:
        return tag("tr", *(tag(kind, c, class_="left") if k in left else tag(kind, c) for k, c in enumerate(cells)))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", headers)), body), class_="table")


def number(value: float, form: str = ".3f") -> str:
    return format(value, form) if math.isfinite(value) else "–"


def length(metres: float) -> str:
    """Write a length in the unit that suits it."""
    if not math.isfinite(metres):
        return "–"
    if metres >= 1:
        return f"{metres:,.2f} m" if metres < 100 else f"{metres:,.0f} m"
    return f"{metres * 100:.1f} cm" if metres >= 0.01 else f"{metres * 1e3:.2f} mm"
