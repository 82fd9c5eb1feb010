"""Small flowgraphs for tests."""

import contextlib
import csv
import importlib.util
import time

import numpy as np
import pmt

from gnuradio import blocks as stock
from gnuradio import gr
from jtr import blocks
from jtr.blocks.messages import KINDS, decode, encode

__all__ = ["Graph", "blocks", "gr", "load", "pmt", "rows", "rx_time", "stock", "tag", "wait_until"]


class Graph(gr.top_block):
    """Keeps its blocks alive, as GNU Radio needs, and collects messages with the stock Message Debug block."""

    def __init__(self):
        super().__init__()
        self.kept = []

    def add(self, block):
        self.kept.append(block)
        return block

    def source(self, samples, tags=()):
        return self.add(stock.vector_source_c(np.asarray(samples, np.complex64).tolist(), False, 1, list(tags)))

    def collect(self, block, port):
        """Return a function that gives the messages so far, decoded."""
        sink = self.add(stock.message_debug())
        self.msg_connect(block, port, sink, "store")
        return lambda: [decode(sink.get_message(k), list(KINDS)) for k in range(sink.num_messages())]

    def record(self, endpoint, sink=None):
        sink = self.add(sink or stock.vector_sink_c())
        self.connect(endpoint, sink)
        return sink

    def feed(self, block, port, messages, end=True):
        """Queue messages (PMTs, or values to encode) for a block, and then the word that there are no more."""
        for message in messages:
            block._post(pmt.intern(port), message if isinstance(message, pmt.pmt_base) else encode(message))
        if end:
            block._post(pmt.intern("system"), pmt.cons(pmt.intern("done"), pmt.from_long(1)))

    def simulated_nodes(self, network, count):
        """Give the network's first nodes a timestamper and a transmitter each; return the assembler of them all."""
        assembler = self.add(blocks.assembler())
        for node in range(count):
            timestamper = self.add(blocks.timestamper(node_id=node, first_segment=0))
            transmitter = self.add(blocks.transmitter(node_id=node, seed=0))
            self.connect((network, node), timestamper)
            self.msg_connect(timestamper, "heard", transmitter, "heard")
            self.msg_connect(transmitter, "bursts", network, "bursts")
            self.msg_connect(timestamper, "stamps", assembler, "stamps")
        return assembler

    @contextlib.contextmanager
    def running(self):
        self.start()
        try:
            yield
        finally:
            self.stop()
            self.wait()

    def finish(self):
        blocks.run(self)


def tag(offset, key, value):
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})


def rx_time(offset, time):
    return tag(offset, "rx_time", pmt.make_tuple(pmt.from_uint64(time.whole), pmt.from_double(time.fraction)))


def load(path):
    """Import a script that Companion wrote."""
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def rows(path):
    """Read a CSV file that may still be growing."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return list(csv.DictReader(line for line in lines if line.endswith("\n") and not line.startswith("#")))


def wait_until(condition, timeout_s=200):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
