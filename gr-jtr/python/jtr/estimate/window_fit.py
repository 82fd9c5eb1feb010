"""The fit of one window: without its outliers, and with a noise level that outlasts it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtrit

from jtr.estimate.constraints import Constraints, hold_clock
from jtr.estimate.fit import Fit
from jtr.estimate.links import LinkRows, LinkSummaries, reduce_links, runs
from jtr.estimate.network import Network
from jtr.estimate.noise import row_noise
from jtr.estimate.order import FIRST_TOP, fit_order
from jtr.log.exchanges import ExchangeLog

_SUSPECT, _OUTLIER = 3.5, 6.0  # deviations
_MOST_ROUNDS = 30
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


class WindowFitter:
    """Fits one window after another. `roots` gives a network's clocks in the order to prefer them as its time."""

    def __init__(self, order: int | str, pairwise: bool, roots: Callable[[Network], list[int]]) -> None:
        self._order, self._pairwise, self._roots = order, pairwise, roots
        self._orders: dict[tuple[str, str], int] = {}
        self._rss, self._dof = 0.0, 0.0

    def fit(self, log: ExchangeLog, barred: np.ndarray, rejected: np.ndarray, fresh: int, *, choose: bool) -> WindowFit:
        """Fit the rows that are not `barred`, starting without those `rejected` before; `fresh` rows are new.

        Suspects are peeled off, worst first, and then those that the cleaned fit explains are taken back.
        The orders are chosen anew only if `choose`.
        """
        stated = row_noise(log, "sigma")
        noise = np.ones(len(log)) if stated is None else stated / np.median(stated)
        if stated is not None and self._dof == 0:
            self._rss, self._dof = _STATED_DOF * float(np.median(stated)) ** 2, _STATED_DOF

        def without(left_out: np.ndarray, choose: bool) -> tuple[Fit, LinkRows]:
            top = FIRST_TOP if isinstance(self._order, str) else self._order
            links, rows = reduce_links(log, top, np.where(barred | left_out, np.inf, noise))
            return self._fit(links, choose), rows

        fit, rows = without(rejected, choose)
        for _ in range(_MOST_ROUNDS):
            if not len(suspects := self._suspects(fit, rows, noise)):
                break
            rejected = rejected.copy()
            rejected[suspects] = True
            fit, rows = without(rejected, choose)
        if len(cleared := self._cleared(fit, rows[(rejected & ~barred)[rows.source]], noise)):
            rejected = rejected.copy()
            rejected[cleared] = False
            fit, rows = without(rejected, choose)
        result = WindowFit(fit, rows, rejected, *self._variances(fit))
        self._remember(fit, min(fresh / len(log), 1.0))
        return result

    def _fit(self, links: LinkSummaries, choose: bool) -> Fit:
        network = Network(links, self._roots)
        held = Constraints(hold_clock(network.roots[0], "the root"))
        fit_at = partial(Fit, network, constraints=held, pairwise=self._pairwise)
        if not isinstance(self._order, str):
            return fit_order(fit_at, len(links), self._order)
        names = [links.names(link) for link in range(len(links))]
        if not choose and all(name in self._orders for name in names):
            return fit_at(np.clip([self._orders[name] for name in names], 1, np.maximum(network.most_order, 1)))
        fit = fit_order(fit_at, len(links), self._order)
        self._orders = dict(zip(names, fit.orders.tolist(), strict=True))
        return fit

    def _suspects(self, fit: Fit, rows: LinkRows, noise: np.ndarray) -> np.ndarray:
        """Return the worst row of each link, if it stands out and is among the worst of all."""
        used = fit.links.rows[fit.used | fit.paired].sum()
        if fit.dof < 2 or fit.links.rows.sum() < 0.6 * len(rows.x):
            return np.zeros(0, dtype=int)
        counted = (rows.weight != 0) & (fit.used | fit.paired)[rows.link]
        size = np.where(counted, np.abs(fit.residuals(rows)) / noise[rows.source], 0.0)
        limit_s = _SUSPECT * np.median(size[counted]) / 0.6745 * np.sqrt(used / fit.dof)
        if self._dof >= _STATED_DOF:  # among few rows, one outlier makes every residual large
            limit_s = min(limit_s, _OUTLIER * np.sqrt(self._rss / self._dof))
        worst = np.maximum.reduceat(size, runs(rows.link)[0])[rows.link]
        found = np.flatnonzero((size == worst) & (size > max(limit_s, size.max() / 2, _ROUNDING_S)))
        return rows.source[found]

    def _cleared(self, fit: Fit, rows: LinkRows, noise: np.ndarray) -> np.ndarray:
        """Return those of the rejected rows that the fit does not clearly contradict."""
        if len(rows.x) == 0:
            return rows.source
        with np.errstate(over="ignore", invalid="ignore"):
            spread = self._variances(fit)[1][rows.link] * (
                noise[rows.source] ** 2 + fit.variance(fit.row_gradient(rows))
            )
            far = np.abs(fit.residuals(rows)) > np.maximum(_OUTLIER * np.sqrt(spread), _ROUNDING_S)
        return rows.source[~(far & fit.ranged[rows.link])]

    def _variances(self, fit: Fit) -> tuple[float, np.ndarray]:
        borrowed = min(self._dof, max(_ENOUGH_DOF - fit.dof, 0))
        dof = fit.dof + borrowed
        if dof < 1:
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
