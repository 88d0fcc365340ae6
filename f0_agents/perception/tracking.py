"""Keep the list of objects: match detections to it, add what is new, and drop what has gone."""

import math
from typing import Any

from f0_agents.perception import motion
from f0_agents.perception.detection import EMPTY, HIDDEN, look_at
from f0_agents.perception.knowledge import Knowledge, Shape
from f0_agents.perception.matching import Sensor, wall_distance
from f0_agents.perception.motion import COURSE, X, Y
from f0_agents.perception.objects import (
    begin,
    has_speed,
    is_confirmed,
    is_large,
    is_too_wide,
    measure,
    observe,
    park,
)
from f0_gym.toolkit import Array, kernel

_HIDDEN_TIME = 2.5  # s for which a moving car is kept unseen, at most
_TIME_PER_EVIDENCE = 0.08  # s of that for each clear view so far
_IN_WALL = 0.1  # m inside a wall, where a hidden car's place must be wrong
_UNCONFIRMED_TIME = 0.25  # s for what was only glimpsed, or moves and has no row
_MISSED_TIME = 0.12  # s for which a place must be seen empty
_REMEMBERED = 5.0  # evidence, from which a still thing is kept until it is seen gone
_REMEMBERED_IN_PART = 30.0  # for one never seen whole, which may be a car at the edge of the view

_GATE = 16.0  # squared Mahalanobis distance within which a detection may be an object's
_JOLT = 0.3  # m within which it may be in any case, as a car can stop dead
_REACH = 1.5  # m, and
_REACH_SPEED = 10.0  # m/s for the time since the last scan: no detection further off is compared
_REACH_GROWTH = 1.0  # m/s more while unseen
_OUTLINE = 0.1  # m beyond an object's radius within which points are its own
_SIZE_COST = 6.0  # for a detection whose size does not suit the object
_UNCONFIRMED_COST = 6.0  # so that a known car is preferred to a glimpse

_PROBE_SHARE = 0.6  # of an object's radius that is looked through to see it gone
_PROBE_GROWTH = 0.005  # m more for each metre of range
# Standard deviations along its course from a car's expected place, where it may be hidden instead.
_ELSEWHERE = (-0.5, 0.5, -1.0, 1.0, -1.5, 1.5)
_DEEPER = 1.4  # times as far it is moved, as it is more likely well hidden than only just
_SHIFTED_SHARE = 0.4  # of that scan that counts as missed, as its place is then a guess
_MOVING_SHARE = 2.0  # for a car that is nowhere: unlike a box, it is found again at little cost


@kernel(allocates=False)
def move_on(known: Knowledge, elapsed: float, objects: Array) -> None:
    """Predict each object `elapsed` seconds on."""
    for item in objects:
        is_still = not item.has_moved and (is_large(item) or not has_speed(item))
        is_known = item.evidence >= (_REMEMBERED if item.whole_views else _REMEMBERED_IN_PART)
        if is_still and is_known and item.unseen > 0.0 and not item.is_parked:
            park(item)
        if not item.is_parked:
            motion.predict(known, elapsed, item)
        item.unseen += elapsed


@kernel(allocates=False)
def associate(
    known: Knowledge,
    sensor: Sensor,
    elapsed: float,
    points: Array,
    detections: Array,
    objects: Array,
    costs: Array,
) -> None:
    """Give objects their detections, the likeliest pair first. `costs` is scratch space."""
    for i in range(len(objects)):
        for j in range(len(detections)):
            costs[i, j] = _cost(known, sensor, elapsed, points, detections[j], objects[i])
    for _ in range(len(detections)):
        least = math.inf
        item = found = -1
        for i in range(len(objects)):
            if objects[i].unseen > 0.0:
                for j in range(len(detections)):
                    if costs[i, j] < least and not detections[j].is_taken:
                        least = costs[i, j]
                        item, found = i, j
        if item < 0:
            break
        detections[found].is_taken = True
        observe(known, sensor, points, detections[found], objects[item])


@kernel(allocates=False)
def _cost(
    known: Knowledge, sensor: Sensor, elapsed: float, points: Array, found: Any, item: Any
) -> float:
    """Twice the negative log likelihood that `found` is `item`, or infinity if it cannot be."""
    reach = (
        _REACH + _REACH_SPEED * elapsed + (0.0 if item.is_parked else _REACH_GROWTH * item.unseen)
    )
    if (found.x - item.state[X]) ** 2 + (found.y - item.state[Y]) ** 2 > reach * reach:
        return math.inf
    x, y, error = measure(known, sensor, points, found, item.state[COURSE])
    surprise, determinant = motion.innovation(item, x, y, error)
    cost = math.inf
    if surprise < _GATE or (x - item.state[X]) ** 2 + (y - item.state[Y]) ** 2 < _JOLT**2:
        cost = min(surprise, _GATE + math.sqrt(surprise)) + math.log(determinant)
    if item.has_moved:
        is_lost = item.unseen > _UNCONFIRMED_TIME
        if is_too_wide(known.shape, found) and not is_large(item):
            cost += math.inf if is_lost else _SIZE_COST
        elif is_lost and found.is_cut and known.has_obstacles:
            cost = math.inf
    else:
        outline = item.radius + _OUTLINE
        if math.hypot(found.x - item.x, found.y - item.y) < outline:
            variance = (0.5 * outline) ** 2
            apart = (found.centre_x - item.x) ** 2 + (found.centre_y - item.y) ** 2
            cost = min(cost, apart / variance + 2.0 * math.log(variance))
    return cost + (0.0 if is_confirmed(item) else _UNCONFIRMED_COST)


@kernel(allocates=False)
def add_new(
    known: Knowledge, sensor: Sensor, points: Array, detections: Array, objects: Array, count: int
) -> int:
    """Begin an object for each detection that is no part of the first `count`.

    Returns their number.
    """
    for found in detections:
        for i in range(count):
            found.is_taken |= _covers(known.shape, objects[i], found.x, found.y)
        if found.is_taken:
            continue
        index = count
        if count == len(objects):  # it takes the place of the one that has been unseen the longest
            index = 0
            for i in range(count):
                index = i if objects[i].unseen > objects[index].unseen else index
            if objects[index].unseen == 0.0:
                break
        begin(known, sensor, points, found, objects[index])
        count = max(count, index + 1)
    return count


@kernel(allocates=False, inline=True)
def _covers(shape: Shape, item: Any, x: float, y: float) -> bool:
    """Whether a point is part of an object that is in sight."""
    if item.unseen > 0.0:
        return False
    if shape.box == 0.0 and (item.has_moved or item.row >= 0):
        cos, sin = math.cos(item.state[COURSE]), math.sin(item.state[COURSE])
        dx, dy = x - item.state[X], y - item.state[Y]
        is_within_length = abs(dx * cos + dy * sin) < shape.half_length + _OUTLINE
        return is_within_length and abs(dy * cos - dx * sin) < shape.half_width + _OUTLINE
    return (x - item.x) ** 2 + (y - item.y) ** 2 < (item.radius + _OUTLINE) ** 2


@kernel(allocates=False)
def look_for_unseen(
    known: Knowledge, sensor: Sensor, scan: Array, elapsed: float, objects: Array
) -> None:
    """Count against each undetected object whose place is seen empty."""
    for item in objects:
        if item.unseen == 0.0:
            continue
        x, y = (item.x, item.y) if item.is_parked else (item.state[X], item.state[Y])
        radius = item.radius if item.is_parked else known.shape.seen_radius
        radius = _PROBE_SHARE * radius + _PROBE_GROWTH * math.hypot(x - sensor.x, y - sensor.y)
        if not item.is_parked and wall_distance(known.distances, x, y)[0] < -_IN_WALL:
            item.missed = math.inf
        if look_at(known.lidar, sensor, scan, x, y, radius) != EMPTY:
            continue
        share = 1.0
        if item.row >= 0 and not item.is_parked:
            deviations = _hiding_place(known, sensor, scan, radius, item)
            motion.shift_along(_DEEPER * deviations, item)
            share = _SHIFTED_SHARE if deviations else _MOVING_SHARE
        item.missed += min(share * elapsed, 0.5 * _MISSED_TIME)  # one scan is never enough


@kernel(allocates=False)
def _hiding_place(known: Knowledge, sensor: Sensor, scan: Array, radius: float, item: Any) -> float:
    """The nearest of _ELSEWHERE at which a car would be hidden, or 0 if there is none."""
    error = motion.error_along(item)
    dx, dy = error * math.cos(item.state[COURSE]), error * math.sin(item.state[COURSE])
    for deviations in _ELSEWHERE:
        x, y = item.state[X] + deviations * dx, item.state[Y] + deviations * dy
        is_on_track = wall_distance(known.distances, x, y)[0] > 0.0
        if is_on_track and look_at(known.lidar, sensor, scan, x, y, radius) == HIDDEN:
            return deviations
    return 0.0


@kernel(allocates=False, inline=True)
def patience(item: Any) -> float:
    """The seconds for which an object that may be moving is kept unseen."""
    earned = min(_TIME_PER_EVIDENCE * item.evidence, _HIDDEN_TIME) if item.row >= 0 else 0.0
    return max(earned, _UNCONFIRMED_TIME)


@kernel(allocates=False)
def drop_gone(shape: Shape, objects: Array) -> int:
    """Move the objects that are kept to the front, and return how many there are."""
    for i in range(len(objects)):
        for j in range(len(objects)):
            if i != j and _is_part_of(shape, objects[i], objects[j]):
                objects[i].missed = math.inf
    count = 0
    for i in range(len(objects)):
        item = objects[i]
        if item.missed < _MISSED_TIME and (item.is_parked or item.unseen <= patience(item)):
            if count < i:
                objects[count] = item
            count += 1
    return count


@kernel(allocates=False, inline=True)
def _is_part_of(shape: Shape, item: Any, other: Any) -> bool:
    """Whether `item` is a second record of `other`, such as of a face seen edge on."""
    if item.has_moved or other.missed > 0.0 or (other.has_moved and item.is_parked):
        return False
    is_lesser = item.radius <= other.radius or other.has_moved
    return is_lesser and _covers(shape, other, item.x, item.y)
