"""From a bundle of paths to trajectories: their speeds, their times, and where the car will be at
each tick.
"""

import math

from f0_agents.formulazero.trajectory.costs import TICK, Trajectory
from f0_agents.formulazero.trajectory.spiral import POINTS, Path
from f0_agents.formulazero.trajectory.style import Style
from f0_agents.prediction.reference_line import ReferenceLine, spare_share, waypoint_at
from f0_gym.jit.simd import any_true
from f0_gym.toolkit import Floats, SpeedLimits, kernel, where

CRAWL = 0.02  # m/s: a stopped car's path still needs finite times
HALF_SPACING = 0.05  # m; added to `s`, it picks the nearest waypoint instead of the one before
_LEAST_PACE = 0.1  # of the line's speed
_TOP_PACE = 1.2
_BRAKING_EXCESS = 1.1  # a car that is already too fast brakes this much harder than is planned
_LEAST_BRAKING_SHARE = 0.7  # of that, however hard it corners
_SHORT_CUT_KEPT = 0.5  # of what the inside of a bend gains; the rest is lost again at the exit
_LEAST_STRETCH = 0.6  # m driven for a metre of the line
_ROOM_EXCESS = 0.15  # m beyond the room that a car is allowed for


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
        waypoint = waypoint_at(reference, start_s + u * (end_s - start_s))
        path[i].speed = min(
            min(max(pace, _LEAST_PACE), _TOP_PACE) * waypoint.speed, caution * waypoint.ceiling
        )


@kernel(allocates=False, inline=True)
def time_path(limits: SpeedLimits, style: Style, speed: float, path: Path) -> None:
    """Turn the speeds asked for in `path` into those that a car now at `speed` can have, and add
    the times.
    """
    _brake_for_bends(limits, style, path)
    _drive_from(limits, style, speed, path)


@kernel(allocates=False, inline=True)
def _brake_for_bends(limits: SpeedLimits, style: Style, path: Path) -> None:
    """The pass backward. It leaves the square of the most speed at each point but the first."""
    twice_spacing = 2.0 * path[1].along
    grip = style.cornering * limits.grip
    reachable = math.inf
    for i in range(POINTS - 1, 0, -1):
        curvature = abs(path[i].curvature)
        squared = min(min(path[i].speed * path[i].speed, grip / max(curvature, 1e-9)), reachable)
        path[i].speed = squared
        spare = spare_share(grip, squared, curvature)
        reachable = squared + twice_spacing * min(limits.braking, grip) * spare


@kernel(allocates=False, inline=True)
def _drive_from(limits: SpeedLimits, style: Style, speed: float, path: Path) -> None:
    """The pass forward, from those squares to speeds and times."""
    twice_spacing = 2.0 * path[1].along
    grip = style.cornering * limits.grip
    path[0].speed = speed
    path[0].time = 0.0
    most_lost = _BRAKING_EXCESS * twice_spacing * min(limits.braking, limits.grip)
    full_power = style.drive * limits.acceleration * limits.switching_speed
    squared = path[0].speed * speed
    for i in range(1, POINTS):
        before = path[i - 1]
        motor = full_power / max(before.speed, limits.switching_speed)
        braking = max(spare_share(limits.grip, squared, before.curvature), _LEAST_BRAKING_SHARE)
        least = squared - most_lost * braking
        most = squared + twice_spacing * motor * spare_share(grip, squared, before.curvature)
        squared = min(max(path[i].speed, least), most)
        path[i].speed = math.sqrt(squared)
        path[i].time = before.time + twice_spacing / max(before.speed + path[i].speed, CRAWL)


@kernel(allocates=False, inline=True)
def sample_trajectory(
    reference: ReferenceLine,
    start_s: float,
    end_s: Floats,
    end_d: Floats,
    path: Path,
    trajectory: Trajectory,
) -> None:
    """The pose at each tick. Past its goal, a car keeps its pace and its distance from the line."""
    s = end_s
    waypoint = waypoint_at(reference, end_s + HALF_SPACING)
    end_time = path[-1].time
    stretch = max(1.0 - _SHORT_CUT_KEPT * waypoint.curvature * end_d, _LEAST_STRETCH)
    pace = path[-1].speed / waypoint.speed / stretch
    for tick in range(len(trajectory)):
        pose = trajectory[tick]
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
            s += min(pace * waypoint.speed, waypoint.ceiling) * min(max(time - end_time, 0.0), TICK)
            x, y, cos, sin = beside_line(reference, s, end_d)
            waypoint = waypoint_at(reference, s + HALF_SPACING)
            pose.x = where(on_path, pose.x, x)
            pose.y = where(on_path, pose.y, y)
            pose.s = where(on_path, pose.s, s)
            pose.cos, pose.sin = where(on_path, pose.cos, cos), where(on_path, pose.sin, sin)


@kernel(allocates=False, inline=True)
def beside_line(
    reference: ReferenceLine, s: Floats, d: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The x, y, cosine and sine at the waypoint nearest `s`, and `d` to its left or as far as there
    is room.
    """
    waypoint = waypoint_at(reference, s + HALF_SPACING)
    d = min(max(d, waypoint.right - _ROOM_EXCESS), waypoint.left + _ROOM_EXCESS)
    cos, sin = waypoint.cos, waypoint.sin
    return waypoint.x - d * sin, waypoint.y + d * cos, cos, sin
