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


def test_the_phase_is_followed_from_each_estimate_to_the_next_and_through_a_gap():
    """A steady carrier, as a receiver whose own carrier turns by these amounts in each 10 ms would get it."""
    knots_s, phases_rad = 0.01 * np.arange(9), np.cumsum([0, 300, 302, 299, 301, 304, 300, 298, 303.0])
    time_s = np.r_[0:50_000, 90_000:150_000] / RATE
    samples = np.exp(-1j * np.interp(time_s, knots_s, phases_rad))
    arcs = [-1, 0, 0, 0, 0, 0, 0, 1, 1]
    clocks = [
        Clock("n0", Time(0, at_s), Time(10), 0.0, carrier_phase_rad=phase + 50 * arc, carrier_arc=arc)
        for at_s, phase, arc in zip(knots_s, phases_rad, arcs, strict=True)
    ]
    tags = [rx_time(0, Time(10)), rx_time(50_000, Time(10, 0.045))]
    sink = corrected(samples, tags, clocks, phase=True, start_time="0")
    marks = [(t.offset, pmt.to_long(t.value)) for t in sink.tags() if str(t.key) == "jtr_arc"]
    assert [arc for _, arc in marks] == [0, -1, 1]
    assert [at for at, _ in marks] == pytest.approx([20_000, 120_000, 140_000], abs=32)
    output = np.array(sink.data())
    steady = output[np.r_[20_100:49_900, 90_100:119_900]]
    assert np.abs(steady - steady[0]).max() < 0.01
    assert np.abs(output[140_100:] - output[140_100]).max() < 0.01 < len(output[140_100:])


@pytest.mark.slow
def test_two_receivers_hear_a_third_party_with_a_steady_phase_between_them():
    code = 0.7 * np.repeat(np.random.default_rng(1).choice([1, 1j, -1, -1j], 127), 2)
    nodes = [{"position_m": [-30, 0], "skew_ppm": 0}, {"position_m": [30, 0], "skew_ppm": 22}]
    scenario = load_scenario("pair").updated(nodes=[*nodes, {"position_m": [0, 30], "skew_ppm": 0}], duration_s=4)
    graph = Graph()
    network = graph.add(blocks.simulated_network(scenario=scenario, nodes=2, signal=code, signal_rate_hz=37))
    estimator, heard = graph.add(blocks.estimator()), []
    graph.msg_connect(graph.simulated_nodes(network, 2), "exchanges", estimator, "exchanges")
    for node, phase in ((0, True), (1, True), (1, False)):
        corrector = graph.add(blocks.clock_corrector(node=f"n{node}", phase=phase))
        listener = graph.add(blocks.timestamper(template=code, max_cfo_hz=300))
        graph.connect((network, node), corrector, listener)
        graph.msg_connect(estimator, "clocks", corrector, "clocks")
        heard.append(graph.collect(listener, "stamps"))
    graph.finish()
    first, *others = ({round(float(s.time), 4): s.phase_rad for s in stamps()} for stamps in heard)
    spreads_rad = []
    for other in others:
        times = [time for time in sorted(first.keys() & other.keys()) if time > max(first) - 2]
        turns = np.exp(1j * np.array([other[time] - first[time] for time in times]))
        assert len(times) > 50
        spreads_rad.append(np.std(np.angle(turns / turns.mean())))
    print("the phase between them varies by {:.2f} rad RMS, and by {:.2f} if it is not followed".format(*spreads_rad))
    assert spreads_rad[0] < 0.5 and spreads_rad[1] > 2 * spreads_rad[0]
