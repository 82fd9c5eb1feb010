import time

import numpy as np
import pytest

from jtr.log.time import Time
from jtr.sim.scenario import load_scenario
from support.flowgraph import Graph, blocks, gr, stock

pytestmark = pytest.mark.gnuradio

SLOW = {"sample_rate_hz": 5e5}


def exchanges_of(scenario, hinder=False):
    graph = Graph()
    network = graph.add(blocks.simulated_network(scenario=scenario))
    exchanges = graph.collect(graph.simulated_nodes(network, 2), "exchanges")
    if hinder:
        transmitter = graph.kept[3]._transmitter
        push = transmitter.push
        transmitter.push = lambda *arguments: (time.sleep(0.01), push(*arguments))[1]
    graph.finish()
    return sorted(exchanges(), key=lambda row: (row.tx_node, row.tx_time))


def test_a_slow_transmitter_changes_nothing():
    scenario = load_scenario({"base": "pair"}).updated(duration_s=0.8, radio=SLOW)
    prompt = exchanges_of(scenario)
    assert len(prompt) > 20
    assert exchanges_of(scenario, hinder=True) == prompt


def test_a_late_joiner_a_long_gap_and_a_lost_count_do_not_stall_the_loop():
    drops = [{"at_s": 0.5, "samples": 100_000, "kind": "counted"}, {"at_s": 1.0, "samples": 999, "kind": "flagged"}]
    nodes = [{"drops": drops}, {"position_m": [50, 0], "join_s": 0.2}]
    rows = exchanges_of(load_scenario("pair").updated(duration_s=1.5, radio=SLOW, nodes=nodes))
    assert {row.tx_segment for row in rows if row.tx_node == "n0"} == {0, 1}
    offsets_s = [row.rx_time - row.tx_time for row in rows if row.tx_node == "n0" and row.tx_segment == 0]
    assert len(offsets_s) > 4
    assert np.ptp(offsets_s) < 1e-4  # the gap of 0.2 s is in the count


def test_the_truth_is_that_of_the_scenario():
    nodes = [{"skew_ppm": 0, "offset_s": 5}, {"position_m": [30, 40], "velocity_mps": [3, 4], "skew_ppm": 10}]
    scenario = load_scenario("pair").updated(duration_s=0.2, radio=SLOW, nodes=nodes, every_node={"offset_s": 7})
    graph = Graph()
    network = graph.add(blocks.simulated_network(scenario=scenario, nodes=1))
    graph.record(network, stock.null_sink(gr.sizeof_gr_complex))
    ranges, clocks = graph.collect(network, "ranges"), graph.collect(network, "clocks")
    graph.finish()
    assert len(ranges()) >= 4
    for link in ranges():
        assert (link.range_m, link.range_rate_mps) == pytest.approx((50 + 5 * (link.time - Time(5)), 5), abs=1e-3)
    assert (clocks()[1].node, float(clocks()[1].offset_s)) == ("n1", pytest.approx(2, abs=1e-4))
    assert clocks()[1].skew_ppm == pytest.approx(10, abs=0.01)


def test_ranging_nodes_range_from_what_their_bursts_carry():
    nodes = [{}, {"position_m": [90, 0]}]
    scenario = load_scenario("pair").updated(duration_s=1.6, nodes=nodes, every_node={"leakage_delay_s": 0})
    graph = Graph()
    network, ranges = graph.add(blocks.simulated_network(scenario=scenario)), []
    for number in range(2):
        node = graph.add(blocks.ranging_node(node_id=number, names={0: "mast", 1: "rover"}, seed=0))
        graph.connect((network, number), node)
        graph.msg_connect(node, "bursts", network, "bursts")
        ranges.append(graph.collect(node, "ranges"))
    graph.finish()
    for found in ranges:
        assert {found()[-1].tx_node, found()[-1].rx_node} == {"mast", "rover"}
        assert [link.range_m for link in found()[-10:]] == pytest.approx([90] * 10, abs=0.3)
