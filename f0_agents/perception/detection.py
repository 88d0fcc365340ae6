"""Find the runs of a scan's points that are not on the map, and tell whether a place is empty."""

import math
from typing import Any

import numpy as np

from f0_agents.perception.knowledge import Knowledge, Lidar
from f0_agents.perception.matching import (
    MAX_RANGE,
    Sensor,
    beam_direction,
    is_return,
    wall_distance,
)
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, cast_scan, kernel, wrap

DETECTION = np.dtype(
    [
        ("first", "i8"),  # its points, as rows of the array that `detect` fills
        ("stop", "i8"),
        ("x", "f8"),  # m, their mean
        ("y", "f8"),
        ("distance", "f8"),  # m from the sensor
        ("width", "f8"),  # m across the line of sight, at least
        ("centre_x", "f8"),  # m, of a square or a disc that would look like this
        ("centre_y", "f8"),
        ("radius", "f8"),  # m that cover it
        ("is_cut", "?"),  # whether some of it may be hidden
        ("is_piece", "?"),  # whether it is part of something longer than any car
        ("is_taken", "?"),  # by a tracked object
    ],
    align=True,
)
BEAM, CLEARANCE = 2, 3  # a point's columns, after x and y
HIDDEN, EMPTY, OCCUPIED = range(3)  # what a scan shows of a place

# A point is off the map if it is further from every wall than the largest of these three.
_LEAST_TOLERANCE = 0.08  # m
_TOLERANCE_SPREADS = 2.5  # times the spread of the walls' own points
_TOLERANCE_NOISES = 3.5  # times the LIDAR's noise
_MOST_RELIEF = 0.03  # m less, where the map's walls are too thick
_TOLERANCE_GROWTH = 0.004  # m more for each metre of range, for what is left of the yaw's error
_FREE_MARGIN = 0.02  # m more, on average, for a run that stands in front of all beside it
_JOINED_MARGIN = 0.1  # m more, somewhere, for one that runs into a wall and may be a bulge of it
_GAP = 0.13  # m between neighbours of a run; two cars' boxes are never nearer than 0.18 m
_GAP_BEAMS = 1.5  # beam spacings more
_LONGEST = 0.85  # m from end to end. A longer run is split, as no car or box is so long
_THINNEST = 0.1  # m: a lone point is a stray if something this wide would have met three beams
_OCCLUDER_LEAD = 0.06  # m by which the next beam is shorter, if it has met something in front
_WALL_SLACK = 0.12  # m that a corner of the map may be out, for a line of sight
_LEAST_RADIUS = 0.05  # m
_PAST = 0.08  # m beyond a place that a beam must reach to show it empty
_USABLE_RANGE = 0.9  # of the LIDAR's


@kernel(allocates=False)
def detect(
    known: Knowledge, sensor: Sensor, scan: Array, fit: Any, points: Array, detections: Array
) -> int:
    """Fill `points` (beams, 4) and `detections` (DETECTION), and return how many of those there
    are.

    `fit` (FIT) tells how far the walls' points lie from the map's walls.
    """
    lidar = known.lidar
    tolerance = max(
        _LEAST_TOLERANCE, _TOLERANCE_SPREADS * fit.spread, _TOLERANCE_NOISES * lidar.noise
    )
    tolerance += max(fit.bias, -_MOST_RELIEF)
    total = _unmapped_points(known, sensor, scan, tolerance, points)
    count = first = 0
    was_split = False
    for stop in range(1, total + 1):
        is_joined = stop < total and _are_neighbours(lidar, scan, points[stop - 1], points[stop])
        is_split = is_joined and _apart(points[first], points[stop]) > _LONGEST
        if is_joined and not is_split:
            continue
        if count < len(detections):
            found = detections[count]
            found.first = first
            found.stop = stop
            found.is_piece = was_split or is_split
            found.is_taken = False
            _describe(lidar, sensor, scan, points[first:stop], found)
            count += _is_object(known, sensor, scan, tolerance, points[first:stop], found)
        first = stop
        was_split = is_split
    return count


@kernel(allocates=False)
def _unmapped_points(
    known: Knowledge, sensor: Sensor, scan: Array, tolerance: float, points: Array
) -> int:
    """Write the points that lie clear of the map's walls, and return how many there are."""
    lidar = known.lidar
    metres = known.distances.metres
    at = known.distances.placement
    # Most points lie on a wall, which the nearest cell shows. So that test works in cells.
    dx, dy = sensor.x - at.x, sensor.y - at.y
    own_column = (dx * at.cos + dy * at.sin) / at.resolution
    own_row = (dy * at.cos - dx * at.sin) / at.resolution
    cos = (sensor.cos * at.cos + sensor.sin * at.sin) / at.resolution
    sin = (sensor.sin * at.cos - sensor.cos * at.sin) / at.resolution
    count = 0
    for beam in range(len(scan)):
        distance = scan[beam]
        ahead, left = distance * lidar.directions[beam, 0], distance * lidar.directions[beam, 1]
        column = own_column + ahead * cos - left * sin
        row = own_row + ahead * sin + left * cos
        if not (0.0 <= row < metres.shape[0] and 0.0 <= column < metres.shape[1]):
            continue
        if metres[np.uint32(row), np.uint32(column)] < tolerance - 0.5 * at.resolution:
            continue
        if is_return(lidar, distance) and distance < MAX_RANGE:
            along_x, along_y = beam_direction(lidar, sensor, beam)
            x, y = sensor.x + distance * along_x, sensor.y + distance * along_y
            clearance = wall_distance(known.distances, x, y)[0] - _TOLERANCE_GROWTH * distance
            if clearance > tolerance:
                points[count, 0], points[count, 1] = x, y
                points[count, BEAM] = beam
                points[count, CLEARANCE] = clearance
                count += 1
    return count


@kernel(allocates=False, inline=True)
def _apart(a: Array, b: Array) -> float:
    return math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2)


@kernel(allocates=False, inline=True)
def _gap(lidar: Lidar, distance: float) -> float:
    return _GAP + _GAP_BEAMS * lidar.spacing * distance


@kernel(allocates=False, inline=True)
def _are_neighbours(lidar: Lidar, scan: Array, a: Array, b: Array) -> bool:
    return _apart(a, b) < _gap(lidar, scan[int(a[BEAM])])


@kernel(allocates=False, inline=True)
def _step_past(lidar: Lidar, scan: Array, end: Array, direction: int) -> float:
    """How much longer the next beam past an `end` of a run is. -inf at the edge of the view."""
    beam = int(end[BEAM])
    for other in (beam + direction, beam + 2 * direction):  # the first may have been dropped
        if not 0 <= other < len(scan):
            return -math.inf
        if is_return(lidar, scan[other]):
            return scan[other] - scan[beam]
    return math.inf


@kernel(allocates=False)
def _describe(lidar: Lidar, sensor: Sensor, scan: Array, run: Array, found: Any) -> None:
    """Measure a run of points.

    The chord between its ends is a side of a square if the run is flat, and the diagonal if it
    bulges by half the chord. So the centre lies behind the chord by half of it, less the bulge.
    """
    a, b = run[0], run[-1]
    x = y = twice_area = 0.0
    for i in range(len(run)):
        x += run[i, 0] / len(run)
        y += run[i, 1] / len(run)
        if i:
            twice_area += (run[i, 0] - a[0]) * (run[i - 1, 1] - a[1])
            twice_area -= (run[i, 1] - a[1]) * (run[i - 1, 0] - a[0])
    found.x, found.y = x, y
    found.distance = max(math.sqrt((x - sensor.x) ** 2 + (y - sensor.y) ** 2), 1e-6)
    nearer = min(scan[int(a[BEAM])], scan[int(b[BEAM])], found.distance)
    found.width = 2.0 * nearer * math.sin(0.5 * (b[BEAM] - a[BEAM]) * lidar.spacing)
    steps = _step_past(lidar, scan, a, -1), _step_past(lidar, scan, b, 1)
    found.is_cut = found.is_piece or min(steps) < -_OCCLUDER_LEAD - 2.0 * lidar.noise
    for end, step in ((a, steps[0]), (b, steps[1])):
        if abs(step) < _OCCLUDER_LEAD + 2.0 * lidar.noise:  # it goes on, too near a wall to count
            found.width += min(end[CLEARANCE], _GAP)

    chord = _apart(a, b)
    half = 0.5 * (chord + min(lidar.spacing * found.distance, _GAP))  # edges lie between beams
    away_x, away_y = (x - sensor.x) / found.distance, (y - sensor.y) / found.distance
    depth = half
    if len(run) > 2 and chord > _THINNEST:
        away_x, away_y = (b[1] - a[1]) / chord, (a[0] - b[0]) / chord
        depth = 0.0 if found.is_piece else half - min(max(twice_area / chord, 0.0), half)
    found.centre_x = 0.5 * (a[0] + b[0]) + depth * away_x
    found.centre_y = 0.5 * (a[1] + b[1]) + depth * away_y
    found.radius = max(math.sqrt(half * half + depth * depth), _LEAST_RADIUS)


@kernel(allocates=False)
def _is_object(
    known: Knowledge, sensor: Sensor, scan: Array, tolerance: float, run: Array, found: Any
) -> bool:
    """Whether a run is neither a stray, nor a wall that is out of place, nor behind a wall."""
    lidar = known.lidar
    if len(run) == 1 and 3.0 * lidar.spacing * found.distance < _THINNEST:
        return False
    mean = peak = 0.0
    for i in range(len(run)):
        mean += run[i, CLEARANCE] / len(run)
        peak = max(peak, run[i, CLEARANCE])
    before, after = _step_past(lidar, scan, run[0], -1), _step_past(lidar, scan, run[-1], 1)
    # The points of a wall seen edge on also lie far apart, but each has a nearer neighbour.
    stands_free = (
        min(before, after) > _gap(lidar, found.distance) and mean > tolerance + _FREE_MARGIN
    )
    if not (stands_free or peak > tolerance + _JOINED_MARGIN):
        return False
    bearing = math.atan2(found.y - sensor.y, found.x - sensor.x)
    reach = on_stack(1, np.float32)
    for side in (0.0, -1.0, 1.0):
        turn = side * (_WALL_SLACK + 0.5 * found.width) / found.distance
        cast_scan(known.ray, sensor.x, sensor.y, bearing + turn, reach)
        if reach[0] > found.distance - _WALL_SLACK:
            return True
    return False


@kernel(allocates=False)
def look_at(lidar: Lidar, sensor: Sensor, scan: Array, x: float, y: float, radius: float) -> int:
    """HIDDEN, EMPTY or OCCUPIED: what the beams within `radius` of a point show of it."""
    distance = math.sqrt((x - sensor.x) ** 2 + (y - sensor.y) ** 2)
    if not radius < distance < min(_USABLE_RANGE * lidar.max_range, MAX_RANGE):
        return HIDDEN
    bearing = wrap(math.atan2(y - sensor.y, x - sensor.x) - sensor.yaw, math.tau)
    middle = (bearing + 0.5 * lidar.fov) / lidar.spacing
    half = radius / distance / lidar.spacing
    if half < 0.5 or middle - half < 0.0 or middle + half > len(scan) - 1:
        return HIDDEN  # it may lie between two beams, or outside the view
    verdict = HIDDEN
    for beam in range(math.ceil(middle - half), int(middle + half) + 1):
        if scan[beam] > distance + _PAST:
            verdict = EMPTY if verdict == HIDDEN else verdict
        elif scan[beam] > distance - 2.0 * radius - _PAST:
            verdict = OCCUPIED
        elif scan[beam] > 0.0:
            return HIDDEN
    return verdict
