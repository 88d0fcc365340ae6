"""The track ahead, other cars and obstacles as numbers in [-1, 1], measured along the raceline.

Distances and speeds go through `squash`, which keeps small ones apart and large ones in bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.prediction.reference_line import Layout, ReferenceLine, find_row, load_reference_line
from f0_gym import Track, VehicleParams
from f0_gym.toolkit import Array, kernel

# Every car is shown the same line: that of least curvature, with speeds for this friction.
LINE_FRICTION = 0.7
_LINE_CAR = VehicleParams(friction=0.676)  # planners give linear tyres 3.5% more than that
_LAYOUT = Layout(
    spacing=0.1,
    wall_gap=0.0,
    max_offset=2.0,
    most_inward=0.9,
    room_slope=1.5,
    linear_objective="curvature",
)
_LINE_GRIP = 6.87  # m/s²

_PREVIEW_TIMES = np.array([0.0, 0.1, 0.2, 0.32, 0.47, 0.65, 0.9, 1.2])  # s to each point ahead
_PREVIEW_SPEED = 1.5  # m/s added to the car's, so that a standing car looks ahead too
_OWN_SIZE, _POINT_SIZE, _CAR_SIZE, _OBSTACLE_SIZE = 4, 5, 12, 8
_NEAREST = 2  # cars, and obstacles
TRACK_SIZE = _OWN_SIZE + _POINT_SIZE * len(_PREVIEW_TIMES)
CARS_SIZE = _NEAREST * _CAR_SIZE
OBSTACLES_SIZE = _NEAREST * _OBSTACLE_SIZE

_AHEAD = 9.0  # m within which cars and obstacles count
_CARS_BEHIND = 2.5  # m
_OBSTACLES_BEHIND = 0.7  # m
_CONTACT_GAP = 0.6  # m between the middles of two cars, nose to tail
_LEAST_GAP = 0.1  # m
_USUAL_ROOM = 0.3  # m beside the car that read as 0

# The values that read as 0.71.
_OFFSET = 0.5  # m across the track
_DISTANCE = 2.5  # m along it
_CLOSE = 0.8  # m ahead in the car's own frame
_ANGLE = 0.3  # rad
_CURVATURE = 0.4  # 1/m
_SPEED = 1.5  # m/s
_SIDEWAYS_SPEED = 1.0  # m/s
_ERROR = 0.2  # m
_RADIUS = 0.3  # m
_TIME = 0.7  # s


class Place(NamedTuple):
    """A car as its policy is to see it."""

    x: float  # m
    y: float
    cos: float  # of its yaw
    sin: float
    row: float  # of the reference line
    offset: float  # m to the left of it
    heading: float  # rad to the left of the line's
    speed: float  # m/s
    grip: float  # its friction over LINE_FRICTION
    pace: float  # by which other cars' speeds are divided


def policy_line(track: Track) -> ReferenceLine:
    """The line along which the features of `track` are measured."""
    return load_reference_line(track, _LINE_CAR, None, _LAYOUT)


@kernel(allocates=False, inline=True)
def squash(value: float, unit: float) -> float:
    return value / math.sqrt(value * value + unit * unit)


@kernel(allocates=False, inline=True)
def _seen_from(own: Place, x: float, y: float) -> tuple[float, float]:
    """Metres ahead of the car, and to its left."""
    dx, dy = x - own.x, y - own.y
    return dx * own.cos + dy * own.sin, dy * own.cos - dx * own.sin


@kernel(allocates=False, inline=True)
def metres_ahead(line: ReferenceLine, row: float, of_row: float) -> float:
    """How far `row` lies ahead of `of_row`, the shorter way round."""
    count = len(line.waypoints)
    return ((row - of_row + 0.5 * count) % count - 0.5 * count) * line.spacing


@kernel(allocates=False)
def describe_track(line: ReferenceLine, own: Place, sideways_speed: float, out: Array) -> None:
    """Fill `out` (TRACK_SIZE,): the car's place, then for each point ahead its bearing, curvature,
    speed limit, and the least room to each side on the way there.
    """
    out[0] = squash(own.offset, _OFFSET)
    out[1] = squash(math.sin(own.heading), _ANGLE)
    out[2] = math.cos(own.heading)
    out[3] = squash(sideways_speed, _SIDEWAYS_SPEED)
    count = len(line.waypoints)
    rows_a_second = (abs(own.speed) + _PREVIEW_SPEED) / line.spacing
    walked = int(own.row + 0.5)
    for point in range(len(_PREVIEW_TIMES)):
        last = int(own.row + 0.5 + _PREVIEW_TIMES[point] * rows_a_second)
        waypoint = line.waypoints[last % count]
        left, right = waypoint.left, waypoint.right
        index = walked % count
        for _ in range(walked, last):
            index = index + 1 if index + 1 < count else 0
            left = min(left, line.waypoints[index].left)
            right = max(right, line.waypoints[index].right)
        walked = last
        # The point is taken at the car's own offset, so that its bearing shows only the bend.
        offset = min(max(own.offset, waypoint.right), waypoint.left)
        x, y = waypoint.x - offset * waypoint.sin, waypoint.y + offset * waypoint.cos
        ahead, aside = _seen_from(own, x, y)
        values = out[_OWN_SIZE + _POINT_SIZE * point :]
        values[0] = squash(math.atan2(aside, ahead) if point else own.heading, 2.0 * _ANGLE)
        values[1] = squash(waypoint.curvature, _CURVATURE)
        values[2] = squash(waypoint.ceiling * math.sqrt(own.grip) - own.speed, _SPEED)
        values[3] = squash(left - own.offset - _USUAL_ROOM, _OFFSET)
        values[4] = squash(own.offset - right - _USUAL_ROOM, _OFFSET)


@kernel(allocates=False)
def _find_nearest(
    line: ReferenceLine, own: Place, things: Array, flag: int, behind: float
) -> tuple[int, int]:
    """The rows of the two `things` that are nearest along the line, or -1.

    Only rows whose column `flag` is positive count.
    """
    first = second = -1
    first_gap = second_gap = math.inf
    for i in range(len(things)):
        x, y = things[i, 0], things[i, 1]
        if not (things[i, flag] > 0.0 and (x - own.x) ** 2 + (y - own.y) ** 2 < _AHEAD**2):
            continue
        gap = metres_ahead(line, find_row(line, x, y)[0], own.row)
        if not -behind < gap < _AHEAD:
            continue
        gap = abs(gap)
        if gap < first_gap:
            second, second_gap = first, first_gap
            first, first_gap = i, gap
        elif gap < second_gap:
            second, second_gap = i, gap
    return first, second


@kernel(allocates=False, inline=True)
def _describe_place(
    line: ReferenceLine, own: Place, x: float, y: float, radius: float, out: Array
) -> tuple[float, float]:
    """Fill `out` (6,) with where a thing is, and the room beside it.

    Returns the metres to it, and the line's heading there.
    """
    row, offset, heading = find_row(line, x, y)
    waypoint = line.waypoints[int(row) % len(line.waypoints)]
    gap = metres_ahead(line, row, own.row)
    out[0] = 1.0 - max(gap / _AHEAD, 0.0)
    out[1] = squash(gap, _DISTANCE)
    out[2] = squash(offset - own.offset, _OFFSET)
    out[3] = squash(_seen_from(own, x, y)[1], _OFFSET)
    lane = radius + line.car.half_width
    out[4] = squash(waypoint.left - offset - lane, _OFFSET)
    out[5] = squash(offset - waypoint.right - lane, _OFFSET)
    return gap, heading


@kernel(allocates=False)
def describe_cars(line: ReferenceLine, own: Place, cars: Array, errors: Array, out: Array) -> None:
    """Fill `out` (CARS_SIZE,) for the nearest `cars` (N, 5). Where there is none, it holds 0."""
    out[:] = 0.0
    for rank, i in enumerate(_find_nearest(line, own, cars, 4, _CARS_BEHIND)):
        if i < 0 or not math.isfinite(cars[i, 2] + cars[i, 3]):
            break
        values = out[_CAR_SIZE * rank :]
        x, y, yaw = cars[i, 0], cars[i, 1], cars[i, 2]
        speed = cars[i, 3] / own.pace
        gap, heading = _describe_place(line, own, x, y, line.car.half_width, values)
        along = speed * math.cos(yaw - heading)
        closing = max(own.speed - along, 0.0) if gap > 0.0 else 0.0
        braking = closing * closing / (2.0 * max(gap - _CONTACT_GAP, _LEAST_GAP))
        values[6] = squash(_seen_from(own, x, y)[0], _CLOSE)
        values[7] = squash(along - own.speed, _SPEED)
        values[8] = squash(speed * math.sin(yaw - heading), _SIDEWAYS_SPEED)
        values[9] = squash(braking, 0.5 * _LINE_GRIP * own.grip)
        values[10] = squash(errors[i, 0], _ERROR)
        values[11] = 1.0 / (1.0 + (gap / _CLOSE) ** 2 + (2.0 * values[2]) ** 2)


@kernel(allocates=False)
def describe_obstacles(line: ReferenceLine, own: Place, obstacles: Array, out: Array) -> None:
    """Fill `out` (OBSTACLES_SIZE,) for the nearest `obstacles` (N, 4)."""
    out[:] = 0.0
    for rank, i in enumerate(_find_nearest(line, own, obstacles, 2, _OBSTACLES_BEHIND)):
        if i < 0:
            break
        values = out[_OBSTACLE_SIZE * rank :]
        radius = obstacles[i, 2]
        gap, _ = _describe_place(line, own, obstacles[i, 0], obstacles[i, 1], radius, values)
        values[6] = squash(radius, _RADIUS)
        values[7] = 1.0 - squash(max(gap, 0.0) / (abs(own.speed) + _PREVIEW_SPEED), _TIME)
