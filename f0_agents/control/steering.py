"""Steering by linear-quadratic control over the next second.

The single-track model is linearised anew at each step of the horizon, about the slip angles that
the path needs there and, at first, about those that the car has. So it knows how little a tyre has
left in a bend, and steers into a slide. One Riccati pass gives the best steering rate.
"""

import math

import numpy as np

from f0_agents.control.state import (
    FORWARD,
    LEFTWARD,
    SLIP_POINTS,
    WHEELS,
    YAW_RATE,
    Record,
    Tracker,
)
from f0_gym.jit.memory import on_stack
from f0_gym.jit.rows import add_scaled
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import GRAVITY, Array, kernel
from f0_gym.vehicle.model import side_force

STEP_TIMES = np.array([0.04, 0.04, 0.04, 0.06, 0.06, 0.08, 0.08, 0.1, 0.1, 0.15, 0.2])  # s
STEPS = len(STEP_TIMES)
SPEED, ACCELERATION, CURVATURE = range(3)  # a horizon's columns
HORIZON_SIZE = 3 * STEPS
SLOWEST = 1.0  # m/s; a slower car steers as it would at this speed

# The linear model's columns: offset (m), course error and slip (rad), yaw rate, the wheels' angle,
# the constant 1, and the input, which is the steering rate. The last is padding, for SIMD.
_OFFSET, _COURSE, _SLIP, _YAW_RATE, _WHEELS, _ONE, _RATE = range(7)
_WIDTH = 8
_SQUARE = _WIDTH * _WIDTH
_IMPLICIT = 0.6  # of each step; above a half, the stiff tyres of a slow car do not ring
_LEAST_DETERMINANT = 0.2  # it falls toward 0 in a car that is spinning
_SLOPE_STEP = 0.02  # rad
_STEEPEST_RETURN = 0.45  # m of offset that is steered against, however far off the car is
# The costs of a second, beside 1 for an offset of a metre; each is on the square of its quantity.
_DRIFT_COST = 0.1  # for 1 m/s across the path
_SLIDE_COST = 0.002  # for 1 m/s² of change in the sideways speed
_RATE_COST = 8e-4  # for 1 rad/s of steering
_JERK_COST = 2e-6  # for the 1 m/s³ that it causes, which calms a fast car
_SLIDE_TIME = 0.4  # s in which half of the car's present excess of slip is taken to have gone
_STEADY_SHARE = 0.97  # of the slip table, beyond which a path is not taken to need more slip
_LEAST_SLOPE = 0.15  # of a fresh tyre's; with none, the solver would give up steering
_LEAST_LOAD = 0.1  # of the weight, on either axle
_LEAST_SIDE_GRIP = 0.2  # of the friction, however hard the car brakes
_MOST_GAIN = 100.0  # m/s² for a radian; above that speed, understeer holds it down
_LAST_WEIGHT = 0.3  # s for which the horizon's last errors are taken to last


@kernel(allocates=False)
def steer(tracker: Tracker, control: Record, offset: float, course: float, horizon: Array) -> float:
    """The steering command for a car that will be `offset` m left of its path, at a `course` error.

    `horizon` (STEPS, 3) says how the path goes on from there.
    """
    model = control.model
    motion = control.ahead
    speed = max(math.hypot(motion[FORWARD], motion[LEFTWARD]), SLOWEST)
    slip = math.atan2(motion[LEFTWARD], max(motion[FORWARD], SLOWEST))
    # Pacejka's model takes the tangent of the wheels' angle, where the others take the angle.
    wheels = math.tan(motion[WHEELS]) if model.pacejka else motion[WHEELS]
    rolling = slip + model.cog_to_front * motion[YAW_RATE] / speed  # rad, of the front axle
    slips = (wheels - rolling, model.cog_to_rear * motion[YAW_RATE] / speed - slip)
    if motion[FORWARD] < SLOWEST:  # as the same path would have it at that speed
        slips = (0.0, 0.0)
    gains = on_stack(_WIDTH, np.float64)
    _solve(control, horizon, slips, gains)

    yaw_rate = motion[YAW_RATE]
    if motion[FORWARD] < SLOWEST:
        yaw_rate = SLOWEST * wheels / (model.cog_to_front + model.cog_to_rear)
        course += model.cog_to_rear * yaw_rate / SLOWEST - slip
        slip = model.cog_to_rear * yaw_rate / SLOWEST
    rate = gains[_ONE] + gains[_OFFSET] * clip(offset, _STEEPEST_RETURN) + gains[_COURSE] * course
    rate += gains[_SLIP] * slip + gains[_YAW_RATE] * yaw_rate + gains[_WHEELS] * wheels
    reached = wheels + clip(rate, model.max_steering_rate) * tracker.period
    if (model.pacejka or model.saturating) and motion[FORWARD] >= SLOWEST:
        reached = rolling + clip(reached - rolling, control.slips[0, SLIP_POINTS - 1])
    turn = (math.atan(reached) if model.pacejka else reached) - motion[WHEELS]
    if model.steering_lag > 0.0:  # ask for more, so that the lagging servo gets there in time
        turn = clip(turn, model.max_steering_rate * tracker.period)
        turn /= 1.0 - math.exp(-tracker.period / model.steering_lag)
    command = (motion[WHEELS] + turn - model.steering_offset) / model.steering_gain
    return clip(command, tracker.max_steering) if math.isfinite(command) else 0.0


@kernel(allocates=False, inline=True)
def _solve(control: Record, horizon: Array, slips: tuple[float, float], gains: Array) -> None:
    """Fill `gains` with the first step's steering rate for each unit of each column."""
    cost = on_stack(_SQUARE, np.float64).reshape((_WIDTH, _WIDTH))  # to go, as a quadratic form
    step = on_stack(_SQUARE, np.float64).reshape((_WIDTH, _WIDTH))
    half = on_stack(_SQUARE, np.float64).reshape((_WIDTH, _WIDTH))
    for row in range(_WIDTH):
        for column in range(_WIDTH):
            cost[row, column] = 0.0
    first_front, first_rear = _steady_slips(control, horizon[0])
    time = STEP_TIMES.sum()
    for k in range(STEPS - 1, -1, -1):
        duration = STEP_TIMES[k]
        time -= duration
        speed = horizon[k, SPEED]
        front, rear = _steady_slips(control, horizon[k])
        kept = 1.0 / (1.0 + (time / _SLIDE_TIME) ** 2)
        front += kept * (slips[0] - first_front)
        rear += kept * (slips[1] - first_rear)
        gain = _linearise(control, horizon[k], duration, front, rear, step)
        weight = duration + (_LAST_WEIGHT if k == STEPS - 1 else 0.0)
        cost[_OFFSET, _OFFSET] += weight
        cost[_COURSE, _COURSE] += weight * _DRIFT_COST * (speed * speed + SLOWEST**2)
        _multiply(cost, step, False, half)
        _multiply(step, half, True, cost)
        cost[_RATE, _RATE] += duration * (_RATE_COST + _JERK_COST * gain * gain)
        sliding = _SLIDE_COST * speed * speed / duration  # on the change of slip in this step
        step[_SLIP, _SLIP] -= 1.0
        for row in range(_WIDTH):
            add_scaled(cost[row], sliding * step[_SLIP, row], step[_SLIP], _WIDTH)
        for column in range(_WIDTH):
            gains[column] = -cost[_RATE, column] / cost[_RATE, _RATE]
        for row in range(_RATE):
            add_scaled(cost[row], cost[row, _RATE], gains, _WIDTH)


@kernel(allocates=False, inline=True)
def _multiply(left: Array, right: Array, transposed: bool, product: Array) -> None:
    """left · right or leftᵀ · right, over the model's columns without the input."""
    for row in range(_RATE + 1):
        for column in range(_WIDTH):
            product[row, column] = 0.0
        for k in range(_RATE):
            factor = left[k, row] if transposed else left[row, k]
            add_scaled(product[row], factor, right[k], _WIDTH)


@kernel(allocates=False, inline=True)
def _axle_grips(model: Record, acceleration: float) -> tuple[float, float]:
    """The m/s² of side force that each axle gives the car at a tyre share of 1."""
    wheelbase = model.cog_to_front + model.cog_to_rear
    front = (GRAVITY * model.cog_to_rear - acceleration * model.cog_height) / wheelbase
    front = min(max(front, _LEAST_LOAD * GRAVITY), (1.0 - _LEAST_LOAD) * GRAVITY)
    if not model.pacejka:
        return front * model.friction, (GRAVITY - front) * model.friction
    pull = (acceleration / GRAVITY) ** 2
    least = (_LEAST_SIDE_GRIP * model.friction) ** 2
    front_share = math.sqrt(max((model.friction * model.tyre_d_front) ** 2 - pull, least))
    rear_share = math.sqrt(max((model.friction * model.tyre_d_rear) ** 2 - pull, least))
    return front * front_share, (GRAVITY - front) * rear_share


@kernel(allocates=False)
def _steady_slips(control: Record, point: Array) -> tuple[float, float]:
    """The slip angles at which the car would hold a point of the horizon."""
    model = control.model
    front, rear = _axle_grips(model, point[ACCELERATION])
    sideways = point[SPEED] ** 2 * point[CURVATURE] / (model.cog_to_front + model.cog_to_rear)
    return (
        _slip_for(control, 0, sideways * model.cog_to_rear / front),
        _slip_for(control, 1, sideways * model.cog_to_front / rear),
    )


@kernel(allocates=False, inline=True)
def _slip_for(control: Record, axle: int, share: float) -> float:
    place = min(abs(share) / control.most_share, _STEADY_SHARE) * (SLIP_POINTS - 1)
    point = min(int(place), SLIP_POINTS - 2)
    low, high = control.slips[axle, point], control.slips[axle, point + 1]
    return math.copysign(low + (place - point) * (high - low), share)


@kernel(allocates=False, inline=True)
def _tyre_line(control: Record, front: bool, slip: float, grip: float) -> tuple[float, float]:
    """An axle's side force near a `slip` angle, in m/s², as a slope and a value at no slip."""
    below = side_force(control.model, front, slip - _SLOPE_STEP)
    above = side_force(control.model, front, slip + _SLOPE_STEP)
    stiffest = control.most_share / (SLIP_POINTS - 1) / control.slips[0 if front else 1, 1]
    slope = max((above - below) * (0.5 / _SLOPE_STEP), _LEAST_SLOPE * stiffest)
    return grip * slope, grip * (0.5 * (above + below) - slope * slip)


@kernel(allocates=False, inline=True)
def _linearise(
    control: Record, point: Array, time: float, front_slip: float, rear_slip: float, step: Array
) -> float:
    """Fill `step` with the map from the columns to the state `time` seconds later.

    Returns the m/s² of cornering that a radian of steering gives on fresh tyres.
    """
    model = control.model
    speed = point[SPEED]
    to_front = model.cog_to_front
    to_rear = model.cog_to_rear
    front_grip, rear_grip = _axle_grips(model, point[ACCELERATION])
    front, front_force = _tyre_line(control, True, front_slip, front_grip)
    rear, rear_force = _tyre_line(control, False, rear_slip, rear_grip)
    pull = point[ACCELERATION] if model.pacejka else 0.0  # only there does it act along the wheels
    steered = front + pull * to_rear / (to_front + to_rear)
    turning = model.mass / model.inertia
    per_speed = 1.0 / speed
    imbalance = rear * to_rear - front * to_front

    # The rates of slip and yaw rate, times the step, for each unit of slip, yaw rate, wheels and 1.
    slip_row = (
        -time * (front + rear + pull) * per_speed,
        time * (imbalance * per_speed * per_speed - 1.0),
        time * steered * per_speed,
        time * (front_force + rear_force) * per_speed,
    )
    yaw_row = (
        time * turning * imbalance,
        -time * turning * (front * to_front**2 + rear * to_rear**2) * per_speed,
        time * turning * steered * to_front,
        time * turning * (front_force * to_front - rear_force * to_rear),
    )
    a, b = 1.0 - _IMPLICIT * slip_row[0], -_IMPLICIT * slip_row[1]
    c, d = -_IMPLICIT * yaw_row[0], 1.0 - _IMPLICIT * yaw_row[1]
    per_determinant = 1.0 / max(a * d - b * c, _LEAST_DETERMINANT)
    for row in range(_RATE):
        for column in range(_WIDTH):
            step[row, column] = row == column
    for part in range(5):  # the last is the rate, which acts through the wheels
        source = 2 if part == 4 else part
        scale = per_determinant * (_IMPLICIT * time if part == 4 else 1.0)
        slipped = scale * (d * slip_row[source] - b * yaw_row[source])
        turned = scale * (a * yaw_row[source] - c * slip_row[source])
        column = _SLIP + part
        veered = slipped + time * (_IMPLICIT * turned + (column == _YAW_RATE))
        veered -= time * speed * point[CURVATURE] * (column == _ONE)
        step[_SLIP, column] += slipped
        step[_YAW_RATE, column] += turned
        step[_COURSE, column] = veered
        step[_OFFSET, column] = 0.5 * time * speed * veered
    step[_OFFSET, _COURSE] = time * speed
    step[_WHEELS, _RATE] = time
    return min(speed * speed / (to_front + to_rear), _MOST_GAIN)
