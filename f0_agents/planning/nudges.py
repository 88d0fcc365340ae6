"""Small random changes to a route, eight at a time."""

import numpy as np

from f0_agents.control.state import Record
from f0_agents.planning.candidates import LAST_ROWS, draw, rows_a_second
from f0_agents.planning.corridor import Corridor
from f0_agents.planning.room import ROWS
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import LANES, Array, Floats, bundle, kernel

# Within a window of rows, a nudge shifts the offsets, and pulls them toward the line or smooth.
_NUDGE = np.dtype(
    [
        ("start", "f4", LANES),  # the window's first row,
        ("rise", "f4", LANES),  # and the share by which it rises in a row
        ("end", "f4", LANES),
        ("fall", "f4", LANES),
        ("shift", "f4", LANES),  # m
        ("line", "f4", LANES),  # the share of the way
        ("smoothing", "f4", LANES),
        ("trend", "f4", LANES),  # 1 to add all that helped in the last round, else 0
    ]
)
_TIMES = (0.2, 1.4)  # s that a window takes to rise, and to fall
_LOPSIDED = (0.7, 1.3)  # times that, for each
_ACCELERATIONS = (0.01, 0.7)  # m/s², a shift over the square of that time
_DANGER_NOTICED = 0.02  # s, from which
_AT_WORST = 0.5  # this share of nudges is made
_NEAR_WORST = 6.0  # rows or fewer from where the danger is greatest
# The cumulative chances of each kind. The rest change how it holds back.
_SHIFTING, _SMOOTHING, _RETURNING = 0.62, 0.69, 0.77
_HOLD_STEP = 0.15  # of the line's speed
_RELEASE_STEP = 15.0  # rows
_FIRST_RELEASES = (2.0, 32.0)  # rows, for a route that did not hold back
_FIRST_HOLDS = (0.75, 1.1)  # times the car's present speed


@kernel(allocates=False)
def nudge(
    corridor: Corridor, rng: Array, route: Record, trend: Record, rollout: Array, given: Record
) -> None:
    """Fill the offsets of `rollout` with changes of a `route`, and change a SCORE's holds.

    If `trend.age` is set, the first slot adds that CANDIDATE. Shifts come in opposite pairs.
    """
    nudges = on_stack(1, _NUDGE)
    change = nudges[0]
    for slot in range(LANES):
        change.shift[slot] = change.line[slot] = change.smoothing[slot] = change.trend[slot] = 0.0
        change.start[slot] = change.end[slot] = change.rise[slot] = change.fall[slot] = 0.0
        if slot == 0 and trend.age > 0.0:
            change.trend[slot] = 1.0
            given.hold[slot] += trend.hold
            given.release[slot] += trend.release
        elif slot % 2 and change.shift[slot - 1]:
            change.start[slot], change.rise[slot] = change.start[slot - 1], change.rise[slot - 1]
            change.end[slot], change.fall[slot] = change.end[slot - 1], change.fall[slot - 1]
            change.shift[slot] = -change.shift[slot - 1]
        else:
            _draw_nudge(corridor, rng, route, slot, change, given)
    _apply(route.offsets, trend.offsets, nudges, rollout)


@kernel(allocates=False, inline=True)
def _draw_scale(rng: Array, bounds: tuple[float, float]) -> float:
    """A number whose logarithm is uniform."""
    return bounds[0] * (bounds[1] / bounds[0]) ** draw(rng)


@kernel(allocates=False, inline=True)
def _draw_nudge(
    corridor: Corridor, rng: Array, route: Record, slot: int, change: Record, given: Record
) -> None:
    is_aimed = route.danger > _DANGER_NOTICED and draw(rng) < _AT_WORST
    middle = route.worst + draw(rng, -_NEAR_WORST, _NEAR_WORST) if is_aimed else draw(rng) * ROWS
    rate = rows_a_second(corridor, middle)
    time = _draw_scale(rng, _TIMES)
    rise = time * rate * draw(rng, *_LOPSIDED)
    fall = time * rate * draw(rng, *_LOPSIDED)
    level = draw(rng) ** 3 * rate
    start = middle - level - rise
    change.start[slot] = max(start, corridor.fixed - 1.0)
    change.rise[slot] = 1.0 / max(rise - 0.5 * (change.start[slot] - start), 0.5 * rise)
    change.end[slot] = min(middle + level + fall, ROWS - LAST_ROWS)
    change.fall[slot] = 1.0 / fall
    kind = draw(rng)
    if kind < _SHIFTING:
        sign = 1.0 if draw(rng) < 0.5 else -1.0
        change.shift[slot] = sign * _draw_scale(rng, _ACCELERATIONS) * time * time
    elif kind < _SMOOTHING:
        change.smoothing[slot] = draw(rng)
    elif kind < _RETURNING:
        change.line[slot] = draw(rng) ** 2
    elif route.release > 1.0:
        size = draw(rng) ** 2
        given.hold[slot] = max(route.hold + size * draw(rng, -_HOLD_STEP, _HOLD_STEP), 0.0)
        given.release[slot] = route.release + size * draw(rng, -_RELEASE_STEP, _RELEASE_STEP)
    else:
        soonest, latest = _FIRST_RELEASES
        given.release[slot] = soonest + draw(rng) ** 2 * (latest - soonest)
        share = min(corridor.speed / corridor.stations[2].speed, 1.0)
        given.hold[slot] = share * draw(rng, *_FIRST_HOLDS)


@kernel(allocates=False, inline=True)
def _apply(offsets: Array, trend: Array, nudges: Array, rollout: Array) -> None:
    change = bundle(nudges)[0]
    rows = bundle(rollout)
    for i in range(ROWS):
        offset = mean = offsets[i]
        if 2 <= i < ROWS - 2:  # with binomial weights
            mean = 6.0 * offset + 4.0 * (offsets[i - 1] + offsets[i + 1])
            mean = (mean + offsets[i - 2] + offsets[i + 2]) / 16.0
        pull = change.smoothing * (mean - offset) - change.line * offset
        window = _ease((i - change.start) * change.rise) * _ease((change.end - i) * change.fall)
        rows[i].offset = offset + window * (change.shift + pull) + change.trend * trend[i]


@kernel(allocates=False, inline=True)
def _ease(share: Floats) -> Floats:
    """From 0 to 1 with no jump in slope or curvature."""
    share = min(max(share, 0.0), 1.0)
    return share * share * share * (10.0 + share * (6.0 * share - 15.0))
