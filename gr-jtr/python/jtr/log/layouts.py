"""The ways in which logs lay out their stamps, and the options that describe a foreign log."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from jtr.errors import InputError
from jtr.log.checks import check_speed
from jtr.log.exchanges import OPTIONAL_COLUMNS, SPEED_OF_LIGHT_MPS
from jtr.log.header import UNITS_HZ, Header, Schema
from jtr.log.text import check_encoding

PACKET = ("tx_node", "rx_node", "tx_time", "rx_time")
# One line for each exchange. Odd stamps are departures, and each is followed by its arrival.
SIX_STAMPS = ("t1", "t2", "t3", "t4", "t5", "t6")
FOUR_STAMPS = SIX_STAMPS[:4]

_ALIASES = {
    "tx_node": ("initiator", "master", "client", "from_id", "node_a"),
    "rx_node": ("responder", "slave", "server", "to_id", "node_b"),
    "t1": ("poll_tx", "tx1"),
    "t2": ("poll_rx", "rx1"),
    "t3": ("resp_tx", "response_tx", "tx2"),
    "t4": ("resp_rx", "response_rx", "rx2"),
    "t5": ("final_tx", "tx3"),
    "t6": ("final_rx", "rx3"),
}
_COLUMNS = (*PACKET, *SIX_STAMPS, "host_time", *OPTIONAL_COLUMNS)


@dataclass(frozen=True)
class LogFormat:
    """What a log does not say about itself; `read_log` describes each field."""

    tick_rate_hz: float | None = None
    wrap_bits: int | None = None
    time_unit: str | None = None
    hexadecimal: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    speed_mps: float = SPEED_OF_LIGHT_MPS

    def __post_init__(self) -> None:
        if self.tick_rate_hz is not None and not 1e-3 <= self.tick_rate_hz <= 1e18:
            raise InputError(f"the tick rate must be 0.001 to 1e18 ticks a second, not {self.tick_rate_hz}")
        if self.wrap_bits is not None and self.wrap_bits not in range(8, 129):
            raise InputError(f"a counter that wraps must have 8 to 128 bits, not {self.wrap_bits}")
        if self.time_unit is not None and self.time_unit not in UNITS_HZ:
            raise InputError(f"the time unit must be one of {', '.join(UNITS_HZ)}, not {self.time_unit!r}")
        if self.time_unit is not None and self.tick_rate_hz is not None:
            raise InputError("give a tick rate or a time unit, not both")
        if unknown := [name for name in self.columns if name not in _COLUMNS]:
            raise InputError(f"there is no column {unknown[0]!r} to map; ours are {', '.join(_COLUMNS)}")
        check_speed(self.speed_mps)
        check_encoding(self.encoding)

    def schema(self) -> Schema:
        layouts = [PACKET, SIX_STAMPS, FOUR_STAMPS]
        timed = (*PACKET[2:], *SIX_STAMPS, "host_time")
        remedy = "; name the log's columns with, for example, --column tx_time=TITLE"
        return Schema("exchange log", layouts, _COLUMNS, _ALIASES, timed, self.columns, remedy)

    def rate_hz(self, header: Header, name: str) -> Fraction:
        """Return how many of the stamps' units make a second."""
        if self.tick_rate_hz is not None:
            return Fraction(str(self.tick_rate_hz))
        stated = {header.units[column] for column in header.layout if column in header.units}
        if len(stated | ({self.time_unit} if self.time_unit else set())) > 1:
            units = " and ".join(sorted({*stated, self.time_unit or ""} - {""}))
            raise InputError(f"{name}: the stamps are said to be in {units}; the header and --time-unit must agree")
        unit = self.time_unit or next(iter(stated), None)
        if unit is None and self.wrap_bits is not None:
            raise InputError("--wrap-bits needs the counter's rate; give --tick-rate HZ or --time-unit as well")
        return Fraction(UNITS_HZ[unit or "s"])
