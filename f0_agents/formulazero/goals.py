"""From goals to scored candidates.

A goal is six numbers: how far along the raceline, how far to its side, the heading relative to it, and the pace at
three knots. All are relative to the line's speed and to the room beside it, so one flow serves every track. Under
the identity flow each is standard normal, so the scales below are the prior.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero import costs
from f0_agents.formulazero.course import Course, Seat, mark_at
from f0_agents.formulazero.spiral import POINT, POINTS, Knot, join
from f0_agents.formulazero.style import Style
from f0_agents.formulazero.timing import CRAWL, ask_speeds, sample_motion, time_path
from f0_gym.toolkit import Array, kernel, locate_near, place, wrap

REACH, SIDE, HEADING, PACE_1, PACE_2, PACE_3 = range(6)  # a goal's numbers
_GOAL_LIMIT = 7.0  # standard deviations of the prior, whatever a flow proposes
_REACH, _REACH_TIME = 1.3, 0.95  # m at rest, and s of travel
_REACH_SPREAD = 0.2  # of its logarithm
_SIDE_KEPT = 0.5  # of the car's own distance from the line
_SIDE_REACH = 1.3  # m to either side of that, where there is room: enough to pass
_SIDE_SPREAD = 0.38  # of that reach, before a tanh
_DRIFT_KEPT = 0.3  # of the angle at which the path crosses the line, which its end still has
_HEADING_SPREAD = 0.05  # rad
_PACE_SPREAD, _PACE_STEP = 0.1, 0.06  # of the line's speed at the first knot, and from one knot to the next

_WALL_MARGIN, _WALL_MARGIN_TIME = 0.08, 0.005  # m at rest, and s of travel
_FORESIGHT = 0.8  # s: a path that is over sooner can end just short of trouble
_SKID = 1.1  # of the grip, or of the steering's range: a path that takes more cannot be followed
_MAX_JERK = 40.0  # m/s³ sideways, at the start of a path


class Candidates(NamedTuple):
    """Trajectories from one seat, a row each."""

    paths: Array  # POINT (N, POINTS)
    motions: Array  # POSE (N, LONG)
    costs: Array  # (N, PATH_COSTS), unscaled
    hazards: Array  # (N,): 0 if safe from walls and skids, more the worse it is, and infinite if there is no path


def make_candidates(count: int) -> Candidates:
    return Candidates(
        np.zeros((count, POINTS), POINT),
        np.zeros((count, costs.LONG), costs.POSE),
        np.zeros((count, costs.PATH_COSTS)),
        np.full(count, math.inf),
    )


@kernel(allocates=False)
def lay_out(course: Course, style: Style, seat: Seat, goals: Array, previous: Array, out: Candidates) -> None:
    """Join each of `goals` (N, 6) by a spiral with speeds, and score it. `previous` is what is left of the last plan.

    If `out` has one more row than there are goals, that row becomes the way to brake along `previous`.
    """
    start = Knot(seat.x, seat.y, seat.heading, seat.curvature)
    usual_reach = _REACH + _REACH_TIME * 0.5 * (seat.speed + mark_at(course, seat.s + 0.5 * seat.speed).speed)
    for row in range(len(out.paths)):
        path, out.hazards[row] = out.paths[row], math.inf
        if row < len(goals):
            goal = goals[row]
            end_s = seat.s + usual_reach * math.exp(_REACH_SPREAD * _bounded(goal[REACH]))
            end, end_d = _place_goal(course, style, seat, end_s, _bounded(goal[SIDE]), _bounded(goal[HEADING]))
            if not join(start, end, path):
                continue
            first = 1.0 + _PACE_SPREAD * _bounded(goal[PACE_1])
            second = first + _PACE_STEP * _bounded(goal[PACE_2])
            ask_speeds(
                course, style, seat.s, end_s, (first, second, second + _PACE_STEP * _bounded(goal[PACE_3])), path
            )
        elif len(previous):
            for i in range(POINTS):
                path[i] = previous[i]
                path[i].speed = 0.0
            s, end_d, _ = locate_near(course.frame, path[-1].x, path[-1].y, seat.s + path[-1].along)
            end_s = seat.s + wrap(s - seat.s, course.frame.length)
        else:
            continue
        time_path(course.limits, style, seat.speed, path)
        sample_motion(course, seat.s, end_s, end_d, path, out.motions[row])
        out.hazards[row] = _score(course, seat, path, out.motions[row], previous, out.costs[row])


@kernel(allocates=False, inline=True)
def _bounded(number: float) -> float:
    return min(max(number, -_GOAL_LIMIT), _GOAL_LIMIT) if math.isfinite(number) else 0.0


@kernel(allocates=False, inline=True)
def _place_goal(course: Course, style: Style, seat: Seat, s: float, side: float, turn: float) -> tuple[Knot, float]:
    """A goal in the world, and its distance to the left of the line."""
    mark = mark_at(course, s)
    berth = min(style.berth, 0.4 * (mark.left + mark.right))
    least, most = berth - mark.right, mark.left - berth
    d = min(max(_SIDE_KEPT * seat.d, least), most)
    d += math.tanh(_SIDE_SPREAD * side) * min(most - d if side > 0.0 else d - least, _SIDE_REACH)
    x, y, heading = place(course.frame, s, d)
    heading += _DRIFT_KEPT * min(max((d - seat.d) / (s - seat.s), -0.5), 0.5) + _HEADING_SPREAD * turn
    return Knot(x, y, heading, mark.curvature / max(1.0 - mark.curvature * d, 0.3)), d


@kernel(allocates=False, inline=True)
def _score(course: Course, seat: Seat, path: Array, motion: Array, previous: Array, values: Array) -> float:
    """Fill in a path's costs, and return its hazard."""
    least_room, hazard = _check_walls(course, path)
    values[0] = costs.length(path)
    values[1] = curvature = costs.max_curvature(path)
    values[2] = costs.mean_curvature(path)
    values[3] = costs.hysteresis(path, previous)
    values[4] = costs.progress(seat.s, motion)
    values[5] = costs.max_acceleration(path)
    values[6] = costs.max_curvature_rate(path)
    values[7] = cornering = costs.max_lateral_acceleration(path)
    values[8] = costs.min_speed(path)
    values[9] = costs.clearance(least_room)
    jerk = abs(path[1].curvature - path[0].curvature) * seat.speed**2 / path[1].time
    return (
        hazard
        + 2.0 * max(_FORESIGHT - path[-1].time, 0.0)
        + 3.0 * max(cornering / course.limits.grip - _SKID, 0.0)
        + max(curvature / course.car.max_curvature - _SKID, 0.0)
        + 0.2 * max(jerk / _MAX_JERK - 1.0, 0.0)
    )


@kernel(allocates=False, inline=True)
def _check_walls(course: Course, path: Array) -> tuple[float, float]:
    """The least room along a path, and a hazard that grows the deeper, faster and sooner it nears a wall."""
    least_room, hazard = math.inf, 0.0
    spacing = path[1].along
    looks = 1 + int(spacing / (1.5 * course.car.half_length))
    first_room = costs.wall_room(course.walls, path[0], course.car, 0.0)
    for i in range(1, POINTS):
        point = path[i]
        room = costs.wall_room(course.walls, point, course.car, 0.0)
        if room < spacing:  # a sharp corner could poke in between two points
            for look in range(1, looks):
                room = min(room, costs.wall_room(course.walls, point, course.car, spacing * look / looks))
        least_room = min(least_room, room)
        # A car that is already too near a wall may carry on, so long as it draws away.
        needed = min(_WALL_MARGIN + _WALL_MARGIN_TIME * point.speed, max(first_room - 0.03, 0.0) + 0.05 * point.along)
        if room < needed and path[i - 1].speed > CRAWL:
            hazard += (needed - room + 3.0 * max(-room, 0.0)) * (1.0 + point.speed) / (0.3 + point.time)
    return least_room, hazard
