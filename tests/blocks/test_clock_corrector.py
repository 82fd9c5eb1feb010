import numpy as np
import pytest

from jtr.blocks.messages import Clock
from jtr.errors import InputError
from jtr.log.time import Time
from jtr.sim.scenario import load_scenario
from jtr.sim.world import World
from support.flowgraph import Graph, blocks, gr, pmt, rx_time, stock, tag

pytestmark = pytest.mark.gnuradio

RATE = 2e6
WINDOW = 8192


def lag_and_turn(a, b):
    """Return by how many samples b is later than a, and how fast its phase turns against a's, in Hz."""
    frequency = np.fft.fftfreq(len(a))
    cross = np.fft.fft(b) * np.conj(np.fft.fft(a))
    lags = np.linspace(-0.5, 0.5, 41)
    lag = lags[np.abs(np.exp(2j * np.pi * np.outer(lags, frequency)) @ cross).argmax()]
    cross *= np.exp(2j * np.pi * lag * frequency)
    slope = np.polyfit(frequency, np.angle(cross / cross.sum()), 1, w=np.abs(cross))[0]
    power, index = np.abs(a) ** 2, np.arange(len(a))
    product = b * np.conj(a)
    turn = np.polyfit(index, np.angle(product / product.sum()), 1, w=power)[0]
    return lag - slope / (2 * np.pi), turn * RATE / (2 * np.pi)


def test_two_receivers_streams_of_a_third_nodes_bursts_line_up(tmp_path):
    """n2 is equally far from n0 and n1, whose clocks are 43 ppm apart. The clocks used are estimated from the IQ."""
    nodes = [
        {"position_m": [-40, 0], "skew_ppm": 21, "offset_s": 3.3},
        {"position_m": [40, 0], "skew_ppm": -22, "offset_s": 71.123456789},
        {"position_m": [0, 30]},
    ]
    scenario = load_scenario({"base": "pair"}).updated(nodes=nodes, duration_s=1.6)
    graph = Graph()
    network = graph.add(blocks.simulated_network(scenario=scenario))
    assembler = graph.simulated_nodes(network, 3)
    log, estimator = graph.add(blocks.simulation_log(network=network)), graph.add(blocks.estimator())
    graph.msg_connect(assembler, "exchanges", log, "exchanges")
    graph.msg_connect(log, "exchanges", estimator, "exchanges")
    clocks, exchanges = graph.collect(estimator, "clocks"), graph.collect(log, "exchanges")
    for node in range(2):
        graph.record((network, node), stock.file_sink(gr.sizeof_gr_complex, str(tmp_path / f"{node}.cf32")))
    graph.finish()

    # A second pass, so that which estimate meets which sample does not depend on the machine's load.
    start, streams = Time(4, 0.6), []
    for node, clock in enumerate(World(scenario).clocks[:2]):
        name, first = f"n{node}", Time.from_samples(clock.oscillator.count_at(0.0), 0.0, RATE)
        samples = np.fromfile(tmp_path / f"{node}.cf32", np.complex64)[2_500_000:]
        estimate = [clock for clock in clocks() if clock.node == name and clock.time < start][-1]
        sink = corrected(samples, [rx_time(0, first + 1.25)], [estimate], node=name, start_time=str(start))
        streams.append(np.array(sink.data()))
    heard = [(row.rx_time - start) * RATE for row in exchanges() if (row.tx_node, row.rx_node) == ("n2", "n0")]
    centres = [round(at) for at in heard if WINDOW < at < min(map(len, streams)) - WINDOW]
    figures = np.array([lag_and_turn(*(s[at - WINDOW // 2 : at + WINDOW // 2] for s in streams)) for at in centres])
    print("largest lag {:.4f} sample, largest turn {:.1f} Hz".format(*np.abs(figures).max(axis=0)))
    assert len(centres) >= 4
    assert np.abs(figures[:, 0]).max() < 0.01
    assert np.abs(figures[:, 1]).max() < 30  # of 103 kHz


def corrected(samples, tags, clocks, **options):
    graph = Graph()
    corrector = graph.add(blocks.clock_corrector(**options))
    graph.connect(graph.source(samples, tags), corrector)
    sink = graph.record(corrector)
    graph.feed(corrector, "clocks", clocks, end=False)
    graph.finish()
    return sink


ONES = np.ones(40_000)
AHEAD = [Clock("n0", Time(0), Time(10), 0.0), Clock("n1", Time(0), Time(99), 0.0)]


def times_of(sink):
    return [(t.offset, float(Time(*pmt.to_python(t.value)))) for t in sink.tags() if str(t.key) == "rx_time"]


def test_the_output_is_tagged_with_network_time_at_its_start_and_after_a_gap():
    sink = corrected(ONES, [rx_time(0, Time(12)), rx_time(20_000, Time(13))], AHEAD)
    (first, begins_s), (second, resumes_s) = times_of(sink)
    assert (first, second) == (0, pytest.approx(20_000, abs=64))
    assert (begins_s, resumes_s) == pytest.approx((2, 3), abs=32 / RATE)
    assert sink.data() == pytest.approx(np.ones(len(sink.data())), abs=1e-3)


def test_with_a_start_time_zeros_keep_every_item_in_its_place():
    sink = corrected(ONES, [rx_time(0, Time(12)), rx_time(20_000, Time(12, 0.02))], AHEAD, start_time="1.99")
    assert times_of(sink) == [(0, pytest.approx(1.99))]
    edges = np.flatnonzero(np.diff(np.abs(sink.data()) > 0.5))
    assert edges == pytest.approx([20_000, 40_000, 60_000], abs=32)
    with pytest.raises(InputError, match="start_time"):
        corrected(ONES, [rx_time(0, Time(12_000))], AHEAD, start_time=0)


def test_nothing_comes_out_without_an_estimate_of_this_clock_segment():
    assert len(corrected(ONES, [], AHEAD[1:]).data()) == 0
    stepped = corrected(ONES, [rx_time(0, Time(12)), tag(20_000, "jtr_segment", pmt.from_long(1))], AHEAD)
    assert 19_900 < len(stepped.data()) <= 20_000
