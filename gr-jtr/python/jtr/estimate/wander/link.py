"""One link's filter in a world with faults: it gates rows, finds clock steps, and starts again when it is lost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from jtr.estimate.wander.kalman import Filter
from jtr.estimate.wander.noise import Noise, everyday_noise, misfit_given, path_posterior
from jtr.estimate.wander.series import LONG_GAP, Row, cold_start

GATE, _STRICT_GATE = 5.5, 4.0  # deviations; the second for the rows that a filter starts from
_GROSS = 60.0  # a surprise beyond this is a fault, and says nothing about the model
_STEP = 12.0  # a jump of fewer deviations may be wander
_SUDDEN_S = 0.1  # in less time than this, no change of pace shows
# A motor that starts beside a crystal makes it lurch. With packets each way, that cannot pass for motion.
_LURCH = 100.0  # times the everyday wander's variance
COLD_ROWS = 6  # four unknowns and two checks
_HASTY_MPS = 10.0  # among so few rows, a wrong one can pass for a speed above this
STEP_ROWS = 4  # one unknown and three checks
_PENDING_EXCHANGES = 80  # enough to hold two of a direction that is heard far less often
_REFUSALS = 2
_PLAIN, _RARE = 2.5, 0.02  # within so many deviations, a row is no echo if echoes are this rare
_TREND_MEMORY, _TREND_LIMIT = 0.75, 1.3  # a running mean of unit noise passes this once in 2,000 exchanges
_PRECISION = 1e11  # a variance that has grown by more than this would lose its digits in the update

Exchange = Sequence[Row]


@dataclass(frozen=True)
class Relock:
    """The filter took hold again, from its last `exchanges`. `jump_m` is the clock step, or 0 if there was none."""

    kind: Literal["step", "cold"]
    exchanges: int
    jump_m: float


def _is_two_way(exchange: Exchange) -> bool:
    return any(row[2] != exchange[0][2] for row in exchange)


class LinkFilter:
    """Takes exchanges in time order. `state` holds at `time_s`, that of the last row it accepted."""

    def __init__(self, noise: Noise, spacing_s: float, speed_mps: float) -> None:
        self.noise, self._everyday, self._speed_mps = noise, everyday_noise(speed_mps), speed_mps
        self.spacing_s = spacing_s
        self.state: Filter | None = None
        self.time_s = math.nan
        self.heard_s = {1.0: math.nan, -1.0: math.nan}  # last accepted row of each direction
        self.pending: list[Exchange] = []  # what has come since, and does not fit
        self.relock: Relock | None = None  # set by the exchange that brought it about
        self.strained = 0  # how often the data have outrun the model
        self.path_error_m = 0.0
        self._known_step = False
        self._trend = [0.0, 0.0]
        self._refused: dict[float, int] = {}  # exchanges running in which no row of a direction fitted

    def clock_stepped(self) -> None:
        """Be told of a step before the next exchange."""
        self._known_step = True
        self.pending = []

    def feed(self, exchange: Exchange) -> list[bool]:
        """Take an exchange, and say which of its rows were accepted."""
        self.relock = None
        if self.state is not None and not self._known_step and (noise := self._noise_until(exchange)):
            if len(exchange) == 1 and self._take_plain_row(self.state, exchange[0]):
                return [True]
            state = self.state.copy()
            verdicts, surprises = self._take(state, self.time_s, exchange, noise)
            if not all(verdicts) and exchange[0][0] - self.time_s > _SUDDEN_S:
                state, verdicts = self._reconsider(exchange) or (state, verdicts)
            fits = not self._is_one_sided(exchange, verdicts) and 2 * sum(verdicts) >= len(verdicts)
            if fits:
                self._adopt(state, [exchange], verdicts)
            self._watch_trend(exchange, surprises)
            self.strained += GATE < max(map(abs, surprises)) < _GROSS
            if fits:
                return verdicts
        self.pending = [*self.pending[1 - _PENDING_EXCHANGES :], exchange]
        return [self._retry_after_step() or self._retry_cold()] * len(exchange)

    def _take_plain_row(self, before: Filter, row: Row) -> bool:
        """Take a lone row that needs no excuse, which is nearly all of a broadcast network's, by the shortest way."""
        if self._refused or self.noise.path or self.noise.echo_share > _RARE:
            return False
        (time_s, gap_m, direction, weight), noise, state = row, self.noise, before.copy()
        state.advance(time_s - self.time_s, noise)
        surprise, variance, _ = state.innovation(gap_m, direction, noise.stamp * weight)
        if not surprise * surprise < _PLAIN**2 * variance:
            return False
        state.observe_alone(direction, surprise, 1 / variance)
        self.state, self.time_s, self.heard_s[direction], self.path_error_m = state, time_s, time_s, 0.0
        if self.pending:
            self.pending = []
        size = surprise / math.sqrt(variance)
        self._follow_trend(size, size * direction, weight)
        return True

    def _noise_until(self, exchange: Exchange) -> Noise | None:
        """Return the noise by which to predict an exchange, unless the silence before it was too long."""
        if self._can_reach(exchange[0][0]):
            return self.noise
        # What was learned within a burst says little of the silence, but packets each way need only the skew.
        noise = self.noise.at_least(self._everyday)._replace(path=self.noise.path)
        spread = noise.clock_spread(gap_s := abs(exchange[0][0] - self.time_s)) + noise.range_spread(gap_s)
        return noise if _is_two_way(exchange) and spread < _PRECISION * noise.stamp else None

    def _can_reach(self, time_s: float) -> bool:
        gap_s = abs(time_s - self.time_s)
        if gap_s < 4 * self.spacing_s:
            return True
        return gap_s < LONG_GAP * self.spacing_s and self.noise.clock_spread(gap_s) < _PRECISION * self.noise.stamp

    def _is_one_sided(self, exchange: Exchange, verdicts: list[bool]) -> bool:
        """Say whether a direction keeps being refused. The other alone would hold the filter to a wrong range."""
        if not self._refused and all(verdicts):
            return False
        accepted = {row[2] for row, verdict in zip(exchange, verdicts, strict=True) if verdict}
        for direction in {row[2] for row in exchange}:
            count = self._refused.pop(direction, 0) + 1
            if direction not in accepted:
                self._refused[direction] = count
        return max(self._refused.values(), default=0) >= _REFUSALS

    def _reconsider(self, exchange: Exchange) -> tuple[Filter, list[bool]] | None:
        """Try again with everyday noise: a link that has been quiet may start to move, or meet its first echo."""
        assert self.state is not None
        state, two_way = self.state.copy(), _is_two_way(exchange)
        noise = self.noise.at_least(self._everyday.sudden(exchange[0][0] - self.time_s, _LURCH if two_way else 1.0))
        noise = noise._replace(path=self.noise.path, echo_share=0.4, echo=max(noise.echo, 2 * noise.path))
        verdicts, _ = self._take(state, self.time_s, exchange, noise)
        return (state, verdicts) if all(verdicts) else None

    def _take(self, state: Filter, time_s: float, exchange: Exchange, noise: Noise) -> tuple[list[bool], list[float]]:
        """Run one exchange through `state`; return the verdicts, and each row's surprise in deviations."""
        with_echoes = noise.path_variance()
        verdicts: list[bool] = []
        surprises = []
        for row_time_s, gap_m, direction, weight in exchange:
            state.advance(row_time_s - time_s, noise, bool(verdicts))
            time_s = row_time_s
            surprise, variance, exposure = state.innovation(gap_m, direction, noise.stamp * weight)
            # Echoes excuse only rows that came late.
            path = with_echoes if state.score * variance + exposure * surprise > 0 else noise.path
            misfit, allowed = misfit_given(state.score, state.information, surprise, variance, exposure, path)
            size = misfit / math.sqrt(allowed) if variance > 0 else math.inf
            verdicts.append(abs(size) < GATE)
            surprises.append(size)
            if verdicts[-1]:
                state.observe(direction, surprise, 1 / variance, exposure)
        if noise.path or noise.echo_share:
            self.path_error_m, doubt, _, _ = path_posterior(state.score, state.information, noise.path_errors())
        else:
            self.path_error_m = doubt = 0.0
        state.close_exchange(self.path_error_m, doubt)
        return verdicts, surprises

    def _adopt(self, state: Filter, exchanges: list[Exchange], verdicts: list[bool]) -> None:
        rows = [row for exchange in exchanges for row in exchange]
        for row, accepted in zip(rows, verdicts, strict=True):
            if accepted:
                self.heard_s[row[2]] = row[0]
        self.state, self.time_s, self.pending, self._known_step = state, rows[-1][0], [], False

    def _watch_trend(self, exchange: Exchange, surprises: list[float]) -> None:
        clock = distance = 0.0
        for row, size in zip(exchange, surprises, strict=True):
            if abs(size) < _GROSS:
                size = max(-3.0, min(3.0, size))
                clock, distance = clock + size, distance + size * row[2]
        scale = 1 / math.sqrt(len(exchange))
        self._follow_trend(clock * scale, distance * scale, exchange[0][3])

    def _follow_trend(self, clock: float, distance: float, weight: float) -> None:
        """Loosen the clock or the range when surprises keep one sign: the model is slower than the world just now."""
        assert self.state is not None
        for chain, evidence in (0, clock), (1, distance):
            trend = self._trend[chain] = _TREND_MEMORY * self._trend[chain] + (1 - _TREND_MEMORY) * evidence
            if abs(trend) > _TREND_LIMIT:
                usual = self.noise.stamp * weight + self.noise.path + self.state.covariance[chain][0]
                self.state.loosen(chain, trend**2 * usual, trend**2 * usual / (3 * self.spacing_s) ** 2)
                self._trend[chain] = 0.5 * trend
                self.strained += 1

    def _latest(self, rows_needed: int, exchanges_each_way: int) -> list[Exchange] | None:
        """Return the fewest pending exchanges, from the end, that hold enough rows."""
        rows, seen = 0, {1.0: 0, -1.0: 0}
        for count, exchange in enumerate(reversed(self.pending), 1):
            rows += len(exchange)
            for direction in {row[2] for row in exchange}:
                seen[direction] += 1
            if rows >= rows_needed and min(seen.values()) >= exchanges_each_way:
                return self.pending[-count:]
        return None

    def _all_fit(self, state: Filter, time_s: float, exchanges: list[Exchange]) -> bool:
        # So few rows cannot vouch for each other if a long echo may excuse any of them.
        noise = self.noise._replace(echo=min(self.noise.echo, 100 * (self.noise.stamp + self.noise.path)))
        for exchange in exchanges:
            if not max(map(abs, self._take(state, time_s, exchange, noise)[1])) < _STRICT_GATE:
                return False
            time_s = exchange[-1][0]
        return True

    def _retry_after_step(self) -> bool:
        """Try the old range and skew with a new offset."""
        exchanges = self._latest(2 if self._known_step else STEP_ROWS, 1)
        if self.state is None or exchanges is None or not self._can_reach(exchanges[0][0][0]):
            return False
        time_s, gap_m, direction, weight = exchanges[0][0]
        state = self.state.copy()
        state.advance(time_s - self.time_s, self.noise)
        jump_m, variance, _ = state.innovation(gap_m, direction, self.noise.stamp * weight)
        wandered = variance + self._everyday.clock_spread(abs(time_s - self.time_s))
        if jump_m**2 < _STEP**2 * wandered and not self._known_step:
            return False
        (offset, skew, drift), distance = state.mean
        # If it was the near clock that stepped, the nodes have moved for longer than it says.
        if (distance[1] * jump_m / self._speed_mps) ** 2 > state.covariance[1][0] + self.noise.stamp * weight:
            return False
        state.mean = ((offset + jump_m, skew, drift), distance)
        state.loosen(0, 1e3 * abs(variance + self.noise.path_variance()))
        if not self._all_fit(state, time_s, exchanges):
            return False
        self._lock(state, Relock("step", len(exchanges), jump_m), exchanges)
        return True

    def _retry_cold(self, rows_needed: int = COLD_ROWS) -> bool:
        """Try with no memory at all."""
        exchanges = self._latest(rows_needed, 2)
        if exchanges is None:
            return False
        rows = [row for exchange in exchanges for row in exchange]
        prior = cold_start(rows, rows[0][0], self.noise)
        if prior is None or not self._all_fit(state := Filter.from_prior(*prior), rows[0][0], exchanges):
            return False
        if abs(state.mean[1][1]) > _HASTY_MPS and len(rows) < 2 * COLD_ROWS:
            return self._retry_cold(2 * COLD_ROWS)
        self.strained += self.state is not None and not self._known_step
        self._lock(state, Relock("cold", len(exchanges), self._jump_to(state, rows[-1][0])), exchanges)
        return True

    def _jump_to(self, state: Filter, time_s: float) -> float:
        """Return the clock step between the old state and a new one, if it is beyond wander and motion."""
        if self.state is None:
            return 0.0
        old = self.state.copy()
        old.advance(time_s - self.time_s, self.noise)
        jump_m, moved_m = (state.mean[chain][0] - old.mean[chain][0] for chain in (0, 1))
        bent_m = (state.mean[0][1] - old.mean[0][1]) * (time_s - self.time_s)
        wandered = self._everyday.clock_spread(abs(time_s - self.time_s))
        doubt_m = math.sqrt(abs(old.covariance[0][0] + state.covariance[0][0]) + wandered)
        return jump_m if self._known_step or abs(jump_m) > _STEP * doubt_m + 2 * abs(moved_m) + 2 * abs(bent_m) else 0.0

    def _lock(self, state: Filter, relock: Relock, exchanges: list[Exchange]) -> None:
        self._adopt(state, exchanges, [True] * sum(map(len, exchanges)))
        self.relock, self._trend, self._refused = relock, [0.0, 0.0], {}
