"""A user's template and bytes, and which bursts are a node's own."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jtr.blocks.messages import Data
from jtr.errors import JtrWarning
from jtr.log.time import Time
from jtr.net.piggyback import unpack
from jtr.net.user_data import MAX_BYTES, Inbox, Outbox
from jtr.phy.frame import Frame
from jtr.sim.scenario import load_scenario
from support.flowgraph import Graph, blocks, gr, pmt, rx_time, stock

pytestmark = pytest.mark.gnuradio

RATE = 2e6


def test_a_template_is_stamped_and_tagged_where_it_was_put():
    rng = np.random.default_rng(3)
    template, starts = np.repeat(rng.choice([-0.5, 0.5], 100), 2), [5000, 41_000, 90_123]
    samples = 1e-3 * rng.standard_normal(500_000).view(np.complex128)
    for start in starts:
        samples[start : start + 200] += template * np.exp(2j * np.pi * 9e3 / RATE * np.arange(200))
    graph = Graph()
    timestamper = graph.add(blocks.timestamper(node_id=2, template=template, sender="car", max_cfo_hz=2e4, tags=True))
    graph.connect(graph.source(samples, [rx_time(0, Time(1_800_000_000))]), graph.add(stock.copy(8)), timestamper)
    stamps, sink = graph.collect(timestamper, "stamps"), graph.record(timestamper)
    graph.finish()
    assert [(stamp.node, stamp.sender, stamp.seq) for stamp in stamps()] == [("n2", "car", k) for k in range(3)]
    assert [(s.time - Time(1_800_000_000)) * RATE - 99.5 for s in stamps()] == pytest.approx(starts, abs=2e-3)
    assert [stamp.cfo_hz for stamp in stamps()] == pytest.approx([9e3] * 3, abs=10)
    assert [tag.offset for tag in sink.tags() if str(tag.key) == "jtr_stamp"] == starts


@settings(derandomize=True, max_examples=60)
@given(st.lists(st.binary(min_size=1, max_size=200), max_size=5), st.sets(st.integers(0, 40), max_size=3))
def test_a_message_arrives_whole_or_not_at_all(messages, lost):
    outbox, inbox, received, spoilt, number = Outbox(), Inbox(), [], set(), -1
    for message in messages:
        outbox.add(message)
    for turn in range(60):
        frame = Frame(1, (65_530 + turn) % 65_536, outbox.payload())
        assert unpack(frame)[1] == [] and not (turn % 2 and any(frame.payload))
        number += bool(frame.payload[0] & 8)
        if turn in lost:
            spoilt |= {number} if any(frame.payload) else set()
        else:
            received += filter(None, [inbox.push(frame), inbox.push(frame)])
    assert received == [message for number, message in enumerate(messages) if number not in spoilt]


def network_of(graph, ids, duration_s):
    """Still radios 40 m apart in a row, each a ranging node with the given id."""
    places = [{"position_m": [40 * k, 0], "leakage_delay_s": 0} for k in range(len(ids))]
    network = graph.add(blocks.simulated_network(scenario=load_scenario({"nodes": places}), duration_s=duration_s))
    nodes = [graph.add(blocks.ranging_node(node_id=number, seed=k)) for k, number in enumerate(ids)]
    for k, node in enumerate(nodes):
        graph.connect((network, k), node)
        if ids[k] == k:
            graph.msg_connect(node, "bursts", network, "bursts")
        else:  # the network takes a burst's id for the number of its radio
            from gnuradio import pdu

            renumber = graph.add(pdu.pdu_set(pmt.intern("node_id"), pmt.from_long(k)))
            graph.msg_connect(node, "bursts", renumber, "pdus")
            graph.msg_connect(renumber, "pdus", network, "bursts")
    return network, nodes


def test_bytes_from_a_stock_block_reach_the_peer_while_ranging_goes_on():
    from gnuradio import pdu

    graph = Graph()
    _, nodes = network_of(graph, [0, 1], 1.4)
    stranger = graph.add(pdu.pdu_remove(pmt.intern("unused")))
    graph.msg_connect(stranger, "pdus", nodes[1], "data")
    messages = [b"\0", bytes(range(256))[::2], b"hello\0\0"]
    too_long = bytes(MAX_BYTES + 1)
    pdus = [pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(len(m), list(m))) for m in (too_long, *messages)]
    graph.feed(stranger, "pdus", pdus)
    received, ranges = [graph.collect(node, "received") for node in nodes], graph.collect(nodes[0], "ranges")
    graph.finish()
    assert [got() for got in received] == [[Data(message, "n0", "n1") for message in messages], []]
    assert nodes[1]._transmitter.malformed == 1
    assert len(ranges()) > 35 and ranges()[-1].range_m == pytest.approx(40, abs=0.15)


@pytest.mark.filterwarnings("ignore:.*rows repeat")  # at the third node, which hears both as one
def test_another_radios_bursts_with_the_same_id_are_no_departures():
    graph = Graph()
    _, nodes = network_of(graph, [0, 1, 0], 1.0)
    stamps = graph.collect(nodes[0], "stamps")
    ranges = graph.collect(nodes[0], "ranges")
    with pytest.warns(JtrWarning, match="another radio also sends as id 0"):
        graph.finish()
    departures = [stamp for stamp in stamps() if stamp.is_departure]
    assert len(departures) > 12 and max(abs(stamp.cfo_hz) for stamp in departures) < 100  # the twin is kilohertz off
    assert all(abs(found.range_m - 40) < 0.5 for found in ranges() if found.status == "ok")


def test_a_node_that_hears_only_its_twin_has_no_departures():
    graph = Graph()
    beacon, node = graph.add(blocks.transmitter(stream="beacon", seed=1)), graph.add(blocks.ranging_node(seed=2))
    graph.connect(beacon, graph.add(stock.head(gr.sizeof_gr_complex, 1_400_000)), node)
    stamps = graph.collect(node, "stamps")
    with pytest.warns(JtrWarning, match="another radio also sends as id 0"):
        graph.finish()
    assert stamps() == []


def test_a_ranging_node_still_ranges_from_a_plain_file_of_its_own_samples(tmp_path):
    graph, path = Graph(), str(tmp_path / "n0.cf32")
    network, nodes = network_of(graph, [0, 1], 1.2)
    graph.record((network, 0), stock.file_sink(gr.sizeof_gr_complex, path))
    live = graph.collect(nodes[0], "ranges")
    graph.finish()
    graph = Graph()
    node = graph.add(blocks.ranging_node())
    graph.connect(graph.add(stock.file_source(gr.sizeof_gr_complex, path, False, 12_345)), node)
    replayed = graph.collect(node, "ranges")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graph.finish()
    assert not caught
    assert len(replayed()) >= len(live()) - 5 > 25
    assert replayed()[-1].range_m == pytest.approx(40, abs=0.15)
