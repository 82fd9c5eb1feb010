"""The nodes' delays and what is left of a range's error after them. Finding them, which tracks, is in `calibrate`."""

from jtr.estimate.calibration.file import CalibrationLike, as_calibration, read_calibration, write_calibration
from jtr.estimate.calibration.model import Calibration, deviation_note

__all__ = [
    "Calibration",
    "CalibrationLike",
    "as_calibration",
    "deviation_note",
    "read_calibration",
    "write_calibration",
]
