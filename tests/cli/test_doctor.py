import re
import sys

import pytest

from support.pluto import emulator, make_repeatable, profile_file


def row(output, check):
    return re.search(rf"^\s*{check}\s+(\w+)\s+(.*)", output, re.MULTILINE).groups()


@pytest.fixture
def examine(jtr, tmp_path, monkeypatch):
    def run(emulated, radios=2, fails=False, **changes):
        make_repeatable(monkeypatch, emulated)
        uris = [word for uri in emulated.uris[:radios] for word in ("--uri", uri)]
        profile = profile_file(tmp_path, **changes)
        return jtr("doctor", "--profile", profile, *uris, "--duration", 0.5, fails=fails).stdout

    return run


def test_a_missing_libiio_is_a_note_when_no_radio_is_asked_for(jtr, monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    output = jtr("doctor").stdout
    assert row(output, "Python")[0] == "ok"
    assert row(output, "libiio")[0] == "note" and "pip install pyadi-iio" in output


def test_an_id_needs_a_radio_to_run(jtr):
    assert "--profile and --uri" in jtr("doctor", "--node-id", 3, fails=True).stderr


@pytest.mark.libiio
def test_without_a_profile_a_radio_is_named_and_left_untouched(jtr, monkeypatch):
    with emulator("timestamp") as emulated:
        written = []
        monkeypatch.setattr(emulated.plutos[0], "write_attribute", lambda *words: written.append(words))
        output = jtr("doctor", "--uri", emulated.uris[0]).stdout
        assert not written and emulated.time_s == 0
    assert "v0.38_timestamp" in row(output, "firmware")[1]
    assert "--profile" in row(output, "signals")[1]


@pytest.mark.libiio
def test_sound_radios_pass_with_their_peers_figures(examine):
    with emulator("timestamp", nodes=[{"skew_ppm": -10}, {"skew_ppm": 10}]) as emulated:
        output = examine(emulated)
    assert "run as timestamp" in output and "peak -9 dBFS" in output
    assert row(output, "peer n1")[0] == "ok"
    assert re.search(r"SNR 2[78] dB, frequency offset \+48.0 kHz \(\+20.0 ppm\)", output)  # 20 dB at 150 m is 28 at 60


@pytest.mark.libiio
@pytest.mark.parametrize(
    ("scenario", "changes", "check", "advice"),
    [
        ({}, {"rx_gain_db": 55}, "own burst", "it clips; lower rx_gain_db"),
        ({"nodes": [{"transmits": False}, {}]}, {}, "own burst", "not heard"),
        ({"one_way_links": [["n1", "n0"]]}, {}, "peer n1", "does not hear us"),
        ({"nodes": [{"drops": [{"at_s": 0.45, "samples": 9, "kind": "flagged"}]}, {}]}, {}, "rate", "overflows"),
    ],
)
def test_a_fault_is_named_with_its_remedy(examine, scenario, changes, check, advice):
    with emulator(**scenario) as emulated:
        verdict, text = row(examine(emulated, fails=True, **changes), check)
    assert verdict == "problem" and advice in text


@pytest.mark.libiio
def test_a_lone_radio_is_told_to_start_a_peer(examine):
    with emulator() as emulated:
        assert "start another node" in row(examine(emulated, radios=1), "peers")[1]
