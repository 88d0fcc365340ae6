"""From goals to scored candidates.

A goal is six numbers: how far along the raceline, how far to its side, the heading relative to it,
and the pace at three knots. All are relative to the line's speed and to the room beside it, so one
flow serves every track. Under the identity flow each is standard normal, so the scales below are
the prior.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.trajectory import costs
from f0_agents.formulazero.trajectory.spiral import POINT, POINTS, Knot, Path, join
from f0_agents.formulazero.trajectory.style import Style
from f0_agents.formulazero.trajectory.timing import (
    CRAWL,
    HALF_SPACING,
    ask_speeds,
    sample_trajectory,
    time_path,
)
from f0_agents.prediction.reference_line import ReferenceLine, waypoint_at
from f0_gym.jit.memory import reinterpret
from f0_gym.jit.simd import SIMD_WIDTH, any_true
from f0_gym.jit.simd_math import exp, tanh
from f0_gym.toolkit import Array, Floats, bundle, kernel, locate_near, where, wrap

REACH, SIDE, HEADING, PACE_1, PACE_2, PACE_3 = range(6)  # a goal's numbers
_GOAL_LIMIT = 7.0  # standard deviations of the prior, whatever a flow proposes
_REACH = 1.3  # m at rest
_REACH_TIME = 0.95  # s of travel
_REACH_SPREAD = 0.2  # of its logarithm
_SIDE_KEPT = 0.5  # of the car's own distance from the line
_SIDE_REACH = 1.3  # m to either side of that, where there is room: enough to pass
_SIDE_SPREAD = 0.38  # of that reach, before a tanh
_DRIFT_KEPT = 0.3  # of the angle at which the path crosses the line, which its end still has
_HEADING_SPREAD = 0.05  # rad
_PACE_SPREAD = 0.1  # of the line's speed at the first knot
_PACE_STEP = 0.06  # from one knot to the next
_MOST_MARGIN = 0.4  # of the room's width that a style may keep from each edge
_STEEPEST_CROSSING = 0.5  # m across the line for a metre along it
_AIM_TICKS = (4, 7)
_LEAST_STRETCH = 0.3  # m driven for a metre of the line; inside a tight bend it would reach 0

_WALL_MARGIN = 0.08  # m at rest
_WALL_MARGIN_TIME = 0.005  # s of travel
_FORESIGHT = 0.8  # s: a path that is over sooner can end just short of trouble
_SKID = 1.1  # of the grip, or of the steering's range: a path that takes more cannot be followed
_MAX_JERK = 40.0  # m/s³ sideways, at the start of a path
_ROOM_TOLERANCE = 0.03  # m that a car which is already too near a wall may yet lose
_DRAWING_AWAY = 0.05  # m of room that it must then gain in a metre
_CHECK_SPACING = 1.5  # half lengths between the places at which a path near a wall is checked
# What each fault adds to a path's hazard.
_MYOPIA_HAZARD = 2.0  # for a second short of _FORESIGHT
_SKID_HAZARD = 3.0  # for the whole grip too much
_JERK_HAZARD = 0.2  # for _MAX_JERK too much
_SLOT_NUMBERS = np.arange(SIMD_WIDTH, dtype=np.float32)[None]


class Candidates(NamedTuple):
    """Trajectories from one state, in B bundles that are worked out SIMD_WIDTH at a time.

    Row i is slot i % SIMD_WIDTH.
    """

    paths: Array  # (B, POINTS), with float32 (SIMD_WIDTH,) for each field of POINT
    trajectories: Array  # (B, LONG), and the same for POSE
    costs: (
        Array  # float32 (B, PATH_COSTS + 1, SIMD_WIDTH), unscaled; the last is for missing the aim
    )
    # float32 (B, SIMD_WIDTH): 0 if safe from walls and skids, more the worse it is; infinite
    # with no path
    hazards: Array


def make_candidates(goals: int, *, braking: bool = False) -> Candidates:
    count = math.ceil(goals / SIMD_WIDTH) + braking
    return Candidates(
        np.zeros((count, POINTS), [(name, "f4", SIMD_WIDTH) for name in POINT.names or ()]),
        np.zeros(
            (count, costs.LONG), [(name, "f4", SIMD_WIDTH) for name in costs.POSE.names or ()]
        ),
        np.zeros((count, costs.PATH_COSTS + 1, SIMD_WIDTH), np.float32),
        np.full((count, SIMD_WIDTH), math.inf, np.float32),
    )


@kernel(allocates=False)
def take_row(bundles: Array, row: int, out: Array) -> None:
    """Copy one row of a Candidates' paths or trajectories to the plain path or trajectory `out`."""
    packed = reinterpret(bundles[row // SIMD_WIDTH], np.float32)
    numbers = reinterpret(out, np.float64)
    for i in range(len(numbers)):
        numbers[i] = packed[i * SIMD_WIDTH + row % SIMD_WIDTH]


@kernel(allocates=False)
def lay_out(
    reference: ReferenceLine,
    style: Style,
    state: PlanningState,
    goals: Array,
    previous: Array,
    out: Candidates,
) -> None:
    """Join each of `goals` (N, 6) by a spiral with speeds, and score it.

    `previous` is what is left of the last plan.

    If `out` has a bundle for `braking`, that becomes the way to brake along `previous`.
    """
    start = Knot(state.x, state.y, state.heading, state.curvature)
    hazards = bundle(out.hazards)
    line_speed = waypoint_at(reference, state.s + 0.5 * state.speed).speed  # half a second ahead
    usual_reach = _REACH + _REACH_TIME * 0.5 * (state.speed + line_speed)
    spacing = reference.spacing
    numbers = goals.reshape(-1)
    for index in range(len(hazards)):
        path = bundle(out.paths[index])
        trajectory = bundle(out.trajectories[index])
        rows = index * SIMD_WIDTH + int(bundle(_SLOT_NUMBERS)[0])
        if index * SIMD_WIDTH < len(goals):
            goal = min(rows, len(goals) - 1) * goals.shape[1]
            end_s = state.s + usual_reach * exp(_REACH_SPREAD * _bounded(numbers[goal + REACH]))
            end_s = np.floor(end_s / spacing + 0.5) * spacing  # a goal lies abreast of a waypoint
            side = _bounded(numbers[goal + SIDE])
            turn = _bounded(numbers[goal + HEADING])
            end, end_d = _place_goal(reference, style, state, end_s, side, turn)
            exists = join(start, end, path) & (rows < len(goals))
            ask_speeds(reference, style, state.s, end_s, _paces(numbers, goal), path)
        elif len(previous):
            exists = rows <= index * SIMD_WIDTH
            last_s, last_d = _brake_along(reference, state, previous, path)
            end_s, end_d = where(exists, last_s, state.s), where(exists, last_d, state.d)
        else:
            hazards[index] = math.inf
            continue
        time_path(reference.limits, style, state.speed, path)
        sample_trajectory(reference, state.s, end_s, end_d, path, trajectory)
        values = bundle(out.costs[index])
        values[costs.PATH_COSTS] = 0.0
        if style.focus:
            values[costs.PATH_COSTS] = _miss_aim(reference, style, trajectory)
        hazard = _score(reference, state, path, exists, trajectory, previous, values)
        hazards[index] = where(exists & (hazard >= 0.0), hazard, math.inf)


@kernel(allocates=False, inline=True)
def _bounded(number: Floats) -> Floats:
    return where(abs(number) < math.inf, min(max(number, -_GOAL_LIMIT), _GOAL_LIMIT), 0.0)


@kernel(allocates=False, inline=True)
def _paces(numbers: Array, goal: Any) -> tuple[Floats, Floats, Floats]:
    """The shares of the line's speed at the three knots of the goal that starts at index `goal`."""
    first = 1.0 + _PACE_SPREAD * _bounded(numbers[goal + PACE_1])
    second = first + _PACE_STEP * _bounded(numbers[goal + PACE_2])
    return first, second, second + _PACE_STEP * _bounded(numbers[goal + PACE_3])


@kernel(allocates=False, inline=True)
def _place_goal(
    reference: ReferenceLine,
    style: Style,
    state: PlanningState,
    s: Floats,
    side: Floats,
    turn: Floats,
) -> tuple[Knot, Floats]:
    """A goal in the world, and its distance to the left of the line."""
    waypoint = waypoint_at(reference, s + HALF_SPACING)
    margin = min(style.edge_margin, _MOST_MARGIN * (waypoint.left - waypoint.right))
    least = waypoint.right + margin
    most = waypoint.left - margin
    aim = min(max(style.aim, least), most)
    d = min(max(_SIDE_KEPT * state.d, least), most)
    d += style.focus * (aim - d)
    d += tanh(_SIDE_SPREAD * side) * min(where(side > 0.0, most - d, d - least), _SIDE_REACH)
    crossing = min(max((d - state.d) / (s - state.s), -_STEEPEST_CROSSING), _STEEPEST_CROSSING)
    heading = waypoint.heading + _DRIFT_KEPT * crossing + _HEADING_SPREAD * turn
    curvature = waypoint.curvature / max(1.0 - waypoint.curvature * d, _LEAST_STRETCH)
    x, y = waypoint.x - d * waypoint.sin, waypoint.y + d * waypoint.cos
    return Knot(x, y, heading, curvature), d


@kernel(allocates=False, inline=True)
def _miss_aim(reference: ReferenceLine, style: Style, trajectory: Any) -> Floats:
    """The mean squared distance from the style's aim, times its focus.

    It is taken early on the path. A car replans long before its goal, and a goal on the aim can be
    joined by a path that first keeps to the line.
    """
    total = 0.0
    for tick in _AIM_TICKS:
        pose = trajectory[tick]
        waypoint = waypoint_at(reference, pose.s + HALF_SPACING)
        d = (pose.y - waypoint.y) * waypoint.cos - (pose.x - waypoint.x) * waypoint.sin
        missed = d - min(max(style.aim, waypoint.right), waypoint.left)
        total = total + missed * missed
    return total * (style.focus / len(_AIM_TICKS))


@kernel(allocates=False, inline=True)
def _brake_along(
    reference: ReferenceLine, state: PlanningState, previous: Array, path: Path
) -> tuple[float, float]:
    """Ask for no speed along `previous`. Returns the s and d of its end."""
    for i in range(POINTS):
        point = path[i]
        given = previous[i]
        point.x = given.x
        point.y = given.y
        point.heading = given.heading
        point.cos = given.cos
        point.sin = given.sin
        point.curvature = given.curvature
        point.along = given.along
        point.speed = 0.0
    s, d, _ = locate_near(
        reference.frame, previous[-1].x, previous[-1].y, state.s + previous[-1].along
    )
    return state.s + wrap(s - state.s, reference.frame.length), d


@kernel(allocates=False, inline=True)
def _score(
    reference: ReferenceLine,
    state: PlanningState,
    path: Path,
    exists: Any,
    trajectory: Any,
    previous: Array,
    values: Any,
) -> Floats:
    """Fill in a path's costs, and return its hazard."""
    least_room, hazard = _check_walls(reference, path, exists)
    values[0] = costs.length(path)
    values[1] = curvature = costs.max_curvature(path)
    values[2] = costs.mean_curvature(path)
    values[3] = costs.hysteresis(path, previous)
    values[4] = costs.progress(state.s, trajectory)
    values[5] = costs.max_acceleration(path)
    values[6] = costs.max_curvature_rate(path)
    values[7] = cornering = costs.max_lateral_acceleration(path)
    values[8] = costs.min_speed(path)
    values[9] = costs.clearance(least_room)
    jerk = abs(path[1].curvature - path[0].curvature) * state.speed**2 / path[1].time
    return (
        hazard
        + _MYOPIA_HAZARD * max(_FORESIGHT - path[-1].time, 0.0)
        + _SKID_HAZARD * max(cornering / reference.limits.grip - _SKID, 0.0)
        + max(curvature / reference.car.max_curvature - _SKID, 0.0)
        + _JERK_HAZARD * max(jerk / _MAX_JERK - 1.0, 0.0)
    )


@kernel(allocates=False, inline=True)
def _check_walls(reference: ReferenceLine, path: Path, exists: Any) -> tuple[Floats, Floats]:
    """The least room along a path, and a hazard that grows the deeper, faster and sooner it nears a
    wall.
    """
    least_room = math.inf
    hazard = 0.0
    spacing = path[1].along
    looks = where(
        exists, 1.0 + np.floor(spacing / (_CHECK_SPACING * reference.car.half_length)), 0.0
    )
    first_room = costs.wall_room(reference.walls, path[0], reference.car, 0.0)
    for i in range(1, POINTS):
        point = path[i]
        look = 1.0
        room = costs.wall_room(reference.walls, point, reference.car, 0.0)
        is_close = room < spacing  # a sharp corner could poke in between two points
        while any_true(is_close & (look < looks)):
            between = costs.wall_room(reference.walls, point, reference.car, spacing * look / looks)
            room = where(is_close & (look < looks), min(room, between), room)
            look = look + 1.0
        least_room = min(least_room, room)
        # A car that is already too near a wall may carry on, so long as it draws away.
        needed = min(
            _WALL_MARGIN + _WALL_MARGIN_TIME * point.speed,
            max(first_room - _ROOM_TOLERANCE, 0.0) + _DRAWING_AWAY * point.along,
        )
        depth = needed - room + costs.OVERLAP_WEIGHT * max(-room, 0.0)
        danger = depth * (1.0 + point.speed) / (costs.URGENT_TIME + point.time)
        hazard += where((room < needed) & (path[i - 1].speed > CRAWL), danger, 0.0)
    return least_room, hazard
