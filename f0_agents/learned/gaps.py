"""The feature `gaps`: which ways past the cars and obstacles ahead will be free when we meet them.

A network is slow to learn this geometry from positions alone. A lane is a fixed offset from the
raceline, which gives way where a wall comes nearer. Other cars keep to their lanes and speeds.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.learned.track_features import Place, metres_ahead, squash
from f0_agents.prediction.reference_line import ReferenceLine, find_row
from f0_gym.toolkit import Array, kernel

_LANES = np.array([-1.0, -0.6, -0.3, 0.0, 0.3, 0.6, 1.0])  # m to the left of the car's own
OWN_LANE = 3
# After the lanes, for the most urgent thing.
_URGENCY, _SHIFT, _SHIFT_RATE, _LEFT_SPARE, _RIGHT_SPARE, _BLOCKED = range(7, 13)
GAPS_SIZE = 13

_HORIZON = 2.0  # s; a thing's urgency grows from 0, so long before we meet it, to 1
_FURTHEST = 10.0  # m
_LEAST_CLOSING = 1.0  # m/s, so that a car of our own speed counts while it is near
_HALF_CAR = 0.33  # m, half a car's length and a little more
_SWERVE_TIME = 0.3  # s for which a car is taken to go on moving sideways
_PASSING_TIME = 0.6  # s for which the way beside a car must be free
_SAMPLES = 5  # places on that way
_TOO_LATE = 0.15  # s before a meeting, from which the far side cannot be reached
_MARGIN = 0.25  # m between bodies, from which a lane is wholly free
_WANTED = 0.18  # m between bodies, that a shift aims for
_ROOM_COST = 4.0  # m of shift that are as bad as a metre too little room
# The values that read as 0.71.
_OFFSET = 0.4  # m
_SIDEWAYS_SPEED = 0.7  # m/s


class _Thing(NamedTuple):
    """A car or an obstacle."""

    x: float  # m
    y: float
    yaw: float  # rad
    speed: float  # m/s
    half_length: float  # m
    half_width: float


@kernel(allocates=False)
def describe_gaps(
    line: ReferenceLine, own: Place, cars: Array, obstacles: Array, out: Array
) -> None:
    """Fill `out` (GAPS_SIZE,): for each lane how soon and how fully it is blocked, from 0 to 1.

    Then for the most urgent thing: its urgency, the shift to its better side, the sideways speed
    that this needs, the spare room on its left and its right, and whether both lack room.
    """
    out[:] = 0.0
    for i in range(len(cars) + len(obstacles)):
        if i < len(cars):
            car = cars[i]
            if not (car[4] > 0.0 and math.isfinite(car[2] + car[3])):
                continue
            thing = _Thing(
                car[0], car[1], car[2], car[3] / own.pace, _HALF_CAR, line.car.half_width
            )
        else:
            box = obstacles[i - len(cars)]
            thing = _Thing(box[0], box[1], 0.0, 0.0, box[2], box[2])
        if (thing.x - own.x) ** 2 + (thing.y - own.y) ** 2 < _FURTHEST**2:
            _add_thing(line, own, thing, out)


@kernel(allocates=False)
def _add_thing(line: ReferenceLine, own: Place, thing: _Thing, out: Array) -> None:
    row, offset, heading = find_row(line, thing.x, thing.y)
    gap = metres_ahead(line, row, own.row)
    reach = thing.half_length + _HALF_CAR
    along = max(thing.speed * math.cos(thing.yaw - heading), 0.0)
    time = max(gap - reach, 0.0) / max(own.speed - along, _LEAST_CLOSING)
    urgency = 1.0 - time / _HORIZON
    if gap < -reach or urgency <= 0.0:
        return
    offset += thing.speed * math.sin(thing.yaw - heading) * _SWERVE_TIME
    width = thing.half_width + line.car.half_width
    first = row + (along * time * urgency - thing.half_length) / line.spacing
    stride = (along * _PASSING_TIME + 2.0 * thing.half_length) / line.spacing / (_SAMPLES - 1)
    side = math.copysign(1.0, own.offset - offset)
    left_spare = right_spare = math.inf
    blocking = 0.0
    for sample in range(_SAMPLES):
        waypoint = line.waypoints[math.floor(first + sample * stride) % len(line.waypoints)]
        theirs = min(max(offset, waypoint.right), waypoint.left) if along > 0.0 else offset
        left_spare = min(left_spare, waypoint.left - theirs - width)
        right_spare = min(right_spare, theirs - waypoint.right - width)
        for lane in range(len(_LANES)):
            apart = min(max(own.offset + _LANES[lane], waypoint.right), waypoint.left) - theirs
            apart = side * apart if time < _TOO_LATE else abs(apart)
            share = min(max((width + _MARGIN - apart) / (0.5 * width + _MARGIN), 0.0), 1.0)
            out[lane] = max(out[lane], urgency * share)
            blocking = max(blocking, share) if lane == OWN_LANE else blocking
    weight = urgency * (0.5 + 0.5 * blocking)
    if weight > out[_URGENCY]:
        spares = left_spare, right_spare
        shift = _choose_shift(own.offset - offset, width, spares, time < _TOO_LATE)
        out[_URGENCY] = weight
        out[_SHIFT] = math.sqrt(urgency) * squash(shift, _OFFSET)
        out[_SHIFT_RATE] = squash(shift / (time + _SWERVE_TIME), _SIDEWAYS_SPEED)
        out[_LEFT_SPARE] = urgency * squash(left_spare, _OFFSET)
        out[_RIGHT_SPARE] = urgency * squash(right_spare, _OFFSET)
        out[_BLOCKED] = urgency * min(max(1.0 - max(left_spare, right_spare) / _MARGIN, 0.0), 1.0)


@kernel(allocates=False, inline=True)
def _choose_shift(
    apart: float, width: float, spares: tuple[float, float], keeps_side: bool
) -> float:
    """Metres to the left that clear a thing, for a car that is now `apart` to the left of it."""
    left = max(width + min(_WANTED, max(0.5 * spares[0], 0.0)) - apart, 0.0)
    right = max(width + min(_WANTED, max(0.5 * spares[1], 0.0)) + apart, 0.0)
    left_cost = left + _ROOM_COST * max(_MARGIN - spares[0], 0.0)
    right_cost = right + _ROOM_COST * max(_MARGIN - spares[1], 0.0)
    goes_left = apart > 0.0 if keeps_side else left_cost < right_cost
    return left if goes_left else -right
