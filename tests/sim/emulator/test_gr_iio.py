"""The emulator as GNU Radio's own gr-iio blocks meet it."""

import subprocess
import sys

import pytest

from support.pluto import emulator

pytestmark = [pytest.mark.libiio, pytest.mark.gnuradio]

# gr-iio holds the interpreter lock while it talks to a radio, so it cannot share a process with the emulator.
FLOWGRAPH = """
import os, sys, time
import adi, numpy as np
from gnuradio import analog, blocks, gr, iio

adi.Pluto(sys.argv[1])  # first, since gr-iio would go looking for other radios if this one did not answer
source = iio.fmcomms2_source_fc32(sys.argv[1], [True, True], 8192)
sink = iio.fmcomms2_sink_fc32(sys.argv[1], [True, True], 8192, False)
for block in (source, sink):
    block.set_frequency(915_000_000)
    block.set_samplerate(2_000_000)
    block.set_filter_params("Auto", "", 0, 0)
source.set_gain_mode(0, "manual")
source.set_gain(0, 12)
sink.set_bandwidth(5_000_000)
sink.set_attenuation(0, 31)
graph, heard = gr.top_block(), blocks.vector_sink_c()
graph.connect(analog.sig_source_c(2e6, analog.GR_COS_WAVE, 250e3, 0.5), sink)
graph.connect(source, heard)
graph.start()
deadline = time.monotonic() + 20
while not np.any(samples := np.array(heard.data())) and time.monotonic() < deadline:  # noise rounds to zero
    heard.reset()
    time.sleep(0.05)
print("\\n", np.abs(np.fft.fft(samples)).argmax() / len(samples) * 2e6, flush=True)
os._exit(0)
"""


def test_gr_iio_tunes_the_radio_and_hears_its_own_tone():
    with emulator() as emulated:
        run = subprocess.run([sys.executable, "-c", FLOWGRAPH, emulated.uris[0]], capture_output=True, timeout=120)
        found = emulated.plutos[0].settings
    assert run.returncode == 0, run.stderr
    settings = (found.rate, found.rx_lo, found.tx_lo, found.rx_gain, found.tx_gain)
    assert [setting.value for setting in settings] == [2_000_000, 915_000_000, 915_000_000, 12, -31]
    assert float(run.stdout.split()[-1]) == pytest.approx(250e3, abs=500)
