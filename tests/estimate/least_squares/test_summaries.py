import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jtr.errors import InputError
from jtr.estimate.least_squares.solve import solve
from jtr.estimate.least_squares.summaries import merge_summaries, read_summaries, summarise, write_summaries
from support.dense import make_log, shifted


def assert_same(one, other):
    assert [link.order for link in one.links] == [link.order for link in other.links]
    np.testing.assert_allclose(one.range_matrix(other.at), other.range_matrix(), rtol=0, atol=1e-6)
    for node, clock in other.clocks.items():
        assert one.clocks[node].offset - clock.offset == pytest.approx(0, abs=1e-13)


@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from(["receiver", "time", "chance"]), st.sampled_from([2, 5, "auto"]))
def test_summaries_merge_to_the_central_result_however_rows_are_shared(seed, by, order):
    made, rng = make_log(4, (10, 30), seed=seed), np.random.default_rng(seed)
    log = shifted(made.log, {"n0": 1_766_000_000, "n1": 5, "n2": 0, "n3": -99_999})
    log = replace(log, sigma_s=rng.uniform(1e-9, 3e-9, len(log)))
    share = {"receiver": log.rx, "time": made.time_s // 3, "chance": rng.integers(0, 9, len(log))}[by]
    parts = [summarise(log[share == k], order=order if k % 2 else "auto") for k in np.unique(share)]
    central = solve(log, order=order)
    assert_same(solve(merge_summaries(parts), order=order, at=central.at), central)


def test_a_file_keeps_the_result(tmp_path):
    log = make_log().log
    write_summaries(tmp_path / "s.json", summarise(log))
    assert_same(solve(read_summaries(tmp_path / "s.json")), solve(log))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.update(format=2), "format 2"),
        (lambda file: file.pop("weighted"), "not a summary"),
        (lambda file: file["links"][0]["factor"].pop(), "damaged"),
        (lambda file: file["links"][0].update(origins=["1", "x"]), "not a time"),
        (lambda file: file["links"][0].update(half_span_s=float("nan")), "half_span_s"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    path = tmp_path / "s.json"
    write_summaries(path, summarise(make_log(2).log))
    file = json.loads(path.read_text())
    damage(file)
    path.write_text(json.dumps(file))
    with pytest.raises(InputError, match=message):
        read_summaries(path)


def test_summaries_cannot_give_more_than_they_hold():
    log = make_log(2).log
    with pytest.raises(InputError, match="up to order 2"):
        solve(summarise(log, order=2), order=3)
    with pytest.raises(InputError, match="weighted"):
        merge_summaries([summarise(log), summarise(replace(log, sigma_s=np.full(len(log), 1e-9)))])
