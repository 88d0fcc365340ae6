"""Routes that leave the raceline and come back, for drivers that pass.

A route gives an offset to the left of the reference line for each of the rows ahead of a car, and
is a path that the tracker can follow.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED, X, Y, project
from f0_agents.control.state import CarState, Tracker
from f0_agents.prediction.reference_line import (
    CURVATURE,
    LEFT,
    RIGHT,
    Layout,
    ReferenceLine,
    beside_row,
    find_row,
    load_reference_line,
)
from f0_gym import Track, VehicleParams
from f0_gym.toolkit import (
    Array,
    clearance_at,
    kernel,
    limit_speeds,
    wrap,
)

# After x, y and speed, a route's columns: the reference line's row, the offset (m), its slope, and
# the seconds until an unhindered car is there.
ROW, OFFSET, SLOPE, ARRIVAL = range(3, 7)

ROUTE_ROWS = 72
MAX_OFFSET = 3.0  # m
_MOST_INWARD = 0.6  # of the way to the centre of a bend, where offsets would fold over
_LAYOUT = Layout(spacing=0.2, wall_gap=0.18, max_offset=MAX_OFFSET, most_inward=_MOST_INWARD)
_SCRAPE = 0.1  # m beside the body
# m off its route at which a car plans from where it is, instead of from where it should be
_LOST = 0.35
_ROLLING = 0.5  # m/s; at less, the velocity says little about the direction of travel
_STEEPEST_ROOT = 0.7  # rad from the raceline at which a route may begin
_LEAST_MEAN_SPEED = 0.1  # m/s, which keeps arrival times finite
_TURNING_SHARE = 0.8  # of the grip that is left to accelerate a car that is also turning
_ROOM_TOLERANCE = 0.03  # m that a car which is already too near a wall may yet lose
_EDGE_TOLERANCE = 0.05  # m beyond the room's edge at which the walls are looked at
_STOP_SHORT = 2.0  # car lengths before a wall by which a car has slowed to a creep
_CREEP_SQUARED = 0.6  # m²/s²


class Root(NamedTuple):
    """Where a new route begins."""

    row: int
    offset: float  # m
    slope: float
    at: float  # the fractional row of the car itself


def route_line(
    track: Track, vehicle: VehicleParams, max_speed: float | None, pace: float = 1.0
) -> ReferenceLine:
    """The reference line whose rows a route follows."""
    return load_reference_line(track, vehicle, max_speed, _LAYOUT, pace)


def blank_route() -> Array:
    """A route that no car is on."""
    return np.full((ROUTE_ROWS, 7), -1.0)


@kernel(allocates=False)
def find_root(reference: ReferenceLine, route: Array, car: CarState) -> Root:
    """On the last route if the car is too, so that tracking errors do not become plans."""
    if route[0, ROW] >= 0.0:
        at, distance = project(route, False, 0, car.x, car.y)
        index = int(at)
        if distance < _LOST:
            row = route[index, ROW]
            return Root(int(row), route[index, OFFSET], route[index, SLOPE], row + at % 1.0)
    at, offset, heading = find_row(reference, car.x, car.y)
    curvature = reference.rows[int(at), CURVATURE]
    if offset * curvature > _MOST_INWARD:
        offset = _MOST_INWARD / curvature
    slip = math.atan2(car.leftward, max(car.forward, _ROLLING))
    course = min(max(wrap(car.yaw + slip - heading, math.tau), -_STEEPEST_ROOT), _STEEPEST_ROOT)
    slope = math.tan(course) * (1.0 - curvature * offset)
    return Root(int(at), min(max(offset, -MAX_OFFSET), MAX_OFFSET), slope, at)


@kernel(allocates=False, inline=True)
def hermite(
    first: float, first_slope: float, last: float, last_slope: float, length: float
) -> tuple[float, float]:
    """The coefficients of s² and s³ in the cubic with these values and slopes at 0 and `length`."""
    mean = (last - first) / length
    square = (3.0 * mean - 2.0 * first_slope - last_slope) / length
    cube = (first_slope + last_slope - 2.0 * mean) / length**2
    return square, cube


@kernel
def finish_route(
    tracker: Tracker, reference: ReferenceLine, root: Root, speed: float, route: Array
) -> None:
    """Fill in the rest of a route from its offsets, for a car that is now at `speed`."""
    rows = reference.rows
    count = len(route)
    for i in range(count):
        row = (root.row + i) % len(rows)
        route[i, ROW] = row
        route[i, X], route[i, Y] = beside_row(rows, row, route[i, OFFSET])
    curvatures = np.empty(count)
    lengths = np.empty(count)
    measure_route(route, curvatures, lengths)
    speeds = np.empty(count)
    for i in range(count):
        speeds[i] = rows[int(route[i, ROW]), SPEED]
    limit_speeds(reference.limits, curvatures, reference.spacing, False, speeds)
    for i in range(count):
        route[i, SPEED] = speeds[i]
    _time_route(usual_acceleration(tracker), max(speed, 0.0), lengths, route)


@kernel(allocates=False)
def measure_route(route: Array, curvatures: Array, lengths: Array) -> None:
    """Fill in the curvature at each point of a route, and the metres from the point before."""
    count = len(route)
    for i in range(count):
        before = max(i - 1, 0)
        after = min(i + 1, count - 1)
        ax, ay = route[i, X] - route[before, X], route[i, Y] - route[before, Y]
        bx, by = route[after, X] - route[i, X], route[after, Y] - route[i, Y]
        lengths[i] = math.sqrt(ax * ax + ay * ay)
        span = lengths[i] * math.sqrt((bx * bx + by * by) * ((ax + bx) ** 2 + (ay + by) ** 2))
        curvatures[i] = 2.0 * (ax * by - ay * bx) / max(span, 1e-9)
    for i in range(1, count - 1):  # rounding in the rows would otherwise read as tight turns
        curvatures[i] = (curvatures[i - 1] + 2.0 * curvatures[i] + curvatures[i + 1]) / 4.0


@kernel(allocates=False)
def _time_route(acceleration: float, speed: float, lengths: Array, route: Array) -> None:
    """Write when a car that is now at `speed` arrives at each point."""
    arrival = 0.0
    for i in range(len(route)):
        reached = min(route[i, SPEED], math.sqrt(speed * speed + 2.0 * acceleration * lengths[i]))
        arrival += 2.0 * lengths[i] / max(speed + reached, 2.0 * _LEAST_MEAN_SPEED)
        route[i, ARRIVAL] = arrival
        speed = reached


@kernel(allocates=False, inline=True)
def usual_acceleration(tracker: Tracker) -> float:
    """What a car that is also turning can count on, in m/s²."""
    return min(tracker.acceleration, _TURNING_SHARE * tracker.grip)


@kernel(allocates=False)
def meet_wall(tracker: Tracker, reference: ReferenceLine, route: Array) -> int:
    """The first index at which a route scrapes a wall, or its length if it never does."""
    rows = reference.rows
    least = min(
        tracker.width / 2 + _SCRAPE,
        clearance_at(reference.walls, route[0, X], route[0, Y]) - _ROOM_TOLERANCE,
    )
    for i in range(1, len(route)):
        row = int(route[i, ROW])
        right, left = rows[row, RIGHT] - _EDGE_TOLERANCE, rows[row, LEFT] + _EDGE_TOLERANCE
        outside = not right <= route[i, OFFSET] <= left
        if outside and clearance_at(reference.walls, route[i, X], route[i, Y]) < least:
            return i
    return len(route)


@kernel(allocates=False)
def route_speed(tracker: Tracker, reference: ReferenceLine, route: Array) -> float:
    """The most speed on a route: one that scrapes a wall is crept along, until a better one is
    found.
    """
    wall = meet_wall(tracker, reference, route)
    if wall == len(route):
        return math.inf
    room = max(wall * reference.spacing - _STOP_SHORT * tracker.length, 0.0)
    return math.sqrt(_CREEP_SQUARED + min(tracker.braking, tracker.grip) * room)
