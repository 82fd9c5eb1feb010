"""Finding the receive gain at which a node's own burst is strong but does not clip."""

import math

import numpy as np

from jtr.radio.pluto.profile import MAX_BURST_SAMPLES
from jtr.radio.pluto.stream import Stream

# A full-scale tone peaks as a burst does, and no peer takes it for one. An eighth of the rate is clear of DC.

_TONE = np.exp(2j * np.pi * np.arange(MAX_BURST_SAMPLES) / 8).astype(np.complex64)
_WINDOW = 1024
_LISTEN_S = 0.1
_FIRST_GAIN_DB = 20.0
_STEP_DB = 20.0
_CLIPPING_DBFS = -1.0
_TOLERANCE_DB = 1.5
_PROBES = 8


def find_gain(stream: Stream) -> tuple[float, float]:
    """Set the receive gain; return it in dB, and the peak level of the own burst in dBFS (NaN if not heard)."""
    device, profile = stream.device, stream.device.profile
    gain_db = device.set_rx_gain(_FIRST_GAIN_DB if profile.rx_gain_db is None else profile.rx_gain_db)
    level_dbfs = _probe(stream)
    for _ in range(_PROBES if profile.rx_gain_db is None else 0):
        if math.isnan(level_dbfs):
            change_db = _STEP_DB
        else:
            change_db = -_STEP_DB if level_dbfs > _CLIPPING_DBFS else -profile.headroom_db - level_dbfs
        before_db = gain_db
        if abs(change_db) > _TOLERANCE_DB:
            gain_db = device.set_rx_gain(gain_db + change_db)
        if gain_db == before_db:
            break
        level_dbfs = _probe(stream)
    return gain_db, level_dbfs


def _probe(stream: Stream) -> float:
    """Send the tone, again if a peer's burst or a late block spoils it, and return its level in dBFS."""
    for _ in range(2):
        stream.start()  # so that nothing received at the old gain is still queued
        stream.read()
        begins = stream.send(_TONE, stream.now + (stream.horizon_blocks - 1) * stream.block_samples)
        level_dbfs = math.nan
        while stream.now < begins + 2 * stream.block_samples + _LISTEN_S * stream.device.profile.sample_rate_hz:
            heard_dbfs = tone_level_dbfs(stream.read().samples)
            if math.isnan(heard_dbfs) and not math.isnan(level_dbfs):
                break
            level_dbfs = float(np.fmax(level_dbfs, heard_dbfs))
        if not math.isnan(level_dbfs):
            break
    return level_dbfs


def tone_level_dbfs(samples: np.ndarray) -> float:
    """Return the tone's level in the strongest window where it has most of the power, or NaN if there is none."""
    windows = samples[: len(samples) // _WINDOW * _WINDOW].reshape(-1, _WINDOW)
    tone_power = np.abs(windows @ _TONE[:_WINDOW].conj() / _WINDOW) ** 2
    pure = tone_power[tone_power > 0.5 * windows.var(axis=1) + 1e-12]
    return 10 * math.log10(pure.max()) if len(pure) else math.nan
