"""Small SVG charts, whose size does not grow with their data."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from jtr.report.markup import Markup, tag

Limits = tuple[float, float]

_LEFT, _RIGHT, _TOP = 50, 10, 6
_BIN_PIXELS = 2.0


def limits(*series: np.ndarray, least: float = 1e-9, margin: float = 0.06) -> Limits:
    """Return limits that hold every finite value, and are at least `least` apart."""
    values = np.concatenate([np.zeros(0), *(np.ravel(one) for one in series)])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    middle = (low + high) / 2
    half = max(high - low, least, 1e-9 * abs(middle)) * (0.5 + margin)
    return middle - half, middle + half


class Chart:
    """Axes and what is drawn on them. A `style` is a class of the page's style sheet.

    With `log`, both axes are in decades, and the caller gives logarithms. Without an `x_label`, x is not numbered.
    """

    def __init__(
        self, size: tuple[int, int], x: Limits, y: Limits, x_label: str = "", y_label: str = "", *, log: bool = False
    ) -> None:
        self._size, self._x, self._y, self._log = size, x, y, log
        self._labels = x_label, y_label
        self._width, self._height = self.plot_size(size, bool(x_label))
        self._marks: list[Markup] = []
        self._named: list[tuple[float, float, float]] = []  # left, right and baseline

    @staticmethod
    def plot_size(size: tuple[int, int], with_x_label: bool = True) -> tuple[int, int]:
        return size[0] - _LEFT - _RIGHT, size[1] - _TOP - (30 if with_x_label else 5)

    def line(self, x: np.ndarray, y: np.ndarray, style: str, breaks: np.ndarray | None = None) -> None:
        """Draw y against rising x, as each bin's extremes, lifting the pen at gaps and where `breaks` changes."""
        parts = []
        for px, low, high, rising in self._bins(x, y, y, breaks):
            flat = high - low < 2 * _BIN_PIXELS  # one point for such a bin keeps a slope from looking like stairs
            first, last = np.where(rising, low, high), np.where(rising, high, low)
            py = np.stack([np.where(flat, (low + high) / 2, first), np.where(flat, np.nan, last)], axis=1)
            parts.append(_path(np.repeat(px, 2), py.ravel()))
        self._draw(parts, f"line {style}")

    def band(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, style: str) -> None:
        bins = self._bins(x, high, low, None)
        self._draw((_path(np.r_[px, px[::-1]], np.r_[top, bottom[::-1]]) + "z" for px, top, bottom, _ in bins), style)

    def curve(self, x: np.ndarray, y: np.ndarray, style: str) -> None:
        """Join a few points in the order given."""
        self._draw([_path(self._px(x), self._py(y))], f"line {style}")

    def dots(self, x: np.ndarray, y: np.ndarray, style: str, most: int = 250) -> None:
        """Draw an even sample of the points. Those beyond the axes lie on their edge."""
        shown = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        shown = shown[:: max(math.ceil(len(shown) / most), 1)]
        px, py = self._px(x[shown]), np.clip(self._py(y[shown]), 2, self._height - 2)
        self._draw((f"M{a:.0f} {b:.0f}h0" for a, b in zip(px, py, strict=True)), f"dots {style}")

    def rules(self, x: np.ndarray, style: str) -> None:
        places = np.unique(np.rint(self._px(x[np.isfinite(x)])))
        self._draw((f"M{px:.0f} 0V{self._height}" for px in places), f"line {style}")

    def text(self, x: float, y: float, words: str) -> None:
        """Name a point, at the corner where that covers the fewest other names."""
        px, py, width = float(self._px(np.array(x))), float(self._py(np.array(y))), 6.5 * len(words)

        def clashes(corner: tuple[float, float]) -> int:
            left, base = corner
            outside = left < 0 or left + width > self._width
            return 9 * outside + sum(left < b and a < left + width and abs(base - y) < 12 for a, b, y in self._named)

        left, base = min(((left, base) for left in (px + 7, px - 7 - width) for base in (py - 6, py + 13)), key=clashes)
        self._named.append((left, left + width, base))
        self._marks.append(tag("text", words, x=round(left + width / 2), y=round(base), class_="name"))

    def svg(self) -> Markup:
        (width, height), (x_label, y_label) = self._size, self._labels
        grid, words = [], []
        for value, text in self._ticks(self._x, self._width / 65):
            px = round(_LEFT + float(self._px(np.array(value))))
            grid.append(f"M{px} {_TOP}v{self._height}")
            words += [tag("text", text, x=px, y=height - 17)] * bool(x_label)
        for value, text in self._ticks(self._y, self._height / 30):
            py = round(_TOP + float(self._py(np.array(value))))
            grid.append(f"M{_LEFT} {py}h{self._width}")
            words.append(tag("text", text, x=_LEFT - 4, y=py + 3, class_="y"))
        words.append(tag("text", x_label, x=_LEFT + self._width // 2, y=height - 3))
        words.append(tag("text", y_label, transform=f"translate(10 {_TOP + self._height // 2})rotate(-90)"))
        plot = tag("svg", *self._marks, x=_LEFT, y=_TOP, width=self._width, height=self._height)
        frame = tag("rect", x=_LEFT, y=_TOP, width=self._width, height=self._height)
        lines = tag("path", d="".join(grid), class_="grid")
        return tag("svg", frame, lines, *words, plot, viewBox=f"0 0 {width} {height}", role="img", aria_label=y_label)

    def _px(self, x: np.ndarray) -> np.ndarray:
        return np.clip((x - self._x[0]) / (self._x[1] - self._x[0]), -1, 2) * self._width

    def _py(self, y: np.ndarray) -> np.ndarray:
        return np.clip((self._y[1] - y) / (self._y[1] - self._y[0]), -1, 2) * self._height

    def _draw(self, parts: Iterable[str], style: str) -> None:
        if path := "".join(parts):
            self._marks.append(tag("path", d=path, class_=style))

    def _bins(
        self, x: np.ndarray, upper: np.ndarray, lower: np.ndarray, breaks: np.ndarray | None
    ) -> list[tuple[np.ndarray, ...]]:
        """For each unbroken stretch, return its bins' x, top, bottom and whether they run downwards, in pixels."""
        known = np.isfinite(x) & np.isfinite(upper) & np.isfinite(lower)
        if not known.any():
            return []
        px, top, bottom = self._px(x[known]), self._py(upper[known]), self._py(lower[known])
        broken = np.zeros(len(px), dtype=bool)
        if breaks is not None and np.count_nonzero(changes := np.diff(breaks[known])) < self._width / _BIN_PIXELS:
            broken[1:] = changes != 0
        starts = np.flatnonzero((np.diff(px // _BIN_PIXELS, prepend=-np.inf) != 0) | broken)
        ends = np.r_[starts[1:], len(px)] - 1
        gaps = px[starts[1:]] - px[ends[:-1]]
        cuts = broken[starts[1:]] | (gaps > 6 * max(_BIN_PIXELS, np.median(gaps) if len(gaps) else 0))
        extremes = np.minimum.reduceat(top, starts), np.maximum.reduceat(bottom, starts)
        columns = (px[starts] + px[ends]) / 2, *extremes, top[ends] >= top[starts]
        return list(zip(*(np.split(column, np.flatnonzero(cuts) + 1) for column in columns), strict=True))

    def _ticks(self, span: Limits, count: float) -> list[tuple[float, str]]:
        rough = (span[1] - span[0]) / max(count, 2.5)
        power = 10.0 ** math.floor(math.log10(rough))
        step = power * min((1, 2, 5, 10), key=lambda size: abs(math.log(size * power / rough)))
        if math.floor(span[1] / step) <= math.ceil(span[0] / step):  # one tick gives no scale
            step *= 0.4 if round(step / power) == 5 else 0.5
        step = max(round(step), 1) if self._log else step
        values = [k * step for k in range(math.ceil(span[0] / step), math.floor(span[1] / step) + 1)]
        if self._log:
            return [(value, f"{10.0**value:g}" if abs(value) < 4 else f"1e{value:.0f}") for value in values]
        decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
        return [(value, f"{value:.{decimals}f}".replace("-", "−")) for value in values]


def _path(px: np.ndarray, py: np.ndarray) -> str:
    known = np.isfinite(px) & np.isfinite(py)
    points = [f"{x:.1f} {y:.1f}".replace(".0", "") for x, y in zip(px[known], py[known], strict=True)]
    return "M" + " ".join(points) + "h0" * (len(points) == 1) if points else ""
