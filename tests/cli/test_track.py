import csv
import io
import json

import numpy as np
import pytest

from jtr.log.writer import write_log
from support.logs import make_log, rms


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def ranges_of(text):
    return np.array([float(row["range_m"] or "nan") for row in rows_of(text)])


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = make_log(3, 3, motion="fixed")
    write_log("log.csv", made.log)
    return made


@pytest.mark.parametrize("options", [[], ["--causal"], ["--model", "window"], ["--window", 2, "--causal"]])
def test_one_row_for_each_row_of_the_log(jtr, made, tmp_path, options):
    told = jtr("track", "log.csv", "--out", "ranges.csv", "--clocks", "clocks.csv", *options)
    text = (tmp_path / "ranges.csv").read_text()
    assert text.startswith("tx_node,rx_node,time,range_m,range_std_m,range_rate_mps,status")
    assert [row["tx_node"] for row in rows_of(text)] == [made.log.nodes[k] for k in made.log.tx]
    assert rms(ranges_of(text) - made.range_m) < 0.06
    assert {row["node"] for row in rows_of((tmp_path / "clocks.csv").read_text())} == {"n0", "n1", "n2"}
    assert not told.stdout
    assert "n0 - n1" in told.stderr
    assert "Warning" not in told.stderr


@pytest.mark.parametrize("options", [[], ["--causal"]])
def test_damaged_row_keeps_its_place(jtr, made, tmp_path, options):
    lines = (tmp_path / "log.csv").read_text().splitlines()
    lines[-50] = lines[-50].replace(".", "?", 1)
    told = jtr("track", "-", *options, stdin="\n".join(lines) + "\n")
    assert rows_of(told.stdout)[-50]["status"] == "unreadable"
    assert rms(ranges_of(told.stdout) - made.range_m) < 0.06


def test_calibration_reaches_track_and_solve(jtr, made):
    write_log("late.csv", made.delayed(5e-9).log)
    first = {
        (made.log.nodes[a], made.log.nodes[b]): m
        for a, b, m in zip(made.log.tx, made.log.rx, made.range_m, strict=True)
    }
    known = [word for (a, b), m in first.items() if a < b for word in ("--distance", a, b, m)]
    jtr("calibrate", "late.csv", *known, "--out", "delays.toml")
    assert rms(ranges_of(jtr("track", "late.csv", "--calibration", "delays.toml").stdout) - made.range_m) < 0.02
    for link in json.loads(jtr("solve", "late.csv", "--calibration", "delays.toml", "--json").stdout)["links"]:
        assert link["range_m"] == pytest.approx(first[tuple(link["nodes"])], abs=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", "log.csv"], "log.csv"),
        (["--out", "a.csv", "--clocks", "a.csv"], "the same file"),
        (["--reference", "x"], "'x' is not in the log"),
        (["--model", "wander", "--window", 1], "has no window"),
        (["--model", "window", "--sigma", 1e-9], "setting of the wander model"),
        (["--order", 5], "1 to 3"),
        (["--sigma", "nan"], "timing noise"),
        (["--calibration", "log.csv"], "log.csv"),
    ],
)
def test_mistakes_are_named_and_lose_nothing(jtr, made, tmp_path, options, cause):
    before = (tmp_path / "log.csv").read_bytes()
    assert cause in " ".join(jtr("track", "log.csv", *options, fails=True).stderr.split())
    assert (tmp_path / "log.csv").read_bytes() == before
