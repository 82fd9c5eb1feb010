"""Each node's fixed delay, and its file.

A node's delay d is what its antenna, cables and leakage path add to a round trip. A link's raw range is the true one
plus c (d_i + d_j) / 2.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from jtr.errors import InputError, JtrWarning
from jtr.log.exchanges import ExchangeLog, link_codes
from jtr.log.output import write_text
from jtr.log.settings import FormatVersion, Settings, read_settings

_LONGEST_S = 10.0

Sides = tuple[Sequence[str], Sequence[str]]


@dataclass(frozen=True)
class Calibration:
    """Delays in seconds, by node.

    Each entry of `sums_only` is two groups of nodes whose delays are known only as sums of one from each group,
    as the two nodes of a single calibrated pair are.
    """

    delays_s: Mapping[str, float]
    sums_only: Sequence[Sides] = ()
    _checked: set[tuple[str, str]] = field(default_factory=set, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for node, delay_s in self.delays_s.items():
            if not abs(delay_s) < _LONGEST_S:
                raise InputError(f"the delay of {node!r} is {delay_s}; give it in seconds, such as 1.5e-9")

    def apply(self, log: ExchangeLog) -> ExchangeLog:
        """Return the log with the delays taken out of its arrivals. Warns, once, of links that it does not cover."""
        codes = np.unique(link_codes(log.tx, log.rx, len(log.nodes)))
        links = {
            (min(names), max(names)) for names in ([log.nodes[k] for k in divmod(c, len(log.nodes))] for c in codes)
        }
        if uncovered := sorted(link for link in links - self._checked if not self._covers(*link)):
            more = f" and {len(uncovered) - 1} more" if len(uncovered) > 1 else ""
            message = f"the calibration does not determine the delay of link {' - '.join(uncovered[0])}{more}"
            warnings.warn(f"{message}; calibrate with those nodes too", JtrWarning, stacklevel=2)
        self._checked.update(links)
        delay_s = np.array([self.delays_s.get(node, 0.0) for node in log.nodes])
        return replace(log, rx_time=log.rx_time + -(delay_s[log.tx] + delay_s[log.rx]) / 2)

    def _covers(self, one: str, other: str) -> bool:
        balanced = all(
            (one in left) + (other in left) == (one in right) + (other in right) for left, right in self.sums_only
        )
        return balanced and one in self.delays_s and other in self.delays_s


class _File(Settings):
    format: FormatVersion = 1
    sums_only: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...] = ()
    delays_s: dict[str, Annotated[float, Field(strict=True, gt=-_LONGEST_S, lt=_LONGEST_S)]]


def read_calibration(path: str | Path) -> Calibration:
    """Read a file that `jtr calibrate` or `write_calibration` wrote."""
    saved = read_settings(path, _File)
    return Calibration(saved.delays_s, saved.sums_only)


def write_calibration(path: str | Path, calibration: Calibration) -> None:
    """Save a calibration as TOML."""
    lines = ["# gr-jtr calibration. A link's raw range is too long by c (d1 + d2) / 2.", "format = 1"]
    if calibration.sums_only:
        lines += ["# Only sums of one delay from each side are known.", f"sums_only = {_toml(calibration.sums_only)}"]
    lines += ["", "[delays_s]", *(f"{_toml(node)} = {float(s)!r}" for node, s in sorted(calibration.delays_s.items()))]
    write_text(path, "\n".join(lines) + "\n")


def _toml(value: object) -> str:
    """JSON's strings and lists are TOML's, but for one character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
