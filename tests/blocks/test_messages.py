import math
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jtr.blocks.messages import KINDS, Burst, Clock, Data, Position, Range, Tick, Transmission, Trigger, decode, encode
from jtr.errors import InputError
from jtr.estimate.time_differences import Difference
from jtr.log.exchanges import Exchange
from jtr.log.stamp import Stamp
from jtr.log.time import Time
from support.flowgraph import Graph, blocks, pmt, wait_until

pytestmark = pytest.mark.gnuradio

NOW = Time(1_800_000_000, 0.123456789012345)
EXAMPLES = [
    Stamp("mât", 'a "b"', 65535, NOW, 3, 1e-10, 20.5, -1e5, 0.5, True, -2e-9, 1e-9),
    Exchange("a", "b", NOW, Time(-5, 0.25), 7, 2e-10, 1, 2, 10.0, 5.0, -3.0, False),
    Tick(255, NOW, 2e6, 4),
    Burst(1, NOW, np.array([1, 0.5j, -0.25], np.complex64)),
    Range("a", "b", 12.5, NOW, 0.01, -1.0, "ok"),
    Range("a", "b", math.nan, None, status="starting"),
    Position(NOW, "a", 1.0, 2.0, status="mirror"),
    Data(b"\0\xff", "a", "b"),
    Transmission(NOW, np.array([1j], np.complex64)),
    Trigger(NOW, "b", Time(3, 0.5), 1e-10, 2**40, 1e-7),
    Difference("b", "a", "car", NOW, -3e-8, 1e-9),
    Clock("b", NOW, Time(-1_799_999_000, 1e-12), -25.0, 1e-10, 1e-3, 2),
]


def over_the_wire(message):
    return pmt.deserialize_str(pmt.serialize_str(message))


def pdu(**keys):
    values = {key: value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value) for key, value in keys.items()}
    dictionary = pmt.make_dict()
    for key, value in values.items():
        dictionary = pmt.dict_add(dictionary, pmt.intern(key), value)
    return pmt.cons(dictionary, pmt.make_u8vector(0, 0))


def test_a_message_is_a_pdu_with_times_as_in_rx_time():
    message = encode(EXAMPLES[0])
    assert pmt.is_pdu(message)
    assert pmt.is_uint64(pmt.tuple_ref(pmt.dict_ref(pmt.car(message), pmt.intern("time"), pmt.PMT_NIL), 0))
    released = {
        "type": "stamp",
        "format": 1,
        "node": "mât",
        "sender": 'a "b"',
        "seq": 65535,
        "segment": 3,
        "time": (1_800_000_000, 0.123456789012345),
        "sigma_s": 1e-10,
        "snr_db": 20.5,
        "cfo_hz": -1e5,
        "phase_rad": 0.5,
        "clipped": True,
        "tilt_s": -2e-9,
        "multipath_s": 1e-9,
    }
    assert pmt.to_python(pmt.car(message)).items() >= released.items()


@given(st.integers(-(10**16), 10**16), st.floats(0, 1, exclude_max=True))
def test_times_are_exact(whole, fraction):
    assert decode(over_the_wire(encode(Tick(0, Time(whole, fraction), 1.0))), [Tick]).time == Time(whole, fraction)


def test_messages_pass_through_the_stock_zeromq_blocks(tmp_path):
    from gnuradio import zeromq

    graph, address = Graph(), f"ipc://{tmp_path}/s"
    push = graph.add(zeromq.push_msg_sink(address, 100, True))
    pull = graph.add(zeromq.pull_msg_source(address, 100, False))
    graph.msg_connect(graph.add(blocks.assembler()), "exchanges", push, "in")  # a block needs an edge to run
    received = graph.collect(pull, "out")
    graph.start()
    graph.feed(push, "in", EXAMPLES, end=False)
    try:
        wait_until(lambda: len(received()) == len(EXAMPLES))
    finally:
        graph.stop()
        graph.wait()
    np.testing.assert_equal([asdict(value) for value in received()], [asdict(value) for value in EXAMPLES])


def test_a_message_made_by_hand_needs_only_the_required_keys():
    message = pdu(tx_node="a", rx_node="b", tx_time=(1, 0.5), rx_time=(2, 0), other=[1, 2])
    exchange = decode(message, [Exchange])
    assert (exchange.tx_node, exchange.tx_time, exchange.rx_time, exchange.seq) == ("a", Time(1, 0.5), Time(2), -1)


GOOD = {"node": "a", "sender": "b", "seq": 1, "time": (1, 0.5)}
BAD = [
    (pmt.PMT_NIL, "not a PDU"),
    (pmt.intern("hello"), "not a PDU"),
    (pmt.cons(pmt.cons(pmt.from_long(1), pmt.from_long(2)), pmt.make_u8vector(0, 0)), "PDU|damaged"),
    (pdu(), "no node"),
    (pdu(**GOOD, format=2), "upgrade"),
    (pdu(**GOOD, type="range"), "takes stamp"),
    (pdu(**GOOD, type=4), "takes stamp"),
    (pdu(**GOOD | {"time": 1.5}), "time must be a tuple"),
    (pdu(**GOOD | {"time": (1, math.nan)}), "finite"),
    (pdu(**GOOD | {"time": (2**62, 0.0)}), "finite"),
    (pdu(**GOOD | {"seq": pmt.from_uint64(2**63)}), "seq must be an integer"),
    (pdu(**GOOD | {"node": ""}), "node must be"),
    (pdu(**GOOD, snr_db="high"), "snr_db must be a number"),
]


@pytest.mark.parametrize(("message", "reason"), BAD)
def test_a_malformed_message_is_refused_with_the_reason(message, reason):
    with pytest.raises(InputError, match=reason):
        decode(message, [Stamp])


def test_a_block_counts_and_logs_malformed_messages_and_carries_on(capfd):
    graph = Graph()
    assembler = graph.add(blocks.assembler())
    exchanges = graph.collect(assembler, "exchanges")
    bad = [message for message, _ in BAD] * 10
    graph.feed(assembler, "stamps", [Stamp("a", "a", 1, Time(1)), *bad, Stamp("b", "a", 1, Time(2))])
    graph.finish()
    assert [(row.tx_time, row.rx_time) for row in exchanges()] == [(Time(1), Time(2))]
    assert assembler.malformed == len(bad)
    assert 1 <= capfd.readouterr().err.count("dropped a message") <= 5


def test_the_manual_lists_every_key(pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "gnuradio.md").read_text()
    for value in EXAMPLES:
        line = next(line for line in manual.splitlines() if line.startswith(f"| `{KINDS[type(value)]}` |"))
        assert all(f"`{key}`" in line for key in asdict(value) if key not in ("samples", "data"))
