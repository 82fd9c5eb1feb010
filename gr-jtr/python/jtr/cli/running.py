"""What the commands that run until they are stopped have in common."""

import contextlib
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from rich.console import RenderableType
from rich.live import Live

from jtr.cli.terminal import console, table
from jtr.errors import InputError
from jtr.net.health import Finding, Health
from jtr.net.runner import Station, pluto_station
from jtr.radio.pluto.profile import Profile, profile_names
from jtr.radio.pluto.radio import PlutoRadio
from jtr.radio.pluto.uri import check_uri

_REDRAW_S = 0.25
_REPRINT_S = 10.0
_SWITCH_S = 5e-4


def _positive(_context: click.Context, _option: click.Parameter, value: float | None) -> float:
    if value is not None and not value > 0:
        raise click.BadParameter("give a number of seconds above 0")
    return math.inf if value is None else value


def duration_option(text: str, default: float | None = None) -> Callable[[Any], Any]:
    return click.option(
        "--duration", type=float, default=default, callback=_positive, show_default=True, metavar="S", help=text
    )


def radio_options(*, required: bool) -> Callable[[Any], Any]:
    """Add --profile, --uri and --node-id, which pass `profile`, `uris` and `ids`."""
    profile = click.option(
        "--profile", required=required, metavar="NAME|FILE", help=f"A TOML file, or {', '.join(profile_names())}."
    )
    uri_help = "A radio, such as ip:192.168.2.1 or usb:1.5.5. Repeat it for several."
    uris = click.option("--uri", "uris", multiple=True, required=required, metavar="URI", help=uri_help)
    id_help = "The node's number, one for each --uri.  [default: the last byte of the radio's serial number]"
    ids = click.option("--node-id", "ids", multiple=True, type=click.IntRange(0, 255), metavar="N", help=id_help)
    return lambda command: profile(uris(ids(command)))


out_option = click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="jtr-run",
    show_default=True,
    metavar="DIR",
    help="Folder for the logs. Each start writes files with a new number.",
)
keys_option = click.option(
    "--keys", type=click.Path(path_type=Path), metavar="DIR", help="Use CURVE, with keys from `jtr fuse --make-keys`."
)


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Yield a list that Ctrl-C, SIGTERM and SIGHUP add to, so that the caller can end in good order.

    The same signal a second time has its usual effect. One that was being ignored, as under nohup, still is.
    """
    caught: list[int] = []
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.getsignal(number) for number in numbers if signal.getsignal(number) != signal.SIG_IGN}

    def note(number: int, _frame: object) -> None:
        caught.append(number)
        signal.signal(number, before[number])

    try:
        for number in before:
            signal.signal(number, note)
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def open_stations(
    profile: Profile, uris: Sequence[str], ids: Sequence[int], stack: contextlib.ExitStack
) -> list[tuple[Station, Health]]:
    """Open each radio and give it a node; `stack` closes them."""
    if ids and len(ids) != len(uris):
        raise InputError(
            f"there are {len(uris)} --uri and {len(ids)} --node-id; give one --node-id for each radio, or none"
        )
    if len(set(map(check_uri, uris))) < len(uris) or len(set(ids)) < len(ids):
        raise InputError("a --uri or a --node-id is given twice; each radio needs its own")
    stack.enter_context(libiio_muted())
    radios = [stack.enter_context(PlutoRadio(uri, profile)) for uri in uris]
    ids = ids or [_id_from_serial(radio) for radio in radios]
    if len(set(ids)) < len(ids):
        raise InputError("two radios' serial numbers end alike; check the addresses, or give each radio a --node-id")
    # A radio's thread takes the interpreter back after every transfer, and must not wait long for the estimator.
    stack.callback(sys.setswitchinterval, sys.getswitchinterval())
    sys.setswitchinterval(_SWITCH_S)
    opened = []
    for radio, node_id in zip(radios, ids, strict=True):
        station = pluto_station(radio, node_id)
        health = Health(station.node, radio)
        station.sinks.append(health)
        opened.append((station, health))
    return opened


@contextlib.contextmanager
def libiio_muted() -> Iterator[None]:
    """libiio prints error numbers of its own, straight to descriptor 2; move Python's messages to a copy of that."""
    if sys.stderr is not sys.__stderr__ or sys.stderr is None:
        yield
        return
    sys.stderr.flush()
    with open(os.dup(2), "w", buffering=1, errors="backslashreplace") as copy, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            with contextlib.redirect_stderr(copy):
                yield
        finally:
            os.dup2(copy.fileno(), 2)


def _id_from_serial(radio: PlutoRadio) -> int:
    try:
        return int(radio.about.get("hw_serial", "")[-2:], 16)
    except ValueError:
        raise InputError(f"{radio.uri} has no serial number to take an id from; give it a --node-id") from None


def findings_table(title: str, findings: Sequence[Finding]) -> RenderableType:
    rows = [(finding.subject, finding.verdict, finding.text) for finding in findings]
    return table(title, ("check", "result", "details"), rows, left=(0, 1, 2))


@contextlib.contextmanager
def display(draw: Callable[[], RenderableType]) -> Iterator[Callable[[], None]]:
    """Yield a function to call often: it redraws a terminal, or now and then adds to a file. Ends with a last print."""
    output = console()
    period_s = _REDRAW_S if output.is_terminal else _REPRINT_S
    due_s = time.monotonic() + period_s
    live = Live(console=output, auto_refresh=False, transient=True)

    def refresh() -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + period_s
            live.update(draw(), refresh=True) if output.is_terminal else output.print(draw())

    with live if output.is_terminal else contextlib.nullcontext():
        yield refresh
    output.print(draw())
