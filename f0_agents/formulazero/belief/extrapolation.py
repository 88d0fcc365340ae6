"""Where a car will be if it keeps its pace, while its acceleration, swerve and drift fade."""

import math
from typing import Any

from f0_agents.formulazero.state import PlanningState
from f0_agents.formulazero.trajectory.costs import TICK
from f0_agents.formulazero.trajectory.timing import beside_line
from f0_agents.prediction.reference_line import ReferenceLine, waypoint_at
from f0_gym.toolkit import Array, kernel, place

_SPEEDING_UP_TIME = 0.25  # s for which an acceleration is taken to last
_BRAKING_TIME = 0.4  # s; longer, as it is worse to underrate braking
_TOP_PACE = 1.25  # of the line's speed, which no car exceeds for long
_GRIP_EXCESS = 1.1  # another driver may use this much more grip than our plans do
_LEAST_STRETCH = 0.5  # m driven for a metre of the line; inside a tight bend it would reach 0
_SWERVE_KEPT = 0.6  # from one tick to the next
_DRIFT_LOST = 0.25  # in a tick, as the car straightens up
_STRAIGHTENING_GRIP = 0.4  # the share of grip that this may take
_BLEND_DISTANCE = 1.5  # m over which a car outside the planner's room comes back into it
_HEADING_HELD = 0.5  # m for which a car keeps its angle to the line, as a standing one does
_ROLLING = 1.0  # m/s; at less, drift says little about heading
_MAX_SINE = 0.8  # of the angle to the line


@kernel(allocates=False)
def extrapolate(
    reference: ReferenceLine, state: PlanningState, acceleration: float, trajectory: Array
) -> None:
    """Fill `trajectory` (POSE) for a car in `state` that gains `acceleration` m/s²."""
    pace = _settled_pace(reference, state, acceleration)
    heading_error = state.heading - place(reference.frame, state.s, 0.0)[2]
    most_change = _GRIP_EXCESS * reference.limits.grip * TICK  # m/s in a tick, in any direction
    s = state.s
    d = state.d
    speed = state.speed
    drift = speed * math.sin(heading_error)  # m/s to the left
    swerve = _clip(_swerve(reference, state), most_change)
    for tick in range(len(trajectory)):
        s, speed = _advance(reference, s, d, speed, pace, most_change)
        d += drift * TICK
        swerve *= _SWERVE_KEPT
        drift += swerve - _clip(_DRIFT_LOST * drift, _STRAIGHTENING_GRIP * most_change)
        travelled = s - state.s
        _place_pose(reference, s, d, travelled, trajectory[tick])
        if travelled < _HEADING_HELD:
            _turn_pose(math.cos(heading_error), math.sin(heading_error), trajectory[tick])
        else:
            sin = _clip(drift / max(speed, _ROLLING), _MAX_SINE)
            _turn_pose(math.sqrt(1.0 - sin * sin), sin, trajectory[tick])


@kernel(allocates=False, inline=True)
def _settled_pace(reference: ReferenceLine, state: PlanningState, acceleration: float) -> float:
    """The share of the line's speed that the car will have once its acceleration is over."""
    duration = _SPEEDING_UP_TIME if acceleration > 0.0 else _BRAKING_TIME
    speed = max(state.speed + duration * acceleration, 0.0)
    return min(speed / waypoint_at(reference, state.s + duration * state.speed).speed, _TOP_PACE)


@kernel(allocates=False, inline=True)
def _swerve(reference: ReferenceLine, state: PlanningState) -> float:
    """The m/s of drift that the car gains in a tick, by turning more than the line does."""
    curvature = waypoint_at(reference, state.s).curvature
    parallel = curvature / max(1.0 - curvature * state.d, _LEAST_STRETCH)
    return (state.curvature - parallel) * state.speed * state.speed * TICK


@kernel(allocates=False, inline=True)
def _advance(
    reference: ReferenceLine, s: float, d: float, speed: float, pace: float, most_change: float
) -> tuple[float, float]:
    """The car's `s` and speed a tick later."""
    wanted = pace * waypoint_at(reference, s + speed * TICK).speed
    reached = min(max(wanted, speed - most_change), speed + most_change)
    stretch = max(1.0 - waypoint_at(reference, s).curvature * d, _LEAST_STRETCH)
    return s + 0.5 * (speed + reached) * TICK / stretch, reached


@kernel(allocates=False, inline=True)
def _place_pose(reference: ReferenceLine, s: float, d: float, travelled: float, pose: Any) -> None:
    """Put `pose` along the line, within the room, but blended in from where the car really is."""
    pose.x, pose.y, pose.cos, pose.sin = beside_line(reference, s, d)
    pose.s = s
    if travelled < _BLEND_DISTANCE:
        share = 1.0 - travelled / _BLEND_DISTANCE
        x, y, _ = place(reference.frame, s, d)
        pose.x += share * (x - pose.x)
        pose.y += share * (y - pose.y)


@kernel(allocates=False, inline=True)
def _turn_pose(cos: float, sin: float, pose: Any) -> None:
    pose.cos, pose.sin = pose.cos * cos - pose.sin * sin, pose.sin * cos + pose.cos * sin


@kernel(allocates=False, inline=True)
def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
