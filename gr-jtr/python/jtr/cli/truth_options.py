"""The options of the commands that take truth."""

import click

TRUTH_HELP = (
    "CSV of true positions (time, node and x, y, z or latitude, longitude, height), or of range_m over time, for "
    "each row or for each pair. May be repeated."
)
truth_offset_option = click.option(
    "--truth-offset",
    "truth_offset_s",
    type=float,
    metavar="S",
    help="By how much the truth's clock is ahead of the log's wall time, or without one of network time.  "
    "[default: fitted to the motion]",
)
