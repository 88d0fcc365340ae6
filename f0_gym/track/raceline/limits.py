"""What decides the shape of a car's minimum-time line."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.track.raceline.speeds import SpeedLimits
from f0_gym.vehicle.params import GRAVITY, VehicleParams, cornering_stiffness

# The shares of the steering's lock and rate that a line may use. The rest is the tracker's.
_LOCK_SHARE = 0.9
RATE_SHARE = 0.6
_MAX_UNDERSTEER_SHARE = 0.5  # of the lock; a car that understeers more has to corner slower
# The side force takes at least this long to go from none to all, and this share of the steering's
# lag on top: a tracker can steer ahead of the rest.
_TYRE_RESPONSE = 0.06  # s
_LAG_SHARE = 0.5
_SLIP_ANGLES = np.linspace(0.0, 0.6, 601)  # rad, at which Pacejka's curve is searched


class _Scale(NamedTuple):
    """The values to which a limit is rounded: `usual` times any whole power of `step`."""

    usual: float
    step: float

    def round(self, value: float, to_whole: Callable[[float], int] = round) -> float:
        return self.usual * self.step ** to_whole(math.log(value / self.usual, self.step))


# Similar cars share a line. Near its optimum the lap time hardly depends on the shape, so the steps
# can be coarse. They are centred on a usual 1/10 car, so that few cars like it fall on either side.
_GRIP = _Scale(6.2, 1.5)  # m/s²
_SHARE_OF_GRIP = _Scale(1.0, 1.5)  # for the motor and the brakes
_POWER = _Scale(38.0, 2.0)  # m²/s³: the acceleration times the switching speed
_TOP_SPEED = _Scale(10.0, 1.25)  # m/s
_CURVATURE_RATE = _Scale(10.0, 2.0)  # 1/(m·s)
_RESPONSE = _Scale(0.1, 2.0)  # s
_CURVATURE = _Scale(1.0, 1.15)  # 1/m
_FINE_CURVATURE = _Scale(1.0, 1.15 ** (1 / 3))
_BODY = _Scale(1.0, 1.035)  # m


class LineLimits(NamedTuple):
    """What a line may ask of a car."""

    speed: SpeedLimits
    curvature: float  # 1/m, at the limit of grip
    curvature_rate: float  # 1/(m·s), as the steering's rate allows
    jerk: float  # m/s³ sideways, as the steering's lag and the tyres allow
    length: float  # m, of the body
    width: float  # m
    wall_gap: float  # m

    def curvature_slope(self, speeds: Array) -> Array:
        """The most that the curvature may change in a metre, in 1/m², at each of `speeds`."""
        return np.minimum(self.curvature_rate / speeds, self.jerk / speeds**3)

    def steerable_speeds(self, curvature: Array, spacing: float) -> Array:
        """The speeds (N,) above which a loop's curvature changes too quickly."""
        slope = np.maximum(np.abs(np.roll(curvature, -1) - curvature) / spacing, 1e-9)
        slope = np.maximum(slope, np.roll(slope, 1))
        return np.minimum(self.curvature_rate / slope, np.cbrt(self.jerk / slope))


def line_limits(vehicle: VehicleParams, speed: SpeedLimits, wall_gap: float) -> LineLimits:
    """All that the vehicle can do, but for the tracker's share of the steering lock."""
    lock = _LOCK_SHARE * _steering_lock(vehicle)
    understeer = min(_understeer(vehicle, speed.grip), _MAX_UNDERSTEER_SHARE * lock)
    return LineLimits(
        speed=speed,
        curvature=_curvature_at(vehicle, lock - understeer),
        curvature_rate=vehicle.max_steering_rate / vehicle.wheelbase,
        jerk=speed.grip / (_TYRE_RESPONSE + _LAG_SHARE * vehicle.steering_lag),
        length=vehicle.length,
        width=vehicle.width,
        wall_gap=wall_gap,
    )


def shape_limits(limits: LineLimits, *, is_tight: bool = False) -> LineLimits:
    """The limits that a line's shape is planned to: rounded, and with steering rate to spare.

    The body is never made smaller, nor the steering tighter. On a track that `is_tight`, less of
    the steering is rounded away.
    """
    speed = limits.speed
    grip = _GRIP.round(speed.grip)
    acceleration = grip * _SHARE_OF_GRIP.round(min(speed.acceleration / speed.grip, 1.0))
    return LineLimits(
        speed=SpeedLimits(
            grip=grip,
            acceleration=acceleration,
            switching_speed=_POWER.round(speed.acceleration * speed.switching_speed) / acceleration,
            braking=grip * _SHARE_OF_GRIP.round(min(speed.braking / speed.grip, 1.0)),
            top_speed=_TOP_SPEED.round(speed.top_speed),
        ),
        curvature=(_FINE_CURVATURE if is_tight else _CURVATURE).round(limits.curvature, math.floor),
        curvature_rate=RATE_SHARE * _CURVATURE_RATE.round(limits.curvature_rate),
        jerk=RATE_SHARE * grip / _RESPONSE.round(speed.grip / limits.jerk),
        length=_BODY.round(limits.length, math.ceil),
        width=_BODY.round(limits.width, math.ceil),
        wall_gap=limits.wall_gap,
    )


def tightest_curvature(vehicle: VehicleParams) -> float:
    """The curvature, in 1/m, that the car can drive to either side at a crawl and at full lock."""
    return _curvature_at(vehicle, _steering_lock(vehicle))


def _steering_lock(vehicle: VehicleParams) -> float:
    """The wheel angle, in radians, that a command can reach on both sides."""
    reach = vehicle.steering_gain * vehicle.max_steering - abs(vehicle.steering_offset)
    return min(max(reach, 1e-3), vehicle.max_steering)


def _curvature_at(vehicle: VehicleParams, wheel_angle: float) -> float:
    """Of the path of the centre of gravity, when the tyres do not slip."""
    return 1.0 / math.hypot(vehicle.wheelbase / math.tan(wheel_angle), vehicle.cog_to_rear)


def _understeer(vehicle: VehicleParams, acceleration: float) -> float:
    """Radians by which the front tyres slip more than the rear, in a steady bend at this m/s²."""
    force = acceleration / (vehicle.friction * GRAVITY)  # for each unit of load and friction
    if vehicle.tyres == "pacejka":
        front, rear = (_pacejka_slip(vehicle, axle, force) for axle in ("front", "rear"))
    else:
        if vehicle.tyres == "saturating":
            force = math.atanh(force)
        front, rear = (force / stiffness for stiffness in cornering_stiffness(vehicle))
    return max(front - rear, 0.0)


def _pacejka_slip(vehicle: VehicleParams, axle: str, force: float) -> float:
    """The least slip angle at which an axle gives `force`, or else the most that it can."""
    b, c, d, e = (getattr(vehicle, f"tyre_{factor}_{axle}") for factor in "bcde")
    slip = b * _SLIP_ANGLES
    forces = d * np.sin(c * np.arctan(slip - e * (slip - np.arctan(slip))))
    return float(_SLIP_ANGLES[np.argmax(forces >= min(force, forces.max()))])
