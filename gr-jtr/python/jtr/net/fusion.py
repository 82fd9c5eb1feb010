"""From stamps, wherever they come from, to the exchange log and live estimates."""

import time
from collections.abc import Iterable

from jtr.estimate.tracking import Tracker
from jtr.estimate.tracking.result import LinkReport
from jtr.log.assembler import Assembler
from jtr.log.exchanges import ExchangeLog
from jtr.log.stamp import Stamp
from jtr.log.writer import LogWriter


class Fusion:
    """The log is written first and as measured, so that it can be calibrated and tracked afresh later."""

    def __init__(self, writer: LogWriter, tracker: Tracker) -> None:
        self.assembler, self.tracker = Assembler(), tracker
        self._writer, self._pushed_s = writer, time.monotonic()

    def push(self, stamps: Iterable[Stamp]) -> None:
        if rows := self.assembler.push(stamps):
            log = ExchangeLog.from_rows(rows)
            self._writer.write(log)
            self.tracker.push(log)
            self._pushed_s = time.monotonic()

    def links(self) -> list[LinkReport]:
        """Return the links' reports, with no range for those that have fallen silent."""
        return self.tracker.links(time.monotonic() - self._pushed_s)
