"""A coarse common time for a log in any order, from clocks that may restart and stamps that may be corrupt.

Each link is cut into pieces within which neither clock jumps by more than some tens of ms. Pieces are then laid on
one time axis, each through a node that it shares with a piece already laid, and steady clocks are preferred.
"""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Time, Times

JUMP_S = 0.02  # smaller steps stay within a piece
_MOST_DRIFT = 3e-3  # of one clock against another, or of a flight time
_MIN_PIECE_ROWS = 3
_OPEN_PIECES = 6
_RIVAL_S = 0.5  # a stamp this far outside a piece may yet be the right one


@dataclass(eq=False)
class Piece:
    """Rows of one link in time order. `readings[side]` is that end's clock at each row, from `epochs[side]`."""

    ends: tuple[int, int]
    segments: tuple[int, int]
    rows: np.ndarray
    epochs: tuple[Time, Time]
    readings: tuple[np.ndarray, np.ndarray]
    time_s: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def span(self, side: int, epoch: Time) -> tuple[float, float]:
        shift = self.epochs[side] - epoch
        return self.readings[side][0] + shift, self.readings[side][-1] + shift

    def overlap_s(self, side: int, other: Piece, other_side: int) -> float:
        """Return how long the two pieces share readings of one clock; negative for a gap."""
        (start, end), (first, last) = self.span(side, self.epochs[side]), other.span(other_side, self.epochs[side])
        return min(end, last) - max(start, first)

    def time_at(self, side: int, readings: np.ndarray, epoch: Time) -> np.ndarray:
        own = self.readings[side]
        lead = self.time_s - own
        if len(own) > 2:  # a median of three keeps one corrupt stamp from bending the map
            own, lead = own[1:-1], np.median([lead[:-2], lead[1:-1], lead[2:]], axis=0)
        wanted = readings + (epoch - self.epochs[side])
        return wanted + np.interp(wanted, np.maximum.accumulate(own), lead)


class Timeline:
    """The pieces of every link, and the coarse time of every row.

    A link's ends are ordered by name. `stamps[side]` holds each row's stamp on that end's clock, and `forward` says
    that end 0 sent. `strays` are the rows of each link that fit no piece; their times may be `doubt_s` wrong.
    """

    def __init__(self, log: ExchangeLog) -> None:
        rank = np.argsort(np.argsort(np.array(log.nodes, dtype=object))).astype(np.int64)
        self.forward = rank[log.tx] < rank[log.rx]
        ends = self._by_side(log.tx, log.rx)
        segments = self._by_side(log.column("tx_segment"), log.column("rx_segment"))
        whole = self._by_side(log.tx_time.whole, log.rx_time.whole)
        fraction = self._by_side(log.tx_time.fraction, log.rx_time.fraction)
        self.stamps = (Times(whole[0], fraction[0]), Times(whole[1], fraction[1]))
        self.links: dict[tuple[int, int], list[Piece]] = {}
        self.strays: dict[tuple[int, int], np.ndarray] = {}

        link = rank[ends[0]] * len(rank) + rank[ends[1]]
        order = np.lexsort((fraction[1], whole[1], fraction[0], whole[0], *segments, link))
        for rows in _groups(order, link):
            pair = (int(ends[0][rows[0]]), int(ends[1][rows[0]]))
            pieces = []
            for part in _groups(rows, *segments):
                pieces += self._cut(pair, (int(segments[0][part[0]]), int(segments[1][part[0]])), part)
            self.links[pair] = pieces
            self.strays[pair] = np.setdiff1d(rows, np.concatenate([piece.rows for piece in pieces]))

        self.time_s = np.full(len(log), np.nan)
        self.doubt_s = np.zeros(len(log))
        _lay_out(self.links, self.time_s)
        for pair, pieces in self.links.items():
            pieces.sort(key=lambda piece: piece.time_s[0])
            if len(self.strays[pair]):
                self._place_strays(pieces, self.strays[pair])

    def _by_side(self, at_tx: np.ndarray, at_rx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.forward, at_tx, at_rx), np.where(self.forward, at_rx, at_tx)

    def _piece(self, pair: tuple[int, int], segments: tuple[int, int], rows: np.ndarray, flight_s: float) -> Piece:
        middle = int(rows[len(rows) // 2])
        epochs = (Time(self.stamps[0].at(middle).whole), Time(self.stamps[1].at(middle).whole))
        far = (self.stamps[1][rows] - epochs[1]) - np.where(self.forward[rows], flight_s, -flight_s)
        return Piece(pair, segments, rows, epochs, (self.stamps[0][rows] - epochs[0], far))

    def _cut(self, pair: tuple[int, int], segments: tuple[int, int], rows: np.ndarray) -> list[Piece]:
        near, far = self._piece(pair, segments, rows, 0.0).readings
        sign = np.where(self.forward[rows], 1.0, -1.0)
        turns = np.flatnonzero(np.diff(sign))
        # With sound the flight itself takes longer than the jumps that we look for.
        flight_s = float(np.median(np.diff(far - near)[turns] * sign[turns + 1])) / 2 if len(turns) > 2 else 0.0
        clusters = _clusters(near, far - near - sign * flight_s, JUMP_S + 4 * abs(flight_s))
        pieces: list[Piece] = []
        for cluster in sorted(clusters, key=len, reverse=True):
            if pieces and len(cluster) < _MIN_PIECE_ROWS:
                break
            piece = self._piece(pair, segments, rows[cluster], flight_s)
            if not any(_is_shadow(piece, larger) for larger in pieces):
                pieces.append(piece)
        return pieces

    def _place_strays(self, pieces: list[Piece], rows: np.ndarray) -> None:
        """One of a stray row's stamps is wrong: take the one that falls within, or nearest to, a piece."""
        times, misses = [], []
        for piece, side in itertools.product(pieces, (0, 1)):
            time_s = piece.time_at(side, self.stamps[side][rows] - piece.epochs[side], piece.epochs[side])
            times.append(np.clip(time_s, piece.time_s[0], piece.time_s[-1]))
            misses.append(np.abs(times[-1] - time_s))
        least = np.min(misses, axis=0)
        self.time_s[rows] = np.array(times)[np.argmin(misses, axis=0), np.arange(len(rows))]
        rivals = (np.abs(times - self.time_s[rows]) + misses) * (np.array(misses) <= least + _RIVAL_S)
        self.doubt_s[rows] = rivals.max(axis=0)


def coarse_times(log: ExchangeLog) -> np.ndarray:
    """Return each row's time in seconds from the first: good to about a flight time, or a small clock step."""
    time_s = Timeline(log).time_s
    return time_s - time_s.min() if len(log) else time_s


def _groups(rows: np.ndarray, *keys: np.ndarray) -> list[np.ndarray]:
    changes = np.any([np.diff(key[rows]) != 0 for key in keys], axis=0)
    return np.split(rows, np.flatnonzero(changes) + 1) if len(rows) else []


def _clusters(time_s: np.ndarray, offset_s: np.ndarray, jump_s: float) -> list[np.ndarray]:
    """Group rows whose clock offset runs on continuously. Groups may interleave, as they do after a restart."""
    breaks = np.flatnonzero(np.abs(np.diff(offset_s)) > jump_s + _MOST_DRIFT * np.diff(time_s)) + 1
    clusters: list[list[int]] = []
    recent: list[list[int]] = []
    for start, stop in itertools.pairwise([0, *breaks.tolist(), len(time_s)]):
        misses = [(abs(offset_s[start] - offset_s[rows[-1]]), k) for k, rows in enumerate(recent)]
        fits = [m for m in misses if m[0] <= jump_s + _MOST_DRIFT * (time_s[start] - time_s[recent[m[1]][-1]])]
        if not fits:
            clusters.append([])
        cluster = recent.pop(min(fits)[1]) if fits else clusters[-1]
        cluster.extend(range(start, stop))
        if len(recent) >= _OPEN_PIECES:
            recent.pop(min(range(_OPEN_PIECES // 2), key=lambda k: len(recent[k])))
        recent.append(cluster)
    return [np.array(rows) for rows in clusters]


def _is_shadow(piece: Piece, larger: Piece) -> bool:
    """Say whether a piece is a thin scatter among another's rows, as stamps with a miscounted wrap are."""
    among = [
        np.diff(np.searchsorted(larger.readings[side], piece.span(side, larger.epochs[side])))[0] for side in (0, 1)
    ]
    return bool(max(among) > 2 * len(piece.rows))


def _unsteadiness(links: dict[tuple[int, int], list[Piece]]) -> dict[int, tuple[float, ...]]:
    """Rank clocks by the share of their links that jump, then by how badly their readings run on across jumps."""
    marks = defaultdict(list)
    for pair, pieces in links.items():
        for side, node in enumerate(pair):
            ordered = sorted(pieces, key=lambda piece: piece.span(side, pieces[0].epochs[side]))
            overlaps = [one.overlap_s(side, other, side) for one, other in itertools.pairwise(ordered)]
            marks[node].append((len(pieces) > 1, sum(max(s, 0.0) for s in overlaps), sum(map(abs, overlaps))))
    return {node: tuple(np.mean(values, axis=0)) for node, values in marks.items()}


def _lay_out(links: dict[tuple[int, int], list[Piece]], time_s: np.ndarray) -> None:
    """Give every piece, and its rows in `time_s`, a time."""
    unsteadiness = _unsteadiness(links)
    pieces = [piece for link in links.values() for piece in link]
    on_clock = defaultdict(list)
    for piece, side in itertools.product(pieces, (0, 1)):
        on_clock[piece.ends[side], piece.segments[side]].append((piece, side))
    guides: dict[tuple[int, int], list[tuple[Piece, int]]] = defaultdict(list)
    offers: list[tuple] = []
    serial = itertools.count()

    def lay(piece: Piece, times: np.ndarray) -> None:
        piece.time_s = time_s[piece.rows] = times
        for side, clock in enumerate(zip(piece.ends, piece.segments, strict=True)):
            length_s = piece.overlap_s(side, piece, side)
            if any(piece.overlap_s(side, *guide) > 0.9 * length_s for guide in guides[clock]):
                continue
            guides[clock].append((piece, side))
            for other, other_side in on_clock[clock]:
                if not len(other.time_s):
                    merit = (unsteadiness[clock[0]], -other.overlap_s(other_side, piece, side), next(serial))
                    heapq.heappush(offers, (merit, other, other_side, piece, side))

    for root in sorted(pieces, key=lambda piece: piece.rows.min()):
        if len(root.time_s):
            continue
        readings = root.readings[int(unsteadiness[root.ends[1]] < unsteadiness[root.ends[0]])]
        # Nothing ties this piece to those laid. If they share a node it comes after them; if not, the file decides.
        earlier = time_s if any(node in root.ends for node, _ in guides) else time_s[: root.rows.min()]
        lay(root, readings - readings[0] + (np.nanmax(earlier) + JUMP_S if np.isfinite(earlier).any() else 0.0))
        while offers:
            _, piece, side, guide, guide_side = heapq.heappop(offers)
            if not len(piece.time_s):
                lay(piece, guide.time_at(guide_side, piece.readings[side], piece.epochs[side]))
