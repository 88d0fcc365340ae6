"""The rows ahead of a car as its search reads them: the line, the walls and what is in the way."""

import math
from typing import NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED, X, Y
from f0_agents.control.state import Record
from f0_agents.planning.blockers import (
    ASIDE,
    FORECAST_STEP,
    FORECAST_STEPS,
    LEAST_STRETCH,
    LIKELY,
    forecast_at,
)
from f0_agents.planning.room import (
    LEAST_GAP,
    LEFT_EDGE,
    RIGHT_EDGE,
    ROWS,
    TIGHT_LEFT,
    TIGHT_RIGHT,
    WALL_GAP,
    Walls,
)
from f0_agents.planning.scene import Scene, matters
from f0_agents.prediction.reference_line import COS, CURVATURE, SIN
from f0_gym.toolkit import Array, SpeedLimits, kernel

LAST_MET = ROWS - 15  # the last row at which a hazard counts, as a route ends on the line
MOST_HAZARDS = 6  # the nearest blockers
STATION = np.dtype(
    [
        ("x", "f4"),  # m from the first row
        ("y", "f4"),
        ("cos", "f4"),  # of the line's heading
        ("sin", "f4"),
        ("curvature", "f4"),  # 1/m
        ("speed", "f4"),  # m/s
        ("arrival", "f4"),  # s until a car that is left alone is there
        ("left", "f4"),  # m, the offsets that keep the wished gap from the walls
        ("right", "f4"),
        ("left_rate", "f4"),  # m of that gap lost for a metre of offset beyond them
        ("right_rate", "f4"),
    ]
)
HAZARD = np.dtype(
    [
        # Around when the car is at a row, the hazard is `lead` + `rate` × the time ahead of it.
        ("lead", "f4", ROWS),  # m along the line
        ("rate", "f4", ROWS),  # m/s
        ("offset", "f4", ROWS),  # m, as it passes each row
        ("slope", "f4", ROWS),  # m of offset in a row
        ("stretch", "f4", ROWS),  # m that it drives for a metre of the line
        ("reach", "f4"),  # m along the line, and
        ("breadth", "f4"),  # across it, at which the two bodies touch
        ("end_gap", "f4"),  # m to keep before and behind it,
        ("end_doubt", "f4"),  # and so many more once its forecast is a reaction time old
        ("side_gap", "f4"),  # the same beside it
        ("side_doubt", "f4"),
        ("headway", "f4"),  # s to keep behind it
        ("yielding", "f4"),  # m/s², half the braking that it is counted on for once it is led
        ("until", "f4"),  # s after which it is for the hazard to keep clear
        ("first", "i4"),  # the rows in which it can matter
        ("last", "i4"),
        ("is_car", "i4"),
        ("is_ahead", "i4"),
        ("is_next", "i4"),  # whether it is the nearest car ahead
    ]
)

_LEAST_TAPER = 0.03  # m of offset between the wished gap and the least
_CAR_GAP = 0.12  # m between two cars' sides
_CAR_END_GAP = 0.15  # m
_OBSTACLE_GAP = 0.15  # m
_HEADWAY = 0.02  # s behind a steady car
_STEADY_ERROR = 0.08  # m of a forecast's sideways error, beyond which it is kept clear of twice
_FIRST_CARE = 0.6  # the share more that is kept at first,
_CARE_TIME = 8.0  # s, and the time behind a car in which that fades
# A car that is clearly led into a bend has to lift. A pass counts on that only of a car that holds
# its line, and only after no pass was found without it.
_YIELDING = 6.0  # m/s²
_YIELDING_ERROR = 0.1  # m; it is not counted on at twice this
_PATIENT_LAPS = 0.5  # behind the car, after which that begins,
_YIELDING_LAPS = 0.8  # and those over which it grows
_ROWS_AHEAD = 2  # of ours, at which a car's motion is read, as we are mostly behind it
_ABREAST_TIME = 1.0  # s for which a car that we lead is left room
_ERROR_TIME = 0.6  # s in which the tracker returns to its route
_MOST_ROWS_APART = 12  # within which a standing thing matters
_MOST_ROWS_BEHIND = 30  # within which a standing car is braked for
_LAST_STEP = (FORECAST_STEPS - 2.5) * FORECAST_STEP  # s


class Corridor(NamedTuple):
    """What all the candidates of one plan share."""

    stations: Array  # STATION (ROWS,)
    hazards: Array  # HAZARD, the nearest first
    limits: SpeedLimits
    tightest: float  # 1/m that a route may bend
    spacing: float  # m between rows
    fixed: int  # rows at the start that are given
    along: float  # m from the first row to the car
    speed: float  # m/s
    half_length: float  # m, of its body


@kernel(allocates=False)
def lay_stations(walls: Walls, first: int, edges: Array, times: Array, stations: Array) -> None:
    """Fill `stations` from row `first` on, between these `edges`."""
    rows = walls.rows
    for i in range(ROWS):
        row = (first + i) % len(rows)
        station = stations[i]
        station.x = rows[row, X] - rows[first, X]
        station.y = rows[row, Y] - rows[first, Y]
        station.cos = rows[row, COS]
        station.sin = rows[row, SIN]
        station.curvature = rows[row, CURVATURE]
        station.speed = rows[row, SPEED]
        station.arrival = times[i]
        station.left = edges[i, LEFT_EDGE]
        station.right = edges[i, RIGHT_EDGE]
        left_taper = max(edges[i, TIGHT_LEFT] - edges[i, LEFT_EDGE], _LEAST_TAPER)
        right_taper = max(edges[i, RIGHT_EDGE] - edges[i, TIGHT_RIGHT], _LEAST_TAPER)
        station.left_rate = (WALL_GAP - LEAST_GAP) / left_taper
        station.right_rate = (WALL_GAP - LEAST_GAP) / right_taper


@kernel(allocates=False)
def lay_hazards(scene: Scene, stations: Array, error: float, hazards: Array) -> int:
    """Fill `hazards` from the nearest blockers, and return how many there are.

    The car is `error` metres to the left of where its route begins.
    """
    count = 0
    after = -math.inf
    has_next = False
    while count < len(hazards):
        nearest = -1
        for index in range(len(scene.blockers)):
            ahead = scene.blockers[index].forecast[0, LIKELY]
            is_nearer = nearest < 0 or ahead < scene.blockers[nearest].forecast[0, LIKELY]
            if ahead > after and is_nearer and matters(scene, scene.blockers[index]):
                nearest = index
        if nearest < 0:
            break
        blocker = scene.blockers[nearest]
        after = blocker.forecast[0, LIKELY]
        _set_margins(scene, blocker, hazards[count])
        _follow_forecast(scene, stations, blocker, error, hazards[count])
        hazards[count].is_next = hazards[count].is_car and hazards[count].is_ahead and not has_next
        has_next |= hazards[count].is_next > 0
        count += 1
    return count


@kernel(allocates=False, inline=True)
def _set_margins(scene: Scene, blocker: Record, hazard: Record) -> None:
    hazard.is_car = blocker.is_car
    hazard.is_ahead = blocker.forecast[0, LIKELY] > scene.along
    hazard.reach = 0.5 * scene.length + blocker.half_length
    hazard.breadth = 0.5 * scene.width + blocker.half_width
    hazard.until = math.inf if hazard.is_ahead else _ABREAST_TIME
    hazard.headway = _HEADWAY + blocker.headway
    hazard.side_gap = _CAR_GAP if blocker.is_car else _OBSTACLE_GAP
    hazard.end_gap = _CAR_END_GAP if blocker.is_car else _OBSTACLE_GAP
    error = math.sqrt(blocker.side_variance)
    care = 1.0 + _FIRST_CARE * math.exp(-blocker.held_up / _CARE_TIME)
    hazard.side_doubt = (error + max(error - _STEADY_ERROR, 0.0)) * care
    hazard.end_doubt = math.sqrt(blocker.end_variance)
    impatience = min(max((blocker.laps_behind - _PATIENT_LAPS) / _YIELDING_LAPS, 0.0), 1.0)
    hazard.yielding = _YIELDING * impatience * min(max(2.0 - error / _YIELDING_ERROR, 0.0), 1.0)


@kernel(allocates=False, inline=True)
def _follow_forecast(
    scene: Scene, stations: Array, blocker: Record, error: float, hazard: Record
) -> None:
    """Turn a forecast by time into one by row."""
    time = 0.0  # s at which the step begins in which it passes the row
    motion_time = 0.0
    for i in range(ROWS):
        time, passing = _time_at(blocker, time, i * scene.spacing)
        fading = max(1.0 - i * scene.spacing / (_ERROR_TIME * max(scene.speed, 1.0)), 0.0)
        offset = forecast_at(blocker, ASIDE, passing)
        hazard.offset[i] = offset - fading * error
        hazard.stretch[i] = max(1.0 - stations[i].curvature * offset, LEAST_STRETCH)
        motion_time = _time_at(blocker, motion_time, (i + _ROWS_AHEAD) * scene.spacing)[0]
        place = forecast_at(blocker, LIKELY, motion_time)
        rate = (forecast_at(blocker, LIKELY, motion_time + FORECAST_STEP) - place) / FORECAST_STEP
        hazard.rate[i] = rate
        hazard.lead[i] = place - rate * motion_time - i * scene.spacing
    for i in range(ROWS):
        hazard.slope[i] = hazard.offset[i] - hazard.offset[max(i - 1, 0)]
    here = int(blocker.forecast[0, LIKELY] / scene.spacing)
    hazard.first = here - (_MOST_ROWS_BEHIND if blocker.is_car else _MOST_ROWS_APART)
    hazard.last = min(
        int(blocker.forecast[-1, LIKELY] / scene.spacing) + _MOST_ROWS_APART, LAST_MET
    )


@kernel(allocates=False, inline=True)
def _time_at(blocker: Record, start: float, place: float) -> tuple[float, float]:
    """The start of the step, from `start` on, in which a blocker reaches `place`; and the time."""
    while forecast_at(blocker, LIKELY, start + FORECAST_STEP) < place and start < _LAST_STEP:
        start += FORECAST_STEP
    before = forecast_at(blocker, LIKELY, start)
    covered = max(forecast_at(blocker, LIKELY, start + FORECAST_STEP) - before, 1e-6)
    return start, start + FORECAST_STEP * min(max((place - before) / covered, 0.0), 1.0)
