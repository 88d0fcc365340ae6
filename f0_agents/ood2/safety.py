"""The filter between the network and the tracker: it refuses a lane whose time to collision is
short.
"""

import math
from typing import Any

import numpy as np

from f0_agents.control.paths import SPEED, X, Y
from f0_agents.control.state import CarState
from f0_agents.ood2.lanes import LANES, Lanes, join_lane
from f0_agents.prediction.routes import OFFSET, SLOPE, Root, find_root, meet_wall, route_speed
from f0_agents.prediction.traffic import (
    AHEAD,
    ASIDE,
    FORECAST_STEPS,
    SIDE_GAP,
    extrapolate,
    forecast_at,
    give_way,
    sight_rival,
)
from f0_gym.toolkit import Array, Box, kernel, time_to_touch

FILTER_PERIOD = 0.1  # s
SAFE_TIME = 1.0  # s to collision, below which a lane is refused
# What a car remembers between plans: its lane, the row at which it will have joined it, and the
# most speed.
LANE_CHOICE = np.dtype([("lane", "i8"), ("join_row", "i8"), ("speed_cap", "f8")])
_END_GAP = 0.15  # m between one car's nose and another's tail that counts as contact
# m/s at which a lane is checked, so that a car at rest finds a blocked one unsafe
_LEAST_SPEED = 2.3
_STALLED = 1.0  # m/s
_STALLED_TIME = 0.9 * SAFE_TIME  # so a lane that stalls the car is just unsafe, and is left
_SPEEDUP = 0.5  # m/s that the car is taken to gain
_BRAKING_SHARE = 0.6  # of the grip, for a car that is also turning
_LEAST_STEP = 0.01  # m between a route's points
_IMMINENT = 0.3  # s within which the margins around two cars may already overlap
_OVERSPEED = 1.15  # times a route's speed, above which the car would slide off it


@kernel
def steer_for(
    lanes: Lanes,
    lane_choice: Any,
    route: Array,
    pick: int,
    filtered: bool,
    car: CarState,
    opponents: Array,
) -> None:
    """Route the car to lane `pick` if that is safe, else to the nearest lane that is, else to the
    least unsafe.
    """
    tracker = lanes.tracker
    reference = lanes.reference
    root = find_root(reference, route, car)
    speed = max(car.forward, 0.0)
    rows = len(reference.rows)
    forecasts = _forecast(lanes, root, opponents)
    held = lane_choice.lane
    begun = (lane_choice.join_row - root.row) % rows
    candidate = np.empty_like(route)
    longest = -math.inf
    for attempt in range(2 * LANES):
        # The pick, and then outward from it, first to the side of the lane that it holds.
        lane = pick + (attempt + 1) // 2 * (1 if (attempt % 2 == 1) == (held > pick) else -1)
        if not 0 <= lane < LANES:
            continue
        span = join_lane(lanes, root, speed, lane, begun if lane == held else 0, candidate)
        time = time_to_collision(lanes, candidate, speed, forecasts) if filtered else math.inf
        speed_cap = route_speed(tracker, reference, candidate)
        for other in range(len(forecasts)):
            speed_cap = min(
                speed_cap, give_way(tracker, reference.spacing, candidate, speed, forecasts[other])
            )
        if filtered and max(speed, speed_cap) < _STALLED:
            time = min(time, _STALLED_TIME)  # else it would wait for ever behind a parked car
        if time > longest:
            longest = time
            lane_choice.lane = lane
            lane_choice.join_row = (root.row + span) % rows
            lane_choice.speed_cap = speed_cap
            for i in range(route.size):
                route.flat[i] = candidate.flat[i]
        if time >= SAFE_TIME:
            break


@kernel
def _forecast(lanes: Lanes, root: Root, opponents: Array) -> Array:
    """An extrapolation of each car that is on the track."""
    forecasts = np.empty((len(opponents), FORECAST_STEPS + 1, 2))
    count = 0
    for other in range(len(opponents)):
        if opponents[other, 4] > 0.5:
            rival = sight_rival(lanes.tracker, lanes.reference, root.at, opponents[other])
            extrapolate(lanes.reference, rival, forecasts[count])
            count += 1
    return forecasts[:count]


@kernel(allocates=False)
def time_to_collision(lanes: Lanes, route: Array, speed: float, forecasts: Array) -> float:
    """Seconds until a car that takes `route` touches a wall or a car, or slides off; infinity if
    after SAFE_TIME.

    This is the paper's iTTC, taken in the reference line's frame so that it holds through bends.
    """
    tracker = lanes.tracker
    spacing = lanes.reference.spacing
    wall = meet_wall(tracker, lanes.reference, route)
    braking = _BRAKING_SHARE * min(tracker.braking, tracker.grip)
    half_length = (tracker.length + _END_GAP) / 2
    half_width = (tracker.width + SIDE_GAP) / 2
    time = 0.0
    for i in range(len(route) - 1):
        slowest_squared = speed * speed - 2.0 * braking * i * spacing
        if i == wall or slowest_squared > (_OVERSPEED * route[i, SPEED]) ** 2:
            return time
        length = math.hypot(route[i + 1, X] - route[i, X], route[i + 1, Y] - route[i, Y])
        step = max(length, _LEAST_STEP) / min(max(speed + _SPEEDUP, _LEAST_SPEED), route[i, SPEED])
        along = 1.0 / math.hypot(1.0, route[i, SLOPE])
        own = Box(
            i * spacing, route[i, OFFSET], along, along * route[i, SLOPE], half_length, half_width
        )
        soonest = math.inf
        for other in range(len(forecasts)):
            in_line = abs(forecasts[other, 0, ASIDE] - route[0, OFFSET]) < 2.0 * half_width
            if in_line and forecasts[other, 0, AHEAD] < -tracker.length:
                continue  # it is for the car behind to keep clear
            ahead, aside = forecast_at(forecasts[other], time)
            next_ahead, next_aside = forecast_at(forecasts[other], time + step)
            along_speed = (next_ahead - ahead - spacing) / step
            across_speed = (next_aside - aside - route[i + 1, OFFSET] + own.y) / step
            body = Box(ahead, aside, 1.0, 0.0, half_length, half_width)
            touch = time_to_touch(own, body, along_speed, across_speed)
            # Already too near: only the true bodies tell the lanes apart.
            if touch == 0.0 and time < _IMMINENT:
                body = Box(ahead, aside, 1.0, 0.0, half_length - _END_GAP, half_width - SIDE_GAP)
                touch = time_to_touch(own, body, along_speed, across_speed)
            soonest = min(soonest, touch)
        if soonest <= step:
            return time + soonest
        time += step
        if time >= SAFE_TIME:
            break
    return math.inf
