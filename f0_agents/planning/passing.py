"""Routes past walls, obstacles and cars.

For each of the two nearest things in the way there are up to three choices: pass on the left, pass
on the right, or stay behind. Each set of choices bounds the offsets at the rows where both would be
at the same time. The smoothest route within those bounds is then timed, and checked against the
forecasts once more at its own speeds.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import CarState, Record, Tracker
from f0_agents.planning import smoothing
from f0_agents.planning.blockers import ASIDE, LATEST, LIKELY, SOONEST, forecast_at
from f0_agents.planning.room import (
    LEAST_GAP,
    LEFT_EDGE,
    RIGHT_EDGE,
    TIGHT_LEFT,
    TIGHT_RIGHT,
    Room,
    edges_around,
    gap_at,
)
from f0_agents.planning.smoothing import HIGH, LOW, PROBLEM_COLUMNS, smooth
from f0_agents.prediction.reference_line import CURVATURE, find_row
from f0_agents.prediction.routes import (
    ARRIVAL,
    OFFSET,
    ROUTE_ROWS,
    ROW,
    SLOPE,
    Root,
    finish_route,
    usual_acceleration,
)
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, kernel, wrap

MOST_ROUTES = 9
CHOICE = np.dtype([("cost", "f8"), ("danger", "f8"), ("blockers", "i8", 2), ("sides", "f8", 2)])

TUNE = dict(
    car_gap=0.16,
    surprise=0.35,
    obstacle_gap=0.13,
    end_gap=0.15,
    least_car=0.08,
    danger=25.0,
    switch=0.12,
    kept=0.2,
    frozen=0.7,
    headway=0.25,
    follow_gap=0.2,
    brake=0.65,
    closing=2.0,
    way=0.06,
    squeeze=25.0,
    over=0.25,
)
(
    _CAR_GAP,
    _SURPRISE_TIME,
    _OBSTACLE_GAP,
    _END_GAP,
    _LEAST_CAR_GAP,
    _DANGER_COST,
    _SWITCH_COST,
    _KEPT,
    _FROZEN_SHARE,
    _HEADWAY,
    _FOLLOWING_GAP,
    _BRAKING_SHARE,
    _CLOSING,
    _WAY_GAP,
    _SQUEEZE_RATE,
    _OVERSPEED,
) = range(16)
_ROLLING = 0.5  # m/s; at less, the velocity says little about the direction of travel
_STEEPEST_ROOT = 0.9  # rad from the line at which a route may begin
_STEERING_SHARE = 0.9  # of the tightest turn that a route may take
_TAPER = 0.25  # m along the line over which a blocker's bound falls away
_URGENT_TIME = 0.8  # s; a fault this far ahead counts half, as later plans can mend it
_CREEP = 0.8  # m/s through a gap with no room to spare


class Scene(NamedTuple):
    """What one plan works from."""

    tracker: Tracker
    room: Room
    blockers: Array  # BLOCKER
    root: Root
    speed: float  # m/s, the car's own
    T: Array


@kernel(allocates=False)
def begin_route(
    T: Array, tracker: Tracker, room: Room, car: CarState, last: Array, first: Array
) -> tuple[Root, int]:
    """Fill the `first` offsets, which the car is already bound to, and return how many they are.

    They are the `last` route's if the car is on it, so that tracking errors do not become plans.
    """
    reference = room.reference
    at, offset, heading = find_row(reference, car.x, car.y)
    row = int(at)
    fixed = 3 + int(
        T[_FROZEN_SHARE] * tracker.steering_lag * max(car.forward, 0.0) / reference.spacing
    )
    fixed = min(fixed, ROUTE_ROWS // 4)
    course = wrap(
        car.yaw + math.atan2(car.leftward, max(car.forward, _ROLLING)) - heading, math.tau
    )
    stretch = max(1.0 - reference.rows[row, CURVATURE] * offset, 0.3)
    slope = math.tan(clip(course, _STEEPEST_ROOT)) * stretch
    passed = (row - int(last[0, ROW])) % len(reference.rows)
    is_on_last = last[0, ROW] >= 0.0 and passed + fixed < len(last)
    if is_on_last:
        rise = last[passed + 1, OFFSET] - last[passed, OFFSET]
        error = abs(offset - last[passed, OFFSET] - rise * (at - row))
        is_on_last = error + 0.4 * abs(slope - rise / reference.spacing) < T[_KEPT]
    fixed = fixed if is_on_last else 3
    for i in range(fixed):
        along = (i - at + row) * reference.spacing
        first[i] = last[passed + i, OFFSET] if is_on_last else offset + slope * along
    return Root(row, first[0], slope, at), fixed


@kernel
def plan_routes(scene: Scene, first: Array, passes: bool, routes: Array, choices: Array) -> int:
    """Fill `routes` and their `choices` (CHOICE), from the `first` offsets. Returns how many.

    Unless it `passes`, the car stays behind whatever is in its way.
    """
    walls = np.empty((ROUTE_ROWS, 4))
    _follow_walls(scene, first, walls)
    problem = np.empty((ROUTE_ROWS, PROBLEM_COLUMNS))
    sides = np.zeros(len(scene.blockers))
    free_times = np.empty(ROUTE_ROWS)
    _expect_speeds(scene, problem, free_times)
    near, second = _nearest_in_the_way(scene, walls, free_times, passes, sides)
    count = 0
    for one in (0.0, 1.0, -1.0):
        for two in (0.0, 1.0, -1.0):
            if (one and near < 0) or (
                two and (second < 0 or (not one and scene.blockers[near].is_car))
            ):
                continue
            choice = choices[count]
            choice.cost = 0.0
            for place, (index, side) in enumerate(((near, one), (second, two))):
                choice.blockers[place], choice.sides[place] = index, side
                if index >= 0:
                    sides[index] = side
                    choice.cost += scene.T[_SWITCH_COST] * (side != scene.blockers[index].side)
            is_needed = count == 0
            count += _try_route(
                scene, first, walls, sides, free_times, is_needed, problem, routes[count], choice
            )
    return count


@kernel(allocates=False, inline=True)
def _follow_walls(scene: Scene, first: Array, walls: Array) -> None:
    """Fill `walls` with each row's edges. A car beyond a barrier keeps to its own side of it."""
    room = scene.room
    offset = first[len(first) - 1]
    is_apart = True
    for i in range(len(walls)):
        row = (scene.root.row + i) % len(room.edges)
        for column in range(4):
            walls[i, column] = room.edges[row, column]
        is_apart = is_apart and (
            i < len(first) or not walls[i, TIGHT_RIGHT] <= offset <= walls[i, TIGHT_LEFT]
        )
        if is_apart and i >= len(first):
            edges_around(room, row, offset, walls[i])
            is_apart = walls[i, TIGHT_RIGHT] > 0.0 or walls[i, TIGHT_LEFT] < 0.0
            offset = min(max(offset, walls[i, RIGHT_EDGE]), walls[i, LEFT_EDGE])


@kernel(allocates=False, inline=True)
def _expect_speeds(scene: Scene, problem: Array, times: Array) -> None:
    """Fill in the speeds and curvatures of `problem`, and the `times`, for a car left alone."""
    reference = scene.room.reference
    speed = scene.speed
    time = (scene.root.row - scene.root.at) * reference.spacing / max(speed, 1.0)
    for i in range(len(problem)):
        row = reference.rows[(scene.root.row + i) % len(reference.rows)]
        reached = math.sqrt(
            speed * speed + 2.0 * usual_acceleration(scene.tracker) * reference.spacing
        )
        reached = min(reached, row[SPEED])
        most = max(reference.limits.grip / (reached * reached), abs(row[CURVATURE]))
        problem[i, smoothing.EXPECTED_SPEED] = reached
        problem[i, smoothing.LINE_CURVATURE] = row[CURVATURE]
        problem[i, smoothing.MOST_CURVATURE] = most
        times[i] = max(time, 0.0)
        time += 2.0 * reference.spacing / (speed + reached)
        speed = reached


@kernel(allocates=False, inline=True)
def _nearest_in_the_way(
    scene: Scene, walls: Array, times: Array, passes: bool, sides: Array
) -> tuple[int, int]:
    """The two blockers that the car would meet first and has a choice about, or -1.

    Fills `sides` with the side that has more room beside each, or the one that the car is on.
    """
    rows = (ROUTE_ROWS, ROUTE_ROWS)
    nearest = (-1, -1)
    for index in range(len(scene.blockers)):
        blocker = scene.blockers[index]
        for i in range(ROUTE_ROWS if blocker.is_near else 0):
            aside, wished, _ = _shadow(scene, blocker, i, times[i])
            if wished == 0.0:
                continue
            gap = blocker.forecast[0, LIKELY]
            if gap < 0.0 or (not passes and gap < scene.tracker.length):
                sides[index] = math.copysign(1.0, scene.root.offset - blocker.forecast[0, ASIDE])
            elif passes:
                sides[index] = (
                    1.0 if walls[i, TIGHT_LEFT] + walls[i, TIGHT_RIGHT] > 2.0 * aside else -1.0
                )
                if not blocker.is_car and abs(aside) > wished:
                    sides[index] = -math.copysign(1.0, aside)
                if i < rows[0]:
                    rows, nearest = (i, rows[0]), (index, nearest[0])
                elif i < rows[1]:
                    rows, nearest = (rows[0], i), (nearest[0], index)
            break
    return nearest


@kernel(allocates=False)
def _shadow(scene: Scene, blocker: Record, i: int, time: float) -> tuple[float, float, float]:
    """For a car at row `i` at `time`: a blocker's offset, and the wished and the least distance
    across from it. Both are 0 if the two are not abreast.
    """
    T = scene.T
    tracker = scene.tracker
    along = i * scene.room.reference.spacing
    reach = 0.5 * tracker.length + blocker.half_length
    gap = (
        blocker.forecast[0, LIKELY]
        - (scene.root.at - scene.root.row) * scene.room.reference.spacing
    )
    aside = forecast_at(blocker, ASIDE, time)
    breadth = 0.5 * tracker.width + blocker.half_width
    if (
        blocker.is_car
        and gap < -reach
        and abs(blocker.forecast[0, ASIDE] - scene.root.offset) < breadth + 0.3 * (-gap - reach)
    ):
        return aside, 0.0, 0.0  # it is for the car behind to keep clear
    apart = (
        max(forecast_at(blocker, SOONEST, time) - along, along - forecast_at(blocker, LATEST, time))
        - reach
    )
    apart -= T[_END_GAP] if blocker.is_car else 0.0
    if apart > _TAPER:
        return aside, 0.0, 0.0
    share = 1.0 - (max(apart, 0.0) / _TAPER) ** 2
    if blocker.is_car:
        doubt = blocker.surprise * T[_SURPRISE_TIME]
        return (
            aside,
            share * (breadth + T[_CAR_GAP] + doubt),
            share * (breadth + T[_LEAST_CAR_GAP] + 0.5 * doubt),
        )
    return aside, share * (breadth + T[_OBSTACLE_GAP]), share * breadth


@kernel
def _try_route(
    scene: Scene,
    first: Array,
    walls: Array,
    sides: Array,
    free_times: Array,
    is_needed: bool,
    problem: Array,
    route: Array,
    choice: Record,
) -> bool:
    """Lay and cost the route that passes each blocker on its side. False if there is no room."""
    reference = scene.room.reference
    times = free_times.copy()
    offsets = np.empty(ROUTE_ROWS)
    for i in range(len(first)):
        offsets[i] = first[i]
    tightest = _STEERING_SHARE * scene.tracker.max_curvature
    for attempt in range(2):
        _stay_behind(scene, sides, times)
        shortfall, is_bounded = _bound(scene, walls, sides, times, len(first), problem)
        if shortfall > scene.tracker.width / 2 and not is_needed:
            return False
        smooth(problem, reference.spacing, tightest, len(first), offsets)
        for i in range(ROUTE_ROWS):
            before, after = max(i - 1, 0), min(i + 1, ROUTE_ROWS - 1)
            route[i, OFFSET] = offsets[i]
            route[i, SLOPE] = (offsets[after] - offsets[before]) / (
                (after - before) * reference.spacing
            )
        finish_route(scene.tracker, reference, scene.root, scene.speed, route)
        for i in range(ROUTE_ROWS):
            times[i] = max(route[i, ARRIVAL] - route[1, ARRIVAL] * (scene.root.at % 1.0), 0.0)
        if not is_bounded:
            break
    _stay_behind(scene, sides, times)
    choice.danger = _slow_for_gaps(scene, sides, times, len(first), route)
    choice.cost += times[-1] + scene.T[_DANGER_COST] * choice.danger
    for i in range(ROUTE_ROWS):
        route[i, ARRIVAL] = times[i]
    return True


@kernel(allocates=False)
def _stay_behind(scene: Scene, sides: Array, times: Array) -> None:
    """Put off `times` until each blocker that is not passed has gone by, as braking allows."""
    spacing = scene.room.reference.spacing
    braking = scene.T[_BRAKING_SHARE] * min(scene.tracker.braking, scene.tracker.grip)
    for index in range(len(sides)):
        blocker = scene.blockers[index]
        if sides[index] or not blocker.is_near or blocker.forecast[0, LIKELY] < 0.0:
            continue
        behind = 0.5 * scene.tracker.length + blocker.half_length + scene.T[_END_GAP] + _TAPER
        time = 0.0
        for i in range(len(times)):
            while time < 20.0 and forecast_at(blocker, SOONEST, time) < i * spacing + behind:
                time += 0.05 if time < 4.0 else 1.0
            left = scene.speed**2 - 2.0 * braking * max(i * spacing - 0.15 * scene.speed, 0.0)
            latest = 0.15 + (scene.speed - math.sqrt(left)) / braking if left > 0.0 else math.inf
            latest = (
                min(latest, i * spacing / scene.speed)
                if i * spacing < 0.15 * scene.speed
                else latest
            )
            times[i] = max(times[i], min(time, latest))


@kernel(allocates=False, inline=True)
def _side_taken(scene: Scene, blocker: Record, side: float) -> float:
    """A car that stays behind a blocker keeps to its own side for as long as they are abreast."""
    return side or math.copysign(1.0, scene.root.offset - blocker.forecast[0, ASIDE])


@kernel(allocates=False)
def _bound(
    scene: Scene, walls: Array, sides: Array, times: Array, fixed: int, problem: Array
) -> tuple[float, bool]:
    """Write the bounds of `problem`. Where they cross, walls and blockers give up their margins.

    Returns the metres that are then still lacking, and whether any car set a bound.
    """
    shortfall = 0.0
    is_bounded = False
    for i in range(ROUTE_ROWS):
        low, high = walls[i, RIGHT_EDGE], walls[i, LEFT_EDGE]
        lowest, highest = walls[i, TIGHT_RIGHT], walls[i, TIGHT_LEFT]
        for index in range(len(sides)):
            blocker = scene.blockers[index]
            if not blocker.is_near or (not sides[index] and _can_stop(scene, blocker, times[i])):
                continue
            aside, wished, least = _shadow(scene, blocker, i, times[i])
            if wished == 0.0:
                continue
            is_bounded |= blocker.is_car
            if _side_taken(scene, blocker, sides[index]) > 0.0:
                low, lowest = max(low, aside + wished), max(lowest, aside + least)
            else:
                high, highest = min(high, aside - wished), min(highest, aside - least)
        if low > high:
            share = min((low - high) / max(low - lowest + highest - high, 1e-9), 1.0)
            low = high = 0.5 * (low + share * (lowest - low) + high + share * (highest - high))
            low = high = min(max(low, walls[i, TIGHT_RIGHT]), walls[i, TIGHT_LEFT])
            shortfall = max(shortfall, (lowest - highest) * _urgency(times[i]) * 2.0 * (i >= fixed))
        problem[i, LOW], problem[i, HIGH] = low, high
    return shortfall, is_bounded


@kernel(allocates=False, inline=True)
def _can_stop(scene: Scene, blocker: Record, time: float) -> bool:
    return time >= 20.0


@kernel(allocates=False, inline=True)
def _urgency(time: float) -> float:
    return 1.0 / (1.0 + time / _URGENT_TIME)


@kernel(allocates=False)
def _slow_for_gaps(scene: Scene, sides: Array, times: Array, fixed: int, route: Array) -> float:
    """Lower a route's speeds where it has little room, and return its danger.

    That is the metres by which it comes too near anything, and the share by which it is too fast
    to be followed, both weighted by how soon.
    """
    T = scene.T
    room = scene.room
    spacing = room.reference.spacing
    braking = min(scene.tracker.braking, scene.tracker.grip)
    nearness = overspeed = 0.0
    for i in range(1, ROUTE_ROWS):
        row = int(route[i, ROW])
        # What the raceline itself leaves is enough.
        spare = gap_at(room, row, route[i, OFFSET]) - min(gap_at(room, row, 0.0) - 0.15, 0.0)
        lacking = LEAST_GAP - 0.02 - spare
        for index in range(len(sides)):
            blocker = scene.blockers[index]
            if not blocker.is_near or (not sides[index] and _can_stop(scene, blocker, times[i])):
                continue
            aside, _, least = _shadow(scene, blocker, i, times[i])
            if least > 0.0:
                clear = (
                    _side_taken(scene, blocker, sides[index]) * (route[i, OFFSET] - aside) - least
                )
                lacking = max(lacking, -clear - 0.02)
                spare = spare if blocker.is_car else min(spare, clear + LEAST_GAP)
        nearness = max(nearness, lacking * _urgency(times[i]))
        slowest = math.sqrt(max(scene.speed**2 - 2.0 * braking * i * spacing, 0.0))
        if i >= fixed:
            overspeed = max(overspeed, slowest / route[i, SPEED] - 1.03)
        if spare < 0.12:
            route[i, SPEED] = min(
                route[i, SPEED],
                _CREEP + T[_SQUEEZE_RATE] * max(spare, 0.0) * (1.0 + 5.0 * max(spare, 0.0)),
            )
    _brake_ahead(0.7 * braking * spacing, route)
    return nearness + T[_OVERSPEED] * overspeed


@kernel(allocates=False, inline=True)
def _brake_ahead(loss: float, route: Array) -> None:
    for i in range(len(route) - 2, -1, -1):
        route[i, SPEED] = min(route[i, SPEED], math.sqrt(route[i + 1, SPEED] ** 2 + 2.0 * loss))


@kernel(allocates=False)
def following_speed(scene: Scene, route: Array) -> float:
    """The most speed at which the car does not run into a blocker that is on `route`, or may be."""
    T = scene.T
    tracker = scene.tracker
    spacing = scene.room.reference.spacing
    here = (scene.root.at - route[0, ROW]) % len(scene.room.edges) * spacing
    start = here - (scene.root.at - scene.root.row) * spacing  # of the forecasts, along the route
    braking = T[_BRAKING_SHARE] * min(tracker.braking, tracker.grip)
    cap = math.inf
    for blocker in scene.blockers:
        gap = start + blocker.forecast[0, LIKELY] - here
        if not blocker.is_near or gap < 0.0:
            continue
        reach = 0.5 * tracker.length + blocker.half_length
        breadth = 0.5 * tracker.width + blocker.half_width
        leader = max(blocker.speed, 0.0)
        catch_up = max(gap - reach, 0.0) / max(scene.speed - leader, 0.5)
        clear = math.inf
        for check in range(5):
            time = 0.25 * check * min(catch_up + 0.3, 0.8)
            along = start + forecast_at(blocker, LIKELY, time)
            along = max(along - 0.5 * reach, here + scene.speed * time) if gap < reach else along
            place = min(max(along / spacing, 0.0), len(route) - 1.001)
            offset = route[int(place), OFFSET] + place % 1.0 * (
                route[int(place) + 1, OFFSET] - route[int(place), OFFSET]
            )
            clear = min(clear, abs(offset - forecast_at(blocker, ASIDE, time)) - breadth)
        headway = T[_FOLLOWING_GAP] + T[_HEADWAY] * scene.speed + 0.5 * max(1.0 - leader, 0.0)
        trailing = math.sqrt(max(leader * leader + 2.0 * braking * (gap - reach - headway), 0.0))
        if clear < (T[_WAY_GAP] if blocker.is_car else -0.04) or (
            blocker.is_car and not blocker.side and gap < reach + headway and clear < 0.5
        ):
            cap = min(cap, max(trailing, leader - 1.5) if clear > 0.0 else trailing)
        elif blocker.is_car and gap > 0.5 * reach:  # it could yet pull into the way
            closing = T[_CLOSING] + 5.0 * max(clear - 0.2, 0.0)
            cap = min(
                cap,
                leader + math.sqrt(closing**2 + 2.0 * braking * max(gap - reach - headway, 0.0)),
            )
    return cap
