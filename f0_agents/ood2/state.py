"""What the network sees: the paper's state, scaled to about ±1."""

import math

from f0_agents.control.paths import SPEED
from f0_agents.control.state import CarState
from f0_agents.ood2.lanes import LANES, SIGHT, Lanes
from f0_agents.prediction.reference_line import ELAPSED, find_row
from f0_gym.toolkit import Array, Box, cast_scan, kernel, occlude_scan, wrap

# A thinned scan; the nearest opponent's presence, pose and velocity, all relative; and the distance
# to each lane.
BEAMS = SIGHT.beams
(
    PRESENT,
    OPPONENT_X,
    OPPONENT_Y,
    OPPONENT_COS,
    OPPONENT_SIN,
    OPPONENT_VX,
    OPPONENT_VY,
    FIRST_LANE,
) = range(BEAMS, BEAMS + 8)
STATE_SIZE = FIRST_LANE + LANES
# m along the track within which an opponent is seen
_BEHIND = 4.0
_AHEAD = 10.0
_RANGE = SIGHT.max_range
# Scales that bring the state to about ±1. The shipped policy was trained with them.
_RANGE_SPAN = 3.0  # for the root of a range's share, which gives near walls more detail
_DISTANCE_SCALE = 2.0  # m
_SPEED_SCALE = 1.5  # m/s


def mirror_states(states: Array) -> Array:
    """The states (..., STATE_SIZE) of the same moments with left and right swapped."""
    mirrored = states.copy()
    mirrored[..., :BEAMS] = states[..., BEAMS - 1 :: -1]
    mirrored[..., [OPPONENT_Y, OPPONENT_SIN, OPPONENT_VY]] *= -1
    mirrored[..., FIRST_LANE:] = -states[..., : FIRST_LANE - 1 : -1]
    return mirrored


@kernel(allocates=False)
def scan_from_map(lanes: Lanes, own: CarState, opponents: Array, ranges: Array) -> None:
    """Fill `ranges` (BEAMS,) as a LIDAR would, for a car with none that sees as much."""
    x, y, yaw = own.x, own.y, own.yaw
    cast_scan(lanes.scanner, x, y, yaw, ranges)
    for other in range(len(opponents)):
        if opponents[other, 4] > 0.5:
            body_x = opponents[other, 0] + 0.0
            body_y = opponents[other, 1] + 0.0
            body_yaw = opponents[other, 2] + 0.0
            half_length = lanes.tracker.length / 2
            half_width = lanes.tracker.width / 2
            body = Box(
                body_x, body_y, math.cos(body_yaw), math.sin(body_yaw), half_length, half_width
            )
            occlude_scan(lanes.scanner, x, y, yaw, body, ranges)


@kernel(allocates=False)
def write_state(
    lanes: Lanes, ranges: Array, own: CarState, opponents: Array, state: Array
) -> float:
    """Fill `state`, and return the seconds that the raceline takes from its start to where the car
    is.
    """
    reference = lanes.reference
    at, offset, _ = find_row(reference, own.x, own.y)
    row = int(at)
    for beam in range(BEAMS):
        distance = ranges[beam] if 0.0 < ranges[beam] < _RANGE else _RANGE  # also for NaN
        state[beam] = _RANGE_SPAN * math.sqrt(distance / _RANGE) - _RANGE_SPAN / 2
    for lane in range(LANES):
        state[FIRST_LANE + lane] = lanes.offsets[lane, row] - offset

    for feature in range(PRESENT, FIRST_LANE):
        state[feature] = 0.0
    cos = math.cos(own.yaw)
    sin = math.sin(own.yaw)
    nearest = math.inf
    for other in range(len(opponents)):
        x, y, yaw, speed, racing = opponents[other]
        if not racing > 0.5:
            continue
        other_at = find_row(reference, x + 0.0, y + 0.0)[0]
        gap = wrap(other_at - at, float(len(reference.rows))) * reference.spacing
        if -_BEHIND < gap < _AHEAD and abs(gap) < nearest:
            nearest = abs(gap)
            turn = yaw - own.yaw
            state[PRESENT] = 1.0
            state[OPPONENT_X] = ((x - own.x) * cos + (y - own.y) * sin) / _DISTANCE_SCALE
            state[OPPONENT_Y] = (y - own.y) * cos - (x - own.x) * sin
            state[OPPONENT_COS], state[OPPONENT_SIN] = math.cos(turn), 2.0 * math.sin(turn)
            state[OPPONENT_VX] = (speed * math.cos(turn) - own.forward) / _SPEED_SCALE
            state[OPPONENT_VY] = (speed * math.sin(turn) - own.leftward) / _SPEED_SCALE
    return (
        reference.rows[row, ELAPSED] + (at - row) * reference.spacing / reference.rows[row, SPEED]
    )
