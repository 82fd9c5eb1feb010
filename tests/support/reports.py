"""A made-up track for reports, and a reader of their pages."""

import itertools
from html.parser import HTMLParser

import numpy as np

from jtr.estimate.tracking.result import ClockTable, Track
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times

HOSTILE = [
    "<script>document.title='ran'</script>",
    '"><img src=x onerror=alert(1)>',
    "</svg></style>&amp;",
    "=1\x1b[2J",
]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), []
        self.feed(html)

    def handle_starttag(self, name, attributes):
        self.tags.append(name)
        self.attributes |= set(attributes)

    def handle_data(self, data):
        self.text.append(data)

    def figure(self, name):
        return self.text[self.text.index(name) + 1]


def network(names, rounds):
    """A full mesh of still nodes, and a track that is 10 cm too long, with one rejected row and one clock step."""
    rng = np.random.default_rng(0)
    tx, rx = np.tile(np.array(list(itertools.permutations(range(len(names)), 2))).T, rounds)
    time = Times(1_700_000_000, np.linspace(0, 60, len(tx)))
    log = ExchangeLog(tuple(names), tx, rx, time, time + 1e-7)
    places = rng.uniform(0, 100, (len(names), 2))
    truth_m, ones = np.linalg.norm(places[tx] - places[rx], axis=1), np.ones(len(tx))
    segment = ((tx == 1) & (np.arange(len(tx)) > len(tx) / 2)).astype(int)
    clocks = ClockTable(log.nodes, tx, time, segment, Times(0, rng.normal(0, 1e-9, len(tx))), ones, ones, ones)
    status = np.where(np.arange(len(tx)) == 1, "outlier", "ok")
    residual_s = rng.normal(0, 1e-10, len(tx))
    return (
        log,
        Track(log.nodes, tx, rx, time, truth_m + 0.1, 0.06 * ones, 0 * ones, residual_s, status, clocks),
        truth_m,
    )


def line(figure, label):
    (found,) = (one for axes in figure.axes for one in axes.lines if one.get_label() == label)
    return found.get_xydata().T
