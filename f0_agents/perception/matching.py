"""Correct the car's pose by fitting its scan to the map.

At 6 m, a yaw that is 0.02 rad off moves a wall by the width of a car's box. So each scan is first
fitted to the walls, by Gauss-Newton steps on the distances of its points from them, with Cauchy
weights that let it ignore what is not on the map. The fit also finds how much too thick the map's
walls are, which would otherwise pull the pose toward the wall ahead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from f0_agents.perception.knowledge import Lidar
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, ClearanceField, kernel

# What the last fit leaves for the next.
FIT = np.dtype(
    [
        ("x", "f8"),  # m to add to the given pose
        ("y", "f8"),
        ("yaw", "f8"),  # rad
        ("bias", "f8"),  # m by which the walls stand in front of the map's, on average
        ("spread", "f8"),  # m, the root mean square distance of the walls' points from the map's
        ("given_x", "f8"),  # m, the pose that was given
        ("given_y", "f8"),
        ("speed", "f8"),  # m/s forward, or NaN if unknown
    ]
)
MAX_RANGE = 15.0  # m; points further off are too coarse to use
_NO_RETURN = 0.999  # of the LIDAR's range, from which a beam is taken to have met nothing
_FEW_POINTS = 12  # with fewer, as in an open hall, the given pose is trusted
_FACING_AWAY = 0.5  # the cosine between a beam and the normal of a wall's back
_MOST_STEPS = 6
_SETTLED = 0.01  # m that a step moves a point at _LEVER, below which it is the last
_LEVER = 3.0  # m
_POINT_ERROR = 0.06  # m; more than the noise, as neighbours share the map's errors
_OUTLIER_SCALE = 0.08  # m from a wall at which a point has half its weight
_INLIER = 0.15  # m
_LEAST_INLIERS = 0.4  # of the points. With fewer the pose is lost, and the scan is not used
_POSITION_CHANGE = 0.03  # m by which the given pose's error may change from a scan to the next
_YAW_CHANGE = 0.02  # rad
_BIAS_CHANGE = 0.004  # m
_MOST_BIAS = 0.08  # m
_MOST_JITTER = 0.15  # m by which a pose may differ from the wheels' in a step, short of a jump
_UNKNOWNS = 4  # x, y, yaw and bias
_COEFFICIENTS = _UNKNOWNS * (_UNKNOWNS + 1)
_CORRECTION_TIME = 0.5  # s in which a correction fades where the walls do not show it
_SPREAD_GAIN = 0.3  # of a change in the spread that is taken over with each scan


class Sensor(NamedTuple):
    """Where the LIDAR is."""

    x: float  # m
    y: float
    yaw: float  # rad
    cos: float
    sin: float


@kernel(allocates=False, inline=True)
def mount(lidar: Lidar, x: float, y: float, yaw: float) -> Sensor:
    """The sensor of a car at this pose."""
    cos, sin = math.cos(yaw), math.sin(yaw)
    return Sensor(x + lidar.offset * cos, y + lidar.offset * sin, yaw, cos, sin)


@kernel(allocates=False, inline=True)
def beam_direction(lidar: Lidar, sensor: Sensor, beam: int) -> tuple[float, float]:
    """A beam's cosine and sine in the world."""
    ahead, left = lidar.directions[beam, 0], lidar.directions[beam, 1]
    return ahead * sensor.cos - left * sensor.sin, ahead * sensor.sin + left * sensor.cos


@kernel(allocates=False, inline=True)
def is_return(lidar: Lidar, distance: float) -> bool:
    """Whether a beam met something. False for NaN."""
    return 0.0 < distance < _NO_RETURN * lidar.max_range


@kernel(allocates=False, inline=True)
def wall_distance(field: ClearanceField, x: float, y: float) -> tuple[float, float, float]:
    """The signed distance to the walls, interpolated, and its gradient. All are 0 off the map."""
    at = field.placement
    per_metre = 1.0 / at.resolution
    column = ((x - at.x) * at.cos + (y - at.y) * at.sin) * per_metre - 0.5
    row = ((y - at.y) * at.cos - (x - at.x) * at.sin) * per_metre - 0.5
    metres = field.metres
    if not (0.0 <= row < metres.shape[0] - 1 and 0.0 <= column < metres.shape[1] - 1):
        return 0.0, 0.0, 0.0
    i, j = int(row), int(column)
    u, v = column - j, row - i
    low_slope = metres[i, j + 1] - metres[i, j]
    high_slope = metres[i + 1, j + 1] - metres[i + 1, j]
    low = metres[i, j] + u * low_slope
    high = metres[i + 1, j] + u * high_slope
    by_column = (low_slope + v * (high_slope - low_slope)) * per_metre
    by_row = (high - low) * per_metre
    distance = low + v * (high - low)
    return distance, by_column * at.cos - by_row * at.sin, by_column * at.sin + by_row * at.cos


@kernel(allocates=False)
def carry_over(pose: Array, speed: float, elapsed: float, fit: Any) -> None:
    """Bring a `fit` (FIT) forward to a new given `pose`, at which the wheels measure `speed`.

    Along a corridor the walls do not show the pose's error, but the wheels show how it changes.
    """
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    moved = (pose[0] - fit.given_x) * cos + (pose[1] - fit.given_y) * sin
    jitter = moved - 0.5 * (speed + fit.speed) * elapsed
    if abs(jitter) < _MOST_JITTER:  # false for NaN
        fit.x -= jitter * cos
        fit.y -= jitter * sin
    kept = math.exp(-elapsed / _CORRECTION_TIME)
    fit.x *= kept
    fit.y *= kept
    fit.yaw *= kept
    fit.given_x, fit.given_y = pose[0], pose[1]
    fit.speed = speed


@kernel(allocates=False)
def fit_scan(lidar: Lidar, walls: ClearanceField, scan: Array, pose: Array, fit: Any) -> bool:
    """Update the `fit` of a scan taken at about `pose`. False if the scan fits nowhere near."""
    prior = fit.x, fit.y, fit.yaw, fit.bias
    changes = _POSITION_CHANGE, _POSITION_CHANGE, _YAW_CHANGE, _BIAS_CHANGE
    equations = on_stack(_COEFFICIENTS, np.float64).reshape(_UNKNOWNS, _UNKNOWNS + 1)
    share = spread = 0.0
    for _ in range(_MOST_STEPS):
        share, spread = _normal_equations(lidar, walls, scan, pose, fit, equations)
        for i, value in enumerate((fit.x, fit.y, fit.yaw, fit.bias)):
            equations[i, i] += changes[i] ** -2
            equations[i, -1] += changes[i] ** -2 * (prior[i] - value)
        _solve(equations)
        dx, dy, turn = equations[0, -1], equations[1, -1], equations[2, -1]
        fit.x += dx
        fit.y += dy
        fit.yaw += turn
        fit.bias = min(max(fit.bias + equations[3, -1], -_MOST_BIAS), _MOST_BIAS)
        if dx * dx + dy * dy + (_LEVER * turn) ** 2 < _SETTLED**2:
            break
    if share < _LEAST_INLIERS:
        fit.x = fit.y = fit.yaw = 0.0
        fit.bias = prior[3]
        return False
    fit.spread += _SPREAD_GAIN * (spread - fit.spread)
    return True


@kernel(allocates=False)
def _normal_equations(
    lidar: Lidar, walls: ClearanceField, scan: Array, pose: Array, fit: Any, equations: Array
) -> tuple[float, float]:
    """Fill `equations` (4, 5) for a step from this fit. Returns the inliers' share and spread."""
    x, y = pose[0] + fit.x, pose[1] + fit.y
    sensor = mount(lidar, x, y, pose[2] + fit.yaw)
    equations.fill(0.0)
    points = inliers = 0
    squares = 0.0
    for beam in range(0, len(scan), lidar.fit_stride):
        if not (is_return(lidar, scan[beam]) and scan[beam] < MAX_RANGE):
            continue
        cos, sin = beam_direction(lidar, sensor, beam)
        point_x, point_y = sensor.x + scan[beam] * cos, sensor.y + scan[beam] * sin
        distance, by_x, by_y = wall_distance(walls, point_x, point_y)
        if by_x * cos + by_y * sin > _FACING_AWAY:  # the point has gone through a thin wall
            distance = -abs(distance) - walls.placement.resolution
            by_x, by_y = -by_x, -by_y
        distance -= fit.bias
        points += 1
        if abs(distance) < _INLIER:
            inliers += 1
            squares += distance * distance
        weight = _POINT_ERROR**-2 / (1.0 + distance * distance * _OUTLIER_SCALE**-2)
        terms = by_x, by_y, by_y * (point_x - x) - by_x * (point_y - y), -1.0, -distance
        for i in range(_UNKNOWNS):
            for j in range(_UNKNOWNS + 1):
                equations[i, j] += weight * terms[i] * terms[j]
    if points < _FEW_POINTS:
        equations.fill(0.0)
        return 1.0, 0.0
    return inliers / points, math.sqrt(squares / max(inliers, 1))


@kernel(allocates=False)
def _solve(equations: Array) -> None:
    """Gauss-Jordan elimination, which leaves the solution in the last column.

    The matrix is positive definite, so no rows need to be swapped.
    """
    for pivot in range(_UNKNOWNS):
        scale = 1.0 / equations[pivot, pivot]
        for column in range(_UNKNOWNS + 1):
            equations[pivot, column] *= scale
        for row in range(_UNKNOWNS):
            factor = 0.0 if row == pivot else equations[row, pivot]
            for column in range(_UNKNOWNS + 1):
                equations[row, column] -= factor * equations[pivot, column]
