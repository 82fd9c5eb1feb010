import math
import subprocess
import sys

import pytest

from jtr.blocks import simulated_network
from jtr.errors import InputError, JtrError
from jtr.log.stamp import Stamp
from jtr.log.time import Time
from support.flowgraph import Graph, blocks, gr, stock

pytestmark = pytest.mark.gnuradio


def boom(*_):
    raise ZeroDivisionError("boom")


def graph_with_an_endless_branch():
    graph = Graph()
    source, throttle = stock.null_source(gr.sizeof_float), stock.throttle(gr.sizeof_float, 1e6)
    graph.connect(graph.add(source), graph.add(throttle), graph.add(stock.null_sink(gr.sizeof_float)))
    return graph


@pytest.mark.parametrize("method", ["_begin", "_on_block"])
def test_an_error_in_work_ends_the_whole_flowgraph(method, capfd):
    graph = graph_with_an_endless_branch()
    timestamper = graph.add(blocks.timestamper())
    setattr(timestamper, method, boom)
    graph.connect(graph.add(stock.null_source(gr.sizeof_gr_complex)), timestamper)
    with pytest.raises(ZeroDivisionError):
        graph.finish()
    assert "boom" in capfd.readouterr().err


def test_an_error_in_a_handler_ends_the_whole_flowgraph():
    graph = graph_with_an_endless_branch()
    assembler = graph.add(blocks.assembler())
    assembler._assembler.push = boom
    graph.collect(assembler, "exchanges")
    graph.feed(assembler, "stamps", [Stamp("a", "a", 1, Time(1))], end=False)
    with pytest.raises(ZeroDivisionError):
        graph.finish()


def test_a_transmitter_that_nothing_drives_is_named_and_does_not_hang_the_network(monkeypatch):
    monkeypatch.setitem(simulated_network._advance.__globals__, "_STALL_S", 0.2)
    graph = Graph()
    network = graph.add(simulated_network(nodes=1))
    graph.connect(network, graph.add(stock.null_sink(gr.sizeof_gr_complex)))
    graph.msg_connect(graph.add(blocks.transmitter()), "bursts", network, "bursts")
    with pytest.raises(JtrError, match="transmitter of id 0"):
        graph.finish()


@pytest.mark.parametrize(
    ("block", "arguments"),
    [
        ("timestamper", {"node_id": 256}),
        ("timestamper", {"sample_rate_hz": math.nan}),
        ("timestamper", {"carrier_hz": -1}),
        ("timestamper", {"names": {0: "a", 1: "a"}}),
        ("timestamper", {"first_segment": -1}),
        ("timestamper", {"template": [0, 0, 0, 0]}),
        ("timestamper", {"template": "absent.sigmf-meta"}),
        ("timestamper", {"template": [1, 2, 3, 4], "sender": "n0"}),
        ("timestamper", {"max_cfo_hz": 1e3}),
        ("time_trigger", {"period_s": -1}),
        ("time_trigger", {"start_time": "soon"}),
        ("time_differences", {"window_s": 0}),
        ("stamp_publisher", {"address": "nowhere"}),
        ("stamp_publisher", {"address": "1", "keys": "absent"}),
        ("stamp_publisher", {"address": "", "keys": "keys"}),
        ("stamp_subscriber", {"address": "0", "keys": "absent"}),
        ("simulated_network", {"signal": [0.5] * 8}),
        ("simulated_network", {"signal": [2.0] * 8, "nodes": 1}),
        ("transmitter", {"burst_rate_hz": math.inf}),
        ("transmitter", {"lead_s": 0.001}),
        ("transmitter", {"stream": "yes"}),
        ("transmitter", {"seed": -1}),
        ("estimator", {"model": "magic"}),
        ("estimator", {"model": "window", "window_s": -1}),
        ("estimator", {"calibration": "absent.toml"}),
        ("log_source", {"path": "absent.csv"}),
        ("log_sink", {"path": ""}),
        ("log_sink", {"path": "."}),
        ("log_sink", {"kind": "bursts"}),
        ("estimate_stream", {"quantity": "skew_ppm"}),
        ("estimate_stream", {"select": ["n0", "n1"]}),
        ("estimate_stream", {"rate_hz": math.nan}),
        ("estimate_stream", {"history": 0}),
        ("clock_corrector", {"sample_rate_hz": 0}),
        ("clock_corrector", {"start_time": "soon"}),
        ("ranging_node", {"stream": "beacon"}),
        ("simulated_network", {"scenario": "absent"}),
        ("simulated_network", {"nodes": 3}),
        ("simulated_network", {"duration_s": -1}),
        ("simulation_log", {"network": None}),
        ("sigmf_source", {"path": "absent.sigmf-meta"}),
        ("pluto_source", {"uri": ""}),
        ("pluto_sink", {"uri": ""}),
    ],
)
def test_a_bad_parameter_fails_at_construction(block, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        getattr(blocks, block)(**arguments)


_TIDY_PROGRAM = """
import atexit, time
atexit.register(print, "exit handler")  # before the import, so it runs after any handler of ours
from gnuradio import blocks, gr, jtr

notes = open("notes.txt", "w")
notes.write("never flushed")
graph, source, timestamper = gr.top_block(), blocks.null_source(8), jtr.timestamper()
timestamper._on_block = lambda *_: 1 / 0
graph.stop = lambda stop=graph.stop: (stop(), time.sleep(1))  # as on a busy machine, it outlasts the program
graph.connect(source, timestamper)
graph.run()
print("after the run")
"""


def test_a_program_whose_flowgraph_failed_cleans_up_as_usual_and_then_exits_with_1(tmp_path):
    done = subprocess.run([sys.executable, "-c", _TIDY_PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "after the run\nexit handler\n"), done.stderr
    assert (tmp_path / "notes.txt").read_text() == "never flushed"
