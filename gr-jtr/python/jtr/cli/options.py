"""Options that several commands take."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jtr.estimate.calibration import read_calibration
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS

calibration_option = click.option(
    "--calibration",
    type=click.Path(dir_okay=False),
    metavar="FILE.toml",
    callback=lambda _, __, path: None if path is None else read_calibration(path),
    help="The nodes' delays, from `jtr calibrate`.",
)
speed_option = click.option(
    "--speed",
    "speed_mps",
    type=float,
    default=SPEED_OF_LIGHT_MPS,
    metavar="M_PER_S",
    help="Wave speed.  [default: 299792458]",
)
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, metavar="N", help="Seed of everything random."
)
run_folder_option = click.option(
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
phase_option = click.option(
    "--phase/--no-phase", default=True, help="Use the carrier's phase and frequency where there are any.  [default: on]"
)
reference_option = click.option(
    "--reference", metavar="NODE|mean", help="Whose clock is network time.  [default: the first node by name]"
)
reference_skew_option = click.option(
    "--reference-skew",
    "reference_skew_ppm",
    type=float,
    default=0.0,
    metavar="PPM",
    help="By how much the reference runs fast, if that is known; lengths are then in true metres.",
)


def _positive(_context: click.Context, _option: click.Parameter, value: float | None) -> float:
    if value is not None and not value > 0:
        raise click.BadParameter("give a number of seconds above 0")
    return math.inf if value is None else value


def duration_option(text: str, default: float | None = None) -> Callable[[Any], Any]:
    return click.option(
        "--duration", type=float, default=default, callback=_positive, show_default=True, metavar="S", help=text
    )
