"""Choose for each hazard whether to pass on its left, pass on its right, or follow it.

For a set of choices, both cars are rolled forward to find the rows in which they would be abreast.
The offsets are optimised to clear the hazard there, which changes the speeds, and so the rows; this
is repeated until they settle. The choices that reach the horizon soonest, with room enough, win.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.prediction.reference_line import CURVATURE, LEFT, RIGHT
from f0_agents.spliner.hazards import FOLLOW, PASS_LEFT, PASS_RIGHT, ROWS, progress_at, stretch
from f0_agents.spliner.offsets import FIXED, solve_offsets
from f0_agents.spliner.rollout import (
    ARRIVAL,
    BEND,
    FASTEST,
    FIRST,
    OFFSET,
    Scene,
    roll_out,
    shape_speeds,
)
from f0_gym.toolkit import Array, kernel

WALL_GAP = 0.16  # m beside the body, at the edge of the room
_SEARCHED = 4  # hazards, the nearest first. Any others keep their choices
_ROUNDS = 3  # of rolling out and optimising
_HAZARD_NEAR_TIME = 0.7  # s of travel in which the car cannot move far across
_WALL_NEAR_TIME = 0.3  # s; less, as a wall does not give way
# How much faster than a disc's a car's gap opens with the distance along the track.
_TAIL_BLUNTNESS = 1.7
_NOSE_BLUNTNESS = 2.5
_LAST_TIME = 1e3  # s; a row that is not reached has a later time
_ABREAST_TIME = 1.0  # s for which room is left to a car that we lead. Then it is to keep clear
_REJOIN_SLOPE = 0.15  # at which a car that starts too near a wall or a hazard must draw away
_WALL_SHARE = 0.45  # of the room that is lacking beside a still hazard, taken from the wall's
_LEAST_WALL_GAP = 0.05  # m
_SQUEEZE_SPEED = 1.0  # m/s through a gap that leaves no margin at all
_SQUEEZE_SLOWING = 60.0  # m/s more, times the square of the margin in metres

# Costs, in seconds.
_SHORTFALL = 0.05  # m less than the wanted gap, which cost a second; the cost goes by the square
_TOLERANCE = 0.02  # m less that cost nothing
_CONTACT_COST = 100.0  # for a plan that touches
_DEEP = 0.1  # m of overlap that cost as much again
_BRAKING_CONTACT_SHARE = 0.5  # of that, as a car that brakes touches more softly
_SKID_COST = 10.0  # for cornering at twice the grip, or at twice the steering's lock
_STOP_COST = 0.5  # for each row that is not reached
_STUCK_COST = 15.0  # more than any plan costs that reaches the horizon unharmed
_SWITCH_COST = 0.12  # for changing a choice
_DELAY_COST = 0.8  # for putting a pass off, which else could go on for ever
_PASS_WORTH = 2.0  # for being past a car at the horizon, as it would hold us up for long after
_PASS_LENGTH = 2.4  # m gained on a car from following it to being past it
# of a shortfall's cost that counts for a pass under way, as giving up has risks too
_HELD_SHARE = 0.4


# What the hazards ask of one row.
_NEED = np.dtype([(name, "f8") for name in ("least", "most", "fastest", "wall_share")])


class _Problem(NamedTuple):
    """The offsets' quadratic programme with no hazard, and the wait to try before a pass."""

    bands: Array
    linear: Array
    right: Array  # m (ROWS,), the bounds
    left: Array
    free: Array  # its solution
    wait: int  # rows


@kernel
def search(
    scene: Scene, bands: Array, linear: Array, wait: int, hazards: Array, plan: Array
) -> None:
    """Set the choice of each of `hazards`, and fill `plan` (ROWS, COLUMNS).

    The plan's first FIXED offsets are given. `bands` and `linear` are the cost of its offsets. A
    car may be passed at once, or after following it for `wait` rows, in which ours can move across.
    """
    low, high = np.empty(ROWS), np.empty(ROWS)
    start = plan[FIRST, OFFSET]
    for i in range(ROWS):
        rejoined = _REJOIN_SLOPE * scene.spacing * max(i - FIXED, 0)
        low[i] = min(scene.line[i, RIGHT], start + rejoined)
        high[i] = max(scene.line[i, LEFT], start - rejoined)
    free = plan[:, OFFSET].copy()
    firmness = np.empty((2, ROWS))
    for i in range(ROWS):
        firmness[0, i] = firmness[1, i] = _firmness(scene, i, False)
    solve_offsets(bands, linear, low, high, firmness, free)
    problem = _Problem(bands, linear, low, high, free, wait)
    cost = _improve(scene, problem, hazards, plan)
    if cost > _STUCK_COST and len(hazards) > 1:
        # A bad choice for a far hazard can hide a good one for a near. So begin again by stopping.
        afresh = hazards.copy()
        other = plan.copy()
        for hazard in afresh:
            hazard.choice = FOLLOW if hazard.is_ahead else hazard.choice
        if _improve(scene, problem, afresh, other) < cost:
            _copy(other, plan)
            for i in range(len(hazards)):
                hazards[i].choice, hazards[i].release = afresh[i].choice, afresh[i].release


@kernel(allocates=False, inline=True)
def _firmness(scene: Scene, row: int, is_hazard: bool) -> float:
    """A bound counts for less just ahead of the car, where only a kink could meet it."""
    near = (_HAZARD_NEAR_TIME if is_hazard else _WALL_NEAR_TIME) * scene.speed / scene.spacing
    return min(max(row - FIRST, 0) / max(near, 1.0), 1.0) ** 4


@kernel
def _improve(scene: Scene, problem: _Problem, hazards: Array, plan: Array) -> float:
    """Try the other choices for each hazard in turn, keep the best, and return its cost."""
    least = _evaluate(scene, problem, hazards, plan)
    trial = np.empty_like(plan)
    for hazard in hazards[:_SEARCHED]:
        first = best = hazard.choice, hazard.release
        for choice in (FOLLOW, PASS_LEFT, PASS_RIGHT):
            for release in (0, problem.wait):
                is_pointless = release > 0 and (choice == FOLLOW or hazard.doubt == 0.0)
                if (choice, release) == first or is_pointless or not hazard.is_ahead:
                    continue
                hazard.choice, hazard.release = choice, release
                cost = _evaluate(scene, problem, hazards, trial)
                if cost + _DELAY_COST * (release > first[1] and choice == first[0]) < least:
                    least = cost
                    best = choice, release
                    _copy(trial, plan)
        hazard.choice, hazard.release = best
    return least


@kernel(allocates=False)
def _copy(source: Array, target: Array) -> None:
    for i, column in np.ndindex(source.shape):
        target[i, column] = source[i, column]


@kernel
def _evaluate(scene: Scene, problem: _Problem, hazards: Array, plan: Array) -> float:
    """Fill `plan` for the hazards' choices, and return its cost."""
    offsets = problem.free.copy()
    low, high = problem.right.copy(), problem.left.copy()
    firmness = np.empty((2, ROWS))
    needs = np.empty(ROWS, _NEED)
    for i in range(ROWS):
        needs[i].least, needs[i].most = -math.inf, math.inf
        needs[i].fastest = scene.pace * scene.line[i, SPEED]
        needs[i].wall_share = 0.0
    skid = 0.0
    for attempt in range(_ROUNDS + 1):
        for i in range(ROWS):
            plan[i, OFFSET] = offsets[i]
            plan[i, FASTEST] = needs[i].fastest
        shape_speeds(scene, plan)
        skid = roll_out(scene, hazards, plan)
        if attempt == _ROUNDS or not _add_needs(scene, hazards, plan, needs):
            break
        for i in range(ROWS):
            low[i], high[i] = _share_room(problem.right[i], problem.left[i], needs[i])
            firmness[0, i] = _firmness(scene, i, low[i] > problem.right[i])
            firmness[1, i] = _firmness(scene, i, high[i] < problem.left[i])
        solve_offsets(problem.bands, problem.linear, low, high, firmness, offsets)
    return _cost(scene, hazards, plan, skid)


@kernel(allocates=False, inline=True)
def _side(scene: Scene, hazard: Any, plan: Array) -> float:
    """1 to keep to the left of a hazard, else -1. One that is followed stays on the side it is."""
    if hazard.choice != FOLLOW:
        return float(hazard.choice)
    row = min(max(int(hazard.ahead[0] / scene.spacing), FIRST), ROWS - 1)
    return math.copysign(1.0, plan[FIRST, OFFSET] - hazard.offsets[row])


@kernel(allocates=False, inline=True)
def _past_reach(scene: Scene, hazard: Any, plan: Array, row: int) -> float:
    """The metres along the track by which a hazard is out of reach when the car is at a row."""
    time = plan[row, ARRIVAL]
    if time > (_LAST_TIME if hazard.is_ahead else _ABREAST_TIME):
        return math.inf
    ahead = progress_at(hazard, time)[0] - row * scene.spacing
    apart = abs(ahead) * min(stretch(scene.line[row, CURVATURE], hazard.offsets[row]), 1.0)
    if hazard.doubt == 0.0:
        return max(apart - hazard.reach, 0.0)
    # A car's ends are blunter than a disc, and one that we have passed can see us and brake.
    reach = hazard.reach + (hazard.doubt * time if ahead > 0.0 else 0.0)
    return max(apart - reach, 0.0) * (_TAIL_BLUNTNESS if ahead > 0.0 else _NOSE_BLUNTNESS)


@kernel(allocates=False)
def _add_needs(scene: Scene, hazards: Array, plan: Array, needs: Array) -> bool:
    """Narrow `needs` where the plan is abreast of a hazard, and slow it where a still one leaves
    little room. Returns whether the plan breaks any of them.
    """
    is_broken = False
    for hazard in hazards:
        side = _side(scene, hazard, plan)
        for i in range(FIXED, ROWS):
            beyond = _past_reach(scene, hazard, plan, i)
            radius = hazard.radius + hazard.gaps[i]
            if beyond >= radius:
                continue
            width = math.sqrt(radius * radius - beyond * beyond)
            if _past_reach(scene, hazard, plan, FIRST) < radius:  # it is abreast already
                now = side * (plan[FIRST, OFFSET] - hazard.offsets[FIRST])
                drawn_away = max(now, hazard.radius) + _REJOIN_SLOPE * scene.spacing * (i - FIRST)
                width = min(width, drawn_away)
            edge = hazard.offsets[i] + side * width
            is_broken |= side * (edge - plan[i, OFFSET]) > _TOLERANCE
            if side > 0.0:
                needs[i].least = max(needs[i].least, edge)
            else:
                needs[i].most = min(needs[i].most, edge)
            lacking = side * (edge - scene.line[i, LEFT if side > 0.0 else RIGHT])
            if lacking > 0.0 and hazard.doubt == 0.0:
                margin = max(WALL_GAP + hazard.gaps[i] - lacking, 0.0)
                fastest = _SQUEEZE_SPEED + _SQUEEZE_SLOWING * margin * margin
                is_broken |= fastest < needs[i].fastest
                needs[i].fastest = min(needs[i].fastest, fastest)
                needs[i].wall_share = _WALL_SHARE
    return is_broken


@kernel(allocates=False, inline=True)
def _share_room(right: float, left: float, need: Any) -> tuple[float, float]:
    """The bounds on an offset between the walls and the hazards, which give way if they cross."""
    least, most = need.least, need.most
    if least > most:
        least = most = 0.5 * (least + most)
    if least > left:
        least = left + min(need.wall_share * (least - left), WALL_GAP - _LEAST_WALL_GAP)
        return least, least
    if most < right:
        most = right - min(need.wall_share * (right - most), WALL_GAP - _LEAST_WALL_GAP)
        return most, most
    return max(right, least), min(left, most)


@kernel(allocates=False)
def _cost(scene: Scene, hazards: Array, plan: Array, skid: float) -> float:
    cost = 0.0
    sharpest = 0.0
    for i in range(FIRST, ROWS):
        if plan[i, ARRIVAL] == math.inf:
            cost += _STOP_COST * (ROWS - i)
            break
        cost = plan[i, ARRIVAL]
        sharpest = max(
            sharpest, plan[i, BEND] / max(scene.max_curvature, abs(scene.line[i, CURVATURE]))
        )
    cost += _SKID_COST * (skid + max(sharpest - 1.0, 0.0))
    for hazard in hazards:
        shortfall = overlap = 0.0
        for i in range(FIXED, ROWS):
            beyond = _past_reach(scene, hazard, plan, i)
            if beyond < hazard.radius + hazard.gaps[i]:
                gap = (
                    math.sqrt(beyond**2 + (plan[i, OFFSET] - hazard.offsets[i]) ** 2)
                    - hazard.radius
                )
                shortfall = max(shortfall, hazard.gaps[i] - gap - _TOLERANCE)
                overlap = max(overlap, -gap)
        if hazard.doubt > 0.0 and plan[-1, ARRIVAL] < math.inf:
            lead = (ROWS - 1) * scene.spacing - progress_at(hazard, plan[-1, ARRIVAL])[0]
            cost -= _PASS_WORTH * min(max(0.5 + lead / _PASS_LENGTH, 0.0), 1.0) ** 2
        is_held = hazard.choice == hazard.held
        share = _HELD_SHARE if is_held or hazard.choice == FOLLOW else 1.0
        cost += share * (shortfall / _SHORTFALL) ** 2 + (0.0 if is_held else _SWITCH_COST)
        if overlap > 0.0:
            share = _BRAKING_CONTACT_SHARE if hazard.choice == FOLLOW else 1.0
            cost += share * _CONTACT_COST * (1.0 + overlap / _DEEP)
    return cost
