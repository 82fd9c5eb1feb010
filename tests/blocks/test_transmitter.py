import numpy as np
import pytest

from jtr.blocks.messages import Burst, Tick
from jtr.errors import JtrWarning
from jtr.log.stamp import Stamp
from jtr.log.time import Time
from jtr.phy.burst import BURST_CENTRE, BURST_POWER, BURST_SAMPLES
from support.flowgraph import Graph, blocks, gr, pmt, stock, wait_until

pytestmark = pytest.mark.gnuradio

RATE = 2e6
START = Time(1_800_000_000, 1.25e-7)  # between two samples, as a UHD clock may be
TICKS = [Tick(3, START + 0.016 * k, RATE) for k in range(40)]


def only_bursts(messages):
    return [message for message in messages if isinstance(message, Burst)]


@pytest.mark.parametrize(("ppm", "offset_hz"), [(40, 96_000.0), (-25, -23_000.0)])
def test_bursts_through_gnu_radios_channel_model_are_found_where_its_settings_put_them(ppm, offset_hz):
    from gnuradio import channels

    ratio, length = float(np.float32(1 + ppm * 1e-6)), 1_500_000
    graph = Graph()
    beacon = graph.add(blocks.transmitter(node_id=1, stream="beacon", burst_rate_hz=50, seed=2))
    head = graph.add(stock.head(gr.sizeof_gr_complex, length))
    channel = graph.add(channels.channel_model(np.sqrt(BURST_POWER / 100), offset_hz / RATE, ratio, [0.5], 7))
    timestamper = graph.add(blocks.timestamper())
    graph.connect(beacon, head, channel, timestamper)
    sent, stamps = graph.collect(beacon, "bursts"), graph.collect(timestamper, "stamps")
    graph.finish()

    starts = np.array([float(burst.tx_time) * RATE for burst in only_bursts(sent())])
    centres = starts[starts < length - BURST_SAMPLES] + BURST_CENTRE
    assert len(stamps()) == len(centres) > 25
    # The model takes one output every `ratio` inputs. Its filters add a constant delay.
    errors = np.array([float(stamp.time) * RATE for stamp in stamps()]) - centres / ratio
    worst, slope = np.abs(errors - errors.mean()).max(), abs(np.polyfit(centres, errors, 1)[0])
    worst_hz = max(abs(stamp.cfo_hz - offset_hz) for stamp in stamps())
    print(f"{len(centres)} bursts, within {worst:.4f} sample, {slope * 1e6:.4f} ppm and {worst_hz:.1f} Hz")
    assert worst < 0.03 and slope < 0.02e-6 and worst_hz < 10


def test_bursts_carry_the_uhd_tags():
    graph = Graph()
    transmitter = graph.add(blocks.transmitter(node_id=3, stream="bursts", seed=0))
    sink, messages = graph.record(transmitter), graph.collect(transmitter, "bursts")
    graph.feed(transmitter, "heard", TICKS)
    graph.finish()
    bursts = only_bursts(messages())
    assert len(bursts) >= 8
    np.testing.assert_array_equal(sink.data(), np.concatenate([burst.samples for burst in bursts]))
    tags = {(tag.offset, str(tag.key)): tag.value for tag in sink.tags()}
    assert len(tags) == 4 * len(bursts)
    for first, burst in zip(range(0, 10**9, BURST_SAMPLES), bursts, strict=False):
        assert pmt.is_true(tags[first, "tx_sob"]) and pmt.is_true(tags[first + BURST_SAMPLES - 1, "tx_eob"])
        assert pmt.to_long(tags[first, "packet_len"]) == BURST_SAMPLES
        assert pmt.is_uint64(pmt.tuple_ref(tags[first, "tx_time"], 0))
        assert Time(*pmt.to_python(tags[first, "tx_time"])) == burst.tx_time
        assert (burst.tx_time - START) * RATE == pytest.approx(round((burst.tx_time - START) * RATE), abs=1e-6)


def test_no_burst_starts_before_the_time_that_the_last_tick_promised():
    graph = Graph()
    transmitter = graph.add(blocks.transmitter(node_id=3, seed=0))
    messages = graph.collect(transmitter, "bursts")
    graph.feed(transmitter, "heard", [Tick(4, START, RATE), *TICKS])
    graph.finish()
    promised, checked = Time(0), 0
    for message in messages():
        if isinstance(message, Tick):
            promised = message.time
        else:
            assert message.tx_time - promised > -1e-9
            checked += 1
    assert checked >= 8
    assert promised - TICKS[-1].time == pytest.approx(0.05)
    assert transmitter.malformed == 1  # the tick of another node


@pytest.mark.parametrize(("heard", "advice"), [(0, "none of its .* has been heard"), (9, "also sends as id 3")])
def test_a_node_that_is_deaf_to_itself_or_has_a_twin_is_told_so(heard, advice):
    graph = Graph()
    transmitter = graph.add(blocks.transmitter(node_id=3, seed=0))
    graph.collect(transmitter, "bursts")
    ticks = TICKS[:1] if heard else [Tick(3, START + 0.016 * k, RATE) for k in range(200)]
    graph.feed(transmitter, "heard", [*(Stamp("n3", "n3", seq, START) for seq in range(heard)), *ticks])
    with pytest.warns(JtrWarning, match=advice):
        graph.finish()


def test_a_stock_block_turns_the_bursts_into_a_stream_in_spite_of_the_ticks():
    from gnuradio import pdu

    graph = Graph()
    transmitter = graph.add(blocks.transmitter(node_id=3, seed=0))
    converter = graph.add(pdu.pdu_to_tagged_stream(gr.types.complex_t))
    graph.msg_connect(transmitter, "bursts", converter, "pdus")
    sink, messages = graph.record(converter), graph.collect(transmitter, "bursts")
    graph.feed(transmitter, "heard", TICKS, end=False)
    graph.start()
    try:
        wait_until(lambda: len(sink.data()) >= 8 * BURST_SAMPLES and len(only_bursts(messages())) >= 8, 30)
    finally:
        graph.stop()
        graph.wait()
    wanted = np.concatenate([burst.samples for burst in only_bursts(messages())[:8]])
    np.testing.assert_array_equal(sink.data()[: len(wanted)], wanted)


def test_a_continuous_stream_keeps_the_spacing_of_the_bursts():
    graph = Graph()
    transmitter = graph.add(blocks.transmitter(node_id=3, stream="continuous", seed=0))
    timestamper = graph.add(blocks.timestamper())
    graph.connect(transmitter, timestamper)
    messages, stamps = graph.collect(transmitter, "bursts"), graph.collect(timestamper, "stamps")
    graph.feed(transmitter, "heard", TICKS, end=False)
    graph.start()
    wait_until(lambda: len(stamps()) >= 8)
    graph.feed(transmitter, "heard", [])
    graph.wait()
    sent_s = [burst.tx_time - START for burst in only_bursts(messages())]
    assert np.diff([float(stamp.time) for stamp in stamps()]) == pytest.approx(np.diff(sent_s), abs=1e-9)
