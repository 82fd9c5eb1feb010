"""The truth beside each row of a log, and how far a track is from it."""

from dataclasses import dataclass

import numpy as np

from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times
from jtr.sim.clock import Clock
from jtr.sim.world import World


@dataclass(frozen=True, eq=False)
class Truth:
    """Everything holds at `time_s`, the true time at which the row's packet left.

    `range_m` is the distance between the two nodes then. An offset is that node's reading minus true time.
    """

    time_s: np.ndarray
    range_m: np.ndarray
    range_rate_mps: np.ndarray
    tx_offset: Times
    rx_offset: Times


def truth_of(world: World, log: ExchangeLog, time_s: np.ndarray | None = None) -> Truth:
    """Return the truth for any log of this world. A packet left when its sender's true clock read `tx_time`.

    A radio that numbers its samples in its own way has to give the true times of departure as `time_s`.
    """
    number = np.array([world.index(name) for name in log.nodes], dtype=int)
    tx, rx = number[log.tx], number[log.rx]
    if time_s is None:
        time_s = world.ask_clocks(Clock.true_time, tx, log.tx_time, float)
    step_s = 1e-3
    before_m, range_m, after_m = (world.true_range_m(tx, rx, time_s + k * step_s) for k in (-1, 0, 1))
    offsets = (world.reading(node, time_s) + -time_s for node in (tx, rx))
    return Truth(time_s, range_m, (after_m - before_m) / (2 * step_s), *offsets)
