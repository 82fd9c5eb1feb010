import numpy as np
import pytest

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
