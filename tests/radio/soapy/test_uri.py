"""SoapySDR is a stand-in here, so that nothing can be opened even if a guard is broken."""

import sys
import types

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jtr.errors import InputError, RadioError
from jtr.radio.opening import check_uri, open_radio


@pytest.fixture
def opened(monkeypatch):
    asked = []

    def device(arguments):
        asked.append(arguments)
        raise RuntimeError("no match")

    monkeypatch.setitem(sys.modules, "SoapySDR", types.SimpleNamespace(Device=device, SOAPY_SDR_TX=0, SOAPY_SDR_RX=1))
    return asked


@pytest.mark.parametrize(
    ("uri", "arguments"),
    [
        ("soapy:driver=bladerf", {"driver": "bladerf"}),
        (" serial = 1D3A , driver=lime\n", {"driver": "lime", "serial": "1D3A"}),
        ("soapy:driver=uhd,addr=127.0.0.1", {"driver": "uhd", "addr": "127.0.0.1"}),
        (
            "soapy:driver=uhd,type=b200,serial=31C,num_send_frames=8",
            {"driver": "uhd", "type": "b200", "serial": "31C", "num_send_frames": "8", "num_recv_frames": "256"},
        ),
    ],
)
def test_the_library_gets_the_arguments_and_its_refusal_is_explained(opened, uri, arguments):
    with pytest.raises(RadioError, match=f"no match.*{arguments['driver']} module is installed"):
        open_radio(uri, "b200")
    assert opened == [arguments]


@pytest.mark.parametrize(
    ("uri", "remedy"),
    [
        *((uri, "give its driver") for uri in ("soapy:", "soapy:lime", "serial=31C", "soapy:driver=", "driver=lime,")),
        *((uri, "give its driver") for uri in ("driver=lime,driver=remote", "driver=li\0me", "Driver=lime")),
        *((uri, "first USRP") for uri in ("soapy:driver=uhd", "driver=uhd,serial=31C", "driver=uhd,type=x300")),
        ("soapy:driver=remote,remote=127.0.0.1", "--publish"),
        ("soapy:driver=plutosdr", "name the Pluto itself"),
        ("lime", "soapy:driver=NAME"),
        (None, "does not name one radio"),
    ],
)
def test_what_would_start_a_search_is_refused(opened, uri, remedy):
    with pytest.raises(InputError, match=remedy):
        open_radio(uri, "b200")
    assert not opened


@given(st.lists(st.sampled_from(["soapy:", "driver", "serial", "=", ",", " ", "lime", "1", "\n", "é"]), max_size=10))
def test_a_uri_is_refused_or_has_one_form_that_names_its_driver(parts):
    for text in ("".join(parts), "driver=lime" + "".join(parts)):
        try:
            uri = check_uri(text)
        except InputError:
            continue
        assert uri.startswith("soapy:driver=") and check_uri(uri) == uri


def test_a_missing_binding_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    with pytest.raises(RadioError, match="python3-soapysdr"):
        open_radio("soapy:driver=lime", "limesdr")
