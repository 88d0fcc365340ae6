"""Lanes laid over any track, and the route that joins one.

The middle lane is the raceline. The others run beside it wherever there is room, and close in on it
where not.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.caching import cached_by_track
from f0_agents.control.paths import SPEED
from f0_agents.control.state import Tracker, make_tracker
from f0_agents.prediction.reference_line import LEFT, RIGHT, ReferenceLine
from f0_agents.prediction.routes import (
    OFFSET,
    SLOPE,
    Root,
    finish_route,
    hermite,
    meet_wall,
    route_line,
)
from f0_gym import LidarParams, RaceInfo, Track, VehicleParams
from f0_gym.toolkit import Array, Scanner, kernel, make_scanner

LANES = 5  # from right to left
RACELINE = LANES // 2
SIGHT = LidarParams(beams=21, fov=4.2, max_range=10.0)  # the scan that the network sees
_LANE_GAP = 0.44  # m between the sides of cars in neighbouring lanes
_STEEPEST = 0.3  # a lane's slope away from the raceline
_JOIN_GRIP = 0.6  # the share of grip that a lane change takes
_JOIN_CURVATURE = 0.8  # 1/m, the most that it adds
_SHORTEST_JOIN = 6  # rows
_JOIN_SPEEDUP = 1.5  # m/s that a slow car gains while it changes lanes
_JOIN_ATTEMPTS = 3  # a wall in the way calls for a sharper blend
_SHARPER = 0.6  # of the length of the blend before
_LEAST_LEFT = 3  # rows: a blend under way is kept if this many are left, and a third of a new one
# Smoothing of the lanes, in rows.
_RAMP_ROWS = 30  # before an obstacle, over which lanes may close in
_BLUR = 1.5  # standard deviation
_BLUR_REACH = 2
_WIDE_BLUR = 3.0
_WIDE_BLURS = 4
_BLUR_TOLERANCE = 0.03  # m by which a smoothed lane may leave the room


class Lanes(NamedTuple):
    """All that the driver knows of the car and the track."""

    tracker: Tracker
    reference: ReferenceLine
    offsets: Array  # m (LANES, M), of each lane in each row of the reference line
    scanner: Scanner

    def __deepcopy__(self, memo: dict[int, Any]) -> "Lanes":
        return self


@cached_by_track
def lay_lanes(race: RaceInfo, max_speed: float | None = None, pace: float = 1.0) -> Lanes:
    reference = route_line(race.track, race.vehicle, max_speed, pace)
    offsets = _lay_offsets(race.track, race.vehicle)
    return Lanes(
        make_tracker(race, max_speed, pace), reference, offsets, make_scanner(race.track, SIGHT)
    )


@cached_by_track
def _lay_offsets(track: Track, vehicle: VehicleParams) -> Array:
    from scipy import ndimage

    reference = route_line(track, vehicle, None)
    rows = reference.rows
    steps = np.arange(LANES)[:, None] - RACELINE
    room = np.minimum(
        np.where(steps < 0, -rows[:, RIGHT], rows[:, LEFT]),
        abs(steps) * (vehicle.width + _LANE_GAP),
    )
    ramp = _STEEPEST * reference.spacing * np.abs(np.arange(-_RAMP_ROWS, _RAMP_ROWS + 1))[None]
    room = ndimage.grey_erosion(room, structure=-ramp, mode="wrap")
    # Blurring what was first eroded by the blur's reach can never end outside the room.
    room = ndimage.minimum_filter1d(room, 2 * _BLUR_REACH + 1, mode="wrap")
    room = ndimage.gaussian_filter1d(room, _BLUR, radius=_BLUR_REACH, mode="wrap")
    offsets = room
    for _ in range(_WIDE_BLURS):
        blurred = ndimage.gaussian_filter1d(offsets, _WIDE_BLUR, mode="wrap")
        offsets = np.minimum(blurred, room + _BLUR_TOLERANCE)
    return np.sign(steps) * ndimage.gaussian_filter1d(offsets, _BLUR, mode="wrap")


@kernel
def join_lane(lanes: Lanes, root: Root, speed: float, lane: int, begun: int, route: Array) -> int:
    """Fill `route` with a cubic blend into a lane, and return its rows.

    One under way has `begun` rows left.
    """
    tracker = lanes.tracker
    reference = lanes.reference
    offsets = lanes.offsets[lane]
    spacing = reference.spacing
    error = root.offset - offsets[root.row]
    slope_error = root.slope - _slope(offsets, root.row, spacing)
    joining_speed = max(speed, min(reference.rows[root.row, SPEED], speed + _JOIN_SPEEDUP))
    curvature = min(_JOIN_GRIP * tracker.grip / joining_speed**2, _JOIN_CURVATURE)
    # The length L at which the cubic's first curvature, 6·error/L² + 4·slope/L, is `curvature`.
    outward = max(slope_error * math.copysign(1.0, error), 0.5 * abs(slope_error) - abs(error))
    length = (
        2.0 * outward + math.sqrt(4.0 * outward**2 + 6.0 * curvature * abs(error))
    ) / curvature
    span = min(max(int(length / spacing), _SHORTEST_JOIN), len(route) - 1)
    span = begun if max(span // 3, _LEAST_LEFT) <= begun < len(route) else span
    for attempt in range(_JOIN_ATTEMPTS):
        span = max(int(span * _SHARPER), _SHORTEST_JOIN) if attempt else span
        square, cube = hermite(error, slope_error, 0.0, 0.0, span * spacing)
        for i in range(len(route)):
            row = (root.row + i) % len(offsets)
            s = min(i, span) * spacing
            route[i, OFFSET] = offsets[row] + error + s * (slope_error + s * (square + s * cube))
            route[i, SLOPE] = (
                _slope(offsets, row, spacing) + slope_error + s * (2.0 * square + 3.0 * s * cube)
            )
        finish_route(tracker, reference, root, speed, route)
        if meet_wall(tracker, reference, route) >= span:
            break
    return span


@kernel(allocates=False, inline=True)
def _slope(offsets: Array, row: int, spacing: float) -> float:
    return (offsets[(row + 1) % len(offsets)] - offsets[row - 1]) / (2.0 * spacing)
