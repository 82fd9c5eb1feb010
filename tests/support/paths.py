"""Tracks made straight from known paths, with errors that are smooth in time, and the errors of located positions."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.ndimage import gaussian_filter1d

import jtr
from jtr.estimate.tracking.result import blank_track

ROOM = {"a0": (0.3, 0.3, 0.3), "a1": (11.7, 0.3, 2.7), "a2": (11.7, 7.7, 0.3), "a3": (0.3, 7.7, 2.7), "a4": (6, 4, 2.9)}
_ROW_S, _SMOOTHING_ROWS = 0.05, 5


def circle(centre, radius_m, rate_rad_s, phase_rad=0.0):
    def path(time_s):
        turn = radius_m * np.exp(1j * (phase_rad + rate_rad_s * time_s))
        return np.array(centre) + np.stack([turn.real, turn.imag, 0 * time_s], axis=-1)[..., : len(centre)]

    return path


WALKERS = {"w0": circle((4, 3.5, 1.2), 1.6, 0.6), "w1": circle((8.5, 4, 1.6), 2, -0.5, 1)}


def plan(paths):
    return {
        name: (lambda time_s, path=path: path(time_s)[..., :2]) if callable(path) else path[:2]
        for name, path in paths.items()
    }


@dataclass
class Made:
    paths: dict
    log: jtr.ExchangeLog
    track: jtr.Track

    def true_m(self, name, time_s):
        path = self.paths[name]
        return path(time_s) if callable(path) else np.tile(np.array(path, dtype=float), (len(time_s), 1))

    def rows(self, one, other=None, during_s=(-np.inf, np.inf)):
        time_s, track = np.asarray(self.track.time), self.track
        own = [(track.tx == track.nodes.index(n)) | (track.rx == track.nodes.index(n)) for n in (one, other or one)]
        return own[0] & own[1] & (time_s > during_s[0]) & (time_s < during_s[1])

    def without(self, rows):
        return Made(self.paths, self.log[~rows], self.track[~rows])

    def locate(self, **options):
        return jtr.locate(self.log, track=self.track, **options)

    def truth_of(self, found):
        true_m = np.zeros((len(found), len(self.true_m(found.nodes[0], np.zeros(1))[0])))
        for number, name in enumerate(found.nodes):
            true_m[found.node == number] = self.true_m(name, np.asarray(found.time)[found.node == number])
        return true_m

    def errors_m(self, found):
        """Without anchors, the truth is first brought into the frame by one shift, turn and mirror for all time."""
        true_m, known = self.truth_of(found), np.isfinite(found.position_m[:, 0])
        if not found.anchors:
            true_m, centre_m = true_m - true_m[known].mean(axis=0), found.position_m[known].mean(axis=0)
            true_m = true_m @ orthogonal_procrustes(true_m[known], found.position_m[known] - centre_m)[0] + centre_m
        return found.position_m - true_m


def make_track(paths, duration_s=5.0, *, links=None, std_m=0.02, seed=0):
    """A path is a place or a function of time. Every link has a row each 50 ms, in alternating directions."""
    names, rng, time_s = tuple(paths), np.random.default_rng(seed), np.arange(0.01, duration_s, _ROW_S)
    pairs = np.array([[names.index(n) for n in link] for link in links or itertools.combinations(names, 2)])
    made = Made(paths, None, None)

    def ranges_m(at_s):
        points = np.stack([made.true_m(name, at_s) for name in names], axis=1)
        return np.linalg.norm(points[:, pairs[:, 0]] - points[:, pairs[:, 1]], axis=2)

    # White noise under a window, as a smoother leaves it.
    gain = 2 * np.sqrt(np.pi) * _SMOOTHING_ROWS
    noise_m = rng.normal(0, std_m * np.sqrt(gain), (len(time_s) + 60, len(pairs)))
    noise_m, error_m = noise_m[30:-30], gaussian_filter1d(noise_m, _SMOOTHING_ROWS, axis=0)[30:-30]
    rate_mps = (ranges_m(time_s + 1e-4) - ranges_m(time_s - 1e-4)) / 2e-4 + np.gradient(error_m, _ROW_S, axis=0)
    tx, rx = np.where(np.arange(len(time_s))[:, None, None] % 2, pairs, pairs[:, ::-1]).reshape(-1, 2).T
    time = jtr.Times(0, np.repeat(time_s, len(pairs)))
    made.log = jtr.ExchangeLog(names, tx, rx, time, time)
    made.track = replace(
        blank_track(made.log, "ok"),
        time=time,
        range_m=(ranges_m(time_s) + error_m).ravel(),
        range_std_m=np.full(len(tx), std_m),
        range_rate_mps=rate_mps.ravel(),
        residual_s=(noise_m - error_m).ravel() / 299_792_458,
    )
    return made


def rms_m(errors_m):
    return float(np.sqrt(np.mean(np.sum(errors_m**2, axis=-1))))


def movers(found):
    """Mark the rows that have a position and are not an anchor's."""
    return ~np.isin(np.array(found.nodes)[found.node], found.anchors) & np.isfinite(found.position_m[:, 0])
