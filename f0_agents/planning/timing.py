"""How fast a route can be driven, and when the car then reaches each of its rows."""

import math

import numpy as np

from f0_agents.control.paths import SPEED, X, Y
from f0_agents.planning import smoothing
from f0_agents.planning.room import (
    LEAST_GAP,
    ROWS,
    WALL_GAP,
    Walls,
    gap_at,
)
from f0_agents.planning.scene import NEVER, Scene, shadow, side_taken
from f0_agents.prediction.reference_line import CURVATURE, beside_row
from f0_agents.prediction.routes import ARRIVAL, OFFSET, ROW, SLOPE, measure_route
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import Array, SpeedLimits, kernel, limit_speeds

_EXCESS = 0.17  # by which a route may be faster than the line, as it may bend less,
_OFF_LINE = 0.5  # m or more from it
_URGENT_TIME = 0.8  # s; a fault this far ahead counts half, as later plans can mend it
_TRUSTED_TIME = 1.0  # s; nearness to a car's forecast this far ahead counts half again
_TOLERANCE = 0.02  # m too near, and
_FOLLOWABLE = 1.03  # times too fast, that are no danger
_OVERSPEED_DANGER = 0.2  # m of nearness that weigh as much as twice the route's speed
# Through a gap with less than _SQUEEZE to spare, the speed grows from _CREEP with the room.
_SQUEEZE = 0.12  # m
_CREEP = 0.8  # m/s
_SQUEEZE_RATE = 25.0  # m/s for a metre
_SQUEEZE_BEND = 0.2  # m at which that rate has doubled


@kernel(allocates=False, inline=True)
def expect_speeds(
    scene: Scene, walls: Walls, limits: SpeedLimits, problem: Array, times: Array
) -> None:
    """Fill in the speeds and curvatures of `problem`, and the `times`, for a car left alone."""
    speed = scene.speed
    time = -scene.along / max(speed, 1.0)
    for i in range(ROWS):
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


@kernel(allocates=False, inline=True)
def time_route(
    scene: Scene, rows: Array, limits: SpeedLimits, offsets: Array, route: Array
) -> None:
    """Fill in a route from its `offsets`."""
    curvatures = on_stack(ROWS, np.float64)
    lengths = on_stack(ROWS, np.float64)
    speeds = on_stack(ROWS, np.float64)
    for i in range(ROWS):
        row = (scene.row + i) % len(rows)
        route[i, ROW] = row
        route[i, OFFSET] = offsets[i]
        route[i, SLOPE] = (offsets[min(i + 1, ROWS - 1)] - offsets[max(i - 1, 0)]) / (
            2.0 * scene.spacing
        )
        route[i, X], route[i, Y] = beside_row(rows, row, offsets[i])
        excess = _EXCESS * min(abs(offsets[i]) / _OFF_LINE, 1.0) * (i < ROWS - 1)
        speeds[i] = rows[row, SPEED] * (1.0 + excess)
    measure_route(route, curvatures, lengths)
    limit_speeds(limits, curvatures, scene.spacing, False, speeds)
    speed = scene.speed
    time = -scene.along / max(speed, 1.0)
    for i in range(ROWS):
        reached = min(speeds[i], _speed_after(limits, speed, curvatures[i], lengths[i]))
        reached = max(
            reached, math.sqrt(max(speed * speed - 2.0 * scene.braking * lengths[i], 0.0))
        )
        time += 2.0 * lengths[i] / max(speed + reached, 0.2)
        route[i, SPEED], route[i, ARRIVAL] = speeds[i], max(time, 0.0)
        speed = reached


@kernel(allocates=False, inline=True)
def urgency(time: float) -> float:
    return 1.0 / (1.0 + time / _URGENT_TIME)


@kernel(allocates=False, inline=True)
def slow_for_gaps(
    scene: Scene, walls: Walls, sides: Array, times: Array, fixed: int, route: Array
) -> float:
    """Lower a route's speeds where it has little room, and return its danger.

    That is the metres by which it comes too near anything, weighted by how soon, and the share by
    which it is too fast to be followed.
    """
    nearness = overspeed = 0.0
    for i in range(1, ROWS):
        gaps = walls.gaps[int(route[i, ROW])]
        # What the raceline itself leaves is enough.
        spare = gap_at(gaps, route[i, OFFSET]) - min(gap_at(gaps, 0.0) - WALL_GAP, 0.0)
        lacking = LEAST_GAP - _TOLERANCE - spare
        for index in range(len(sides) if times[i] < NEVER else 0):
            blocker = scene.blockers[index]
            aside, _, least = (
                shadow(scene, blocker, i, times[i], 0.0) if blocker.is_near else (0.0, 0.0, 0.0)
            )
            if least > 0.0:
                clear = (
                    side_taken(scene, blocker, sides[index]) * (route[i, OFFSET] - aside) - least
                )
                lacking = max(
                    lacking,
                    (-clear - _TOLERANCE)
                    / (1.0 + (times[i] / _TRUSTED_TIME) ** 2 * blocker.is_car),
                )
                spare = spare if blocker.is_car else min(spare, clear + LEAST_GAP)
        nearness = max(nearness, lacking * urgency(times[i]))
        slowest = math.sqrt(max(scene.speed**2 - 2.0 * scene.braking * i * scene.spacing, 0.0))
        if i >= fixed:
            overspeed = max(overspeed, slowest / route[i, SPEED] - _FOLLOWABLE)
        if spare < _SQUEEZE:
            spare = max(spare, 0.0)
            route[i, SPEED] = min(
                route[i, SPEED], _CREEP + _SQUEEZE_RATE * spare * (1.0 + spare / _SQUEEZE_BEND)
            )
    loss = 2.0 * scene.braking * scene.spacing
    for i in range(ROWS - 2, -1, -1):
        route[i, SPEED] = min(route[i, SPEED], math.sqrt(route[i + 1, SPEED] ** 2 + loss))
    return nearness + _OVERSPEED_DANGER * overspeed
