"""A Pluto's part in the search for its levels."""

from collections.abc import Iterator

import numpy as np

from jtr.radio.pluto.stream import Stream

_LISTEN_S = 0.1


class StreamProbe:
    """A `Probe` on a Pluto's stream."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def set_rx_gain(self, gain_db: float) -> float:
        return self._stream.device.set_rx_gain(gain_db)

    def listen(self, tone: np.ndarray | None) -> Iterator[np.ndarray]:
        stream = self._stream
        stream.start()  # so that nothing received at the old gain is still queued
        stream.read()
        until = stream.now + 2.0 * stream.block_samples
        if tone is not None:
            begins = stream.send(tone, stream.now + (stream.horizon_blocks - 1) * stream.block_samples)
            until += begins - stream.now + _LISTEN_S * stream.device.profile.sample_rate_hz
        while stream.now < until:
            yield stream.read().samples
