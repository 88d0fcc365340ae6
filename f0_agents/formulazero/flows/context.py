"""A flow's input: 100 beams as shares of 30 m, and the speed as a share of 20 m/s."""

import math

from f0_agents.formulazero.flows.flow import CONTEXT
from f0_gym import LidarParams
from f0_gym.toolkit import Array, Box, Scanner, cast_scan, kernel, occlude_scan

X, Y, YAW, SPEED, ON_TRACK = range(5)  # the columns of an observation's `opponents`
FLOW_LIDAR = LidarParams(beams=CONTEXT - 1)
_FULL_RANGE = FLOW_LIDAR.max_range  # m
_FULL_SPEED = 20.0  # m/s
# rad: a measured beam stands for one of the flow's if it is within half of their spacing
BEAM_TOLERANCE = 0.5 * FLOW_LIDAR.fov / FLOW_LIDAR.beams
_NO_RETURN = 0.999  # of the LIDAR's range, from which a beam is taken to have met nothing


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
            body = Box(cars[row, X], cars[row, Y], cos, sin, half_length, half_width)
            occlude_scan(scanner, x, y, yaw, body, ranges)
    for beam in range(len(ranges)):
        ranges[beam] /= _FULL_RANGE
    context[-1] = min(max(cars[index, SPEED] / _FULL_SPEED, 0.0), 1.0)


@kernel(allocates=False)
def merge_scan(scan: Array, beams: Array, max_range: float, context: Array) -> None:
    """Put measured ranges into a `context` cast from the map.

    The map stands in for missing and dropped beams.
    """
    for i in range(len(beams)):
        if 0 <= beams[i] < len(scan) and 0.0 < scan[beams[i]] < _NO_RETURN * max_range:
            context[i] = min(scan[beams[i]] / _FULL_RANGE, 1.0)
