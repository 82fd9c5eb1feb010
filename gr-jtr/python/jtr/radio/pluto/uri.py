"""Which radio is meant. Given anything vaguer than an address, libiio goes looking and opens the first it finds."""

import ipaddress
import re

from jtr.errors import InputError

_USB = re.compile(r"usb:\d{1,3}\.\d{1,3}\.\d{1,3}", re.ASCII)
_IP = re.compile(r"ip:(?P<host>[\d.]{7,15})(:(?P<port>[1-9]\d{0,4}))?", re.ASCII)


def check_uri(uri: str) -> str:
    """Return `ip:ADDRESS[:PORT]` or `usb:BUS.DEVICE.INTERFACE`; refuse what would start a scan or a name look-up."""
    uri = str(uri).strip()
    match = _IP.fullmatch(uri)
    if _USB.fullmatch(uri) or (match and _is_one_host(match["host"]) and int(match["port"] or 0) < 1 << 16):
        return uri
    raise InputError(
        f"{uri[:60]!r} does not name one radio; give a numeric address such as ip:192.168.2.1, "
        "or a USB address such as usb:1.5.5 (`iio_info -S usb` lists them)"
    )


def _is_one_host(text: str) -> bool:
    try:
        address = ipaddress.IPv4Address(text)
    except ValueError:
        return False
    return not (address.is_unspecified or address.is_multicast or address.is_reserved)
