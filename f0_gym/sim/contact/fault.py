"""Which of two cars that touch is to blame. docs/rules.md states the rule."""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.sim.state import TRAIL_POINTS, World, frame_of
from f0_gym.support.arrays import Record
from f0_gym.track.frame import locate

_TRAIL_PERIOD = 0.25  # s between the points of a trail, whose oldest is so 0.75 to 1 s old
_WRONG_WAY = 0.3  # m/s against the direction of the race


@kernel(allocates=False, inline=True)
def extend_trail(car: Record, now: float) -> None:
    point = int(now / _TRAIL_PERIOD) % TRAIL_POINTS
    car.contact.trail[point, 0], car.contact.trail[point, 1] = car.x, car.y


@kernel(allocates=False)
def forget_contacts(car: Record) -> None:
    """For a car that has just been put where it is."""
    contact = car.contact
    contact.last_touch = contact.rival_time = -math.inf
    contact.impact = contact.pushed = 0.0
    contact.rival = contact.blamed = -1
    contact.crashed = contact.faced_forward = False
    for point in range(TRAIL_POINTS):
        contact.trail[point, 0], contact.trail[point, 1] = car.x, car.y


@kernel(allocates=False)
def find_fault(world: World, race: int, i: int, j: int) -> int:
    """The car, `i` or `j`, that is to blame for their meeting now."""
    state = world.races[race]
    track = world.tracks[state.track]
    a, b = world.cars[race, i], world.cars[race, j]
    faster = a if abs(a.speed) > abs(b.speed) else b
    heading = faster.heading if track.length > 0.0 else faster.yaw
    a_speed = a.speed * math.cos(a.yaw + a.slip - heading)
    b_speed = b.speed * math.cos(b.yaw + b.slip - heading)
    if min(a_speed, b_speed) < -_WRONG_WAY:
        return i if a_speed < b_speed else j

    a_was, a_is = _sideways(track, a, state.time, heading)
    b_was, b_is = _sideways(track, b, state.time, heading)
    lead = (a.x - b.x) * math.cos(heading) + (a.y - b.y) * math.sin(heading)
    length = (world.setups[race, i].length + world.setups[race, j].length) / 2
    width = (world.setups[race, i].width + world.setups[race, j].width) / 2
    if abs(a_was - b_was) < width and abs(lead) > length / 2:  # in line: the one behind
        return j if lead > 0.0 else i
    toward_b = math.copysign(1.0, b_was - a_was)
    a_closed = toward_b * (a_is - a_was)
    b_closed = toward_b * (b_was - b_is)
    return i if (a_closed, a_speed) > (b_closed, b_speed) else j


@kernel(allocates=False)
def _sideways(track: Record, car: Record, now: float, heading: float) -> tuple[float, float]:
    """How far to the left a car was at the oldest point of its trail, and how far it is now."""
    point = (int(now / _TRAIL_PERIOD) + 1) % TRAIL_POINTS
    x, y = car.contact.trail[point, 0], car.contact.trail[point, 1]
    if track.length > 0.0:
        return locate(frame_of(track), x, y)[1], locate(frame_of(track), car.x, car.y)[1]
    cos, sin = math.cos(heading), math.sin(heading)
    return y * cos - x * sin, car.y * cos - car.x * sin
