"""Scenarios, profiles, templates and writers take the forms that users try, and refuse the rest with a remedy."""

import io
from types import MappingProxyType

import numpy as np
import pytest

import jtr
from support.waveforms import RATE_HZ, add, noise, save, starts

TOML = "duration_s = 0.5\n[[nodes]]\nname = 'a'\n[[nodes]]\nname = 'b'\nposition_m = [30, 40]\n"
TABLES = {"duration_s": np.float32(0.5), "nodes": [{"name": "a"}, {"name": "b", "position_m": np.array([30, 40])}]}
SCENARIOS = {
    "text file": lambda: io.StringIO(TOML),
    "binary file": lambda: io.BytesIO(TOML.encode("utf-16")),
    "dictionary": lambda: TABLES,
    "mapping": lambda: MappingProxyType(TABLES),
    "keywords": lambda: jtr.Scenario(**TABLES),
}


@pytest.mark.parametrize("form", SCENARIOS)
def test_a_scenario_in_any_form(form):
    assert jtr.load_scenario(SCENARIOS[form]()).names == ("a", "b")
    assert jtr.simulate(SCENARIOS[form](), stamps_only=True).truth.range_m == pytest.approx(50)
    assert jtr.plan(SCENARIOS[form](), order=1).links[0].range_m == pytest.approx(50, abs=0.5)


def test_a_profile_in_any_form():
    profile = jtr.Profile(carrier_hz=915_000_000)
    for source in (profile, {"carrier_hz": 915e6}, io.StringIO("carrier_hz = 915e6")):
        assert jtr.load_profile(source) == profile


def test_a_template_as_a_file(tmp_path):
    rng = np.random.default_rng(0)
    code, stream = np.repeat(noise(rng, 100), 2), noise(rng, 5000, 0.01)
    add(stream, code, 1000.25)
    path = save(tmp_path / "code", code)
    with path.open() as file:
        for template in (path, str(path), file, code.tolist()):
            timestamper = jtr.Timestamper(RATE_HZ, template=template)
            assert starts(timestamper.push(stream) + timestamper.flush()) == pytest.approx([1000.25], abs=0.05)


def test_a_log_as_rows_or_columns():
    rows = [jtr.Exchange("a", "b", jtr.Time(1), jtr.Time(2))]
    for log in (rows, {"tx_node": ["a"], "rx_node": ["b"], "tx_time": [1], "rx_time": [2]}):
        jtr.write_log(file := io.StringIO(), log)
        assert file.getvalue().splitlines()[2].startswith("a,b,1.000000000000000,2.000000000000000")


def test_a_frame_as_a_dictionary():
    assert np.array_equal(jtr.modulate({"sender": 1, "seq": 2}), jtr.modulate(jtr.Frame(1, 2)))


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jtr.load_scenario(None), "give a path, an open file or a dictionary"),
        (lambda: jtr.load_scenario(TOML * 99), "no such scenario"),
        (lambda: jtr.load_scenario({"node": []}), "did you mean nodes"),
        (lambda: jtr.Scenario(nodes=[{}, {}], duration=1), "did you mean duration_s"),
        (lambda: jtr.Scenario("pair"), "only keywords"),
        (lambda: jtr.load_profile(["pluto-915"]), "give a path"),
        (lambda: jtr.PlutoRadio(None, "pluto-915"), "does not name one radio"),
        (lambda: jtr.PlutoEmulator("pair", first_port="5000"), "first_port must be"),
        (lambda: jtr.run_study(only=3), "choose experiments"),
        (lambda: jtr.run_study(progress=True), "must be a function"),
        (lambda: jtr.Timestamper(RATE_HZ, template=io.BytesIO()), "give the path"),
        (lambda: jtr.Timestamper(RATE_HZ, template={}), "a SigMF file or one row"),
        (lambda: jtr.Timestamper(RATE_HZ).push([[1], [1, 2]]), "one row"),
        (lambda: jtr.Timestamper(RATE_HZ).push([1j], "now"), "a whole number"),
        (lambda: jtr.Frame(1, 1, "hello"), "must be bytes"),
        (lambda: jtr.modulate(b"hello"), "give Frame"),
        (lambda: jtr.write_log(None, []), "give a path or an open file"),
        (lambda: jtr.write_log(io.StringIO(), "log.csv"), "give an ExchangeLog"),
        (lambda: jtr.write_log(io.TextIOWrapper(io.BufferedReader(io.BytesIO())), []), "mode 'wb'"),
        (lambda: jtr.LogWriter(io.StringIO(), ["range_m"]), "choose from"),
    ],
)
def test_anything_else_is_refused_with_the_remedy(call, remedy):
    with pytest.raises(jtr.InputError, match=remedy):
        call()
