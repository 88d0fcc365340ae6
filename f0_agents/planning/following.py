"""Staying behind: when a car reaches each row, and how fast it may go now."""

import math

from f0_agents.control.state import CarState, Tracker
from f0_agents.planning.blockers import ASIDE, LIKELY, forecast_at
from f0_agents.planning.scene import END_GAP, MOVING, NEVER, TAPER, Scene, is_passed
from f0_agents.prediction.routes import OFFSET
from f0_gym.toolkit import Array, kernel

_BRAKING_SHARE = 0.7  # of the car's braking that it counts on behind another
_FOLLOWING_GAP = 0.15  # m to a car that it follows, and
_HEADWAY = 0.22  # s on top
_NEAR_HEADWAY = 0.04  # s, to a car that it is about to pass
_RELATIVE_BRAKING = 3.2  # m/s² by which it can then out-brake that car
_OPENING_RATE = 3.0  # m/s slower than it, for each metre too close
_WAY_GAP = 0.05  # m between the route and a car's side, within which that car is in the way
_OVERLAP = 0.04  # m by which a route may cut an obstacle's circle, as that overstates it
_CLOSING = 3.5  # m/s at which it may pass a car that is less than
_NEAR_SIDE = 0.2  # m beside its route
_CROSSING_TIME = 0.8  # s ahead in which a car beside it may meet it
_CROSSING_CHECKS = 8
_CROSSING_GAP = 0.15  # m
_GIVING_WAY = 1.5  # m/s by which it then falls behind that car
_CLOSE_ENOUGH = 0.01  # m
_REACTION = 0.15  # s before the brakes bite
_TICK = 0.1  # s, over which a forecast's speed is read
_PULLING_OUT = 0.5  # m more that are left behind a standing thing, to steer around it
_DROPPING_BACK = 0.7  # m/s by which a car that gives up a pass is slower
_CHECKS = 5  # of whether a blocker is on the route
_LEAST_CLOSING = 0.5  # m/s, from which the time to reach it is worked out
_CHECK_BEYOND = 0.3  # s past that time
_LONGEST_CHECK = 0.8  # s ahead
_BESIDE = 0.37  # m between two cars' sides, within which one that gives up a pass drops back
_CLOSING_PER_GAP = 5.0  # m/s more by which it may close on a car, for each metre more beside it


@kernel(allocates=False)
def stay_behind(scene: Scene, sides: Array, times: Array) -> None:
    """Put off `times` until each blocker that is not passed has gone by, as braking allows."""
    braking = _BRAKING_SHARE * scene.braking
    for index in range(len(sides)):
        blocker = scene.blockers[index]
        if sides[index] or not blocker.is_near or is_passed(scene, blocker):
            continue
        behind = 0.5 * scene.length + blocker.half_length + TAPER + END_GAP + 2.0 * _CLOSE_ENOUGH
        time = 0.0
        for i in range(len(times)):
            for _ in range(6):  # Newton's method, from the row before
                place = forecast_at(blocker, LIKELY, time)
                short = i * scene.spacing + behind - place
                if short < _CLOSE_ENOUGH or time >= NEVER:
                    break
                rate = (forecast_at(blocker, LIKELY, time + _TICK) - place) / _TICK
                time = min(time + min(short / max(rate, 1e-3), 1.0 + 2.0 * time), NEVER)
            distance = max(i * scene.spacing - scene.along, 0.0)
            rolled = min(distance, _REACTION * scene.speed)
            squared = scene.speed**2 - 2.0 * braking * (distance - rolled)
            latest = math.inf
            if squared > 0.0:
                latest = rolled / scene.speed + (scene.speed - math.sqrt(squared)) / braking
            times[i] = max(times[i], min(time, latest))


@kernel(allocates=False)
def following_speed(scene: Scene, route: Array, passed: int) -> float:
    """The most speed at which the car does not run into a blocker that is on `route`, or may be.

    The car has `passed` so many of the route's rows.
    """
    braking = _BRAKING_SHARE * scene.braking
    cap = math.inf
    for blocker in scene.blockers:
        gap = blocker.forecast[0, LIKELY] - scene.along
        if not blocker.is_near or is_passed(scene, blocker):
            continue
        reach = 0.5 * scene.length + blocker.half_length
        free = gap - reach
        leader = max(blocker.speed, 0.0)
        horizon = min(
            max(free, 0.0) / max(scene.speed - leader, _LEAST_CLOSING) + _CHECK_BEYOND,
            _LONGEST_CHECK,
        )
        clear = math.inf  # m between the route and the blocker's side
        for check in range(_CHECKS):
            time = check * horizon / (_CHECKS - 1)
            along = forecast_at(blocker, LIKELY, time)
            if free < 0.0:
                along = scene.along + min(scene.speed, leader + 1.0) * time
            place = min(max(passed + along / scene.spacing, 0.0), len(route) - 1.001)
            first, second = route[int(place), OFFSET], route[int(place) + 1, OFFSET]
            offset = first + place % 1.0 * (second - first)
            clear = min(clear, abs(offset - forecast_at(blocker, ASIDE, time)))
        clear -= 0.5 * scene.width + blocker.half_width

        # Behind a car that it follows, it can stop should that car stop.
        headway = _FOLLOWING_GAP + _HEADWAY * scene.speed + _PULLING_OUT * max(1.0 - leader, 0.0)
        trailing = math.sqrt(max(leader * leader + 2.0 * braking * (free - headway), 0.0))
        if not blocker.is_car:
            cap = min(cap, trailing) if clear < -_OVERLAP else cap
        elif blocker.side == 0.0 and clear < _BESIDE:
            cap = min(cap, max(trailing, leader - _DROPPING_BACK) if clear > 0.0 else trailing)
        elif clear < _WAY_GAP:  # one that it is about to pass is trusted to drive on
            spare = free - _FOLLOWING_GAP - (_NEAR_HEADWAY + blocker.unsteadiness) * scene.speed
            closing = (
                math.sqrt(2.0 * _RELATIVE_BRAKING * spare) if spare > 0.0 else _OPENING_RATE * spare
            )
            if clear > 0.0:
                closing = max(closing, 0.0 if free > -0.5 * reach else math.inf)
            cap = min(cap, max(leader + closing, trailing, 0.0))
        elif free > -0.5 * reach:  # it could yet pull into the way
            closing = _CLOSING + _CLOSING_PER_GAP * max(clear - _NEAR_SIDE, 0.0)
            cap = min(
                cap, leader + math.sqrt(closing**2 + 2.0 * braking * max(free - headway, 0.0))
            )
    return cap


@kernel(allocates=False)
def crossing_speed(tracker: Tracker, car: CarState, other: Array) -> float:
    """The most speed beside a car (a row of `opponents`) whose course converges with its own.

    This is judged in the world, as two cars abreast in a bend can be far apart along the line.
    """
    cos, sin = math.cos(car.yaw), math.sin(car.yaw)
    dx, dy = other[0] - car.x, other[1] - car.y
    ahead, left = dx * cos + dy * sin, dy * cos - dx * sin
    if ahead < -tracker.length or abs(left) < tracker.width or other[3] < MOVING:
        return math.inf
    forward = other[3] * math.cos(other[2] - car.yaw)
    leftward = other[3] * math.sin(other[2] - car.yaw)
    for check in range(1, _CROSSING_CHECKS + 1):
        time = check * _CROSSING_TIME / _CROSSING_CHECKS
        is_abreast = abs(ahead + (forward - car.forward) * time) < tracker.length + _CROSSING_GAP
        if is_abreast and abs(left + leftward * time) < tracker.width + _CROSSING_GAP:
            return max(forward - _GIVING_WAY, 0.5 * forward, 0.0)
    return math.inf
