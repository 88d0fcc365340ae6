"""A track as a planner sees it: evenly spaced waypoints on the raceline, and the room beside it."""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.paths import SPEED, X, Y, project
from f0_agents.control.state import driving_limits, max_curvature
from f0_gym import Track, VehicleParams, plan_raceline
from f0_gym.toolkit import (
    GRAVITY,
    Array,
    ClearanceField,
    Floats,
    SpeedLimits,
    TrackFrame,
    clearance_at,
    kernel,
    limit_speeds,
    locate,
    speed_limits,
)
from f0_gym.vehicle.params import cornering_stiffness

WAYPOINT = np.dtype(
    [
        ("x", "f8"),  # m
        ("y", "f8"),
        ("speed", "f8"),  # m/s
        ("heading", "f8"),  # rad
        ("curvature", "f8"),  # 1/m
        ("right", "f8"),  # m, the least offset to the left that keeps clear of the walls: 0 or less
        ("left", "f8"),  # m, the most
        ("elapsed", "f8"),  # s from the first waypoint
        ("ceiling", "f8"),  # m/s from which a car can still brake for every bend ahead
        ("cos", "f8"),  # of the heading
        ("sin", "f8"),
    ]
)
# The same as columns, after X, Y and SPEED.
HEADING, CURVATURE, RIGHT, LEFT, ELAPSED, CEILING, COS, SIN = range(3, 11)

_ROOM_STEP = 0.025  # m
# What a ceiling counts on for braking. The rest is for surprises.
_BRAKE_SHARE = 0.95
_BRAKING_GRIP_SHARE = 0.85
_KEPT = 16  # lines for each track; randomised vehicles would otherwise pile up


# m/s over which linear tyres lose their extra grip, as slip grows slow
# Soft linear tyres build their slip slowly at speed, so a fast car strays in an S-bend.
_FADING_SPEEDS = (5.0, 10.0)  # m/s over which its cornering falls to
_FAST_GRIP = 0.6  # this share


class Layout(NamedTuple):
    """How a planner wants its reference line."""

    spacing: float  # m between waypoints, roughly
    wall_gap: float  # m between a wall and a car at the edge of the room
    max_offset: float  # m of room to either side
    most_inward: float  # of the way to the centre of a bend, where offsets would fold over
    room_slope: float = math.inf  # m of room gained or lost in a metre
    at_limit: bool = True  # its speeds use all of `limits`; else they are the raceline's own
    linear_objective: str = "time"  # of the raceline, for a car with linear tyres


class Car(NamedTuple):
    """The body, and how it turns."""

    half_length: float  # m
    half_width: float
    max_curvature: float  # 1/m
    to_rear: float  # m, from the centre of gravity to the rear axle
    slip: float  # rad that the rear slides for each m/s² of cornering


class ReferenceLine(NamedTuple):
    """A raceline for a given car, and the track around it. It never changes."""

    frame: TrackFrame  # `s` runs along the raceline, and `d` is 0 on it
    waypoints: Array  # WAYPOINT (M,)
    rows: Array  # (M, 11): the same numbers, as a path for the tracker
    spacing: float  # m
    lap_time: float  # s
    walls: ClearanceField
    car: Car
    limits: SpeedLimits

    def __deepcopy__(self, memo: dict[int, Any]) -> "ReferenceLine":
        return self


_LINES: weakref.WeakKeyDictionary[Track, dict[tuple[Any, ...], ReferenceLine]]
_LINES = weakref.WeakKeyDictionary()


def load_reference_line(
    track: Track, vehicle: VehicleParams, max_speed: float | None, layout: Layout, pace: float = 1.0
) -> ReferenceLine:
    """The reference line for a car that keeps under `max_speed` m/s, at `pace`, built once."""
    known = _LINES.setdefault(track, {})
    key = vehicle, max_speed, layout, pace
    reference = known.get(key)
    if reference is None:
        if len(known) >= _KEPT:
            known.clear()
        reference = known[key] = _build(track, *key)
    return reference


def _build(
    track: Track, vehicle: VehicleParams, max_speed: float | None, layout: Layout, pace: float = 1.0
) -> ReferenceLine:
    from scipy.interpolate import CubicSpline

    # The line's shape is the same at every speed, so that its rows mean the same to every driver.
    objective = layout.linear_objective if vehicle.tyres == "linear" else "time"
    line = plan_raceline(track, vehicle, objective=objective)
    limits = driving_limits(vehicle, max_speed, pace)
    speeds = np.minimum(line.speeds, speed_limits(vehicle, max_speed).top_speed) * pace
    if layout.at_limit and not line.has_given_speeds:
        speeds *= math.sqrt(limits.grip / speed_limits(vehicle).grip) / pace
        if vehicle.tyres == "linear":
            grip = limits.grip * np.interp(line.speeds, _FADING_SPEEDS, (1.0, _FAST_GRIP))
            speeds = np.minimum(speeds, np.sqrt(grip / np.maximum(np.abs(line.curvature), 1e-9)))
        limit_speeds(limits, line.curvature.copy(), line.length / len(speeds), True, speeds)
    given = len(line.points)
    frame = Track(track.grid, line.points).frame
    count = round(line.length / layout.spacing)
    spacing = frame.length / count
    waypoints = np.zeros(count, WAYPOINT)
    rows = waypoints.view(float).reshape(count, -1)
    at = np.arange(count) * given / count
    # Straight pieces between the line's points would show as noise in a route's curvature.
    closed = np.vstack([line.points, line.points[:1]])
    rows[:, :2] = CubicSpline(np.arange(given + 1), closed, bc_type="periodic")(at)
    for column, values in {SPEED: speeds, CURVATURE: line.curvature}.items():
        rows[:, column] = np.interp(at, np.arange(given), values, period=given)
    dx, dy = (np.roll(rows[:, :2], -1, axis=0) - np.roll(rows[:, :2], 1, axis=0)).T
    rows[:, HEADING] = np.arctan2(dy, dx)
    rows[:, COS], rows[:, SIN] = np.cos(rows[:, HEADING]), np.sin(rows[:, HEADING])
    durations = spacing / rows[:, SPEED]
    rows[:, ELAPSED] = np.cumsum(durations) - durations

    walls = track.grid.clearance
    _measure_room(walls, layout, vehicle.width / 2 + layout.wall_gap, rows)
    _taper_room(layout.room_slope * spacing, waypoints)
    _find_ceilings(limits, spacing, waypoints)
    car = Car(
        half_length=vehicle.length / 2,
        half_width=vehicle.width / 2,
        max_curvature=max_curvature(vehicle),
        to_rear=vehicle.cog_to_rear,
        slip=1.0 / (vehicle.friction * GRAVITY * cornering_stiffness(vehicle)[1]),
    )
    lap_time = float(durations.sum())
    return ReferenceLine(frame, waypoints, rows, spacing, lap_time, walls, car, limits)


@kernel(allocates=False, inline=True)
def station_at(reference: ReferenceLine, s: Floats) -> Any:
    """The index of the waypoint at or just before `s`, which wraps."""
    laps = s * (1.0 / reference.frame.length)
    count = len(reference.waypoints)
    return int(min((laps - np.floor(laps)) * count, count - 1.0))


@kernel(allocates=False, inline=True)
def waypoint_at(reference: ReferenceLine, s: Floats) -> Any:
    return reference.waypoints[station_at(reference, s)]


@kernel(allocates=False, inline=True)
def beside_row(rows: Array, row: int, offset: float) -> tuple[float, float]:
    """The world point `offset` metres to the left of a row."""
    return rows[row, X] - offset * rows[row, SIN], rows[row, Y] + offset * rows[row, COS]


def points_beside(reference: ReferenceLine, at: Array, offsets: Array) -> Array:
    """The world points (..., 2) at these rows, which wrap, and offsets."""
    rows = reference.rows[np.rint(at).astype(int) % len(reference.rows)]
    normals = np.stack([-rows[..., SIN], rows[..., COS]], axis=-1)
    return rows[..., :2] + offsets[..., None] * normals


@kernel(allocates=False)
def find_row(reference: ReferenceLine, x: float, y: float) -> tuple[float, float, float]:
    """A world point's fractional row and offset, and the raceline's heading there."""
    rows = reference.rows
    near = station_at(reference, locate(reference.frame, x, y)[0])
    at = project(rows, True, near, x, y)[0] % len(rows)
    row = int(at)
    heading = rows[row, HEADING] + (at - row) * reference.spacing * rows[row, CURVATURE]
    chord = (heading + rows[row, HEADING]) / 2
    return at, (y - rows[row, Y]) * math.cos(chord) - (x - rows[row, X]) * math.sin(chord), heading


@kernel(allocates=False, inline=True)
def spare_share(grip: float, squared_speed: Floats, curvature: Floats) -> Floats:
    """The share of its braking or acceleration that cornering leaves a car."""
    used = squared_speed * (curvature * (1.0 / grip))
    return math.sqrt(max(1.0 - used * used, 0.0))


@kernel(allocates=False)
def _find_ceilings(limits: SpeedLimits, spacing: float, waypoints: Array) -> None:
    squared = math.inf
    braking = min(_BRAKE_SHARE * limits.braking, _BRAKING_GRIP_SHARE * limits.grip)
    for i in range(2 * len(waypoints), 0, -1):
        waypoint = waypoints[i % len(waypoints)]
        curvature = abs(waypoint.curvature)
        squared = min(squared, limits.top_speed**2, limits.grip / max(curvature, 1e-9))
        waypoint.ceiling = math.sqrt(squared)
        squared += 2.0 * spacing * braking * spare_share(limits.grip, squared, curvature)


@kernel(allocates=False)
def _measure_room(walls: ClearanceField, layout: Layout, needed: float, rows: Array) -> None:
    """Walk out to each side of each row, while the walls are `needed` metres away."""
    for row in range(len(rows)):
        for column, step in ((RIGHT, -_ROOM_STEP), (LEFT, _ROOM_STEP)):
            offset = 0.0
            curvature = rows[row, CURVATURE]
            while abs(offset) < layout.max_offset and offset * curvature < layout.most_inward:
                x, y = beside_row(rows, row, offset + step)
                if clearance_at(walls, x, y) < needed:
                    break
                offset += step
            rows[row, column] = offset


@kernel(allocates=False)
def _taper_room(most_change: float, waypoints: Array) -> None:
    """Narrow the room until it changes by at most `most_change` m from a waypoint to the next."""
    count = len(waypoints)
    for direction in (1, -1):
        for i in range(2 * count):
            waypoint = waypoints[direction * i % count]
            before = waypoints[direction * (i - 1) % count]
            waypoint.right = max(waypoint.right, before.right - most_change)
            waypoint.left = min(waypoint.left, before.left + most_change)
