"""From a bundle of paths to motions: their speeds, their times, and where the car will be at each
tick.
"""

import math

from f0_agents.formulazero.reference_line import ReferenceLine, mark_at, spare_share, station_at
from f0_agents.formulazero.trajectory.costs import TICK, Trajectory
from f0_agents.formulazero.trajectory.spiral import POINTS, Path
from f0_agents.formulazero.trajectory.style import Style
from f0_gym.jit.simd import any_true
from f0_gym.toolkit import Floats, SpeedLimits, kernel, where

CRAWL = 0.02  # m/s: a stopped car's path still needs finite times
# of the line's speed
_LEAST_PACE = 0.1
_TOP_PACE = 1.2


@kernel(allocates=False, inline=True)
def ask_speeds(
    reference: ReferenceLine,
    style: Style,
    start_s: float,
    end_s: Floats,
    paces: tuple[Floats, Floats, Floats],
    path: Path,
) -> None:
    """Set the speeds of a path from its `paces` at a third, two thirds and all of the way."""
    first, second, third = paces
    caution = math.sqrt(style.cornering)
    for i in range(POINTS):
        u = i * (1.0 / (POINTS - 1))
        pace = (
            first
            + (second - first) * min(max(3.0 * u - 1.0, 0.0), 1.0)
            + (third - second) * max(3.0 * u - 2.0, 0.0)
        )
        mark = mark_at(reference, start_s + u * (end_s - start_s))
        path[i].speed = min(
            min(max(pace, _LEAST_PACE), _TOP_PACE) * mark.speed, caution * mark.ceiling
        )


@kernel(allocates=False, inline=True)
def time_path(limits: SpeedLimits, style: Style, speed: float, path: Path) -> None:
    """Turn the speeds asked for in `path` into those that a car now at `speed` can have, and add
    the times.
    """
    twice = 2.0 * path[1].along
    grip = style.cornering * limits.grip
    reachable = math.inf
    for i in range(POINTS - 1, 0, -1):  # speeds are held as their squares until the pass forward
        bend = abs(path[i].curvature)
        path[i].speed = squared = min(
            min(path[i].speed * path[i].speed, grip / max(bend, 1e-9)), reachable
        )
        reachable = squared + twice * min(limits.braking, grip) * spare_share(grip, squared, bend)
    path[0].speed = speed
    path[0].time = 0.0
    shed = 1.1 * twice * min(limits.braking, limits.grip)
    squared = path[0].speed * speed
    for i in range(1, POINTS):
        before = path[i - 1]
        asked = path[i].speed
        motor = (
            style.drive
            * limits.acceleration
            * limits.switching_speed
            / max(before.speed, limits.switching_speed)
        )
        least = squared - shed * max(spare_share(limits.grip, squared, before.curvature), 0.7)
        squared = min(
            max(asked, least),
            squared + twice * motor * spare_share(grip, squared, before.curvature),
        )
        path[i].speed = math.sqrt(squared)
        path[i].time = before.time + twice / max(before.speed + path[i].speed, CRAWL)


@kernel(allocates=False, inline=True)
def sample_motion(
    reference: ReferenceLine,
    start_s: float,
    end_s: Floats,
    end_d: Floats,
    path: Path,
    motion: Trajectory,
) -> None:
    """The pose at each tick. Past its goal, a car keeps its pace and its distance from the line."""
    s = end_s
    mark = mark_at(reference, end_s + 0.05)
    end_time = path[-1].time
    # The way round the inside of a bend is shorter, but half of what it gains is lost again at the
    # exit.
    pace = path[-1].speed / mark.speed / max(1.0 - 0.5 * mark.curvature * end_d, 0.6)
    for tick in range(len(motion)):
        pose = motion[tick]
        time = (tick + 1) * TICK
        on_path = time < end_time
        if any_true(on_path):
            i = where(path[1].time <= time, 1, 0)
            for point in range(2, POINTS - 1):
                i += path[point].time <= time
            a, b = path[i], path[i + 1]
            u = (time - a.time) / (b.time - a.time)
            u *= (2.0 * a.speed + u * (b.speed - a.speed)) / max(a.speed + b.speed, CRAWL)
            pose.x, pose.y = a.x + u * (b.x - a.x), a.y + u * (b.y - a.y)
            pose.cos, pose.sin = a.cos + u * (b.cos - a.cos), a.sin + u * (b.sin - a.sin)
            pose.s = start_s + (i + u) * (1.0 / (POINTS - 1)) * (end_s - start_s)
        if any_true(~on_path):
            s += min(pace * mark.speed, mark.ceiling) * min(max(time - end_time, 0.0), TICK)
            x, y, cos, sin = beside_line(reference, s, end_d)
            mark = mark_at(reference, s + 0.05)
            pose.x = where(on_path, pose.x, x)
            pose.y = where(on_path, pose.y, y)
            pose.s = where(on_path, pose.s, s)
            pose.cos, pose.sin = where(on_path, pose.cos, cos), where(on_path, pose.sin, sin)


@kernel(allocates=False, inline=True)
def beside_line(
    reference: ReferenceLine, s: Floats, d: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The x, y, cosine and sine at the station nearest `s`, and `d` to its left or as far as there
    is room.
    """
    index = station_at(reference, s + 0.05)
    station = reference.frame.stations[index]
    mark = reference.marks[index]
    d = min(max(d, -mark.right - 0.15), mark.left + 0.15)
    return station.x - d * station.sin, station.y + d * station.cos, station.cos, station.sin
