from dataclasses import replace

import numpy as np
import pytest

from jtr.errors import UndeterminedError
from jtr.estimate.least_squares.solve import solve
from jtr.log.reader import read_log
from jtr.sim.simulate import simulate
from support.dense import make_log


@pytest.mark.parametrize("nodes", [2, 5])
def test_a_model_that_fits_draws_no_complaint(nodes):
    assert [note for seed in range(15) for note in solve(make_log(nodes, seed=seed).log).misfit()] == []


def test_wandering_clocks_are_sent_to_the_tracker():
    assert "straight-line clocks do not fit" in solve(simulate("pair", stamps_only=True).log).misfit()[-1]


def test_real_radios_are_sent_to_the_tracker(real_data):
    assert "straight-line clocks" in solve(read_log(real_data / "uwb-drones" / "log.csv")).misfit()[-1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"order": 1}, "more than this order"), ({"sigma_s": 1e-10}, "times the stated noise"), ({"at": 99}, "outside")],
)
def test_settings_that_do_not_suit_the_log_are_named(settings, message):
    assert message in solve(make_log().log, **settings).misfit()[-1]


def test_a_corrupt_row_is_named():
    log = make_log(packets=40).log
    assert "row 18 " in solve(replace(log, rx_time=log.rx_time + 1e-6 * (np.arange(len(log)) == 17))).misfit()[-1]


def test_a_restart_that_the_log_does_not_mark_is_refused():
    made = make_log(2)
    log, after = made.log, -1000.0 * (made.time_s > 0)
    node = log.nodes.index("n1")
    log = replace(log, tx_time=log.tx_time + after * (log.tx == node), rx_time=log.rx_time + after * (log.rx == node))
    with pytest.raises(UndeterminedError, match="no straight line fits the clock of n1"):
        solve(log)
