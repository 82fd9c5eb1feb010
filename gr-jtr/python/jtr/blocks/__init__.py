"""GNU Radio blocks. `from gnuradio import jtr` gives the same names."""

# ruff: noqa: E402
from jtr.blocks.availability import require_gnuradio

require_gnuradio()

from jtr.blocks.assembler import assembler
from jtr.blocks.clock_corrector import clock_corrector
from jtr.blocks.estimate_stream import estimate_stream
from jtr.blocks.estimator import estimator
from jtr.blocks.failure import run
from jtr.blocks.log_sink import log_sink
from jtr.blocks.log_source import log_source
from jtr.blocks.pluto import pluto_sink, pluto_source
from jtr.blocks.ranging_node import ranging_node
from jtr.blocks.sigmf_source import sigmf_source
from jtr.blocks.simulated_network import simulated_network
from jtr.blocks.simulation_log import simulation_log
from jtr.blocks.snapshot_node import snapshot_node
from jtr.blocks.stamp_transport import stamp_publisher, stamp_subscriber
from jtr.blocks.time_differences import time_differences
from jtr.blocks.time_trigger import time_trigger
from jtr.blocks.timestamper import timestamper
from jtr.blocks.transmitter import transmitter

__all__ = [
    "assembler",
    "clock_corrector",
    "estimate_stream",
    "estimator",
    "log_sink",
    "log_source",
    "pluto_sink",
    "pluto_source",
    "ranging_node",
    "run",
    "sigmf_source",
    "simulated_network",
    "simulation_log",
    "snapshot_node",
    "stamp_publisher",
    "stamp_subscriber",
    "time_differences",
    "time_trigger",
    "timestamper",
    "transmitter",
]
