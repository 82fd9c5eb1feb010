import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jtr.errors import InputError, JtrWarning
from jtr.net.piggyback import Entry, pack, unpack
from jtr.net.stamp_queue import StampQueue
from jtr.phy.frame import Frame

MS = 10**9  # in picoseconds
ids, seqs = st.integers(0, 255), st.integers(0, 65535)


@given(
    ids,
    seqs,
    st.integers(0, 2**14 - 1),
    st.integers(-(10**21), 8 * 10**21),
    st.lists(st.tuples(ids, seqs, st.integers(0, 10**15), st.floats(1e-12, 1e-3), st.booleans()), max_size=2),
    st.integers(1, 12),
)
def test_stamps_come_back_exactly(sender, seq, segment, now, others, back):
    entries = [Entry(sender, (seq - back) % 65536, now + 1, 1e-11)]
    entries += [
        Entry(peer, number, now - age, *rest) for peer, number, age, *rest in sorted(others, key=lambda o: o[2])
    ]
    read_segment, read = unpack(Frame(sender, seq, pack(sender, seq, segment, entries)))
    assert read_segment == segment
    assert [e._replace(sigma_s=0) for e in read] == [e._replace(sigma_s=0) for e in entries]
    assert [e.sigma_s for e in read] == pytest.approx([e.sigma_s for e in entries], rel=0.091, abs=0)


def test_the_layout_is_the_documented_one():
    payload = pack(7, 10, 5, [Entry(7, 9, 1000, 2e-12), Entry(3, 258, 994, math.nan, True)])
    header = "001" + f"{5:014b}" + "000011"
    departure = "0000101" + "0" + "1" + "000" + f"{2**70 + 1000:073b}"
    arrival = "1111111" + "1" + "0" + f"{3:08b}" + f"{258:016b}" + "110"
    assert f"{int.from_bytes(payload, 'big'):0384b}" == (header + departure + arrival).ljust(384, "0")


@given(st.binary(max_size=48))
def test_any_payload_is_read_or_refused(payload):
    with contextlib.suppress(InputError):
        assert len(unpack(Frame(0, 0, payload))[1]) < 30


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match="upgrade"):
        unpack(Frame(0, 0, b"\x60"))


def reports(peers, bursts):
    """Return what each of node 0's bursts carries, when it hears every peer once in each 50 ms."""
    stamp_queue, carried = StampQueue(0), []
    for seq in range(bursts):
        for sender in range(peers + 1):
            stamp_queue.add(
                Entry(sender, seq, 1_800_000_000_000 * MS + 50 * MS * seq + 50 * MS * sender // (peers + 1)), 0
            )
        carried.append([(e.sender, e.seq) for e in unpack(Frame(0, seq + 1, stamp_queue.payload(seq + 1)))[1]])
    return carried


@pytest.mark.parametrize("peers", [1, 3, 4])
def test_a_small_network_reports_every_stamp_in_the_next_burst(peers):
    for seq, carried in enumerate(reports(peers, 20)):
        assert {(sender, seq) for sender in range(peers + 1)} <= set(carried)


def test_spare_room_repeats_departures_against_loss():
    assert all((0, seq) in carried for seq, carried in enumerate(reports(3, 20)[1:]))


def test_many_peers_take_even_turns_and_no_departure_is_left_out():
    carried = reports(30, 150)
    assert all((0, seq) in entries for seq, entries in enumerate(carried))
    turns = [sum(sender == peer for entries in carried for sender, _ in entries) for peer in range(1, 31)]
    assert min(turns) >= 15 and max(turns) - min(turns) <= 1


def test_stamps_of_an_earlier_clock_segment_are_not_sent_under_the_new_one():
    stamp_queue = StampQueue(0)
    stamp_queue.add(Entry(1, 1, 500, 1e-12), 8)
    stamp_queue.add(Entry(1, 2, 100, 1e-12), 9)
    assert unpack(Frame(0, 0, stamp_queue.payload(0))) == (9, [Entry(1, 2, 100, 1e-12)])


def test_a_clock_too_large_for_the_time_field_is_warned_of():
    stamp_queue = StampQueue(0)
    with pytest.warns(JtrWarning, match="cannot go in bursts"):
        stamp_queue.add(Entry(1, 1, 10**22), 0)
    assert stamp_queue.payload(0) == b""
