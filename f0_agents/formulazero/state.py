"""The reference line that the planner works along, and a car's state on it."""

from typing import NamedTuple

from f0_agents.prediction.reference_line import Layout, ReferenceLine, load_reference_line
from f0_gym import Track, VehicleParams

# A goal's speeds are relative to the raceline's own, and the ceilings hold it to the limits.
# The minimum-time line runs along the walls, where half of the goals drawn around it are wasted.
_LAYOUT = Layout(
    spacing=0.1,
    wall_gap=0.17,
    max_offset=2.5,
    most_inward=0.5,
    room_slope=0.3,
    at_limit=False,
    linear_objective="curvature",
)


class PlanningState(NamedTuple):
    """A car's state, as a plan starts from it."""

    x: float  # m
    y: float
    heading: float  # rad, the direction of travel
    curvature: float  # 1/m
    speed: float  # m/s, never negative
    s: float  # m
    d: float


def planning_line(
    track: Track, vehicle: VehicleParams, max_speed: float | None = None, pace: float = 1.0
) -> ReferenceLine:
    """The reference line that goals are relative to."""
    return load_reference_line(track, vehicle, max_speed, _LAYOUT, pace)
