"""What one car is like."""

import dataclasses
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from f0_gym.support.checks import check_name, check_number

GRAVITY = 9.81  # m/s²
TYRE_MODELS = ("linear", "saturating", "pacejka")
MAX_DELAY = 1.0  # s
MAX_YAW_RATE = 15.0  # rad/s, in any spin


@dataclass(frozen=True, kw_only=True)
class VehicleParams:
    """A car for the single-track model. The defaults are the `formulazero` preset.

    Attributes:
        mass: In kg.
        inertia: In kg·m², about the vertical axis.
        cog_height: Metres from the floor to the centre of gravity.
        cog_to_front: Metres from the centre of gravity to the front axle.
        cog_to_rear: Metres from it to the rear axle.
        friction: The coefficient between tyres and floor.
        stiffness_front: In 1/rad, of linear and saturating tyres: the side force for each unit of
            slip angle, load and friction.
        stiffness_rear: The same for the rear axle.
        tyres: "linear", "saturating", whose side force has a limit, or "pacejka".
        length: Of the body in m, centred on the centre of gravity.
        width: Of the body, in m.
        max_steering: In rad, to either side.
        max_steering_rate: In rad/s.
        steering_delay: Seconds until a steering command acts. It need not be whole steps.
        min_speed: In m/s; negative is backward.
        max_speed: In m/s.
        max_acceleration: In m/s².
        max_braking: In m/s².
        switching_speed: In m/s. Above it, the motor's power limits acceleration.
        speed_response: In s. The motor asks for (command - speed) / `speed_response`.
        speed_delay: Seconds until a speed command acts.
        steering_lag: In s, the time constant with which the wheels follow, after the delay.
        steering_gain: The wheels settle at gain · command + offset.
        steering_offset: That offset, in rad.
        tyre_b_front: Pacejka's stiffness factor B, in 1/rad.
        tyre_c_front: Pacejka's shape factor C.
        tyre_d_front: Pacejka's peak factor D. The axle's peak is D · `friction`.
        tyre_e_front: Pacejka's curvature factor E.
        tyre_b_rear: B of the rear axle.
        tyre_c_rear: C of the rear axle.
        tyre_d_rear: D of the rear axle.
        tyre_e_rear: E of the rear axle.
    """

    mass: float = 3.74
    inertia: float = 0.04712
    cog_height: float = 0.074
    cog_to_front: float = 0.15875
    cog_to_rear: float = 0.17145
    friction: float = 0.523
    stiffness_front: float = 4.718
    stiffness_rear: float = 5.4562
    tyres: str = "linear"
    length: float = 0.58
    width: float = 0.31
    max_steering: float = 0.4189
    max_steering_rate: float = 3.2
    steering_delay: float = 0.02
    min_speed: float = -5.0
    max_speed: float = 20.0
    max_acceleration: float = 9.51
    max_braking: float = 9.51
    switching_speed: float = 7.319
    speed_response: float = 0.1
    speed_delay: float = 0.0
    steering_lag: float = 0.0
    steering_gain: float = 1.0
    steering_offset: float = 0.0
    tyre_b_front: float = 6.0
    tyre_c_front: float = 1.5
    tyre_d_front: float = 1.0
    tyre_e_front: float = 0.3
    tyre_b_rear: float = 9.0
    tyre_c_rear: float = 1.5
    tyre_d_rear: float = 1.0
    tyre_e_rear: float = 0.3

    def __post_init__(self) -> None:
        check_name("tyre model", self.tyres, TYRE_MODELS)
        for field in dataclasses.fields(self):
            if field.name != "tyres":
                limits = _LIMITS.get(field.name, {"low": 1e-3, "high": 1e4})
                value = check_number(f"vehicle {field.name}", getattr(self, field.name), **limits)
                object.__setattr__(self, field.name, value)
        if abs(self.steering_offset) >= self.max_steering:
            raise ValueError(
                f"vehicle steering_offset ({self.steering_offset:g} rad) must be within "
                f"max_steering ({self.max_steering:g} rad), or the car cannot drive straight"
            )
        highest = min(self.cog_to_front, self.cog_to_rear) / peak_friction(self)
        if self.tyres == "pacejka" and self.cog_height >= highest:
            raise ValueError(
                f"a vehicle with cog_height {self.cog_height:g} m and friction {self.friction:g} "
                f"would lift an axle; lower the friction, or cog_height to under {highest:.3g} m"
            )

    @property
    def wheelbase(self) -> float:
        """Metres between the axles."""
        return self.cog_to_front + self.cog_to_rear


def peak_friction(vehicle: VehicleParams) -> float:
    """The friction of the axle that lets go first."""
    if vehicle.tyres != "pacejka":
        return vehicle.friction
    return vehicle.friction * min(vehicle.tyre_d_front, vehicle.tyre_d_rear)


def cornering_stiffness(vehicle: VehicleParams) -> tuple[float, float]:
    """The front and rear side force at small slip, for each unit of slip, load and friction."""
    if vehicle.tyres != "pacejka":
        return vehicle.stiffness_front, vehicle.stiffness_rear
    return (
        vehicle.tyre_b_front * vehicle.tyre_c_front * vehicle.tyre_d_front,
        vehicle.tyre_b_rear * vehicle.tyre_c_rear * vehicle.tyre_d_rear,
    )


_LIMITS: dict[str, dict[str, Any]] = {
    "cog_height": {"low": 0.0, "high": 10.0},
    "max_steering": {"positive": True, "high": 1.4},
    "steering_delay": {"low": 0.0, "high": MAX_DELAY},
    "speed_delay": {"low": 0.0, "high": MAX_DELAY},
    "steering_lag": {"low": 0.0, "high": MAX_DELAY},
    "steering_gain": {"low": 0.1, "high": 10.0},
    "steering_offset": {"low": -1.4, "high": 1.4},
    "tyre_b_front": {"low": 0.1, "high": 200.0},
    "tyre_b_rear": {"low": 0.1, "high": 200.0},
    "tyre_c_front": {"low": 0.1, "high": 4.0},
    "tyre_c_rear": {"low": 0.1, "high": 4.0},
    "tyre_d_front": {"low": 0.01, "high": 10.0},
    "tyre_d_rear": {"low": 0.01, "high": 10.0},
    # With E above 1 the force would reverse at large slip.
    "tyre_e_front": {"low": -10.0, "high": 1.0},
    "tyre_e_rear": {"low": -10.0, "high": 1.0},
    "min_speed": {"low": -100.0, "high": 0.0},
    "max_speed": {"positive": True, "high": 100.0},
}
PRESETS = {
    "formulazero": VehicleParams(),
    "f1tenth": VehicleParams(friction=1.0489),
    "roboracer": VehicleParams(
        mass=3.6,
        inertia=0.06,
        cog_height=0.05,
        cog_to_front=0.162,
        cog_to_rear=0.158,
        friction=0.7,
        stiffness_front=9.0,  # B · C, should the tyres be changed to another model
        stiffness_rear=13.5,
        tyres="pacejka",
        length=0.57,
        width=0.30,
        steering_delay=0.06,
        steering_lag=0.08,
        max_speed=10.0,
        switching_speed=4.0,
        speed_delay=0.04,
    ),
}
_NEXT_VALUE = re.compile(r",\s*(?=\w+=)")

VehicleLike: TypeAlias = str | os.PathLike[str] | VehicleParams | Mapping[str, Any]


def load_vehicle(vehicle: VehicleLike = "formulazero") -> VehicleParams:
    """The parameters that an env's `vehicle` stands for.

    Args:
        vehicle: A preset ("formulazero", "f1tenth" or "roboracer"), a JSON or YAML file, a dict of
            overrides whose optional key `preset` names their base, or a `VehicleParams`. Values may
            follow a name or a path, as in "f1tenth,friction=0.8".
    """
    if isinstance(vehicle, VehicleParams):
        return vehicle
    if isinstance(vehicle, str) and "=" in vehicle and not os.path.isfile(vehicle):
        first, *values = _NEXT_VALUE.split(vehicle)
        if re.fullmatch(r"\w+=[^/]*", first) and not os.path.isfile(first):
            raise ValueError(f"name a vehicle before its values, as in roboracer,{vehicle}")
        if values:
            return load_vehicle(vars(load_vehicle(first)) | dict(map(_read_value, values)))
    if isinstance(vehicle, os.PathLike) or (isinstance(vehicle, str) and _names_a_file(vehicle)):
        return _load_file(Path(vehicle).expanduser())
    if not isinstance(vehicle, Mapping):
        return PRESETS[check_name("vehicle preset", vehicle, PRESETS)]
    overrides = dict(vehicle)
    base = PRESETS[check_name("vehicle preset", overrides.pop("preset", "formulazero"), PRESETS)]
    for name in overrides:
        check_name("vehicle parameter", name, (field.name for field in dataclasses.fields(base)))
    return dataclasses.replace(base, **overrides)


def _read_value(text: str) -> tuple[str, float | str]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        return name, value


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
