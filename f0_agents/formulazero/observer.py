"""What can be told of another car from its poses and speeds alone: its state, its scan, and the goals it pursued."""

import collections
import math
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero.course import FLOW_LIDAR, Course, Seat, mark_at
from f0_agents.formulazero.flow import CONTEXT, FEATURES
from f0_gym import LidarParams
from f0_gym.toolkit import Array, Box, cast_scan, kernel, locate, occlude_scan, place, wrap

X, Y, YAW, SPEED, ON_TRACK = range(5)  # the columns of an observation's `opponents`
_FULL_RANGE = FLOW_LIDAR.max_range  # m that a context reads as 1
_FULL_SPEED = 20.0  # m/s that a context reads as 1
_WINDOW = 9  # plans over which a goal is recovered


class Sighting(NamedTuple):
    seat: Seat
    acceleration: float  # m/s²
    context: Array | None


class Observer:
    """Follows one car from plan to plan."""

    def __init__(self, course: Course) -> None:
        self._course = course
        self._contexts: collections.deque[Array | None] = collections.deque(maxlen=_WINDOW + 1)
        self._seats = np.zeros((_WINDOW + 1, len(Seat._fields)))  # the latest last
        self._yaw = self._speed = 0.0

    def lose(self) -> None:
        """The car was not seen this time."""
        self._contexts.clear()

    def see(self, cars: Array, index: int, elapsed: float, with_context: bool) -> Sighting:
        """Note the car in row `index` of `cars`, whose other rows show in its scan, `elapsed` s after the last look."""
        x, y, yaw, speed, _ = cars[index].tolist()
        yaw_rate = acceleration = 0.0
        if self._contexts:
            yaw_rate = math.remainder(yaw - self._yaw, math.tau) / elapsed
            acceleration = (speed - self._speed) / elapsed
        self._yaw, self._speed = yaw, speed
        seat = Seat(*_infer_seat(self._course, x, y, yaw, speed, yaw_rate))
        context = None
        if with_context:
            context = cast_context(self._course, cars, index)
            self._seats[:-1], self._seats[-1] = self._seats[1:], seat
        self._contexts.append(context)
        return Sighting(seat, acceleration, context)

    def recover(self) -> tuple[Array, Array] | None:
        """The context of a few plans ago, and the goal that the car has since reached. None until there is one."""
        context = self._contexts[0] if len(self._contexts) > _WINDOW else None
        return None if context is None else (context, _recover_goal(self._course, self._seats))


@kernel(allocates=False)
def take_seat(course: Course, x: float, y: float, heading: float, curvature: float, speed: float) -> tuple[float, ...]:
    """The fields of a Seat, with its curvature held to what the car can do."""
    speed = max(speed, 0.0)
    most = min(course.car.max_curvature, course.limits.grip / max(speed * speed, 1e-6))
    s, d, _ = locate(course.frame, x, y)
    return x, y, heading, min(max(curvature, -most), most), speed, s, d


@kernel(allocates=False)
def _infer_seat(course: Course, x: float, y: float, yaw: float, speed: float, yaw_rate: float) -> tuple[float, ...]:
    """The direction of travel follows from the slip of a steady turn, which is less noisy than two positions."""
    curvature = yaw_rate / max(speed, 0.5)
    slip = curvature * (course.car.to_rear - course.car.slip * speed * speed)
    return take_seat(course, x, y, yaw + min(max(slip, -0.3), 0.3), curvature, speed)


def cast_context(course: Course, cars: Array, index: int) -> Array:
    """The flow's input for one row of `cars`, cast from the map."""
    context = np.empty(CONTEXT, np.float32)
    _cast_context(course, cars, index, context)
    return context


@kernel(allocates=False)
def _cast_context(course: Course, cars: Array, index: int, context: Array) -> None:
    x, y, yaw, ranges = cars[index, X], cars[index, Y], cars[index, YAW], context[:-1]
    cast_scan(course.scanner, x, y, yaw, ranges)
    for row in range(len(cars)):
        if row != index and cars[row, ON_TRACK]:
            cos, sin = math.cos(cars[row, YAW]), math.sin(cars[row, YAW])
            body = Box(cars[row, X], cars[row, Y], cos, sin, course.car.half_length, course.car.half_width)
            occlude_scan(course.scanner, x, y, yaw, body, ranges)
    for beam in range(len(ranges)):
        ranges[beam] /= _FULL_RANGE
    context[-1] = max(cars[index, SPEED], 0.0) / _FULL_SPEED


def match_beams(lidar: LidarParams | None) -> Array | None:
    """For each beam that a flow reads, the car's own beam in that direction, or -1 if it has none."""
    if lidar is None:
        return None
    apart = np.abs(lidar.angles - FLOW_LIDAR.angles[:, None])
    return np.where(apart.min(axis=1) < 0.5 * FLOW_LIDAR.fov / FLOW_LIDAR.beams, apart.argmin(axis=1), -1)


@kernel(allocates=False)
def merge_scan(scan: Array, beams: Array, max_range: float, context: Array) -> None:
    """Put measured ranges into a `context` cast from the map. The map stands in for missing and dropped beams."""
    for i in range(len(beams)):
        if 0 <= beams[i] < len(scan) and 0.0 < scan[beams[i]] < 0.999 * max_range:
            context[i] = min(scan[beams[i]] / _FULL_RANGE, 1.0)


_HEADING, _CURVATURE, _SPEED, _S, _D = map(Seat._fields.index, ("heading", "curvature", "speed", "s", "d"))


@kernel
def _recover_goal(course: Course, seats: Array) -> Array:
    """Six numbers of about unit spread, which stand for those of a goal."""
    pace = cornering = effort = jerk = last_push = 0.0
    for i in range(1, len(seats)):
        speed = seats[i, _SPEED]
        push, sideways = 10.0 * (speed - seats[i - 1, _SPEED]), abs(seats[i, _CURVATURE]) * speed * speed
        pace += speed / mark_at(course, seats[i, _S]).speed / _WINDOW
        cornering += sideways / course.limits.grip / _WINDOW
        effort += math.hypot(push, sideways) / course.limits.grip / _WINDOW
        jerk += abs(push - last_push) / (_WINDOW - 1) * (i > 1)
        last_push = push
    astray = wrap(seats[-1, _HEADING] - place(course.frame, seats[-1, _S], 0.0)[2], math.tau)
    goal = np.empty(FEATURES, np.float32)
    goal[0], goal[1], goal[2] = 2.0 * math.log(0.1 + jerk), seats[-1, _D] / 0.3, astray / 0.1
    goal[3], goal[4], goal[5] = (pace - 1.0) / 0.08, (cornering - 0.7) / 0.2, (effort - 0.9) / 0.12
    for i in range(FEATURES):
        goal[i] = 6.0 * math.tanh(goal[i] / 6.0)  # a start or a near miss must not swamp a likelihood
    return goal
