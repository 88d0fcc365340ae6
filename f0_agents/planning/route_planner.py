"""One car's routes past whatever is in its way, from plan to plan."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED, X, Y
from f0_agents.control.state import WHEELS, CarState, Tracker
from f0_agents.planning.blockers import BLOCKER, MOST_OBSTACLES, place_obstacle
from f0_agents.planning.following import crossing_speed, following_speed, reflex_speed
from f0_agents.planning.forecasts import forecast_car
from f0_agents.planning.line_keeping import KEPT_ROWS, keep_line
from f0_agents.planning.passing import Passes, choose_pass, make_passes, plan_passes
from f0_agents.planning.recovery import RECOVERY, recover
from f0_agents.planning.room import LEAST_GAP, ROWS, Room, Walls, gap_at
from f0_agents.planning.scene import Scene
from f0_agents.prediction.reference_line import CURVATURE, find_row
from f0_agents.prediction.routes import ARRIVAL, OFFSET, ROW
from f0_agents.prediction.traffic import sight_rival
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, ClearanceField, SpeedLimits, kernel, wrap

_FROZEN_SHARE = 0.75  # of the steering's delay, over which a new route is the old one
_MOST_FIXED = 30  # rows
_KEPT = 0.12  # m that the car may be off the old one for that,
_KEPT_LENGTH = 0.4  # m ahead
_KEPT_FAST = 0.35  # m, as the tracker brings a car back sooner than a new route would,
_FAST = 8.0  # m/s or more
_WAITING = 4.0  # times the usual patience, behind a car
_CHECKED_TIME = 1.3  # s of another planner's route that must be clear
_CHECKED_ROWS = 12  # at least
_CHECKED_BRAKING = 0.8  # of the car's, as it must steer too
_CHECKED_EXCESS = 1.05  # times a route's speed that the car can still follow it at
_CLEAR_GAP = 0.11  # m from the walls
_ROLLING = 0.5  # m/s; at less, the velocity says little about the direction of travel
_STEEPEST_ROOT = 0.9  # rad from the line at which a route may begin
_ASKEW_SPEED = 1.0  # m/s for a car that points further from it, so that the recovery can act
IN_SIGHT = 0.1  # m of error in a car's place, beyond which it is only remembered
_FAR = 1e6  # a pose or a speed beyond this is a fault
_STATUS = np.dtype(
    [
        ("row", "i8"),
        ("fixed", "i8"),
        ("along", "f8"),
        ("offset", "f8"),
        ("speed", "f8"),
        ("course", "f8"),
        ("crossing", "f8"),
    ]
)


class Memory(NamedTuple):
    """All that changes in one car's route planning."""

    route: Array  # the one that it follows
    passes: Passes
    blockers: Array  # BLOCKER: one for each other car, and then the obstacles
    lines: Array  # m (others, rows): each other car's offsets on its last lap, or NaN
    recovery: Array  # RECOVERY (1,)
    status: Array  # _STATUS (1,): where the car was at the latest look
    first: Array  # m: the offsets that it was then already bound to


def make_memory(others: int, rows: int, passes: bool, seed: int) -> Memory:
    return Memory(
        np.full((ROWS if passes else KEPT_ROWS, ARRIVAL + 1), -1.0),
        make_passes(seed),
        np.zeros(others + MOST_OBSTACLES, BLOCKER),
        np.full((others, rows), np.nan),
        np.zeros(1, RECOVERY),
        np.zeros(1, _STATUS),
        np.zeros(_MOST_FIXED),
    )


class Traffic(NamedTuple):
    """What is around a car at one step, and the car itself."""

    car: CarState
    opponents: Array  # (others, 5), as in an observation
    obstacles: Array  # (N, 4), as from perception
    elapsed: float  # s since the last look
    errors: Array  # m and m/s (others, 2), of the opponents


@kernel(allocates=False)
def look(tracker: Tracker, room: Room, memory: Memory, traffic: Traffic) -> None:
    """Find the car and the blockers beside the reference line. The other kernels work from that."""
    reference = room.reference
    at, offset, heading = find_row(reference, traffic.car.x, traffic.car.y)
    _begin_route(
        tracker, reference.rows, reference.spacing, traffic.car, (at, offset, heading), memory
    )
    row = int(at)
    others = len(traffic.opponents)
    status = memory.status[0]
    status.crossing = math.inf
    for index in range(others):
        seen = traffic.opponents[index]
        car = memory.blockers[index]
        if not (seen[4] > 0.5 and abs(seen[0]) + abs(seen[1]) + abs(seen[2]) + abs(seen[3]) < _FAR):
            car.is_near = car.was_seen = False
            continue
        status.crossing = min(status.crossing, crossing_speed(tracker, traffic.car, seen))
        rival = sight_rival(tracker, reference, float(row), seen)
        cos, sin = abs(math.cos(rival.course)), abs(math.sin(rival.course))
        car.half_length = 0.5 * (tracker.length * cos + tracker.width * sin)
        car.half_width = 0.5 * (tracker.width * cos + tracker.length * sin)
        forecast_car(
            room.walls,
            reference.spacing,
            tracker.grip,
            rival,
            traffic.elapsed,
            traffic.errors[index, 0] < IN_SIGHT,
            memory.lines[index],
            car,
        )
    for blocker in memory.blockers[others:]:
        blocker.is_near = False
    placed = others
    for obstacle in traffic.obstacles:
        at, offset, _ = find_row(reference, obstacle[0], obstacle[1])
        gap = ((at - row) * reference.spacing + tracker.length) % reference.frame.length
        gap -= tracker.length
        if gap < ROWS * reference.spacing and placed < len(memory.blockers):
            curvature = reference.rows[int(at), CURVATURE]
            place_obstacle(obstacle[2], gap, offset, curvature, memory.blockers[placed])
            placed += 1


@kernel(allocates=False, inline=True)
def _begin_route(
    tracker: Tracker,
    rows: Array,
    spacing: float,
    car: CarState,
    place: tuple[float, float, float],
    memory: Memory,
) -> None:
    """Begin on the last route if the car is on it, so tracking errors do not become plans."""
    at, offset, heading = place
    row = int(at)
    last = memory.route
    speed = max(car.forward, 0.0)
    fixed = min(3 + int(_FROZEN_SHARE * tracker.steering_lag * speed / spacing), len(memory.first))
    course = wrap(car.yaw + math.atan2(car.leftward, max(speed, _ROLLING)) - heading, math.tau)
    slope = math.tan(clip(course, _STEEPEST_ROOT)) * max(1.0 - rows[row, CURVATURE] * offset, 0.3)
    passed = (row - int(last[0, ROW])) % len(rows)
    is_on_last = last[0, ROW] >= 0.0 and passed < len(memory.first)
    if is_on_last:
        rise = last[passed + 1, OFFSET] - last[passed, OFFSET]
        error = abs(offset - last[passed, OFFSET] - rise * (at - row))
        kept = _KEPT if speed < _FAST else _KEPT_FAST
        is_on_last = error + _KEPT_LENGTH * abs(slope - rise / spacing) < kept
    status = memory.status[0]
    status.row, status.along, status.offset, status.speed = row, (at - row) * spacing, offset, speed
    status.course = course
    status.fixed = fixed if is_on_last else 3
    for i in range(status.fixed):
        straight_on = offset + slope * (i * spacing - status.along)
        memory.first[i] = last[passed + i, OFFSET] if is_on_last else straight_on


@kernel(allocates=False, inline=True)
def _scene(tracker: Tracker, spacing: float, memory: Memory) -> Scene:
    at = memory.status[0]
    braking = min(tracker.braking, tracker.grip)
    return Scene(
        memory.blockers,
        at.row,
        spacing,
        at.along,
        at.offset,
        at.speed,
        tracker.length,
        tracker.width,
        braking,
    )


@kernel(allocates=False)
def propose(
    tracker: Tracker, walls: Walls, spacing: float, limits: SpeedLimits, grip: float, memory: Memory
) -> int:
    """Fill the first routes and costs of `memory.passes`, and return how many."""
    first = memory.first[: memory.status[0].fixed]
    return plan_passes(_scene(tracker, spacing, memory), walls, limits, grip, first, memory.passes)


@kernel(allocates=False)
def take(memory: Memory, count: int) -> None:
    """Follow the cheapest of so many proposed routes."""
    best = choose_pass(memory.passes, count)
    for i, column in np.ndindex(memory.route.shape):
        memory.route[i, column] = memory.passes.routes[best, i, column]


@kernel(allocates=False)
def take_line(
    tracker: Tracker, walls: Walls, spacing: float, limits: SpeedLimits, memory: Memory
) -> None:
    """Follow the line, and pass nothing."""
    first = memory.first[: memory.status[0].fixed]
    keep_line(_scene(tracker, spacing, memory), walls, limits, first, memory.route)


@kernel(allocates=False)
def speed_cap(tracker: Tracker, spacing: float, rows: int, memory: Memory, passes: bool) -> float:
    """The most speed behind what is on the route. It may be asked at each step between plans."""
    passed = (memory.status[0].row - int(memory.route[0, ROW])) % rows
    passed = passed if passed < len(memory.route) else 0
    scene = _scene(tracker, spacing, memory)
    if passes:
        cap = reflex_speed(scene, memory.route, passed)
    else:
        cap = min(following_speed(scene, memory.route, passed), memory.status[0].crossing)
    return min(cap, _ASKEW_SPEED) if abs(memory.status[0].course) > _STEEPEST_ROOT else cap


@kernel(allocates=False)
def is_clear(tracker: Tracker, walls: Walls, route: Array, traffic: Traffic) -> bool:
    """Whether the first second or so of any planner's `route` keeps off walls and obstacles.

    The car must also be able to slow down for it.
    """
    obstacles = traffic.obstacles
    braking = _CHECKED_BRAKING * min(tracker.braking, tracker.grip)
    slowest = traffic.car.forward**2  # squared
    for i in range(1, len(route)):
        slowest -= (
            2.0 * braking * math.hypot(route[i, X] - route[i - 1, X], route[i, Y] - route[i - 1, Y])
        )
        if slowest > (_CHECKED_EXCESS * route[i, SPEED]) ** 2 and route[i, SPEED] > _ROLLING:
            return False
        gaps = walls.gaps[int(route[i, ROW])]
        if route[i, ARRIVAL] > _CHECKED_TIME and i > _CHECKED_ROWS:
            break
        if gap_at(gaps, route[i, OFFSET]) < min(_CLEAR_GAP, gap_at(gaps, 0.0) - LEAST_GAP):
            return False
        for index in range(len(obstacles)):
            distance = math.hypot(
                route[i, X] - obstacles[index, 0], route[i, Y] - obstacles[index, 1]
            )
            if distance < obstacles[index, 2] + tracker.length:
                return False
    return True


@kernel
def get_unstuck(
    tracker: Tracker,
    walls: ClearanceField,
    memory: Memory,
    traffic: Traffic,
    controls: Array,
    route: Array,
    is_held_up: bool,
    passes: bool,
) -> tuple[bool, float, float]:
    """Whether the car must leave `route` to the recovery, and if so its lock and direction."""
    things = np.zeros((2 * len(traffic.opponents) + len(traffic.obstacles), 3))
    count = 0
    for other in traffic.opponents:
        for end in (-0.25 * tracker.length, 0.25 * tracker.length):
            things[count, 0] = other[0] + end * math.cos(other[2])
            things[count, 1] = other[1] + end * math.sin(other[2])
            things[count, 2] = 0.6 * tracker.width
            count += other[4] > 0.5
    for obstacle in traffic.obstacles:
        things[count, 0], things[count, 1], things[count, 2] = (
            obstacle[0],
            obstacle[1],
            0.8 * obstacle[2],
        )
        count += 1
    patience = 1.0 if not is_held_up else _WAITING if passes else math.inf
    state = memory.recovery[0]
    wheels = controls[0].ahead[WHEELS]
    recover(
        tracker,
        walls,
        traffic.car,
        wheels,
        route,
        things[:count],
        patience,
        traffic.elapsed,
        state,
    )
    if state.must_stop and not state.direction:
        return True, wheels / tracker.max_steering, 0.0
    return (
        state.direction != 0.0,
        state.direction * state.lock,
        0.0 if state.must_stop else state.direction,
    )
