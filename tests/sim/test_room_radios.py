"""A room behind the emulated Plutos and the GNU Radio block is the room of the plain simulation."""

import math

import numpy as np
import pytest

from jtr.errors import InputError
from jtr.log.exchanges import ExchangeLog
from jtr.sim.emulator.network import EmulatedNetwork
from jtr.sim.scenario import load_scenario
from jtr.sim.simulate import Simulation, simulate
from jtr.sim.truth import without_leakage
from support.worlds import row_errors_s

STILL = load_scenario("room").updated(duration_s=0.6, moving=False)


def assert_biased_as_modelled(log, world):
    expected_s = np.mean(row_errors_s(simulate(STILL.updated(sigma_s=0), stamps_only=True)))
    assert len(log) > 10 and abs(expected_s) > 2e-9
    assert np.mean(row_errors_s(Simulation(log, world))) == pytest.approx(expected_s, abs=3e-10)


@pytest.mark.libiio
def test_through_the_emulator():
    with EmulatedNetwork(STILL, 0, "stock") as network:
        log = ExchangeLog.concatenate([piece for _, piece in network.run()])
    assert_biased_as_modelled(log, network.world)


@pytest.mark.gnuradio
def test_through_the_block():
    from support.flowgraph import Graph, blocks

    graph = Graph()
    network = graph.add(blocks.simulated_network(scenario=STILL))
    exchanges = graph.collect(graph.simulated_nodes(network, 2), "exchanges")
    graph.finish()
    assert_biased_as_modelled(without_leakage(network._world, ExchangeLog.from_rows(exchanges())), network._world)


@pytest.mark.gnuradio
def test_an_endless_block_refuses_a_node_that_would_walk_out():
    from support.flowgraph import blocks

    nodes = [{"position_m": [1, 1, 1]}, {"position_m": [2, 1, 1], "velocity_mps": [0.1, 0]}]
    with pytest.raises(InputError, match=r"by 10\d s n1"):
        blocks.simulated_network(scenario=load_scenario("room").updated(nodes=nodes), duration_s=math.inf)
