"""What one plan works from."""

from typing import NamedTuple

from f0_agents.control.state import Record
from f0_agents.planning.blockers import ASIDE, LIKELY
from f0_agents.planning.room import (
    LEFT_EDGE,
    RIGHT_EDGE,
    TIGHT_LEFT,
    TIGHT_RIGHT,
    Walls,
    edges_around,
)
from f0_gym.toolkit import Array, kernel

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


@kernel(allocates=False, inline=True)
def matters(scene: Scene, blocker: Record) -> bool:
    """Not what is behind the car, unless that is another car which could draw level."""
    lead = scene.along - blocker.forecast[0, LIKELY] - 0.5 * scene.length - blocker.half_length
    if not blocker.is_near or lead <= 0.0:
        return blocker.is_near
    breadth = 0.5 * scene.width + blocker.half_width
    apart = abs(blocker.forecast[0, ASIDE] - scene.offset)
    return blocker.is_car and apart > breadth + _BLIND_CONE * lead


@kernel(allocates=False)
def follow_walls(scene: Scene, walls: Walls, first: Array, edges: Array) -> None:
    """Fill in each row's `edges`. A car beyond a barrier keeps to its own side of it."""
    offset = first[len(first) - 1]
    is_apart = True
    for i in range(len(edges)):
        row = (scene.row + i) % len(walls.edges)
        for column in range(4):
            edges[i, column] = walls.edges[row, column]
        if is_apart and i >= len(first):
            is_apart = not edges[i, TIGHT_RIGHT] <= offset <= edges[i, TIGHT_LEFT]
            if is_apart:
                edges_around(walls.gaps[row], offset, edges[i])
                is_apart = edges[i, TIGHT_RIGHT] > 0.0 or edges[i, TIGHT_LEFT] < 0.0
                offset = min(max(offset, edges[i, RIGHT_EDGE]), edges[i, LEFT_EDGE])
