"""How much of the car and of the track a member allows itself."""

from typing import NamedTuple

from f0_agents.formulazero.trajectory.costs import COSTS
from f0_gym.toolkit import Array

# How strongly a weight sets its limit. Over the weights that training finds, members then differ
# enough to be told apart, and all still race.
_DRIVE_PER_WEIGHT = 10.0
_CORNERING_PER_WEIGHT = 0.8
_MARGIN_PER_WEIGHT = 3.0  # m
_MAX_MARGIN = 1.0  # m


class Style(NamedTuple):
    """Limits on a member's candidates. The defaults are the boldest."""

    drive: float = 0.8  # the share of the motor's acceleration that it uses
    cornering: float = 1.0  # the share of the reference line's grip
    edge_margin: float = 0.0  # m that its goals keep from the edge of the room
    aim: float = 0.0  # m to the left of the line, toward which its tactics draw its goals
    focus: float = 0.0  # how strongly, from 0 to 1


def style_of(weights: Array) -> Style:
    """Three of the cost weights also set a limit.

    As weights alone they trade one nearly linear cost against another. Every quick member then ends
    up at the same limits, and all drive alike.
    """
    weight = dict(zip(COSTS, weights.tolist(), strict=True))
    boldest = Style()
    return Style(
        drive=boldest.drive / (1.0 + _DRIVE_PER_WEIGHT * weight["max_acceleration"]),
        cornering=boldest.cornering
        / (1.0 + _CORNERING_PER_WEIGHT * weight["max_lateral_acceleration"]),
        edge_margin=min(_MARGIN_PER_WEIGHT * weight["clearance"], _MAX_MARGIN),
    )
