from dataclasses import replace

import numpy as np
import pytest

import jtr
from jtr.estimate.repeats import first_copies
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times
from support.dense import make_log


@pytest.mark.parametrize("rows", [0, 1, 2, 5000])
@pytest.mark.parametrize("segments", [False, True])
def test_first_copies_are_those_of_a_dictionary(rows, segments):
    """Each column has so few values that many rows differ in that one alone."""
    tx, rx, sent, heard, sent_part, heard_part, *both = np.random.default_rng(rows).integers(0, 3, (8, rows))
    log = ExchangeLog(tuple("abcdef"), tx, rx + 3, Times(sent, sent_part / 4), Times(heard, heard_part * 1e-15))
    if segments:
        log = replace(log, tx_segment=both[0], rx_segment=both[1])
    seen = {}
    keys = zip(tx, rx, sent, heard, sent_part, heard_part, *both[: 2 * segments], strict=True)
    assert first_copies(log).tolist() == [seen.setdefault(key, row) for row, key in enumerate(keys)]


def test_minus_zero_is_zero():
    log = ExchangeLog.from_arrays("aa", "bb", Times([0, 0], [0.0, -0.0]), [1.0, 1.0])
    assert first_copies(log).tolist() == [0, 0]


@pytest.fixture
def repeated():
    """A log, and the rows of it that make one with a block pasted twice and some rows doubled."""
    return make_log(3, 40).log, np.r_[:30, 10:30, np.repeat(np.arange(30, 60), 2), 60:120]


@pytest.mark.parametrize("options", [{}, {"shared_departure": 0.5}])
def test_solve_counts_a_repeated_row_once_and_still_answers_it(repeated, options):
    log, rows = repeated
    once = jtr.solve(log, **options)
    with pytest.warns(jtr.JtrWarning, match="^50 rows repeat") as caught:
        found = jtr.solve(log[rows], **options)
    assert (len(caught), found.links, found.clocks) == (1, once.links, once.clocks)
    assert found.row_times().texts() == once.row_times()[rows].texts()
    np.testing.assert_array_equal(found.row_ranges_m(), once.row_ranges_m()[rows])
    np.testing.assert_array_equal(found.residuals_s, once.residuals_s[rows])


def test_summaries_and_baselines_count_it_once(repeated):
    log, rows = repeated
    with pytest.warns(jtr.JtrWarning, match="^50 rows repeat"):
        assert jtr.solve(jtr.summarise(log[rows])).links == jtr.solve(jtr.summarise(log)).links
    np.testing.assert_array_equal(jtr.two_way_ranges(log[rows]), jtr.two_way_ranges(log)[rows])
    assert jtr.lcls_clocks(log[rows], "n0", 0) == jtr.lcls_clocks(log, "n0", 0)


@pytest.mark.filterwarnings("ignore:50 rows repeat")
def test_an_outlier_is_named_by_its_row_in_the_log(repeated):
    log, rows = repeated
    spoiled = replace(log, rx_time=log.rx_time + 1e-7 * (np.arange(120) == 100))
    assert jtr.solve(spoiled[rows], order=3).misfit()[0].startswith("row 151 ")
