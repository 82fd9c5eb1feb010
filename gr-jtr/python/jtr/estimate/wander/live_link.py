"""One link of a live stream: gathers rows into exchanges, feeds its filter, and says what each row gets."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from jtr.estimate.wander.link import Exchange, LinkFilter
from jtr.estimate.wander.network import Sighting
from jtr.estimate.wander.noise import Noise
from jtr.estimate.wander.series import EXCHANGE_S, Row, Series, at_departure, straight_fit
from jtr.estimate.wander.settings import REACH, VAGUE
from jtr.log.time import Time

KEPT_EXCHANGES = 192  # to learn from
_YOUNG_EXCHANGES = 40  # a link with no more than these is filtered afresh when its noise is revised
_COASTED_ROWS = 4
_QUICK_S = 0.15  # with exchanges this frequent, it costs little to wait for more
_USUAL_SKEW = 3e-5
_PLAINLY_WRONG_S = 1.0
_PATIENCE = 1.1  # by which a link's usual deviation may grow with each exchange
_PLAIN_NOISE_M, _PLAIN_RATE_MPS = 0.25, 3.0  # assumed of a link about which nothing has been learned
_RESTART_ROWS, _LATE_ROWS = 3, 16

Reading = tuple[int, float]


@dataclass(slots=True)
class Result:
    """What one row gets; `status` is empty until its exchange has closed."""

    tx: int
    rx: int
    time: Reading  # network time; its fraction is NaN until there is one
    scale: float  # from the far clock's metres to the network's; NaN until that clock is known
    range_m: float = math.nan
    range_std_m: float = math.nan
    range_rate_mps: float = math.nan
    residual_s: float = math.nan
    status: str = ""

    def give(self, range_m: float, std_m: float, rate_mps: float = math.nan) -> None:
        self.range_rate_mps = rate_mps
        if math.isnan(self.scale):
            self.range_m, self.range_std_m = range_m, math.hypot(std_m, _USUAL_SKEW * range_m)
        else:
            self.range_m, self.range_std_m = range_m * self.scale, std_m


@dataclass(slots=True, eq=False)
class OpenExchange:
    link: LiveLink
    now_s: float
    after_step: bool
    rows: list[Row] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    repeats: tuple[tuple[Result, Result], ...] = ()  # of a row that was logged twice, and of its first copy


class LiveLink:
    def __init__(self, ends: tuple[str, str], speed_mps: float) -> None:
        self.ends, self._speed_mps = ends, speed_mps
        self.filter: LinkFilter | None = None
        self.open: OpenExchange | None = None
        self.last_s = -math.inf  # coarse time of the latest row
        self._restart_s = 1 + 2e4 / speed_mps  # a gap that changes by more is no matter of range
        self._kept: deque[tuple[Exchange, bool]] = deque(maxlen=KEPT_EXCHANGES)
        self._revision: tuple[Noise, float, float] | None = None
        self._widening = 1.0
        self.row_noise_m = math.inf  # as the steadier links show it, or as the log states it
        self._labels: tuple[int, int] | None = None
        self._near_epoch, self._near_shift_s, self._whole_gap_s = 0, 0.0, 0
        self._time_s = self._gap_s = 0.0
        self._odd: list[float] = []
        self._late = 0
        self._run, self._since_s, self._until_s, self._good_std_m = 0, math.nan, math.nan, 0.0
        self._lead_s = 0.0  # of the filter's time over coarse time
        self._stepping = False

    def revise(self, noise: Noise, spacing_s: float, widening: float) -> None:
        """Use this noise from the next exchange on, and widen deviations for how little it rests on."""
        self._revision = (noise, spacing_s, widening)

    def kept(self) -> int:
        """Return how many exchanges there are to learn from."""
        return len(self._kept)

    def is_lost(self) -> bool:
        """Say whether rows keep coming both ways, and the filter cannot take hold of them."""
        pending = self.filter.pending if self.filter else []
        return all(sum(row[2] == way for rows in pending for row in rows) > 6 for way in (1.0, -1.0))

    def series(self) -> Series:
        rows = [(*row, stepped and not k) for exchange, stepped in self._kept for k, row in enumerate(exchange)]
        time_s, gap_m, direction, weight, stepped = np.array(rows).reshape(-1, 5).T
        return Series(time_s, gap_m, direction, weight, stepped > 0, np.ones(len(rows), dtype=bool))

    def add(
        self,
        near: Reading,
        far: Reading,
        labels: tuple[int, int],
        row: tuple[float, float],
        now_s: float,
        result: Result,
    ) -> OpenExchange | None:
        """Take a row (its direction and weight); return its exchange if it opens one."""
        if (
            now_s < self.last_s - max(0.5, 2 * self.filter.spacing_s if self.filter else 0.0)
            and self._late < _LATE_ROWS
        ):
            self._late += 1
            result.status = "late"
            return None
        gap_s = (far[0] - near[0] - self._whole_gap_s) + (far[1] - near[1])
        fresh = labels != self._labels or self._late == _LATE_ROWS
        if not fresh and abs(gap_s - self._gap_s) > self._restart_s + 0.1 * abs(now_s - self.last_s):
            self._odd = [*(s for s in self._odd if abs(s - gap_s) < self._restart_s), gap_s]
            if len(self._odd) < _RESTART_ROWS:
                self._coast(result, now_s + self._lead_s, math.inf, len(self._odd))
                return None
            fresh = True
        if fresh:
            self._rebase(near, far, labels, now_s)
            gap_s = far[1] - near[1]
        time_s = (near[0] - self._near_epoch) + near[1] + self._near_shift_s
        self._odd, self._late, self._time_s, self._gap_s = [], 0, time_s, gap_s
        self.last_s = now_s if fresh else max(now_s, self.last_s)

        opened = None
        if self.open is None or fresh or not all(abs(time_s - other[0]) <= EXCHANGE_S for other in self.open.rows):
            self.close()
            self._apply_revision()
            opened = self.open = OpenExchange(self, now_s, fresh and bool(self._kept))
        if (whole_row := (time_s, gap_s * self._speed_mps, *row)) in self.open.rows:
            self.open.repeats += ((result, self.open.results[self.open.rows.index(whole_row)]),)
        else:
            self.open.rows.append(whole_row)
            self.open.results.append(result)
        return opened

    def _rebase(self, near: Reading, far: Reading, labels: tuple[int, int], now_s: float) -> None:
        """After a restart, count from the new readings, and bridge the time between by the coarse clock."""
        self.close()
        elapsed_s = max(now_s - self.last_s, 0.0) if self._kept else 0.0
        self._near_epoch, self._near_shift_s = near[0], self._time_s + elapsed_s - near[1]
        self._whole_gap_s, self._labels, self._stepping = far[0] - near[0], labels, bool(self._kept)

    def _apply_revision(self) -> None:
        if self._revision is None:
            return
        (noise, spacing_s, self._widening), self._revision = self._revision, None
        if self.filter and self.filter.state and (len(self._kept) > _YOUNG_EXCHANGES or self._run or self._stepping):
            self.filter.noise, self.filter.spacing_s = noise, spacing_s
            return
        self.filter = LinkFilter(noise, spacing_s, self._speed_mps)
        for rows, stepped in list(self._kept)[-_YOUNG_EXCHANGES:]:
            if stepped:
                self.filter.clock_stepped()
            self.filter.feed(rows)
        if self._stepping:
            self.filter.clock_stepped()

    def close(self) -> None:
        """Filter the open exchange, if there is one, and finish its rows."""
        exchange, self.open, link = self.open, None, self.filter
        if exchange is None:
            return
        self._kept.append((tuple(exchange.rows), exchange.after_step))  # the garbage collector passes over tuples
        if link and exchange.after_step:
            link.clock_stepped()
        verdicts = link.feed(exchange.rows) if link else []
        if link is None or link.state is None:
            directions = {row[2] for rows, _ in self._kept for row in rows} if len(self._kept) > 8 else {1, -1}
            for result in exchange.results:
                result.status = "starting" if len(directions) == 2 else "oneway"
            self._range_plainly(exchange)
        elif link.pending:
            for row, result in zip(exchange.rows, exchange.results, strict=True):
                self._coast(result, exchange.now_s + self._lead_s, row[1], sum(map(len, link.pending)))
        else:
            self._finish(exchange, link, verdicts)
        for repeat, first in exchange.repeats:
            for name in Result.__slots__:
                setattr(repeat, name, getattr(first, name))

    def _range_plainly(self, exchange: OpenExchange) -> None:
        """Until the filter starts, give the double-sided range of an exchange that the one before bears out."""
        pair = [self._kept[k][0] for k in (-2, -1)] if len(self._kept) > 1 else []
        fits = [fit for rows in pair if (fit := straight_fit(rows, rows[0][0]))]
        if len(fits) < 2:
            return
        change_m = abs(fits[1][2] - fits[0][2])
        if change_m < _PLAIN_NOISE_M * 2 + _PLAIN_RATE_MPS * (pair[1][0][0] - pair[0][0][0]):
            for result in exchange.results:
                result.give(fits[1][2], max(change_m, _PLAIN_NOISE_M))

    def _finish(self, exchange: OpenExchange, link: LinkFilter, verdicts: list[bool]) -> None:
        assert link.state is not None
        stepped = bool(link.relock and link.relock.jump_m) and not math.isnan(self._since_s)
        if stepped or math.isnan(self._since_s):
            self._run, self._since_s = self._run + stepped, exchange.now_s
        self._until_s, self._lead_s, self._stepping = exchange.now_s, exchange.rows[0][0] - exchange.now_s, False
        (offset, skew, _), (distance, rate, _) = link.state.mean
        std_m = math.sqrt(abs(link.state.covariance[1][0]))
        two_way = link.time_s - min(link.heard_s.values()) <= REACH * link.spacing_s
        if all(verdicts):
            usual_m = max(self._good_std_m, self.row_noise_m)
            early = len(self._kept) <= _YOUNG_EXCHANGES and link.spacing_s < _QUICK_S
            most = VAGUE / 3 if early else VAGUE  # so early, faults may have passed for noise
            vouched, self._good_std_m = std_m < most * usual_m, min(std_m, _PATIENCE * usual_m)
        else:
            vouched = std_m < 3 * self._good_std_m
        usual = "oneway" if not two_way else "sparse" if not vouched else ""
        for (time_s, gap_m, direction, weight), accepted, result in zip(
            exchange.rows, verdicts, exchange.results, strict=True
        ):
            range_m = distance + rate * (time_s - link.time_s)
            result.residual_s = (
                direction * (gap_m - offset - skew * (time_s - link.time_s)) - range_m
            ) / self._speed_mps
            echo = link.noise.echo_share and link.path_error_m > 3 * math.sqrt(
                link.noise.path + link.noise.stamp * weight
            )
            result.status = "outlier" if not accepted else usual or ("downweighted" if echo else "ok")
            if two_way and vouched:
                result.give(at_departure(range_m, rate, direction, self._speed_mps), std_m * self._widening, rate)
        if stepped:
            exchange.results[0].status = "step"

    def _coast(self, result: Result, time_s: float, gap_m: float, rejected: int) -> None:
        """Give a rejected row the predicted range, as long as that is still worth having."""
        link, result.status = self.filter, "outlier"
        if link is None or link.state is None:
            return
        if self._stepping or time_s - link.time_s > REACH * link.spacing_s:
            result.status = "starting"
        if rejected > _COASTED_ROWS or time_s - min(link.heard_s.values()) > 4 * link.spacing_s:
            return
        state = link.state.copy()
        state.advance(time_s - link.time_s, link.noise)
        (offset_m, _, _), (range_m, rate_mps, _) = state.mean
        # Either stamp may be the wrong one, unless they are so far apart that it is plain which.
        apart_s = abs(gap_m - offset_m) / self._speed_mps
        moved_m = rate_mps * (apart_s if apart_s < _PLAINLY_WRONG_S else link.spacing_s / 2)
        if (std_m := math.sqrt(abs(state.covariance[1][0]))) < 2 * self._good_std_m and abs(moved_m) < VAGUE * std_m:
            result.give(range_m, math.hypot(std_m * self._widening, moved_m), rate_mps)

    def sighting(self, now_s: float) -> Sighting | None:
        """Return the clocks as predicted for now, unless the link is lost or in doubt."""
        link = self.filter
        if link is None or link.state is None or self._labels is None or self._stepping or len(link.pending) > 1:
            return None
        if len(self._odd) > 1 or not now_s + self._lead_s - min(link.heard_s.values()) <= REACH * link.spacing_s:
            return None
        if math.isnan(self._since_s):
            return None
        time_s, speed = now_s + self._lead_s, self._speed_mps
        (offset_m, skew_mps, _), spread = link.state.clock_after(time_s - link.time_s, link.noise)
        near = Time(self._near_epoch, time_s - self._near_shift_s)
        far = Time(near.whole + self._whole_gap_s, near.fraction + offset_m / speed)
        scale = (self._widening / speed) ** 2
        of_offset, of_skew = abs(spread[0]) * scale, abs(spread[3]) * scale
        span = (self._since_s, self._until_s, link.spacing_s)
        return Sighting(self.ends, (near, far), skew_mps / speed, of_offset, of_skew, self._run, self._labels, *span)
