"""The argument and options of every command that reads an exchange log."""

import functools
from collections.abc import Callable
from typing import Any

import click

from jtr.log.exchanges import SPEED_OF_LIGHT_MPS
from jtr.log.header import UNITS_HZ
from jtr.log.layouts import LogFormat
from jtr.log.reader import LogSource


def _column_titles(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    parts = [pair.partition("=") for pair in pairs]
    if not all(name and title for name, _, title in parts):
        raise click.BadParameter("write NAME=TITLE, such as tx_time=Sent")
    return {name.strip(): title for name, _, title in parts}


_FORMAT_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "tick_rate_hz": ("--tick-rate", {"type": float, "metavar": "HZ", "help": "Stamps are counter ticks at this rate."}),
    "wrap_bits": ("--wrap-bits", {"type": int, "metavar": "N", "help": "The counter has N bits, and wraps."}),
    "time_unit": ("--time-unit", {"type": click.Choice(list(UNITS_HZ)), "help": "The stamps' unit.  [default: s]"}),
    "hexadecimal": ("--hex", {"is_flag": True, "help": "Stamps are hexadecimal, though they do not start with 0x."}),
    "columns": (
        "--column",
        {
            "multiple": True,
            "callback": _column_titles,
            "metavar": "NAME=TITLE",
            "help": "The log's own title for a column, such as tx_time=Sent. May be repeated.",
        },
    ),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "Code page of a log that is not UTF-8 or UTF-16."}),
}


def log_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add LOG and the options that describe it; the command gets them as one `source: LogSource`."""

    @functools.wraps(function)
    def with_source(*arguments: Any, log: str, **options: Any) -> Any:
        given = {name: options.pop(name) for name in _FORMAT_OPTIONS}
        log_format = LogFormat(**given, speed_mps=options.get("speed_mps", SPEED_OF_LIGHT_MPS))
        return function(*arguments, source=LogSource(log, log_format), **options)

    for name, (flag, settings) in reversed(_FORMAT_OPTIONS.items()):
        click.option(flag, name, **settings)(with_source)
    return click.argument("log", type=click.Path(allow_dash=True, readable=False))(with_source)
