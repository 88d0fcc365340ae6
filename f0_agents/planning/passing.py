"""Routes past walls, obstacles and cars.

For each of the two nearest things in the way there are up to three choices: pass on the left, pass
on the right, or stay behind. Each set of choices bounds the offsets at the rows where both would be
at the same time. The smoothest route within those bounds is then timed, and the bounds are drawn
again at its own speeds. If a car would be caught where there is no room, the route first holds back
for just long enough to catch it at full speed where there is.
"""

import math

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Record
from f0_agents.planning.blockers import LIKELY, forecast_at
from f0_agents.planning.following import stay_behind
from f0_agents.planning.room import (
    LEFT_EDGE,
    RIGHT_EDGE,
    ROWS,
    TIGHT_LEFT,
    TIGHT_RIGHT,
    Walls,
    edges_around,
)
from f0_agents.planning.scene import NEVER, Scene, is_passed, shadow, side_taken
from f0_agents.planning.smoothing import HIGH, LOW, PROBLEM_COLUMNS, smooth
from f0_agents.planning.timing import expect_speeds, slow_for_gaps, time_route, urgency
from f0_agents.prediction.routes import ARRIVAL, OFFSET
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, SpeedLimits, kernel

MOST_ROUTES = 9
CHOICE = np.dtype(
    [("cost", "f8"), ("danger", "f8"), ("delay", "f8"), ("blockers", "i8", 2), ("sides", "f8", 2)]
)

# Costs, in seconds.
_DANGER_COST = 20.0  # for each metre too near something now
_SWITCH_COST = 0.5  # for leaving the choice of the last plan
_DELAY_COST = 0.4  # for each second of holding back, on top of that second
_PASS_WORTH = 0.2  # for being past the car by the route's end

_MOST_YIELD = 0.35  # m from its line, for a car that does not pass
_TURNS = 3  # of bounding, smoothing and timing
_MOST_SHORTFALL = 0.08  # m of lacking room, beyond which a route is given up
_SLACK_RATE = 0.05  # m/s at which the error in a car's place along the line grows,
_SLACK_TIME = 2.0  # s, for this long
_FIRST_SLACK = 0.3  # m, before a route has been timed
_SPARE_ROOM = 0.09  # m more that a pass needs, from a second ahead on
_HELD_ROOM = 0.08  # m less for the pass under way
_HOLDING_TIME = 0.8  # s over which a car that holds back loses its time
_DELAYS = 16  # that are tried, _DELAY_STEP apart
_DELAY_STEP = 0.05  # s
_SLOWEST_HOLD = 0.5  # of its speed
_EDGES_SIZE = 4 * ROWS
_PROBLEM_SIZE = PROBLEM_COLUMNS * ROWS
_MOST_BLOCKERS = 128


@kernel(allocates=False)
def plan_routes(
    scene: Scene,
    walls: Walls,
    limits: SpeedLimits,
    first: Array,
    passes: bool,
    routes: Array,
    choices: Array,
) -> int:
    """Fill `routes` and their `choices` (CHOICE), from the `first` offsets. Returns how many.

    Unless it `passes`, the car stays behind whatever is in its way.
    """
    edges = on_stack(_EDGES_SIZE, np.float64).reshape((ROWS, 4))
    problem = on_stack(_PROBLEM_SIZE, np.float64).reshape((ROWS, PROBLEM_COLUMNS))
    sides = on_stack(_MOST_BLOCKERS, np.float64)[: len(scene.blockers)]
    free_times = on_stack(ROWS, np.float64)
    _follow_walls(scene, walls, first, edges)
    for i in range(0 if passes else ROWS):  # it yields a little to a car beside it, and no more
        for left, right in ((LEFT_EDGE, RIGHT_EDGE), (TIGHT_LEFT, TIGHT_RIGHT)):
            edges[i, left] = min(edges[i, left], max(scene.offset, _MOST_YIELD, edges[i, right]))
            edges[i, right] = max(edges[i, right], min(scene.offset, -_MOST_YIELD, edges[i, left]))
    expect_speeds(scene, walls, limits, problem, free_times)
    near, second = _nearest_in_the_way(scene, edges, free_times, passes, sides)
    count = 0
    for combination in range(MOST_ROUTES):
        one, two = (combination // 3 + 1) % 3 - 1.0, (combination % 3 + 1) % 3 - 1.0
        if (one and near < 0) or (two and (second < 0 or not one)):
            continue
        choice = choices[count]
        choice.cost = 0.0
        for place in range(2):
            index, side = (second, two) if place else (near, one)
            choice.blockers[place], choice.sides[place] = index, side
            if index >= 0:
                sides[index] = side
                choice.cost += _SWITCH_COST * (side != scene.blockers[index].side)
        route = routes[count]
        for i in range(ROWS):
            route[i, ARRIVAL] = free_times[i]
            route[i, OFFSET] = first[min(i, len(first) - 1)]
        count += _try_route(
            scene, walls, limits, len(first), edges, sides, count == 0, problem, route, choice
        )
    return count


@kernel(allocates=False, inline=True)
def _follow_walls(scene: Scene, walls: Walls, first: Array, edges: Array) -> None:
    """Fill in each row's `edges`. A car beyond a barrier keeps to its own side of it."""
    offset = first[len(first) - 1]
    is_apart = True
    for i in range(ROWS):
        row = (scene.row + i) % len(walls.edges)
        for column in range(4):
            edges[i, column] = walls.edges[row, column]
        if is_apart and i >= len(first):
            is_apart = not edges[i, TIGHT_RIGHT] <= offset <= edges[i, TIGHT_LEFT]
            if is_apart:
                edges_around(walls.gaps[row], offset, edges[i])
                is_apart = edges[i, TIGHT_RIGHT] > 0.0 or edges[i, TIGHT_LEFT] < 0.0
                offset = min(max(offset, edges[i, RIGHT_EDGE]), edges[i, LEFT_EDGE])


@kernel(allocates=False, inline=True)
def _nearest_in_the_way(
    scene: Scene, edges: Array, times: Array, passes: bool, sides: Array
) -> tuple[int, int]:
    """The two blockers that the car would meet first and has a choice about, or -1.

    Fills `sides` with the side that has more room beside each, or the one that the car is on.
    """
    rows = (ROWS, ROWS)
    nearest = (-1, -1)
    for index in range(len(sides)):
        blocker = scene.blockers[index]
        sides[index] = 0.0
        for i in range(ROWS if blocker.is_near else 0):
            aside, wished, _ = shadow(scene, blocker, i, times[i], _FIRST_SLACK)
            if wished == 0.0:
                continue
            if is_passed(scene, blocker):
                sides[index] = side_taken(scene, blocker, 0.0)
            elif passes:
                is_aside = not blocker.is_car and abs(aside) > blocker.half_width
                middle = 0.0 if is_aside else 0.5 * (edges[i, TIGHT_LEFT] + edges[i, TIGHT_RIGHT])
                sides[index] = math.copysign(1.0, middle - aside)
                if i < rows[0]:
                    rows, nearest = (i, rows[0]), (index, nearest[0])
                elif i < rows[1]:
                    rows, nearest = (rows[0], i), (nearest[0], index)
            break
    return nearest


@kernel(allocates=False, inline=True)
def _try_route(
    scene: Scene,
    walls: Walls,
    limits: SpeedLimits,
    fixed: int,
    edges: Array,
    sides: Array,
    is_needed: bool,
    problem: Array,
    route: Array,
    choice: Record,
) -> bool:
    """Lay and cost the route that passes each blocker on its side. False if there is no room.

    It begins with the `fixed` offsets, and with a first guess at the times.
    """
    times = on_stack(ROWS, np.float64)
    offsets = on_stack(ROWS, np.float64)
    near = choice.blockers[0]
    chases = near >= 0 and choice.sides[0] != 0.0 and scene.blockers[near].is_car
    choice.delay = 0.0
    is_bounded = True
    for turn in range(_TURNS + 1):
        if chases and turn < _TURNS:
            choice.delay = _least_delay(scene, scene.blockers[near], choice.sides[0], edges, route)
        for i in range(ROWS):
            times[i] = _held_back(route[i, ARRIVAL], choice.delay)
            offsets[i] = route[i, OFFSET]
        stay_behind(scene, sides, times)
        if turn == _TURNS or not is_bounded:
            break
        shortfall, is_bounded = _bound(scene, edges, sides, times, fixed, problem)
        if shortfall > _MOST_SHORTFALL and not is_needed:
            return False
        smooth(problem, scene.spacing, walls.tightest, fixed, offsets)
        time_route(scene, walls.rows, limits, offsets, route)
    choice.danger = slow_for_gaps(scene, walls, sides, times, fixed, route)
    choice.cost += times[-1] + _DANGER_COST * choice.danger + _DELAY_COST * choice.delay
    if chases and (ROWS - 1) * scene.spacing > forecast_at(scene.blockers[near], LIKELY, times[-1]):
        choice.cost -= _PASS_WORTH
    for i in range(ROWS):
        if route[i, ARRIVAL] < _HOLDING_TIME:
            route[i, SPEED] *= max(1.0 - choice.delay / _HOLDING_TIME, _SLOWEST_HOLD)
        route[i, ARRIVAL] = times[i]
    return True


@kernel(allocates=False, inline=True)
def _held_back(time: float, delay: float) -> float:
    return time + delay * min(time / _HOLDING_TIME, 1.0)


@kernel(allocates=False, inline=True)
def _least_delay(scene: Scene, car: Record, side: float, edges: Array, route: Array) -> float:
    """The least time to lose so that there is room on this `side` wherever the two are abreast."""
    for step in range(_DELAYS):
        has_room = True
        for i in range(ROWS):
            time = _held_back(route[i, ARRIVAL], step * _DELAY_STEP)
            aside, _, least = shadow(scene, car, i, time, _slack(time))
            room = edges[i, TIGHT_LEFT] - aside if side > 0.0 else aside - edges[i, TIGHT_RIGHT]
            if least > 0.0 and room < least + _SPARE_ROOM * min(time, 1.0) - _HELD_ROOM * (
                side == car.side
            ):
                has_room = False
                break
        if has_room:
            return step * _DELAY_STEP
    return 0.0


@kernel(allocates=False, inline=True)
def _bound(
    scene: Scene, edges: Array, sides: Array, times: Array, fixed: int, problem: Array
) -> tuple[float, bool]:
    """Write the bounds of `problem`. Where they cross, walls and blockers give up their margins.

    Returns the metres that are then still lacking, and whether any car set a bound.
    """
    shortfall = 0.0
    is_bounded = False
    for i in range(ROWS):
        low, high = edges[i, RIGHT_EDGE], edges[i, LEFT_EDGE]
        lowest, highest = edges[i, TIGHT_RIGHT], edges[i, TIGHT_LEFT]
        for index in range(len(sides) if times[i] < NEVER else 0):
            blocker = scene.blockers[index]
            if not blocker.is_near:
                continue
            slack = _slack(times[i]) * abs(sides[index])
            aside, wished, least = shadow(scene, blocker, i, times[i], slack)
            if wished == 0.0:
                continue
            is_bounded |= blocker.is_car
            if side_taken(scene, blocker, sides[index]) > 0.0:
                low, lowest = max(low, aside + wished), max(lowest, aside + least)
            else:
                high, highest = min(high, aside - wished), min(highest, aside - least)
        if low > high:
            share = min((low - high) / max(low - lowest + highest - high, 1e-9), 1.0)
            middle = 0.5 * (low + share * (lowest - low) + high + share * (highest - high))
            low = high = min(max(middle, edges[i, TIGHT_RIGHT]), edges[i, TIGHT_LEFT])
            if i >= fixed:
                shortfall = max(shortfall, 2.0 * (lowest - highest) * urgency(times[i]))
        problem[i, LOW], problem[i, HIGH] = low, high
    return shortfall, is_bounded


@kernel(allocates=False, inline=True)
def _slack(time: float) -> float:
    return _SLACK_RATE * min(time, _SLACK_TIME)
