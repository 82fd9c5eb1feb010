"""Reading a million-row log exactly, against `numpy.loadtxt`, which reads the stamps only and rounds them."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.figure import Figure, cpu_seconds
from jtr.log.exchanges import ExchangeLog
from jtr.log.reader import read_log
from jtr.log.time import Times
from jtr.log.writer import write_log

ROWS = 1_000_000
_REPEATED = 50_000  # neither reader remembers lines, so the file repeats this many


def _log() -> ExchangeLog:
    rng = np.random.default_rng(0)
    tx = rng.integers(32, size=_REPEATED)
    rx = (tx + rng.integers(1, 32, size=_REPEATED)) % 32
    sent = Times(1_700_000_000, np.sort(rng.uniform(0, 3600, _REPEATED)))
    measured = {name: rng.normal(20, 3, _REPEATED) for name in ("snr_db", "cfo_hz", "phase_rad")}
    measured.update(seq=np.arange(_REPEATED), sigma_s=rng.uniform(1e-10, 1e-9, _REPEATED))
    return ExchangeLog(tuple(f"node{k}" for k in range(32)), tx, rx, sent, sent + rng.random(_REPEATED), **measured)


def _forms(path: Path) -> dict[str, tuple[list[str], range]]:
    """Return the lines of each form of the log, and the columns of it that are numbers."""
    write_log(path, _log())
    full = path.read_text().splitlines()[1:]
    cells = [line.split(",")[:4] for line in full]
    short = [f"{a},{b},{c[8:-3]},{d[8:-3]}\n" for a, b, c, d in cells[1:]]
    return {
        "short stamps": ([",".join(cells[0]) + "\n", *short], range(2, 4)),
        "Unix-time stamps": ([",".join(row) + "\n" for row in cells], range(2, 4)),
        "quoted names, CRLF, a column of notes": (
            [f'"{a}","{b}",{c},{d},note\r\n' for a, b, c, d in cells],
            range(2, 4),
        ),
        "nine columns": ([line + "\n" for line in full], range(2, 9)),
    }


def run() -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for form, (lines, numbers) in _forms(path).items():
            path.write_bytes((lines[0] + "".join(lines[1:]) * (ROWS // _REPEATED)).encode())
            ours = cpu_seconds(lambda: read_log(path))
            peer = cpu_seconds(lambda columns=numbers: np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns))
            detail = f"{ours:.2f} s against {peer:.2f} s"
            figures.append(Figure(f"read a million rows: {form}", ours / peer, "x loadtxt", at_most=3, detail=detail))
    return figures
