"""`jtr calibrate`: the nodes' delays from known distances."""

import click
import numpy as np

from jtr.cli.log_options import log_options
from jtr.cli.options import speed_option
from jtr.cli.terminal import console, number, table
from jtr.errors import InputError
from jtr.estimate.calibrate import Distances, Excess, fit_delays, measure_excess
from jtr.estimate.calibration import Calibration, write_calibration
from jtr.log.exchanges import ExchangeLog
from jtr.log.output import check_writable
from jtr.log.reader import LogSource
from jtr.log.table import read_columns


@click.command()
@click.option(
    "--distance",
    "pairs",
    type=(str, str, float),
    multiple=True,
    metavar="NODE NODE METRES",
    help="A distance between two antennas that held throughout the log. May be repeated.",
)
@click.option(
    "--distances",
    "distances_path",
    type=click.Path(dir_okay=False),
    metavar="FILE.csv",
    help="Columns tx_node, rx_node and range_m: one line a pair, or one for each row of the log if the nodes moved.",
)
@click.option("--out", required=True, metavar="FILE.toml", help="Where to save the calibration.")
@speed_option
@log_options
def command(
    source: LogSource, pairs: tuple[tuple[str, str, float], ...], distances_path: str | None, out: str, speed_mps: float
) -> None:
    """Find each node's delay from an uncalibrated LOG in which some distances are known.

    One pair gives the sum of its two delays, which is all that its own range needs. A triangle gives each delay.
    Pass the result to solve, track, report, node or fuse as --calibration.
    """
    if bool(pairs) == (distances_path is not None):
        raise InputError("say which distances are known, with either --distance NODE NODE METRES or --distances FILE")
    check_writable(out, source.path, distances_path)
    log = source.read()
    known = _fixed(list(pairs)) if distances_path is None else _read_distances(distances_path, log)
    links = measure_excess(log, known, speed_mps)
    calibration = fit_delays(links, speed_mps)
    write_calibration(out, calibration)
    _show(links, calibration, speed_mps)


def _fixed(pairs: list[tuple[str, str, float]]) -> Distances:
    distances_m: dict[tuple[str, str], float] = {}
    for one, other, distance_m in pairs:
        if abs(distances_m.setdefault((one, other), distance_m) - distance_m) > 0:
            raise InputError(f"{one!r} to {other!r} has two distances; give one a pair, or one for each row of the log")
    return distances_m


def _read_distances(path: str, log: ExchangeLog) -> Distances | np.ndarray:
    columns = read_columns(path, {"tx_node": str, "rx_node": str, "range_m": float})
    names = np.array(log.nodes, dtype=object)
    if np.array_equal(columns["tx_node"], names[log.tx]) and np.array_equal(columns["rx_node"], names[log.rx]):
        return columns["range_m"]
    return _fixed(list(zip(columns["tx_node"], columns["rx_node"], columns["range_m"], strict=True)))


def _show(links: list[Excess], calibration: Calibration, speed_mps: float) -> None:
    delays_s, errors = calibration.delays_s, console(stderr=True)
    rows = []
    for link in links:
        left_m = link.excess_m - speed_mps * sum(delays_s[node] for node in link.nodes) / 2
        rows.append((" - ".join(link.nodes), str(link.rows), *map(number, (link.excess_m, link.scatter_m, left_m))))
    errors.print(table("Links", ("link", "rows", "too long by m", "scatter m", "left after m"), rows))
    shared = {node for sides in calibration.sums_only for side in sides for node in side}
    rows = [(node, number(s * 1e9), "only its sums are known" * (node in shared)) for node, s in delays_s.items()]
    errors.print(table("Delays", ("node", "delay ns", ""), rows, left=(0, 2)))
