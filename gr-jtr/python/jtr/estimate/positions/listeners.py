"""Time differences of arrival (TDOA) at nodes that only listen, tracked as if they were two-way links.

A listener's stamp of a burst from a, less the burst's departure in network time, is θ + r_a / c for its clock offset θ.
A burst from b with its two times exchanged gives −θ − r_b / c. That is a two-way link between network time and the
listener, whose range is (r_a − r_b) / 2. So the tracker follows the listener's clock, its steps and its outliers too.
"""

from __future__ import annotations

import numpy as np

from jtr.estimate.positions.sampling import READING
from jtr.estimate.tracking.result import ClockTable, Track
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Time, Times

# A row to a listener. The departure is in network time.
HEARING = np.dtype(
    [
        ("sender", np.int64),
        ("listener", np.int64),
        ("time_s", float),
        *((f"{end}_{part}", kind) for end in ("tx", "rx") for part, kind in (("whole", np.int64), ("fraction", float))),
        ("segment", np.int64),
        ("sigma_s", float),
    ]
)
NETWORK_TIME = " network time"  # the near end of every link, since it sorts first
_PARTNERS = 5  # earlier senders that a new one is paired with; all pairs would cost the square of their number


def hearings_of(log: ExchangeLog, time: Times, numbers: np.ndarray, epoch: Time) -> np.ndarray:
    """Return a `HEARING` for each row, given its departure. `numbers` has the number of each of the log's nodes."""
    rows = np.zeros(len(log), HEARING)
    rows["sender"], rows["listener"], rows["time_s"] = numbers[log.tx], numbers[log.rx], time - epoch
    rows["tx_whole"], rows["tx_fraction"] = time.whole, time.fraction
    rows["rx_whole"], rows["rx_fraction"] = log.rx_time.whole, log.rx_time.fraction
    rows["segment"], rows["sigma_s"] = log.column("rx_segment"), log.column("sigma_s")
    return rows


def is_timed(clocks: ClockTable, names: list[str], rows: np.ndarray, epoch: Time) -> np.ndarray:
    """Mark the rows whose senders' clocks are on network time. Others have only coarse times."""
    timed, times_s = np.zeros(len(rows), dtype=bool), clocks.time - epoch
    for number, name in enumerate(clocks.nodes):
        own, sent = clocks.node == number, rows["sender"] == names.index(name)
        latest = np.searchsorted(times_s[own], rows["time_s"][sent], side="right") - 1
        timed[sent] = np.isfinite(clocks.offset_std_s[own][np.maximum(latest, 0)])
    return timed


class Pairs:
    """Pairs each listener's senders as they are first heard, and turns rows into those pairs' links and back."""

    def __init__(self, names: list[str], speed_mps: float) -> None:
        self._names, self._speed_mps = names, speed_mps
        self._ends: list[tuple[int, int, int]] = []
        self._senders: dict[int, list[int]] = {}
        self._links: dict[tuple[int, int], list[int]] = {}  # by listener and sender
        self._waiting = np.zeros(0, READING)

    def log_of(self, rows: np.ndarray) -> ExchangeLog:
        """Return the links' rows for these `HEARING`s, which are in the order of time."""
        source, link, shares = [], [], []
        for row, (listener, sender) in enumerate(rows[["listener", "sender"]].tolist()):
            for number in self._links_of(listener, sender):
                _, a, b = self._ends[number]
                source.append(row)
                link.append(number)
                # A sender's noise is in all of its pairs. With this factor they weigh as its own rows would.
                shares.append((len(self._links[listener, a]) + len(self._links[listener, b]) + 2) / 4)
        rows, far = rows[np.array(source, dtype=int)], np.array(link, dtype=np.int32) + 1
        waiting = np.zeros(len(rows), READING)
        waiting["time_s"], waiting["ends"] = rows["time_s"], np.array(self._ends, dtype=int).reshape(-1, 3)[far - 1]
        waiting["std_m"] = 2 * np.sqrt(shares)
        self._waiting = np.concatenate([self._waiting, waiting])
        outward = rows["sender"] == waiting["ends"][:, 1]
        first, second = (
            Times(
                *(np.where(outward, rows[f"{one}_{part}"], rows[f"{other}_{part}"]) for part in ("whole", "fraction"))
            )
            for one, other in (("tx", "rx"), ("rx", "tx"))
        )
        names = (NETWORK_TIME, *("{} hearing {} and {}".format(*(self._names[k] for k in ends)) for ends in self._ends))
        segments = {"tx_segment": rows["segment"] * ~outward, "rx_segment": rows["segment"] * outward}
        return ExchangeLog(names, far * ~outward, far * outward, first, second, sigma_s=rows["sigma_s"], **segments)

    def readings_of(self, done: Track) -> np.ndarray:
        """Return the differences for the next tracked rows of those logs."""
        readings, self._waiting = self._waiting[: len(done)], self._waiting[len(done) :]
        readings["std_m"] *= done.range_std_m
        readings["value_m"] = np.where(done.status == "implausible", np.nan, 2 * done.range_m)
        readings["rate_mps"], readings["multipath"] = 2 * np.nan_to_num(done.range_rate_mps), done.status == "multipath"
        readings["residual_m"] = np.where(done.status == "ok", 2 * self._speed_mps * done.residual_s, np.nan)
        return readings

    def _links_of(self, listener: int, sender: int) -> list[int]:
        if (listener, sender) not in self._links:
            senders = self._senders.setdefault(listener, [])
            self._links[listener, sender] = []
            for partner in senders[-_PARTNERS:]:
                self._links[listener, partner].append(len(self._ends))
                self._links[listener, sender].append(len(self._ends))
                self._ends.append((listener, partner, sender))
            senders.append(sender)
        return self._links[listener, sender]
