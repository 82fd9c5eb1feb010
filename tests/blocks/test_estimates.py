"""The blocks from the exchange log onwards."""

import math
import time

import numpy as np
import pytest

from jtr.blocks.messages import Clock, Position, Range
from jtr.errors import InputError
from jtr.log.exchanges import Exchange, ExchangeLog
from jtr.log.reader import read_log
from jtr.log.stamp import Stamp
from jtr.log.time import Time
from jtr.log.writer import write_log
from support.flowgraph import Graph, blocks, pmt, rows, stock, wait_until

pytestmark = pytest.mark.gnuradio


@pytest.fixture(scope="module")
def log(jtr, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    jtr("simulate", "demo", "--stamps-only", "--duration", 1.5, "--out", folder)
    return folder / "log.csv"


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, []),
        ({"method": "mpls", "reference": "n2"}, ["--method", "mpls", "--reference", "n2"]),
        ({"model": "window", "window_s": 0.5, "order": 2}, ["--window", 0.5, "--order", 2]),
    ],
)
def test_the_estimator_gives_what_jtr_track_gives(jtr, log, tmp_path, options, flags):
    from gnuradio import pdu

    jtr("track", log, "--causal", *flags, "--out", tmp_path / "command.csv", "--clocks", tmp_path / "clocks.csv")
    graph = Graph()
    source, estimator = graph.add(blocks.log_source(path=log)), graph.add(blocks.estimator(**options))
    stranger = graph.add(pdu.pdu_remove(pmt.intern("unused")))  # so that PDUs are really made
    graph.msg_connect(source, "exchanges", stranger, "pdus")
    graph.msg_connect(stranger, "pdus", estimator, "exchanges")
    for kind in ("ranges", "clocks"):
        graph.msg_connect(estimator, kind, graph.add(blocks.log_sink(path=tmp_path / kind, kind=kind)), "in")
    graph.finish()
    assert sum(bool(row["range_m"]) for row in rows(tmp_path / "ranges")) > 200
    assert rows(tmp_path / "ranges") == rows(tmp_path / "command.csv")
    assert rows(tmp_path / "clocks") == [row for row in rows(tmp_path / "clocks.csv") if row["skew_ppm"]] != []


def copy(source_path, sink_path, **options):
    graph = Graph()
    source, sink = graph.add(blocks.log_source(path=source_path, **options)), graph.add(blocks.log_sink(path=sink_path))
    graph.msg_connect(source, "exchanges", sink, "in")
    graph.finish()


def test_a_log_passes_from_source_to_sink_unchanged(log, tmp_path):
    copy(log, tmp_path / "new" / "copy.csv")
    np.testing.assert_equal(*(list(map(str, read_log(path).rows())) for path in (log, tmp_path / "new" / "copy.csv")))


def test_a_log_is_not_overwritten_unasked(log):
    before = log.read_bytes()
    with pytest.raises(InputError, match="already exists"):
        copy(log, log)
    blocks.log_sink(path=log, overwrite=True)  # nor by a flowgraph that never starts
    assert log.read_bytes() == before


def test_real_time_keeps_the_pace_of_the_log_but_not_of_a_clock_step(tmp_path):
    times = [Time(0, 0.0), Time(0, 0.2), Time(0, 0.4), Time(86_400)]
    write_log(tmp_path / "a.csv", ExchangeLog.from_rows([Exchange("a", "b", at, at) for at in times]))
    started = time.monotonic()
    copy(tmp_path / "a.csv", tmp_path / "b.csv", real_time=True)
    assert time.monotonic() - started >= 0.4
    assert len(rows(tmp_path / "b.csv")) == 4


def test_a_sink_waits_for_the_last_of_its_sources_and_survives_a_reconfiguration(log, tmp_path):
    graph = Graph()
    assembler, sink = graph.add(blocks.assembler()), graph.add(blocks.log_sink(path=tmp_path / "both.csv"))
    graph.msg_connect(graph.add(blocks.log_source(path=log)), "exchanges", sink, "in")
    graph.msg_connect(assembler, "exchanges", sink, "in")
    graph.start()
    wait_until(lambda: len(rows(tmp_path / "both.csv")) == len(rows(log)))
    graph.lock()
    graph.unlock()
    graph.feed(assembler, "stamps", [Stamp("a", "a", 1, Time(1)), Stamp("b", "a", 1, Time(2))])
    graph.wait()
    assert [row["tx_node"] for row in rows(tmp_path / "both.csv")[len(rows(log)) :]] == ["a"]


def test_no_row_is_lost_when_a_source_restarts_before_its_sink(log, tmp_path):
    graph = Graph()
    source = graph.add(blocks.log_source(path=log, real_time=True))
    sink = graph.add(blocks.log_sink(path=tmp_path / "copy.csv"))
    graph.msg_connect(source, "exchanges", sink, "in")
    start = sink.start
    sink.start = lambda: (time.sleep(0.2), start())[1]
    graph.start()
    graph.lock()
    graph.unlock()
    graph.wait()
    assert len(rows(tmp_path / "copy.csv")) == len(rows(log))


def test_a_wrong_connection_between_two_blocks_is_counted(log):
    graph = Graph()
    assembler = graph.add(blocks.assembler())
    graph.msg_connect(graph.add(blocks.log_source(path=log)), "exchanges", assembler, "stamps")
    graph.finish()
    assert assembler.malformed == len(rows(log))


def streamed(messages, outputs, **options):
    graph = Graph()
    adapter = graph.add(blocks.estimate_stream(rate_hz=1, **options))
    sinks = [graph.record((adapter, k), stock.vector_sink_f(options.get("history", 1))) for k in range(outputs)]
    graph.feed(adapter, "in", messages)
    graph.finish()
    return [sink.data() for sink in sinks]


RANGES = [
    Range("a", "b", math.nan, None, status="starting"),
    Range("a", "b", 10.0, Time(100)),
    Range("b", "a", 11.0, Time(101, 0.5)),
    Range("a", "c", 50.0, Time(102, 0.5)),
    Range("b", "c", 70.0, Time(104, 0.5)),
]


def test_links_become_streams_that_hold_their_values_and_stay_in_step():
    streams = streamed(RANGES, 2, select=[("a", "b"), ("c", "a")])
    np.testing.assert_equal(streams, [[10, 11, 11, 11], [0, 0, 50, 50]])


def test_with_a_history_the_latest_points_come_twice():
    (stream,) = streamed(RANGES, 1, select=[("a", "b")], history=2)
    np.testing.assert_equal(stream, np.repeat([[0, 10], [10, 11], [11, 11], [11, 11]], 2, axis=0).ravel())


def test_a_relative_offset_keeps_its_nanoseconds_and_a_step_of_network_time_makes_no_flood():
    clocks = [Clock("b", Time(at), Time(1_800_000_000, 1e-9 * k), 0.0) for k, at in enumerate([0, 1, 2, 10**9])]
    (stream,) = streamed(clocks, 1, quantity="offset_s", select=["b"], relative=True)
    assert stream == pytest.approx([0, 1e-9], abs=1e-15)


def test_the_estimator_gives_the_positions_of_jtr_locate(jtr, log, tmp_path):
    jtr("locate", log, "--causal", "--out", tmp_path / "command.csv")
    graph = Graph()
    estimator = graph.add(blocks.estimator())
    graph.msg_connect(graph.add(blocks.log_source(path=log)), "exchanges", estimator, "exchanges")
    graph.msg_connect(estimator, "positions", graph.add(blocks.log_sink(path=tmp_path / "p", kind="positions")), "in")
    graph.finish()
    assert sum(bool(row["x_m"]) for row in rows(tmp_path / "p")) > 20
    assert rows(tmp_path / "p") == rows(tmp_path / "command.csv")


def test_a_map_has_each_nodes_trail_as_complex_points():
    graph = Graph()
    paths = graph.add(blocks.estimate_stream(quantity="position_m", select=["a"], rate_hz=1, history=3))
    sink = graph.record(paths)
    graph.feed(paths, "in", [Position(Time(at), "a", 10.0 + at, -5.0) for at in range(3)])
    graph.finish()
    assert sink.data() == [x - 5j for x in (10, 10, 10, 10, 10, 11)]
