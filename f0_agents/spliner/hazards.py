"""Cars and obstacles as the planner avoids them: where along the rows ahead, when, and how wide."""

import math
from typing import Any

import numpy as np

from f0_agents.control.paths import SPEED
from f0_agents.prediction.reference_line import CURVATURE, LEFT, RIGHT
from f0_agents.spliner.opponent import OFFSET, PACE
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import Array, kernel

ROWS = 96  # of the reference line in a plan
STEP = 0.1  # s between the points of a forecast
_STEPS = 80
PASS_LEFT, FOLLOW, PASS_RIGHT = 1, 0, -1
HAZARD = np.dtype(
    [
        ("ahead", "f8", _STEPS),  # m along the line from the plan's first row, at each step
        ("offsets", "f8", ROWS),  # m, its offset as it passes each row
        ("gaps", "f8", ROWS),  # m to keep from it there
        ("reach", "f8"),  # m along the line over which it blocks its whole width
        ("radius", "f8"),  # m between its offset and ours at which the bodies touch
        ("doubt", "f8"),  # m/s at which the error in `ahead` grows; 0 only for a still thing
        ("headway", "f8"),  # s to keep behind it, on top of its reach
        ("choice", "i8"),  # PASS_LEFT, FOLLOW or PASS_RIGHT
        ("release", "i8"),  # the row until which it is followed before it is passed
        ("held", "i8"),  # the choice of the plan before
        ("is_ahead", "i8"),  # if not, it is too late to follow it or to change sides
        ("row", "i8"),  # in `opponents`, or -1 for an obstacle
    ]
)
STANDING = 0.25  # m/s

_CAR_GAP = 0.1  # m between two cars' sides, for our own tracking
_OBSTACLE_GAP = 0.12  # m
_GAP_DEVIATIONS = 1.2  # of a forecast's error, on top
_MOST_EXTRA_GAP = 0.4  # m
_CORNER = 0.1  # m of a body's length that the rounded ends of a hazard stand for
_DOUBT = 0.04  # m/s
_OFFSET_MEMORY = 4.0  # m in which a car returns to its habits
_SLOPE_MEMORY = 1.2  # m in which it stops crossing them
_PACE_MEMORY = 2.0  # s in which it returns to its usual pace
_SLOPE_JITTER = 0.08  # by which a tracked course strays; so much is put down to noise
_PACE_JITTER = 0.04  # and the same for its pace
_STEEPEST = 0.6  # rad from the line
_ROOM_EXCESS = 0.1  # m; another driver may run closer to the walls than ours
_LEAST_STRETCH = 0.5  # m driven for a metre of the line; inside a tight bend it would reach 0


@kernel(allocates=False)
def place_obstacle(
    ahead: float, offset: float, radius: float, length: float, width: float, hazard: Any
) -> None:
    """Fill a `hazard` for a still disc, as a car of this `length` and `width` meets it."""
    hazard.ahead[:] = ahead
    hazard.offsets[:] = offset
    hazard.gaps[:] = _OBSTACLE_GAP
    hazard.reach = 0.5 * (length - width)
    hazard.radius = radius + 0.5 * width
    hazard.doubt = 0.0
    hazard.row = -1


@kernel(allocates=False)
def forecast_car(
    line: Array,
    spacing: float,
    car: tuple[float, float, float, float, float],
    habits: Array,
    deviations: Array,
    size: tuple[float, float],
    hazard: Any,
) -> None:
    """Fill a `hazard` for a car that returns to its `habits` (ROWS, 2) along the rows of `line`.

    `car` holds its metres ahead, offset, course from the line, speed, and error of position.
    `size` is the length and width of either car.
    """
    ahead, offset, course, speed, error = car
    course = min(max(course, -_STEEPEST), _STEEPEST) if speed > STANDING else course
    here = min(max(int(ahead / spacing + 0.5), 1), ROWS - 2)
    excess = offset - habits[here, OFFSET]
    usual_slope = (habits[here + 1, OFFSET] - habits[here - 1, OFFSET]) / (2.0 * spacing)
    slope = math.tan(course) * (1.0 - line[here, CURVATURE] * offset) - usual_slope
    slope -= clip(slope, _SLOPE_JITTER)
    for row in range(ROWS):
        past = row * spacing - ahead
        gap = _GAP_DEVIATIONS * error
        if speed > STANDING:
            kept = math.exp(-max(past, 0.0) / _OFFSET_MEMORY)
            drift = _SLOPE_MEMORY * (1.0 - math.exp(-past / _SLOPE_MEMORY)) if past > 0.0 else past
            expected = habits[row, OFFSET] + kept * (excess + slope * drift)
            right = min(line[row, RIGHT] - _ROOM_EXCESS, kept * offset)
            left = max(line[row, LEFT] + _ROOM_EXCESS, kept * offset)
            hazard.offsets[row] = min(max(expected, right), left)
            gap = max(gap, _GAP_DEVIATIONS * deviations[row] * math.sqrt(1.0 - kept * kept))
        else:
            hazard.offsets[row] = offset
        hazard.gaps[row] = _CAR_GAP + min(gap, _MOST_EXTRA_GAP)
    length, width = size
    hazard.reach = length - _CORNER
    hazard.radius = width + (0.0 if speed > STANDING else 0.5 * length * abs(math.sin(course)))
    hazard.doubt = _DOUBT if speed > STANDING else 0.0
    _forecast_progress(line, spacing, ahead, speed if speed > STANDING else 0.0, habits, hazard)


@kernel(allocates=False)
def _forecast_progress(
    line: Array, spacing: float, ahead: float, speed: float, habits: Array, hazard: Any
) -> None:
    excess = 0.0
    for step in range(_STEPS):
        hazard.ahead[step] = ahead
        if speed > 0.0:
            row = min(max(int(ahead / spacing + 0.5), 0), ROWS - 1)
            if step == 0:
                excess = speed / line[row, SPEED] - habits[row, PACE]
                excess -= clip(excess, _PACE_JITTER)
            row = min(max(int((ahead + 0.5 * STEP * speed) / spacing + 0.5), 0), ROWS - 1)
            pace = habits[row, PACE] + excess * math.exp(-step * STEP / _PACE_MEMORY)
            speed = max(pace * line[row, SPEED], STANDING)
            ahead += STEP * speed / stretch(line[row, CURVATURE], hazard.offsets[row])


@kernel(allocates=False, inline=True)
def stretch(curvature: float, offset: float) -> float:
    """The metres driven at an `offset` for a metre of the line."""
    return max(1.0 - curvature * offset, _LEAST_STRETCH)


@kernel(allocates=False, inline=True)
def progress_at(hazard: Any, time: float) -> tuple[float, float]:
    """How far along the line a hazard is at any time from now, and its speed along it."""
    step = min(int(time / STEP), _STEPS - 2)
    speed = (hazard.ahead[step + 1] - hazard.ahead[step]) / STEP
    return hazard.ahead[step] + speed * (time - step * STEP), speed
