"""Ranges from nodes on emulated Plutos that misbehave as real ones are reported to."""

import numpy as np
import pytest

from jtr.estimate.calibrate import calibrate
from jtr.estimate.least_squares.solve import solve
from jtr.estimate.tracking import track
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS
from jtr.radio.pluto.device import STATUS, UNDERFLOW
from support.pluto import RANGE_M, emulator, leakage_m, run_nodes

pytestmark = pytest.mark.libiio


def assert_no_wrong_range(log, emulated):
    """One lost sample would be 150 m."""
    for causal in (True, False):
        tracked = track(log, causal=causal)
        error_m = np.abs(tracked.range_m + leakage_m(emulated) - RANGE_M)
        assert np.nanmax(error_m) < 1.0
        assert np.isfinite(error_m[-4:] if causal else error_m).mean() > 0.9


@pytest.mark.parametrize(
    ("firmware", "erase_flag", "segments"), [("stock", False, 2), ("stock", True, 1), ("timestamp", True, 1)]
)
def test_no_range_spans_the_gap_after_a_stall(firmware, erase_flag, segments):
    """Reported as analogdevicesinc/libiio#1167: four kernel blocks were too few."""
    with emulator(firmware) as emulated:
        faults = {0.8: lambda: emulated.plutos[0].stall(5, erase_flag=erase_flag)}
        log, radios = run_nodes(emulated, 1.6, faults, kernel_buffers=4)
    assert len(set(log.tx_segment[log.tx == log.nodes.index("n0")])) == segments
    assert radios[0].counts.overflows == (firmware == "timestamp" or not erase_flag)
    assert_no_wrong_range(log, emulated)


def test_losses_that_no_flag_tells_of_are_found_from_the_data():
    """Reported as analogdevicesinc/gr-iio#34 and #12: overflows go unreported, and cannot be located."""
    with emulator() as emulated:
        first, second = emulated.plutos
        faults = {0.9: lambda: first.lose_samples(1), 1.6: lambda: second.lose_samples(37)}
        log, radios = run_nodes(emulated, 3.0, {**faults, 2.3: lambda: first.lose_samples(4096)})
    assert [radio.counts.overflows for radio in radios] == [0, 0]
    assert np.sum(track(log).status == "step") == 3
    assert_no_wrong_range(log, emulated)


def test_a_transmitter_that_idles_between_bursts_raises_no_alarm():
    """Reported as analogdevicesinc/plutosdr-fw#107: the underflow flag is always set."""
    with emulator() as emulated:
        log, radios = run_nodes(emulated, 0.6)
    assert all(pluto.tx.registers[STATUS] & UNDERFLOW for pluto in emulated.plutos)
    assert len(log) > 10 and len(set(log.tx_segment)) == 2
    assert [(radio.counts.overflows, radio.counts.late_bursts) for radio in radios] == [(0, 0), (0, 0)]


def test_clocks_fifty_ppm_apart_leave_the_range_right():
    """Reported as Mictronics/pluto-gps-sim#8: time slips by microseconds a second."""
    with emulator(nodes=[{"skew_ppm": 25}, {"skew_ppm": -25}]) as emulated:
        log, _ = run_nodes(emulated, 0.8)
    assert_no_wrong_range(log, emulated)
    ask, reply = next((a, b) for a, b in zip(log.rows(), log.rows()[1:], strict=False) if a.tx_node == b.rx_node)
    reply_s = reply.tx_time - ask.rx_time
    uncorrected_m = SPEED_OF_LIGHT_MPS * ((reply.rx_time - ask.tx_time) - reply_s) / 2
    assert abs(uncorrected_m - RANGE_M) / reply_s * 0.01 == pytest.approx(75, rel=0.02)  # for a reply after 10 ms


def test_twenty_reopenings_move_the_calibrated_range_by_no_more_than_its_noise():
    """Reported as Nuand/bladeRF#307: the offset from receive to transmit changes with each opening."""

    def reopen(number, rows):
        with emulated._testbed.time.lock:  # each opening at a set time, however long the last took to close
            emulated._testbed.time.wait_until(10.0 * number, None)
        firmware = ("stock", "timestamp")[number % 2]
        return run_nodes(emulated, 5, rows=rows, seed=number, firmware=firmware, burst_rate_hz=40)[0]

    # With steady clocks the bound is the noise, so that nothing can hide in an allowance for wander.
    with emulator("timestamp", every_node={"white_adev": 0, "walk_adev": 0}) as emulated:
        calibration = calibrate(reopen(0, 80), {("n0", "n1"): RANGE_M})
        logs = [calibration.apply(reopen(number, 8)) for number in range(1, 21)]
    links = [solve(log, order=1, sigma_s=float(np.median(log.sigma_s))).links[0] for log in logs]
    error_m, std_m = np.array([(link.range_m - RANGE_M, link.range_std_m) for link in links]).T
    print(f"RMS error {np.sqrt(np.mean(error_m**2)):.3f} m; noise {std_m.mean():.3f} m")
    assert std_m.mean() < 0.1
    assert np.sqrt(np.mean((error_m / std_m) ** 2)) < 1.5  # 1 is expected; 1.5 is the 0.999 quantile for twenty
