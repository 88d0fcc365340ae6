"""The paper's 13 costs.

Ten belong to a path (POINT), and three to two cars' trajectories (POSE) at equal times.

Each takes one path or trajectory, or a bundle of them for a cost in each slot.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from f0_agents.formulazero.trajectory.spiral import Path
from f0_agents.prediction.reference_line import Car
from f0_gym.toolkit import Array, ClearanceField, Floats, clearance_at, kernel, where, wrap

TICK = 0.1  # s between the poses of a trajectory; the first lies one tick ahead
SHORT = 10  # ticks in the short horizon
LONG = 20  # and in the long one
POSE = np.dtype([(name, "f8") for name in ("x", "y", "cos", "sin", "s")])
Trajectory: TypeAlias = Any  # POSE (LONG,), or a bundle of them
_DISCOUNT = 0.9**2  # a tick; the paper's 0.9 is for 0.05 s
_NEAREST = 0.1  # m or m/s: the least that a cost divides by
MAX_SLIP = 0.3  # rad between a car's nose and its course, short of a spin
_DISC_RADIUS = 1.12  # half widths, so that three discs nearly cover the body's corners
OVERLAP_WEIGHT = 3.0  # in a hazard, a metre of overlap counts this much on top of one of margin
URGENT_TIME = 0.3  # s; a hazard that is much later than this counts for less

# Each cost is divided by its usual spread among the goals of one plan, so that equal weights have
# an equal say.
_SPREADS = {
    "length": 0.04,
    "max_curvature": 0.05,
    "mean_curvature": 0.025,
    "hysteresis": 0.008,
    "progress": 0.01,
    "max_acceleration": 1.0,
    "max_curvature_rate": 0.45,
    "max_lateral_acceleration": 0.3,
    "min_speed": 0.03,
    "clearance": 0.6,
    "closeness_short": 3.0,
    "closeness_long": 5.5,
    "lag": 0.6,
}
COSTS = tuple(_SPREADS)
SPREADS = np.array(list(_SPREADS.values()))
PATH_COSTS = 10  # the first so many do not depend on an opponent


@kernel(allocates=False, inline=True)
def length(path: Path) -> Floats:
    """1. Short, myopic paths cost more."""
    return 1.0 / max(path[-1].along, _NEAREST)


@kernel(allocates=False, inline=True)
def max_curvature(path: Path) -> Floats:
    """2. max |κ|."""
    largest = 0.0
    for i in range(len(path)):
        largest = max(largest, abs(path[i].curvature))
    return largest


@kernel(allocates=False, inline=True)
def mean_curvature(path: Path) -> Floats:
    """3. The mean of |κ|."""
    total = 0.0
    for i in range(len(path)):
        total += abs(path[i].curvature)
    return total / len(path)


@kernel(allocates=False, inline=True)
def hysteresis(path: Path, previous: Array) -> Floats:
    """4. The mean squared difference in heading from what is left of the `previous` path, where the
    two overlap.
    """
    if len(previous) < 2:
        return 0.0
    per_metre = (len(previous) - 1) / previous[-1].along
    apart = path[0].heading - previous[0].heading
    whole_turns = apart - wrap(apart, math.tau)
    total = 0.0
    count = 0.0
    for i in range(len(path)):
        overlaps = path[i].along <= previous[-1].along
        place = where(overlaps, max(path[i].along, 0.0) * per_metre, 0.0)
        j = min(int(place), len(previous) - 2)
        before = previous[j].heading + (place - j) * (previous[j + 1].heading - previous[j].heading)
        change = where(overlaps, path[i].heading - whole_turns - before, 0.0)
        total = total + change * change
        count = count + where(overlaps, 1.0, 0.0)
    return total / count


@kernel(allocates=False, inline=True)
def progress(start_s: float, trajectory: Trajectory) -> Floats:
    """5. 1 / the metres gained along the track by the long horizon.

    A trajectory's `s` does not wrap.
    """
    return 1.0 / max(trajectory[-1].s - start_s, _NEAREST)


@kernel(allocates=False, inline=True)
def max_acceleration(path: Path) -> Floats:
    """6. max |Δv / Δt|."""
    largest = 0.0
    for i in range(1, len(path)):
        duration = path[i].time - path[i - 1].time
        largest = max(largest, abs(path[i].speed - path[i - 1].speed) / duration)
    return largest


@kernel(allocates=False, inline=True)
def max_curvature_rate(path: Path) -> Floats:
    """7. max |Δκ / Δt|."""
    largest = 0.0
    for i in range(1, len(path)):
        duration = path[i].time - path[i - 1].time
        largest = max(largest, abs(path[i].curvature - path[i - 1].curvature) / duration)
    return largest


@kernel(allocates=False, inline=True)
def max_lateral_acceleration(path: Path) -> Floats:
    """8. max |κ| v²."""
    largest = 0.0
    for i in range(len(path)):
        largest = max(largest, abs(path[i].curvature) * path[i].speed * path[i].speed)
    return largest


@kernel(allocates=False, inline=True)
def min_speed(path: Path) -> Floats:
    """9. 1 / the least speed from the first speed knot on.

    Before it, a slow car's own speed would hide the goal's.
    """
    least = math.inf
    for i in range(len(path) // 3, len(path)):
        least = min(least, path[i].speed)
    return 1.0 / max(least, _NEAREST)


@kernel(allocates=False, inline=True)
def clearance(room: Floats) -> Floats:
    """10. 1 / the least `room` that `wall_room` finds along a path."""
    return 1.0 / (max(room, 0.0) + _NEAREST)


@kernel(allocates=False, inline=True)
def wall_room(field: ClearanceField, point: Any, car: Car, back: Floats) -> Floats:
    """Metres between the walls and a body `back` m before `point`. Three discs cover the body."""
    reach = car.half_length - 0.5 * car.half_width
    slide = car.slip * point.speed * point.speed - car.to_rear
    inward = min(max(point.curvature * slide, -MAX_SLIP), MAX_SLIP)  # rad, of the nose
    dx, dy = reach * (point.cos - inward * point.sin), reach * (point.sin + inward * point.cos)
    bow = 0.5 * point.curvature * back * back
    x = point.x - back * point.cos - bow * point.sin
    y = point.y - back * point.sin + bow * point.cos
    ends = min(clearance_at(field, x + dx, y + dy), clearance_at(field, x - dx, y - dy))
    return min(ends, clearance_at(field, x, y)) - _DISC_RADIUS * car.half_width


@kernel(allocates=False, inline=True)
def measure_gaps(
    own: Trajectory, other: Trajectory, half_length: Floats, half_width: float, gaps: Any
) -> None:
    """Metres between two bodies at each tick, along the side of either that parts them most;
    negative in overlap.
    """
    for tick in range(len(gaps)):
        a, b = own[tick], other[tick]
        dx, dy = b.x - a.x, b.y - a.y
        along = abs(a.cos * b.cos + a.sin * b.sin)
        across = abs(a.cos * b.sin - a.sin * b.cos)
        ahead = max(abs(dx * a.cos + dy * a.sin), abs(dx * b.cos + dy * b.sin))
        beside = max(abs(dy * a.cos - dx * a.sin), abs(dy * b.cos - dx * b.sin))
        gaps[tick] = max(
            ahead - half_length * (1.0 + along) - half_width * across,
            beside - half_width * (1.0 + along) - half_length * across,
        )


@kernel(allocates=False, inline=True)
def closeness_short(gaps: Any) -> Floats:
    """11. Σ 1 / gap over the short horizon."""
    total = 0.0
    for tick in range(SHORT):
        total += 1.0 / max(gaps[tick], _NEAREST)
    return total


@kernel(allocates=False, inline=True)
def closeness_long(gaps: Any) -> Floats:
    """12. The discounted Σ 1 / gap from the short horizon to the long one."""
    total = 0.0
    weight = 1.0
    for tick in range(SHORT, LONG):
        total += weight / max(gaps[tick], _NEAREST)
        weight *= _DISCOUNT
    return total


@kernel(allocates=False, inline=True)
def lag(own: Trajectory, other: Trajectory, lap: float) -> Floats:
    """13. Metres behind the opponent at the long horizon, or 0 if ahead."""
    behind = wrap(other[0].s - own[0].s, lap)
    return max(behind + (other[-1].s - other[0].s) - (own[-1].s - own[0].s), 0.0)
