"""The single-track model with Pacejka tyres, a friction ellipse on each axle and load transfer.

    Fy = μ D Fz sin(C atan(Bα − E (Bα − atan Bα))) · sqrt(1 − (Fx / μ D Fz)²)

(Pacejka, Tyre and Vehicle Dynamics, chapter 4.) All four wheels drive and brake, each axle in
proportion to its load. Slip is measured in each wheel's own frame, so the same equations hold
forward, sideways and backward, and a spin plays out. Forces are for each kilogram of the car.
"""

import math
from typing import NamedTuple

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import clip
from f0_gym.jit.trigonometry import cosine, sine, slope_angle
from f0_gym.support.arrays import Record
from f0_gym.vehicle.actuators import drive, turn_wheels
from f0_gym.vehicle.params import GRAVITY, MAX_YAW_RATE

# m/s. A slip angle divides by the wheel's rolling speed, but by no less than this. A slower tyre
# acts as a stiff damper, and the car rolls as a kinematic one does.
CREEP_SPEED = 0.5
# rad, of the sine. A fit with C above 2 would reverse its force at large slip; this leaves a
# sliding tyre half of its peak.
_MAX_PHASE = 2.6
_LONGEST_STEP = 0.03  # s, in which the fastest spin turns well within the range of `sine`
_STABLE_STEP = 2.0  # times the quickest decay's time constant; Runge-Kutta is stable up to 2.78


class Body(NamedTuple):
    """A car's pose and its velocity in its own frame, or their rates of change."""

    x: float  # m, the centre of gravity
    y: float
    yaw: float  # rad
    forward: float  # m/s
    leftward: float
    yaw_rate: float  # rad/s


@kernel(allocates=False)
def advance_body(
    vehicle: Record, body: Body, steering: float, wheel_goal: float, speed_goal: float, time: float
) -> tuple[Body, float]:
    """The body and the wheels' angle after `time` seconds, by classic Runge-Kutta."""
    pieces = int(time * _stiffness(vehicle, body, time) / _STABLE_STEP) + 1
    step = time / pieces
    for _ in range(pieces):
        halfway, reached = turn_wheels(vehicle, steering, wheel_goal, step)
        # A step is taken in the frame in which it begins, where the yaw stays small.
        start = Body(0.0, 0.0, 0.0, body.forward, body.leftward, body.yaw_rate)
        k1 = body_rates(vehicle, start, steering, speed_goal)
        k2 = body_rates(vehicle, _add(start, k1, step / 2), halfway, speed_goal)
        k3 = body_rates(vehicle, _add(start, k2, step / 2), halfway, speed_goal)
        k4 = body_rates(vehicle, _add(start, k3, step), reached, speed_goal)
        end = _add(start, _add(_add(k1, k4, 1.0), _add(k2, k3, 1.0), 2.0), step / 6)
        cos, sin = math.cos(body.yaw), math.sin(body.yaw)
        body = Body(
            body.x + end.x * cos - end.y * sin,
            body.y + end.x * sin + end.y * cos,
            body.yaw + end.yaw,
            end.forward,
            end.leftward,
            clip(end.yaw_rate, MAX_YAW_RATE),
        )
        steering = reached
    return body, steering


@kernel(allocates=False)
def body_rates(vehicle: Record, body: Body, steering: float, speed_goal: float) -> Body:
    """The time derivative of a `body` whose yaw is within ±π."""
    front = vehicle.cog_to_front
    rear = vehicle.cog_to_rear
    front_peak = vehicle.friction * vehicle.tyre_d_front
    rear_peak = vehicle.friction * vehicle.tyre_d_rear
    traction = drive(vehicle, body.forward, speed_goal, GRAVITY * min(front_peak, rear_peak))
    front_load = (GRAVITY * rear - traction * vehicle.cog_height) * (1.0 / (front + rear))
    front_load = min(max(front_load, 0.0), GRAVITY)
    rear_load = GRAVITY - front_load
    pull = traction * (1.0 / GRAVITY)  # each axle's Fx / Fz

    cos, sin = cosine(steering), sine(steering)
    front_leftward = body.leftward + front * body.yaw_rate
    front_slip = _slip_angle(
        body.forward * cos + front_leftward * sin, front_leftward * cos - body.forward * sin
    )
    rear_slip = _slip_angle(body.forward, body.leftward - rear * body.yaw_rate)
    front_side = front_load * math.sqrt(max(front_peak * front_peak - pull * pull, 0.0))
    rear_side = rear_load * math.sqrt(max(rear_peak * rear_peak - pull * pull, 0.0))
    front_side *= magic_formula(
        front_slip, vehicle.tyre_b_front, vehicle.tyre_c_front, vehicle.tyre_e_front
    )
    rear_side *= magic_formula(
        rear_slip, vehicle.tyre_b_rear, vehicle.tyre_c_rear, vehicle.tyre_e_rear
    )

    front_x = pull * front_load * cos - front_side * sin
    front_y = pull * front_load * sin + front_side * cos
    cos, sin = cosine(body.yaw), sine(body.yaw)
    return Body(
        body.forward * cos - body.leftward * sin,
        body.forward * sin + body.leftward * cos,
        body.yaw_rate,
        front_x + pull * rear_load + body.leftward * body.yaw_rate,
        front_y + rear_side - body.forward * body.yaw_rate,
        (front * front_y - rear * rear_side) * (vehicle.mass / vehicle.inertia),
    )


@kernel(allocates=False, inline=True)
def magic_formula(slip: float, b: float, c: float, e: float) -> float:
    """A tyre's side force at a `slip` angle, as a share of its peak."""
    stretched = b * slip
    bent = stretched - e * (stretched - slope_angle(stretched, 1.0))
    return sine(clip(c * slope_angle(bent, 1.0), _MAX_PHASE))


@kernel(allocates=False, inline=True)
def _slip_angle(rolling: float, sliding: float) -> float:
    return -slope_angle(sliding, max(abs(rolling), CREEP_SPEED))


@kernel(allocates=False, inline=True)
def _stiffness(vehicle: Record, body: Body, time: float) -> float:
    """A bound in 1/s on how fast any state decays within the next `time` seconds."""
    front = vehicle.tyre_b_front * vehicle.tyre_c_front * vehicle.tyre_d_front
    rear = vehicle.tyre_b_rear * vehicle.tyre_c_rear * vehicle.tyre_d_rear
    grip = vehicle.friction * GRAVITY
    arm = max(vehicle.cog_to_front, vehicle.cog_to_rear)
    turning = max(vehicle.mass / vehicle.inertia * arm * arm, 1.0)
    slowest = max(abs(body.forward) - grip * time, CREEP_SPEED)
    tyres = grip * max(front, rear) * turning / slowest
    return max(tyres, 1.0 / vehicle.speed_response, _STABLE_STEP / _LONGEST_STEP)


@kernel(allocates=False, inline=True)
def _add(a: Body, b: Body, scale: float) -> Body:
    return Body(
        a.x + scale * b.x,
        a.y + scale * b.y,
        a.yaw + scale * b.yaw,
        a.forward + scale * b.forward,
        a.leftward + scale * b.leftward,
        a.yaw_rate + scale * b.yaw_rate,
    )
