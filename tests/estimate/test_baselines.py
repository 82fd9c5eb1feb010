import numpy as np
import pytest

from jtr.estimate.baselines import lcls_clocks, two_way_ranges
from jtr.log.exchanges import ExchangeLog
from jtr.log.reader import read_log
from support.dense import C, make_log


def test_two_way_ranges_are_the_textbook_formulas():
    t1, t2, t3, t4, t5, t6 = 1.0, 7.0000004, 7.0010004, 1.00100075, 1.004, 7.00400056
    log = ExchangeLog.from_arrays("aab", "bba", [t5, t1, t3], [t6, t2, t4])
    round_a, reply_b, round_b, reply_a = t4 - t1, t3 - t2, t6 - t3, t5 - t4
    double = (round_a * round_b - reply_a * reply_b) / (round_a + round_b + reply_a + reply_b)
    np.testing.assert_allclose(two_way_ranges(log), C * double, rtol=1e-4)
    single = np.array([round_b - reply_a, round_a - reply_b, round_a - reply_b]) / 2
    np.testing.assert_allclose(two_way_ranges(log, double_sided=False), C * single, rtol=1e-7)


def test_a_one_way_link_has_no_two_way_range():
    assert np.isnan(two_way_ranges(make_log(2, links=[], one_way=[(0, 1)]).log)).all()


def test_double_sided_ranges_are_those_of_real_radios(real_data):
    log = read_log(real_data / "uwb-drones" / "log.csv")
    theirs_m = np.loadtxt(real_data / "uwb-drones" / "truth.csv", delimiter=",", skiprows=1, usecols=3)
    assert np.percentile(np.abs(two_way_ranges(log) - theirs_m), 99) < 0.005


@pytest.mark.parametrize(("reference", "other"), [("n0", "n1"), ("n1", "n0")])
def test_lcls_is_the_regression_on_sums_of_stamps(reference, other):
    made = make_log(2, 12)
    log = made.log[np.argsort(made.time_s)]
    sent, heard = (times.whole + times.fraction for times in (log.tx_time, log.rx_time))
    ours = log.tx == log.nodes.index(reference)
    near, far = (np.where(side, sent, heard).reshape(-1, 2).sum(axis=1) for side in (ours, ~ours))
    alpha, twice_beta = np.polyfit(far, near, 1)
    clock = lcls_clocks(made.log, reference, 2)[other]
    assert clock.skew_ppm == pytest.approx((1 / alpha - 1) * 1e6, abs=1e-7)
    assert float(clock.offset) == pytest.approx((2 - twice_beta / 2) / alpha - 2, rel=0, abs=1e-13)
