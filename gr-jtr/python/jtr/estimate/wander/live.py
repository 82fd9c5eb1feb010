"""Tracks a stream of rows as they come, in constant memory. A row's result rests on no row after its own exchange."""

from __future__ import annotations

import math
import warnings
from collections import deque

import numpy as np

from jtr.errors import JtrWarning
from jtr.estimate.arrival_order import ArrivalOrder
from jtr.estimate.track_result import STATUS_DTYPE, ClockReport, Track, clock_table
from jtr.estimate.wander.learn import Learner
from jtr.estimate.wander.live_link import KEPT_EXCHANGES, LiveLink, OpenExchange, Reading, Result
from jtr.estimate.wander.network import Network
from jtr.estimate.wander.sampling import ENOUGH_EVIDENCE, MOST_LINKS, measure_textures, take_samples
from jtr.estimate.wander.series import EXCHANGE_S, Texture, row_weights, stated_sigmas
from jtr.estimate.wander.settings import CLOCK_INTERVAL_S, WanderSettings
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times

_CLOSE_S = 3 * EXCHANGE_S
_MOST_ROWS_BETWEEN_FITS = 4096  # for each link
_STEPS_A_FIT = 600  # rows times passes: young links are short, and their fit has furthest to go
_FEWEST_EXCHANGES = 3
_MOST_ROWS_AT_ONCE = 1024
_NO_TIME = (0, math.nan)
_DOUBTED, _YOUNG = 20, 60  # times the stated noise; comparisons on a link
_REFERENCE_PATIENCE = 10  # ticks to wait for the first-named node before taking another


class LiveWander:
    def __init__(self, settings: WanderSettings) -> None:
        self._settings, self._speed_mps = settings, settings.known.speed_mps
        self._slack_s = 4e3 / self._speed_mps  # the longest flight that coarse time allows for
        self._order, self._now_s = ArrivalOrder(0.005 + self._slack_s), 0.0
        self._learner = Learner(settings.known, cautious=True)
        self._network: Network | None = None
        self._numbers: dict[str, int] = {}
        self._names: list[str] = []
        self._links: dict[tuple[int, int], LiveLink] = {}
        self._open: deque[OpenExchange] = deque()
        self._results: deque[Result] = deque()
        self._reports: list[ClockReport] = []
        self._rows = self._fitted_at = self._fits = self._waited = 0
        self._warned = False
        self._next_check, self._first_sigma_s = 8, math.nan
        self._strain: dict[tuple[int, int], int] = {}
        self._tick_s, self._latest_s = -math.inf, 0.0
        self._interval_s = settings.clock_interval_s or CLOCK_INTERVAL_S

    def push(self, log: ExchangeLog) -> Track:
        if len(log) > _MOST_ROWS_AT_ONCE:  # results that wait as objects are costly to hold
            starts = range(0, len(log), _MOST_ROWS_AT_ONCE)
            return Track.concatenate([self.push(log[start : start + _MOST_ROWS_AT_ONCE]) for start in starts])
        numbers = np.array([self._number(name) for name in log.nodes], dtype=int)
        sigma_s = stated_sigmas(log, self._settings.known)
        if math.isnan(self._first_sigma_s):
            self._first_sigma_s = next(iter(sigma_s[np.isfinite(sigma_s)]), math.nan)
        columns = (
            *(numbers[end] for end in (log.tx, log.rx)),
            *(part for times in (log.tx_time, log.rx_time) for part in (times.whole, times.fraction)),
            *(log.column(name) for name in ("tx_segment", "rx_segment")),
            row_weights(sigma_s, self._first_sigma_s),
        )
        for row in zip(*(column.tolist() for column in columns), strict=True):
            self._take(*row)
        return self._finished()

    def flush(self) -> Track:
        while self._open:
            self._open.popleft().link.close()
        return self._finished()

    def clocks(self) -> list[ClockReport]:
        return [clock.report(node) for node, clock in sorted(self._network.clocks.items())] if self._network else []

    def _number(self, name: str) -> int:
        if name not in self._numbers:
            self._numbers[name] = len(self._names)
            self._names.append(name)
        return self._numbers[name]

    def _take(
        self, tx: int, rx: int, tx_whole: int, tx_part: float, rx_whole: int, rx_part: float, *rest: float
    ) -> None:
        tx_label, rx_label, weight = int(rest[0]), int(rest[1]), rest[2]
        sent, heard = (self._names[tx], tx_label, tx_whole, tx_part), (self._names[rx], rx_label, rx_whole, rx_part)
        now_s = self._now_s = self._order.place_row(sent, heard)[0]
        while self._open and not -1.0 < now_s - self._open[0].now_s <= _CLOSE_S:
            if (exchange := self._open.popleft()).link.open is exchange:
                exchange.link.close()
        self._rows += 1
        if self._rows >= self._next_check:
            self._consider_fit()
        if now_s >= self._tick_s + self._interval_s:
            self._tick(now_s)
        self._watch_order(now_s)

        forward = sent[0] < heard[0]
        pair = (tx, rx) if forward else (rx, tx)
        link = self._links.get(pair) or self._new_link(pair)
        result = Result(tx, rx, *self._time_and_scale(tx, tx_whole, tx_part, pair[1], now_s))
        self._results.append(result)
        if forward:
            opened = link.add(
                (tx_whole, tx_part), (rx_whole, rx_part), (tx_label, rx_label), (1.0, weight), now_s, result
            )
        else:
            opened = link.add(
                (rx_whole, rx_part), (tx_whole, tx_part), (rx_label, tx_label), (-1.0, weight), now_s, result
            )
        if opened:
            self._open.append(opened)

    def _new_link(self, pair: tuple[int, int]) -> LiveLink:
        link = self._links[pair] = LiveLink((self._names[pair[0]], self._names[pair[1]]), self._speed_mps)
        if noise := self._learner.noise(pair):
            spacings = [other.filter.spacing_s for other in self._links.values() if other.filter]
            link.revise(noise, max(spacings[:50], default=1.0), 1.5)
        return link

    def _watch_order(self, now_s: float) -> None:
        if now_s > self._latest_s - 1.0 - 2 * self._interval_s:
            self._latest_s = max(now_s, self._latest_s)
            return
        self._latest_s = self._tick_s = now_s
        if not self._warned:
            self._warned = True
            advice = "causal tracking takes rows as they come; sort the log, or leave out --causal"
            warnings.warn(f"the rows are not in time order (near row {self._rows}): {advice}", JtrWarning, stacklevel=2)

    def _time_and_scale(self, tx: int, whole: int, part: float, far: int, now_s: float) -> tuple[Reading, float]:
        if self._network is None:
            return _NO_TIME, math.nan
        clock, far_clock = self._network.clocks.get(self._names[tx]), self._network.clocks.get(self._names[far])
        scale = 1 / (1 + far_clock.skew) if far_clock else math.nan
        if clock:
            since_s = ((whole - clock.reading.whole) + (part - clock.reading.fraction)) / (1 + clock.skew)
            if abs(since_s - (now_s - clock.coarse_s)) < 0.05 + self._slack_s:
                return (clock.time.whole, clock.time.fraction + since_s), scale
        rough = self._network.rough_time(now_s)
        return (rough.whole, rough.fraction) if rough else _NO_TIME, scale

    def _tick(self, now_s: float) -> None:
        self._tick_s = now_s
        sightings = [sighting for link in self._links.values() if (sighting := link.sighting(now_s))]
        if self._network is None:
            seen = {node for sighting in sightings for node in sighting.ends}
            self._waited += bool(seen)
            reference = self._settings.reference
            if reference is None and seen:
                heard = seen if self._waited > _REFERENCE_PATIENCE else [link.ends[0] for link in self._links.values()]
                reference = min(heard)
            if reference is None or reference not in seen:
                return
            self._network = Network(reference, pairwise=self._settings.pairwise)
        self._reports += [clock.report(node) for node, clock in sorted(self._network.update(sightings, now_s).items())]

    def _consider_fit(self) -> None:
        """Fit again whenever the rows have doubled, and sooner for links that the present fit does not suit."""
        count, since = len(self._links), self._rows - self._fitted_at
        usual = min(self._fitted_at, _MOST_ROWS_BETWEEN_FITS * count)
        self._next_check = self._rows + max(2, min(self._rows // 6, 8 * count))
        troubled = [pair for pair, link in self._links.items() if self._is_troubled(pair, link, since / count)]
        if since >= usual or (troubled and since >= min(usual / 3, 24 * count)):
            self._fit(troubled)

    def _is_troubled(self, pair: tuple[int, int], link: LiveLink, rows_since: float) -> bool:
        if link.filter is None:
            return False
        return link.is_lost() or link.filter.strained - self._strain.get(pair, 0) > 2 + rows_since / 40

    def _fit(self, troubled: list[tuple[int, int]]) -> None:
        pairs = [pair for pair, link in self._links.items() if link.kept() >= _FEWEST_EXCHANGES]
        if not pairs:
            return
        turn = self._fits * MOST_LINKS % len(pairs)
        chosen = list(dict.fromkeys(troubled[: MOST_LINKS // 2] + pairs[turn:] + pairs[:turn]))[:MOST_LINKS]
        series = {pair: self._links[pair].series() for pair in chosen}
        textures = measure_textures(series, self._speed_mps)
        evidence = sum(texture.evidence for texture in textures.values())
        if not self._is_enough(list(textures.values()), evidence):
            return
        samples = take_samples({p: (series[p], t) for p, t in textures.items()}, self._learner, 3 * KEPT_EXCHANGES)
        if not samples:
            return
        for pair in troubled:
            if pair in samples:
                self._learner.doubt(pair, textures[pair].ceiling)
        longest = max(len(stretch) for sample in samples.values() for stretch in sample.stretches)
        self._learner.refine(samples, min(max(_STEPS_A_FIT // longest, 2 + bool(troubled)), 8))
        self._fits, self._fitted_at = self._fits + 1, self._rows

        usual_s = float(np.median([texture.spacing_s for texture in textures.values()]))
        finest_m = math.sqrt(np.quantile([texture.ceiling.stamp for texture in textures.values()], 0.25))
        row_noise_m = float(np.fmin(2 * self._first_sigma_s * self._speed_mps, finest_m))
        for pair, link in self._links.items():
            link.row_noise_m = row_noise_m
            spacing_s = link.filter.spacing_s if link.filter else usual_s
            noise = self._learner.noise(pair)
            assert noise is not None
            link.revise(noise, textures[pair].spacing_s if pair in textures else spacing_s, math.sqrt(1 + 6 / evidence))
            self._strain[pair] = link.filter.strained if link.filter else 0

    def _is_enough(self, textures: list[Texture], evidence: int) -> bool:
        """Say whether there are rows enough to tell noise from faults. Where they come fast, waiting costs little."""
        if evidence < (4 if self._now_s > 1.0 else ENOUGH_EVIDENCE):
            return False
        if self._now_s < 1.0 and evidence < 8 * len(textures) and any(t.rough.any() for t in textures):
            return False
        # A few lost samples can make a young link look far rougher than its stamps say.
        roughness_m = math.sqrt(np.median([texture.ceiling.stamp for texture in textures]))
        return evidence >= _YOUNG * len(textures) or not roughness_m > _DOUBTED * self._first_sigma_s * self._speed_mps

    def _finished(self) -> Track:
        done = []
        while self._results and self._results[0].status:
            done.append(self._results.popleft())
        table = [(r.tx, r.rx, r.range_m, r.range_std_m, r.range_rate_mps, r.residual_s) for r in done]
        tx, rx, range_m, std_m, rate_mps, residual_s = np.array(table).reshape(-1, 6).T
        time = Times([r.time[0] for r in done], [r.time[1] for r in done])
        status = np.array([r.status for r in done], dtype=STATUS_DTYPE)
        clocks, self._reports = clock_table(self._reports), []
        ends = tx.astype(np.int32), rx.astype(np.int32)
        return Track(tuple(self._names), *ends, time, range_m, std_m, rate_mps, residual_s, status, clocks)
