"""Check a user's line against the map, and make it fit to follow."""

import numpy as np
from scipy import interpolate, ndimage
from skimage import graph

from f0_gym.support.arrays import Array
from f0_gym.track.extract.floor import Floor
from f0_gym.track.extract.smoothing import ease_bends, smooth_within_walls, steps_of, turns_of
from f0_gym.track.track import STATION_SPACING, Track, TrackError, resample_loop

_TOO_NEAR = 0.13  # m from a wall: half a car's width, less half a cell
_REPAIRED_ROOM = 0.35  # m from a wall
_MOST_OFF_TRACK = 0.15  # of the line; with more it is taken to belong to another map
_LEAD_IN = 1.0  # m of good line that are redrawn on each side of a fault
_CUSP = 2.0  # rad of turn at one point
_SMOOTHING_SPANS = (0.2, 0.35, 0.5)  # m
_MAX_CURVATURE = 2.0  # 1/m
_MAX_CURVATURE_STEP = 0.4  # 1/m from one point to the next
_EASED_FROM = 1.2 * _MAX_CURVATURE  # 1/m that smoothing may leave
_SIGHT_POINTS = 50  # at which the way from a line to the centreline is checked for walls
_STEP_POINTS = 8  # and a step from one point to the next
_SPARSE = 1.5  # stations from one point to the next, beyond which a spline is tried
_MOST_BULGE = 1.05  # a spline's length over that of straight lines
_LONG_SPUR = 1.0  # m, out and back
_MOST_REDRAWN = 0.6  # of the line
_REDRAW_MARGIN = 1.5  # m around a stretch in which a way is searched for
_DETOUR_FACTOR = 1.3  # a redrawn stretch may be this many times as long,
_DETOUR_EXTRA = 1.0  # and this many metres more


def check_on_track(floor: Floor, points: Array, name: str) -> None:
    """Refuse a line of which too much lies in walls. `name` is for the error."""
    off_track = 1.0 - floor.grid.is_free(points).mean()
    if off_track > _MOST_OFF_TRACK:
        raise TrackError(
            f"{name} leaves the track: {off_track:.0%} of its points lie in walls or off the map; "
            "give a line made for this map, in metres in its frame, or leave the file out"
        )


def fit_line(floor: Floor, points: Array, name: str) -> tuple[Array, list[str]]:
    """A smooth line on free floor through one lap's `points`, and what had to be changed."""
    notes = []
    line, spur = _without_spurs(_fill_in(floor, points), name)
    if spur is not None:
        notes.append(f"doubles back at ({spur[0]:.1f}, {spur[1]:.1f}); leaving that part out")
    line, faults = _repair(floor, line, name)
    if faults:
        notes.append(f"touches or crosses a wall {faults}; moved onto the track there")
    smooth = line
    for span in _SMOOTHING_SPANS:
        curvature = turns_of(smooth) / STATION_SPACING
        if (
            np.abs(curvature).max() < _MAX_CURVATURE
            and np.abs(np.diff(curvature)).max() < _MAX_CURVATURE_STEP
        ):
            break
        smooth = smooth_within_walls(floor, line, span)
    if np.abs(turns_of(smooth) / steps_of(smooth)).max() > _EASED_FROM:
        smooth = ease_bends(floor, resample_loop(smooth, STATION_SPACING))
    blocked = _in_a_wall(floor, smooth)
    if blocked.any():
        raise _crossing_error(name, smooth[blocked.argmax()])
    return smooth, notes


def laps_along(track: Track, line: Array, name: str) -> int:
    """1 if the closed `line` goes once around `track` in its direction, -1 if against it."""
    sd = track.to_frenet(line)
    half = track.length / 2
    advance = (np.diff(sd[:, 0], append=sd[0, 0]) + half) % track.length - half
    laps = round(advance.sum() / track.length)
    sights = np.linspace(line, track.to_world(sd * (1.0, 0.0)), _SIGHT_POINTS)
    if abs(laps) != 1 or track.grid.is_free(sights).all(axis=0).mean() < 0.5:
        raise TrackError(
            f"{name} does not go once around the track; "
            "give a line made for this loop, or leave it out"
        )
    return laps


def _fill_in(floor: Floor, points: Array) -> Array:
    """Evenly spaced points: on a spline through sparse ones, unless that nears the walls."""
    straight = resample_loop(points, STATION_SPACING)
    along = np.r_[0.0, np.cumsum(steps_of(points))]
    if len(points) > len(straight) / _SPARSE:
        return straight
    spline = interpolate.CubicSpline(along, np.vstack([points, points[:1]]), bc_type="periodic")
    curved = resample_loop(
        spline(np.linspace(0.0, along[-1], 4 * len(straight), endpoint=False)), STATION_SPACING
    )
    faults = [(floor.clearance(line) < _TOO_NEAR).sum() for line in (curved, straight)]
    return (
        curved if faults[0] <= faults[1] and len(curved) < _MOST_BULGE * len(straight) else straight
    )


def _without_spurs(line: Array, name: str) -> tuple[Array, Array | None]:
    """The line without stretches that go out and straight back, and a tip if they were long."""
    kept = line
    tip = None
    while True:
        turns = turns_of(kept)
        tips = np.abs(turns + np.roll(turns, 1) / 2 + np.roll(turns, -1) / 2) > _CUSP
        tips |= np.abs(turns) > _CUSP
        if not tips.any():
            break
        tip = kept[tips.argmax()] if tip is None else tip
        kept = kept[~tips]
        if len(kept) < len(line) / 2:
            raise TrackError(
                f"{name} is not a loop: it keeps doubling back; "
                "give a lap's points in driving order"
            )
    if tip is None:
        return line, None
    kept = resample_loop(kept, STATION_SPACING)
    return kept, tip if len(line) - len(kept) > _LONG_SPUR / STATION_SPACING else None


def _in_a_wall(floor: Floor, line: Array) -> Array:
    """Whether the step from each point to the next meets a wall, however thin."""
    return np.logical_not(
        floor.grid.is_free(np.linspace(line, np.roll(line, -1, axis=0), _STEP_POINTS)).all(axis=0)
    )


def _repair(floor: Floor, line: Array, name: str) -> tuple[Array, str | None]:
    """Redraw each stretch where a car would touch a wall, and say where they are."""
    room = floor.clearance(line)
    faulty = (room < _TOO_NEAR) | _in_a_wall(floor, line)
    if not faulty.any():
        return line, None
    x, y = worst = line[room.argmin()]
    redrawn = ndimage.maximum_filter1d(
        faulty, 2 * round(_LEAD_IN / STATION_SPACING) + 1, mode="wrap"
    )
    if redrawn.mean() > _MOST_REDRAWN:
        raise _crossing_error(name, worst)
    shift = int(redrawn.argmin())  # so that no stretch wraps around the end
    stretches = np.split(
        np.roll(line, -shift, axis=0), np.flatnonzero(np.diff(np.roll(redrawn, -shift))) + 1
    )
    stretches[1::2] = [_redraw(floor, stretch, name) for stretch in stretches[1::2]]
    repaired = np.vstack(stretches)
    repaired = np.roll(repaired, -int(np.linalg.norm(repaired - line[0], axis=1).argmin()), axis=0)
    places = len(stretches) // 2
    where = f"at ({x:.1f}, {y:.1f})" + (f" and {places - 1} more" if places > 1 else "")
    return resample_loop(repaired, STATION_SPACING), where


def _redraw(floor: Floor, stretch: Array, name: str) -> Array:
    """The shortest way between a stretch's ends that keeps clear of the walls, close by."""
    grid = floor.grid
    cells = grid.to_cells(stretch)[:, ::-1].astype(int)
    margin = round(_REDRAW_MARGIN / grid.resolution)
    low = np.maximum(cells.min(axis=0) - margin, 0)
    high = cells.max(axis=0) + margin
    room = grid.clearance.metres[low[0] : high[0], low[1] : high[1]].astype(float)
    costs = np.where(
        room >= _TOO_NEAR - grid.resolution / 2,
        1.0 + (_REPAIRED_ROOM / np.maximum(room, 0.01)) ** 4,
        -1.0,
    )
    costs[room == 0.0] = -1.0
    error = _crossing_error(name, stretch[floor.clearance(stretch).argmin()])
    try:
        way, _ = graph.route_through_array(costs, tuple(cells[0] - low), tuple(cells[-1] - low))
    except ValueError:
        raise error from None
    points = grid.to_world((np.array(way) + low)[:, ::-1] + 0.5)
    if (
        steps_of(points)[:-1].sum()
        > _DETOUR_FACTOR * len(stretch) * STATION_SPACING + _DETOUR_EXTRA
    ):
        raise error
    return points


def _crossing_error(name: str, at: Array) -> TrackError:
    return TrackError(
        f"{name} leaves the track: "
        f"it runs into a wall at ({at[0]:.1f}, {at[1]:.1f}), too far to repair; "
        "give a line made for this map, or leave the file out"
    )
