"""What a scenario file may say. Every default describes a pair of stock ADALM-Plutos."""

from __future__ import annotations

import math
import os
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator, model_validator

from jtr.errors import InputError
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS
from jtr.log.safe_files import note_inputs
from jtr.log.settings import FormatVersion, Settings, SettingsSource, check_settings, read_settings
from jtr.sim.budget import LinkBudget, check_budget, with_levels_for
from jtr.sim.key_types import MAX_TIME_S, Box, Decibels, FileName, Instant, Name, Reflection, Span, within
from jtr.sim.motion_keys import MotionKeys, Trace

BUILT_IN = ("demo", "pair", "paper", "room", "hall", "walk", "sway", "acoustic", "orbital", "tdoa")
MAX_NODES = 2000
_SURROUNDINGS = ("room", "ground", "responses")


class Echo(Settings):
    """A copy of a path, `delay_s` later and `gain_db` stronger, whose phase turns at `fade_rate_hz`."""

    delay_s: float = Field(ge=0, le=1)
    gain_db: Decibels
    phase_rad: Annotated[Span, within(-7, 7)] = (-math.pi, math.pi)
    fade_rate_hz: float = Field(default=0.0, ge=-1e3, le=1e3)


class Drop(Settings):
    """Received samples that never reach the node, and how much the node learns of that."""

    at_s: Instant
    samples: int = Field(ge=1, le=10**12)
    kind: Literal["silent", "flagged", "counted", "restart"] = "silent"


class NodeSettings(MotionKeys):
    skew_ppm: Annotated[Span, within(-1e4, 1e4)] = (-25.0, 25.0)
    offset_s: Annotated[Span, within(-4e9, 4e9)] = (0.0, 100.0)
    white_adev: float = Field(default=5e-11, ge=0, le=1e-6)
    walk_adev: float = Field(default=1e-9, ge=0, le=1e-6)
    rx_latency_s: Annotated[Span, within(0, 1)] = (5e-6, 15e-6)
    tx_latency_s: Annotated[Span, within(0, 1)] = (0.0, 1e-3)
    tx_jitter_s: float = Field(default=2e-3, ge=0, le=1)
    leakage_dbfs: Decibels = -6.0
    leakage_delay_s: Annotated[Span, within(0, 0.01)] = (1e-9, 3e-9)
    leakage_echoes: tuple[Echo, ...] = Field(default=(), max_length=64)
    own_reflections_db: Decibels = 0.0
    transmits: bool = True
    join_s: Instant = -MAX_TIME_S
    leave_s: Instant = MAX_TIME_S
    drops: tuple[Drop, ...] = ()
    retunes_s: tuple[Instant, ...] = ()
    isolation_db: float | None = Field(default=None, ge=0, le=200)
    # Only the emulator has hosts and cyclic buffers.
    host_jitter_s: float = Field(default=2e-3, ge=0, le=1)
    host_offset_s: float = Field(default=0.0, ge=-1e6, le=1e6)
    tx_underflows: tuple[Drop, ...] = ()


class RadioSettings(Settings):
    sample_rate_hz: float = Field(default=2e6, ge=1e3, le=1e9)
    carrier_hz: float = Field(default=2.4e9, ge=0, le=1e12)
    noise_dbfs: Decibels = -62.5
    bits: int = Field(default=12, ge=2, le=24)
    rx_bandwidth_hz: float | None = Field(default=None, gt=0)
    # Only the emulator has these.
    chip: Literal["ad9363a", "ad9364"] | None = None
    usb_bytes_per_s: float = Field(default=20e6, ge=1e5, le=1e12)


class Carrier(Settings):
    """The faults of the nodes' frequency synthesizers. The noises are those at 2.4 GHz, and scale with it."""

    phase_noise_dbc_hz: float = Field(default=-85.0, ge=-300, le=-30)  # 1 kHz from the carrier
    phase_walk_rad: float = Field(default=0.005, ge=0, le=10)  # after 1 s
    rate_error_ppb: Annotated[Span, within(-1e4, 1e4)] = (-15.0, 15.0)


class ChannelSettings(Settings):
    snr_db: Decibels = 20.0
    reference_range_m: float = Field(default=150.0, ge=1e-3, le=1e10)
    path_loss_exponent: float = Field(default=2.0, ge=0, le=6)
    loss: float = Field(default=0.0, ge=0, lt=1)
    echoes: tuple[Echo, ...] = Field(default=(), max_length=64)


class Room(Settings):
    """A box from the origin to `size_m`, in which a wave is reflected up to `order` times."""

    size_m: Box
    wall_reflection: Reflection = -0.5
    floor_reflection: Reflection = -0.3
    ceiling_reflection: Reflection = -0.3
    order: int = Field(default=5, ge=0, le=12)
    random_placement: bool = False


class Ground(Settings):
    """A plane at z = 0. At a grazing angle any ground reflects nearly all of a radio wave."""

    reflection: Reflection = -0.9


class Responses(Settings):
    """A table of measured impulse responses, of which each link takes one, `offset_hz` from the centre of its band."""

    file: FileName
    tap_rate_hz: float = Field(ge=1e3, le=1e12)
    first_path_tap: float
    placements: tuple[Name, ...] = ()
    offset_hz: Annotated[Span, within(-1e12, 1e12)] = (0.0, 0.0)


class Blockage(Settings):
    """Something in a link's direct path, in both directions."""

    link: tuple[str, str]
    start_s: Instant = -MAX_TIME_S
    end_s: Instant = MAX_TIME_S
    loss_db: float = Field(default=20.0, ge=0, le=200)

    @model_validator(mode="after")
    def _check_span(self) -> Blockage:
        if self.end_s <= self.start_s:
            raise ValueError("it ends before it starts; make end_s later than start_s")
        return self


class Scenario(Settings):
    """What to simulate: the keys of a scenario's TOML file, checked."""

    format: FormatVersion = 1
    start_s: Instant = 0.0
    duration_s: float = Field(default=10.0, gt=0, le=MAX_TIME_S)
    speed_mps: float = Field(default=SPEED_OF_LIGHT_MPS, ge=1, le=3e8)
    moving: bool = True
    burst_rate_hz: float = Field(default=20.0, ge=1e-3, le=1e4)
    stamps_only: bool = False
    sigma_s: float = Field(default=3e-10, ge=0, le=1)
    packets_per_link: int | None = Field(default=None, ge=1, le=10**7)
    radio: RadioSettings = RadioSettings()
    channel: ChannelSettings = ChannelSettings()
    room: Room | None = None
    ground: Ground | None = None
    responses: Responses | None = None
    blockages: tuple[Blockage, ...] = Field(default=(), max_length=1000)
    every_node: NodeSettings = NodeSettings()
    nodes: tuple[NodeSettings, ...] = Field(min_length=2, max_length=MAX_NODES)
    links: tuple[tuple[str, str], ...] | None = None
    one_way_links: tuple[tuple[str, str], ...] = ()
    budget: LinkBudget | None = None
    carrier: Carrier | None = None
    gravity_m3ps2: float = Field(default=0.0, ge=0, le=1e21)
    trace: Trace | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes)

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    @property
    def has_multipath(self) -> bool:
        echoes = self.channel.echoes or any(node.leakage_echoes for node in self.nodes)
        return bool(echoes or self.room or self.ground or self.responses or self.blockages)

    @property
    def carrier_faults(self) -> Carrier | None:
        """None is ideal synthesizers. A link budget describes real radios, so it brings the default faults."""
        return self.carrier or (Carrier() if self.budget else None)

    def updated(self, **changes: Any) -> Scenario:
        """Return a checked copy with these keys changed; a dict changes only the keys of that table that it names."""
        values = with_levels_for(self.model_dump(exclude_unset=True), changes, inherit=True)
        return check_settings(_merged(values, changes), Scenario, "scenario")

    @model_validator(mode="before")
    @classmethod
    def _start_from_base(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "base" not in values:
            return values
        if values["base"] not in BUILT_IN:
            raise ValueError(f"base must be one of {', '.join(BUILT_IN)}")
        changes = {key: value for key, value in values.items() if key != "base"}
        base = load_scenario(values["base"]).model_dump(exclude_unset=True)
        return _merged(with_levels_for(base, changes, inherit=False), changes)

    @field_validator("nodes")
    @classmethod
    def _fill_nodes(cls, nodes: tuple[NodeSettings, ...], info: ValidationInfo) -> tuple[NodeSettings, ...]:
        """Take what a node leaves unsaid from [every_node]. It stays marked unsaid, so `updated` fills it afresh."""
        shared = dict(info.data.get("every_node", NodeSettings()))
        filled = []
        for index, node in enumerate(nodes):
            own = {key: getattr(node, key) for key in node.model_fields_set}
            values = {**shared, **own, "name": node.name or f"n{index}"}
            filled.append(NodeSettings.model_construct(set(own), **values))
        return tuple(filled)

    @model_validator(mode="after")
    def _check_network(self) -> Scenario:
        known: set[str] = set()
        for node in self.nodes:
            if node.name in known:
                raise ValueError(f"two nodes are named {node.name!r}; give each its own name")
            known.add(node.name)
            self._check_node(node)
        for link in (*(self.links or ()), *self.one_way_links, *(each.link for each in self.blockages)):
            if link[0] == link[1] or not known.issuperset(link):
                raise ValueError(f"the link {list(link)} must name two different nodes of the scenario")
        if self.every_node.name:
            raise ValueError("every_node cannot have a name; name each of the [[nodes]]")
        if len(given := [key for key in _SURROUNDINGS if getattr(self, key)]) > 1:
            raise ValueError(f"[{given[0]}] and [{given[1]}] each describe all the surroundings; keep one of them")
        check_budget(self)
        return self

    def _check_node(self, node: NodeSettings) -> None:
        if node.name != node.name.strip() or any(unicodedata.category(c) == "Cc" for c in node.name):
            raise ValueError(f"the name {node.name!r} has control characters or outer spaces; remove them")
        if node.leave_s <= node.join_s:
            raise ValueError(f"{node.name} leaves before it joins; make leave_s later than join_s")
        node.check_motion(self.start_s, self.gravity_m3ps2)
        longest_s = max(abs(self.start_s), abs(self.end_s))
        if math.hypot(*node.velocity_mps) + math.hypot(*node.acceleration_mps2) * longest_s > self.speed_mps / 4:
            raise ValueError(f"{node.name} moves at over a quarter of the wave speed; slow it down")


ScenarioSource = Scenario | SettingsSource


def _merged(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    replaced = any(changes.get(key) is not None for key in _SURROUNDINGS)  # TOML has no way to remove a table
    merged = {key: value for key, value in values.items() if not (replaced and key in _SURROUNDINGS)}
    for key, change in changes.items():
        both_tables = isinstance(change, dict) and isinstance(values.get(key), dict)
        merged[key] = {**values[key], **change} if both_tables else change
    return merged


def load_scenario(source: ScenarioSource) -> Scenario:
    """Return a built-in scenario by its name, or read a TOML file, by its path or open, or a dictionary of its keys."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, str) and source in BUILT_IN:
        source = Path(__file__).with_name("scenarios") / f"{source}.toml"
    elif isinstance(source, (str, os.PathLike)) and not os.path.exists(source):
        raise InputError(f"{source!s:.200}: no such scenario; give a TOML file or one of {', '.join(BUILT_IN)}")
    scenario = read_settings(source, Scenario)
    named_in = source if isinstance(source, (str, os.PathLike)) else getattr(source, "name", None)
    folder = os.path.dirname(named_in) if isinstance(named_in, (str, os.PathLike)) else ""
    for key in ("responses", "trace"):
        if table := getattr(scenario, key):
            file = os.path.abspath(os.path.join(folder, table.file))
            note_inputs(file)  # now, since a command may open its outputs before the table is read
            scenario = scenario.updated(**{key: {"file": file}})
    return scenario
