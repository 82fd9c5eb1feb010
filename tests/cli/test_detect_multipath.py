"""`jtr detect` in multipath."""

import csv
import io

import numpy as np
import pytest

from support.channels import SLOT, START, WIDE_HZ, arrivals, paths, received
from support.waveforms import save

STREAM = received([paths((0, 0.5), (3.4, 1j))] * 2)


@pytest.fixture
def recording(tmp_path):
    return save(tmp_path / "room", STREAM, sample_rate=WIDE_HZ)


def column(rows, name):
    return np.array([float(row[name]) for row in rows if row[name]])


@pytest.mark.parametrize(("flags", "late"), [((), 0), (("--first-path",), 0), (("--no-first-path",), 3.4)])
def test_the_flags_choose_the_path_and_the_measures_are_columns(jtr, recording, flags, late):
    rows = list(csv.DictReader(io.StringIO(jtr("detect", recording, *flags).stdout)))
    assert column(rows, "sample") % SLOT == pytest.approx([START + late] * 2, abs=0.15)
    found = arrivals(STREAM, first_path=not late)
    for name in ("tilt_s", "multipath_s"):
        assert column(rows, name) == pytest.approx([getattr(arrival, name) for arrival in found], rel=1e-3, abs=0)


def test_responses_hold_what_python_gives(jtr, recording, tmp_path):
    for _ in range(2):  # a result may be replaced
        jtr("detect", recording, "--responses", tmp_path / "responses.csv")
    rows = [
        row for row in csv.DictReader(io.StringIO((tmp_path / "responses.csv").read_text())) if row["arrival"] == "1"
    ]
    response = arrivals(STREAM)[1].response
    assert {row["format"] for row in rows} == {"responses/1"}
    assert column(rows, "frequency_hz") == pytest.approx(response.frequency_hz)
    assert column(rows, "gain_re") + 1j * column(rows, "gain_im") == pytest.approx(response.gain, abs=1e-5)
    for name, expected in zip(("delay_s", "power_db"), response.delay_profile(), strict=True):
        assert column(rows, name) == pytest.approx(expected, rel=1e-4, abs=0)


def test_responses_destroy_nothing(jtr, recording, tmp_path):
    before, out = recording.read_bytes(), tmp_path / "out.csv"
    jtr("detect", recording, "--responses", recording, fails=True)
    assert recording.read_bytes() == before
    assert "same file" in jtr("detect", recording, "--responses", out, "--out", out, fails=True).stderr
    assert "same file" in jtr("detect", recording, "--responses", "-", fails=True).stderr
