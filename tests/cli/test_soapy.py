"""`jtr node` and `jtr doctor` on SoapySDR radios."""

import re
import types

import numpy as np
import pytest

from jtr.cli.stations import _id_from_serial
from jtr.errors import InputError
from jtr.estimate.tracking import track
from jtr.log.reader import read_log
from jtr.net.runner import Runner
from support import soapy


@pytest.fixture
def air(monkeypatch):
    with soapy.air("usrp", "untimed") as simulated:
        enter = Runner.__enter__
        monkeypatch.setattr(Runner, "__enter__", lambda runner: (simulated.start_together(2), enter(runner))[1])
        yield simulated


def radios(air):
    return ["--profile", "b200", "--uri", air.uris[0], "--uri", air.uris[1]]


def words(text):
    return " ".join(text.split())


@pytest.mark.soapy
def test_node_ranges_between_a_radio_with_hardware_time_and_one_without(jtr, air, tmp_path):
    result = jtr("node", *radios(air), "--duration", 3, "--out", tmp_path)
    assert f"n{int(air.radios[0].serial[-2:], 16)} is {air.uris[0]} (hardware time)" in result.output
    assert f"{air.uris[1]} (counted samples)" in result.output
    ranges_m = track(read_log(tmp_path / "log-001.csv")).range_m
    assert len(ranges_m) > 50
    assert np.nanmedian(ranges_m) == pytest.approx(soapy.RANGE_M - air.leakage_m(), abs=0.25)
    assert not any(radio.is_open for radio in air.radios)


@pytest.mark.soapy
def test_doctor_reports_an_overflow_and_a_late_burst(jtr, air):
    simulated = air.radios[0]
    place = simulated._place

    def upset_the_tenth_burst(call):
        if not air.radios[1].bursts or next(count) != 10:
            return place(call)
        simulated.pause_s, simulated.late_writes = 0.3, 1
        return place(call)

    count, simulated._place = iter(range(1000)), upset_the_tenth_burst
    output = words(jtr("doctor", *radios(air), "--duration", 2, fails=True).output)
    assert "run as hardware time" in output and "overflows at 2 MS/s: 1" in output
    assert re.search(r"\d+ of \d+ were late", output)


@pytest.mark.soapy
def test_doctor_without_a_profile_only_asks(jtr, air):
    output = words(jtr("doctor", "--uri", air.uris[0], "--uri", air.uris[1]).output)
    assert "SoapySDR" in output and "claims hardware time" in output and "no hardware time" in output
    assert all(len(radio.settings) == 2 and not radio.is_open for radio in air.radios)


@pytest.mark.soapy
def test_one_radio_spelt_in_two_ways_is_refused(jtr, air, tmp_path):
    again = f"serial={air.radios[0].serial}, driver=jtrsim"
    result = jtr("node", "--profile", "b200", "--uri", air.uris[0], "--uri", again, "--out", tmp_path, fails=True)
    assert "given twice" in result.output


def id_of(serial):
    return _id_from_serial(types.SimpleNamespace(uri="usb:", about={"hw_serial": serial}))


def test_any_serial_number_gives_an_id():
    assert id_of("104473ce69910006f3ff2000e1a3c5d92f") == 0x2F
    clones = [id_of(serial) for serial in ("LRLNSEWTAZRP", "LRLNSEWTAZRQ", "unit-1", "é")]
    assert len(set(clones)) == 4 and all(0 <= number < 256 for number in clones)
    with pytest.raises(InputError, match="--node-id"):
        id_of(" ")
