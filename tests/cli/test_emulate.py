import csv

import numpy as np
import pytest

from jtr.radio.pluto.radio import PlutoRadio
from support.pluto import JTR, listen, process, profile, profile_file

pytestmark = pytest.mark.libiio
EMULATOR = ("--radio", "pluto-emulator")


def column(path, name):
    with path.open() as file:
        return np.array([float(row[name] or "nan") for row in csv.DictReader(file)])


def range_errors_m(jtr, folder):
    jtr("track", folder / "log.csv", "--out", folder / "track.csv")
    return column(folder / "track.csv", "range_m") - column(folder / "truth.csv", "range_m")


@pytest.mark.parametrize("firmware", ["stock", "timestamp"])
def test_a_pair_of_emulated_plutos_ranges_within_fifteen_centimetres(jtr, tmp_path, firmware):
    jtr("simulate", "pair", *EMULATOR, "--firmware", firmware, "--out", tmp_path)
    error_m = range_errors_m(jtr, tmp_path)
    assert len(error_m) > 180
    assert np.sqrt(np.mean(error_m**2)) <= 0.15


@pytest.mark.parametrize("firmware", ["stock", "timestamp"])
def test_the_truth_holds_across_a_scenarios_lost_samples(jtr, tmp_path, firmware):
    (tmp_path / "s.toml").write_text(
        "duration_s = 1.5\n[[nodes]]\ndrops = [{at_s = 0.9, samples = 100_000, kind = 'flagged'}]\n"
        "[[nodes]]\nposition_m = [50, 0]\nvelocity_mps = [20, 0]\n"
    )
    options = ("--firmware", firmware, "--profile", profile_file(tmp_path), "--out", tmp_path / "run")
    jtr("simulate", tmp_path / "s.toml", *EMULATOR, *options)
    assert np.diff(column(tmp_path / "run" / "truth.csv", "true_time")).max() > 0.1
    assert np.nanmax(np.abs(range_errors_m(jtr, tmp_path / "run"))) < 0.7  # 0.1 s of motion would be 2 m


def test_a_seed_gives_the_same_log_again(jtr, tmp_path):
    options = (*EMULATOR, "--profile", profile_file(tmp_path), "--duration", 0.5, "--save-iq")
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        jtr("simulate", "pair", *options, "--seed", seed, "--out", tmp_path / name)
    first, again, other = ((tmp_path / name / "log.csv").read_text() for name in "abc")
    assert first == again != other and first.count("\n") > 10
    assert (tmp_path / "a" / "n1.sigmf-data").stat().st_size >= 8 * 500_000


def test_served_radios_can_be_driven_from_another_process():
    with process(*JTR, "simulate", "pair", *EMULATOR, "--firmware", "timestamp", "--serve", 0) as server:
        uri, name = server.stdout.readline().split()
        assert uri.startswith("ip:127.0.0.1:") and name == "n0"
        with PlutoRadio(uri, profile()) as radio:
            assert radio.firmware == "timestamp" and listen(radio, 2) == []
        server.terminate()
        assert server.wait() == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("paper", *EMULATOR), "stamps only"),
        (("pair", "--firmware", "stock"), "need --radio pluto-emulator"),
        (("pair", *EMULATOR, "--realtime"), "needs --serve"),
        (("pair", *EMULATOR, "--profile", "none"), "no profile"),
    ],
)
def test_options_that_do_not_go_together_are_refused(jtr, tmp_path, arguments, message):
    assert message in jtr("simulate", *arguments, "--out", tmp_path / "run", fails=True).stderr
    assert not (tmp_path / "run").exists()
