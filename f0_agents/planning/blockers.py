"""Cars and obstacles as a route must see them: where each will be beside the reference line."""

import math

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Record, Tracker
from f0_agents.planning.room import TIGHT_LEFT, TIGHT_RIGHT, Room
from f0_agents.prediction.reference_line import CURVATURE, find_row
from f0_agents.prediction.routes import ROUTE_ROWS
from f0_agents.prediction.traffic import sight_rival
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, kernel

FORECAST_STEP = 0.2  # s
_STEPS = 16
SOONEST, LIKELY, LATEST, ASIDE = range(4)  # a forecast's columns: three distances ahead, an offset
MOST_OBSTACLES = 12
BLOCKER = np.dtype(
    [
        ("forecast", "f8", (_STEPS, 4)),  # m, ahead of the route's first row
        ("speed", "f8"),  # m/s along the line
        ("drift", "f8"),  # m/s to the left
        ("pace", "f8"),  # its speed lately, as a share of the line's
        ("surprise", "f8"),  # m/s at which it has lately crossed the track unforeseen
        ("half_length", "f8"),  # m along the line, and
        ("half_width", "f8"),  # across it
        ("side", "f8"),  # on which the last route passed it: 1 left, -1 right, 0 stayed behind
        ("x", "f8"),  # m, by which an obstacle is known again
        ("y", "f8"),
        ("is_car", "?"),
        ("is_near", "?"),  # whether it matters to this plan
        ("was_seen", "?"),  # at the last plan
    ],
    align=True,
)

_BEHIND = 2.5  # m beyond which a car behind does not matter
_PACE_TIME = 0.25  # s over which a car's pace is averaged
_PACE_LEAD = 0.5  # s for which a change of pace is taken to go on
_TOP_PACE = 1.3
_DRIFT_TIME = 0.45  # s for which a car is taken to go on crossing the track
_SURPRISE_TIME = 4.0  # s over which its surprises are remembered
_FIRST_SURPRISE = 0.15  # m/s
_SLOWING = 3.0  # m/s² and
_SPEEDING = 1.0  # m/s² by which a car may depart from its forecast,
_DOUBT_TIME = 0.7  # s; for this long, after which the next plans will have seen it
_SAME_OBSTACLE = 0.3  # m
_LEAST_STRETCH = 0.5  # m driven for a metre of the line


@kernel(allocates=False)
def forecast_cars(
    tracker: Tracker, room: Room, first_row: int, opponents: Array, elapsed: float, cars: Array
) -> None:
    """Bring `cars` (BLOCKER), one for each row of `opponents`, up to date."""
    reference = room.reference
    for index in range(len(cars)):
        car = cars[index]
        row = opponents[index]
        if not (row[4] > 0.5 and abs(row[0]) + abs(row[1]) + abs(row[2]) + abs(row[3]) < 1e6):
            car.is_near = car.was_seen = False
            continue
        rival = sight_rival(tracker, reference, float(first_row), row)
        cos, sin = math.cos(rival.course), math.sin(rival.course)
        pace = clip(rival.speed * cos / reference.rows[int(rival.at), SPEED], _TOP_PACE)
        drift = rival.speed * sin
        if not car.was_seen:
            car.pace, car.drift, car.surprise, car.side = pace, drift, _FIRST_SURPRISE, 0.0
        trend = (pace - car.pace) * (_PACE_LEAD / _PACE_TIME)
        car.pace += (pace - car.pace) * min(elapsed / _PACE_TIME, 1.0)
        variance = car.surprise**2
        variance += (min(drift * drift, 1.0) - variance) * min(elapsed / _SURPRISE_TIME, 1.0)
        car.surprise = math.sqrt(variance)
        car.speed = rival.speed * cos
        car.drift = drift
        car.half_length = 0.5 * (tracker.length * abs(cos) + tracker.width * abs(sin))
        car.half_width = 0.5 * (tracker.width * abs(cos) + tracker.length * abs(sin))
        car.is_car = car.was_seen = True
        car.is_near = -_BEHIND < rival.gap < ROUTE_ROWS * reference.spacing
        settled = (
            clip(pace + trend, _TOP_PACE) if pace < 0.0 else min(max(pace + trend, 0.0), _TOP_PACE)
        )
        _drive_on(tracker, room, rival.at, rival.gap, rival.offset, settled, car)


@kernel(allocates=False, inline=True)
def _drive_on(
    tracker: Tracker, room: Room, at: float, gap: float, offset: float, pace: float, car: Record
) -> None:
    """Forecast that a car settles at `pace` times the line's speeds, and soon straightens up."""
    rows = room.reference.rows
    speed = car.speed
    ahead = gap
    aside = offset
    for step in range(_STEPS):
        time = step * FORECAST_STEP
        row = math.floor(at + (ahead - gap) / room.reference.spacing) % len(rows)
        free = offset + car.drift * _DRIFT_TIME * (1.0 - math.exp(-time / _DRIFT_TIME))
        if ahead - gap > tracker.length:  # it will keep off the walls
            free = min(max(free, room.edges[row, TIGHT_RIGHT]), room.edges[row, TIGHT_LEFT])
        aside = free
        doubt = 0.5 * min(time, _DOUBT_TIME) ** 2
        car.forecast[step, SOONEST] = max(ahead - _SLOWING * doubt, min(gap, ahead))
        car.forecast[step, LIKELY] = ahead
        car.forecast[step, LATEST] = ahead + _SPEEDING * doubt
        car.forecast[step, ASIDE] = aside
        before = speed
        speed += clip(pace * rows[row, SPEED] - speed, tracker.grip * FORECAST_STEP)
        stretch = max(1.0 - rows[row, CURVATURE] * aside, _LEAST_STRETCH)
        ahead += 0.5 * (before + speed) * FORECAST_STEP / stretch


@kernel(allocates=False)
def place_obstacles(room: Room, first_row: int, obstacles: Array, blockers: Array) -> None:
    """Put the `obstacles` (N, 4) that a route can reach into `blockers` (BLOCKER)."""
    reference = room.reference
    for blocker in blockers:
        blocker.was_seen = blocker.is_near
        blocker.is_near = False
    for index in range(len(obstacles)):
        x, y, radius = obstacles[index, 0], obstacles[index, 1], obstacles[index, 2]
        at, offset, _ = find_row(reference, x, y)
        gap = (at - first_row + 1.0 / reference.spacing) % len(
            reference.rows
        ) * reference.spacing - 1.0
        slot = _slot_for(blockers, x, y)
        if gap > ROUTE_ROWS * reference.spacing or slot < 0:
            continue
        blocker = blockers[slot]
        blocker.x, blocker.y = x, y
        blocker.is_near = True
        blocker.half_width = radius
        stretch = max(1.0 - reference.rows[int(at), CURVATURE] * offset, _LEAST_STRETCH)
        blocker.half_length = radius / stretch
        for step in range(_STEPS):
            for column in (SOONEST, LIKELY, LATEST):
                blocker.forecast[step, column] = gap
            blocker.forecast[step, ASIDE] = offset


@kernel(allocates=False, inline=True)
def _slot_for(blockers: Array, x: float, y: float) -> int:
    """The blocker that held this obstacle at the last plan, or else a free one, or -1."""
    free = -1
    for slot in range(len(blockers)):
        blocker = blockers[slot]
        if blocker.is_near:
            continue
        if blocker.was_seen and math.hypot(blocker.x - x, blocker.y - y) < _SAME_OBSTACLE:
            return slot
        if not blocker.was_seen:
            free = slot
    if free >= 0:
        blockers[free].side = 0.0
    return free


@kernel(allocates=False, inline=True)
def forecast_at(blocker: Record, column: int, time: float) -> float:
    """Past the forecast's end, a car holds its speed and offset."""
    step = min(int(time / FORECAST_STEP), _STEPS - 2)
    share = time / FORECAST_STEP - step
    share = min(share, 1.0) if column == ASIDE else share
    forecast = blocker.forecast
    return forecast[step, column] + share * (forecast[step + 1, column] - forecast[step, column])
