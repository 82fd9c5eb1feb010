import numpy as np
import pytest

from jtr.blocks.messages import Burst
from jtr.errors import InputError, JtrWarning, RadioError
from jtr.log.time import Time
from support.flowgraph import Graph, blocks, gr, pmt, stock, wait_until

pytestmark = [pytest.mark.gnuradio, pytest.mark.libiio]


@pytest.mark.parametrize(("firmware", "segments"), [("stock", [0, 1]), ("timestamp", [0, 0])])
def test_lost_samples_are_marked_in_the_stream(firmware, segments, tmp_path):
    from support import pluto

    graph = Graph()
    with pluto.emulator(firmware) as emulated:
        source = graph.add(blocks.pluto_source(uri=emulated.uris[0], profile=pluto.profile_file(tmp_path)))
        sink = graph.record(source)

        def tags(key):
            return [(tag.offset, pmt.to_python(tag.value)) for tag in sink.tags() if str(tag.key) == key]

        with pytest.warns(JtrWarning, match="has lost samples"):
            graph.start()
            try:
                wait_until(lambda: tags("rx_time"))
                emulated.plutos[0].stall(blocks=40)  # more than the kernel buffers hold
                wait_until(lambda: len(tags("rx_time")) > 1 and len(sink.data()) > tags("rx_time")[1][0] + pluto.BLOCK)
            finally:
                graph.stop()
                graph.wait()
    assert [segment for _, segment in tags("jtr_segment")][:2] == segments
    assert tags("rx_rate")[0] == (0, pluto.RATE_HZ) and tags("rx_freq")[0] == (0, pluto.CARRIER_HZ)
    if firmware == "timestamp":
        (_, first), (offset, second) = tags("rx_time")[:2]
        assert (sum(second) - sum(first)) * pluto.RATE_HZ - offset >= pluto.BLOCK


def test_a_radio_that_is_lost_for_good_ends_the_flowgraph_with_its_error(tmp_path):
    from support import pluto

    graph = Graph()
    with pluto.emulator() as emulated:
        source = blocks.pluto_source(uri=emulated.uris[0], profile=pluto.profile_file(tmp_path, reconnect_s=0.0))
    graph.record(graph.add(source), stock.null_sink(gr.sizeof_gr_complex))
    with pytest.raises(RadioError):
        graph.finish()


def test_a_late_burst_goes_as_soon_as_it_can_unless_it_must_be_exact(tmp_path):
    from support import pluto

    graph = Graph()
    with pluto.emulator("timestamp") as emulated:
        source = graph.add(blocks.pluto_source(uri=emulated.uris[0], profile=pluto.profile_file(tmp_path)))
        sink, counts = graph.add(blocks.pluto_sink(uri=emulated.uris[0])), source._radio.counts
        graph.record(source, stock.null_sink(gr.sizeof_gr_complex))
        graph.msg_connect(graph.add(blocks.transmitter()), "bursts", sink, "bursts")
        late = [Burst(0, Time(0, 1e-6 * k), np.ones(100, np.complex64), exact=k < 2) for k in range(3)]
        graph.feed(sink, "bursts", late, end=False)
        with graph.running():
            wait_until(lambda: counts.late_bursts)
            assert counts.late_bursts == 1 and counts.unsent_bursts >= 2


def test_a_sink_without_its_source_says_so():
    graph = Graph()
    sink = graph.add(blocks.pluto_sink(uri="ip:127.0.0.1:1"))  # a sink makes no connection of its own
    graph.msg_connect(graph.add(blocks.transmitter()), "bursts", sink, "bursts")
    with pytest.raises(InputError, match="no Pluto source"):
        graph.finish()
