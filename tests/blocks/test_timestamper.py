import numpy as np
import pytest

from jtr.errors import InputError
from jtr.log.time import Time
from jtr.phy.burst import BURST_CENTRE, BURST_SAMPLES, modulate
from jtr.phy.frame import Frame
from jtr.radio.base import Block
from jtr.radio.recording import RecordingWriter
from support.flowgraph import Graph, blocks, pmt, rows, stock, tag

pytestmark = pytest.mark.gnuradio

RATE = 2e6
LENGTH = 150_000
STARTS = [1000, 31_000, 70_000, LENGTH - BURST_SAMPLES - 100]
EPOCH = 1_800_000_000


@pytest.fixture(scope="module")
def samples():
    made = 1e-4 * np.random.default_rng(1).standard_normal(2 * LENGTH).view(np.complex128)
    for seq, start in enumerate(STARTS):
        made[start : start + BURST_SAMPLES] += 0.5 * modulate(Frame(1, seq, b""))
    return made.astype(np.complex64)


def rx_time(offset, whole, fraction):
    return tag(offset, "rx_time", pmt.make_tuple(pmt.from_uint64(whole), pmt.from_double(fraction)))


def stamps_of(samples, tags=(), chunk=None, **options):
    graph = Graph()
    source = graph.source(samples, tags)
    if chunk:
        source.set_max_noutput_items(chunk)
    timestamper = graph.add(blocks.timestamper(**{"first_segment": 0} | options))
    graph.connect(source, timestamper)
    stamps = graph.collect(timestamper, "stamps")
    graph.finish()
    return stamps()


def centre_s(start, rate=RATE):
    return (start + BURST_CENTRE) / rate


def test_every_burst_reaches_a_stock_sink_even_at_the_very_end(samples):
    stamps = stamps_of(samples, names={0: "mast", 1: "rover"})
    assert [(stamp.node, stamp.sender, stamp.seq) for stamp in stamps] == [("mast", "rover", k) for k in range(4)]
    assert [float(stamp.time) for stamp in stamps] == pytest.approx([centre_s(s) for s in STARTS], abs=1e-10, rel=0)


def test_the_size_of_the_schedulers_calls_changes_nothing(samples):
    assert stamps_of(samples, chunk=200) == stamps_of(samples)


def test_rx_time_and_rx_rate_set_the_clock(samples):
    stamps = stamps_of(samples, [rx_time(0, EPOCH, 0.25 + 1e-7), tag(0, "rx_rate", pmt.from_double(4e6))])
    wanted = [0.25 + 1e-7 + centre_s(start, 4e6) for start in STARTS]
    assert [stamp.time - Time(EPOCH) for stamp in stamps] == pytest.approx(wanted, abs=1e-10, rel=0)
    assert {stamp.segment for stamp in stamps} == {0}


@pytest.mark.parametrize(("jump_s", "carried_s", "segment"), [(0.50000013, 0.50000013, 0), (-7, -7, 1), (8e-10, 0, 0)])
def test_a_jump_in_rx_time_is_carried_into_the_stamps(samples, jump_s, carried_s, segment):
    """A jump backwards is a new segment, and a jump of under 1 ns is only the rounding of SoapySDR's times."""
    at = STARTS[1] + BURST_SAMPLES + 200  # the burst before it is still in the search
    later = Time(EPOCH, at / RATE) + jump_s
    stamps = stamps_of(samples, [rx_time(0, EPOCH, 0.0), rx_time(at, later.whole, later.fraction)])
    wanted = [centre_s(start) + carried_s * (start > at) for start in STARTS]
    assert [stamp.time - Time(EPOCH) for stamp in stamps] == pytest.approx(wanted, abs=1e-10, rel=0)
    assert [stamp.segment for stamp in stamps] == [0, 0, segment, segment]


def test_a_burst_across_a_gap_gets_no_stamp(samples):
    stamps = stamps_of(samples, [rx_time(STARTS[1] + BURST_SAMPLES // 2, 5, 0.0)])
    assert [stamp.seq for stamp in stamps] == [0, 2, 3]


def test_a_bad_time_tag_ends_the_flowgraph(samples):
    with pytest.raises(InputError, match="rx_time"):
        stamps_of(samples, [tag(10, "rx_time", pmt.from_double(1.5))])


def test_tags_mark_each_burst_in_the_stream_that_is_passed_on(samples):
    graph = Graph()
    padded = np.pad(samples, (0, 100_000))
    source, pieces = graph.source(padded, [rx_time(50_000, 9, 0.0)]), graph.add(stock.throttle(8, 1e6))
    pieces.set_max_noutput_items(2048)  # a vector source with tags gives everything at once, or nothing
    timestamper = graph.add(blocks.timestamper(tags=True))
    graph.connect(source, pieces, timestamper)
    sink = graph.record(timestamper, stock.vector_sink_c())
    graph.finish()
    np.testing.assert_array_equal(sink.data(), padded)
    marks = [(t.offset, pmt.to_python(t.value)["seq"]) for t in sink.tags() if str(t.key) == "jtr_stamp"]
    assert marks == [(start, seq) for seq, start in enumerate(STARTS)]
    assert [t.offset for t in sink.tags() if str(t.key) == "rx_time"] == [50_000]


def test_a_recording_with_a_gap_and_a_step_gives_the_stamps_of_jtr_detect(samples, jtr, tmp_path):
    with RecordingWriter(tmp_path / "r.sigmf-meta", 2.5e6, 915e6, node_id=0, first_segment=0) as recording:
        recording.write(Block(samples[:20_000], 10**15))
        recording.write(Block(samples[20_000:60_000], 10**15 + 25_001))
        recording.write(Block(samples[60_000:], 77, 1))
    jtr("detect", tmp_path / "r.sigmf-meta", "--stamps", tmp_path / "command.csv")
    graph = Graph()
    timestamper = graph.add(blocks.timestamper(first_segment=0))
    graph.connect(graph.add(blocks.sigmf_source(path=tmp_path / "r.sigmf-meta")), timestamper)
    graph.msg_connect(timestamper, "stamps", graph.add(blocks.log_sink(path=tmp_path / "b.csv", kind="stamps")), "in")
    graph.finish()
    assert [row["segment"] for row in rows(tmp_path / "b.csv")] == ["0", "0", "1", "1"]
    assert rows(tmp_path / "b.csv") == rows(tmp_path / "command.csv")
