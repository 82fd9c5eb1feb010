"""The samples of a stream that are still needed, addressed by the receive counter."""

import numpy as np


class SampleBuffer:
    """Recent samples of one unbroken stream, which began at count `first` and has reached `end`."""

    def __init__(self, first: int, capacity: int) -> None:
        self.first = self.end = first
        self._samples = np.empty(capacity, np.complex64)
        self._base = first  # the count of _samples[0]
        self._needed = first

    def append(self, samples: np.ndarray) -> None:
        if self.end - self._base + len(samples) > len(self._samples):
            kept = self._samples[self._needed - self._base : self.end - self._base]
            if len(kept) + len(samples) > len(self._samples):
                self._samples = np.empty(2 * (len(kept) + len(samples)), np.complex64)
            self._samples[: len(kept)] = kept
            self._base = self._needed
        held = self.end - self._base
        self._samples[held : held + len(samples)] = samples
        self.end += len(samples)

    def release(self, before: int) -> None:
        """Allow the samples before that count to be forgotten."""
        self._needed = min(max(self._needed, before), self.end)

    def read(self, start: int, count: int, fill: complex = 0) -> np.ndarray:
        """Return samples, with `fill` outside the stream. They may be a view, valid until the next append."""
        low, high = max(start, self.first), min(start + count, self.end)
        assert low >= self._needed, "these samples were released"
        inside = self._samples[low - self._base : max(low, high) - self._base]
        if len(inside) == count:
            return inside
        padded = np.full(count, fill, np.complex64)
        padded[low - start : low - start + len(inside)] = inside
        return padded

    def holds(self, start: int, stop: int) -> bool:
        """Say whether these counts lie wholly within the stream."""
        return self.first <= start and stop <= self.end
