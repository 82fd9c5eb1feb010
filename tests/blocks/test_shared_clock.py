"""What a flowgraph can do with network time: triggers, timed bursts and time differences of arrival."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from jtr.blocks.companion import Compiler
from jtr.blocks.messages import Burst, Clock, Tick, Transmission, Trigger
from jtr.estimate.calibration import Calibration, write_calibration
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS
from jtr.log.stamp import Stamp
from jtr.log.time import Time
from jtr.resources import shipped_folder
from jtr.sim.scenario import load_scenario
from jtr.sim.world import World
from support.flowgraph import Graph, blocks, load, pmt, rows, rx_time, stock, tag

pytestmark = pytest.mark.gnuradio

RATE = 2e6
EPOCH = 1_800_000_000
CODE = 0.7 * np.repeat(np.random.default_rng(1).choice([1, 1j, -1, -1j], 127), 2)


def triggered(count, tags, clocks, times=(), chunk=None, **options):
    graph = Graph()
    source, pieces = graph.source(np.ones(count), tags), graph.add(stock.copy(8))
    pieces.set_max_noutput_items(chunk or 1 << 16)
    trigger = graph.add(blocks.time_trigger(node="b", **options))
    graph.connect(source, pieces, trigger)
    sink, messages = graph.record(trigger), graph.collect(trigger, "triggers")
    graph.feed(trigger, "clocks", clocks, end=False)
    graph.feed(trigger, "times", [Trigger(time) for time in times], end=False)
    graph.finish()
    assert len(sink.data()) == count
    marks = [(t.offset, pmt.to_python(t.value)["late_s"]) for t in sink.tags() if str(t.key) == "jtr_trigger"]
    assert marks == [(message.item, message.late_s) for message in messages()]
    return messages(), trigger.malformed


# Network time is Unix time. The clock of b reads 10 s at EPOCH, and runs 20 ppm fast.
FAST = [Clock("b", Time(EPOCH), Time(10 - EPOCH), 20.0, 1e-10, 1e-3), Clock("a", Time(EPOCH), Time(0), 0.0)]


@pytest.mark.parametrize("chunk", [None, 1500])
def test_a_trigger_marks_the_first_sample_at_or_after_each_instant(chunk):
    extra = Time(EPOCH, 0.0123456789)
    triggers, missed = triggered(70_000, [rx_time(0, Time(10, 0.001))], FAST, [extra], chunk, period_s=0.01)
    since_s = np.array([0.01, 0.0123456789, 0.02, 0.03])
    assert [trigger.time - Time(EPOCH) for trigger in triggers] == pytest.approx(since_s, abs=1e-13, rel=0)
    exact = (since_s * (1 + 20e-6) - 0.001) * RATE
    assert [trigger.item for trigger in triggers] == np.ceil(exact).tolist()
    assert [trigger.late_s * RATE for trigger in triggers] == pytest.approx(np.ceil(exact) - exact, abs=1e-6)
    assert [trigger.time_std_s for trigger in triggers] == pytest.approx(1e-10 + 1e-9 * since_s)
    assert missed == 0


def test_there_is_no_trigger_in_a_gap_or_after_a_step_and_a_missed_time_is_reported():
    tags = [rx_time(0, Time(10, 0.001)), rx_time(30_000, Time(10, 0.035)), tag(60_000, "jtr_segment", pmt.from_long(1))]
    triggers, missed = triggered(120_000, tags, FAST, [Time(EPOCH, 0.025)], period_s=0.01)
    assert [round(trigger.time - Time(EPOCH), 9) for trigger in triggers] == [0.01, 0.04]
    assert missed == 1
    (once,), _ = triggered(70_000, tags[:1], FAST, start_time=f"{EPOCH}.02")
    assert once.node_time - Time(10) == pytest.approx(0.0200004, abs=1e-13)


def sent_and_heard(tx_jitter_s, times_s):
    """n1, whose clock is far from n0's, sends CODE at these true times. Return when n0 hears its start, less those."""
    far = {"position_m": [45, 0], "skew_ppm": 4, "offset_s": 71.123456789, "tx_jitter_s": tx_jitter_s}
    scenario = load_scenario({"nodes": [{"position_m": [0, 0], "skew_ppm": 0}, far], "duration_s": 1.5})
    world, graph = World(scenario), Graph()
    network = graph.add(blocks.simulated_network(scenario=scenario))
    nodes = [graph.add(blocks.ranging_node(node_id=number, seed=0)) for number in range(2)]
    listener = graph.add(blocks.timestamper(template=CODE, max_cfo_hz=12e3))
    for number, node in enumerate(nodes):
        graph.connect((network, number), node)
        graph.msg_connect(node, "bursts", network, "bursts")
    graph.connect((network, 0), listener)
    stamps, exchanges = graph.collect(listener, "stamps"), graph.collect(nodes[0], "exchanges")
    times = list(world.clocks[0].reading(np.array(times_s)))
    graph.feed(nodes[1]._transmitter, "transmissions", [Transmission(time, CODE) for time in times], end=False)
    graph.finish()
    assert len(exchanges()) > 35
    # An uncalibrated node sends early by the mean of its own and the reference's leakage delays.
    flight_s = 45 / SPEED_OF_LIGHT_MPS - world.leakage_delays_s.mean() + (len(CODE) - 1) / 2 / RATE
    errors_s = [min((stamp.time - time - flight_s for time in times), key=abs) for stamp in stamps()]
    return np.array(errors_s), nodes[1]._transmitter.malformed


def test_a_burst_leaves_at_the_network_time_that_was_asked_for():
    errors_s, refused = sent_and_heard(0.0, [0.01, *np.arange(0.9, 1.45, 0.0571)])
    print(f"{len(errors_s)} timed bursts, {np.sqrt(np.mean(errors_s**2)) * 1e9:.2f} ns RMS from their times")
    assert len(errors_s) >= 8 and 1 <= refused <= 2  # the first is too early for any clock
    assert np.sqrt(np.mean(errors_s**2)) < 2e-9


@pytest.mark.slow
def test_a_radio_that_cannot_time_a_burst_sends_none(capfd):
    errors_s, refused = sent_and_heard(2e-3, [1.0, 1.2])
    assert (len(errors_s), refused) == (0, 2)
    assert "cannot time a burst" in capfd.readouterr().err


def test_timed_bursts_and_the_nodes_own_reach_a_timed_sink_in_order_and_apart():
    """The transmitter's departures are made up here, 1 ms late, so that the whole schedule is known beforehand."""

    def run(heard, transmissions=()):
        graph = Graph()
        transmitter = graph.add(blocks.transmitter(node_id=3, stream="bursts", seed=0))
        sink, messages = graph.record(transmitter), graph.collect(transmitter, "bursts")
        transmitter._clock.add([Clock("n3", Time(0), Time(0), 0.0)])
        transmitter._on_requests(transmissions)
        graph.feed(transmitter, "heard", heard)
        graph.finish()
        bursts = [message for message in messages() if isinstance(message, Burst)]
        assert [Time(*pmt.to_python(t.value)) for t in sink.tags() if str(t.key) == "tx_time"] == [
            burst.tx_time for burst in bursts
        ]
        return bursts, transmitter

    ticks = [Tick(3, Time(0, 0.016 * k), RATE) for k in range(60)]
    own, transmitter = run(ticks)
    sent = {seq: transmitter._transmitter.scheduled(seq) for seq in transmitter._transmitter._sent}
    departures = [Stamp("n3", "n3", seq, Time(0, sum(asked) / RATE + 1e-3)) for seq, asked in list(sent.items())[:4]]
    heard = sorted([*ticks, *departures], key=lambda message: message.time)
    own, _ = run(heard)
    times = [own[-4].tx_time + 1.5e-3, own[-2].tx_time + 0.4e-3, own[-2].tx_time + 3e-3, own[-2].tx_time + 3.05e-3]
    bursts, transmitter = run(heard, [Transmission(time, CODE) for time in times])
    assert all((b.tx_time - a.tx_time) * RATE >= len(a.samples) for a, b in itertools.pairwise(bursts))
    assert (len(bursts), transmitter.malformed) == (len(own) - 1 + 3, 1)  # the last overlaps the one before it


def differences_of(stamps, clocks, **options):
    graph = Graph()
    block = graph.add(blocks.time_differences(**options))
    found = graph.collect(block, "differences")
    graph.feed(block, "clocks", clocks, end=False)
    graph.feed(block, "stamps", stamps)
    graph.finish()
    return found()


def test_differences_pair_one_emission_allow_for_delays_and_leave_out_a_clock_step(tmp_path):
    clocks = [
        clock
        for at in range(6)
        for clock in (
            Clock("a", Time(at), Time(0), 0.0, 0.0, 0.0),
            Clock("b", Time(at), Time(7, 0.0 if at < 3 else -2e-6), 0.0, 3e-10, 0.0, at // 3),
        )
    ]
    emissions = [(1.5, 7.0), (2.5, 7 - 2e-6), (3.5, 7 - 2e-6)]
    stamps = [Stamp("b", "x", 0, Time(0, at + offset_s + 50e-9), sigma_s=4e-10) for at, offset_s in emissions]
    stamps += [Stamp("a", "x", 0, Time(0, at)) for at in (1.2, 1.5, 1.500001, 2.5, 3.5)]
    stamps += [replace(stamps[0], sender="y"), Stamp("c", "x", 0, Time(1, 0.5))]
    write_calibration(tmp_path / "delays.toml", Calibration({"a": 2e-9, "b": 8e-9}))
    found = differences_of(stamps, clocks, calibration=tmp_path / "delays.toml")
    assert [(d.node, d.reference, d.sender, round(float(d.time), 6)) for d in found] == [
        ("b", "a", "x", 1.5),
        ("b", "a", "x", 3.5),
    ]
    assert [(d.difference_s * 1e9, d.difference_std_s * 1e9) for d in found] == [pytest.approx((47, 0.5), abs=1e-4)] * 2


@pytest.mark.slow
def test_the_tdoa_flowgraph_times_a_third_party_to_2_ns(tmp_path):
    script = Compiler().compile(shipped_folder("flowgraphs") / "tdoa.grc", tmp_path)
    (tmp_path / "short.toml").write_text('base = "tdoa"\nduration_s = 2.5\n')
    blocks.run(load(script).tdoa(scenario=str(tmp_path / "short.toml"), out_dir=str(tmp_path)))
    flight_s = {"n0": 40 / SPEED_OF_LIGHT_MPS, "n1": 50 / SPEED_OF_LIGHT_MPS, "n2": 65 / SPEED_OF_LIGHT_MPS}
    found = rows(tmp_path / "differences.csv")
    errors_s = np.array([float(r["difference_s"]) - flight_s[r["node"]] + flight_s[r["reference"]] for r in found])
    within = np.mean(np.abs(errors_s) < 2 * np.array([float(row["difference_std_s"]) for row in found]))
    print(f"{len(found)} differences, {np.sqrt(np.mean(errors_s**2)) * 1e9:.2f} ns RMS, {within:.0%} in 2 deviations")
    assert len(found) >= 36
    assert np.sqrt(np.mean(errors_s**2)) < 2e-9 and within > 0.85
