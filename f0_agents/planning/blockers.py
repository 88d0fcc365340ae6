"""Cars and obstacles as a route must see them: where each will be beside the reference line."""

import math

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Record
from f0_agents.planning.room import ROWS, TIGHT_LEFT, TIGHT_RIGHT, Walls
from f0_agents.prediction.reference_line import CURVATURE
from f0_agents.prediction.traffic import Rival
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, kernel

FORECAST_STEP = 0.2  # s
_STEPS = 40
LIKELY, ASIDE = range(2)  # a forecast's columns: the distance ahead, and the offset
MOST_OBSTACLES = 12
BLOCKER = np.dtype(
    [
        ("forecast", "f8", (_STEPS, 2)),  # m, ahead of the route's first row
        ("speed", "f8"),  # m/s along the line
        ("offset", "f8"),  # m
        ("row", "i8"),
        ("bias", "f8"),  # m/s by which its heading overstates its drift
        ("unsteadiness", "f8"),  # s of headway that its sudden braking has earned it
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
_PACE_TIME = 0.5  # s over which a car's pace is averaged
_PACE_LEAD = 0.5  # s for which a change of pace is taken to go on
_TOP_PACE = 1.3
_DRIFT_TIME = 0.45  # s for which a car is taken to go on crossing the track
_SURPRISE_TIME = 4.0  # s over which its surprises are remembered
_FIRST_SURPRISE = 0.12  # m/s
_OFFSET_TIME = 0.1  # s over which its offset is averaged
_BIAS_TIME = 0.35  # s
_DRIFT_NOISE = 0.12  # m/s, and
_PACE_NOISE = 0.04  # the share of pace, that are put down to perception
_JUMP = 0.7  # m of offset, beyond which it is another car or has been restarted
_SAME_LINE = 0.25  # m from its line of the last lap, within which it is taken to follow that
_LINE_ROWS = 5  # over which that line's slope is read
_ON_RACELINE = 0.15  # m
_RETURN_TIME = 1.0  # s in which it closes on either line
_MOST_PASSED = 12  # rows between two looks, beyond which its line is not filled in
_UNSTEADY_HEADWAY = 1.0  # s for a sudden loss of its whole pace
_MOST_HEADWAY = 0.2  # s
_SAME_OBSTACLE = 0.3  # m
_LEAST_STRETCH = 0.5  # m driven for a metre of the line


@kernel(allocates=False)
def forecast_car(
    walls: Walls,
    spacing: float,
    grip: float,
    rival: Rival,
    elapsed: float,
    line: Array,
    car: Record,
) -> None:
    """Bring a `car` (BLOCKER) up to date. `line` holds its offset when it last passed each row."""
    cos, sin = math.cos(rival.course), math.sin(rival.course)
    row = int(rival.at)
    pace = clip(rival.speed * cos / walls.rows[row, SPEED], _TOP_PACE)
    if not car.was_seen or abs(rival.offset - car.offset) > _JUMP:
        car.pace, car.offset, car.bias, car.side, car.row = pace, rival.offset, 0.0, 0.0, row
        car.surprise = max(car.surprise, _FIRST_SURPRISE)
    # Its heading shows a swerve at once, but is off by its slip. Its offsets correct that.
    car.drift = rival.speed * sin - car.bias
    residual = rival.offset - car.offset - car.drift * elapsed
    car.offset += car.drift * elapsed + residual * min(elapsed / _OFFSET_TIME, 1.0)
    car.bias -= residual * min(elapsed / _OFFSET_TIME, 1.0) / _BIAS_TIME
    car.speed = rival.speed * cos

    ahead = (row + _LINE_ROWS) % len(line)
    is_repeating = (
        abs(line[ahead] - car.offset) < _SAME_LINE
        and abs(line[(row + 1) % len(line)] - car.offset) < _SAME_LINE
    )
    expected = (
        (line[ahead] - line[(row + 1) % len(line)]) * car.speed / ((_LINE_ROWS - 1) * spacing)
        if is_repeating
        else 0.0
    )
    swerve = car.drift - expected
    swerve -= clip(swerve, _DRIFT_NOISE)
    memory = min(elapsed / _SURPRISE_TIME, 1.0)
    car.surprise = math.sqrt(
        car.surprise**2 + (min(swerve * swerve, 1.0) - car.surprise**2) * memory
    )
    change = pace - car.pace
    change -= clip(change, _PACE_NOISE)
    car.pace += (pace - car.pace) * min(elapsed / _PACE_TIME, 1.0)
    car.unsteadiness = max(
        car.unsteadiness * (1.0 - 0.5 * memory), min(-_UNSTEADY_HEADWAY * change, _MOST_HEADWAY)
    )
    settled = car.pace + change * (1.0 + _PACE_LEAD / _PACE_TIME)
    settled = clip(settled, _TOP_PACE) if pace < 0.0 else min(max(settled, 0.0), _TOP_PACE)

    _drive_on(walls, spacing, grip, rival, settled, swerve, line if is_repeating else line[:0], car)
    passed = (row - car.row) % len(line)
    for step in range(passed if passed < _MOST_PASSED else 0):
        line[(row - step) % len(line)] = car.offset
    car.row = row
    car.is_car = car.was_seen = True
    car.is_near = -_BEHIND < rival.gap < ROWS * spacing


@kernel(allocates=False, inline=True)
def _drive_on(
    walls: Walls,
    spacing: float,
    grip: float,
    rival: Rival,
    pace: float,
    swerve: float,
    line: Array,
    car: Record,
) -> None:
    """Forecast that a car settles at `pace` times the raceline's speeds, and soon ends its swerve.

    It keeps its offset, or its distance from its own `line` of the last lap if that is given.
    """
    rows = walls.rows
    speed = car.speed
    ahead = rival.gap
    for step in range(_STEPS):
        time = step * FORECAST_STEP
        travelled = ahead - rival.gap
        row = math.floor(rival.at + travelled / spacing + 1.0) % len(rows)
        aside = car.offset + swerve * _DRIFT_TIME * (1.0 - math.exp(-time / _DRIFT_TIME))
        if len(line) and math.isfinite(line[row]):
            apart = car.offset - line[(int(rival.at) + 1) % len(rows)]
            aside += line[row] - car.offset + apart * math.exp(-time / _RETURN_TIME)
        elif abs(car.offset) < _ON_RACELINE and speed > 1.0:
            aside -= car.offset * (1.0 - math.exp(-time / _RETURN_TIME))
        if travelled > 2.0 * car.half_length:  # it will keep off the walls
            aside = min(max(aside, walls.edges[row, TIGHT_RIGHT]), walls.edges[row, TIGHT_LEFT])
        car.forecast[step, LIKELY] = ahead
        car.forecast[step, ASIDE] = aside
        before = speed
        next_row = math.floor(rival.at + (travelled + speed * FORECAST_STEP) / spacing) % len(rows)
        speed += clip(pace * rows[next_row, SPEED] - speed, grip * FORECAST_STEP)
        stretch = max(1.0 - rows[row, CURVATURE] * aside, _LEAST_STRETCH)
        ahead += 0.5 * (before + speed) * FORECAST_STEP / stretch


@kernel(allocates=False)
def place_obstacle(
    x: float, y: float, radius: float, gap: float, offset: float, curvature: float, blockers: Array
) -> None:
    """Put an obstacle `gap` m ahead into one of `blockers` (BLOCKER), if one is free."""
    slot = _slot_for(blockers, x, y)
    if slot < 0:
        return
    blocker = blockers[slot]
    blocker.x, blocker.y = x, y
    blocker.is_near = True
    blocker.half_width = radius
    blocker.half_length = radius / max(1.0 - curvature * offset, _LEAST_STRETCH)
    for step in range(_STEPS):
        blocker.forecast[step, LIKELY] = gap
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
