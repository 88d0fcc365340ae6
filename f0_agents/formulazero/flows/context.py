"""A flow's input: 100 beams as shares of 30 m, and the speed as a share of 20 m/s."""

import math

import numpy as np

from f0_agents.formulazero.flows.flow import CONTEXT
from f0_gym import LidarParams
from f0_gym.toolkit import Array, Box, Scanner, cast_scan, kernel, occlude_scan

X, Y, YAW, SPEED, ON_TRACK = range(5)  # the columns of an observation's `opponents`
FLOW_LIDAR = LidarParams(beams=CONTEXT - 1)
_FULL_RANGE = FLOW_LIDAR.max_range  # m
_FULL_SPEED = 20.0  # m/s


@kernel(allocates=False)
def cast_context(
    scanner: Scanner, half_length: float, half_width: float, cars: Array, index: int, context: Array
) -> None:
    """Fill `context` for one row of `cars`, from the map and the other rows."""
    x = cars[index, X]
    y = cars[index, Y]
    yaw = cars[index, YAW]
    ranges = context[:-1]
    cast_scan(scanner, x, y, yaw, ranges)
    for row in range(len(cars)):
        if row != index and cars[row, ON_TRACK]:
            cos, sin = math.cos(cars[row, YAW]), math.sin(cars[row, YAW])
            occlude_scan(
                scanner,
                x,
                y,
                yaw,
                Box(cars[row, X], cars[row, Y], cos, sin, half_length, half_width),
                ranges,
            )
    for beam in range(len(ranges)):
        ranges[beam] /= _FULL_RANGE
    context[-1] = min(max(cars[index, SPEED] / _FULL_SPEED, 0.0), 1.0)


def match_beams(lidar: LidarParams | None) -> Array | None:
    """For each beam that a flow reads, the car's own beam in that direction, or else -1."""
    if lidar is None:
        return None
    apart = np.abs(lidar.angles - FLOW_LIDAR.angles[:, None])
    return np.where(
        apart.min(axis=1) < 0.5 * FLOW_LIDAR.fov / FLOW_LIDAR.beams, apart.argmin(axis=1), -1
    )


@kernel(allocates=False)
def merge_scan(scan: Array, beams: Array, max_range: float, context: Array) -> None:
    """Put measured ranges into a `context` cast from the map.

    The map stands in for missing and dropped beams.
    """
    for i in range(len(beams)):
        if 0 <= beams[i] < len(scan) and 0.0 < scan[beams[i]] < 0.999 * max_range:
            context[i] = min(scan[beams[i]] / _FULL_RANGE, 1.0)
