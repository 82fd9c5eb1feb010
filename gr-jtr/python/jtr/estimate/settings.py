"""The options of tracking, checked once."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jtr.errors import InputError
from jtr.estimate.arguments import check_number, wrong_kind
from jtr.estimate.least_squares.order import check_order
from jtr.estimate.least_squares.solve import check_method
from jtr.log.checks import check_reference, check_speed, check_within
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS

MODELS = ("wander", "window")


@dataclass(frozen=True)
class TrackSettings:
    """The keyword arguments of `track`, which describes them."""

    model: str = "wander"
    method: str = "mgls"
    order: int | str = "auto"
    window_s: float | None = None
    reference: str | None = None
    reference_skew_ppm: float = 0.0
    speed_mps: float = SPEED_OF_LIGHT_MPS
    sigma_s: float | None = None
    wander: float | None = None
    acceleration_mps2: float | None = None
    clock_interval_s: float | None = None
    phase: bool = True

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> TrackSettings:
        """Pick the settings out of a function's arguments."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def check_reference(self, nodes: Collection[str]) -> None:
        """A node that is called `mean` is that node."""
        check_reference(None if self.reference == "mean" else self.reference, nodes)

    def for_screening(self) -> TrackSettings:
        """Return the settings of the filters that screen the window model's rows."""
        return TrackSettings(reference=self.reference, speed_mps=self.speed_mps, phase=False)

    def __post_init__(self) -> None:
        for field in fields(self):
            if "float" in str(field.type) and (getattr(self, field.name) is not None or field.default is not None):
                check_number(getattr(self, field.name), f"`{field.name}`")
        if not (self.reference is None or isinstance(self.reference, str)):
            raise wrong_kind(self.reference, "the reference", "a node's name as text, or mean")
        if not isinstance(self.phase, (bool, np.bool_)):
            raise wrong_kind(self.phase, "`phase`", "True or False")
        if not isinstance(self.model, str) or self.model not in MODELS:
            raise InputError(f"{self.model!r} is not a model; choose {' or '.join(MODELS)}")
        check_method(self.method)
        check_speed(self.speed_mps)
        check_within(self.reference_skew_ppm, "the reference's skew", "ppm", -1e4, 1e4)
        object.__setattr__(self, "order", check_order(self.order))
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
        if self.window_s is not None:
            if self.model == "wander":
                raise InputError("the wander model has no window; leave it out, or use the window model")
            check_within(self.window_s, "the window", "s", 1e-4, 1e9)
        if self.model == "wander" and self.order not in ("auto", 1, 2, 3):
            raise InputError(
                f"the wander model follows range, rate and acceleration: its order is 1 to 3, not {self.order}"
            )
