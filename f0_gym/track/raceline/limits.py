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

# Limits are rounded to powers of these factors, so that similar cars share a line. Near its optimum
# the lap time hardly depends on the shape, so the factors can be coarse.
_GRIP_STEP = 1.2  # and top speed
_COARSE_STEP = 1.4  # motor, brakes and steering rates
_CURVATURE_STEP = 1.06
_BODY_STEP = 1.035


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


def shape_limits(limits: LineLimits) -> LineLimits:
    """The limits that a line's shape is planned to: rounded, and with steering rate to spare.

    The body is never made smaller, nor the steering tighter.
    """
    speed = limits.speed
    grip = _round(speed.grip, _GRIP_STEP)
    acceleration = min(_round(speed.acceleration, _COARSE_STEP), grip)
    power = _round(speed.acceleration * speed.switching_speed, _COARSE_STEP)
    return LineLimits(
        speed=SpeedLimits(
            grip=grip,
            acceleration=acceleration,
            switching_speed=power / acceleration,
            braking=min(_round(speed.braking, _COARSE_STEP), grip),
            top_speed=_round(speed.top_speed, _GRIP_STEP),
        ),
        curvature=_round(limits.curvature, _CURVATURE_STEP, math.floor),
        curvature_rate=RATE_SHARE * _round(limits.curvature_rate, _COARSE_STEP),
        jerk=RATE_SHARE * grip * _round(limits.jerk / speed.grip, _COARSE_STEP),
        length=_round(limits.length, _BODY_STEP, math.ceil),
        width=_round(limits.width, _BODY_STEP, math.ceil),
        wall_gap=limits.wall_gap,
    )


def tightest_curvature(vehicle: VehicleParams) -> float:
    """The curvature, in 1/m, that the car can drive to either side at a crawl and at full lock."""
    return _curvature_at(vehicle, _steering_lock(vehicle))


def _round(value: float, step: float, to_whole: Callable[[float], int] = round) -> float:
    """`value` as a whole power of `step`."""
    return step ** to_whole(math.log(value, step))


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
