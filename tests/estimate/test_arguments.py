"""Paths, open files and dictionaries work wherever one would try them; anything else is an InputError."""

import io
from dataclasses import asdict, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jtr
from jtr.estimate.arguments import as_log
from jtr.estimate.calibration import as_calibration
from jtr.estimate.tracking.result import STATUSES
from support.logs import make_log

MADE = make_log(2, 1, motion="fixed")
LOG, DELAYS_S = MADE.log, {"n0": 1e-9, "n1": 3e-9}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jtr.write_log("log.csv", LOG)
    jtr.write_calibration("delays.toml", DELAYS_S)


@pytest.fixture(scope="module")
def track():
    return jtr.track(LOG)


def records():
    return [{**asdict(row), "tx_time": str(row.tx_time), "rx_time": row.rx_time, "note": ""} for row in LOG.rows()]


@pytest.mark.parametrize(
    "form",
    [
        lambda: "log.csv",
        lambda: Path("log.csv"),
        lambda: io.StringIO(Path("log.csv").read_text()),
        lambda: io.BytesIO(Path("log.csv").read_bytes()),
        LOG.rows,
        records,
        lambda: {name: [row[name] for row in records()] for name in records()[0]},
    ],
)
def test_a_log_in_any_form(form, track):
    assert np.abs(as_log(form()).rx_time - LOG.rx_time).max() < 1e-14
    for link in (jtr.solve(form()).links[0], jtr.solve(jtr.summarise(form())).links[0]):
        assert link.range_m == pytest.approx(MADE.range_m[0], abs=0.1)
    assert np.median(jtr.two_way_ranges(form())) == pytest.approx(MADE.range_m[0], abs=0.1)
    assert list(jtr.lcls_clocks(form(), "n0", 0)) == ["n1"]
    assert jtr.Calibration(DELAYS_S).apply(form()).rx_time - LOG.rx_time == pytest.approx(-2e-9, abs=1e-14)
    assert jtr.calibrate(form(), MADE.range_m).delays_s["n0"] == pytest.approx(0, abs=2e-10)
    jtr.write_report("page.html", form(), track)


@pytest.mark.parametrize(
    "form",
    [
        lambda: "delays.toml",
        lambda: io.StringIO(Path("delays.toml").read_text()),
        lambda: DELAYS_S,
        lambda: {"format": 1, "delays_s": DELAYS_S},
    ],
)
def test_a_calibration_in_any_form(form):
    assert as_calibration(form()) == jtr.Calibration(DELAYS_S)
    shorter_m = jtr.solve(LOG).links[0].range_m - jtr.solve(LOG, calibration=form()).links[0].range_m
    assert shorter_m == pytest.approx(0.5996, abs=1e-3)


def test_delays_alone_are_written_in_format_1():
    assert "\nformat = 1\n" in Path("delays.toml").read_text()


def test_summaries_priors_and_distances_as_files():
    summary, wanted_m = io.StringIO(), pytest.approx(jtr.solve(LOG).links[0].range_m, abs=1e-6)
    jtr.write_summaries(summary, jtr.summarise(LOG))
    Path("summary.json").write_text(summary.getvalue(), encoding="utf-16")
    for given in ("summary.json", io.StringIO(summary.getvalue()), jtr.merge_summaries(["summary.json"])):
        assert jtr.solve(given).links[0].range_m == wanted_m
    priors = io.StringIO(f'[[distance]]\nnodes = ["n0", "n1"]\nrange_m = {MADE.range_m[0]}')
    assert jtr.solve(LOG, priors=priors).links[0].order == 0
    distances = io.StringIO(f"tx_node,rx_node,range_m\nn1,n0,{MADE.range_m[0] - 3}\n")
    assert jtr.calibrate(LOG, distances).delays_s["n0"] == pytest.approx(1e-8, abs=2e-10)


def test_one_time_will_do_for_several():
    solution = jtr.solve(LOG)
    assert solution.range_at("n0", "n1", solution.at)[0] == pytest.approx([solution.links[0].range_m])
    assert solution.to_network_time("n0", "12.5").texts() == ["12.500000000000000"]


def calls(track):
    """Every public function and method of the estimators and the report, with sound arguments."""
    solution, summaries = jtr.solve(LOG), jtr.summarise(LOG)
    numbers = {"speed_mps": 3e8, "sigma_s": 1e-9, "shared_departure": 0, "order": 1, "at": solution.at}
    words = {"method": "mgls", "reference": "n0", "weights": "equal", "priors": None, "calibration": None}
    page = {"path": "page.html", "log": LOG, "track": track, "truth_m": None, "calibration": None, "speed_mps": 3e8}
    return [
        (jtr.solve, {"log": LOG, **numbers, **words}),
        (jtr.calibrate, {"log": LOG, "distances_m": MADE.range_m, "speed_mps": 3e8}),
        (jtr.Calibration, {"delays_s": DELAYS_S, "sums_only": ()}),
        (jtr.Calibration(DELAYS_S).apply, {"log": LOG}),
        (jtr.read_calibration, {"path": "delays.toml"}),
        (jtr.write_calibration, {"path": "other.toml", "calibration": DELAYS_S}),
        (jtr.summarise, {"log": LOG, "order": 2, "weights": "equal"}),
        (jtr.merge_summaries, {"parts": [summaries]}),
        (jtr.write_summaries, {"path": "summary.json", "summaries": summaries}),
        (jtr.read_summaries, {"path": "summary.json"}),
        (jtr.two_way_ranges, {"log": LOG, "speed_mps": 3e8}),
        (jtr.lcls_clocks, {"log": LOG, "reference": "n0", "at": 0}),
        (jtr.relative_positions, {"ranges_m": [[0, 1], [1, 0]], "dimensions": 2}),
        (jtr.write_report, page),
        (solution.range_at, {"a": "n0", "b": "n1", "times": [0], "derivative": 0}),
        (solution.range_matrix, {"at": None}),
        (solution.positions, {"times": None, "dimensions": 2}),
        (solution.to_network_time, {"node": "n0", "readings": [0], "segment": 0}),
    ]


ODD = [None, object(), 3, 2.5, np.nan, "word", b"x", [], [[1], [2, 3]], ["n0"], {}, {"n0": "x"}, {1: 2}, np.eye(2), LOG]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("odd", ODD, ids=lambda odd: type(odd).__name__)
def test_an_odd_argument_works_or_raises_our_own_error(odd, track):
    raw = []
    for function, arguments in calls(track):
        for name in arguments:
            try:
                function(**{**arguments, name: odd})
            except jtr.JtrError:
                pass
            except Exception as error:
                raw.append((function.__name__, name, repr(error)[:70]))
    assert raw == []


def test_a_simulation_is_pointed_to_its_log():
    with pytest.raises(jtr.InputError, match="give its `log`"):
        jtr.solve(SimpleNamespace(log=LOG))


def test_the_report_is_html_and_says_what_the_deviations_leave_out(track):
    with pytest.raises(jtr.InputError, match=r"name it page\.html"):
        jtr.write_report("page.pdf", LOG, track)
    jtr.write_report("page.HTM", LOG, track)
    assert "leave out antenna and cable delays and lasting multipath" in Path("page.HTM").read_text()
    jtr.write_report("run-1.2", LOG, track, calibration="delays.toml")
    assert "leave out the error of the calibration" in Path("run-1.2").read_text()


def test_the_report_shows_every_status(track):
    page = io.StringIO()
    jtr.write_report(page, LOG, replace(track, status=np.resize([*STATUSES, "unheard_of"], len(LOG))))
    assert all(f">{word}<" in page.getvalue() for word in [*STATUSES, "unheard_of"])
