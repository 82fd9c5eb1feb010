"""The files of one simulated run."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from jtr.errors import InputError
from jtr.log.exchanges import OPTIONAL_COLUMNS, ExchangeLog
from jtr.log.file_kinds import EXCHANGE_LOG, RESULT
from jtr.log.safe_files import check_writable
from jtr.log.table import TableWriter
from jtr.log.writer import LogWriter
from jtr.sim.phase_stamps import PHASE_COLUMNS
from jtr.sim.scenario import Scenario
from jtr.sim.truth import TRUTH_COLUMNS, write_truth
from jtr.sim.world import World

_STAMPS_ONLY_COLUMNS = ("seq", "tx_segment", "rx_segment")


class RunFolder(ExitStack):
    """Writes log.csv and truth.csv as the run goes. It replaces an earlier simulation, but nobody's measurements."""

    def __init__(self, path: str | Path, world: World) -> None:
        super().__init__()
        self.path, self.rows, self._world = Path(path), 0, world
        check_replaceable(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        # The truth's header marks the folder as a simulation's, so it comes first.
        self._truth = self.enter_context(TableWriter(self.path / "truth.csv", "truth", TRUTH_COLUMNS, live=True))
        self._log = self.enter_context(LogWriter(self.path / "log.csv", _log_columns(world.scenario)))

    def write(self, log: ExchangeLog) -> None:
        write_truth(self._truth, self._world, log)
        self._log.write(log)
        self.rows += len(log)


def _log_columns(scenario: Scenario) -> Iterable[str]:
    if scenario.has_multipath or not scenario.stamps_only:
        return OPTIONAL_COLUMNS
    return _STAMPS_ONLY_COLUMNS + (PHASE_COLUMNS if scenario.carrier_faults else ())


def check_replaceable(folder: Path, *inputs: str) -> None:
    if os.path.exists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the results")
    if (truth := folder / "truth.csv").is_file():
        with truth.open("rb") as file:
            if file.readline(200).startswith(",".join(TRUTH_COLUMNS).encode()):
                check_writable(truth, *inputs, kind=RESULT)
                check_writable(folder / "log.csv", *inputs, kind=EXCHANGE_LOG)
                return
    patterns = ("log.csv", "truth.csv", "report.html", "calibration.toml", "*.sigmf-*", "*.stamps.csv")
    if found := [path for pattern in patterns for path in folder.glob(pattern)]:
        raise InputError(f"{found[0]} was not written by a simulation; move it, or choose another folder")
