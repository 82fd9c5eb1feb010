"""Lasting numbers for the nodes and links of a stream. Of a link's two ends, the one whose name sorts first is near."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


class LinkIndex:
    """Numbers nodes as they are first named, and links in the order of their first rows."""

    def __init__(self) -> None:
        self.nodes: dict[str, int] = {}
        self.ends = np.zeros((0, 2), dtype=np.int64)  # of each link
        self._codes, self._numbers = np.array([np.iinfo(np.int64).max]), np.array([-1])  # sorted by code

    def node_numbers(self, names: Sequence[str]) -> np.ndarray:
        return np.array([self.nodes.setdefault(name, len(self.nodes)) for name in names], dtype=np.int32)

    def link_numbers(self, names: Sequence[str], tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        """Return the link of each row; `tx` and `rx` index `names`."""
        numbers = self.node_numbers(names).astype(np.int64)
        near, far = by_end(is_outward(names, tx, rx), numbers[tx], numbers[rx])
        codes = near << 32 | far
        place = np.searchsorted(self._codes, codes)
        if (unknown := self._codes[place] != codes).any():
            fresh, first = np.unique(codes[unknown], return_index=True)
            fresh = fresh[np.argsort(first)]
            every, numbers = np.r_[self._codes, fresh], np.r_[self._numbers, len(self.ends) + np.arange(len(fresh))]
            self._codes, self._numbers = np.sort(every), numbers[np.argsort(every)]
            self.ends = np.r_[self.ends, np.stack([fresh >> 32, fresh & 0xFFFFFFFF], axis=1)]
            place = np.searchsorted(self._codes, codes)
        return self._numbers[place]


def name_ranks(names: Sequence[str]) -> np.ndarray:
    return np.argsort(np.argsort(np.array(names, dtype=object)))


def is_outward(names: Sequence[str], tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
    """Mark the rows that their link's near end sent."""
    rank = name_ranks(names)
    return rank[tx] < rank[rx]


def by_end(outward: np.ndarray, at_tx: np.ndarray, at_rx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two columns as those of the near end and of the far one."""
    return np.where(outward, at_tx, at_rx), np.where(outward, at_rx, at_tx)


def grown(array: np.ndarray, length: int) -> np.ndarray:
    """Return the array, with zeros added if it is shorter than `length`."""
    if len(array) >= length:
        return array
    longer = np.zeros(length, array.dtype)
    longer[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return longer
