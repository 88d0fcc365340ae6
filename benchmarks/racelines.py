"""Minimum-time racelines against IPOPT's optimum: python benchmarks/racelines.py TRACK...

It needs CasADi (`pip install casadi`). IPOPT solves the whole nonlinear problem with the vehicle's
limits unrounded, from the minimum-curvature line, with the walls as a corridor along that line's
normals. Both paths are then timed by the same speed profile. "free" is IPOPT's lap when the
curvature may change at any rate. Planning times are CPU seconds.
"""

import argparse
import time

import casadi
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

import f0_gym
from f0_gym.support.arrays import Array
from f0_gym.toolkit import limit_speeds, speed_limits
from f0_gym.track.raceline.limits import RATE_SHARE, LineLimits, line_limits
from f0_gym.track.raceline.plan import WALL_GAP
from f0_gym.track.raceline.relax import measure_loop, resample_smoothly

MOST_EXCESS = 0.02
MOST_SECONDS = 3.0  # for each 100 m, or less
SPACING = 0.2  # m
PROBES = np.linspace(-1.0, 1.0, 401)  # m along a normal
PASSES = 8  # at most; each lays the corridor along the last one's line


def corridor(track: f0_gym.Track, line: Array, limits: LineLimits) -> tuple[Array, Array]:
    """The least and greatest move along each normal that keeps the body's outline off the walls."""
    free = np.pad(track.grid.free, 1)
    inner = free[1:-1, 1:-1]
    edges = [
        np.argwhere(inner & ~np.roll(free, (-up, -right), (0, 1))[1:-1, 1:-1])[:, ::-1]
        + np.array([1 + right, 1 + up]) / 2
        for right, up in ((1, 0), (-1, 0), (0, 1), (0, -1))
    ]
    walls = KDTree(track.grid.to_world(np.vstack(edges)))
    turns, normals, spacing = measure_loop(line)
    tangents = normals @ np.array([[0.0, -1.0], [1.0, 0.0]])
    centres = line[:, None] + PROBES[:, None] * normals[:, None]
    gap = np.where(track.grid.is_free(centres), np.inf, 0.0)
    for ahead in np.linspace(-0.5, 0.5, 5) * limits.length:
        for left in np.array([-0.5, 0.5]) * limits.width:
            outline = centres + (ahead * tangents + left * normals)[:, None]
            gap = np.minimum(gap, walls.query(outline, distance_upper_bound=0.5)[0])
    low = np.empty(len(line))
    high = np.empty(len(line))
    for i, row in enumerate(gap):
        clear = row >= min(limits.wall_gap, row[np.abs(PROBES) < 0.3].max())
        runs = np.cumsum(~clear)
        run = PROBES[clear & (runs == runs[np.where(clear, np.abs(PROBES), np.inf).argmin()])]
        low[i], high[i] = run[0], run[-1]
    inward = 0.6 * spacing / np.maximum(np.abs(turns), 1e-9)  # normals cross at a bend's centre
    return np.clip(low, -inward, high), np.clip(high, low, np.maximum(inward, low))


def solve(track: f0_gym.Track, line: Array, limits: LineLimits, smooth: bool) -> Array:
    """IPOPT's minimum-time line in the corridor around `line`."""
    line = resample_smoothly(line, SPACING)
    normals = measure_loop(line)[1]
    low, high = corridor(track, line, limits)
    car = limits.speed
    problem = casadi.Opti()
    move, speed, curvature, effort = (problem.variable(len(line)) for _ in range(4))

    def ahead(values: casadi.MX) -> casadi.MX:
        return casadi.vertcat(values[1:], values[0])

    x, y = (line[:, axis] + move * normals[:, axis] for axis in (0, 1))
    dx = ahead(x) - x
    dy = ahead(y) - y
    step = casadi.sqrt(dx**2 + dy**2)
    turn = casadi.atan2(dx * ahead(dy) - dy * ahead(dx), dx * ahead(dx) + dy * ahead(dy))
    mean_speed = (speed + ahead(speed)) / 2
    along = (ahead(speed) ** 2 - speed**2) / (2 * step)
    across = speed**2 * curvature / car.grip
    problem.minimize(casadi.sum1(step / mean_speed))
    problem.subject_to(ahead(curvature) * (step + ahead(step)) / 2 == turn)
    problem.subject_to(problem.bounded(low, move, high))
    problem.subject_to(problem.bounded(0.3, speed, car.top_speed))
    problem.subject_to(problem.bounded(-limits.curvature, curvature, limits.curvature))
    problem.subject_to(problem.bounded(-1, across, 1))
    problem.subject_to(effort >= along / car.grip)
    problem.subject_to(effort >= -along / min(car.braking, car.grip))
    problem.subject_to(effort**2 + (across**2 + ahead(across) ** 2) / 2 <= 1)
    problem.subject_to(along <= car.acceleration)
    problem.subject_to(along * mean_speed <= car.acceleration * car.switching_speed)
    if smooth:
        rate = (ahead(curvature) - curvature) / step * mean_speed / RATE_SHARE
        problem.subject_to(problem.bounded(-1, rate / limits.curvature_rate, 1))
        problem.subject_to(problem.bounded(-1, rate * mean_speed**2 / limits.jerk, 1))
    problem.set_initial(speed, 2.0)
    problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    return line + problem.solve().value(move)[:, None] * normals


def lap_time(line: Array, limits: LineLimits) -> float:
    """By the profile that racelines have, on points 0.1 m apart."""
    closed = np.vstack([line, line[:1]])
    along = np.append(0.0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    steps = np.diff(along)
    curvature = measure_loop(line)[0] / ((steps + np.roll(steps, 1)) / 2)
    even = np.linspace(0.0, along[-1], round(along[-1] / 0.1), endpoint=False)
    spacing = measure_loop(CubicSpline(along, closed, bc_type="periodic")(even))[2]
    speeds = np.full(len(even), np.inf)
    curvature = np.interp(even, along[:-1], curvature, period=along[-1])
    limit_speeds(limits.speed, curvature, spacing, True, speeds)
    return float(spacing * np.sum(1 / speeds))


def optimum(
    track: f0_gym.Track, line: Array, limits: LineLimits, smooth: bool
) -> tuple[Array, float]:
    """Solve again about each answer, until the lap time settles."""
    last = np.inf
    for _ in range(PASSES):
        line = solve(track, line, limits, smooth)
        lap = lap_time(line, limits)
        if abs(lap - last) < 1e-3 * lap:
            break
        last = lap
    return line, lap


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracks", nargs="+")
    parser.add_argument("--vehicle", default="roboracer")
    arguments = parser.parse_args()
    car = f0_gym.load_vehicle(arguments.vehicle)
    limits = line_limits(car, speed_limits(car), WALL_GAP)
    failed = False
    print("track            m   plan s   curvature s   time s   IPOPT s   excess   free s   excess")
    for name in arguments.tracks:
        track = f0_gym.load_track(name)
        began = time.process_time()
        ours = f0_gym.plan_raceline(track, car, objective="time").lap_time
        seconds = time.process_time() - began
        first = f0_gym.plan_raceline(track, car)
        line, best = optimum(track, first.points, limits, smooth=True)
        _, free = optimum(track, line, limits, smooth=False)
        print(
            f"{track.name:<14}{track.length:>4.0f}{seconds:>9.2f}{first.lap_time:>14.2f}"
            f"{ours:>9.2f}{best:>10.2f}{ours / best - 1:>+9.1%}"
            f"{free:>9.2f}{ours / free - 1:>+9.1%}",
            flush=True,
        )
        failed |= ours / best - 1 > MOST_EXCESS
        failed |= seconds > MOST_SECONDS * max(track.length / 100, 1.0)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
