"""The commands of a day in the field, against served radios and their truth."""

import time

import numpy as np
import pytest

from jtr import read_log, track
from jtr.estimate.truth import align_truth
from jtr.log.table import read_columns
from support.pluto import JTR, process

pytestmark = pytest.mark.libiio
SERVE = ("--radio", "pluto-emulator", "--serve", 0)
FIELD = """
[every_node]
leakage_delay_s = 1e-8  # 3 m, if the calibration did not take it out
[[nodes]]
name = "mast"
[[nodes]]
name = "drone"
waypoints = [[60, 0, 5], [65, 0, 5], [61, 0, 5], [70, 0, 5]]
pace_mps = 3
"""


@pytest.mark.slow
def test_a_nodes_log_agrees_with_the_truth_of_the_served_radios(jtr, tmp_path):
    (tmp_path / "field.toml").write_text(FIELD)
    truth = tmp_path / "truth"
    with process(*JTR, "simulate", tmp_path / "field.toml", *SERVE, "--out", truth) as server:
        served = [server.stdout.readline().split() for _ in range(2)]
        radios = [word for uri, name in served for word in ("--uri", uri, "--name", name)]
        jtr("node", "--profile", "pluto-2400", *radios, "--duration", 4, "--out", tmp_path / "day")
        server.terminate()
        assert server.wait() == 0
    log = read_log(tmp_path / "day" / "log-001.csv")
    found = track(log, calibration=truth / "true_calibration.toml")
    error_m = found.range_m - align_truth(truth / "true_positions.csv", log, found).range_m
    assert np.isfinite(error_m).sum() > 120 and np.sqrt(np.nanmean(error_m**2)) < 0.15


def test_in_real_time_the_truth_is_on_unix_time_and_replaces_the_last_runs_at_once(jtr, tmp_path):
    (tmp_path / "true_positions.csv").write_text("time,node,x,y,z,format\n0,gone,0,0,0,true_positions/1\n")
    began_s = time.time()
    with process(*JTR, "simulate", "pair", *SERVE, "--real-time", "--out", tmp_path) as server:
        server.stdout.readline()
        assert "gone" not in (tmp_path / "true_positions.csv").read_text()
        server.terminate()
        assert server.wait() == 0
    time_s = read_columns(tmp_path / "true_positions.csv", {"time": float})["time"]
    assert began_s < time_s[0] < time.time()


def test_the_truth_of_served_radios_is_not_mixed_with_another_runs(jtr, tmp_path):
    jtr("simulate", "walk", "--duration", 1, "--out", tmp_path)
    assert "another run" in jtr("simulate", "pair", *SERVE, "--out", tmp_path, fails=True).stderr
