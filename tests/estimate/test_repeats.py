from dataclasses import replace

import numpy as np
import pytest

from jtr.estimate.repeats import first_copies
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times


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
