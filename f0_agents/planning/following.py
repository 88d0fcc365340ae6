"""How fast a car may go now, behind what is on its route."""

import math

from f0_agents.control.state import CarState, Record, Tracker
from f0_agents.planning.blockers import ASIDE, LIKELY, forecast_at
from f0_agents.planning.scene import Scene
from f0_agents.prediction.routes import OFFSET
from f0_gym.toolkit import Array, kernel

PULLING_OUT = 0.5  # m more that are left behind a standing thing, to steer around it
OPENING_RATE = 3.0  # m/s slower than a car, for each metre too close
_MOVING = 1.0  # m/s
_BRAKING_SHARE = 0.7  # of the car's braking that it counts on behind another
_OVERLAP = 0.04  # m by which a route may cut an obstacle's circle, as that overstates it
_LEAST_CLOSING = 0.5  # m/s, from which the time to reach a blocker is worked out
_REACTION = 0.15  # s before the brakes bite

# For a car that does not pass.
_FOLLOWING_GAP = 0.15  # m to a car that it follows, and
_HEADWAY = 0.22  # s on top
_CHECKS = 5  # of whether a blocker is on the route
_CHECK_BEYOND = 0.3  # s past the time to reach it
_LONGEST_CHECK = 0.8  # s ahead
_BESIDE = 0.37  # m between two cars' sides, within which it drops back,
_DROPPING_BACK = 0.7  # m/s slower
_CLOSING = 3.5  # m/s at which it may go by a car that is
_NEAR_SIDE = 0.2  # m beside its route,
_CLOSING_PER_GAP = 5.0  # and m/s more for each further metre
_CROSSING_TIME = 0.8  # s ahead in which a car beside it may meet it
_CROSSING_CHECKS = 8
_CROSSING_GAP = 0.15  # m
_GIVING_WAY = 1.5  # m/s by which it then falls behind that car

# For one that does.
_REFLEX_GAP = 0.08  # m
_WAY_GAP = 0.03  # m between the route and a car's side, within which that car is in the way
_SLOWING_TIME = 0.3  # s over which a forecast's speed is read,
_SLOWING_DOUBT = 0.3  # m/s, less this
_LONGEST_MEETING = 0.4  # s ahead at which the two are compared,
_MEETING_LEAD = 0.1  # s, and this much later


@kernel(allocates=False, inline=True)
def has_passed(scene: Scene, blocker: Record) -> bool:
    """Whether a car that does not pass no longer gives way to a blocker.

    Of two slow cars abreast, one must go first.
    """
    lead = scene.length if blocker.speed > _MOVING else 0.0
    return blocker.forecast[0, LIKELY] < scene.along - lead


@kernel(allocates=False, inline=True)
def _offset_at(route: Array, place: float) -> float:
    """At a fractional row."""
    place = min(max(place, 0.0), len(route) - 1.001)
    first, second = route[int(place), OFFSET], route[int(place) + 1, OFFSET]
    return first + place % 1.0 * (second - first)


@kernel(allocates=False)
def following_speed(scene: Scene, route: Array, passed: int) -> float:
    """The most speed at which the car does not run into a blocker that is on `route`, or may be.

    The car has `passed` so many of the route's rows.
    """
    braking = _BRAKING_SHARE * scene.braking
    cap = math.inf
    for blocker in scene.blockers:
        if not blocker.is_near or has_passed(scene, blocker):
            continue
        reach = 0.5 * scene.length + blocker.half_length
        free = blocker.forecast[0, LIKELY] - scene.along - reach
        leader = max(blocker.speed, 0.0)
        meeting = max(free, 0.0) / max(scene.speed - leader, _LEAST_CLOSING)
        horizon = min(meeting + _CHECK_BEYOND, _LONGEST_CHECK)
        clear = math.inf  # m between the route and the blocker's side
        for check in range(_CHECKS):
            time = check * horizon / (_CHECKS - 1)
            along = forecast_at(blocker, LIKELY, time)
            if free < 0.0:
                along = scene.along + min(scene.speed, leader + 1.0) * time
            offset = _offset_at(route, passed + along / scene.spacing)
            clear = min(clear, abs(offset - forecast_at(blocker, ASIDE, time)))
        clear -= 0.5 * scene.width + blocker.half_width

        # Behind a car that it follows, it can stop should that car stop.
        headway = _FOLLOWING_GAP + _HEADWAY * scene.speed + PULLING_OUT * max(1.0 - leader, 0.0)
        trailing = math.sqrt(max(leader * leader + 2.0 * braking * (free - headway), 0.0))
        if not blocker.is_car:
            cap = min(cap, trailing) if clear < -_OVERLAP else cap
        elif clear < _BESIDE:
            cap = min(cap, max(trailing, leader - _DROPPING_BACK) if clear > 0.0 else trailing)
        elif free > -0.5 * reach:  # it could yet pull into the way
            closing = _CLOSING + _CLOSING_PER_GAP * max(clear - _NEAR_SIDE, 0.0)
            cap = min(
                cap, leader + math.sqrt(closing**2 + 2.0 * braking * max(free - headway, 0.0))
            )
    return cap


@kernel(allocates=False)
def reflex_speed(scene: Scene, route: Array, passed: int) -> float:
    """The most speed behind what `route` would meet as it now moves, whatever was planned."""
    cap = math.inf
    for blocker in scene.blockers:
        ahead = blocker.forecast[0, LIKELY]
        if not blocker.is_near or ahead < scene.along:
            continue
        reach = 0.5 * scene.length + blocker.half_length
        free = ahead - scene.along - reach
        slowed = (forecast_at(blocker, LIKELY, _SLOWING_TIME) - ahead) / _SLOWING_TIME
        leader = max(min(blocker.speed, slowed + _SLOWING_DOUBT), 0.0)
        meeting = max(free, 0.0) / max(scene.speed - leader, _LEAST_CLOSING)
        meeting = min(meeting, _LONGEST_MEETING) + _MEETING_LEAD
        along = max(
            ahead + leader * meeting - 0.5 * reach, scene.along + _MEETING_LEAD * scene.speed
        )
        offset = _offset_at(route, passed + along / scene.spacing)
        clear = abs(offset - forecast_at(blocker, ASIDE, meeting))
        clear -= 0.5 * scene.width + blocker.half_width
        if clear < (_WAY_GAP if blocker.is_car else -_OVERLAP):
            spare = free - _REFLEX_GAP - PULLING_OUT * max(1.0 - leader, 0.0)
            spare -= blocker.headway * scene.speed + _REACTION * max(scene.speed - leader, 0.0)
            closing = OPENING_RATE * spare
            if spare > 0.0:
                closing = math.sqrt(2.0 * _BRAKING_SHARE * scene.braking * spare)
            cap = min(cap, max(leader + closing, 0.0))
    return cap


@kernel(allocates=False)
def crossing_speed(tracker: Tracker, car: CarState, other: Array) -> float:
    """The most speed beside a car (a row of `opponents`) whose course converges with its own.

    This is judged in the world, as two cars abreast in a bend can be far apart along the line.
    """
    cos, sin = math.cos(car.yaw), math.sin(car.yaw)
    dx, dy = other[0] - car.x, other[1] - car.y
    ahead, left = dx * cos + dy * sin, dy * cos - dx * sin
    if ahead < -tracker.length or abs(left) < tracker.width or other[3] < _MOVING:
        return math.inf
    forward = other[3] * math.cos(other[2] - car.yaw)
    leftward = other[3] * math.sin(other[2] - car.yaw)
    for check in range(1, _CROSSING_CHECKS + 1):
        time = check * _CROSSING_TIME / _CROSSING_CHECKS
        is_abreast = abs(ahead + (forward - car.forward) * time) < tracker.length + _CROSSING_GAP
        if is_abreast and abs(left + leftward * time) < tracker.width + _CROSSING_GAP:
            return max(forward - _GIVING_WAY, 0.5 * forward, 0.0)
    return math.inf
