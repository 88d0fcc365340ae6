"""What one car is like."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from f0_gym.support.checks import check_name, check_number

GRAVITY = 9.81  # m/s²
TYRE_MODELS = ("linear", "saturating")
MAX_DELAY = 1.0  # s


@dataclass(frozen=True, kw_only=True)
class VehicleParams:
    """A car for the single-track model. The defaults are the `formulazero` preset."""

    mass: float = 3.74  # kg
    inertia: float = 0.04712  # kg·m², about the vertical axis
    cog_height: float = 0.074  # m
    cog_to_front: float = 0.15875  # m, to the front axle
    cog_to_rear: float = 0.17145  # m, to the rear axle
    friction: float = 0.523
    # 1/rad: side force for each unit of slip angle, load and friction.
    stiffness_front: float = 4.718
    stiffness_rear: float = 5.4562  # 1/rad
    tyres: str = "linear"  # or "saturating": side force stops at friction times load
    length: float = 0.58  # m; the body is centred on the centre of gravity
    width: float = 0.31  # m
    max_steering: float = 0.4189  # rad, to either side
    max_steering_rate: float = 3.2  # rad/s
    steering_delay: float = 0.02  # s
    min_speed: float = -5.0  # m/s
    max_speed: float = 20.0  # m/s
    max_acceleration: float = 9.51  # m/s²
    max_braking: float = 9.51  # m/s²
    switching_speed: float = 7.319  # m/s; above it the motor's power limits acceleration
    speed_response: float = 0.1  # s: the controller asks for (command - speed) / speed_response
    speed_delay: float = 0.0  # s

    def __post_init__(self) -> None:
        check_name("tyre model", self.tyres, TYRE_MODELS)
        for field in dataclasses.fields(self):
            if field.name != "tyres":
                limits = _LIMITS.get(field.name, {"low": 1e-3, "high": 1e4})
                value = check_number(f"vehicle {field.name}", getattr(self, field.name), **limits)
                object.__setattr__(self, field.name, value)

    @property
    def wheelbase(self) -> float:
        """Metres between the axles."""
        return self.cog_to_front + self.cog_to_rear


_LIMITS: dict[str, dict[str, Any]] = {
    "cog_height": {"low": 0.0, "high": 10.0},
    "max_steering": {"positive": True, "high": 1.4},
    "steering_delay": {"low": 0.0, "high": MAX_DELAY},
    "speed_delay": {"low": 0.0, "high": MAX_DELAY},
    "min_speed": {"low": -100.0, "high": 0.0},
    "max_speed": {"positive": True, "high": 100.0},
}
PRESETS = {"formulazero": VehicleParams(), "f1tenth": VehicleParams(friction=1.0489)}

VehicleLike: TypeAlias = str | os.PathLike[str] | VehicleParams | Mapping[str, Any]


def load_vehicle(vehicle: VehicleLike = "formulazero") -> VehicleParams:
    """Resolve a preset's name, or overrides in a dict or a JSON file, whose optional `preset` key
    names the base.
    """
    if isinstance(vehicle, VehicleParams):
        return vehicle
    if isinstance(vehicle, os.PathLike) or (isinstance(vehicle, str) and _names_a_file(vehicle)):
        return _load_file(Path(vehicle).expanduser())
    if not isinstance(vehicle, Mapping):
        return PRESETS[check_name("vehicle preset", vehicle, PRESETS)]
    overrides = dict(vehicle)
    base = PRESETS[check_name("vehicle preset", overrides.pop("preset", "formulazero"), PRESETS)]
    for name in overrides:
        check_name("vehicle parameter", name, (field.name for field in dataclasses.fields(base)))
    return dataclasses.replace(base, **overrides)


def _names_a_file(text: str) -> bool:
    return text not in PRESETS and (any(mark in text for mark in "./\\") or os.path.isfile(text))


def _load_file(path: Path) -> VehicleParams:
    # It needs the track package, which needs this module.
    from f0_gym.vehicle.file import read_vehicle_file

    overrides = read_vehicle_file(path)
    try:
        return load_vehicle(overrides)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
