"""What is remembered of each thing that is not on the map, and how a detection adds to it."""

import math
from typing import Any

import numpy as np

from f0_agents.perception import motion
from f0_agents.perception.knowledge import Knowledge, Shape
from f0_agents.perception.matching import Sensor
from f0_agents.perception.motion import ACCELERATION, COURSE, SPEED, STATES, X, Y
from f0_gym.toolkit import Array, kernel

OBJECT = np.dtype(
    [
        # As something that may move.
        ("state", "f8", (STATES,)),
        ("covariance", "f8", (STATES, STATES)),
        ("s", "f8"),  # m along the raceline
        ("pace", "f8"),  # the share of the raceline's speed that it had when last seen
        # As something still.
        ("x", "f8"),  # m
        ("y", "f8"),
        ("radius", "f8"),  # m
        ("weight", "f8"),  # 1/m², of those three
        ("origin_x", "f8"),  # m, where it was first seen
        ("origin_y", "f8"),
        # The evidence for either.
        ("evidence", "f8"),  # that it exists; a clear view adds 1
        ("whole_views", "i8"),  # in which none of it was hidden
        # Views in which it was too wide for a car, less those in which it was not.
        ("excess", "i8"),
        ("unseen", "f8"),  # s since it was last detected
        ("missed", "f8"),  # s since then for which its place was seen empty
        ("stood", "f8"),  # s for which it has not moved
        ("has_moved", "?"),
        ("is_on_grid", "?"),  # whether it stood near us at the start
        ("is_parked", "?"),  # whether it is held in place while unseen
        ("row", "i8"),  # in `opponents`, or -1
    ],
    align=True,
)
_CONFIRMED = 1.75  # evidence: two clear views, or three faint ones
_CLEAR_VIEW = 3  # points
_FAINT_EVIDENCE = 0.6

# The standard deviation of a measured position.
_ERROR = 0.012  # m
_ERROR_GROWTH = 0.0015  # m more for each metre of range
_BODY_ERROR = 0.02  # m more for a whole body, whose fit depends on its heading
_CUT_ERROR = 0.5  # radii more if some of it is hidden
_SHAPE_ERROR = 0.15  # radii more for a thing of unknown shape
_BOX_DEPTH = 0.42  # sides from the mean of a square's visible points to its centre, within 20%
_EXTREME_NOISES = 1.5  # by which the outermost of a face's points lies outside it

_WIDTH_SLACK = 0.02  # m by which a car may look wider than it is
_MOST_EXCESS = 6
_LARGE = 2  # of excess
_MOST_WEIGHT = 0.01**-2  # so that a box that is nudged is followed
_CUT_WEIGHT = 0.05  # of a whole view's
_MOVE = 0.15  # m, and
_MOVE_RADII = 1.5  # radii: further than a still thing seems to move as the view of it changes
_HIDDEN_RADIUS = 0.25  # m that a thing may have if some of it is hidden
_STANDING = 0.4  # m/s
_SIGNIFICANT = 2.5  # standard deviations
_SETTLING_TIME = 0.25  # s standing, after which what is too large for a car is an obstacle again
_PARKED_SPEED_ERROR = 0.3  # m/s


@kernel(allocates=False, inline=True)
def is_confirmed(item: Any) -> bool:
    return item.evidence >= _CONFIRMED


@kernel(allocates=False, inline=True)
def is_large(item: Any) -> bool:
    """Whether it is wider than what scans show of a car."""
    return item.excess >= _LARGE


@kernel(allocates=False, inline=True)
def has_speed(item: Any) -> bool:
    """Whether its speed is more than noise."""
    error = math.sqrt(item.covariance[SPEED, SPEED])
    return abs(item.state[SPEED]) > max(_STANDING, _SIGNIFICANT * error)


@kernel(allocates=False, inline=True)
def is_too_wide(shape: Shape, found: Any) -> bool:
    return found.is_piece or found.width > 2.0 * shape.seen_radius + _WIDTH_SLACK


@kernel(allocates=False)
def measure(
    known: Knowledge, sensor: Sensor, points: Array, found: Any, course: float
) -> tuple[float, float, float]:
    """The middle of what was `found`, as a car on this `course`, and the error of that point."""
    shape, lidar = known.shape, known.lidar
    count = found.stop - found.first
    between_beams = min(lidar.spacing * found.distance, 2.0 * shape.seen_radius)
    variance = (_ERROR + _ERROR_GROWTH * found.distance) ** 2
    variance += lidar.noise**2 / count + between_beams**2 / 12.0
    if found.is_cut:
        variance += (_CUT_ERROR * max(shape.seen_radius, found.radius)) ** 2
    if is_too_wide(shape, found):
        variance += (_SHAPE_ERROR * found.radius) ** 2
        return found.centre_x, found.centre_y, math.sqrt(variance)
    if shape.box > 0.0:
        depth = _BOX_DEPTH * shape.box / found.distance
        x, y = found.x + depth * (found.x - sensor.x), found.y + depth * (found.y - sensor.y)
        return x, y, math.sqrt(variance)
    x, y = _fit_body(known, sensor, points[found.first : found.stop], course)
    return x, y, math.sqrt(variance + _BODY_ERROR**2 + (shape.half_width / count) ** 2)


@kernel(allocates=False)
def _fit_body(known: Knowledge, sensor: Sensor, run: Array, course: float) -> tuple[float, float]:
    """The centre of a body on this `course` whose near faces pass through a run of points."""
    x, y = sensor.x, sensor.y
    cos, sin = math.cos(course), math.sin(course)
    shape = known.shape
    for axis_x, axis_y, half in ((cos, sin, shape.half_length), (-sin, cos, shape.half_width)):
        least, most = math.inf, -math.inf
        for i in range(len(run)):
            along = (run[i, 0] - sensor.x) * axis_x + (run[i, 1] - sensor.y) * axis_y
            least, most = min(least, along), max(most, along)
        centre = 0.5 * (least + most)
        spare = half - 0.5 * (most - least) + _EXTREME_NOISES * known.lidar.noise
        if least * most > 0.0 and spare > 0.0:  # one face is toward us, and the rest behind it
            centre += math.copysign(spare, centre)
        x += centre * axis_x
        y += centre * axis_y
    return x, y


@kernel(allocates=False)
def begin(known: Knowledge, sensor: Sensor, points: Array, found: Any, item: Any) -> None:
    """Make `item` a new object, from its first detection."""
    motion.start(known.line, found.x, found.y, 0.0, sensor.yaw, item)
    x, y, error = measure(known, sensor, points, found, item.state[COURSE])
    motion.start(known.line, x, y, error, sensor.yaw, item)
    item.origin_x, item.origin_y = found.centre_x, found.centre_y
    item.x = item.y = item.radius = item.weight = item.evidence = item.stood = 0.0
    item.whole_views = item.excess = 0
    item.has_moved = item.is_on_grid = item.is_parked = False
    item.row = -1
    _count_view(known.shape, found, item)
    _average_shape(found, error, item)


@kernel(allocates=False)
def observe(known: Knowledge, sensor: Sensor, points: Array, found: Any, item: Any) -> None:
    """Add a detection to what is known of `item`."""
    x, y, error = measure(known, sensor, points, found, item.state[COURSE])
    course = item.state[COURSE]
    motion.correct(x, y, error, item)
    is_moving = has_speed(item)
    if not is_moving and abs(item.state[SPEED]) < _STANDING:
        item.state[COURSE] = course  # noise would turn a standing car
    item.stood = 0.0 if is_moving else item.stood + item.unseen
    item.is_parked = False
    _count_view(known.shape, found, item)
    travelled = math.hypot(found.centre_x - item.origin_x, found.centre_y - item.origin_y)
    if is_moving and not found.is_piece:
        radius = max(item.radius, found.radius, _HIDDEN_RADIUS if found.is_cut else 0.0)
        item.has_moved |= travelled > _MOVE + _MOVE_RADII * radius
    if item.has_moved and is_large(item) and item.stood > _SETTLING_TIME:
        item.has_moved = False
        item.origin_x, item.origin_y = found.centre_x, found.centre_y
    if item.has_moved:
        item.weight = 0.0
    _average_shape(found, error, item)


@kernel(allocates=False, inline=True)
def _count_view(shape: Shape, found: Any, item: Any) -> None:
    item.unseen = item.missed = 0.0
    item.evidence += 1.0 if found.stop - found.first >= _CLEAR_VIEW else _FAINT_EVIDENCE
    item.whole_views += not found.is_cut
    if is_too_wide(shape, found):
        item.excess = min(item.excess + _LARGE, _MOST_EXCESS)
    elif not found.is_cut and found.stop - found.first >= _CLEAR_VIEW:
        item.excess = max(item.excess - 1, 0)


@kernel(allocates=False, inline=True)
def _average_shape(found: Any, error: float, item: Any) -> None:
    """A view that shows less than is already known counts for little."""
    weight = error**-2
    if found.is_cut and found.radius < item.radius:
        weight *= _CUT_WEIGHT
    item.weight = min(item.weight, _MOST_WEIGHT) + weight
    share = weight / item.weight
    item.x += share * (found.centre_x - item.x)
    item.y += share * (found.centre_y - item.y)
    item.radius += share * (found.radius - item.radius)


@kernel(allocates=False)
def park(item: Any) -> None:
    """Hold a still object in its place while it is unseen."""
    item.is_parked = True
    item.state[SPEED] = item.state[ACCELERATION] = 0.0
    for i in range(STATES):
        for j in range(STATES):
            if i != j:
                item.covariance[i, j] = 0.0
    item.covariance[SPEED, SPEED] = _PARKED_SPEED_ERROR**2
    if is_large(item):
        item.state[X], item.state[Y] = item.x, item.y
    item.origin_x, item.origin_y = item.x, item.y
