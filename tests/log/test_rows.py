import sys
from dataclasses import fields
from decimal import Decimal

import numpy as np
import pytest

import jtr as library
from support.reports import network

LOG, TRACK, TRUTH_M = network("abc", 4)


@pytest.mark.parametrize("rows", [TRUTH_M.min() < TRUTH_M, slice(3, None, 2), [5, 0, -1], 7, []])
def test_choosing_rows_takes_them_from_every_column_and_keeps_the_clocks(rows):
    part, numbers = TRACK[rows], np.atleast_1d(np.arange(len(TRACK))[rows])
    assert len(part) == len(numbers) and part.clocks is TRACK.clocks and part.nodes == TRACK.nodes
    assert part.time.texts() == [TRACK.time.texts()[row] for row in numbers]
    for name in {field.name for field in fields(TRACK)} - {"nodes", "clocks", "time"}:
        np.testing.assert_array_equal(getattr(part, name), getattr(TRACK, name)[numbers])


def test_a_link_has_both_directions_whichever_end_is_named_first():
    frame = TRACK.link("c", "a").to_pandas()
    assert sorted(zip(frame.tx_node, frame.rx_node, strict=True)) == [("a", "c")] * 4 + [("c", "a")] * 4
    assert set(frame.link) == {"a - c"}
    np.testing.assert_allclose(frame.range_m, TRUTH_M[TRACK.on_link("a", "c")] + 0.1)


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda: TRACK.link("a", "z"), "no node 'z'; the nodes are 'a', 'b', 'c'"),
        (lambda: TRACK["range_m"], r"table\.range_m"),
        (lambda: TRACK["a", "b"], r"link\(one, other\)"),
        (lambda: TRACK[np.ones(3, dtype=bool)], "mask has 3 values and the table 24 rows"),
    ],
)
def test_a_wrong_choice_says_what_would_do(choose, message):
    with pytest.raises(library.InputError, match=message):
        choose()


def test_the_frames_are_the_files(jtr, tmp_path):
    import pandas

    library.write_log(path := tmp_path / "log.csv", library.simulate("pair", stamps_only=True).log)
    jtr("track", path, "--out", tmp_path / "track.csv", "--clocks", tmp_path / "clocks.csv")
    track = library.track(path)
    for table, name in ((track, "track.csv"), (track.clocks, "clocks.csv")):
        saved = pandas.read_csv(tmp_path / name).drop(columns="format").dropna(axis=1, how="all")
        frame = table.to_pandas()[saved.columns]
        pandas.testing.assert_frame_equal(frame, saved, check_dtype=False, rtol=1e-4, atol=1e-12)


def test_exact_times_keep_their_digits_and_a_series_is_a_mask():
    frame = TRACK.to_pandas(exact=True)
    assert frame.time[1] == Decimal(str(TRACK.time[1])) != Decimal(TRACK.to_pandas().time[1])
    assert len(TRACK[frame.status == "ok"]) == len(TRACK) - 1 and TRACK[:0].to_pandas().empty


def test_without_pandas_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(library.JtrError, match="pip install pandas"):
        TRACK.to_pandas()
