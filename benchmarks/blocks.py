"""What GNU Radio adds to the cost of a node, and the loopback flowgraph against real time."""

import importlib.util
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.figure import Figure, cpu_seconds
from gnuradio import blocks as stock
from gnuradio import gr
from jtr import blocks
from jtr.blocks.base import Adapter
from jtr.blocks.companion import Compiler
from jtr.blocks.messages import encode
from jtr.estimate.tracking import Tracker
from jtr.log.assembler import Assembler
from jtr.log.exchanges import ExchangeLog
from jtr.net.receiver import Receiver
from jtr.net.transmitter import Transmitter
from jtr.radio.base import Block
from jtr.resources import shipped_folder
from jtr.sim.scenario import load_scenario
from jtr.sim.simulate import run as simulate
from jtr.sim.world import World

_DURATION_S = 8.0
_REPEATS = 5
_BLOCK_SAMPLES = 16384  # as a Pluto hands them over
_SCENARIO = load_scenario("demo").updated(duration_s=_DURATION_S)
_RATE_HZ, _CARRIER_HZ = _SCENARIO.radio.sample_rate_hz, _SCENARIO.radio.carrier_hz


def _record(path: Path) -> None:
    """Write what the first of four nodes receives: 80 bursts a second."""
    with path.open("wb") as file:

        def observe(number: int, _node: object, block: Block | None, _output: object) -> None:
            if number == 0 and block:
                block.samples.tofile(file)

        list(simulate(World(_SCENARIO), observe))


def _blocks(path: Path) -> Iterator[Block]:
    samples, start = np.empty(_BLOCK_SAMPLES, np.complex64), 0
    with path.open("rb") as file:
        while count := file.readinto(samples) // samples.itemsize:
            yield Block(samples[:count], start)
            start += count


def _library(path: Path, estimates: bool) -> None:
    """Call the two halves of a `Node`, which as a whole would disown the recorded bursts of its id."""
    receiver, transmitter = Receiver(0, _RATE_HZ, _CARRIER_HZ), Transmitter(0, _RATE_HZ)
    assembler, tracker = Assembler(), Tracker()
    for block in _blocks(path):
        output = receiver.push(block)
        transmitter.push(output.stamps + output.reported, block.start + len(block.samples))
        if (rows := assembler.push(output.stamps + output.reported)) and estimates:
            tracker.push(ExchangeLog.from_rows(rows))


def _flowgraph(path: Path, estimates: bool, pdus: bool) -> None:
    """Without `pdus` the results are made and dropped, as the library's are. With it a stock block gets them all."""
    graph, sink = gr.top_block(), stock.message_debug()
    source = stock.file_source(gr.sizeof_gr_complex, str(path))
    if estimates:
        node = blocks.ranging_node(sample_rate_hz=_RATE_HZ, carrier_hz=_CARRIER_HZ)
        graph.connect(source, node)
        results = [(node, "bursts"), (node, "ranges")]
    else:
        timestamper = blocks.timestamper(sample_rate_hz=_RATE_HZ, carrier_hz=_CARRIER_HZ)
        transmitter, assembler = blocks.transmitter(sample_rate_hz=_RATE_HZ), blocks.assembler()
        graph.connect(source, timestamper)
        graph.msg_connect(timestamper, "heard", transmitter, "heard")
        graph.msg_connect(timestamper, "stamps", assembler, "stamps")
        graph.msg_connect(timestamper, "reported", assembler, "stamps")
        results = [(transmitter, "bursts"), (assembler, "exchanges")]
    for block, port in results if pdus else []:
        graph.msg_connect(block, port, sink, "store")
    blocks.run(graph)
    if pdus and sink.num_messages() < 200 * _DURATION_S:  # the node has disowned the recording, and done less work
        raise RuntimeError(f"the flowgraph gave only {sink.num_messages()} messages")


def _publish_pdus(block: Adapter, name: str, values: Iterable[object]) -> None:
    """Publish as GNU Radio's blocks do, with a PDU for each message whoever takes it."""
    if (port := block._outputs[name]).subscribers:
        block._publish_pdus(port, [encode(value) for value in values])


def _node(work: str, path: Path, *, estimates: bool, pdus: bool, at_most: float | None = 1.5) -> Figure:
    """Both read the same file, in turns, so that a change in the machine's load meets both."""
    ways = (lambda: _library(path, estimates), lambda: _flowgraph(path, estimates, pdus))
    library_s, flowgraph_s = np.min([[cpu_seconds(way, repeats=1) for way in ways] for _ in range(_REPEATS)], axis=0)
    detail = f"{flowgraph_s / _DURATION_S:.1%} of a core, against {library_s / _DURATION_S:.1%}"
    return Figure(work, flowgraph_s / library_s, "× the library's cost", at_most=at_most, detail=detail)


def _loopback(folder: Path) -> Figure:
    script = Compiler().compile(shipped_folder("flowgraphs") / "loopback.grc", folder)
    module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location("loopback", script))
    spec.loader.exec_module(module)
    started = time.perf_counter()
    cpu_s = cpu_seconds(lambda: blocks.run(module.loopback(out_dir=str(folder))), repeats=1)
    wall_s, signal_s = time.perf_counter() - started, load_scenario("pair").duration_s
    detail = f"{signal_s:g} s took {cpu_s:.2f} s of CPU, and {wall_s:.2f} s on the wall clock"
    return Figure("The loopback flowgraph", signal_s / cpu_s, "× real time", at_least=1, detail=detail)


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "received.cf32"
        _record(path)
        with mock.patch.object(Adapter, "_publish", _publish_pdus):
            plain = _node(
                "The same, with PDUs between its own blocks too", path, estimates=False, pdus=True, at_most=None
            )
        return [
            _node("A node as GNU Radio blocks", path, estimates=False, pdus=False),
            _node("The same, sending PDUs to a stock block", path, estimates=False, pdus=True),
            plain,
            _node("The ranging node with its estimator, sending PDUs", path, estimates=True, pdus=True),
            _loopback(Path(name)),
        ]
