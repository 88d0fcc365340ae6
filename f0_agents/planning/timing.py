"""How fast a route can be driven, and when the car then reaches each of its rows."""

import math

import numpy as np

from f0_agents.control.paths import SPEED, X, Y
from f0_agents.planning import smoothing
from f0_agents.planning.room import ROWS, WALL_GAP, Walls, gap_at
from f0_agents.planning.scene import Scene
from f0_agents.prediction.reference_line import CURVATURE, beside_row
from f0_agents.prediction.routes import ARRIVAL, OFFSET, ROW, SLOPE, measure_route
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, SpeedLimits, kernel, limit_speeds

EXCESS = 0.17  # by which a route may be faster than the line, as it may bend less,
OFF_LINE = 0.5  # m or more from it
# Through a gap with less than _SQUEEZE to spare, the speed grows from CREEP with the room.
CREEP = 0.8  # m/s
SQUEEZE_RATE = 25.0  # m/s for a metre
_SQUEEZE = 0.12  # m
_SQUEEZE_BEND = 0.2  # m at which that rate has doubled


@kernel(allocates=False)
def expect_speeds(
    scene: Scene, walls: Walls, limits: SpeedLimits, problem: Array, times: Array
) -> None:
    """Fill in the speeds and curvatures of `problem`, and the `times`, for a car left alone."""
    speed = scene.speed
    time = -scene.along / max(speed, 1.0)
    for i in range(len(times)):
        row = walls.rows[(scene.row + i) % len(walls.rows)]
        reached = min(_speed_after(limits, speed, row[CURVATURE], scene.spacing), row[SPEED])
        problem[i, smoothing.EXPECTED_SPEED] = reached
        problem[i, smoothing.LINE_CURVATURE] = row[CURVATURE]
        problem[i, smoothing.MOST_CURVATURE] = max(limits.grip / reached**2, abs(row[CURVATURE]))
        times[i] = max(time, 0.0)
        time += 2.0 * scene.spacing / (speed + reached)
        speed = reached


@kernel(allocates=False, inline=True)
def _speed_after(limits: SpeedLimits, speed: float, curvature: float, distance: float) -> float:
    motor = limits.acceleration * limits.switching_speed / max(speed, limits.switching_speed)
    spare = math.sqrt(max(limits.grip**2 - (speed * speed * curvature) ** 2, 0.01))
    return math.sqrt(speed * speed + 2.0 * min(motor, spare) * distance)


@kernel(allocates=False)
def time_route(
    scene: Scene, rows: Array, limits: SpeedLimits, offsets: Array, route: Array
) -> None:
    """Fill in a route from its `offsets`."""
    count = len(offsets)
    curvatures = on_stack(ROWS, np.float64)[:count]
    lengths = on_stack(ROWS, np.float64)[:count]
    speeds = on_stack(ROWS, np.float64)[:count]
    for i in range(count):
        row = (scene.row + i) % len(rows)
        rise = offsets[min(i + 1, count - 1)] - offsets[max(i - 1, 0)]
        route[i, ROW] = row
        route[i, OFFSET] = offsets[i]
        route[i, SLOPE] = rise / (2.0 * scene.spacing)
        route[i, X], route[i, Y] = beside_row(rows, row, offsets[i])
        excess = EXCESS * min(abs(offsets[i]) / OFF_LINE, 1.0) * (i < count - 1)
        speeds[i] = rows[row, SPEED] * (1.0 + excess)
    measure_route(route, curvatures, lengths)
    limit_speeds(limits, curvatures, scene.spacing, False, speeds)
    speed = scene.speed
    time = -scene.along / max(speed, 1.0)
    for i in range(count):
        reached = min(speeds[i], _speed_after(limits, speed, curvatures[i], lengths[i]))
        slowest = math.sqrt(max(speed * speed - 2.0 * scene.braking * lengths[i], 0.0))
        reached = max(reached, slowest)
        time += 2.0 * lengths[i] / max(speed + reached, 0.2)
        route[i, SPEED], route[i, ARRIVAL] = speeds[i], max(time, 0.0)
        speed = reached


@kernel(allocates=False, inline=True)
def squeezing_speed(spare: float) -> float:
    """The most speed through a gap with so many metres to spare."""
    if spare >= _SQUEEZE:
        return math.inf
    spare = max(spare, 0.0)
    return CREEP + SQUEEZE_RATE * spare * (1.0 + spare / _SQUEEZE_BEND)


@kernel(allocates=False)
def slow_for_walls(scene: Scene, walls: Walls, route: Array) -> None:
    """Lower a route's speeds where it is close to a wall, and brake in time for each."""
    for i in range(1, len(route)):
        gaps = walls.gaps[int(route[i, ROW])]
        # What the raceline itself leaves is enough.
        spare = gap_at(gaps, route[i, OFFSET]) - min(gap_at(gaps, 0.0) - WALL_GAP, 0.0)
        route[i, SPEED] = min(route[i, SPEED], squeezing_speed(spare))
    loss = 2.0 * scene.braking * scene.spacing
    for i in range(len(route) - 2, -1, -1):
        if route[i + 1, SPEED] < route[i, SPEED]:
            route[i, SPEED] = min(route[i, SPEED], math.sqrt(route[i + 1, SPEED] ** 2 + loss))
