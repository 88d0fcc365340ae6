"""The view that learners want: one flat observation and one action, all within [-1, 1]."""

import dataclasses
import functools
import importlib.metadata
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
from gymnasium import spaces

from f0_gym.agent.protocol import Observation
from f0_gym.jit.compiler import kernel
from f0_gym.sim.sensors import MAX_BEAMS
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name, check_number

# name: (observation key, its entries, the value that reads as 1; None for the Scaling's own)
_FEATURES = {
    "scan": ("scan", slice(None), None),
    "speed": ("velocity", slice(0, 1), None),
    "drift": ("velocity", slice(1, 2), 2.0),  # m/s
    "yaw_rate": ("velocity", slice(2, 3), 5.0),  # rad/s
    "steering": ("steering", slice(None), 0.5),  # rad
    "offset": ("frenet", slice(1, 2), 2.0),  # m
    "heading_error": ("frenet", slice(2, 3), math.pi),
}
_ENTRY_POINTS = "f0.features"
ACTION_SIZE = 2
_LONGEST_HISTORY = 100  # steps
_NEEDS_SCALER = "this scaling needs to know the race and its earlier steps; use f0_gym.Scaler"
_RL_BEAMS = 108
_RL_SUBSTEPS = 4
# It keeps all of the LIDAR's beams, as 108 often miss a car's 12 cm box. A car whose steering
# answers late needs to feel its yaw rate and its last command.
_V1_SCALING = {"features": ("scan", "speed", "yaw_rate", "steering"), "scan_sectors": _RL_BEAMS}
_ROWS_AT_ONCE = 32  # one row is too short for a vectorised loop


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """Between a policy's numbers and a driver's. The env and a trained driver use the same one.

    Args:
        features: The names of the observation's parts, in order.
        scan_range: Metres. A range r reads as 2·sqrt(r / scan_range) - 1.
        min_speed: The least speed command, in m/s, at action -1.
        max_speed: The most, at action +1. A speed reads as a share of it.
        scan_sectors: Shorten the scan to the least range in each of so many equal sectors.
        scan_fov: The angle that those sectors cover, in radians.
        history: So many earlier steps' actions and `history_features` follow the features.
        history_features: By default, the features that are one number.
        speed_change: Makes the second action a change from the car's speed, of so many m/s at ±1.
        residual: The spec of a driver. Actions are added to its command, which ends the
            observation.
        residual_range: The steering angle (rad) and speed (m/s) that an action of 1 adds to it.
    """

    features: tuple[str, ...] = ("scan", "speed")
    scan_range: float = 10.0
    min_speed: float = 0.0
    max_speed: float = 8.0
    scan_sectors: int | None = None
    scan_fov: float = 1.5 * math.pi
    history: int = 0
    history_features: tuple[str, ...] | None = None
    speed_change: float | None = None
    residual: str | None = None
    residual_range: tuple[float, float] = (0.1, 1.0)

    def __post_init__(self) -> None:
        features = _check_names("features", self.features, [*_FEATURES, *_feature_plugins()])
        checked: dict[str, Any] = {
            "features": features,
            "scan_range": check_number("scan_range", self.scan_range, positive=True),
            "max_speed": check_number("max_speed", self.max_speed, positive=True),
            "scan_fov": check_number("scan_fov (rad)", self.scan_fov, high=math.tau, positive=True),
            "history": check_count("history", self.history, 0, _LONGEST_HISTORY),
            "residual_range": _check_residual_range(self.residual_range),
        }
        checked["min_speed"] = check_number("min_speed", self.min_speed, high=self.max_speed)
        if self.scan_sectors is not None:
            checked["scan_sectors"] = check_count("scan_sectors", self.scan_sectors, 1, MAX_BEAMS)
        if self.history_features is not None:
            names = _check_names("history_features", self.history_features, features)
            checked["history_features"] = names
        if self.speed_change is not None:
            checked["speed_change"] = check_number("speed_change", self.speed_change, positive=True)
        if not isinstance(self.residual, str | None):
            raise ValueError(
                "a policy's file stores its residual driver, so give a spec such as "
                f"'pure-pursuit,pace=0.8', not {self.residual!r}"
            )
        if self.residual and self.speed_change:
            raise ValueError("a residual action is already a change; leave speed_change out")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @functools.cached_property
    def has_memory(self) -> bool:
        """Whether it needs to know the race or its earlier steps, which only a `Scaler` does."""
        options = self.scan_sectors, self.history, self.speed_change, self.residual
        return any(options) or not _FEATURES.keys() >= set(self.features)

    def size(self, beams: int) -> int:
        """The length of an observation.

        Args:
            beams: How many the LIDAR has.
        """
        widths = feature_widths(self, beams)
        earlier = sum(widths[name] for name in repeated_features(self)) + ACTION_SIZE
        own = sum(widths[name] for name in self.features)
        return own + self.history * earlier + ACTION_SIZE * bool(self.residual)

    def observe(self, observation: Observation) -> Array:
        """The features side by side, as float32 (..., size).

        Args:
            observation: A driver's observation, or a batch of them.
        """
        if self.has_memory:
            raise ValueError(_NEEDS_SCALER)
        parts = [
            observation[key][..., entries]
            for key, entries, _ in map(_FEATURES.__getitem__, self.features)
        ]
        flat = np.concatenate(parts, axis=-1, dtype=np.float32)
        flat = flat if flat.flags.c_contiguous else flat.copy()
        _scale(flat.reshape(-1), *_columns(self, flat.shape[-1]))
        return flat

    def command(self, action: npt.ArrayLike, max_steering: float | Array) -> Array:
        """A policy's actions as steering angles in rad and speeds in m/s, (..., 2).

        Args:
            action: (..., 2), clipped to [-1, 1].
            max_steering: The steering angle at action 1, in rad.
        """
        if self.has_memory:
            raise ValueError(_NEEDS_SCALER)
        half = (self.max_speed - self.min_speed) / 2
        commands = np.asarray(action, float).clip(-1.0, 1.0) * (1.0, half)
        commands[..., 0] *= max_steering
        commands[..., 1] += self.min_speed + half
        return commands


def _check_names(option: str, names: Any, known: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(
            f"{option} must be a list of names from: {', '.join(known)}; not {names!r}"
        )
    return tuple(check_name("feature", name, known) for name in names)


def _check_residual_range(given: Any) -> tuple[float, ...]:
    if not isinstance(given, list | tuple) or len(given) != ACTION_SIZE:
        raise ValueError(f"residual_range must be (steering, speed), not {given!r}")
    return tuple(check_number("residual_range", value, 0.0) for value in given)


@functools.cache
def _feature_plugins() -> dict[str, importlib.metadata.EntryPoint]:
    points = sorted(importlib.metadata.entry_points(group=_ENTRY_POINTS))
    return {point.name: point for point in points if point.name not in _FEATURES}


def feature_source(name: str) -> Any:
    """The class that computes a feature from another package, or None for one of this module's."""
    return None if name in _FEATURES else _feature_plugins()[name].load()


def feature_widths(scaling: Scaling, beams: int) -> dict[str, int]:
    """How many numbers each feature has."""
    widths = {}
    for name in scaling.features:
        source = feature_source(name)
        widths[name] = source.sizes[name] if source else 1
    if "scan" in widths:
        widths["scan"] = scaling.scan_sectors or beams
    return widths


def repeated_features(scaling: Scaling) -> tuple[str, ...]:
    """The features that `history` repeats."""
    numbers = (name for name in scaling.features if name in _FEATURES and name != "scan")
    return scaling.history_features or tuple(numbers)


@functools.lru_cache(maxsize=32)
def _columns(scaling: Scaling, size: int) -> tuple[Array, Array]:
    """What each value of some rows of `size` is multiplied by, and whether it is a range."""
    is_range = np.array([name == "scan" for name in scaling.features])
    widths = np.where(is_range, (size - (~is_range).sum()) // max(is_range.sum(), 1), 1)
    units = np.array([_FEATURES[name][2] or scaling.max_speed for name in scaling.features])
    gains = np.where(is_range, 4.0 / scaling.scan_range, 1.0 / units).astype(np.float32)
    return np.tile(gains.repeat(widths), _ROWS_AT_ONCE), np.tile(
        is_range.repeat(widths), _ROWS_AT_ONCE
    )


@kernel(allocates=False)
def _scale(values: Array, gains: Array, is_range: Array) -> None:
    """In place. The root spreads out the near ranges, where centimetres matter. NaN stays NaN."""
    one = np.float32(1.0)
    for first in range(0, len(values), len(gains)):
        block = values[first : first + len(gains)]
        for i in range(len(block)):
            value = block[i] * gains[i]
            value = np.sqrt(value) - one if is_range[i] else value
            block[i] = one if value > one else -one if value < -one else value


def scaled_spaces(scaling: Scaling, raw: spaces.Dict) -> tuple[spaces.Box, spaces.Box]:
    """The observation and action spaces behind `scaling`."""
    if "scan" in scaling.features and "scan" not in raw.spaces:
        raise ValueError(
            "the scan feature needs a LIDAR; drop lidar=None, or choose other features in scaling"
        )
    size = scaling.size(math.prod(raw["scan"].shape or ()) if "scan" in raw.spaces else 0)
    return spaces.Box(-1.0, 1.0, (size,), np.float32), spaces.Box(-1.0, 1.0, (2,), np.float32)


def apply_preset(preset: str | None, scaling: Any, options: dict[str, Any]) -> Scaling | None:
    """Add a preset's defaults to an env's options, and return the scaling that goes with it.

    Args:
        preset: "rl", "rl-v1" or None.
        scaling: A `Scaling`, a dict of changes to the preset's, or None.
        options: The env's other options, which are changed in place.
    """
    if preset is not None and check_name("preset", preset, ["rl", "rl-v1"]) == "rl":
        if options.get("rules", "paper") == "paper":  # other rules fix their own period
            options.setdefault("substeps", _RL_SUBSTEPS)
        lidar = options.get("lidar", {})
        options["lidar"] = {"beams": _RL_BEAMS, **lidar} if isinstance(lidar, Mapping) else lidar
        scaling = {} if scaling is None else scaling
    elif preset is not None and isinstance(scaling, Mapping | None):
        scaling = _V1_SCALING | dict(scaling or {})
    if scaling is None or isinstance(scaling, Scaling):
        return scaling
    if not isinstance(scaling, Mapping):
        raise ValueError(
            f"scaling must be a Scaling or a dict such as {{'max_speed': 5}}, not {scaling!r}"
        )
    for name in scaling:
        check_name("scaling option", name, (field.name for field in dataclasses.fields(Scaling)))
    return Scaling(**scaling)
