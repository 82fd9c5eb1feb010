"""The block that knows a simulation's truth."""

import weakref
from pathlib import Path

from jtr.blocks.base import Adapter
from jtr.blocks.simulated_network import simulated_network
from jtr.errors import InputError
from jtr.log.exchanges import Exchange, ExchangeLog
from jtr.sim.folder import RunFolder
from jtr.sim.truth import without_leakage
from jtr.sim.world import World

_PARTS_A_WRITE = 32  # the truth for one row takes as long as for a hundred


class simulation_log(Adapter):
    """Calibrates a simulated network's leakage delays out of its exchanges, and records them as `jtr simulate` does.

    In and out: `exchanges`.

    Args:
        network: The `simulated_network` that the exchanges come from.
        out_dir: Where to write log.csv and truth.csv, if anywhere. Only an earlier simulation's files are replaced.
    """

    def __init__(self, *, network: simulated_network, out_dir: str | Path | None = None) -> None:
        if not isinstance(network, simulated_network):
            raise InputError("network must be a simulated_network block")
        super().__init__(ports=["exchanges"])
        self._world = World(network._world.scenario, network._world.seed)  # a world is not for two threads
        self._folder = RunFolder(out_dir, self._world) if out_dir else None
        if self._folder:
            weakref.finalize(self, self._folder.close)
        self._unwritten: list[ExchangeLog] = []
        self._subscribe("exchanges", [Exchange], self._on_exchanges)

    def _on_exchanges(self, exchanges: list[Exchange]) -> None:
        known = []
        for exchange in exchanges:
            if strangers := {exchange.tx_node, exchange.rx_node}.difference(self._world.names):
                self._reject(f"the scenario has no node {min(strangers)[:40]!r}; give the blocks the scenario's names")
            else:
                known.append(exchange)
        log = without_leakage(self._world, ExchangeLog.from_rows(known))
        self._publish("exchanges", log.rows())
        if self._folder:
            self._unwritten.append(log)
            if len(self._unwritten) >= _PARTS_A_WRITE:
                self._finish()

    def _finish(self) -> None:
        if self._folder and self._unwritten:
            self._folder.write(ExchangeLog.concatenate(self._unwritten))
        self._unwritten = []
