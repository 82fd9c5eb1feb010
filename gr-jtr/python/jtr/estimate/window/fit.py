"""The fit of one window: without its outliers, and with a noise level that outlasts it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jtr.estimate.least_squares.constraints import Constraints, hold_clock
from jtr.estimate.least_squares.fit import Fit
from jtr.estimate.least_squares.links import LinkRows, legendre, reduce_links, runs
from jtr.estimate.least_squares.network import INSTANT_S, Network
from jtr.estimate.least_squares.noise import row_noise
from jtr.estimate.least_squares.order import FIRST_TOP, fit_order, fit_up_to
from jtr.estimate.window.bends import follows_a_bend
from jtr.log.exchanges import ExchangeLog

_SUSPECT, _OUTLIER, _GROSS = 4.0, 8.0, 30.0  # deviations; real radios have long tails, which are best kept
_MOST_ROUNDS, _MOST_PEELED = 60, 0.3
_ENOUGH_DOF = 30
_REMEMBERED_DOF = 100
_STATED_DOF = 4  # how far the log's own sigma_s is trusted before any residual
_ROUNDING_S = 1e-12
_TWO_DEVIATIONS = 0.97725


@dataclass(frozen=True, eq=False)
class WindowFit:
    """`variance` is the noise of a row of unit weight, and `link_variance` the same as each link shows it.

    Both are widened by Student's t, so that two deviations cover 95% even when few residuals show the noise.
    """

    fit: Fit
    rows: LinkRows
    rejected: np.ndarray
    variance: float
    link_variance: np.ndarray

    def truncation_variance(self, link: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the square of what one more term would add to the flight time, less the noise's share of that."""
        fit, factor = self.fit, self.fit.links.factor
        more = (fit.orders < np.minimum(fit.network.steady_order, fit.network.most_order))[link]
        order, lower = np.where(more, fit.orders[link], 0), fit.gradient(link, fit.basis(link, x)).w
        curve = legendre(x, fit.links.top)[order, np.arange(len(x))]
        curve -= (lower * factor[: len(lower), order, link]).sum(axis=0)
        excess = np.maximum(fit.terms(fit.links.top)[order, link] ** 2 - self.link_variance[link], 0.0)
        shown = excess * (more * curve / np.where(more, factor[order, order, link], 1.0)) ** 2
        return shown + more * self._hidden_motion()[link]

    def _hidden_motion(self) -> np.ndarray:
        """A link with no packet to spare cannot show its next term. Return the square of the other links' largest."""
        fit = self.fit
        hidden, half_span_s = np.zeros(len(fit.links)), fit.links.half_span_s
        for order in np.unique(fit.orders[fit.links.rows <= fit.orders + 2]).tolist():
            if (higher := fit.ranged & (fit.orders > order)).any():
                short = (fit.orders == order) & (fit.links.rows <= order + 2)
                stretch = half_span_s[short, None] / half_span_s[higher]
                hidden[short] = np.abs(fit.gamma[order, higher] * stretch**order).max(axis=1) ** 2
        return hidden


class _Trial(NamedTuple):
    fit: Fit
    rows: LinkRows
    rejected: np.ndarray
    noise: np.ndarray


class WindowFitter:
    """Fits one window after another. `roots` gives a network's clocks in the order to prefer them as its time."""

    def __init__(self, order: int | str, pairwise: bool, roots: Callable[[Network], list[int]]) -> None:
        self._order, self._pairwise, self._roots = order, pairwise, roots
        self._orders: dict[tuple[str, str], int] = {}
        self._usual_order = 3
        self._rss, self._dof = 0.0, 0.0

    def fit(self, log: ExchangeLog, barred: np.ndarray, rejected: np.ndarray, fresh: int, *, choose: bool) -> WindowFit:
        """Fit the rows that are not `barred`, starting without those `rejected` before; the last `fresh` are new.

        If the new rows spoil the fit, all are set aside. Suspects are peeled off, worst first, and then the rows
        that the cleaned fit explains are taken back. The orders are chosen anew if `choose`, or if rows were
        set aside, and only on the cleaned rows, since a polynomial would bend to reach an outlier.
        """
        stated = row_noise(log, "sigma")
        noise = np.ones(len(log)) if stated is None else stated / np.median(stated)
        if stated is not None and self._dof == 0:
            self._rss, self._dof = _STATED_DOF * float(np.median(stated)) ** 2, _STATED_DOF
        top = FIRST_TOP if isinstance(self._order, str) else self._order + 1

        def without(left_out: np.ndarray) -> _Trial:
            links, rows = reduce_links(log, top, np.where(barred | left_out, np.inf, noise))
            return _Trial(self._fit(Network(links, self._roots)), rows, left_out, noise)

        trial = without(rejected)
        if self._is_spoiled(trial.fit) and 2 * fresh <= len(log):
            trial = without(rejected | (np.arange(len(log)) >= len(log) - fresh))
        trial = self._peel(trial, without)
        choose |= trial.fit.dof < _STATED_DOF or (trial.rejected != rejected).any()
        if choose and isinstance(self._order, str):
            trial = trial._replace(fit=self._choose(trial.fit.network))
        if (cleared := self._cleared(trial, barred) & ~barred).any():
            trial = without(trial.rejected & ~cleared)
            if self._is_spoiled(trial.fit):
                trial = self._peel(trial, without)
        result = WindowFit(trial.fit, trial.rows, trial.rejected, *self._variances(trial.fit))
        self._remember(trial.fit, fresh / len(log))
        return result

    def _fit_at(self, network: Network) -> Callable[[np.ndarray], Fit]:
        held = Constraints(hold_clock(network.roots[0], "the root"))
        return partial(Fit, network, constraints=held, pairwise=self._pairwise)

    def _fit(self, network: Network) -> Fit:
        """Fit at the orders last chosen."""
        links = network.links
        if not isinstance(self._order, str):
            return self._fit_at(network)(np.full(len(links), self._order))
        orders = np.array([self._orders.get(links.names(link), self._usual_order) for link in range(len(links))])
        return fit_up_to(self._fit_at(network), network, orders, links.rows > 0)

    def _choose(self, network: Network) -> Fit:
        links = network.links
        fit = fit_order(self._fit_at(network), len(links), self._order)
        # A link that took all the terms that its few packets allow may want more as soon as it has more.
        orders = np.where(fit.wanted < network.steady_order, fit.wanted, fit.wanted.max())
        self._orders = {links.names(link): order for link, order in enumerate(orders.tolist())}
        self._usual_order = int(np.median(orders))
        return fit

    def _is_spoiled(self, fit: Fit) -> bool:
        """Say whether the residual is far more than the noise of earlier windows explains."""
        if self._dof < _STATED_DOF or fit.dof < 1:
            return False
        return fit.rss > (4 * fit.dof + _GROSS**2) * self._rss / self._dof + fit.dof * _ROUNDING_S**2

    def _peel(self, trial: _Trial, without: Callable[[np.ndarray], _Trial]) -> _Trial:
        most = trial.rejected.sum() + _MOST_PEELED * len(trial.rejected)
        for _ in range(_MOST_ROUNDS):
            suspects = self._suspects(trial)
            if not suspects.any() or trial.rejected.sum() > most:
                break
            trial = without(trial.rejected | suspects)
        return trial

    def _suspects(self, trial: _Trial) -> np.ndarray:
        """Mark the worst row of each link, if it stands out and is among the worst of all."""
        fit, rows, _, noise = trial
        counted = (rows.weight != 0) & (fit.used | fit.paired)[rows.link]
        if fit.dof < 2:
            return np.zeros(len(noise), dtype=bool)
        size = np.where(counted, np.abs(fit.residuals(rows)) / noise[rows.source], 0.0)
        telling = counted & (fit.links.rows - fit.orders > fit.rank * fit.pairwise)[rows.link]  # the rest fit exactly
        limit_s = _SUSPECT * np.median(size[telling]) / 0.6745 * np.sqrt(telling.sum() / fit.dof)
        if self._dof >= _STATED_DOF:  # among few rows, one outlier makes every residual large
            limit_s = min(limit_s, _OUTLIER * np.sqrt(self._rss / self._dof))
        if size.max() <= max(limit_s, _ROUNDING_S):
            return np.zeros(len(noise), dtype=bool)
        # A row at the edge pulls the fit to itself, so it can look better than the neighbours that it spoils.
        leverage = fit.variance(fit.row_gradient(rows[counted])) / noise[rows.source[counted]] ** 2
        size[counted] /= np.sqrt(np.maximum(1 - leverage, 1e-6))
        limit_s = max(limit_s, 0.7 * size.max())
        size[follows_a_bend(fit, rows, counted)] = 0.0
        worst = np.maximum.reduceat(size, runs(rows.link)[0])[rows.link]
        return rows.in_log_order(counted & _with_exchange(fit, rows, (size == worst) & (size > limit_s)))

    def _cleared(self, trial: _Trial, barred: np.ndarray) -> np.ndarray:
        """Mark those of the rejected rows that the fit does not clearly contradict."""
        fit, cleared = trial.fit, trial.rejected.copy()
        if cleared.any():
            rows = trial.rows[cleared[trial.rows.source]]
            with np.errstate(over="ignore", invalid="ignore"):
                spread = trial.noise[rows.source] ** 2 + fit.variance(fit.row_gradient(rows))
                limit_s = _OUTLIER * np.sqrt(self._variances(fit)[1][rows.link] * spread)
                far = np.abs(fit.residuals(rows)) > np.maximum(limit_s, _ROUNDING_S)
            cleared[rows.source] = ~(far & fit.ranged[rows.link])
        out = (trial.rejected & ~cleared)[trial.rows.source]
        while out.any() and (bent := out & follows_a_bend(fit, trial.rows, ~out & ~barred[trial.rows.source])).any():
            cleared[trial.rows.source[bent]], out = True, out & ~bent
        return cleared

    def _variances(self, fit: Fit) -> tuple[float, np.ndarray]:
        borrowed = min(self._dof, max(_ENOUGH_DOF - fit.dof, 0))
        dof = fit.dof + borrowed
        if dof < (_STATED_DOF if isinstance(self._order, str) else 1):  # choosing an order takes a few more
            return np.nan, np.full(len(fit.links), np.nan)
        variance = (fit.rss + (borrowed and borrowed * self._rss / self._dof)) / dof
        spare = (fit.links.rows - fit.orders) * (fit.used | fit.paired)
        own_dof = spare * fit.dof / max(spare.sum(), 1)
        widening = (stdtrit(dof, _TWO_DEVIATIONS) / 2) ** 2
        return widening * variance, widening * (fit.link_rss + _ENOUGH_DOF * variance) / (own_dof + _ENOUGH_DOF)

    def _remember(self, fit: Fit, share: float) -> None:
        """Count each residual once, though windows overlap; a window that a clock step spoiled counts for little."""
        if fit.dof <= 0:
            return
        variance = fit.rss / fit.dof
        if self._dof >= _STATED_DOF:
            variance = min(variance, 25 * self._rss / self._dof + _ROUNDING_S**2)
        self._rss, self._dof = self._rss + share * fit.dof * variance, self._dof + share * fit.dof
        kept = min(_REMEMBERED_DOF / max(self._dof, 1), 1.0)
        self._rss, self._dof = kept * self._rss, kept * self._dof


def _with_exchange(fit: Fit, rows: LinkRows, marked: np.ndarray) -> np.ndarray:
    """Also mark the other packets of each marked row's exchange. A range can bend to fit half an exchange exactly."""
    time_s, wider = rows.x * fit.links.half_span_s[rows.link], marked.copy()
    for apart in (1, 2):
        close = (rows.link[apart:] == rows.link[:-apart]) & (np.abs(time_s[apart:] - time_s[:-apart]) < INSTANT_S)
        wider[apart:] |= close & marked[:-apart]
        wider[:-apart] |= close & marked[apart:]
    return wider
