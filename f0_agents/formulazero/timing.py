"""From a path to a motion: its speeds, its times, and where the car will be at each tick."""

import math

from f0_agents.formulazero.costs import TICK
from f0_agents.formulazero.course import Course, mark_at, spare_share, station_at
from f0_agents.formulazero.spiral import POINTS
from f0_agents.formulazero.style import Style
from f0_gym.toolkit import Array, SpeedLimits, kernel

CRAWL = 0.02  # m/s: a stopped car's path still needs finite times
_LEAST_PACE, _TOP_PACE = 0.1, 1.2  # of the line's speed


@kernel(allocates=False, inline=True, fastmath=True)
def ask_speeds(
    course: Course, style: Style, start_s: float, end_s: float, paces: tuple[float, float, float], path: Array
) -> None:
    """Set the speeds of a path from its `paces` at a third, two thirds and all of the way."""
    first, second, third = paces
    caution = math.sqrt(style.cornering)
    for i in range(POINTS):
        u = i / (POINTS - 1)
        pace = first + (second - first) * min(max(3.0 * u - 1.0, 0.0), 1.0) + (third - second) * max(3.0 * u - 2.0, 0.0)
        mark = mark_at(course, start_s + u * (end_s - start_s))
        path[i].speed = min(min(max(pace, _LEAST_PACE), _TOP_PACE) * mark.speed, caution * mark.ceiling)


@kernel(allocates=False, fastmath=True)
def time_path(limits: SpeedLimits, style: Style, speed: float, path: Array) -> None:
    """Turn the speeds asked for in `path` into those that a car now at `speed` can have, and add the times."""
    twice, grip = 2.0 * path[1].along, style.cornering * limits.grip
    squared = math.inf
    for i in range(POINTS - 1, 0, -1):  # speeds are held as their squares until the pass forward
        bend = abs(path[i].curvature)
        asked = min(path[i].speed ** 2, grip / max(bend, 1e-9))
        if asked <= squared:
            squared = asked
        else:
            after = abs(path[i + 1].curvature)
            squared = min(asked, squared + twice * min(limits.braking, grip) * spare_share(grip, squared, after))
        path[i].speed = squared
    path[0].speed, path[0].time = speed, 0.0
    shed, squared = 1.1 * twice * min(limits.braking, limits.grip), speed * speed
    for i in range(1, POINTS):
        before, asked = path[i - 1], path[i].speed
        if asked <= squared:
            squared = max(asked, squared - shed * max(spare_share(limits.grip, squared, before.curvature), 0.7))
        else:
            motor = style.drive * limits.acceleration
            if before.speed > limits.switching_speed:
                motor *= limits.switching_speed / before.speed
            squared = min(asked, squared + twice * motor * spare_share(grip, squared, abs(before.curvature)))
        path[i].speed = math.sqrt(squared)
        path[i].time = before.time + twice / max(before.speed + path[i].speed, CRAWL)


@kernel(allocates=False, inline=True, fastmath=True)
def sample_motion(course: Course, start_s: float, end_s: float, end_d: float, path: Array, motion: Array) -> None:
    """The pose at each tick. Past its goal, a car keeps its pace and its distance from the line."""
    i, s, beyond, mark = 0, end_s, path[-1].time, mark_at(course, end_s)
    # The way round the inside of a bend is shorter, but half of what it gains is lost again at the exit.
    pace = path[-1].speed / mark.speed / max(1.0 - 0.5 * mark.curvature * end_d, 0.6)
    for tick in range(len(motion)):
        pose, time = motion[tick], (tick + 1) * TICK
        if time < path[-1].time:
            while path[i + 1].time <= time:
                i += 1
            a, b = path[i], path[i + 1]
            u = (time - a.time) / (b.time - a.time)
            u *= (2.0 * a.speed + u * (b.speed - a.speed)) / max(a.speed + b.speed, CRAWL)
            pose.x, pose.y = a.x + u * (b.x - a.x), a.y + u * (b.y - a.y)
            pose.cos, pose.sin = a.cos + u * (b.cos - a.cos), a.sin + u * (b.sin - a.sin)
            pose.s = start_s + (i + u) / (POINTS - 1) * (end_s - start_s)
        else:
            s += min(pace * mark.speed, mark.ceiling) * (time - beyond)
            beyond, mark = time, course.marks[pose_beside_line(course, s, end_d, motion, tick)]


@kernel(allocates=False, inline=True, fastmath=True)
def pose_beside_line(course: Course, s: float, d: float, motion: Array, tick: int) -> int:
    """Set a pose to the station at `s`, and `d` to its left or as far that way as there is room. Returns its index."""
    index = station_at(course, s + 0.05)
    station, mark, pose = course.frame.stations[index], course.marks[index], motion[tick]
    d = min(max(d, -mark.right - 0.15), mark.left + 0.15)
    pose.x, pose.y = station.x - d * station.sin, station.y + d * station.cos
    pose.cos, pose.sin, pose.s = station.cos, station.sin, s
    return index
