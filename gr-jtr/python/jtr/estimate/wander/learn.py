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

from jtr.estimate.wander.lanes import Bank, Lanes
from jtr.estimate.wander.noise import SPARSE_S, KnownNoise, Noise, everyday_noise, misfit_given
from jtr.estimate.wander.series import FINEST_S, Series, Texture

_AT = {name: index for index, name in enumerate(Noise._fields)}
_ECHO = [_AT["echo_share"], _AT["echo"]]
_NUDGE = 0.02
_SHRINK, _GROW = 1 / 300, 100.0  # the most that one step may do to a parameter
_OUTLIER = 3.5  # deviations beyond which a row's pull fades
_LINK_SPREAD = 0.6  # usual difference between links, in the logarithm of a variance
_ECHO_SHARE = (0.01, 0.45)  # beyond a half, the direct path would be the exception
_FIRST_GUESS = np.array(Noise(1, 1e-2, 1, 1, 1e-1, 1e-2, 1e-7, 1e-5, 1e-1, 1e-3, 1e-7, 1, 1e-5))  # of the ceiling
_CAUTIOUS, _BOLD = 0.5, 0.01  # information, in a parameter's logarithm, below which it shrinks no further
_HEADROOM = 100.0  # the ceiling is robust, so rare events can exceed it
_PENALTY = 0.7  # log-likelihood for each factor of e beyond the everyday
_LIVELY = [_AT[name] for name in Noise._fields if name.endswith("_walk") or name == "path"]
_LEAPS = (1.0, 1 / 20, 1 / 400, 1 / 8000)  # of the ceiling
_SIGNIFICANT = 3.0  # log-likelihood that a cause must earn to be kept


@dataclass(eq=False)
class Sample:
    """Stretches of one link to learn from."""

    stretches: list[Series]
    texture: Texture


class Learner:
    """`cautious` keeps every cause at least as strong as the data could hide, as a live filter needs."""

    def __init__(self, known: KnownNoise, *, cautious: bool) -> None:
        self._known = {_AT[name]: value for name, value in known.values().items()}
        if not cautious:
            # Bodies have inertia, so a range that seems to walk is slow multipath. Only hindsight can tell them apart.
            self._known[_AT["range_walk"]] = 0.0
        self._least_stamp = (FINEST_S * known.speed_mps) ** 2
        self._floor = _CAUTIOUS if cautious else _BOLD
        self.speed_mps, self._everyday = known.speed_mps, everyday_noise(known.speed_mps)
        self._pool: np.ndarray | None = None
        self._links: dict[Hashable, np.ndarray] = {}

    def noise(self, link: Hashable) -> Noise | None:
        values = self._links.get(link, self._pool)
        return None if values is None else Noise(*values.tolist())

    def lenient_noise(self, link: Hashable, texture: Texture) -> Noise:
        """Return noise to screen by. It must let through whatever would show the present fit to be too quiet."""
        lenient = texture.ceiling.at_least(self._everyday.sudden(texture.spacing_s, 1.0))
        if link not in self._links:
            return lenient
        learned = Noise(*self._links[link].tolist())
        return lenient._replace(path=max(lenient.path, 2 * learned.path_variance()))

    def doubt(self, link: Hashable, ceiling: Noise) -> None:
        """Move a link halfway up to its ceiling: a fit finds its way down much more surely than up."""
        if (values := self._links.get(link, self._pool)) is not None:
            self._links[link] = self._allowed(np.maximum(values, np.sqrt(values * ceiling.at_least(self._everyday))))

    def refine(self, samples: Mapping[Any, Sample], passes: int) -> bool:
        """Take scoring steps until they gain little. Say whether it took a leap, after which another may pay."""
        batch, textures = _Batch(samples), [sample.texture for sample in samples.values()]
        if _usual_spacing(samples) > SPARSE_S:
            self._known.update({_AT["path"]: 0.0, _AT["echo_share"]: 0.0})
        elif batch.rows_an_exchange < 1.4:  # an error that no other row shares is the row's own noise
            self._known[_AT["path"]] = 0.0
        first = self._pool is None
        pool, ceiling = self._pool, np.exp(np.mean(np.log([texture.ceiling for texture in textures]), axis=0))
        if pool is None:
            pool = self._allowed(np.minimum(ceiling, np.maximum(self._everyday, ceiling * _FIRST_GUESS)))
        most = _HEADROOM * np.array([texture.ceiling.at_least(self._everyday) for texture in textures])
        least = np.outer([texture.least_stamp for texture in textures], np.arange(len(_AT)) == _AT["stamp"])
        pool, values = self._capped(pool, np.array([self._links.get(link, pool) for link in samples]), least, most)
        free = np.array([k for k in np.flatnonzero(values.min(axis=0) > 0) if k not in self._known], dtype=int)
        free = free[(free != _AT["echo"]) | values[:, _AT["echo_share"]].any()]
        best, leapt = None, False
        for count in range(passes if len(free) else 0):
            if count == (3 if first else 0) and (floor := self._leap(batch, pool, values, free, ceiling)).any():
                pool, values, best, leapt = np.maximum(pool, floor), np.maximum(values, floor), None, True
                least = np.maximum(least, floor / 20)  # a step from above can overshoot, back to where it was
            likelihood, gradient, fisher = batch.slopes(values, free)
            likelihood -= self._penalty(pool)
            if best is not None and not likelihood > best[0] - 1:
                pool, values = np.sqrt(pool * best[1]), np.sqrt(values * best[2])
                continue
            settled = best is not None and likelihood < best[0] + 1 + len(samples) / 4
            best = (likelihood, pool, values)
            apart = len(samples) > 1 and not (first and count < 3)
            pool, values = self._capped(*self._step(pool, values, free, gradient, fisher, apart), least, most)
            if settled and count > 2 * first:
                break
        self._pool = pool
        self._links.update(zip(samples, values, strict=True))
        return leapt

    def prune(self, samples: Mapping[Any, Sample]) -> None:
        """Drop the causes that the data do not ask for, so that straight clocks and ranges are fitted as straight."""
        batch = _Batch(samples)
        values = np.array([self._links[link] for link in samples])
        causes = [k for k in range(1, len(_AT)) if k not in self._known and k != _AT["echo"]]
        kept = np.ones(len(_AT))
        while causes:
            without = np.array([kept * (np.arange(len(_AT)) != k) for k in [-1, *causes]])
            losses = batch.losses(values * without[:, None])[1:]
            weakest = [int(k) for k in np.argsort(losses) if losses[k] < _SIGNIFICANT]
            if not weakest:
                break
            # Causes can stand in for each other, so see how many of them can go together.
            together = np.cumprod(without[[0, *np.add(weakest, 1)]], axis=0)
            costs = np.diff(batch.losses(values * together[:, None])) if len(weakest) > 1 else [0.0]
            count = next((k for k, cost in enumerate(costs) if not cost < _SIGNIFICANT), len(weakest))
            kept, causes = together[count], [causes[k] for k in weakest[count + 1 :]]
        assert self._pool is not None
        self._pool = self._pool * kept
        self._links = {link: link_values * kept for link, link_values in self._links.items()}

    def allow_for_aliasing(self, samples: Mapping[Any, Sample]) -> None:
        """Keep sparse single-sided exchanges from being averaged where their scatter may just as well be motion.

        Only the clock could tell the two apart, and it cannot if it wanders by more between exchanges.
        """
        spacing_s = _usual_spacing(samples)
        if not spacing_s > SPARSE_S or _AT["rate_walk"] in self._known or _Batch(samples).rows_an_exchange > 2.5:
            return
        for values in (self._links[link] for link in samples):
            noise = Noise(*values.tolist())
            if noise.clock_spread(spacing_s) > noise.stamp:
                values[_AT["range_walk"]] = 20 * noise.stamp / spacing_s

    def _penalty(self, pool: np.ndarray) -> Any:
        return _PENALTY * np.log1p(pool / self._everyday).sum(axis=-1)

    def _leap(
        self, batch: _Batch, pool: np.ndarray, values: np.ndarray, free: np.ndarray, ceiling: np.ndarray
    ) -> np.ndarray:
        """Return the floor under one walk that helps most, or zeros. A walk far too weak has no gradient to climb."""
        floors = [np.zeros(len(_AT))]
        for k in np.intersect1d(free, _LIVELY):
            floors += [np.eye(len(_AT))[k] * ceiling * leap for leap in _LEAPS if ceiling[k] * leap > 5 * pool[k]]
        losses = batch.losses(np.maximum(values, np.array(floors)[:, None])) + self._penalty(np.maximum(pool, floors))
        losses[0] -= _SIGNIFICANT
        return floors[int(np.argmin(losses))]

    def _step(
        self,
        pool: np.ndarray,
        values: np.ndarray,
        free: np.ndarray,
        gradient: np.ndarray,
        fisher: np.ndarray,
        apart: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        information, beyond = fisher.sum(axis=0), pool[free] / np.array(self._everyday)[free]
        room = self._floor / np.maximum(np.diag(information), 1e-30)
        lowest = np.clip(np.minimum.reduce([room**1.5, room**0.5, 1 / (beyond + 1e-30)]), _SHRINK, 10.0)
        unusual = beyond / (1 + beyond)
        stamp = free == _AT["stamp"]  # always treated with caution, for the error bars rest on it
        lowest[stamp] = np.clip(np.sqrt(room[stamp] * _CAUTIOUS / self._floor), 0.03, 1.0)
        lowest[np.isin(free, _ECHO)] = 0.3
        highest = np.where(np.isin(free, _ECHO), 4.0, _GROW)
        common = _bounded_step(
            information + np.diag(0.3 * unusual), gradient.sum(axis=0) - _PENALTY * unusual, lowest, highest
        )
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
        return pool, values

    def _capped(
        self, pool: np.ndarray, values: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Keep faults that got through the screen from being learned as noise, and rounding from being missed."""
        pool = np.clip(pool, least.min(axis=0), most.max(axis=0))
        return self._allowed(pool), self._allowed(np.clip(values, least, most))

    def _allowed(self, values: np.ndarray) -> np.ndarray:
        share = values[..., _AT["echo_share"]]
        values[..., _AT["echo_share"]] = np.where(share > 0, np.clip(share, *_ECHO_SHARE), 0.0)
        values[..., _AT["stamp"]] = np.maximum(values[..., _AT["stamp"]], self._least_stamp)
        # Echoes within the noise could not be told from a longer range.
        values[..., _AT["echo"]] = np.maximum(values[..., _AT["echo"]], 16 * values[..., _AT["stamp"]])
        for index, value in self._known.items():
            values[..., index] = max(value, self._least_stamp) if index == _AT["stamp"] else value
        return values


def _usual_spacing(samples: Mapping[Any, Sample]) -> float:
    return float(np.median([sample.texture.spacing_s for sample in samples.values()]))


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
        opens = [s.opens_exchange() for _, _, s in owned]
        self.rows_an_exchange = sum(map(len, opens)) / sum(map(np.sum, opens))
        self._lanes = Lanes([s for _, _, s in owned], [sample.texture.ceiling for _, sample, _ in owned], opens)

    def likelihoods(self, values: np.ndarray, *, nudged: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For noises of shape (trial, link, parameter), return each row's log-likelihood, surprise and variance.

        `nudged` trials discount the rows that the first trial does. Left to choose their own they would part ways,
        and their differences would not be derivatives.
        """
        lanes, noise = self._lanes, Noise(*values[:, self._owner].reshape(-1, len(_AT)).T.copy())
        start = np.tile(lanes.variance, len(values))
        start[[2, 4, 5]] = noise.drift, noise.rate, noise.acceleration
        bank, prior, path = Bank(lanes, noise, start), noise.path_errors(), noise.path_variance()
        has_path = path.any()
        kept = np.zeros((7, lanes.rows, len(path)))
        kept[5] = 1.0
        with np.errstate(all="ignore"):  # a hopeless trial may overflow; it then loses every comparison
            for k, row in enumerate(bank.advance()):
                surprise, variance, exposure = bank.innovation(row)
                misfit, allowed = misfit_given(bank.score, bank.information, surprise, variance, exposure, path)
                excess = np.maximum(misfit * misfit / (_OUTLIER**2 * allowed) - 1, 0.0).reshape(len(values), -1)
                variance += (allowed.reshape(excess.shape) * (excess[0] if nudged else excess)).ravel()
                kept[:5, k] = surprise, variance, exposure, bank.score, bank.information
                bank.observe(row, variance)
                if has_path and row.closes.any():
                    kept[5:, k] = bank.close_exchanges(row, prior)
            surprise, variance, exposure, score, information, factor, exponent = kept
            trust, closes = (np.tile(column, len(values)) for column in (lanes.columns.trust, lanes.columns.closes))
            likelihood = closes * (np.log(factor) + exponent) - trust * (np.log(variance) + surprise**2 / variance) / 2
            misfit, allowed = misfit_given(score, information, surprise, variance, exposure, noise.path)
        shape = (lanes.rows, len(values), -1)
        return likelihood.reshape(shape), misfit.reshape(shape), allowed.reshape(shape)

    def losses(self, values: np.ndarray) -> np.ndarray:
        """Return the log-likelihood that each trial loses against the first."""
        likelihood = self.likelihoods(values)[0].sum(axis=(0, 2))
        return np.nan_to_num(likelihood[0] - likelihood, nan=np.inf)

    def slopes(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, and each link's gradient and information for relative changes of `free`."""
        nudges = 1 + _NUDGE * np.vstack([np.zeros(len(_AT)), np.eye(len(_AT))[free]])
        likelihood, misfit, variance = self.likelihoods(values * nudges[:, None], nudged=True)
        with np.errstate(all="ignore"):
            sound = np.isfinite(likelihood).all(axis=(0, 1)) & (variance > 0).all(axis=(0, 1))
            trust = self._lanes.columns.trust[:, None] / _NUDGE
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
