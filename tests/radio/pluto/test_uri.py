"""Nothing here may reach libiio or the resolver: the library is a stand-in that notes what it is asked to open."""

import errno
import sys
import types

import pytest

from jtr.errors import InputError, RadioError
from jtr.radio.pluto.radio import PlutoRadio
from jtr.radio.pluto.uri import check_uri

ADDRESSES = ["ip:192.168.2.1", "ip:127.0.0.1:30431", "usb:1.5.5", "usb:3.120.5", "usb:1.5", "usb:"]
NAMES = ["ip:pluto.local", "ip:pluto.local:30431", "ip:localhost", "ip:roof-2.lab.example.", "ip:2nd_pluto"]


@pytest.fixture
def opened(monkeypatch):
    uris = []

    def context(uri):
        uris.append(uri)
        raise OSError(errno.ECONNREFUSED, "Connection refused")

    monkeypatch.setitem(sys.modules, "adi", types.SimpleNamespace())
    monkeypatch.setitem(sys.modules, "iio", types.SimpleNamespace(version=(0, 24, ""), Context=context))
    return uris


@pytest.mark.parametrize("uri", ADDRESSES + NAMES)
def test_an_address_or_a_name_goes_to_libiio_as_typed(opened, uri):
    with pytest.raises(RadioError, match="could not connect"):
        PlutoRadio(f" {uri}\n", "pluto-915")
    assert opened == [uri]


@pytest.mark.parametrize(
    "uri",
    [
        *("", " ", "ip:", "ip::30431", "usb:1", "usb:1.5.5.5", "local:", "xml:a.xml", "pluto.local", "ip:ADDRESS"),
        *("192.168.2.1", "ip:192.168.2", "ip:192.168.2.256", "ip:192.168.02.1", "ip:0.0.0.0", "ip:224.0.0.251"),
        *("ip:255.255.255.255", "ip:127.0.0.1:", "ip:127.0.0.1:0", "ip:127.0.0.1:65536", "ip:１２７.0.0.1"),
        *("ip:\x00127.0.0.1", "ip:0", "ip:0x0", "ip:.", "ip:a..b", "ip:-a", "ip:a b", "ip:" + "a" * 64),
    ],
)
def test_what_names_no_one_radio_is_refused(uri):
    with pytest.raises(InputError, match="does not name one radio"):
        check_uri(uri)
