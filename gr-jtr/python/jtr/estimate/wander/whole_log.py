"""Tracks a whole log, with hindsight: learn the noise, smooth each link, then join the links' clocks."""

from __future__ import annotations

import copy
import itertools
from collections import defaultdict
from dataclasses import fields, replace

import numpy as np

from jtr.errors import UndeterminedError
from jtr.estimate.timeline import Timeline
from jtr.estimate.track_result import Track, blank_track, clock_table
from jtr.estimate.wander.learn import Learner, Sample
from jtr.estimate.wander.link_history import LinkHistory, nearest
from jtr.estimate.wander.network import Clock, Network, Sighting
from jtr.estimate.wander.noise import SPARSE_S, Noise
from jtr.estimate.wander.sampling import MOST_LINKS, measure_textures, take_samples
from jtr.estimate.wander.screen import screen
from jtr.estimate.wander.series import Series, Texture, measure_spacing, row_weights, stated_sigmas
from jtr.estimate.wander.settings import CLOCK_INTERVAL_S, WanderSettings
from jtr.estimate.wander.smooth import Smoothed, smooth
from jtr.estimate.wander.streaks import walks_needed
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times

_LANE_ROWS, _MARGIN_ROWS = 2400, 400  # a longer run is smoothed in overlapping stretches
_LEARNING_STAGES = ((140, 14), (600, 4), (_LANE_ROWS, 3))  # rows of a stretch, and most passes
_MOST_LEAPS = 3
_BATCH_ROWS = 300_000
_MOST_TICKS, _MOST_SIGHTINGS = 2_000, 50_000

Pair = tuple[int, int]


def smooth_log(log: ExchangeLog, settings: WanderSettings) -> Track:
    track = blank_track(log)
    if not len(log):
        return track
    speed_mps = settings.known.speed_mps
    timeline, sigma_s = Timeline(log), stated_sigmas(log, settings.known)
    weight = row_weights(sigma_s, float(np.nanmedian(sigma_s)) if np.isfinite(sigma_s).any() else 1.0)
    links = {pair: LinkHistory(timeline, pair, weight, speed_mps) for pair in timeline.links}
    textures = measure_textures({pair: link.series for pair, link in links.items()}, speed_mps)
    noises = _learn(links, textures, settings)
    _smooth_links(links, textures, noises, speed_mps)
    livelier = noises
    for _ in range(2):  # the noise was learned from samples, which may have missed the one time that something happened
        livelier = _livelier(links, livelier, settings.known.values())
        _smooth_links(links, textures, livelier, speed_mps)
        noises |= livelier
    for link in links.values():
        link.fill(track)
    clocks = _follow_clocks(log, timeline, [(links[pair], noise) for pair, noise in noises.items()], settings)
    return _onto_network_time(track, log, timeline, clocks, speed_mps)


def _learn(
    links: dict[Pair, LinkHistory], textures: dict[Pair, Texture], settings: WanderSettings
) -> dict[Pair, Noise]:
    """Fit on short stretches, which is quick, and then on long ones, which show the slowest wander."""
    learner, pairs = Learner(settings.known, cautious=False), list(textures)
    parts = -(-len(pairs) // MOST_LINKS)
    for part in range(parts):
        chosen = {pair: (links[pair].series, textures[pair]) for pair in pairs[part::parts]}
        samples = {}
        for rows, passes in _LEARNING_STAGES:
            samples = take_samples(chosen, learner, rows)
            for _ in range(_MOST_LEAPS if samples else 0):
                if not learner.refine(samples, passes):
                    break
            if not any(
                len(chosen[pair][0]) > 1.3 * rows and _looks_straight(learner, pair, s) for pair, s in samples.items()
            ):
                break
        # Short stretches cannot show that a slow cause is absent.
        if samples and part == 0 and (rows == _LANE_ROWS or all(len(s) < 2 * rows for s, _ in chosen.values())):
            learner.prune(samples)
            learner.refine(samples, 1)
        if samples:
            learner.allow_for_aliasing(samples)
    noises = {pair: learner.noise(pair) for pair in links}
    return {pair: noise for pair, noise in noises.items() if noise}


def _looks_straight(learner: Learner, pair: Pair, sample: Sample) -> bool:
    """Say whether a clock or the range wanders so little within a stretch that a longer one has more to tell."""
    noise, span_s = learner.noise(pair), float(np.ptp(sample.stretches[-1].time_s))
    assert noise is not None
    walks = noise._replace(drift=0.0, rate=0.0, acceleration=0.0)
    blur = noise.stamp + noise.path + walks.clock_spread(min(sample.texture.spacing_s, SPARSE_S))
    return min(walks.clock_spread(span_s), walks.range_spread(span_s)) < 300 * blur


def _livelier(links: dict[Pair, LinkHistory], noises: dict[Pair, Noise], known: dict[str, float]) -> dict[Pair, Noise]:
    """Return new noise for the links that their noise did not let the smoother follow."""
    needs = {pair: walks_needed(links[pair].runs, noise, links[pair].spacing_s) for pair, noise in noises.items()}
    return {pair: noises[pair]._replace(**walks | known) for pair, walks in needs.items() if walks.keys() - known}


def _smooth_links(
    links: dict[Pair, LinkHistory], textures: dict[Pair, Texture], noises: dict[Pair, Noise], speed_mps: float
) -> None:
    work = []
    for pair, noise in noises.items():
        link = links[pair]
        link.spacing_s, link.runs = measure_spacing(link.series), []
        rough = textures[pair].rough if pair in textures else np.zeros(len(link.series), dtype=bool)
        work += [
            (link, run, noise)
            for run in screen(link.series, noise, link.spacing_s, rough, speed_mps)
            if run.series.is_two_way()
        ]

    windows = [(k, window) for k, (_, run, _) in enumerate(work) for window in _windows(run.series)]
    windows.sort(key=lambda item: item[1][0].start - item[1][0].stop)
    results = [_nothing_yet(len(run.series)) for _, run, _ in work]
    while windows:
        count = max(_BATCH_ROWS // (windows[0][1][0].stop - windows[0][1][0].start), 1)
        batch, windows = windows[:count], windows[count:]
        found = smooth([work[k][1].series[whole] for k, (whole, _) in batch], [work[k][2] for k, _ in batch])
        for (k, (whole, core)), smoothed in zip(batch, found, strict=True):
            kept = slice(core.start - whole.start, core.stop - whole.start)
            for field in fields(Smoothed):
                getattr(results[k], field.name)[core] = getattr(smoothed, field.name)[kept]
    for (link, run, _), result in zip(work, results, strict=True):
        link.runs.append((run, result))


def _nothing_yet(rows: int) -> Smoothed:
    (mean, variance), (trusted, echo) = np.full((2, rows, 6), np.nan), np.zeros((2, rows), dtype=bool)
    return Smoothed(mean, variance, np.full(rows, np.nan), trusted, echo)


def _windows(series: Series) -> list[tuple[slice, slice]]:
    """Return stretches to smooth, each with the part of it that is kept. One that is not two-way is widened."""
    count = 1 if len(series) <= _LANE_ROWS else -(-len(series) // (_LANE_ROWS - 2 * _MARGIN_ROWS))
    windows = []
    for start, stop in itertools.pairwise(np.linspace(0, len(series), count + 1).astype(int).tolist()):
        margin = _MARGIN_ROWS
        while not series[whole := slice(max(start - margin, 0), min(stop + margin, len(series)))].is_two_way():
            margin *= 2
        windows.append((whole, slice(start, stop)))
    return windows


def _follow_clocks(
    log: ExchangeLog, timeline: Timeline, links: list[tuple[LinkHistory, Noise]], settings: WanderSettings
) -> dict[str, list[Clock]]:
    """Return each node's clock at every tick. The sweep goes both ways from where the reference first shows."""
    links = [(link, noise) for link, noise in links if link.runs]
    if not links:
        return {}
    start_s, span_s = timeline.time_s.min(), np.ptp(timeline.time_s)
    most = min(_MOST_TICKS, _MOST_SIGHTINGS // len(links) + 10)
    usual_s = max(min(CLOCK_INTERVAL_S, span_s / 50), min(link.spacing_s for link, _ in links) / 2, span_s / most)
    interval_s = max(settings.clock_interval_s or usual_s, span_s / (500 * _MOST_TICKS))
    ticks_s = start_s + np.arange(min(interval_s, span_s) / 2, span_s, interval_s)
    sightings: list[list[Sighting]] = [[] for _ in ticks_s]
    for link, noise in links:
        for tick, sighting in link.sightings((log.nodes[link.pair[0]], log.nodes[link.pair[1]]), ticks_s, noise):
            sightings[tick].append(sighting)
    seen = {node for tick in sightings for sighting in tick for node in sighting.ends}
    if not seen:
        return {}
    reference = settings.reference if settings.reference is not None else min(seen)
    if reference not in seen:
        raise UndeterminedError(
            f"the reference {reference!r} has no two-way link; choose another, such as {min(seen)!r}"
        )

    first = next(k for k, tick in enumerate(sightings) if any(reference in s.ends for s in tick))
    network = Network(reference, pairwise=settings.pairwise)
    found = [network.update(sightings[first], ticks_s[first])]
    earlier = copy.deepcopy(network)
    found += [network.update(sightings[k], ticks_s[k]) for k in range(first + 1, len(ticks_s))]
    clocks = defaultdict(list)
    for k in reversed(range(first)):
        for node, clock in earlier.update(sightings[k], ticks_s[k]).items():
            clocks[node].append(replace(clock, segment=-clock.segment))
    for history in clocks.values():
        history.reverse()
    for node, clock in itertools.chain.from_iterable(tick.items() for tick in found):
        clocks[node].append(clock)
    return {
        node: [replace(c, segment=c.segment - history[0].segment) for c in history] for node, history in clocks.items()
    }


def _onto_network_time(
    track: Track, log: ExchangeLog, timeline: Timeline, clocks: dict[str, list[Clock]], speed_mps: float
) -> Track:
    """Give each row its network time, take the far clock's skew out of its range, and add the table of clocks."""
    if not clocks:
        return track
    longest = max(clocks.values(), key=len)
    guide = nearest(np.array([clock.coarse_s for clock in longest]), timeline.time_s)
    rough = Times.of([clock.time for clock in longest])[guide]
    rough += timeline.time_s - np.array([clock.coarse_s for clock in longest])[guide]
    time, far = rough[:], np.where(timeline.forward, log.rx, log.tx)
    for number, node in enumerate(log.nodes):
        if not (history := clocks.get(node)):
            continue
        coarse_s, skew = np.array([(clock.coarse_s, clock.skew) for clock in history]).T
        rows = np.flatnonzero(far == number)
        for column in (track.range_m, track.range_std_m):
            column[rows] /= 1 + skew[nearest(coarse_s, timeline.time_s[rows])]
        rows = np.flatnonzero(log.tx == number)
        tick = nearest(coarse_s, timeline.time_s[rows])
        since_s = (log.tx_time[rows] - Times.of([clock.reading for clock in history])[tick]) / (1 + skew[tick])
        exact = Times.of([clock.time for clock in history])[tick] + since_s
        # A corrupt stamp, or one from across a restart, is worse than the coarse time.
        sane = (
            np.abs(since_s - (timeline.time_s[rows] - coarse_s[tick]))
            < 0.05 + 2 * np.nan_to_num(track.range_m[rows]) / speed_mps
        )
        time.whole[rows[sane]], time.fraction[rows[sane]] = exact.whole[sane], exact.fraction[sane]
    reports = [clock.report(node) for node in sorted(clocks) for clock in clocks[node]]
    return replace(track, time=time, clocks=clock_table(sorted(reports, key=lambda report: report.time)))
