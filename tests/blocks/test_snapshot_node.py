import numpy as np
import pytest

from jtr.errors import InputError
from jtr.estimate.tracking import track
from jtr.log.reader import read_log
from jtr.log.stamp_file import read_stamps
from support.flowgraph import Graph, blocks, wait_until

pytestmark = [pytest.mark.gnuradio, pytest.mark.libiio]


def test_two_blocks_range_through_an_assembler_and_fall_silent_at_the_end(tmp_path):
    from support import snapshots

    graph = Graph()
    with snapshots.emulator() as emulated:
        settings = snapshots.profile()
        nodes = [blocks.snapshot_node(uri=uri, profile=settings, node_id=k) for k, uri in enumerate(emulated.uris)]
        assembler = blocks.assembler()
        log, stamps = (blocks.log_sink(path=tmp_path / f"{kind}.csv", kind=kind) for kind in ("exchanges", "stamps"))
        for node in nodes:
            graph.msg_connect(node, "stamps", assembler, "stamps")
        graph.msg_connect(nodes[0], "stamps", stamps, "in")
        graph.msg_connect(assembler, "exchanges", log, "in")
        assert not any(pluto.is_transmitting for pluto in emulated.plutos)
        emulated.start_together(2)
        until_s = emulated.time_s + 0.8
        graph.start()
        try:
            wait_until(lambda: emulated.time_s > until_s)
        finally:
            graph.stop()
            graph.wait()
        assert not any(pluto.is_transmitting for pluto in emulated.plutos)
    assert np.isfinite([stamp.period_s for stamp in read_stamps(tmp_path / "stamps.csv")]).all()
    assert snapshots.RANGE_M - 1 < np.median(track(read_log(tmp_path / "exchanges.csv")).range_m) < snapshots.RANGE_M


def test_a_streaming_profile_is_refused_before_the_radio_is_opened():
    with pytest.raises(InputError, match="pluto-wide"):
        blocks.snapshot_node(uri="ip:127.0.0.1:1", profile="pluto-915")
