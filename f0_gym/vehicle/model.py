"""A car's motion under its commands. Pacejka tyres have their own equations, in pacejka.py.

On linear and saturating tyres it is the single-track model with load transfer (Althoff and
Würsching, CommonRoad: Vehicle Models, section 7). Its tyre forces divide by the speed and are
unstable in reverse. So below 0.5 m/s the car follows the kinematic model about its centre of
gravity, above 1 m/s the dynamic one, and between them a smooth blend of both.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import clip
from f0_gym.support.arrays import Record
from f0_gym.vehicle.actuators import drive, turn_wheels, wheel_angle
from f0_gym.vehicle.pacejka import Body, advance_body, magic_formula
from f0_gym.vehicle.params import GRAVITY, MAX_YAW_RATE, VehicleParams

NUMBERS = tuple(field.name for field in dataclasses.fields(VehicleParams) if field.name != "tyres")
VEHICLE = np.dtype([(name, "f8") for name in (*NUMBERS, "saturating", "pacejka")])

_KINEMATIC_BELOW = 0.5  # m/s
_DYNAMIC_ABOVE = 1.0  # m/s
_SETTLING_RATE = 100.0  # 1/s at which slip and yaw rate close on their kinematic values
# A spin leaves the range where the model means anything. These bounds keep it finite and plausible.
_MAX_TYRE_SLIP = 1.0  # rad
_MAX_SLIP = 1.5  # rad


class Motion(NamedTuple):
    """The state of a car's body, or its rate of change."""

    x: float  # m, the centre of gravity
    y: float
    yaw: float  # rad
    speed: float  # m/s, negative in reverse
    yaw_rate: float  # rad/s
    slip: float  # rad from the heading to the velocity


def vehicle_values(vehicle: VehicleParams) -> tuple[float, ...]:
    """A vehicle as the fields of a VEHICLE record."""
    numbers = (getattr(vehicle, name) for name in NUMBERS)
    return (*numbers, float(vehicle.tyres == "saturating"), float(vehicle.tyres == "pacejka"))


@kernel(allocates=False, inline=True)
def speed_and_slip(forward: float, leftward: float) -> tuple[float, float]:
    """A velocity in the car's frame as Motion holds it."""
    sign = 1.0 if forward >= 0.0 else -1.0
    speed = math.sqrt(forward * forward + leftward * leftward)
    return sign * speed, math.atan2(sign * leftward, abs(forward))


@kernel(allocates=False, inline=True)
def side_force(vehicle: Record, front: bool, slip: float) -> float:
    """An axle's side force at a `slip` angle, as a share of `friction` · load (· Pacejka's D)."""
    if vehicle.pacejka:
        if front:
            b, c, e = vehicle.tyre_b_front, vehicle.tyre_c_front, vehicle.tyre_e_front
        else:
            b, c, e = vehicle.tyre_b_rear, vehicle.tyre_c_rear, vehicle.tyre_e_rear
        return magic_formula(slip, b, c, e)
    stiffness = vehicle.stiffness_front if front else vehicle.stiffness_rear
    share = stiffness * clip(slip, _MAX_TYRE_SLIP)
    return math.tanh(share) if vehicle.saturating else share


@kernel(allocates=False)
def advance(
    vehicle: Record,
    motion: Motion,
    steering: float,
    steering_goal: float,
    speed_goal: float,
    duration: float,
) -> tuple[Motion, float]:
    """The motion and steering angle after `duration` seconds under constant commands, by classic
    Runge-Kutta.
    """
    steering_goal = wheel_angle(vehicle, steering_goal)
    speed_goal = min(max(speed_goal, vehicle.min_speed), vehicle.max_speed)
    if not vehicle.pacejka:
        return _advance_linear(vehicle, motion, steering, steering_goal, speed_goal, duration)
    forward = motion.speed * math.cos(motion.slip)
    leftward = motion.speed * math.sin(motion.slip)
    body = Body(motion.x, motion.y, motion.yaw, forward, leftward, motion.yaw_rate)
    body, steering = advance_body(vehicle, body, steering, steering_goal, speed_goal, duration)
    speed, slip = speed_and_slip(body.forward, body.leftward)
    return Motion(body.x, body.y, body.yaw, speed, body.yaw_rate, slip), steering


@kernel(allocates=False, inline=True)
def _advance_linear(
    vehicle: Record,
    motion: Motion,
    steering: float,
    steering_goal: float,
    speed_goal: float,
    duration: float,
) -> tuple[Motion, float]:
    pieces = (
        int(duration * _stiffness(vehicle, motion.speed - vehicle.max_braking * duration) / 2.0) + 1
    )
    step = duration / pieces
    for _ in range(pieces):
        halfway, reached = turn_wheels(vehicle, steering, steering_goal, step)
        steering_rate = (reached - steering) / step
        k1 = rates(vehicle, motion, steering, steering_rate, speed_goal)
        k2 = rates(vehicle, _add(motion, k1, step / 2), halfway, steering_rate, speed_goal)
        k3 = rates(vehicle, _add(motion, k2, step / 2), halfway, steering_rate, speed_goal)
        k4 = rates(vehicle, _add(motion, k3, step), reached, steering_rate, speed_goal)
        x, y, yaw, speed, yaw_rate, slip = _add(
            motion, _add(_add(k1, k4, 1.0), _add(k2, k3, 1.0), 2.0), step / 6
        )
        if abs(slip) > _MAX_SLIP:  # a spin ends side-on, and the car slides on along its course
            yaw = yaw + slip - clip(slip, _MAX_SLIP)
            yaw_rate = 0.0
            slip = clip(slip, _MAX_SLIP)
        motion = Motion(x, y, yaw, speed, clip(yaw_rate, MAX_YAW_RATE), slip)
        steering = reached
    return motion, steering


@kernel(allocates=False)
def rates(
    vehicle: Record, motion: Motion, steering: float, steering_rate: float, speed_goal: float
) -> Motion:
    """The time derivative of `motion`, on linear or saturating tyres."""
    speed = motion.speed
    traction = vehicle.friction * GRAVITY if vehicle.saturating else math.inf
    acceleration = drive(vehicle, speed, speed_goal, traction)
    blend = min(max((speed - _KINEMATIC_BELOW) / (_DYNAMIC_ABOVE - _KINEMATIC_BELOW), 0.0), 1.0)
    dynamic = blend * blend * (3.0 - 2.0 * blend)
    yaw_acceleration = slip_rate = 0.0
    if dynamic > 0.0:
        turning, slipping = _dynamic_rates(vehicle, motion, steering, acceleration)
        yaw_acceleration = dynamic * turning
        slip_rate = dynamic * slipping
    if dynamic < 1.0:
        turning, slipping = _kinematic_rates(vehicle, motion, steering, steering_rate, acceleration)
        yaw_acceleration += (1.0 - dynamic) * turning
        slip_rate += (1.0 - dynamic) * slipping
    course = motion.yaw + motion.slip
    return Motion(
        speed * math.cos(course),
        speed * math.sin(course),
        motion.yaw_rate,
        acceleration,
        yaw_acceleration,
        slip_rate,
    )


@kernel(allocates=False, inline=True)
def _dynamic_rates(
    vehicle: Record, motion: Motion, steering: float, acceleration: float
) -> tuple[float, float]:
    front = vehicle.cog_to_front
    rear = vehicle.cog_to_rear
    per_speed = 1.0 / motion.speed
    # Axle loads and side forces are for each kilogram of the car.
    front_load = min(
        max((GRAVITY * rear - acceleration * vehicle.cog_height) / (front + rear), 0.0), GRAVITY
    )
    front_slip = steering - motion.slip - front * motion.yaw_rate * per_speed
    rear_slip = rear * motion.yaw_rate * per_speed - motion.slip
    front_grip = side_force(vehicle, True, front_slip)
    rear_grip = side_force(vehicle, False, rear_slip)
    front_force = vehicle.friction * front_load * front_grip
    rear_force = vehicle.friction * (GRAVITY - front_load) * rear_grip
    return (
        (front * front_force - rear * rear_force) * (vehicle.mass / vehicle.inertia),
        (front_force + rear_force) * per_speed - motion.yaw_rate,
    )


@kernel(allocates=False, inline=True)
def _kinematic_rates(
    vehicle: Record, motion: Motion, steering: float, steering_rate: float, acceleration: float
) -> tuple[float, float]:
    """The rates of the kinematic yaw rate and slip, plus a pull toward them for a car that arrives
    sliding.
    """
    wheelbase = vehicle.cog_to_front + vehicle.cog_to_rear
    tan = math.tan(steering)
    tan_rate = steering_rate * (1.0 + tan * tan)
    tan_slip = tan * vehicle.cog_to_rear / wheelbase
    cos_slip = 1.0 / math.sqrt(1.0 + tan_slip * tan_slip)
    slip_rate = tan_rate * vehicle.cog_to_rear / wheelbase * cos_slip * cos_slip
    yaw_rate = motion.speed * cos_slip * tan / wheelbase
    turning = (
        cos_slip
        * (acceleration * tan + motion.speed * (tan_rate - tan * tan_slip * slip_rate))
        / wheelbase
    )
    if vehicle.saturating and abs(yaw_rate * motion.speed) > vehicle.friction * GRAVITY:
        yaw_rate = math.copysign(vehicle.friction * GRAVITY / motion.speed, yaw_rate)
        turning = 0.0
    return (
        turning + _SETTLING_RATE * (yaw_rate - motion.yaw_rate),
        slip_rate + _SETTLING_RATE * (math.atan(tan_slip) - motion.slip),
    )


@kernel(allocates=False, inline=True)
def _stiffness(vehicle: Record, speed: float) -> float:
    """A bound in 1/s on how fast any state decays.

    Runge-Kutta is stable while that times its step is under 2.78.
    """
    grip = vehicle.friction * GRAVITY * max(vehicle.stiffness_front, vehicle.stiffness_rear)
    turning = vehicle.mass / vehicle.inertia * max(vehicle.cog_to_front, vehicle.cog_to_rear) ** 2
    tyres = grip * (1.0 + turning) / max(speed, _DYNAMIC_ABOVE)
    return max(tyres, _SETTLING_RATE, 1.0 / vehicle.speed_response)


@kernel(allocates=False, inline=True)
def _add(a: Motion, b: Motion, scale: float) -> Motion:
    return Motion(
        a.x + scale * b.x,
        a.y + scale * b.y,
        a.yaw + scale * b.yaw,
        a.speed + scale * b.speed,
        a.yaw_rate + scale * b.yaw_rate,
        a.slip + scale * b.slip,
    )
