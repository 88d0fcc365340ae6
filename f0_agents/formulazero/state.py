"""The reference line that the planner works along, and a car's state on it."""

from typing import NamedTuple

from f0_agents.prediction.reference_line import Layout, ReferenceLine, load_reference_line
from f0_gym import Track, VehicleParams

_LAYOUT = Layout(spacing=0.1, wall_gap=0.17, max_offset=2.5, most_inward=0.5, room_slope=0.3)
_LINEAR_GRIP = 1.15  # of the raceline's, as any other line bends more and these tyres never let go
_QUICK = 0.02  # s of delay that cost no grip
_GRIP_PER_DELAY = 3.0  # the share that each second more costs
_SPEED_DELAY_SHARE = 0.5  # a late throttle matters less than late steering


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
    track: Track, vehicle: VehicleParams, max_speed: float | None = None
) -> ReferenceLine:
    """The reference line with the grip that this car's plans may use."""
    lateness = max(vehicle.steering_delay - _QUICK, 0.0) + _SPEED_DELAY_SHARE * vehicle.speed_delay
    share = (_LINEAR_GRIP if vehicle.tyres == "linear" else 1.0) / (
        1.0 + _GRIP_PER_DELAY * lateness
    )
    return load_reference_line(track, vehicle, max_speed, _LAYOUT._replace(grip_share=share))
