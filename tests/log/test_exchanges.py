import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtr
from jtr.errors import InputError
from jtr.log.exchanges import ExchangeLog


def test_logs_join_by_name_and_fill_the_columns_that_one_lacks():
    first = ExchangeLog.from_arrays("ab", "ba", [1, 2], ["1.5", "2.5"], seq=[7, 8])
    second = ExchangeLog.from_arrays("c", "a", [3.0], [3.5], snr_db=[20])
    joined = ExchangeLog.concatenate([first, second])
    assert [(row.tx_node, row.rx_node, row.seq) for row in joined.rows()] == [
        ("a", "b", 7),
        ("b", "a", 8),
        ("c", "a", -1),
    ]
    np.testing.assert_array_equal(joined.snr_db, [np.nan, np.nan, 20])
    assert joined.sigma_s is None
    assert repr(ExchangeLog.from_rows(joined.rows()).rows()) == repr(joined.rows())
    assert repr(joined[np.array([2])].rows()) == repr(second.rows())


@pytest.mark.parametrize(
    ("columns", "optional", "message"),
    [
        (("a", "a", [1], [2]), {}, "both ends"),
        (("ab", "ba", [1], [2]), {}, "differ in length"),
        (("a", "b", np.array([np.nan]), [2]), {}, "NaN"),
        (("a", "b", np.array([1.7e18]), [2]), {}, "not ticks"),
        (("a", "b", [1], [10**30]), {}, "not ticks"),
        (("a", "b", [1], [2]), {"snr": [3]}, "no column 'snr'"),
    ],
)
def test_bad_arrays_are_refused(columns, optional, message):
    with pytest.raises(InputError, match=message):
        ExchangeLog.from_arrays(*columns, **optional)


UNIX_NS = 1_798_000_000_123_456_789


@given(st.integers(-(2**63), 2**63 - 1), st.sampled_from(["us", "ns", "ps"]), st.sampled_from([list, np.array, str]))
def test_integer_times_keep_every_digit(count, unit, form):
    times = [str(count)] if form is str else form([count])
    log = ExchangeLog.from_arrays(["a"], ["b"], times, times, time_unit=unit)
    per_second = {"us": 10**6, "ns": 10**9, "ps": 10**12}[unit]
    assert int(log.tx_time.whole[0]) * per_second + round(log.tx_time.fraction[0] * per_second) == count


def test_four_arrays_of_nanoseconds_give_the_range_and_the_offset():
    t1 = UNIX_NS + 10**8 * np.arange(20)
    t2, t3, t4 = t1 + 5000 + 100, t1 + 5000 + 10**6, t1 + 10**6 + 100
    log = ExchangeLog.from_exchanges(t1, t2, t3, t4, initiator="a", responder=["b"] * 20, time_unit="ns")
    assert [(row.tx_node, str(row.tx_time)[:20]) for row in log[:2].rows()] == [
        ("a", "1798000000.123456789"),
        ("b", "1798000000.124461789"),
    ]
    titled = {"t1_ns": t1, "t2_ns": t2, "t3_ns": t3, "t4_ns": t4}
    for given_log in (log, titled):
        assert jtr.solve(given_log, order=1).links[0].range_m == pytest.approx(29.9792458, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t4": [1, 2]}, "differ in length"),
        ({"initiator": ["a", "b"]}, "differ in length"),
        ({"time_unit": "ticks"}, "must be one of"),
        ({"t1": [None]}, "must be a number"),
        ({"t1": np.array([np.inf])}, "NaN or infinite"),
        ({"t1": np.array([1], dtype="M8[ns]")}, "their own unit"),
        ({"t1": [UNIX_NS], "time_unit": "s"}, "nanoseconds"),
        ({"initiator": "responder"}, "both ends"),
    ],
)
def test_exchanges_that_make_no_sense_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        ExchangeLog.from_exchanges(**{"t1": [1], "t2": [2], "t3": [3], "t4": [4], "time_unit": "ns", **change})
