"""An extended Kalman filter for one object that may be a car.

Its state is that of the middle of what scans show: position, course, speed, curvature and
acceleration. A car that is hidden is steered along the raceline, at the pace that it had.
"""

import math
from typing import Any

import numpy as np

from f0_agents.perception.knowledge import Knowledge, Line
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, kernel, locate, locate_near, wrap

X, Y, COURSE, SPEED, CURVATURE, ACCELERATION = range(6)
STATES = 6

# Standard deviations of what is not yet known of a new object.
_FIRST_COURSE = 0.35  # rad from the raceline's
_FIRST_COURSE_UNGUIDED = 1.5  # rad, on a map with no loop
_FIRST_SPEED = 3.0  # m/s
_FIRST_CURVATURE = 0.25  # 1/m
_FIRST_ACCELERATION = 2.5  # m/s²
_FIRST_PACE = 0.5  # of the raceline's speed: halfway between a still thing and a racing car

# The variance that each part of the state gains in a second.
_POSITION_NOISE = 0.001  # m², for what is left of our own pose's error
_COURSE_NOISE = 0.004  # rad² for each m/s, as the car's slip changes
_SPEED_NOISE = 0.05  # m²/s²
_CORNERING_NOISE = 60.0  # m²/s⁴, of the lateral acceleration
_ACCELERATION_NOISE = 40.0  # m²/s⁴
_CORNERING_SPEED = 2.5  # m/s; a slower car changes its curvature no faster than at this speed

_LONGEST_STEP = 0.05  # s
_FADE_TIME = 0.6  # s in which curvature returns to the raceline's, and acceleration to none
_HIDDEN_AFTER = 0.1  # s unseen, from which a car is steered
_HIDDEN_FADE_TIME = 0.15  # s
_HIDDEN_NOISE_SHARE = 0.3  # as the track leaves a car little choice
_LOOKAHEAD = 0.8  # m, at least
_LOOKAHEAD_TIME = 0.35  # s
_OFFSET_KEPT = 0.8  # over the lookahead
_ROOM_SLACK = 0.05  # m
_SPEED_TIME = 0.5  # s in which a hidden car takes up its pace
_LEAST_STRETCH = 0.5  # m driven for a metre of the line; inside a tight bend it would reach 0
_RACING_SPEED = 0.4  # m/s, and
_RACING_COURSE = 1.2  # rad from the raceline, within which a car is taken to follow the track

_SURPRISE = 14.0  # a squared Mahalanobis distance that is exceeded once in a thousand scans
_JOLT_SPEED = 1.0  # m/s that a car may then have lost at once, as in a crash
_JOLT_COURSE = 0.15  # rad


@kernel(allocates=False, inline=True)
def _waypoint(line: Line, s: float) -> Any:
    count = len(line.waypoints)
    return line.waypoints[math.floor(s / line.frame.length * count + 0.5) % count]


@kernel(allocates=False)
def start(line: Line, x: float, y: float, error: float, course: float, item: Any) -> None:
    """Begin the filter of an `item` (OBJECT) at a point. With no line it heads along `course`."""
    state, covariance = item.state, item.covariance
    for i in range(STATES):
        state[i] = 0.0
        for j in range(STATES):
            covariance[i, j] = 0.0
    state[X], state[Y] = x, y
    state[COURSE] = course
    covariance[X, X] = covariance[Y, Y] = error**2
    covariance[COURSE, COURSE] = _FIRST_COURSE_UNGUIDED**2
    covariance[SPEED, SPEED] = _FIRST_SPEED**2
    covariance[CURVATURE, CURVATURE] = _FIRST_CURVATURE**2
    covariance[ACCELERATION, ACCELERATION] = _FIRST_ACCELERATION**2
    item.pace = _FIRST_PACE
    if len(line.waypoints):
        item.s, _, state[COURSE] = locate(line.frame, x, y)
        waypoint = _waypoint(line, item.s)
        state[SPEED] = _FIRST_PACE * waypoint.speed
        state[CURVATURE] = waypoint.curvature
        covariance[COURSE, COURSE] = _FIRST_COURSE**2


@kernel(allocates=False)
def predict(known: Knowledge, elapsed: float, item: Any) -> None:
    """Move an `item` on by `elapsed` seconds."""
    steps = math.ceil(elapsed / _LONGEST_STEP)
    for _ in range(steps):
        _step(known, elapsed / steps, item)


@kernel(allocates=False)
def _step(known: Knowledge, step: float, item: Any) -> None:
    state, covariance = item.state, item.covariance
    is_hidden = item.unseen > _HIDDEN_AFTER
    curvature, acceleration, steering_gain = _intent(known.line, is_hidden, item)
    fade = 1.0 - math.exp(-step / (_HIDDEN_FADE_TIME if is_hidden else _FADE_TIME))
    speed = state[SPEED]
    distance = (speed + 0.5 * state[ACCELERATION] * step) * step
    course = state[COURSE] + 0.5 * distance * state[CURVATURE]
    cos, sin = math.cos(course), math.sin(course)

    # The Jacobian is applied as a series of shears, each before the part that it reads has changed.
    for axis, along, across in ((X, cos, -sin), (Y, sin, cos)):
        _shear(covariance, axis, SPEED, step * along)
        _shear(covariance, axis, COURSE, distance * across)
    _shear(covariance, COURSE, CURVATURE, distance)
    _shear(covariance, COURSE, SPEED, step * state[CURVATURE])
    _shear(covariance, SPEED, ACCELERATION, step)
    _shear(covariance, CURVATURE, CURVATURE, -fade)
    _shear(covariance, CURVATURE, COURSE, -fade * steering_gain)
    _shear(covariance, ACCELERATION, ACCELERATION, -fade)
    noise = step * (_HIDDEN_NOISE_SHARE if is_hidden else 1.0)
    covariance[X, X] += step * _POSITION_NOISE
    covariance[Y, Y] += step * _POSITION_NOISE
    covariance[COURSE, COURSE] += step * _COURSE_NOISE * abs(speed)
    covariance[SPEED, SPEED] += step * _SPEED_NOISE
    covariance[CURVATURE, CURVATURE] += noise * _CORNERING_NOISE / max(speed, _CORNERING_SPEED) ** 4
    covariance[ACCELERATION, ACCELERATION] += step * _ACCELERATION_NOISE

    state[X] += distance * cos
    state[Y] += distance * sin
    state[COURSE] += distance * state[CURVATURE]
    state[SPEED] += step * state[ACCELERATION]
    if is_hidden and state[SPEED] * speed < 0.0:  # a car that brakes out of sight stops
        state[SPEED] = state[ACCELERATION] = 0.0
    most = known.shape.max_curvature
    state[CURVATURE] = min(
        max(state[CURVATURE] + fade * (curvature - state[CURVATURE]), -most), most
    )
    state[ACCELERATION] += fade * (acceleration - state[ACCELERATION])


@kernel(allocates=False)
def _intent(line: Line, is_hidden: bool, item: Any) -> tuple[float, float, float]:
    """The curvature and acceleration that a car tends to, and the curvature for a radian off
    course.
    """
    state = item.state
    if not len(line.waypoints):
        return 0.0, 0.0, 0.0
    item.s, d, heading = locate_near(line.frame, state[X], state[Y], item.s)
    speed = state[SPEED]
    off_course = wrap(state[COURSE] - heading, math.tau)
    if speed < _RACING_SPEED or abs(off_course) > _RACING_COURSE:
        return 0.0, 0.0, 0.0
    soon = _waypoint(line, item.s + speed * _HIDDEN_FADE_TIME)
    curvature = soon.curvature / max(1.0 - soon.curvature * d, _LEAST_STRETCH)
    if not is_hidden:
        item.pace = speed / _waypoint(line, item.s).speed
        return curvature, 0.0, 0.0
    here = _waypoint(line, item.s)
    outside = d - min(max(d, here.right - _ROOM_SLACK), here.left + _ROOM_SLACK)
    state[X] += outside * here.sin  # the walls keep it in
    state[Y] -= outside * here.cos
    lookahead = max(_LOOKAHEAD, _LOOKAHEAD_TIME * speed)
    ahead = _waypoint(line, item.s + lookahead)
    offset = min(max(_OFFSET_KEPT * d, ahead.right), ahead.left)
    gain = 2.0 / lookahead  # pure pursuit
    wanted = item.pace * _waypoint(line, item.s + speed * _SPEED_TIME).speed
    turn = gain * ((offset - d) / lookahead - off_course)
    return curvature + turn, (wanted - speed) / _SPEED_TIME, gain


@kernel(allocates=False)
def _shear(covariance: Array, target: int, source: int, factor: float) -> None:
    """The covariance after state[target] += factor · state[source]."""
    for i in range(STATES):
        covariance[target, i] += factor * covariance[source, i]
    for i in range(STATES):
        covariance[i, target] += factor * covariance[i, source]


@kernel(allocates=False, inline=True)
def innovation(item: Any, x: float, y: float, error: float) -> tuple[float, float]:
    """A measured point's squared Mahalanobis distance, and the determinant of its covariance."""
    dx, dy = x - item.state[X], y - item.state[Y]
    xx = item.covariance[X, X] + error * error
    yy = item.covariance[Y, Y] + error * error
    xy = item.covariance[X, Y]
    determinant = xx * yy - xy * xy
    return (dx * dx * yy - 2.0 * dx * dy * xy + dy * dy * xx) / determinant, determinant


@kernel(allocates=False)
def correct(x: float, y: float, error: float, item: Any) -> None:
    """Take in a point measured with the standard deviation `error`, one axis at a time."""
    state, covariance = item.state, item.covariance
    if innovation(item, x, y, error)[0] > _SURPRISE:
        missed = (x - state[X]) ** 2 + (y - state[Y]) ** 2
        covariance[X, X] += missed / _SURPRISE
        covariance[Y, Y] += missed / _SURPRISE
        covariance[SPEED, SPEED] += _JOLT_SPEED**2
        covariance[COURSE, COURSE] += _JOLT_COURSE**2
    column = on_stack(STATES, np.float64)
    for axis, measured in ((X, x), (Y, y)):
        weight = 1.0 / (covariance[axis, axis] + error * error)
        miss = measured - state[axis]
        for i in range(STATES):
            column[i] = covariance[i, axis]
        for i in range(STATES):
            state[i] += column[i] * weight * miss
            for j in range(STATES):
                covariance[i, j] -= column[i] * column[j] * weight


@kernel(allocates=False, inline=True)
def error_along(item: Any) -> float:
    """The standard deviation of an item's position along its course."""
    cos, sin = math.cos(item.state[COURSE]), math.sin(item.state[COURSE])
    covariance = item.covariance
    mixed = 2.0 * cos * sin * covariance[X, Y]
    return math.sqrt(cos * cos * covariance[X, X] + mixed + sin * sin * covariance[Y, Y])


@kernel(allocates=False)
def shift_along(deviations: float, item: Any) -> None:
    """Move an item along its course by so many standard deviations, and its speed to match."""
    state, covariance = item.state, item.covariance
    cos, sin = math.cos(state[COURSE]), math.sin(state[COURSE])
    error = error_along(item)
    state[X] += deviations * error * cos
    state[Y] += deviations * error * sin
    change = deviations * (cos * covariance[SPEED, X] + sin * covariance[SPEED, Y]) / error
    if state[SPEED] > _RACING_SPEED:
        factor = max(1.0 + change / state[SPEED], 0.0)
        state[SPEED] *= factor
        item.pace *= factor
