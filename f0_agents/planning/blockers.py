"""Cars and obstacles as a route must see them: where each will be beside the reference line."""

import numpy as np

from f0_agents.control.state import Record
from f0_gym.toolkit import kernel

FORECAST_STEP = 0.2  # s
FORECAST_STEPS = 60
LIKELY, ASIDE = range(2)  # a forecast's columns: the distance ahead, and the offset
CHECKED_STEP = 3  # the step of a forecast that is later compared with what the car did
MOST_OBSTACLES = 12
LEAST_STRETCH = 0.5  # m driven for a metre of the line
BLOCKER = np.dtype(
    [
        ("forecast", "f8", (FORECAST_STEPS, 2)),  # m, ahead of the route's first row
        ("speed", "f8"),  # m/s along the line
        ("offset", "f8"),  # m
        ("row", "i8"),
        ("bias", "f8"),  # m/s by which its heading overstates its drift
        ("pace", "f8"),  # its speed lately, as a share of the line's
        ("usual_pace", "f8"),
        ("watched", "f8"),  # s of driving that its usual pace stands for
        ("rolled", "f8"),  # m since it last stood still
        ("headway", "f8"),  # s more to keep behind it, as it is unknown or has braked suddenly
        ("laps_behind", "f8"),  # that our car has spent close behind it
        ("held_up", "f8"),  # s, the same of late
        ("side_variance", "f8"),  # m², of the errors in its forecasts at CHECKED_STEP
        ("end_variance", "f8"),
        ("checks", "f8"),  # how many forecasts those stand for
        ("pending", "f8", (CHECKED_STEP, 4)),  # the forecasts that are yet to be checked
        ("half_length", "f8"),  # m along the line, and
        ("half_width", "f8"),  # across it
        ("is_car", "?"),
        ("has_braked", "?"),  # suddenly, at any time in this race
        ("is_near", "?"),  # whether it matters to this plan
        ("was_seen", "?"),  # at the last plan
    ],
    align=True,
)


@kernel(allocates=False)
def place_obstacle(
    radius: float, gap: float, offset: float, curvature: float, blocker: Record
) -> None:
    """Make `blocker` an obstacle `gap` m ahead, where the line has this `curvature`."""
    blocker.is_near = True
    blocker.half_width = radius
    blocker.half_length = radius / max(1.0 - curvature * offset, LEAST_STRETCH)
    for step in range(FORECAST_STEPS):
        blocker.forecast[step, LIKELY] = gap
        blocker.forecast[step, ASIDE] = offset


@kernel(allocates=False, inline=True)
def forecast_at(blocker: Record, column: int, time: float) -> float:
    """Past the forecast's end, a car holds its speed and offset."""
    step = min(int(time / FORECAST_STEP), FORECAST_STEPS - 2)
    share = time / FORECAST_STEP - step
    share = min(share, 1.0) if column == ASIDE else share
    forecast = blocker.forecast
    return forecast[step, column] + share * (forecast[step + 1, column] - forecast[step, column])
