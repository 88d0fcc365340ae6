"""Routes past obstacles and cars, carried from plan to plan."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED, X, Y
from f0_agents.control.state import Record
from f0_agents.planning.candidates import CANDIDATE, CHALLENGER, FOLLOWED, FREE, SLOWEST, net_cost
from f0_agents.planning.corridor import (
    HAZARD,
    MOST_HAZARDS,
    STATION,
    Corridor,
    lay_hazards,
    lay_stations,
)
from f0_agents.planning.room import LEFT_EDGE, RIGHT_EDGE, ROWS, Walls
from f0_agents.planning.scene import Scene, follow_walls
from f0_agents.planning.scoring import ROLLOUT
from f0_agents.planning.search import rescore, search
from f0_agents.planning.smoothing import HIGH, LOW, PROBLEM_COLUMNS, smooth
from f0_agents.planning.timing import expect_speeds, slow_for_walls, time_route
from f0_agents.prediction.reference_line import beside_row
from f0_agents.prediction.routes import ARRIVAL, OFFSET, ROW, SLOPE
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, SpeedLimits, kernel

_EDGES_SIZE = 4 * ROWS
_PROBLEM_SIZE = PROBLEM_COLUMNS * ROWS
_JOINING_RATE = 2.5  # 1/s at which an old route is bent onto a new beginning
_UNHINDERED = 1e-3
_SWITCH_COST = 0.05  # s, so that the car does not waver between two routes


class Passes(NamedTuple):
    """One car's search."""

    candidates: Array  # CANDIDATE (3,)
    routes: Array  # (2, ROWS, ...): the FOLLOWED and the CHALLENGER, as the tracker reads them
    costs: Array  # s (2,)
    row: Array  # (1,), at which the candidates begin, or -1
    rng: Array  # uint64 (1,)


def make_passes(seed: int) -> Passes:
    rng = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    routes = np.zeros((2, ROWS, ARRIVAL + 1))
    return Passes(np.zeros(3, CANDIDATE), routes, np.zeros(2), np.full(1, -1), rng)


@kernel(allocates=False)
def plan_passes(
    scene: Scene, walls: Walls, limits: SpeedLimits, grip: float, first: Array, passes: Passes
) -> int:
    """Fill the first `routes` and `costs` from the `first` offsets, and return how many.

    `grip` is what the car has felt, in m/s².
    """
    edges = on_stack(_EDGES_SIZE, np.float64).reshape((ROWS, 4))
    problem = on_stack(_PROBLEM_SIZE, np.float64).reshape((ROWS, PROBLEM_COLUMNS))
    times = on_stack(ROWS, np.float64)
    offsets = on_stack(ROWS, np.float64)
    stations = on_stack(ROWS, STATION)
    hazards = on_stack(MOST_HAZARDS, HAZARD)
    rollout = on_stack(ROWS, ROLLOUT)
    candidates = passes.candidates
    free = candidates[FREE]

    follow_walls(scene, walls, first, edges)
    expect_speeds(scene, walls, limits, problem, times)
    for i in range(ROWS):
        problem[i, LOW], problem[i, HIGH] = edges[i, RIGHT_EDGE], edges[i, LEFT_EDGE]
        offsets[i] = first[min(i, len(first) - 1)]
    smooth(problem, scene.spacing, walls.tightest, len(first), offsets)
    for i in range(ROWS):
        free.offsets[i] = offsets[i]
    passed = (scene.row - passes.row[0]) % len(walls.rows) if passes.row[0] >= 0 else ROWS
    passes.row[0] = scene.row
    for index in (FOLLOWED, CHALLENGER):
        if passed < ROWS // 2:
            _carry_over(scene, first, passed, candidates[index])
        else:
            candidates[index] = free

    lay_stations(walls, scene.row, edges, times, stations)
    error = scene.offset - first[0] - (first[1] - first[0]) * scene.along / scene.spacing
    count = lay_hazards(scene, stations, error, hazards)
    felt = SpeedLimits(
        min(limits.grip, grip),
        limits.acceleration,
        limits.switching_speed,
        limits.braking,
        limits.top_speed,
    )
    corridor = Corridor(
        stations,
        hazards[:count],
        felt,
        walls.tightest,
        scene.spacing,
        len(first),
        scene.along,
        scene.speed,
        0.5 * scene.length,
    )
    if count:
        rescore(corridor, candidates, rollout)
    if not count or free.hindrance < _UNHINDERED:
        candidates[FOLLOWED] = free
        time_route(scene, walls.rows, limits, offsets, passes.routes[FOLLOWED])
        slow_for_walls(scene, walls, passes.routes[FOLLOWED])
        return 1

    if net_cost(free, False) < net_cost(candidates[FOLLOWED], False):
        candidates[FOLLOWED] = free
    search(corridor, problem, passes.rng, candidates)
    rescore(corridor, candidates, rollout)
    for index in (FOLLOWED, CHALLENGER):
        _write_route(scene, walls.rows, rollout, index, passes.routes[index])
        passes.costs[index] = net_cost(candidates[index], False) + _SWITCH_COST * index
    return 2


@kernel(allocates=False)
def choose_pass(passes: Passes, count: int) -> int:
    """The index of the cheaper of so many routes. A challenger that wins becomes the followed."""
    if count == 1 or passes.costs[FOLLOWED] <= passes.costs[CHALLENGER]:
        return FOLLOWED
    passes.candidates[FOLLOWED] = passes.candidates[CHALLENGER]
    passes.candidates[CHALLENGER].age = math.inf
    return CHALLENGER


@kernel(allocates=False, inline=True)
def _carry_over(scene: Scene, first: Array, passed: int, candidate: Record) -> None:
    """Move a candidate on by the rows `passed`, and bend it so that it begins with `first`."""
    offsets = candidate.offsets
    for i in range(ROWS):
        offsets[i] = offsets[i + passed] if i + passed < ROWS else 0.0
    candidate.release = max(candidate.release - passed, 0.0)
    last = len(first) - 1
    rate = _JOINING_RATE * scene.spacing / max(scene.speed, SLOWEST)  # in a row
    error = first[last] - offsets[last]
    growth = error - (first[last - 1] - offsets[last - 1]) + rate * error
    fading = math.exp(-rate)
    left = 1.0
    for i in range(ROWS):
        if i <= last:
            offsets[i] = first[i]
        else:
            left *= fading
            offsets[i] += (error + growth * (i - last)) * left


@kernel(allocates=False, inline=True)
def _write_route(scene: Scene, rows: Array, rollout: Array, slot: int, route: Array) -> None:
    for i in range(ROWS):
        row = (scene.row + i) % len(rows)
        rise = rollout[min(i + 1, ROWS - 1)].offset[slot] - rollout[max(i - 1, 0)].offset[slot]
        route[i, ROW] = row
        route[i, OFFSET] = rollout[i].offset[slot]
        route[i, SLOPE] = rise / (2.0 * scene.spacing)
        route[i, X], route[i, Y] = beside_row(rows, row, route[i, OFFSET])
        route[i, SPEED] = math.sqrt(rollout[max(i, 1)].most[slot])
        route[i, ARRIVAL] = rollout[i].arrival[slot]
