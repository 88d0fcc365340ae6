"""The view that learners want: one flat observation and one action, all within [-1, 1]."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
from gymnasium import spaces

from f0_gym.agent.protocol import Observation
from f0_gym.jit.compiler import kernel
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name, check_number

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
_RL_BEAMS = 108
_RL_SUBSTEPS = 4
_ROWS_AT_ONCE = 32  # one row is too short for a vectorised loop


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """Between a policy's numbers and a driver's. The env and a trained driver use the same one."""

    features: tuple[str, ...] = ("scan", "speed")
    scan_range: float = 10.0  # m; a range reads as 2·sqrt(range / scan_range) - 1
    min_speed: float = 0.0  # m/s at action -1
    max_speed: float = 8.0  # m/s at action +1; it also reads as 1

    def __post_init__(self) -> None:
        if not isinstance(self.features, list | tuple) or not self.features:
            raise ValueError(
                f"features must be a list of names from: {', '.join(_FEATURES)}; "
                f"not {self.features!r}"
            )
        checked = {
            "features": tuple(check_name("feature", name, _FEATURES) for name in self.features),
            "scan_range": check_number("scan_range", self.scan_range, positive=True),
            "max_speed": check_number("max_speed", self.max_speed, positive=True),
        }
        checked["min_speed"] = check_number("min_speed", self.min_speed, high=self.max_speed)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def observe(self, observation: Observation) -> Array:
        """The features side by side as float32 (..., size), for one observation or a batch."""
        parts = [
            observation[key][..., entries]
            for key, entries, _ in map(_FEATURES.__getitem__, self.features)
        ]
        flat = np.concatenate(parts, axis=-1, dtype=np.float32)
        flat = flat if flat.flags.c_contiguous else flat.copy()
        _scale(flat.reshape(-1), *_columns(self, flat.shape[-1]))
        return flat

    def command(self, action: npt.ArrayLike, max_steering: float) -> Array:
        """Actions (..., 2) in [-1, 1], to which they are clipped, as steering angles and speeds."""
        half = (self.max_speed - self.min_speed) / 2
        return np.asarray(action, float).clip(-1.0, 1.0) * (max_steering, half) + (
            0.0,
            self.min_speed + half,
        )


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
    size = scaling.observe({key: np.zeros(space.shape or ()) for key, space in raw.items()}).size
    return spaces.Box(-1.0, 1.0, (size,), np.float32), spaces.Box(-1.0, 1.0, (2,), np.float32)


def apply_preset(preset: str | None, scaling: Any, options: dict[str, Any]) -> Scaling | None:
    """Add a preset's defaults to `options`, and return the scaling that goes with it."""
    if preset is not None:
        check_name("preset", preset, ["rl"])
        if options.get("rules", "paper") == "paper":  # other rules fix their own period
            options.setdefault("substeps", _RL_SUBSTEPS)
        lidar = options.get("lidar", {})
        options["lidar"] = {"beams": _RL_BEAMS, **lidar} if isinstance(lidar, Mapping) else lidar
        scaling = {} if scaling is None else scaling
    if scaling is None or isinstance(scaling, Scaling):
        return scaling
    if not isinstance(scaling, Mapping):
        raise ValueError(
            f"scaling must be a Scaling or a dict such as {{'max_speed': 5}}, not {scaling!r}"
        )
    for name in scaling:
        check_name("scaling option", name, (field.name for field in dataclasses.fields(Scaling)))
    return Scaling(**scaling)
