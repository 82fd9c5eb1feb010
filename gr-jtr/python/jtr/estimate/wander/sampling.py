"""Chooses what to learn from: a bounded amount of each link, free of gross faults."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jtr.estimate.wander.learn import Learner, Sample
from jtr.estimate.wander.noise import Noise
from jtr.estimate.wander.screen import screen
from jtr.estimate.wander.series import Series, Texture, measure_texture

MOST_LINKS = 64  # at one time
ENOUGH_EVIDENCE = 12
_MOST_STRETCHES, _MOST_ROWS = 12, 6_000

Link = TypeVar("Link", bound=Hashable)


def measure_textures(links: Mapping[Link, Series], speed_mps: float) -> dict[Link, Texture]:
    """Measure the two-way links. One with so few rows that an outlier could pass for noise gets the usual ceiling."""
    measured = {link: measure_texture(series, speed_mps) for link, series in links.items() if series.is_two_way()}
    textures = {link: texture for link, texture in measured.items() if texture}
    if ticks_m := [texture.tick_m for texture in textures.values() if texture.tick_m > 0]:
        for link, texture in textures.items():
            if math.isnan(texture.tick_m):
                textures[link] = measure_texture(links[link], speed_mps, min(ticks_m)) or texture
    if len(textures) < 3:
        return textures
    usual = Noise(*np.median([texture.ceiling for texture in textures.values()], axis=0).tolist())
    return {
        link: texture
        if texture.evidence >= ENOUGH_EVIDENCE
        else replace(texture, ceiling=usual, rough=texture.rough | (texture.ceiling.stamp > 30 * usual.stamp))
        for link, texture in textures.items()
    }


def take_samples(links: Mapping[Link, tuple[Series, Texture]], learner: Learner, rows: int) -> dict[Link, Sample]:
    """Return stretches of up to `rows` rows, spread over each link."""
    most = max(min(_MOST_STRETCHES, _MOST_ROWS // rows) // len(links), 1)
    samples = {}
    for link, (series, texture) in links.items():
        count = min(-(-len(series) // rows), most)
        length = min(rows, -(-len(series) // count))
        centres = (np.arange(count) + 0.5) * len(series) / count
        noise, stretches = learner.lenient_noise(link, texture), []
        for start in np.clip(centres - length / 2, 0, len(series) - length).astype(int).tolist():
            window = slice(start, start + length)
            runs = screen(series[window], noise, texture.spacing_s, texture.rough[window], learner.speed_mps)
            stretches += [run.series for run in runs if run.series.is_two_way() and run.series.trusted.sum() > 4]
        if stretches:
            samples[link] = Sample(sorted(stretches, key=len)[-8 * count :], texture)
    return samples
