"""One car's routes past whatever is in its way, from plan to plan."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.state import WHEELS, CarState, Tracker
from f0_agents.planning.blockers import BLOCKER, MOST_OBSTACLES, forecast_cars, place_obstacles
from f0_agents.planning.passing import (
    CHOICE,
    MOST_ROUTES,
    TUNE,
    Scene,
    begin_route,
    following_speed,
    plan_routes,
)
from f0_agents.planning.recovery import RECOVERY, recover
from f0_agents.planning.room import LEAST_GAP, Room, gap_at
from f0_agents.prediction.routes import ARRIVAL, OFFSET, ROUTE_ROWS, ROW, blank_route
from f0_gym.toolkit import Array, kernel

_WAITING = 4.0  # times the usual patience, behind a car
_CHECKED_TIME = 1.3  # s of another planner's route that must be clear


class Memory(NamedTuple):
    """All that changes in one car's route planning."""

    route: Array  # the one that it follows
    routes: Array  # (MOST_ROUTES, ...): the latest candidates
    choices: Array  # CHOICE (MOST_ROUTES,)
    blockers: Array  # BLOCKER: one for each other car, and then the obstacles
    recovery: Array  # RECOVERY (1,)
    T: Array


def make_memory(others: int) -> Memory:
    route = blank_route()
    return Memory(
        route,
        np.zeros((MOST_ROUTES, *route.shape)),
        np.zeros(MOST_ROUTES, CHOICE),
        np.zeros(others + MOST_OBSTACLES, BLOCKER),
        np.zeros(1, RECOVERY),
        np.array(list(TUNE.values())),
    )


class Traffic(NamedTuple):
    """What is around a car at one step, and the car itself."""

    car: CarState
    opponents: Array  # (others, 5), as in an observation
    obstacles: Array  # (N, 4), as from perception
    elapsed: float  # s since the last plan


@kernel
def _look(tracker: Tracker, room: Room, memory: Memory, traffic: Traffic) -> tuple[Scene, Array]:
    first = np.empty(ROUTE_ROWS)
    root, fixed = begin_route(memory.T, tracker, room, traffic.car, memory.route, first)
    others = len(traffic.opponents)
    forecast_cars(
        tracker, room, root.row, traffic.opponents, traffic.elapsed, memory.blockers[:others]
    )
    place_obstacles(room, root.row, traffic.obstacles, memory.blockers[others:])
    return Scene(
        tracker, room, memory.blockers, root, max(traffic.car.forward, 0.0), memory.T
    ), first[:fixed]


@kernel
def propose(tracker: Tracker, room: Room, memory: Memory, traffic: Traffic, passes: bool) -> int:
    """Fill the first of `routes` and `choices`, and return how many."""
    scene, first = _look(tracker, room, memory, traffic)
    return plan_routes(scene, first, passes, memory.routes, memory.choices)


@kernel(allocates=False)
def take(memory: Memory, count: int) -> int:
    """Follow the cheapest of so many candidates, and return its index."""
    best = 0
    for index in range(count):
        if memory.choices[index].cost < memory.choices[best].cost:
            best = index
    choice = memory.choices[best]
    for blocker in memory.blockers:
        blocker.side = 1e-9
    for place in range(2):
        if choice.blockers[place] >= 0:
            memory.blockers[choice.blockers[place]].side = choice.sides[place]
    for i, column in np.ndindex(memory.route.shape):
        memory.route[i, column] = memory.routes[best, i, column]
    return best


@kernel
def speed_cap(tracker: Tracker, room: Room, memory: Memory, traffic: Traffic) -> float:
    """The most speed behind what is on the route. It may be asked at each step between plans."""
    return following_speed(_look(tracker, room, memory, traffic)[0], memory.route)


@kernel
def is_clear(tracker: Tracker, room: Room, route: Array, obstacles: Array) -> bool:
    """Whether the first second or so of any planner's `route` keeps off walls and obstacles."""
    for i in range(1, len(route)):
        row = int(route[i, ROW])
        if route[i, ARRIVAL] > _CHECKED_TIME and i * room.reference.spacing > 2.5:
            break
        if gap_at(room, row, route[i, OFFSET]) < min(LEAST_GAP, gap_at(room, row, 0.0) - LEAST_GAP):
            return False
        for index in range(len(obstacles)):
            distance = math.hypot(
                route[i, 0] - obstacles[index, 0], route[i, 1] - obstacles[index, 1]
            )
            if distance < obstacles[index, 2] + tracker.length:
                return False
    return True


@kernel
def get_unstuck(
    tracker: Tracker,
    room: Room,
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
        room.reference.walls,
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
