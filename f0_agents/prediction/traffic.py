"""Other cars as seen from the reference line: where they are, where they will be, and when to stay
behind them.

A forecast is an array (FORECAST_STEPS + 1, 2), a row each FORECAST_STEP seconds, of the metres
along the raceline by which a car is ahead of where ours is now, and of its offset.
"""

import math
from typing import NamedTuple

from f0_agents.control.paths import SPEED
from f0_agents.control.state import Tracker
from f0_agents.prediction.reference_line import CURVATURE, ReferenceLine, find_row
from f0_agents.prediction.routes import ARRIVAL, OFFSET
from f0_gym.toolkit import Array, kernel, wrap

FORECAST_STEP = 0.2  # s
FORECAST_STEPS = 12
AHEAD, ASIDE = range(2)  # a forecast's columns
SIDE_GAP = 0.2  # m between two cars' sides, below which they may touch as they slide
_END_GAP = 0.3  # m between one's nose and another's tail
_PULLING_OUT = 1.6  # m more that are left behind a standing car, to steer around it
_CRAWL = 1.5  # m/s of the leader, from which none are
_DRIFT_TIME = 0.5  # s for which a car is taken to go on crossing the track
# s of a forecast that are in the way whenever we would get there, as the car may brake
_REFLEX_TIME = 0.4
_REFLEX_CHECKS = 4  # in that time
_REFLEX_GAP = 2.0  # m; with a nearer car, the time shrinks in proportion
_LEAST_STRETCH = 0.5  # m driven for a metre of the line; inside a tight bend it would reach 0
_FOLLOWING_GAP = 0.35  # m from nose to tail behind a standing car
_BRAKING_SHARE = 0.6  # of the grip, as some goes to turning
_LEADER_SHARE = 0.75  # of our stopping distance from its speed, in which the leader may stop
_SOONEST = 0.1  # s, the least time over which a gap is closed


class Rival(NamedTuple):
    """Another car beside the reference line."""

    at: float  # its fractional row
    gap: float  # m along the raceline by which it is ahead
    offset: float  # m
    course: float  # rad from the raceline's heading to its direction of travel
    speed: float  # m/s


@kernel(allocates=False)
def sight_rival(
    tracker: Tracker, reference: ReferenceLine, own_at: float, opponent: Array
) -> Rival:
    """From a row of an observation's `opponents`.

    Slip is not observed, so it is that of steady cornering.
    """
    x, y, yaw, speed, _ = opponent
    at, offset, heading = find_row(reference, x + 0.0, y + 0.0)
    curvature = reference.rows[int(at), CURVATURE]
    sideways = min(max(speed * speed * curvature, -tracker.grip), tracker.grip)
    slip = tracker.to_rear * curvature - sideways / (tracker.friction * tracker.stiffness_rear)
    gap = wrap(at - own_at, float(len(reference.rows))) * reference.spacing
    return Rival(at, gap, offset, wrap(yaw + slip - heading, math.tau), speed + 0.0)


@kernel(allocates=False)
def extrapolate(reference: ReferenceLine, rival: Rival, forecast: Array) -> None:
    """Forecast that a car keeps its share of the raceline's speed, and soon straightens up."""
    rows = reference.rows
    at = rival.at
    pace = rival.speed * math.cos(rival.course) / rows[int(at), SPEED]
    for step in range(len(forecast)):
        drift = _DRIFT_TIME * (1.0 - math.exp(-step * FORECAST_STEP / _DRIFT_TIME))
        offset = rival.offset + rival.speed * math.sin(rival.course) * drift
        forecast[step, AHEAD] = rival.gap + (at - rival.at) * reference.spacing
        forecast[step, ASIDE] = offset
        row = math.floor(at) % len(rows)
        stretch = max(1.0 - rows[row, CURVATURE] * offset, _LEAST_STRETCH)
        at += FORECAST_STEP * pace * rows[row, SPEED] / stretch / reference.spacing


@kernel(allocates=False, inline=True)
def forecast_at(forecast: Array, time: float) -> tuple[float, float]:
    """A forecast's two columns at any time from now.

    Past its end the car holds its speed and offset.
    """
    step = min(int(time / FORECAST_STEP), len(forecast) - 2)
    share = time / FORECAST_STEP - step
    return (
        forecast[step, AHEAD] + share * (forecast[step + 1, AHEAD] - forecast[step, AHEAD]),
        forecast[step, ASIDE]
        + min(share, 1.0) * (forecast[step + 1, ASIDE] - forecast[step, ASIDE]),
    )


@kernel(allocates=False)
def trailing_speed(tracker: Tracker, speed: float, distance: float, leader_speed: float) -> float:
    """The most speed behind a car whose centre is `distance` m ahead, should it brake harder."""
    braking = _BRAKING_SHARE * min(tracker.braking, tracker.grip)
    headway = tracker.length + _FOLLOWING_GAP + speed * (tracker.speed_lag + tracker.speed_response)
    leader = _LEADER_SHARE * max(leader_speed, 0.0) ** 2
    return math.sqrt(max(leader + 2.0 * braking * (distance - headway), 0.0))


@kernel(allocates=False)
def give_way(
    tracker: Tracker, spacing: float, route: Array, speed: float, forecast: Array
) -> float:
    """The most speed on a route that does not run into a car ahead: infinite if the route gets past
    it.
    """
    gap = forecast[0, AHEAD]
    if gap <= 0.0:
        return math.inf
    leader_speed = (forecast[1, AHEAD] - gap) / FORECAST_STEP
    spare = _PULLING_OUT * min(max(1.0 - leader_speed / _CRAWL, 0.0), 1.0)
    trailing = trailing_speed(tracker, speed, gap - spare, leader_speed)
    reach = tracker.length + _END_GAP
    breadth = tracker.width + SIDE_GAP
    for step in range(_REFLEX_CHECKS + 1):
        time = step * _REFLEX_TIME / _REFLEX_CHECKS * min(gap / _REFLEX_GAP, 1.0)
        ahead, aside = forecast_at(forecast, time)
        if abs(route[min(max(int(ahead / spacing), 0), len(route) - 1), OFFSET] - aside) < breadth:
            return trailing
    for i in range(len(route)):
        ahead, aside = forecast_at(forecast, route[i, ARRIVAL])
        if i * spacing > ahead + reach:
            break
        if i * spacing > ahead - reach and abs(route[i, OFFSET] - aside) < breadth:
            free = ahead - reach - _END_GAP - spare
            return max(trailing, free / max(route[i, ARRIVAL], _SOONEST))
    return math.inf
