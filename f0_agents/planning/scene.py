"""What one plan works from, and where in it a blocker is in the way."""

import math
from typing import NamedTuple

from f0_agents.control.state import Record
from f0_agents.planning.blockers import ASIDE, LIKELY, forecast_at
from f0_gym.toolkit import Array, kernel

END_GAP = 0.11  # m before and behind a car, as its speed is not known exactly
_CAR_GAP = 0.125  # m between two cars' sides
_SURPRISE_TIME = 0.45  # s of a car's usual unforeseen drift that are wished for on top
_OBSTACLE_GAP = 0.13  # m
_FAR_APART = 2.0  # m along the line, which rule a blocker out at a glance
MOVING = 1.0  # m/s
TAPER = 0.2  # m along the line over which a blocker's bound falls away
NEVER = 20.0  # s, the time at which a car reaches a row beyond something that it waits behind
_BLIND_CONE = 0.3  # m more to each side, for each metre behind, in which a follower is ignored


class Scene(NamedTuple):
    """One car and the blockers around it, at the first row of a route."""

    blockers: Array  # BLOCKER
    row: int
    spacing: float  # m between rows
    along: float  # m from that row to the car
    offset: float  # m
    speed: float  # m/s
    length: float  # m, of its body
    width: float
    braking: float  # m/s²
    lead: float  # m by which it must lead a car before it stops giving way to it


@kernel(allocates=False)
def shadow(
    scene: Scene, blocker: Record, i: int, time: float, slack: float
) -> tuple[float, float, float]:
    """A blocker's offset, and the wished and the least distance across from it.

    That is for a car at row `i` at `time`. Both distances are 0 if the two are not then abreast,
    give or take `slack` metres.
    """
    along = i * scene.spacing
    reach = 0.5 * scene.length + blocker.half_length
    breadth = 0.5 * scene.width + blocker.half_width
    likely = forecast_at(blocker, LIKELY, time)
    if abs(along - likely) > reach + slack + _FAR_APART:
        return 0.0, 0.0, 0.0
    aside = forecast_at(blocker, ASIDE, time)
    apart = abs(along - likely) - reach
    if blocker.is_car:
        lead = scene.along - blocker.forecast[0, LIKELY] - reach
        if scene.lead and lead < -2.0 * reach:
            return aside, 0.0, 0.0  # one that does not pass only brakes for a car ahead
        if (
            lead > 0.0
            and abs(blocker.forecast[0, ASIDE] - scene.offset) < breadth + _BLIND_CONE * lead
        ):
            return aside, 0.0, 0.0  # it is for the car behind to keep clear
        apart -= slack + END_GAP
    if apart > TAPER:
        return aside, 0.0, 0.0
    share = 1.0 - (max(apart, 0.0) / TAPER) ** 2
    if not blocker.is_car:
        return aside, share * (breadth + _OBSTACLE_GAP), share * breadth
    doubt = blocker.surprise * _SURPRISE_TIME
    return aside, share * (breadth + _CAR_GAP + doubt), share * (breadth + _CAR_GAP + 0.5 * doubt)


@kernel(allocates=False, inline=True)
def side_taken(scene: Scene, blocker: Record, side: float) -> float:
    """A car that stays behind a blocker keeps to its own side for as long as they are abreast."""
    return side or math.copysign(1.0, scene.offset - blocker.forecast[0, ASIDE])


@kernel(allocates=False, inline=True)
def is_passed(scene: Scene, blocker: Record) -> bool:
    """Whether the car no longer gives way to it. Of two slow cars abreast, one must go first."""
    lead = scene.lead if blocker.speed > MOVING else 0.0
    return blocker.forecast[0, LIKELY] < scene.along - lead
