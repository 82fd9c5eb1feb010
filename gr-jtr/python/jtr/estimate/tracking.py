"""Ranges and clocks over time: `track` for a whole log, `Tracker` for a stream."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jtr.errors import InputError
from jtr.estimate.calibration import Calibration
from jtr.estimate.health import LinkHealth
from jtr.estimate.least_squares.order import check_order
from jtr.estimate.least_squares.solve import check_method
from jtr.estimate.track_result import ClockReport, LinkReport, Track
from jtr.estimate.wander.live import LiveWander
from jtr.estimate.wander.noise import KnownNoise
from jtr.estimate.wander.settings import WanderSettings
from jtr.estimate.wander.whole_log import smooth_log
from jtr.estimate.window.tracker import WindowTracker, track_window
from jtr.log.checks import check_reference, check_speed, check_within
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS, ExchangeLog

MODELS = ("wander", "window")
_WINDOW_S = 1.0
_WANDER_ORDERS = ("auto", 1, 2, 3)


@dataclass(frozen=True)
class _Options:
    model: str
    method: str
    order: int | str
    window_s: float | None
    reference: str | None
    speed_mps: float
    calibration: Calibration | None
    sigma_s: float | None
    wander: float | None
    acceleration_mps2: float | None
    clock_interval_s: float | None

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"{self.model!r} is not a model; choose {' or '.join(MODELS)}")
        check_method(self.method)
        check_speed(self.speed_mps)
        for value, name, unit, least, most in (
            (self.sigma_s, "the timing noise", "s", 1e-13, 1.0),
            (self.wander, "the wander", "(Allan deviation at 1 s)", 1e-16, 1e-3),
            (self.acceleration_mps2, "the acceleration", "m/s²", 1e-9, 1e6),
            (self.clock_interval_s, "the clock interval", "s", 1e-3, 1e9),
        ):
            if value is not None and self.model == "window":
                raise InputError(f"{name} is a setting of the wander model; leave it out, or use that model")
            if value is not None and not (value == 0 and unit != "s"):
                check_within(value, name, unit, least, most)
        if self.model == "wander" and self.window_s is not None:
            raise InputError("the wander model has no window; leave it out, or use the window model")
        if self.model == "wander" and check_order(self.order) not in _WANDER_ORDERS:
            raise InputError(
                f"the wander model follows range, rate and acceleration: its order is 1 to 3, not {self.order}"
            )

    def for_wander(self) -> WanderSettings:
        order = check_order(self.order)
        members = order if isinstance(order, int) else 3
        known = KnownNoise(self.speed_mps, self.sigma_s, self.wander, self.acceleration_mps2, members)
        return WanderSettings(known, self.method == "mpls", self.reference, self.clock_interval_s)

    def for_window(self) -> dict[str, Any]:
        shared = {name: getattr(self, name) for name in ("order", "method", "reference", "speed_mps")}
        return {"window_s": _WINDOW_S if self.window_s is None else self.window_s, **shared}

    def calibrated(self, log: ExchangeLog) -> ExchangeLog:
        return self.calibration.apply(log) if self.calibration else log


class Tracker:
    """Live tracking in constant memory. A row's result rests on no row more than 10 ms after it.

    Takes the keyword arguments of `track`, except `causal`.
    """

    def __init__(
        self,
        *,
        model: str = "wander",
        method: str = "mgls",
        order: int | str = "auto",
        window_s: float | None = None,
        reference: str | None = None,
        speed_mps: float = SPEED_OF_LIGHT_MPS,
        calibration: Calibration | None = None,
        sigma_s: float | None = None,
        wander: float | None = None,
        acceleration_mps2: float | None = None,
        clock_interval_s: float | None = None,
    ) -> None:
        self._options = _Options(
            model,
            method,
            order,
            window_s,
            reference,
            speed_mps,
            calibration,
            sigma_s,
            wander,
            acceleration_mps2,
            clock_interval_s,
        )
        self._engine: LiveWander | WindowTracker = (
            LiveWander(self._options.for_wander())
            if self._options.model == "wander"
            else WindowTracker(causal=True, **self._options.for_window())
        )
        self._health = LinkHealth()
        self._clipped = np.zeros(0, dtype=bool)  # of the rows not yet returned

    def push(self, log: ExchangeLog) -> Track:
        """Take the next rows, in the order of events. Return those that are now final, in the order they came."""
        self._clipped = np.append(self._clipped, log.column("clipped"))
        return self._finish(self._engine.push(self._options.calibrated(log)))

    def flush(self) -> Track:
        """Return the rows that were still waiting for the end of their exchange."""
        return self._finish(self._engine.flush())

    def links(self) -> list[LinkReport]:
        """Return each link's latest range, its counts and residuals, and the reason if it has no range."""
        return self._health.reports(live=True)

    def clocks(self) -> list[ClockReport]:
        """Return each node's latest offset and skew."""
        return self._engine.clocks()

    def _finish(self, done: Track) -> Track:
        clipped, self._clipped = np.split(self._clipped, [len(done)])
        self._health.add(_mark_clipped(done, clipped))
        return done


def track(
    log: ExchangeLog,
    *,
    causal: bool = False,
    model: str = "wander",
    method: str = "mgls",
    order: int | str = "auto",
    window_s: float | None = None,
    reference: str | None = None,
    speed_mps: float = SPEED_OF_LIGHT_MPS,
    calibration: Calibration | None = None,
    sigma_s: float | None = None,
    wander: float | None = None,
    acceleration_mps2: float | None = None,
    clock_interval_s: float | None = None,
) -> Track:
    """Return the range at every row of a log, and the clocks over time.

    Args:
        causal: give what a live run would, taking the rows' order as the order of events. Otherwise the rows may be
            in any order, and each result draws on those before and after it.
        model: "wander" lets clocks and ranges wander by as much as the data show; "window" is MGLS in a sliding window.
        method: "mgls" fits the clocks to all links; "mpls" takes each from one path to the reference.
        order: coefficients of a range (1 fixed, 2 with a rate, 3 with acceleration), or "auto".
        window_s: the window model's length; 1 s unless given.
        reference: the node whose clock is network time; the first by name unless given.
        speed_mps: the wave speed.
        calibration: nodes' delays, to be taken out.
        sigma_s: each row's timing noise.
        wander: each clock's Allan deviation at 1 s.
        acceleration_mps2: how much a range rate typically changes in a second. These three are learned unless given.
        clock_interval_s: time between entries of the table of clocks.
    """
    chosen = _Options(
        model,
        method,
        order,
        window_s,
        reference,
        speed_mps,
        calibration,
        sigma_s,
        wander,
        acceleration_mps2,
        clock_interval_s,
    )
    check_reference(reference, log.nodes)
    if causal:
        tracker = Tracker(**vars(chosen))
        return Track.concatenate([tracker.push(log), tracker.flush()])
    if chosen.model == "wander":
        done = smooth_log(chosen.calibrated(log), chosen.for_wander())
    else:
        done = track_window(chosen.calibrated(log), **chosen.for_window())
    return _mark_clipped(done, log.column("clipped"))


def _mark_clipped(done: Track, clipped: np.ndarray) -> Track:
    if clipped.any():
        done.status[clipped & (done.status == "ok")] = "clipped"
    return done
