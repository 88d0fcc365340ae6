"""First guesses at a pass: a side of each hazard, a stretch of track, and a time to hold back."""

import math

import numpy as np

from f0_agents.control.state import Record
from f0_agents.planning.candidates import LAST_ROWS, draw, rows_a_second
from f0_agents.planning.corridor import LAST_MET, Corridor
from f0_agents.planning.room import ROWS
from f0_agents.planning.smoothing import HIGH, LOW, smooth
from f0_gym.jit.memory import on_stack
from f0_gym.toolkit import LANES, Array, kernel

_MOVING = 0.5  # m/s
_DOUBTS = (0.5, 1.2)  # times a hazard's doubt that a sketch keeps clear of
_TRIES = 6  # at a side with room
_SQUEEZE = 0.1  # m of the wished room that may be lacking there
_ABREAST_TIMES = (0.2, 1.5)  # s for which it keeps clear of a car beside it
_LATEST_PASS = 0.7  # of the rows, by which a pass has begun
_LATEST_START = 0.7  # of the stretch with room, the same
_PASS_ROWS = (15.0, 110.0)
_ENOUGH_ROWS = (15.0, 35.0)  # with room, at which no other stretch is tried
_STRAIGHT_ROWS = 8  # for which the car is taken to hold its course, from which it can
_SWERVE = 5.0  # m/s² swerve,
_SWERVE_SLACK = 0.05  # m, and this much more
_WALL_GIVES = 0.08  # m of its gap at most, where there is no room

_HOLDS = (0.45, 0.95)  # of the line's speed
_NO_HOLD = 1.2
_HELD_ROWS = 30.0  # at most, if it holds back for no car in particular
_AT_ONCE = 8  # rows within which a pass needs no timing
_ARRIVING_GAPS = (0.6, 2.0)  # car lengths behind, with which it comes to the stretch
_RELEASES = (0.2, 1.0)  # of the way there
_LEAST_RATE = 0.1  # m/s


@kernel(allocates=False)
def sketch(corridor: Corridor, problem: Array, rng: Array, followed: Record, result: Record) -> int:
    """Give `result` the smoothest offsets that keep to a random side of each hazard.

    Returns the row at which it comes abreast of the next car, or -1.
    """
    offsets = on_stack(ROWS, np.float64)
    for i in range(ROWS):
        problem[i, LOW], problem[i, HIGH] = corridor.stations[i].right, corridor.stations[i].left
        offsets[i] = followed.offsets[i]
    abreast = -1
    for index in range(len(corridor.hazards) - 1, -1, -1):  # so that the nearest has its way
        hazard = corridor.hazards[index]
        if hazard.is_car and hazard.is_ahead and hazard.rate[0] > _MOVING and not hazard.is_next:
            continue
        apart = hazard.breadth + hazard.side_gap + hazard.side_doubt * draw(rng, *_DOUBTS)
        side, start, end = _draw_stretch(corridor, rng, hazard, apart, offsets[0])
        abreast = start if hazard.is_next else abreast
        _bound(corridor, hazard, side, apart, (start, end), offsets, problem)
    smooth(problem, corridor.spacing, corridor.tightest, corridor.fixed, offsets)
    for i in range(ROWS):
        result.offsets[i] = offsets[i]
    return abreast


@kernel(allocates=False, inline=True)
def _draw_stretch(
    corridor: Corridor, rng: Array, hazard: Record, apart: float, offset: float
) -> tuple[float, int, int]:
    """A side of the hazard (1 is left), and the first and the last row at which to be on it."""
    stations = corridor.stations
    here = hazard.lead[0] / corridor.spacing
    reach = hazard.reach / corridor.spacing
    side = 1.0
    start = end = 0
    for _ in range(_TRIES):
        side = 1.0 if draw(rng) < 0.5 else -1.0
        if hazard.rate[0] < _MOVING and hazard.rate[ROWS // 2] < _MOVING:
            start, end = int(here - reach), int(here + reach + 1.0)
            if _has_room(stations, hazard, int(here), side, apart - hazard.side_gap):
                break
        elif not hazard.is_ahead:
            end = int(draw(rng, *_ABREAST_TIMES) * rows_a_second(corridor, 0.0))
            return math.copysign(1.0, offset - hazard.offset[0]), 0, end
        else:
            start = end = int(draw(rng, max(here - reach, 0.0), max(_LATEST_PASS * ROWS, here)))
            while start > here - reach and _has_room(stations, hazard, start - 1, side, apart):
                start -= 1
            while end < LAST_MET and _has_room(stations, hazard, end + 1, side, apart):
                end += 1
            start += int(draw(rng) ** 3 * (end - start) * _LATEST_START)
            end = min(end, start + int(draw(rng, *_PASS_ROWS)))
            if end - start > draw(rng, *_ENOUGH_ROWS):
                break
    return side, start, end


@kernel(allocates=False, inline=True)
def _has_room(stations: Array, hazard: Record, row: int, side: float, apart: float) -> bool:
    row = min(max(row, 0), ROWS - 1)
    edge = stations[row].left if side > 0.0 else stations[row].right
    return side * (edge - hazard.offset[row]) > apart - _SQUEEZE


@kernel(allocates=False, inline=True)
def _bound(
    corridor: Corridor,
    hazard: Record,
    side: float,
    apart: float,
    rows: tuple[int, int],
    offsets: Array,
    problem: Array,
) -> None:
    """Keep `apart` from a hazard over these `rows`, as far as the car can swerve by then."""
    last = corridor.fixed - 1
    slope = offsets[last] - offsets[last - 1]
    near, far = (LOW, HIGH) if side > 0.0 else (HIGH, LOW)
    for i in range(max(rows[0], corridor.fixed), min(rows[1] + 1, ROWS - LAST_ROWS)):
        time = (i - last) / rows_a_second(corridor, i)
        straight = offsets[last] + slope * min(i - last, _STRAIGHT_ROWS)
        reachable = side * straight + 0.5 * _SWERVE * time * time + _SWERVE_SLACK
        bound = min(side * hazard.offset[i] + apart, reachable)
        lacking = bound - side * problem[i, far]
        if lacking > 0.0:
            problem[i, far] += side * min(0.5 * lacking, _WALL_GIVES)
            bound = side * problem[i, far]
        problem[i, near] = side * max(side * problem[i, near], bound)


@kernel(allocates=False)
def draw_run_ups(corridor: Corridor, rng: Array, abreast: int, given: Record) -> None:
    """Have each slot of a SCORE hold back just enough to draw up to the next car at row `abreast`.

    The first does not hold back, and the last only follows that car.
    """
    for slot in range(LANES):
        given.attack[slot] = 1.0
        given.hold[slot] = draw(rng, *_HOLDS)
        given.release[slot] = draw(rng) ** 2 * _HELD_ROWS * (slot > 0)
        for hazard in corridor.hazards:
            if hazard.is_next and hazard.rate[0] > _MOVING and slot > 0 and abreast > _AT_ONCE:
                row = min(abreast, ROWS - 1)
                gap = hazard.reach * draw(rng, *_ARRIVING_GAPS)
                due = (gap - hazard.lead[row]) / max(hazard.rate[row], _LEAST_RATE)
                delay = due - corridor.stations[row].arrival
                release = int(row * draw(rng, *_RELEASES))
                if delay > 0.0:
                    held = corridor.stations[release].arrival
                    given.hold[slot] = held / (held + delay) if slot < LANES - 1 else _NO_HOLD
                    given.release[slot] = release
