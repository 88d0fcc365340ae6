"""Correct the car's pose by fitting its scan to the map.

At 6 m, a yaw that is 0.02 rad off moves a wall by the width of a car's box. So each scan is first
fitted to the walls, by Gauss-Newton steps on the distances of its points from them, with Cauchy
weights that let it ignore what is not on the map.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from f0_agents.perception.knowledge import Knowledge, Lidar
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, ClearanceField, kernel

# What the last fit leaves for the next.
FIT = np.dtype(
    [
        ("x", "f8"),  # m to add to the given pose
        ("y", "f8"),
        ("yaw", "f8"),  # rad
        ("spread", "f8"),  # m, the root mean square distance of the walls' points from the map's
    ]
)
MAX_RANGE = 15.0  # m; points further off are too coarse to use
_NO_RETURN = 0.999  # of the LIDAR's range, from which a beam is taken to have met nothing
_POINTS = 90  # of a scan that are fitted, roughly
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
def fit_scan(known: Knowledge, scan: Array, pose: Array, elapsed: float, fit: Any) -> bool:
    """Update the `fit` (FIT) of a scan taken at about `pose`.

    False if the scan fits nowhere near.
    """
    kept = math.exp(-elapsed / _CORRECTION_TIME)
    fit.x *= kept
    fit.y *= kept
    fit.yaw *= kept
    prior = fit.x, fit.y, fit.yaw
    stiffness = _POSITION_CHANGE**-2, _POSITION_CHANGE**-2, _YAW_CHANGE**-2
    equations = on_stack(12, np.float64).reshape(3, 4)
    share = spread = 0.0
    for _ in range(_MOST_STEPS):
        x, y = pose[0] + fit.x, pose[1] + fit.y
        share, spread = _normal_equations(known, scan, x, y, pose[2] + fit.yaw, equations)
        for axis, value in enumerate((fit.x, fit.y, fit.yaw)):
            equations[axis, axis] += stiffness[axis]
            equations[axis, 3] += stiffness[axis] * (prior[axis] - value)
        dx, dy, turn = _solve(equations)
        fit.x += dx
        fit.y += dy
        fit.yaw += turn
        if dx * dx + dy * dy + (_LEVER * turn) ** 2 < _SETTLED**2:
            break
    if share < _LEAST_INLIERS:
        fit.x = fit.y = fit.yaw = 0.0
        return False
    fit.spread += _SPREAD_GAIN * (spread - fit.spread)
    return True


@kernel(allocates=False)
def _normal_equations(
    known: Knowledge, scan: Array, x: float, y: float, yaw: float, equations: Array
) -> tuple[float, float]:
    """Fill `equations` (3, 4) for a step from this pose. Returns the inliers' share and spread."""
    lidar = known.lidar
    sensor = mount(lidar, x, y, yaw)
    for i, j in np.ndindex(3, 4):
        equations[i, j] = 0.0
    points = inliers = 0
    squares = 0.0
    for beam in range(0, len(scan), max(len(scan) // _POINTS, 1)):
        if not (is_return(lidar, scan[beam]) and scan[beam] < MAX_RANGE):
            continue
        cos, sin = beam_direction(lidar, sensor, beam)
        point_x, point_y = sensor.x + scan[beam] * cos, sensor.y + scan[beam] * sin
        distance, by_x, by_y = wall_distance(known.distances, point_x, point_y)
        if by_x * cos + by_y * sin > _FACING_AWAY:  # the point has gone through a thin wall
            distance += known.distances.placement.resolution
        points += 1
        if abs(distance) < _INLIER:
            inliers += 1
            squares += distance * distance
        weight = _POINT_ERROR**-2 / (1.0 + distance * distance * _OUTLIER_SCALE**-2)
        terms = by_x, by_y, by_y * (point_x - x) - by_x * (point_y - y), -distance
        for i in range(3):
            for j in range(4):
                equations[i, j] += weight * terms[i] * terms[j]
    if points < _FEW_POINTS:
        for i, j in np.ndindex(3, 4):
            equations[i, j] = 0.0
        return 1.0, 0.0
    return inliers / points, math.sqrt(squares / max(inliers, 1))


@kernel(allocates=False, inline=True)
def _solve(equations: Array) -> tuple[float, float, float]:
    """Gauss-Jordan elimination in place. The matrix is positive definite, so it needs no pivots."""
    for pivot in range(3):
        for row in range(3):
            if row != pivot:
                factor = equations[row, pivot] / equations[pivot, pivot]
                for column in range(4):
                    equations[row, column] -= factor * equations[pivot, column]
    return (
        equations[0, 3] / equations[0, 0],
        equations[1, 3] / equations[1, 1],
        equations[2, 3] / equations[2, 2],
    )
