"""Check a user's line against the map, and make it fit to follow."""

import numpy as np
from scipy import interpolate, ndimage
from skimage import graph

from f0_gym.support.arrays import Array
from f0_gym.track.extract.floor import Floor
from f0_gym.track.extract.smoothing import ease_bends, smooth_within_walls, steps_of, turns_of
from f0_gym.track.track import STATION_SPACING, Track, TrackError, resample_loop

_MIN_LENGTH = 3.0  # m
_TOO_NEAR = 0.13  # m from a wall: half a car's width, less half a cell
_REPAIRED_ROOM = 0.35  # m from a wall
_MOST_OFF_TRACK = 0.15  # of the line; with more it is taken to belong to another map
_LEAD_IN = 1.0  # m of good line that are redrawn on each side of a fault
_CUSP = 2.0  # rad of turn at one point
_SMOOTHING_SPANS = (0.2, 0.35, 0.5)  # m
_MAX_CURVATURE = 2.0  # 1/m
_MAX_CURVATURE_STEP = 0.4  # 1/m from one point to the next


def fit_line(floor: Floor, points: Array, name: str) -> tuple[Array, list[str]]:
    """One smooth lap on free floor through a file's `points`, and what had to be changed.

    `name` is for errors.
    """
    off_track = 1.0 - floor.grid.is_free(points).mean()
    if off_track > _MOST_OFF_TRACK:
        raise TrackError(
            f"{name} leaves the track: {off_track:.0%} of its points lie in walls or off the map; "
            "give a line made for this map, in metres in its frame, or leave the file out"
        )
    points, notes = _one_lap(points, name)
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
    if np.abs(turns_of(smooth) / steps_of(smooth)).max() > 1.2 * _MAX_CURVATURE:
        smooth = ease_bends(floor, resample_loop(smooth, STATION_SPACING))
    blocked = _in_a_wall(floor, smooth)
    if blocked.any():
        raise _crossing_error(name, smooth[blocked.argmax()])
    return smooth, notes


def laps_along(track: Track, line: Array, name: str) -> int:
    """1 if the closed `line` goes once around `track` in its direction, -1 if against it."""
    sd = track.to_frenet(line)
    advance = (
        np.diff(sd[:, 0], append=sd[0, 0]) + track.length / 2
    ) % track.length - track.length / 2
    laps = round(advance.sum() / track.length)
    sights = np.linspace(line, track.to_world(sd * (1.0, 0.0)), 50)
    if abs(laps) != 1 or track.grid.is_free(sights).all(axis=0).mean() < 0.5:
        raise TrackError(
            f"{name} does not go once around the track; "
            "give a line made for this loop, or leave it out"
        )
    return laps


def _one_lap(points: Array, name: str) -> tuple[Array, list[str]]:
    """Drop repeated points, and all that was recorded after the line came back to its start."""
    points = points[np.r_[True, steps_of(points)[:-1] > 1e-3]]
    steps = steps_of(points)
    along = np.r_[0.0, np.cumsum(steps[:-1])]
    if len(points) < 3 or along[-1] < _MIN_LENGTH:
        raise TrackError(f"{name} is only {along[-1]:.1f} m long; give a whole lap, in metres")
    ahead = points[np.searchsorted(along, 0.5)] - points[0]
    past = (points - points[0]) @ ahead >= -1e-6
    is_back = past & ~np.roll(past, 1) & (along > _MIN_LENGTH)
    is_back &= np.linalg.norm(points - points[0], axis=1) < 0.5 + np.minimum(np.roll(steps, 1), 0.5)
    if is_back.any():
        end = int(is_back.argmax())
        extra = along[-1] - along[end]
        if extra < 2.0:
            return points[:end], []
        # Another lap retraces the first; a line that only passes near its start goes on elsewhere.
        later = points[min(np.searchsorted(along, along[end] + 5.0), len(points) - 1)]
        if np.linalg.norm(resample_loop(points[:end], STATION_SPACING) - later, axis=1).min() < 0.6:
            return points[:end], [
                f"goes on for {extra:.0f} m after its first lap; using that lap only"
            ]
    if steps[-1] > max(1.5 * steps[:-1].max(), 3.0, 0.1 * along[-1]) and len(points) > 8:
        raise TrackError(
            f"{name} is not a loop: it ends {steps[-1]:.1f} m from its start; give a whole lap"
        )
    return points[:-1] if steps[-1] <= 1e-3 else points, []


def _fill_in(floor: Floor, points: Array) -> Array:
    """Evenly spaced points: on a spline through sparse ones, unless straight lines keep to the
    track better.
    """
    straight = resample_loop(points, STATION_SPACING)
    along = np.r_[0.0, np.cumsum(steps_of(points))]
    if len(points) > len(straight) / 1.5:
        return straight
    spline = interpolate.CubicSpline(along, np.vstack([points, points[:1]]), bc_type="periodic")
    curved = resample_loop(
        spline(np.linspace(0.0, along[-1], 4 * len(straight), endpoint=False)), STATION_SPACING
    )
    faults = [(floor.clearance(line) < _TOO_NEAR).sum() for line in (curved, straight)]
    return curved if faults[0] <= faults[1] and len(curved) < 1.05 * len(straight) else straight


def _without_spurs(line: Array, name: str) -> tuple[Array, Array | None]:
    """The line without stretches that go out and straight back, and the tip of the first if they
    were long.
    """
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
    return kept, tip if len(line) - len(kept) > 1.0 / STATION_SPACING else None


def _in_a_wall(floor: Floor, line: Array) -> Array:
    """Whether the step from each point to the next meets a wall, however thin."""
    return np.logical_not(
        floor.grid.is_free(np.linspace(line, np.roll(line, -1, axis=0), 8)).all(axis=0)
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
    if redrawn.mean() > 0.6:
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
    """The shortest way between a stretch's ends that keeps clear of the walls, if there is one
    close by.
    """
    grid = floor.grid
    cells = grid.to_cells(stretch)[:, ::-1].astype(int)
    margin = round(1.5 / grid.resolution)
    low, high = np.maximum(cells.min(axis=0) - margin, 0), cells.max(axis=0) + margin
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
    if steps_of(points)[:-1].sum() > 1.3 * len(stretch) * STATION_SPACING + 1.0:
        raise error
    return points


def _crossing_error(name: str, at: Array) -> TrackError:
    return TrackError(
        f"{name} leaves the track: "
        f"it runs into a wall at ({at[0]:.1f}, {at[1]:.1f}), too far to repair; "
        "give a line made for this map, or leave the file out"
    )
