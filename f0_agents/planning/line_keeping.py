"""The route of a car that does not pass: its line, but for a little room to what is beside it."""

import math

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Record
from f0_agents.planning.blockers import ASIDE, LIKELY, forecast_at
from f0_agents.planning.following import has_passed
from f0_agents.planning.room import (
    LEAST_GAP,
    LEFT_EDGE,
    RIGHT_EDGE,
    TIGHT_LEFT,
    TIGHT_RIGHT,
    Walls,
)
from f0_agents.planning.scene import Scene, follow_walls, matters
from f0_agents.planning.smoothing import HIGH, LOW, PROBLEM_COLUMNS, smooth
from f0_agents.planning.timing import expect_speeds, slow_for_walls, squeezing_speed, time_route
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, SpeedLimits, kernel

KEPT_ROWS = 60  # of such a route: 12 m, as the line's own speeds brake for what is further
_EDGES_SIZE = 4 * KEPT_ROWS
_PROBLEM_SIZE = PROBLEM_COLUMNS * KEPT_ROWS
_MOST_YIELD = 0.35  # m from its line
_WISHED_GAP = 0.18  # m between two cars' sides
_LEAST_GAP = 0.15
_END_GAP = 0.11  # m before and behind a car, as its speed is not known exactly
_OBSTACLE_GAP = 0.13  # m
_TAPER = 0.2  # m along the line over which a blocker's bound falls away
_BRAKING_SHARE = 0.7  # of its braking, with which it drops behind a car beside it
_REACTION = 0.15  # s before the brakes bite


@kernel(allocates=False)
def keep_line(scene: Scene, walls: Walls, limits: SpeedLimits, first: Array, route: Array) -> None:
    """Fill a `route` of KEPT_ROWS, from the `first` offsets."""
    edges = on_stack(_EDGES_SIZE, np.float64).reshape((KEPT_ROWS, 4))
    problem = on_stack(_PROBLEM_SIZE, np.float64).reshape((KEPT_ROWS, PROBLEM_COLUMNS))
    times = on_stack(KEPT_ROWS, np.float64)
    offsets = on_stack(KEPT_ROWS, np.float64)
    follow_walls(scene, walls, first, edges)
    expect_speeds(scene, walls, limits, problem, times)
    for i in range(KEPT_ROWS):
        for left, right in ((LEFT_EDGE, RIGHT_EDGE), (TIGHT_LEFT, TIGHT_RIGHT)):
            edges[i, left] = min(edges[i, left], max(scene.offset, _MOST_YIELD, edges[i, right]))
            edges[i, right] = max(edges[i, right], min(scene.offset, -_MOST_YIELD, edges[i, left]))
        offsets[i] = first[min(i, len(first) - 1)]
        problem[i, LOW], problem[i, HIGH] = edges[i, TIGHT_RIGHT], edges[i, TIGHT_LEFT]
    for blocker in scene.blockers:
        if _is_beside(scene, blocker):
            _leave_room(scene, blocker, times, edges)
    for i in range(KEPT_ROWS):
        _share_room(edges[i], problem[i])
    smooth(problem, scene.spacing, walls.tightest, len(first), offsets)
    time_route(scene, walls.rows, limits, offsets, route)
    for blocker in scene.blockers:
        if blocker.is_near and not blocker.is_car:
            _slow_beside(scene, blocker, offsets, route)
    slow_for_walls(scene, walls, route)


@kernel(allocates=False, inline=True)
def _is_beside(scene: Scene, blocker: Record) -> bool:
    """Whether to steer clear of it. For a car ahead, or an obstacle on its line, it only brakes."""
    if not matters(scene, blocker):
        return False
    reach = 0.5 * scene.length + blocker.half_length
    if blocker.is_car:
        return blocker.forecast[0, LIKELY] - scene.along < reach
    return abs(blocker.forecast[0, ASIDE]) > 0.5 * scene.width + blocker.half_width


@kernel(allocates=False, inline=True)
def _leave_room(scene: Scene, blocker: Record, times: Array, edges: Array) -> None:
    """Move the `edges` in, at each row at which the car would be abreast of a blocker."""
    reach = 0.5 * scene.length + blocker.half_length + _END_GAP * blocker.is_car
    breadth = 0.5 * scene.width + blocker.half_width
    wished = breadth + (_WISHED_GAP if blocker.is_car else _OBSTACLE_GAP)
    least = breadth + _LEAST_GAP * blocker.is_car
    gives_way = blocker.is_car and not has_passed(scene, blocker)
    own = scene.offset if blocker.is_car else 0.0
    for i in range(KEPT_ROWS):
        time = _braking_time(scene, i * scene.spacing) if gives_way else times[i]
        if time == math.inf:
            return
        ahead = forecast_at(blocker, LIKELY, time) - i * scene.spacing
        if gives_way and ahead > reach + _TAPER:
            return
        share = 1.0 - (max(abs(ahead) - reach, 0.0) / _TAPER) ** 2
        if share <= 0.0:
            continue
        aside = forecast_at(blocker, ASIDE, time)
        if own > blocker.forecast[0, ASIDE]:
            edges[i, RIGHT_EDGE] = max(edges[i, RIGHT_EDGE], aside + share * wished)
            edges[i, TIGHT_RIGHT] = max(edges[i, TIGHT_RIGHT], aside + share * least)
        else:
            edges[i, LEFT_EDGE] = min(edges[i, LEFT_EDGE], aside - share * wished)
            edges[i, TIGHT_LEFT] = min(edges[i, TIGHT_LEFT], aside - share * least)


@kernel(allocates=False, inline=True)
def _braking_time(scene: Scene, place: float) -> float:
    """When a car that brakes now is `place` metres along its route, if it gets that far."""
    braking = _BRAKING_SHARE * scene.braking
    distance = max(place - scene.along, 0.0)
    rolled = min(distance, _REACTION * scene.speed)
    squared = scene.speed**2 - 2.0 * braking * (distance - rolled)
    if squared <= 0.0:
        return math.inf
    return rolled / scene.speed + (scene.speed - math.sqrt(squared)) / braking


@kernel(allocates=False, inline=True)
def _share_room(edges: Array, bounds: Array) -> None:
    """Turn a row's `bounds` from the walls' into the route's.

    Where the wished edges cross, walls and blockers give up their margins alike.
    """
    low, high = edges[RIGHT_EDGE], edges[LEFT_EDGE]
    if low > high:
        lowest, highest = edges[TIGHT_RIGHT], edges[TIGHT_LEFT]
        share = min((low - high) / max(low - lowest + highest - high, 1e-9), 1.0)
        middle = 0.5 * (low + share * (lowest - low) + high + share * (highest - high))
        low = high = min(max(middle, bounds[LOW]), bounds[HIGH])
    bounds[LOW], bounds[HIGH] = low, high


@kernel(allocates=False, inline=True)
def _slow_beside(scene: Scene, obstacle: Record, offsets: Array, route: Array) -> None:
    reach = 0.5 * scene.length + obstacle.half_length
    breadth = 0.5 * scene.width + obstacle.half_width
    for i in range(KEPT_ROWS):
        if abs(obstacle.forecast[0, LIKELY] - i * scene.spacing) < reach:
            spare = abs(offsets[i] - obstacle.forecast[0, ASIDE]) - breadth + LEAST_GAP
            route[i, SPEED] = min(route[i, SPEED], squeezing_speed(spare))
