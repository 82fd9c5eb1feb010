import contextlib
import csv
import io
import json
import os
import pty
import subprocess
import sys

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


@pytest.mark.parametrize("command", [["track"], ["track", "--causal"], ["track", "--window", 1], ["solve", "--rows"]])
def test_a_late_packet_has_a_positive_residual(jtr, made, tmp_path, command):
    write_log("late.csv", made.delayed(1.2e-9 * (np.arange(len(made.log)) == 200)).log)
    residuals_s = []
    for name in ("log.csv", "late.csv"):
        jtr(command[0], name, *command[1:], *["--out"] * (command[0] == "track"), "rows.csv")
        residuals_s.append(float(rows_of((tmp_path / "rows.csv").read_text())[200]["residual_s"]))
    least_s = 0.4e-9 if "--causal" in command else 0.8e-9  # a live estimate follows its latest packet half way
    assert least_s < residuals_s[1] - residuals_s[0] < 1.2e-9


def test_names_cannot_drive_the_terminal(made, tmp_path):
    (tmp_path / "odd.csv").write_text((tmp_path / "log.csv").read_text().replace("n1", "\x1b]0;x\x07\x9b"))
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "jtr.cli", "track", "odd.csv"], stdout=theirs, stderr=subprocess.DEVNULL
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # how a closed terminal ends
            while part := os.read(ours, 1 << 16):
                shown += part
    os.close(ours)
    assert shown.count(b"track/1") == len(made.log)
    assert not set(shown.decode()) & set("\x1b\x07\x9b")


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


@pytest.mark.parametrize("options", [[], ["--causal"]])
def test_several_logs_are_one(jtr, made, options):
    write_log("first.csv", made.log[:150])
    write_log("second.csv", made.log[150:])
    assert jtr("track", "first.csv", "second.csv", *options).stdout == jtr("track", "log.csv", *options).stdout
    assert "also an input" in jtr("track", "first.csv", "second.csv", "--out", "second.csv", fails=True).stderr


def test_the_summary_says_what_the_deviations_leave_out(jtr, made):
    told = jtr("track", "log.csv").stderr
    assert "leave out antenna and cable delays" in told
    assert "--reference-skew" not in told
    write_log("far.csv", make_log(2, 2, size_m=1e5).log)
    assert "each ppm by which it runs fast adds 0." in jtr("track", "far.csv").stderr
    assert "each ppm" not in jtr("track", "far.csv", "--reference-skew", 1, "--reference", "mean").stderr


def test_solve_flags_what_track_does(jtr, made, tmp_path):
    write_log("short.csv", made.delayed(-1e-6).log)
    told = jtr("solve", "short.csv", "--json", "--rows", "rows.csv")
    assert {link["status"] for link in json.loads(told.stdout)["links"]} == {"implausible"}
    assert {row["status"] for row in rows_of((tmp_path / "rows.csv").read_text())} == {"implausible"}
    assert told.stderr.count("below zero") == 1
    for options, status in (([], "ok"), (["--sigma", 1e-11], "implausible")):
        links = json.loads(jtr("solve", "log.csv", "--json", *options).stdout)["links"]
        assert {link["status"] for link in links} == {status}
    write_log("late.csv", made.delayed(1e-7 * (np.arange(len(made.log)) == 200)).log)
    jtr("solve", "late.csv", "--rows", "rows.csv")
    assert [k for k, row in enumerate(rows_of((tmp_path / "rows.csv").read_text())) if row["status"] != "ok"] == [200]
