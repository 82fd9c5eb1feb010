import json
import math
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jtr.errors import JtrWarning
from jtr.log.stamp import Stamp
from jtr.log.time import Time
from jtr.net.collector import MAX_NODES, STAMPS_PER_S, Collector
from jtr.net.messages import MAX_BYTES, MAX_STAMPS, encode_stamps

STAMP = Stamp("n1", "n0", 9, Time(1_700_000_000, 0.125000000001), 3, 2e-10, 20.5, -6000.0, 0.5, True)


def frame(number=0, run="a", node="n1", count=1):
    return encode_stamps(node, run, number, [STAMP] * count)


def altered(**changes):
    message = json.loads(frame())
    for key, value in changes.items():
        (message if key in message else message["stamps"][0])[key] = value
    return json.dumps(message).encode()


def test_a_stamp_arrives_as_it_was_sent():
    assert Collector().push(frame(), 0.0) == [STAMP]
    (bare,) = Collector().push(encode_stamps("é,1", "a", 0, [Stamp("é,1", "n0", 0, Time(-2, 0.5))]), 0.0)
    assert (bare.node, bare.time) == ("é,1", Time(-2, 0.5)) and math.isnan(bare.sigma_s)


def test_the_longest_message_is_within_the_limit():
    stamp = Stamp("x" * 64, "y" * 64, 65535, Time(10**15, 1 / 3), 2**61, 1e-10 / 3, 1 / 3, -1e5 / 3, -1 / 3)
    assert len(Collector().push(encode_stamps("x" * 64, "a", 0, [stamp] * MAX_STAMPS), 0.0)) == MAX_STAMPS


@pytest.mark.parametrize(
    ("bad", "reason", "words"),
    [
        (b"", "malformed", "not a stamp message"),
        (b"[" * 5000, "malformed", "not a stamp message"),
        (altered(format=2), "malformed", "upgrade gr-jtr"),
        (altered(kind="estimates"), "malformed", "kind"),
        (altered(time=1.5), "malformed", "time"),
        (altered(time="1e400"), "malformed", "time"),
        (altered(seq=70000), "malformed", "seq"),
        (altered(sigma_s=math.nan), "malformed", "sigma_s"),
        (altered(segment=2**64), "malformed", "segment"),
        (altered(node=""), "malformed", "node"),
        (altered(sender="n\0"), "malformed", "sender"),
        (b"\xf0\x5f\x01" + bytes(16), "malformed", "GNU Radio"),
        (b" " * (MAX_BYTES + 1), "oversized", "longer than"),
    ],
    ids=range(13),
)
def test_a_bad_frame_is_counted_and_explained_once(bad, reason, words):
    collector = Collector()
    with pytest.warns(JtrWarning, match=words) as caught:
        assert collector.push(bad, 0.0) == collector.push(bad, 0.0) == []
    assert len(caught) == 1 and collector.dropped == {reason: 2}
    assert collector.push(frame(), 0.0) == [STAMP]


@given(st.integers(0, len(frame())), st.binary(max_size=6), st.integers(0, 6))
def test_no_damage_to_a_frame_raises(at, inserted, removed):
    collector = Collector()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JtrWarning)
        stamps = collector.push(frame()[:at] + inserted + frame()[at + removed :], 0.0)
    assert len(stamps) + collector.dropped.total() == 1


def test_gaps_and_repeats_show_in_the_numbers():
    collector = Collector()
    with pytest.warns(JtrWarning) as caught:
        taken = [len(collector.push(frame(number), 0.0)) for number in (40, 41, 45, 45, 46)]
    assert taken == [1, 1, 1, 0, 1]
    assert collector.sources["n1"].missed == 3
    assert "were lost" in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_a_restarted_node_takes_its_name_back_without_a_complaint():
    collector = Collector()
    collector.push(frame(70, "old"), 10.0)
    assert [len(collector.push(frame(k, "new"), t)) for k, t in enumerate([10.8, 11.1, 11.2])] == [0, 1, 1]
    assert (collector.sources["n1"].restarts, collector.sources["n1"].missed) == (1, 0)


def test_two_nodes_with_one_name_are_reported_and_never_mixed():
    collector = Collector()
    with pytest.warns(JtrWarning, match="two nodes call themselves n1"):
        taken = [[len(collector.push(frame(k, run), 0.1 * k)) for run in "ab"] for k in range(30)]
    assert taken == [[1, 0]] * 30


def test_two_nodes_with_one_name_are_reported_even_if_they_seldom_speak():
    collector = Collector()
    with pytest.warns(JtrWarning, match="two nodes call themselves n1"):
        for k, run in enumerate("aba"):
            collector.push(frame(k, run), 5.0 * k)


def test_a_flood_is_cut_to_the_limit_and_leaves_other_nodes_alone():
    collector = Collector()
    with pytest.warns(JtrWarning, match="flooding"):
        taken = sum(len(collector.push(frame(k, count=MAX_STAMPS), k / 1000)) for k in range(150))
    assert taken <= 4.2 * STAMPS_PER_S
    assert collector.dropped["flooding"] == 150 - taken / MAX_STAMPS
    assert collector.push(frame(node="n2"), 0.15)
    assert collector.push(frame(150), 1.0)


def test_names_are_bounded():
    collector = Collector()
    with pytest.warns(JtrWarning, match="past 256 nodes"):
        for number in range(2 * MAX_NODES):
            collector.push(frame(node=f"n{number}"), 0.0)
    assert len(collector.sources) == MAX_NODES
