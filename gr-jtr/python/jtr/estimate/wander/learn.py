"""Learns each link's noise from its rows, by maximum likelihood, with the links pooled so that short ones can borrow.

One pass of the filter scores every link at its present noise and with each parameter nudged. That gives the gradient
and the Fisher information, and so a scoring step. A link may leave the pool as far as its own data insist.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from jtr.estimate.wander.kalman import Filter, path_posterior
from jtr.estimate.wander.lanes import Lanes
from jtr.estimate.wander.noise import KnownNoise, Noise
from jtr.estimate.wander.series import FINEST_S, Series

_AT = {name: index for index, name in enumerate(Noise._fields)}
_ECHO = [_AT["echo_share"], _AT["echo"]]
_NUDGE = 0.02
_SHRINK, _GROW = 1 / 20, 50.0  # the most that one step may do to a parameter
_OUTLIER = 4.0  # deviations beyond which a row's pull fades
_LINK_SPREAD = 0.6  # usual difference between links, in the logarithm of a variance
_ECHO_SHARE = (0.01, 0.45)  # beyond a half, the direct path would be the exception
_SIGNIFICANT = 3.0  # log-likelihood that a cause must earn to be kept


@dataclass(eq=False)
class Sample:
    """Stretches of one link to learn from."""

    stretches: list[Series]
    ceiling: Noise


class Learner:
    """`cautious` keeps every cause at least as strong as the data could hide, as a live filter needs."""

    def __init__(self, known: KnownNoise, *, cautious: bool) -> None:
        self._known = {_AT[name]: value for name, value in known.values().items()}
        self._least_stamp = (FINEST_S * known.speed_mps) ** 2
        self._floor = 0.5 if cautious else 0.01  # information, in a parameter's logarithm, below which it stays
        self._pool: np.ndarray | None = None
        self._links: dict[Hashable, np.ndarray] = {}

    def noise(self, link: Hashable) -> Noise | None:
        values = self._links.get(link, self._pool)
        return None if values is None else Noise(*values.tolist())

    def lenient_noise(self, link: Hashable, ceiling: Noise) -> Noise:
        """Return noise to screen by. It must let through whatever would show the present fit to be too quiet."""
        values = self._links.get(link)
        if values is None:
            return ceiling
        return ceiling._replace(stamp=min(ceiling.stamp, 9 * float(values[_AT["stamp"]]) + 1e-3 * ceiling.stamp))

    def forget(self, link: Hashable) -> None:
        self._links.pop(link, None)

    def doubt(self, link: Hashable, ceiling: Noise) -> None:
        """Move a link halfway up to its ceiling: a fit finds its way down much more surely than up."""
        if (values := self._links.get(link, self._pool)) is not None:
            self._links[link] = self._allowed(np.maximum(values, np.sqrt(values * np.array(ceiling))))

    def refine(self, samples: Mapping[Any, Sample], passes: int) -> None:
        """Take scoring steps until they gain little."""
        batch = _Batch(samples)
        first = self._pool is None
        pool = self._pool
        if pool is None:
            pool = self._allowed(np.exp(np.mean(np.log([sample.ceiling for sample in samples.values()]), axis=0)))
        values = np.array([self._links.get(link, pool) for link in samples])
        free = np.array([k for k in np.flatnonzero(values.min(axis=0) > 0) if k not in self._known], dtype=int)
        best = None
        for count in range(passes if len(free) else 0):
            likelihood, gradient, fisher = batch.slopes(values, free)
            if best is not None and not likelihood > best[0] - 1:
                pool, values = np.sqrt(pool * best[1]), np.sqrt(values * best[2])
                continue
            settled = best is not None and likelihood < best[0] + 0.5
            best = (likelihood, pool, values)
            apart = len(samples) > 1 and not (first and count < 3)
            pool, values = self._step(pool, values, free, gradient, fisher, apart)
            if settled and count > 3 * first:
                break
        self._pool = pool
        self._links.update(zip(samples, values, strict=True))

    def prune(self, samples: Mapping[Any, Sample]) -> None:
        """Drop the causes that the data do not ask for, so that straight clocks and ranges are fitted as straight."""
        batch = _Batch(samples)
        values = np.array([self._links[link] for link in samples])
        causes = [k for k in range(1, len(_AT)) if k not in self._known and k != _AT["echo"]]
        kept = np.ones(len(_AT))
        while causes:
            without = np.array([kept * (np.arange(len(_AT)) != k) for k in [-1, *causes]])
            likelihood = batch.likelihoods(values * without[:, None])[0].sum(axis=(0, 2))
            losses = np.nan_to_num(likelihood[0] - likelihood[1:], nan=np.inf)
            # Causes can stand in for each other, so only those that count for nothing go together.
            idle = np.flatnonzero(losses < 0.1) if losses.min() < 0.1 else [int(np.argmin(losses))]
            if losses.min() > _SIGNIFICANT:
                break
            kept[[causes[k] for k in idle]] = 0
            causes = [k for k, loss in zip(causes, losses, strict=True) if kept[k] and loss < 4 * _SIGNIFICANT]
        kept[_AT["echo"]] = kept[_AT["echo_share"]]
        assert self._pool is not None
        self._pool = self._pool * kept
        self._links = {link: link_values * kept for link, link_values in self._links.items()}

    def _step(
        self,
        pool: np.ndarray,
        values: np.ndarray,
        free: np.ndarray,
        gradient: np.ndarray,
        fisher: np.ndarray,
        apart: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        information = fisher.sum(axis=0)
        lowest = np.clip(np.sqrt(self._floor / np.maximum(np.diag(information), 1e-30)), _SHRINK, 3.0)
        lowest[np.isin(free, _ECHO)] = 0.5
        highest = np.where(np.isin(free, _ECHO), 2.0, _GROW)
        common = _bounded_step(information, gradient.sum(axis=0), lowest, highest)
        pool, values = pool.copy(), values.copy()
        away = np.log(values[:, free] / pool[free])
        if apart:
            stiffness = 4 / (3 * _LINK_SPREAD**2 + away**2)  # Student's t, so that an odd link is let go
            slope = (gradient - fisher @ (common - 1)) * np.minimum(common, 1) - stiffness * away
            own = np.linalg.solve(fisher + stiffness[:, :, None] * np.eye(len(free)), slope[:, :, None])[:, :, 0]
            own = np.where(own > 0, np.log1p(np.clip(own, 0, _GROW)), np.maximum(own, -2.0))
            values[:, free] *= np.exp(own)
            away += own
        values[:, free] *= common
        pool[free] *= common * np.exp(np.median(away, axis=0))
        return self._allowed(pool), self._allowed(values)

    def _allowed(self, values: np.ndarray) -> np.ndarray:
        share = values[..., _AT["echo_share"]]
        values[..., _AT["echo_share"]] = np.where(share > 0, np.clip(share, *_ECHO_SHARE), 0.0)
        values[..., _AT["stamp"]] = np.maximum(values[..., _AT["stamp"]], self._least_stamp)
        for index, value in self._known.items():
            values[..., index] = max(value, self._least_stamp) if index == _AT["stamp"] else value
        return values


def _bounded_step(information: np.ndarray, gradient: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Return the factors, within bounds, that maximise the quadratic model of the likelihood."""
    scale = np.sqrt(np.diag(information) + 1e-12)
    root = np.linalg.cholesky(information / np.outer(scale, scale) + 1e-3 * np.eye(len(scale))).T
    target = np.linalg.solve(root.T, gradient / scale)
    return 1 + lsq_linear(root, target, ((lowest - 1) * scale, (highest - 1) * scale), method="bvls").x / scale


class _Batch:
    """The samples as lanes, to be scored under several noises at once."""

    def __init__(self, samples: Mapping[Any, Sample]) -> None:
        owned = [(k, sample, s) for k, sample in enumerate(samples.values()) for s in sample.stretches]
        self._owner = np.array([k for k, _, _ in owned])
        self._lanes = Lanes([s for _, _, s in owned], [sample.ceiling for _, sample, _ in owned])

    def likelihoods(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For noises of shape (trial, link, parameter), return each row's log-likelihood, surprise and variance."""
        lanes = self._lanes
        noise = Noise(*np.ascontiguousarray(np.moveaxis(values[:, self._owner], 2, 0)))
        prior = noise.path_errors() if noise.echo_share.any() else [(1.0, 0.0, noise.path)]
        path, start = noise.path_variance(), lanes.variance
        state = Filter.from_prior(
            lanes.mean, (start[0], start[1], noise.drift, start[3], noise.rate, noise.acceleration)
        )
        likelihood, misfits, variances = np.empty((3, lanes.rows, *noise.stamp.shape))
        with np.errstate(all="ignore"):  # a hopeless trial may overflow; it then loses every comparison
            for k, (direction, trust, closes) in enumerate(
                zip(lanes.direction, lanes.trust, lanes.closes, strict=True)
            ):
                state.advance(lanes.dt[k], noise)
                lanes.free_offsets(state, k)
                surprise, variance, exposure = state.innovation(
                    lanes.gap_m[k], direction, noise.stamp * lanes.weight[k]
                )
                misfit, allowed = state.misfit(surprise, variance, exposure, path)
                variance = variance + np.maximum(misfit * misfit / _OUTLIER**2 - allowed, 0.0)
                misfits[k], variances[k] = state.misfit(surprise, variance, exposure, noise.path)
                state.observe(direction, surprise, trust / variance, exposure)
                likelihood[k] = -0.5 * trust * (np.log(variance) + surprise * surprise / variance)
                if closes.any():
                    error, doubt, factor, exponent = path_posterior(state.score, state.information, prior)
                    likelihood[k] += closes * (np.log(factor) + exponent)
                    state.close_exchange(closes * error, closes * doubt, 1 - closes)
        return likelihood, misfits, variances

    def slopes(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, and each link's gradient and information for relative changes of `free`."""
        nudges = 1 + _NUDGE * np.vstack([np.zeros(len(_AT)), np.eye(len(_AT))[free]])
        likelihood, misfit, variance = self.likelihoods(values * nudges[:, None])
        with np.errstate(all="ignore"):
            sound = np.isfinite(likelihood).all(axis=(0, 1)) & (variance > 0).all(axis=(0, 1))
            trust = self._lanes.trust[:, None] / _NUDGE
            score = (likelihood[:, 1:] - likelihood[:, :1]) / _NUDGE
            spread = trust * (variance[:, 1:] / variance[:, :1] - 1) * 0.5**0.5
            shift = trust * (misfit[:, 1:] - misfit[:, :1]) / np.sqrt(variance[:, :1])
        # The Gaussian formula for the information does not see the echoes' shape; the scores' own scatter does.
        echo = np.isin(free, _ECHO)[:, None]
        terms = np.concatenate([spread * ~echo, shift * ~echo, score * echo]).transpose(2, 1, 0)[sound]
        gradient, fisher = np.zeros((len(values), len(free))), np.zeros((len(values), len(free), len(free)))
        np.add.at(gradient, self._owner[sound], score.sum(axis=0).T[sound])
        np.add.at(fisher, self._owner[sound], terms @ terms.transpose(0, 2, 1))
        return float(likelihood[:, 0, sound].sum()), gradient, fisher
