"""Decide which objects are the other cars, and write the arrays that planners read."""

import math
from typing import Any

from f0_agents.perception.knowledge import Knowledge, Shape
from f0_agents.perception.motion import COURSE, CURVATURE, SPEED, X, Y
from f0_agents.perception.objects import has_speed, is_confirmed, is_large
from f0_agents.perception.tracking import patience
from f0_gym.toolkit import Array, kernel, wrap

_WHOLE_VIEWS = 2  # that show a thing to have a car's size
_CLEARLY_MOVING = 1.0  # m/s, at which a thing is a car before it has gone far
_MOVING_VIEWS = 3  # whole ones, for that
_STALE = 1.0  # s unseen, after which a car gives up its row to one in sight that may be standing
_SAME_CAR = 0.25  # m, and
_SAME_CAR_DEVIATIONS = 2.0  # standard deviations, within which a new car is a hidden one
_FASTEST_REVERSE = 1.5  # m/s; a car that seems to reverse faster faces the other way
_MAX_SLIP = 0.2  # rad
_LEAST_OBSTACLE_ERROR = 0.02  # m; views share their errors, so their mean is no better than this
_RADIUS_MARGIN = 0.02  # m


@kernel(allocates=False)
def assign_rows(known: Knowledge, rows: int, objects: Array) -> None:
    """Give each object that looks like a car one of the `rows` of `opponents`, while they last."""
    for item in objects:
        if item.row >= 0 and (item.unseen > patience(item) or not _is_car(known, item)):
            item.row = -1
    for item in objects:
        if item.row < 0 and item.unseen == 0.0 and _is_car(known, item):
            item.row = _inherit_row(objects, item)
            if item.row < 0:
                item.row = _take_row(rows, objects, _is_moving(item))


@kernel(allocates=False, inline=True)
def _is_moving(item: Any) -> bool:
    is_quick = has_speed(item) and abs(item.state[SPEED]) > _CLEARLY_MOVING
    return item.has_moved or (is_quick and item.whole_views >= _MOVING_VIEWS and not is_large(item))


@kernel(allocates=False, inline=True)
def _is_car(known: Knowledge, item: Any) -> bool:
    if not is_confirmed(item):
        return False
    if _is_moving(item):
        return True
    # From behind, a whole body looks like any box.
    is_telling = known.shape.box > 0.0 or item.is_on_grid or not known.has_obstacles
    has_size = item.whole_views >= _WHOLE_VIEWS or not known.has_obstacles
    return is_telling and has_size and not is_large(item)


@kernel(allocates=False)
def _inherit_row(objects: Array, item: Any) -> int:
    """The row of a hidden car that the newly found `item` must be, or -1."""
    for other in objects:
        if other.row >= 0 and other.unseen > 0.0 and other.has_moved:
            apart = math.hypot(other.state[X] - item.state[X], other.state[Y] - item.state[Y])
            error = math.sqrt(other.covariance[X, X] + other.covariance[Y, Y])
            if apart < _SAME_CAR + _SAME_CAR_DEVIATIONS * error:
                row = other.row
                other.row = -1
                other.evidence = 0.0
                return row
    return -1


@kernel(allocates=False)
def _take_row(rows: int, objects: Array, is_moving: bool) -> int:
    """A free row, or else that of a car with a weaker claim, or else -1."""
    for row in range(rows):
        is_free = True
        for other in objects:
            is_free &= other.row != row
        if is_free:
            return row
    weakest = -1
    longest = -1.0
    for i, other in enumerate(objects):
        if is_moving:
            yields = other.unseen > 0.0 or not _is_moving(other)
        else:
            yields = other.unseen > _STALE or other.missed > 0.0
        # A car in sight that has never moved may be no car at all, so it goes before a hidden one.
        weakness = (
            other.unseen + (0.0 if _is_moving(other) else _STALE) + _STALE * (other.missed > 0.0)
        )
        if other.row >= 0 and yields and weakness > longest:
            weakest = i
            longest = weakness
    if weakest < 0:
        return -1
    row = objects[weakest].row
    objects[weakest].row = -1
    return row


@kernel(allocates=False)
def write_opponents(
    shape: Shape, map_error: float, objects: Array, opponents: Array, errors: Array
) -> None:
    """Fill `opponents` (rows, 5) and their `errors` (rows, 2), which include `map_error` m."""
    for row in range(len(opponents)):
        for column in range(opponents.shape[1]):
            opponents[row, column] = 0.0
        errors[row, 0] = errors[row, 1] = 0.0
    for item in objects:
        if item.row >= 0:
            row = opponents[item.row]
            row[0], row[1], row[2], row[3] = _as_car(shape, item)
            row[4] = 1.0
            errors[item.row, 0] = math.hypot(_position_error(shape, item), map_error)
            errors[item.row, 1] = math.sqrt(item.covariance[SPEED, SPEED])


@kernel(allocates=False)
def _as_car(shape: Shape, item: Any) -> tuple[float, float, float, float]:
    """The x and y of the centre of gravity, the yaw and the speed."""
    state = item.state
    speed = state[SPEED] if item.has_moved or has_speed(item) else 0.0
    slip = state[CURVATURE] * shape.slip * speed * speed
    if shape.box == 0.0:  # the filter follows the centre of gravity, which swings out less
        slip -= state[CURVATURE] * shape.to_rear * (speed != 0.0)
    yaw = state[COURSE] + min(max(slip, -_MAX_SLIP), _MAX_SLIP)
    if speed < -_FASTEST_REVERSE:
        yaw += math.pi
        speed = -speed
    x, y = state[X] + shape.lead * math.cos(yaw), state[Y] + shape.lead * math.sin(yaw)
    return x, y, wrap(yaw, math.tau), speed


@kernel(allocates=False, inline=True)
def _position_error(shape: Shape, item: Any) -> float:
    covariance = item.covariance
    return math.sqrt(
        covariance[X, X] + covariance[Y, Y] + shape.lead**2 * covariance[COURSE, COURSE]
    )


@kernel(allocates=False)
def write_obstacles(
    shape: Shape, may_be_cars: bool, map_error: float, objects: Array, obstacles: Array
) -> int:
    """Fill `obstacles` (N, 4) with the confirmed objects that have no row. Returns how many."""
    count = 0
    for item in objects:
        if item.row >= 0 or not is_confirmed(item):
            continue
        row = obstacles[count]
        count += 1
        if may_be_cars and shape.box > 0.0 and not is_large(item):
            row[0], row[1], _, _ = _as_car(shape, item)
            row[2] = math.hypot(shape.half_length, shape.half_width)
            row[3] = _position_error(shape, item)
        else:
            row[0], row[1] = item.x, item.y
            row[2] = item.radius + _RADIUS_MARGIN
            row[3] = math.sqrt(1.0 / item.weight + _LEAST_OBSTACLE_ERROR**2)
        row[3] = math.hypot(row[3], map_error)
    return count
