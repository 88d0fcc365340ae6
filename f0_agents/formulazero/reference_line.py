"""A track as the planner sees it: a frame along the raceline, with its speeds and the room to each
side.
"""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from f0_agents.formulazero.flows.context import FLOW_LIDAR
from f0_gym import Track, VehicleParams, plan_raceline
from f0_gym.toolkit import (
    GRAVITY,
    Array,
    ClearanceField,
    Floats,
    Scanner,
    SpeedLimits,
    TrackFrame,
    clearance_at,
    kernel,
    make_scanner,
    place,
    speed_limits,
)

WAYPOINT = np.dtype(
    [(name, "f8") for name in ("heading", "curvature", "speed", "ceiling", "right", "left")]
)
_MAX_ROOM = 2.5  # m to either side
_ROOM_SLOPE = 0.3  # m of room gained or lost in a metre
_SIDE_GAP = 0.17  # m between a wall and a car at the edge of the room
# over the raceline's, as any other line bends more
_EXTRA_GRIP = {"linear": 1.15, "saturating": 1.0}
_QUICK = 0.02  # s of delay that cost no grip
_GRIP_PER_DELAY = 3.0  # the share that each second more costs


class Car(NamedTuple):
    half_length: float  # m
    half_width: float
    max_curvature: float  # 1/m
    to_rear: float  # m, from the centre of gravity to the rear axle
    slip: float  # rad that the rear slides for each m/s² of cornering


class ReferenceLine(NamedTuple):
    frame: TrackFrame  # `s` runs along the raceline, and `d` is 0 on it
    waypoints: Array  # WAYPOINT, one for each of the frame's stations
    walls: ClearanceField
    scanner: Scanner  # of FLOW_LIDAR
    car: Car
    limits: SpeedLimits

    def __deepcopy__(self, memo: dict[int, Any]) -> "ReferenceLine":
        return self


class PlanningState(NamedTuple):
    """A car's state, as a plan starts from it."""

    x: float  # m
    y: float
    heading: float  # rad, the direction of travel
    curvature: float  # 1/m
    speed: float  # m/s, never negative
    s: float  # m
    d: float


_REFERENCE_LINES: weakref.WeakKeyDictionary[
    Track, dict[tuple[VehicleParams, float | None], ReferenceLine]
]
_REFERENCE_LINES = weakref.WeakKeyDictionary()
_KEPT = 8  # for each track; randomised vehicles would otherwise pile up


def load_reference_line(
    track: Track, vehicle: VehicleParams, max_speed: float | None = None
) -> ReferenceLine:
    """The reference for this car, built once."""
    known = _REFERENCE_LINES.setdefault(track, {})
    reference = known.get((vehicle, max_speed))
    if reference is None:
        if len(known) >= _KEPT:
            known.clear()
        reference = known[vehicle, max_speed] = _build(track, vehicle, max_speed)
    return reference


def _build(track: Track, vehicle: VehicleParams, max_speed: float | None) -> ReferenceLine:
    line = plan_raceline(track, vehicle, max_speed)
    frame = Track(track.grid, line.points).frame
    waypoints = np.zeros(len(frame.stations), WAYPOINT)
    abreast = np.arange(len(waypoints)) * len(line.points) // len(waypoints)
    waypoints["curvature"] = line.curvature[abreast]
    waypoints["speed"] = line.speeds[abreast]
    waypoints["heading"] = np.arctan2(frame.stations["sin"], frame.stations["cos"])
    _measure_room(frame, track.grid.clearance, vehicle.width / 2 + _SIDE_GAP, waypoints)
    car = Car(
        half_length=vehicle.length / 2,
        half_width=vehicle.width / 2,
        max_curvature=float(np.tan(vehicle.max_steering)) / vehicle.wheelbase,
        to_rear=vehicle.cog_to_rear,
        slip=1.0 / (vehicle.friction * GRAVITY * vehicle.stiffness_rear),
    )
    limits = speed_limits(vehicle, max_speed)
    lateness = max(vehicle.steering_delay - _QUICK, 0.0) + 0.5 * vehicle.speed_delay
    limits = limits._replace(
        grip=limits.grip * _EXTRA_GRIP[vehicle.tyres] / (1.0 + _GRIP_PER_DELAY * lateness)
    )
    _find_ceilings(limits, frame.length / len(waypoints), waypoints)
    return ReferenceLine(
        frame, waypoints, track.grid.clearance, make_scanner(track, FLOW_LIDAR), car, limits
    )


@kernel(allocates=False, inline=True)
def station_at(reference: ReferenceLine, s: Floats) -> Any:
    """The index of the station at or just before `s`, which wraps."""
    laps = s * (1.0 / reference.frame.length)
    return int(
        min((laps - np.floor(laps)) * len(reference.waypoints), len(reference.waypoints) - 1.0)
    )


@kernel(allocates=False, inline=True)
def waypoint_at(reference: ReferenceLine, s: Floats) -> Any:
    return reference.waypoints[station_at(reference, s)]


@kernel(allocates=False, inline=True)
def spare_share(grip: float, squared_speed: Floats, curvature: Floats) -> Floats:
    """The share of its braking or acceleration that cornering leaves a car."""
    used = squared_speed * (curvature * (1.0 / grip))
    return math.sqrt(max(1.0 - used * used, 0.0))


@kernel(allocates=False)
def _find_ceilings(limits: SpeedLimits, spacing: float, waypoints: Array) -> None:
    """The speeds on the line from which a car can still brake for every bend ahead."""
    # the rest is for surprises
    squared = math.inf
    braking = min(0.95 * limits.braking, 0.85 * limits.grip)
    for i in range(2 * len(waypoints), 0, -1):
        waypoint = waypoints[i % len(waypoints)]
        curvature = abs(waypoint.curvature)
        squared = min(squared, limits.top_speed**2, limits.grip / max(curvature, 1e-9))
        waypoint.ceiling = math.sqrt(squared)
        squared += 2.0 * spacing * braking * spare_share(limits.grip, squared, curvature)


@kernel(allocates=False)
def _measure_room(
    frame: TrackFrame, walls: ClearanceField, needed: float, waypoints: Array
) -> None:
    count = len(waypoints)
    step = 0.025
    spacing = frame.length / count
    for i in range(count):
        for side in (-1.0, 1.0):
            room = 0.0
            # On the inside of a bend, the frame folds over itself at the centre of the turn.
            while room < _MAX_ROOM and side * waypoints[i].curvature * room < 0.5:
                x, y, _ = place(frame, i * spacing, side * (room + step))
                if clearance_at(walls, x, y) < needed:
                    break
                room += step
            if side < 0.0:
                waypoints[i].right = room
            else:
                waypoints[i].left = room
    for direction in (1, -1):
        for i in range(2 * count):
            waypoint = waypoints[direction * i % count]
            before = waypoints[direction * (i - 1) % count]
            waypoint.right = min(waypoint.right, before.right + _ROOM_SLOPE * spacing)
            waypoint.left = min(waypoint.left, before.left + _ROOM_SLOPE * spacing)
