"""Learn another car's habits by watching it, and forecast where it will be."""

import math

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Record
from f0_agents.planning.blockers import (
    ASIDE,
    CHECKED_STEP,
    FORECAST_STEP,
    FORECAST_STEPS,
    LEAST_STRETCH,
    LIKELY,
)
from f0_agents.planning.room import ROWS, TIGHT_LEFT, TIGHT_RIGHT, Walls
from f0_agents.prediction.reference_line import CURVATURE
from f0_agents.prediction.traffic import Rival
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, kernel, wrap

_BEHIND = 2.5  # m beyond which a car behind does not matter
_JUMP = 0.7  # m of offset, beyond which it is another car or has been restarted
_STANDING = 0.3  # m/s
_UP_TO_SPEED = 2.5  # m after a standstill, before which its pace says little

# Its pace.
_PACE_TIME = 0.5  # s over which it is averaged
_PACE_LEAD = 0.5  # s for which a change is taken to go on
_PACE_NOISE = 0.04  # of a change that is put down to perception
_TOP_PACE = 1.3
_FIRST_PACE = 0.85  # that an unknown car is taken to have,
_FIRST_WATCHED = 0.3  # s, with this weight
_USUAL_TIME = 4.0  # s over which its usual pace is averaged
_STANDING_TIME = 1.0  # s in which that of a standing car fades
_RESUMING_TIME = 1.5  # s in which it returns to its usual pace
_SUDDEN = 0.12  # the loss of pace that is sudden braking
_HEADWAY = 0.25  # s that are kept behind a car that did so, or is unknown
_BRAKING_MEMORY = 30.0  # s over which that fades, and
_TRUSTING_TIME = 4.0  # for a car that never did

# Its line.
_OFFSET_TIME = 0.1  # s over which its offset is averaged
_BIAS_TIME = 0.35  # s
_DRIFT_NOISE = 0.12  # m/s that are put down to perception
_DRIFT_TIME = 0.45  # s for which a car is taken to go on crossing the track
_SAME_LINE = 0.25  # m from its line of the last lap, within which it is taken to follow that
_LINE_ROWS = 5  # over which that line's slope is read
_ON_LINE = 5.0  # m after a standstill, from which it is taken to be on its line
_MOST_PASSED = 12  # rows between two looks, beyond which its line is not filled in
_ON_RACELINE = 0.15  # m
_RETURN_TIME = 1.0  # s in which it closes on either line
_RESOLVE_TIME = 2.0  # s before a car further from the raceline heads for it
_MOVING = 1.0  # m/s

# The errors of its forecasts.
_DUE, _ALONG, _OFFSET, _SLOPE = range(4)  # the columns of `pending`: s, m, m, and m a metre
_FIRST_SIDE_ERROR = 0.25  # m
_FIRST_END_ERROR = 0.2
_FIRST_CHECKS = 3.0  # that those weigh as
_MOST_CHECKS = 20.0
_MOST_ERROR = 1.0  # m
_SHORTEST = 0.2  # m over which a slope is read

_CLOSE_BEHIND = 4.0  # m within which our car is held up
_LEVEL = 1.0  # m by which it may lead, and still be


@kernel(allocates=False)
def forecast_car(
    walls: Walls,
    spacing: float,
    grip: float,
    rival: Rival,
    elapsed: float,
    is_in_sight: bool,
    line: Array,
    car: Record,
) -> None:
    """Bring a `car` (BLOCKER) up to date. `line` holds its offset when it last passed each row."""
    row = int(rival.at)
    car.speed = rival.speed * math.cos(rival.course)
    pace = clip(car.speed / walls.rows[row, SPEED], _TOP_PACE)
    if not car.was_seen or abs(rival.offset - car.offset) > _JUMP:
        _begin(rival, pace, car)
    swerve, is_repeating = _watch_line(spacing, rival, elapsed, line, car)
    settled = _watch_pace(pace, elapsed, is_in_sight, car)
    lap = len(line) * spacing
    gain = 1.0 if -_LEVEL < rival.gap < _CLOSE_BEHIND else -0.5
    car.laps_behind = max(car.laps_behind + gain * elapsed * car.speed / lap, 0.0)
    car.held_up = max(car.held_up + (elapsed if 0.0 < rival.gap < _CLOSE_BEHIND else -elapsed), 0.0)
    _drive_on(walls, spacing, grip, rival, settled, swerve, line if is_repeating else line[:0], car)
    _check_forecasts(rival, spacing, lap, elapsed, is_in_sight and car.rolled > _UP_TO_SPEED, car)
    passed = (row - car.row) % len(line)
    if passed < _MOST_PASSED and is_in_sight and car.rolled > _ON_LINE:
        for step in range(passed):
            line[(row - step) % len(line)] = car.offset
    car.row = row
    car.is_car = car.was_seen = True
    car.is_near = -_BEHIND < rival.gap < ROWS * spacing


@kernel(allocates=False, inline=True)
def _begin(rival: Rival, pace: float, car: Record) -> None:
    car.pace = pace
    car.offset = rival.offset
    car.bias = 0.0
    car.row = int(rival.at)
    for slot in range(CHECKED_STEP):
        car.pending[slot, _DUE] = slot * FORECAST_STEP
        car.pending[slot, _ALONG] = math.nan
    if car.checks == 0.0:
        car.headway = _HEADWAY
        car.usual_pace = _FIRST_PACE
        car.watched = _FIRST_WATCHED
        car.side_variance = _FIRST_SIDE_ERROR**2
        car.end_variance = _FIRST_END_ERROR**2
        car.checks = _FIRST_CHECKS


@kernel(allocates=False, inline=True)
def _watch_line(
    spacing: float, rival: Rival, elapsed: float, line: Array, car: Record
) -> tuple[float, bool]:
    """The m/s at which it leaves the line expected of it, and whether that is its last lap's."""
    # Its heading shows a swerve at once, but is off by its slip. Its offsets correct that.
    drift = rival.speed * math.sin(rival.course) - car.bias
    correction = (rival.offset - car.offset - drift * elapsed) * min(elapsed / _OFFSET_TIME, 1.0)
    car.offset += drift * elapsed + correction
    car.bias -= correction / _BIAS_TIME
    near = line[(int(rival.at) + 1) % len(line)]
    far = line[(int(rival.at) + _LINE_ROWS) % len(line)]
    is_repeating = abs(near - car.offset) < _SAME_LINE and abs(far - car.offset) < _SAME_LINE
    if is_repeating:
        drift -= (far - near) * car.speed / ((_LINE_ROWS - 1) * spacing)
    return drift - clip(drift, _DRIFT_NOISE), is_repeating


@kernel(allocates=False, inline=True)
def _watch_pace(pace: float, elapsed: float, is_in_sight: bool, car: Record) -> float:
    """The pace that it is now heading for."""
    change = pace - car.pace
    change -= clip(change, _PACE_NOISE)
    car.pace += (pace - car.pace) * min(elapsed / _PACE_TIME, 1.0)
    if is_in_sight:
        memory = _BRAKING_MEMORY if car.has_braked else _TRUSTING_TIME
        car.headway *= 1.0 - min(elapsed / memory, 1.0)
        if -change > _SUDDEN and car.rolled > _UP_TO_SPEED:
            car.headway = _HEADWAY
            car.has_braked = True
    car.rolled = car.rolled + car.speed * elapsed if car.speed > _STANDING else 0.0
    if is_in_sight and car.rolled > _UP_TO_SPEED:
        car.watched = min(car.watched + elapsed, _USUAL_TIME)
        car.usual_pace += (pace - car.usual_pace) * elapsed / car.watched
    elif car.speed < _STANDING:
        car.usual_pace -= car.usual_pace * min(elapsed / _STANDING_TIME, 1.0)
        car.watched = _FIRST_WATCHED
    else:
        car.usual_pace = max(car.usual_pace, pace)
    settled = clip(car.pace + change * (1.0 + _PACE_LEAD / _PACE_TIME), _TOP_PACE)
    return settled if pace < 0.0 else max(settled, 0.0)


@kernel(allocates=False, inline=True)
def _check_forecasts(
    rival: Rival, spacing: float, lap: float, elapsed: float, is_in_sight: bool, car: Record
) -> None:
    """Score each forecast that is due against where the car is, and put the latest in its place."""
    for slot in range(CHECKED_STEP):
        pending = car.pending[slot]
        pending[_DUE] -= elapsed
        if pending[_DUE] > 1e-6:
            continue
        if math.isfinite(pending[_ALONG]) and is_in_sight:
            ahead = wrap(rival.at * spacing - pending[_ALONG] + pending[_DUE] * car.speed, lap)
            aside = rival.offset - pending[_OFFSET] - pending[_SLOPE] * ahead
            car.checks = min(car.checks + 1.0, _MOST_CHECKS)
            car.end_variance += (clip(ahead, _MOST_ERROR) ** 2 - car.end_variance) / car.checks
            car.side_variance += (clip(aside, _MOST_ERROR) ** 2 - car.side_variance) / car.checks
        before = car.forecast[CHECKED_STEP - 1]
        then = car.forecast[CHECKED_STEP]
        after = car.forecast[CHECKED_STEP + 1]
        pending[_DUE] = CHECKED_STEP * FORECAST_STEP
        pending[_ALONG] = rival.at * spacing + then[LIKELY] - rival.gap if is_in_sight else math.nan
        pending[_OFFSET] = then[ASIDE]
        length = max(after[LIKELY] - before[LIKELY], _SHORTEST)
        pending[_SLOPE] = (after[ASIDE] - before[ASIDE]) / length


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
    """Forecast that a car goes from `pace` back to its usual one, and soon ends its swerve.

    It closes on its own `line` of the last lap if that is given, and else on the raceline.
    """
    rows = walls.rows
    speed = car.speed
    ahead = rival.gap
    drifting = returning = resuming = 1.0  # the share that is left of each
    for step in range(FORECAST_STEPS):
        travelled = ahead - rival.gap
        row = math.floor(rival.at + travelled / spacing + 1.0) % len(rows)
        aside = car.offset + swerve * _DRIFT_TIME * (1.0 - drifting)
        if len(line) and math.isfinite(line[row]):
            apart = car.offset - line[(int(rival.at) + 1) % len(rows)]
            aside += line[row] - car.offset + apart * returning
        elif speed > _MOVING:
            resolve = min(step * FORECAST_STEP / _RESOLVE_TIME, 1.0)
            resolve = 1.0 if abs(car.offset) < _ON_RACELINE else resolve
            aside -= aside * resolve * (1.0 - returning)
        if travelled > 2.0 * car.half_length:  # it will keep off the walls
            aside = min(max(aside, walls.edges[row, TIGHT_RIGHT]), walls.edges[row, TIGHT_LEFT])
        car.forecast[step, LIKELY] = ahead
        car.forecast[step, ASIDE] = aside
        before = speed
        next_row = math.floor(rival.at + (travelled + speed * FORECAST_STEP) / spacing) % len(rows)
        coming = car.usual_pace + (pace - car.usual_pace) * resuming
        speed += clip(coming * rows[next_row, SPEED] - speed, grip * FORECAST_STEP)
        stretch = max(1.0 - rows[row, CURVATURE] * aside, LEAST_STRETCH)
        ahead += 0.5 * (before + speed) * FORECAST_STEP / stretch
        drifting *= math.exp(-FORECAST_STEP / _DRIFT_TIME)
        returning *= math.exp(-FORECAST_STEP / _RETURN_TIME)
        resuming *= math.exp(-FORECAST_STEP / _RESUMING_TIME)
