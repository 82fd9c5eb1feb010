"""Random numbers that depend on a seed, a purpose and an index, never on the order in which they are asked for."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri


def key_for(*purpose: object) -> int:
    """Return 64 random bits for a seed and words or whole numbers that say what they are for."""
    return int.from_bytes(hashlib.blake2b(" ".join(map(str, purpose)).encode(), digest_size=8).digest(), "big")


def draw(span: tuple[float, float], *purpose: object) -> float:
    """Return one number, uniform between the ends of `span`."""
    return span[0] + (span[1] - span[0]) * (key_for(*purpose) >> 11) * 2.0**-53


def uniform_at(key: int, index: ArrayLike) -> np.ndarray:
    """Return these terms of an endless sequence that is uniform on (0, 1): the SplitMix64 generator."""
    bits = np.atleast_1d(index).astype(np.int64).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return (((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


def normal_at(key: int, index: ArrayLike) -> np.ndarray:
    """Return these terms of an endless sequence that is standard normal."""
    return ndtri(uniform_at(key, index))
