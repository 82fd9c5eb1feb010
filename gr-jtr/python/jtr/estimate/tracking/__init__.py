"""Ranges and clocks over time: `track` for a whole log, `Tracker` for a stream."""

from jtr.estimate.tracking.api import Tracker, track

__all__ = ["Tracker", "track"]
