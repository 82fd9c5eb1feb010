"""`jtr doctor`: check the installation, and radios."""

import importlib
import platform
import time
from contextlib import ExitStack
from importlib.metadata import version

import click
import zmq

from jtr.cli.options import duration_option
from jtr.cli.running import caught_signals
from jtr.cli.stations import findings_table, libiio_muted, open_stations, radio_options
from jtr.cli.terminal import console
from jtr.errors import InputError, RadioError
from jtr.net.health import Finding, describe_radio
from jtr.net.receiver import NodeOutput
from jtr.net.runner import Runner
from jtr.radio.base import Block
from jtr.radio.pluto.device import Device, load_libraries
from jtr.radio.pluto.profile import Profile, load_profile, profile_names


@click.command()
@radio_options(required=False)
@duration_option("Seconds to run the radios for.", 3.0)
def command(profile: str | None, uris: tuple[str, ...], ids: tuple[int, ...], duration: float) -> None:
    """Check the installation and, given --uri, the radios.

    With --profile they are run as nodes, and transmit; without it they are only asked what they are.
    Exits with 1 if it finds a problem.
    """
    if ids and not (uris and profile):
        raise InputError("--node-id is for radios that run as nodes; give --profile and --uri too")
    settings = None if profile is None else load_profile(profile)
    reports = {"Installation": [_python(), _libiio(), _zeromq(), _gnuradio()]}
    if settings:
        reports["Installation"].append(Finding("profile", "ok", f"{settings.carrier_hz / 1e6:g} MHz"))
    if settings and uris:
        reports.update(_check_radios(settings, uris, ids, duration))
    else:
        reports.update({uri: _identify(uri) for uri in uris})
    for title, findings in reports.items():
        console().print(findings_table(title, findings))
    if problems := sum(finding.verdict == "problem" for findings in reports.values() for finding in findings):
        raise click.ClickException(f"problems found: {problems}; the table says what to change")


def _python() -> Finding:
    packages = ", ".join(f"{name} {version(name)}" for name in ("gr-jtr", "numpy", "scipy"))
    return Finding("Python", "ok", f"{platform.python_version()}, {packages}")


def _libiio() -> Finding:
    try:
        adi, iio = load_libraries()
    except RadioError as error:
        return Finding("libiio", "note", f"needed only for Plutos and their emulator: {error}")
    return Finding("libiio", "ok", f"{iio.version[0]}.{iio.version[1]}, pyadi-iio {adi.__version__}")


def _zeromq() -> Finding:
    if not zmq.has("curve"):
        return Finding("ZeroMQ", "note", f"{zmq.zmq_version()} has no CURVE, which --keys needs; use pyzmq from PyPI")
    return Finding("ZeroMQ", "ok", f"{zmq.zmq_version()}, with CURVE")


def _gnuradio() -> Finding:
    try:
        importlib.import_module("jtr.blocks")
        return Finding("GNU Radio", "ok", importlib.import_module("gnuradio.gr").version())
    except ImportError as error:
        return Finding("GNU Radio", "note", f"needed only for the blocks: {error}")


def _identify(uri: str) -> list[Finding]:
    """Change no setting, and send nothing: only the user can say which band is allowed."""
    names = profile_names()
    with libiio_muted():
        device = Device(uri, load_profile(names[0]))  # for its timeout alone
        device.release()
    rest = f"the other checks transmit; choose a band with --profile: {', '.join(names)} or a file"
    return [Finding("firmware", "ok", describe_radio(device.about)), Finding("signals", "note", rest)]


class _Speed:
    """A station's sink that compares the samples that come with the host's clock."""

    def __init__(self, sample_rate_hz: float) -> None:
        self.ratio = 1.0
        self._rate_hz = sample_rate_hz
        self._first: tuple[int, float] | None = None

    def __call__(self, block: Block | None, _output: NodeOutput) -> None:
        if block and self._first:
            self.ratio = (block.start - self._first[0]) / self._rate_hz / (time.perf_counter() - self._first[1])
        elif block:
            self._first = block.start, time.perf_counter()


def _check_radios(
    profile: Profile, uris: tuple[str, ...], ids: tuple[int, ...], duration_s: float
) -> dict[str, list[Finding]]:
    with caught_signals() as caught, ExitStack() as stack:
        opened = open_stations(profile, uris, ids, stack)
        speeds = [_Speed(profile.sample_rate_hz) for _ in opened]
        for (station, _), speed in zip(opened, speeds, strict=True):
            station.sinks.append(speed)
        with Runner([station for station, _ in opened], duration_s) as runner:
            while not caught and runner.wait(0.1):
                pass
    return {
        f"{health.node.name} at {health.radio.uri}": health.findings(speed.ratio)
        for (_, health), speed in zip(opened, speeds, strict=True)
    }
