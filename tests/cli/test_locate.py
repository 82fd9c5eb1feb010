import csv
import io
from pathlib import Path

import numpy as np
import pytest
from benchmarks.positions import ANCHORS, scenario

from jtr import locate, read_log, simulate, write_log

COLUMNS = "time node x_m y_m z_m x_std_m y_std_m z_std_m vx_mps vy_mps vz_mps status"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log("log.csv", simulate(scenario(1.5)).log)
    lines = [f"{name},{x},{y},{z}\n" for name, (x, y, z) in ANCHORS.items()]
    Path("anchors.csv").write_text("node,x_m,y_m,z_m\n" + "".join(lines))
    Path("three.csv").write_text("node,x_m,y_m,z_m\n" + "".join(lines[:3]))


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize("causal", [False, True])
def test_the_file_holds_what_the_library_gives(jtr, causal):
    done = jtr("locate", "log.csv", "--anchors", "anchors.csv", *["--causal"] * causal, "--out", "out.csv")
    rows, found = rows_of(Path("out.csv").read_text()), locate(read_log("log.csv"), anchors=ANCHORS, causal=causal)
    assert list(rows[0])[:12] == COLUMNS.split() and "the anchors' frame" in done.stderr
    assert [row["node"] for row in rows] == [found.nodes[k] for k in found.node]
    np.testing.assert_allclose([float(row["time"]) for row in rows], np.asarray(found.time), atol=1e-9)
    np.testing.assert_allclose([float(row["z_m"]) for row in rows], found.position_m[:, 2], atol=1e-5)


def test_two_dimensions_leave_z_empty(jtr):
    rows = rows_of(jtr("locate", "log.csv", "--interval", 0.5).stdout)
    assert all(row["x_m"] and not (row["z_m"] or row["z_std_m"] or row["vz_mps"]) for row in rows)
    assert np.diff([float(row["time"]) for row in rows[::7]]) == pytest.approx(0.5)


def test_a_mirror_image_is_told_of(jtr):
    done = jtr("locate", "log.csv", "--anchors", "three.csv")
    assert "a mirror image fits as well" in done.stderr
    assert {row["status"] for row in rows_of(done.stdout) if row["node"] == "w0"} <= {"mirror", "undetermined"}


def test_the_anchors_are_not_overwritten_or_contradicted(jtr):
    before = Path("anchors.csv").read_text()
    jtr("locate", "log.csv", "--anchors", "anchors.csv", "--out", "anchors.csv", fails=True)
    assert Path("anchors.csv").read_text() == before
    assert "3 dimensions" in jtr("locate", "log.csv", "--anchors", "anchors.csv", "--dimensions", 2, fails=True).stderr
