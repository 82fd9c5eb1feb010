"""From stamps, wherever they come from, to the exchange log and live estimates."""

from collections.abc import Iterable

from jtr.estimate.calibration import Calibration
from jtr.estimate.tracking import Tracker
from jtr.log.assembler import Assembler
from jtr.log.exchanges import ExchangeLog
from jtr.log.stamp import Stamp
from jtr.log.writer import LogWriter


class Fusion:
    """The log is written first and as measured, so that it can be calibrated and tracked afresh later."""

    def __init__(self, writer: LogWriter, calibration: Calibration | None = None) -> None:
        self.assembler, self.tracker = Assembler(), Tracker(calibration=calibration)
        self._writer = writer

    def push(self, stamps: Iterable[Stamp]) -> None:
        if rows := self.assembler.push(stamps):
            log = ExchangeLog.from_rows(rows)
            self._writer.write(log)
            self.tracker.push(log)
