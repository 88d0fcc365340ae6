"""Roll a plan out: the speeds that its offsets allow, and when the car reaches each row."""

import math
from typing import Any, NamedTuple

from f0_agents.prediction.reference_line import CEILING, CURVATURE, spare_share
from f0_agents.spliner.hazards import FOLLOW, ROWS, STANDING, progress_at, stretch
from f0_gym.toolkit import Array, SpeedLimits, kernel

# A plan's columns: the offset (m), the most speed (m/s), the curvature (1/m), the metres to the
# next row, and the seconds until the car is there, which are infinite if it stops short.
OFFSET, FASTEST, BEND, LENGTH, ARRIVAL = range(5)
COLUMNS = 5
FIRST = 2  # the first row ahead of the car

_CRAWL = 0.3  # m/s, the least that times are worked out with
_CLOSING_SHARE = 0.5  # of the car's braking that it plans to use behind another
_CLOSING_RATE = 2.0  # 1/s at which it then closes the last of the gap
_DROPPING_BACK = 2.0  # m/s slower than the leader, at most
_PULLING_OUT = 0.9  # m more behind a standing thing, to steer around it
_PULLING_OUT_SPEED = 1.5  # m/s of the leader, from which none are needed
_PREVIEW = 0.15  # s by which it slows before the car ahead is expected to
_DRIVE_SHARE = 0.9  # of the planned acceleration that the car achieves
_LEAST_SPARE = 0.2  # of its acceleration that it has in any bend
_LEAST_BRAKING = 0.4  # and of its braking
_OFF_LINE = 0.25  # m from the raceline, where paths change often and run near things
_OFF_LINE_CAUTION = 0.03  # of the grip that is kept in hand there
_SKID_GRIP = 1.15  # of the planned grip, beyond which the car slides off a path


class Scene(NamedTuple):
    """What all of a plan's candidates share."""

    line: Array  # the reference line's ROWS rows from the one before the car's
    spacing: float  # m
    limits: SpeedLimits
    max_curvature: float  # 1/m
    pace: float  # the share of the line's speeds to keep under, or infinity
    ahead: float  # m from the first row to the car
    speed: float  # m/s
    time: float  # s from the hazards' forecasts until the car is there


@kernel(allocates=False)
def shape_speeds(scene: Scene, plan: Array) -> None:
    """Fill in a plan's geometry from its offsets, and lower FASTEST to what the bends allow."""
    spacing, limits = scene.spacing, scene.limits
    for i in range(ROWS):
        middle = min(max(i, 1), ROWS - 2)
        before, offset, after = (
            plan[middle - 1, OFFSET],
            plan[middle, OFFSET],
            plan[middle + 1, OFFSET],
        )
        curvature = scene.line[middle, CURVATURE]
        along = stretch(curvature, offset)
        slope = (after - before) / (2.0 * spacing)
        swerve = (after - 2.0 * offset + before) / spacing**2
        change = (scene.line[middle + 1, CURVATURE] - scene.line[middle - 1, CURVATURE]) / (
            2.0 * spacing
        )
        turning = along * (curvature * along + swerve) + slope * (
            2.0 * curvature * slope + change * offset
        )
        length = math.sqrt(along * along + slope * slope)
        plan[i, BEND] = abs(turning) / length**3
        plan[i, LENGTH] = length * spacing
    squared = min(scene.line[-1, CEILING], limits.top_speed) ** 2
    braking = min(limits.braking, limits.grip)
    for i in range(ROWS - 1, -1, -1):
        grip = limits.grip * (1.0 - _OFF_LINE_CAUTION * min(abs(plan[i, OFFSET]) / _OFF_LINE, 1.0))
        squared = min(squared, plan[i, FASTEST] ** 2, grip / max(plan[i, BEND], 1e-9))
        plan[i, FASTEST] = math.sqrt(squared)
        spare = spare_share(grip, squared, plan[i, BEND])
        squared += 2.0 * braking * spare * plan[max(i - 1, 0), LENGTH]


@kernel(allocates=False)
def roll_out(scene: Scene, hazards: Array, plan: Array) -> float:
    """Fill in ARRIVAL, and lower FASTEST behind the hazards that are followed.

    Returns the most by which the car would corner harder than it can, as a share of its grip.
    """
    limits = scene.limits
    speed = scene.speed
    time = scene.time
    skid = 0.0
    is_in_hand = False  # whether it has been slow enough for all the bends ahead
    for i in range(ROWS):
        length = plan[i - 1, LENGTH] * min(max(i - scene.ahead / scene.spacing, 0.0), 1.0)
        soon = time + length / max(speed, _CRAWL)
        is_blocked = False
        cornering_speed = plan[i, FASTEST]
        for hazard in hazards:
            if hazard.choice == FOLLOW or i < hazard.release:
                ahead = max(i * scene.spacing, scene.ahead)
                allowed, leader = _following_speed(scene, hazard, i, ahead, soon)
                plan[i, FASTEST] = min(plan[i, FASTEST], allowed)
                is_blocked |= leader < STANDING and allowed == 0.0
        spare = max(spare_share(limits.grip, speed * speed, plan[i, BEND]), _LEAST_SPARE)
        motor = limits.acceleration * limits.switching_speed / max(speed, limits.switching_speed)
        most = speed * speed + 2.0 * length * _DRIVE_SHARE * min(motor, spare * limits.grip)
        braking = max(spare, _LEAST_BRAKING) * min(limits.braking, limits.grip)
        least = speed * speed - 2.0 * length * braking
        is_in_hand |= i >= FIRST and least <= cornering_speed**2
        least = min(least, cornering_speed**2) if is_in_hand else least
        reached = math.sqrt(max(min(plan[i, FASTEST] ** 2, most), least))
        time += length / max(0.5 * (speed + reached), _CRAWL)
        speed = reached
        plan[i, ARRIVAL] = time
        if i >= FIRST:
            skid = max(skid, speed * speed * plan[i, BEND] / limits.grip - _SKID_GRIP)
            if is_blocked and speed == 0.0:
                plan[i:, ARRIVAL] = math.inf
                plan[i:, FASTEST] = 0.0
                break
    return skid


@kernel(allocates=False, inline=True)
def _following_speed(
    scene: Scene, hazard: Any, row: int, ahead: float, time: float
) -> tuple[float, float]:
    """The speed that settles behind a hazard, for a car so far `ahead`; and the hazard's own."""
    leader_ahead, leader = progress_at(hazard, time)
    leader = min(leader, progress_at(hazard, time + _PREVIEW)[1])
    leader *= stretch(scene.line[row, CURVATURE], hazard.offsets[row])
    wanted = hazard.reach + hazard.radius + hazard.gaps[row] + hazard.headway * leader
    wanted += _PULLING_OUT * max(1.0 - leader / _PULLING_OUT_SPEED, 0.0)
    spare = leader_ahead - ahead - wanted
    braking = _CLOSING_SHARE * min(scene.limits.braking, scene.limits.grip)
    closing = min(_CLOSING_RATE * spare, math.sqrt(2.0 * braking * max(spare, 0.0)))
    return max(leader + max(closing, -_DROPPING_BACK), 0.0), leader
