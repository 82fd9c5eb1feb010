"""The `jtr` command: finds the subcommand, and turns errors and warnings into one line each."""

import importlib
import os
import sys
import warnings
from typing import Any

import click

from jtr import __version__
from jtr.errors import JtrError, JtrWarning
from jtr.log.safe_files import transaction
from jtr.log.text import printable

# Listed here so that `jtr --help` imports none of them. Each is `command` in the module of its name.
COMMANDS = {
    "demo": "Run four simulated radios and show estimates beside the truth.",
    "simulate": "Run a scenario and write its exchange log and truth.",
    "detect": "Find and time bursts in a SigMF recording.",
    "assemble": "Pair nodes' stamp logs into an exchange log.",
    "solve": "Fit clocks and ranges to a whole log (MGLS or MPLS).",
    "track": "Follow ranges and clocks through a log.",
    "locate": "Give positions and velocities over time, with or without anchors.",
    "calibrate": "Find each node's delay from known distances.",
    "report": "Write a log's results as one HTML page, or as figures for a paper.",
    "study": "Run Monte Carlo sweeps beside the Cramér-Rao bound.",
    "node": "Run one or more ADALM-Plutos as ranging nodes.",
    "fuse": "Collect stamps from nodes over ZeroMQ and estimate live.",
    "doctor": "Check the installation, and a radio.",
    "grc": "Open GNU Radio Companion with the blocks, or compile a flowgraph.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"jtr.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JtrWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {printable(str(message))}", err=True)
            try:
                with transaction():
                    return super().invoke(ctx)
            except JtrError as error:
                raise click.ClickException(printable(str(error))) from None
            except BrokenPipeError:
                raise  # click ends quietly when a pager or `head` has seen enough
            except OSError as error:
                raise click.ClickException(printable(_describe(error))) from None


def _describe(error: OSError) -> str:
    return f"{error.filename}: {error.strerror}" if error.filename else str(error)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jtr")
def cli() -> None:
    """Joint time and ranging for software-defined radios. Start with `jtr demo`."""


def main() -> None:
    # Our matrices are small: BLAS threads only spin, and take cores from the radio.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")  # or it writes escape codes to a terminal
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    cli(prog_name="jtr")
