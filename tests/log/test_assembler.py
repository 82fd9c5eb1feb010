import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jtr.errors import InputError
from jtr.log.assembler import Assembler
from jtr.log.reader import read_log
from jtr.log.stamp import SEQ_MODULUS, Stamp
from jtr.log.stamp_file import StampWriter, read_stamps
from jtr.log.time import Time
from jtr.log.writer import write_log

CLOCKS = {"a": (1_700_000_000, 20e-6), "b": (-40, -25e-6), "c": (7, 0.0)}


def burst(sender, seq, at_s, listeners="abc", **extra):
    """The stamps of one burst. Each carries the true time as its phase, so a row can be checked against it."""
    times = {node: Time(CLOCKS[node][0], at_s * (1 + CLOCKS[node][1])) for node in listeners}
    return [Stamp(node, sender, seq % SEQ_MODULUS, time, phase_rad=at_s, **extra) for node, time in times.items()]


def traffic(count, first_seq=0, start_s=0.0, seq_step=1, nodes="abc", seed=0):
    jitter_s = np.random.default_rng(seed).uniform(0, 0.01, (count, len(nodes)))
    return [
        stamp
        for k in range(count)
        for turn, sender in enumerate(nodes)
        for stamp in burst(
            sender, first_seq + k * seq_step, start_s + 0.05 * k + 0.012 * turn + jitter_s[k, turn], nodes
        )
    ]


def true_rows(stamps):
    departures = {(stamp.sender, stamp.phase_rad) for stamp in stamps if stamp.is_departure}
    arrivals = {(s.sender, s.node, s.phase_rad) for s in stamps if not s.is_departure}
    return sorted((tx, rx, round(at_s, 5)) for tx, rx, at_s in arrivals if (tx, at_s) in departures)


def found(rows):
    """Each row's ends and true time, after checking that its departure is of the same burst as its arrival."""
    sent_s = [(row.tx_time - Time(CLOCKS[row.tx_node][0])) / (1 + CLOCKS[row.tx_node][1]) for row in rows]
    np.testing.assert_allclose(sent_s, [row.phase_rad for row in rows], atol=1e-5)
    return sorted((row.tx_node, row.rx_node, round(at_s, 5)) for row, at_s in zip(rows, sent_s, strict=True))


@given(st.lists(st.sampled_from(traffic(8, first_seq=SEQ_MODULUS - 4)), max_size=150), st.integers(1, 50))
def test_any_loss_order_and_repetition_gives_each_true_row_once(stamps, chunk):
    assembler = Assembler()
    rows = [row for at in range(0, len(stamps), chunk) for row in assembler.push(stamps[at : at + chunk])]
    assert found(rows) == true_rows(stamps)
    assert assembler.counts.duplicates == len(stamps) - len(set(stamps))


def test_a_row_carries_both_stamps_figures():
    sent = Stamp("a", "a", 3, Time(1), segment=2, sigma_s=3e-10, snr_db=50.0, clipped=True)
    heard = Stamp("b", "a", 3, Time(9), segment=5, sigma_s=4e-10, snr_db=20.0, cfo_hz=7.0)
    (row,) = Assembler().push([heard, sent])
    assert (row.tx_segment, row.rx_segment, row.snr_db, row.cfo_hz, row.clipped) == (2, 5, 20.0, 7.0, True)
    assert row.sigma_s == pytest.approx(5e-10, rel=1e-9, abs=0)


def test_a_piggybacked_copy_at_lower_precision_is_the_same_stamp():
    stamps = traffic(5)
    copies = [replace(stamp, time=stamp.time + 3e-11) for stamp in stamps]
    assert repr(Assembler().push(stamps + copies)) == repr(Assembler().push(stamps))


@pytest.mark.parametrize("arrivals_first", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_numbers_reused_after_a_restart_never_pair_with_leftovers(arrivals_first, seed):
    stamps = traffic(100) + traffic(150, start_s=8, seed=1)
    stamps = [
        stamp for stamp, kept in zip(stamps, np.random.default_rng(seed).random(len(stamps)) > 0.2, strict=True) if kept
    ]
    stamps.sort(key=lambda stamp: stamp.phase_rad + 0.1 * (stamp.is_departure == arrivals_first))
    assert found(Assembler().push(stamps)) == true_rows(stamps)


def test_a_clock_step_that_nobody_flagged_loses_no_row():
    stamps = traffic(40)
    stepped = [replace(s, time=s.time + -500.0) if s.node == "b" and s.phase_rad > 1 else s for s in stamps]
    assert len(Assembler().push(stepped)) == len(true_rows(stamps))


def test_memory_is_bounded_and_forgotten_arrivals_are_counted():
    assembler = Assembler(window_bursts=50)
    tracemalloc.start()
    for seq in range(3000):
        assembler.push(burst("a", seq, seq * 0.05, listeners="b"))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (assembler.waiting, assembler.counts.unpaired) == (50, 2950)
    assert held < 100_000


def test_a_flood_of_names_is_refused():
    assembler = Assembler()
    assembler.push(Stamp(f"n{k}", f"n{k}", 0, Time(0)) for k in range(1100))
    assert assembler.counts.refused == 76


def test_a_window_that_spans_a_sequence_wrap_is_refused():
    with pytest.raises(InputError, match="window"):
        Assembler(window_bursts=SEQ_MODULUS)


@pytest.fixture
def assemble(jtr, tmp_path):
    def run(logs, fails=False):
        paths = [tmp_path / f"{number}.csv" for number in range(len(logs))]
        for path, stamps in zip(paths, logs, strict=True):
            with StampWriter(path) as writer:
                writer.write(stamps)
        result = jtr("assemble", *paths, "--out", tmp_path / "log.csv", fails=fails)
        return result if fails else read_log(tmp_path / "log.csv").rows()

    return run


def own(stamps, node, start_s=0.0, end_s=1e9):
    return [stamp for stamp in stamps if stamp.node == node and start_s <= stamp.phase_rad < end_s]


def test_logs_that_start_and_end_far_apart_are_merged_on_the_right_lap(assemble):
    stamps = traffic(3600, seq_step=64, nodes="ab")  # the numbers come round every 51.2 s
    logs = [own(stamps, "b", 110, 125), own(stamps, "a"), own(stamps, "b", 170)]
    rows = assemble(logs)
    assert found(rows) == true_rows([stamp for log in logs for stamp in log])
    assert np.diff([row.phase_rad for row in rows]).min() > -1e-3


def test_a_whole_network_that_restarts_within_its_logs_is_merged(assemble):
    stamps = traffic(60) + [replace(stamp, segment=1) for stamp in traffic(60, start_s=20, seed=1)]
    logs = [own(stamps, "a"), own(stamps, "b", 1), own(stamps, "c", 0, 22)]
    assert found(assemble(logs)) == true_rows([stamp for log in logs for stamp in log])


def test_a_node_that_loses_samples_again_and_again_is_merged(assemble):
    stamps = [replace(s, segment=int(s.phase_rad**2)) if s.node == "b" else s for s in traffic(150)]
    assert found(assemble([own(stamps, node) for node in "abc"])) == true_rows(stamps)


def test_logs_of_different_sessions_give_no_rows_and_leave_the_output_alone(assemble, tmp_path):
    (tmp_path / "log.csv").write_text("precious")
    result = assemble([own(traffic(60), "a"), own(traffic(60, seed=1), "b")], fails=True)
    assert "no burst is in two nodes' stamps" in result.stderr
    assert (tmp_path / "log.csv").read_text() == "precious"


def test_logs_cut_by_a_kill_are_assembled_with_one_warning(assemble, jtr, tmp_path):
    stamps = traffic(20)
    assemble([own(stamps, "a"), own(stamps, "b"), []])
    paths = [tmp_path / f"{number}.csv" for number in range(3)]
    paths[1].write_bytes(paths[1].read_bytes()[:-30])
    result = jtr("assemble", *paths)
    assert result.stderr.count("skipped 1 of 60 rows") == 1
    assert "Wrote 40 rows; 39 arrivals have no departure" in result.stderr
    assert "also an input" in jtr("assemble", *paths, "--out", paths[0], fails=True).stderr


@pytest.mark.parametrize(
    ("sent_hz", "heard_hz", "row_hz"),
    [(5_800_000_000.25,) * 3, (math.nan, 915e6, 915e6), (915e6, math.nan, 915e6), (915e6, 916e6, math.nan)],
)
def test_both_phases_and_the_carrier_pass_through_both_files(tmp_path, sent_hz, heard_hz, row_hz):
    sent = Stamp("a", "a", 1, Time(1), phase_rad=-3.0123456, carrier_hz=sent_hz)
    heard = Stamp("b", "a", 1, Time(2), cfo_hz=-123456.789, phase_rad=1.2345678, carrier_hz=heard_hz)
    with StampWriter(tmp_path / "stamps.csv") as writer:
        writer.write([sent, heard])
    write_log(tmp_path / "log.csv", Assembler().push(read_stamps(tmp_path / "stamps.csv")))
    (row,) = read_log(tmp_path / "log.csv").rows()
    assert (row.tx_phase_rad, row.phase_rad, row.cfo_hz) == (-3.0123456, 1.2345678, -123456.789)
    np.testing.assert_equal(row.carrier_hz, row_hz)
