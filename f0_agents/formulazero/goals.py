"""From goals to trajectories.

A goal is six numbers: how far along the raceline, how far to its side, the heading relative to it, and the pace at
three knots. All are relative to the line's speed and to the room beside it, so one flow serves every track.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.formulazero import costs
from f0_agents.formulazero.course import Course, Seat, mark_at, spare_share, station_at
from f0_agents.formulazero.spiral import POINT, POINTS, Knot, join
from f0_gym.toolkit import Array, SpeedLimits, kernel, locate_near, place, wrap

REACH, SIDE, HEADING, PACE_1, PACE_2, PACE_3 = range(6)  # a goal's numbers
_GOAL_LIMIT = 7.0  # standard deviations of the prior, whatever a flow proposes
_LEAST_PACE = 0.1
_CRAWL = 0.02  # m/s: a stopped car's path still needs finite times
_WALL_MARGIN = 0.08  # m
_SKID = 1.1  # of the grip: more cornering than this is unsafe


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
def lay_out(course: Course, seat: Seat, goals: Array, previous: Array, out: Candidates) -> None:
    """Join each of `goals` (N, 6) by a spiral with speeds, and score it. `previous` is what is left of the last plan.

    If `out` has one more row than there are goals, that row becomes the way to brake along `previous`.
    """
    prior = course.prior
    curvature = seat.curvature
    if len(previous):
        curvature += prior.blend * (previous[0].curvature - curvature)
    start = Knot(seat.x, seat.y, seat.heading, curvature)
    line_speed = mark_at(course, seat.s + 0.5 * seat.speed).speed
    usual_reach = prior.reach + prior.reach_time * 0.5 * (seat.speed + line_speed)
    for row in range(len(goals)):
        goal, path = goals[row], out.paths[row]
        end_s = seat.s + usual_reach * math.exp(prior.reach_spread * _bounded(goal[REACH]))
        mark, side = mark_at(course, end_s), math.tanh(prior.side_spread * _bounded(goal[SIDE]))
        usual_d = min(max(prior.side_kept * seat.d, -mark.right), mark.left)
        end_d = usual_d + side * min(mark.left - usual_d if side > 0.0 else mark.right + usual_d, prior.side_reach)
        x, y, heading = place(course.frame, end_s, end_d)
        drift = min(max((end_d - seat.d) / (end_s - seat.s), -0.5), 0.5)
        heading += prior.heading_kept * drift + prior.heading_spread * _bounded(goal[HEADING])
        out.hazards[row] = math.inf
        if join(start, Knot(x, y, heading, mark.curvature / (1.0 - mark.curvature * end_d)), path):
            first = 1.0 + prior.pace_spread * _bounded(goal[PACE_1])
            second = first + prior.pace_step * _bounded(goal[PACE_2])
            third = second + prior.pace_step * _bounded(goal[PACE_3])
            _ask_speeds(course, seat.s, end_s, (first, second, third), path)
            _complete(course, seat, (end_s, end_d), previous, out, row)
    if len(out.paths) > len(goals):
        row = len(goals)
        out.hazards[row] = math.inf
        if len(previous):
            path = out.paths[row]
            for i in range(POINTS):
                path[i] = previous[i]
                path[i].speed = 0.0
            s, d, _ = locate_near(course.frame, path[-1].x, path[-1].y, seat.s + path[-1].along)
            _complete(course, seat, (seat.s + wrap(s - seat.s, course.frame.length), d), previous, out, row)


@kernel(allocates=False, inline=True)
def _bounded(number: float) -> float:
    return min(max(number, -_GOAL_LIMIT), _GOAL_LIMIT) if math.isfinite(number) else 0.0


@kernel(allocates=False, fastmath=True)
def _ask_speeds(course: Course, start_s: float, end_s: float, paces: tuple[float, float, float], path: Array) -> None:
    first, second, third = paces
    for i in range(POINTS):
        u = i / (POINTS - 1)
        pace = first + (second - first) * min(max(3.0 * u - 1.0, 0.0), 1.0) + (third - second) * max(3.0 * u - 2.0, 0.0)
        pace = min(max(pace, _LEAST_PACE), course.prior.top_pace)
        mark = mark_at(course, start_s + u * (end_s - start_s))
        path[i].speed = min(pace * mark.speed, mark.ceiling * course.prior.ceiling)


@kernel(allocates=False)
def _complete(course: Course, seat: Seat, end: tuple[float, float], previous: Array, out: Candidates, row: int) -> None:
    """Time a row's path, which ends at (s, d) = `end`, and fill in its motion, costs and hazard."""
    path, car, values = out.paths[row], course.car, out.costs[row]
    _time_path(course.limits, seat.speed, path, course.prior.motor, course.prior.grip)
    _sample_motion(course, seat.s, end[0], end[1], path, out.motions[row])

    # A car that is already too near a wall may carry on, so long as it draws away.
    least_room, hazard = math.inf, 0.0
    first_room = costs.wall_room(course.walls, path[0], car)
    for i in range(1, POINTS):
        room = costs.wall_room(course.walls, path[i], car)
        least_room = min(least_room, room)
        needed = min(
            course.prior.wall_margin + course.prior.margin_speed * path[i].speed,
            max(first_room - 0.03, 0.0) + 0.05 * path[i].along,
        )
        if room < needed and path[i - 1].speed > _CRAWL:
            hazard += course.prior.wall * (needed - room) / (0.3 + path[i].time)

    values[0] = costs.length(path)
    values[1] = curvature = costs.max_curvature(path)
    values[2] = costs.mean_curvature(path)
    values[3] = costs.hysteresis(path, previous)
    values[4] = costs.progress(seat.s, out.motions[row])
    values[5] = costs.max_acceleration(path)
    values[6] = costs.max_curvature_rate(path)
    values[7] = cornering = costs.max_lateral_acceleration(path)
    values[8] = costs.min_speed(path)
    values[9] = costs.clearance(least_room)
    jerk = abs(path[1].curvature - path[0].curvature) * seat.speed**2 / path[1].time
    hazard += max(jerk / course.prior.jerk - 1.0, 0.0) * 0.2
    hazard += course.prior.skid * max(cornering / course.limits.grip - _SKID, 0.0) + max(
        curvature / car.max_curvature - _SKID, 0.0
    )
    out.hazards[row] = hazard


@kernel(allocates=False, fastmath=True)
def _time_path(limits: SpeedLimits, speed: float, path: Array, share: float, g: float) -> None:
    """Turn the speeds asked for in `path` into those that a car now at `speed` can have, and add the times."""
    twice, grip = 2.0 * path[1].along, g * limits.grip
    squared = math.inf
    for i in range(POINTS - 1, 0, -1):  # speeds are held as their squares until the pass forward
        bend = abs(path[i].curvature)
        squared = min(squared, path[i].speed ** 2, grip / max(bend, 1e-9))
        path[i].speed = squared
        squared += twice * min(limits.braking, grip * spare_share(grip, squared, bend))
    path[0].speed, path[0].time = speed, 0.0
    shed, squared = twice * min(limits.braking, 0.85 * grip), speed * speed
    for i in range(1, POINTS):
        before = path[i - 1]
        motor = share * limits.acceleration * min(limits.switching_speed / max(before.speed, _CRAWL), 1.0)
        gain = twice * motor * spare_share(grip, squared, abs(before.curvature))
        squared = min(max(path[i].speed, squared - shed), squared + gain)
        path[i].speed = math.sqrt(squared)
        path[i].time = before.time + twice / max(before.speed + path[i].speed, _CRAWL)


@kernel(allocates=False, fastmath=True)
def _sample_motion(course: Course, start_s: float, end_s: float, end_d: float, path: Array, motion: Array) -> None:
    """The pose at each tick. Past its goal, a car keeps its pace and its distance from the line."""
    i, s, beyond = 0, end_s, path[-1].time
    pace = path[-1].speed / mark_at(course, end_s).speed
    for tick in range(len(motion)):
        pose, time = motion[tick], (tick + 1) * costs.TICK
        if time < path[-1].time:
            while path[i + 1].time <= time:
                i += 1
            a, b = path[i], path[i + 1]
            u = (time - a.time) / (b.time - a.time)
            u *= (2.0 * a.speed + u * (b.speed - a.speed)) / max(a.speed + b.speed, _CRAWL)
            pose.x, pose.y = a.x + u * (b.x - a.x), a.y + u * (b.y - a.y)
            pose.cos, pose.sin = a.cos + u * (b.cos - a.cos), a.sin + u * (b.sin - a.sin)
            pose.s = start_s + (i + u) / (POINTS - 1) * (end_s - start_s)
        else:
            mark = mark_at(course, s)
            speed = min(pace * mark.speed, mark.ceiling * course.prior.ceiling)
            s += speed * (time - beyond) / max(1.0 - course.prior.detour * mark.curvature * end_d, 0.6)
            beyond = time
            pose_beside_line(course, s, end_d, motion, tick)


@kernel(allocates=False, inline=True, fastmath=True)
def pose_beside_line(course: Course, s: float, d: float, motion: Array, tick: int) -> None:
    """Set a pose to the station at `s`, and `d` to its left or as far that way as there is room."""
    index = station_at(course, s + 0.05)
    station, mark, pose = course.frame.stations[index], course.marks[index], motion[tick]
    d = min(max(d, -mark.right - 0.15), mark.left + 0.15)
    pose.x, pose.y = station.x - d * station.sin, station.y + d * station.cos
    pose.cos, pose.sin, pose.s = station.cos, station.sin, s


@kernel(allocates=False)
def trim_path(path: Array, x: float, y: float, rest: Array) -> bool:
    """Fill `rest` with `path` from the point abreast of (x, y) on. False if next to nothing is left."""
    i = 0
    while i < POINTS - 2 and (x - path[i + 1].x) * path[i + 1].cos + (y - path[i + 1].y) * path[i + 1].sin > 0.0:
        i += 1
    passed = path[i].along + max((x - path[i].x) * path[i].cos + (y - path[i].y) * path[i].sin, 0.0)
    remaining = path[-1].along - passed
    if not remaining > 0.1:
        return False
    for j in range(POINTS):
        point = rest[j]
        point.along = remaining * j / (POINTS - 1)
        index = (passed + point.along) / path[1].along
        i = min(int(index), POINTS - 2)
        a, b, u = path[i], path[i + 1], index - i
        point.x, point.y = a.x + u * (b.x - a.x), a.y + u * (b.y - a.y)
        point.heading = a.heading + u * (b.heading - a.heading)
        point.cos, point.sin = math.cos(point.heading), math.sin(point.heading)
        point.curvature = a.curvature + u * (b.curvature - a.curvature)
    return True
