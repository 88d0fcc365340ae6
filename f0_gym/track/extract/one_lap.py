"""Pick the rows of a user's line that make one lap."""

import numpy as np
from scipy.spatial import KDTree

from f0_gym.support.arrays import Array
from f0_gym.track.extract.smoothing import steps_of
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.track import STATION_SPACING, TrackError, resample_loop

_SAME_POINT = 1e-3  # m
_MIN_LENGTH = 3.0  # m
_MAX_LENGTH = 20_000.0  # m, of all the laps in a file
_OFF_THE_MAP = 2.0  # m beyond the edge, from which a point is taken to be mistyped
# A point is also mistyped if it is this far from both of its neighbours, and these many times as
# far as the usual step and as the neighbours are from each other.
_SPIKE = 1.0  # m
_SPIKE_STEPS = 10.0
_SPIKE_SHARPNESS = 3.0
_RETURN = 0.5  # m within which the line is back at an earlier point
_ON_THE_LAP = 0.03  # m within which a run-up has joined the lap
_SAME_WAY = 0.8  # the least cosine between two headings
# Another lap retraces the first; a line that only passes near an earlier point goes on elsewhere.
_RETRACED = 5.0  # m after the return at which that is checked
_RETRACE_ERROR = 0.6  # m
_NOT_WORTH_A_NOTE = 2.0  # m of overlap
# The step that closes a loop may be as long as the largest of these.
_CLOSING_STEPS = 1.5  # times the longest other step
_CLOSING_GAP = 3.0  # m
_CLOSING_SHARE = 0.1  # of the line


def find_strays(grid: OccupancyGrid, points: Array) -> Array:
    """Whether each of `points` (N, 2) is far off the map, or a lone jump from the line."""
    cells = grid.to_cells(points)
    beyond = np.maximum(-cells, cells - grid.free.shape[::-1]).max(axis=1) * grid.resolution
    steps = steps_of(points)
    jump = np.minimum(steps, np.roll(steps, 1))
    across = np.linalg.norm(np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0), axis=1)
    least = np.maximum(max(_SPIKE, _SPIKE_STEPS * np.median(steps)), _SPIKE_SHARPNESS * across)
    return (beyond > _OFF_THE_MAP) | (jump > least)


def one_lap(points: Array, name: str) -> tuple[Array, list[str]]:
    """The indices of the first lap in `points` (N, 2), and what was left out.

    `name` is for errors.
    """
    rows = np.flatnonzero(np.r_[True, steps_of(points)[:-1] > _SAME_POINT])
    points = points[rows]
    steps = steps_of(points)
    along = np.r_[0.0, np.cumsum(steps[:-1])]
    if len(points) < 3 or along[-1] < _MIN_LENGTH:
        raise TrackError(f"{name} is only {along[-1]:.1f} m long; give a whole lap, in metres")
    if along[-1] > _MAX_LENGTH:
        raise TrackError(
            f"{name} is {along[-1] / 1000:.0f} km long; give one lap's points, in driving order"
        )

    first = 0
    end = _return_to_start(points, steps, along)
    is_open = end == len(points) and steps[-1] > max(_CLOSING_STEPS * steps[:-1].max(), _RETURN)
    inner = _lap_after_run_up(points[:end], along[:end], is_open)
    if inner is not None:
        first, end = inner
    elif is_open and steps[-1] > max(_CLOSING_GAP, _CLOSING_SHARE * along[-1]) and len(points) > 8:
        raise TrackError(
            f"{name} is not a loop: it ends {steps[-1]:.1f} m from its start; give a whole lap"
        )

    extra = along[-1] - along[min(end, len(points) - 1)]
    parts = [f"has a run-up of {along[first]:.1f} m"] if first else []
    if extra >= _NOT_WORTH_A_NOTE:
        parts.append(f"goes on for {extra:.0f} m after its first lap")
    if np.linalg.norm(points[end - 1] - points[first]) <= _SAME_POINT:
        end -= 1
    return rows[first:end], [f"{' and '.join(parts)}; using that lap only"] if parts else []


def _return_to_start(points: Array, steps: Array, along: Array) -> int:
    """The index at which the line is back at its first point, or else its length."""
    ahead = points[np.searchsorted(along, _RETURN)] - points[0]
    past = (points - points[0]) @ ahead >= -1e-6
    reach = _RETURN + np.minimum(np.roll(steps, 1), _RETURN)
    is_back = past & ~np.roll(past, 1) & (along > _MIN_LENGTH)
    is_back &= np.linalg.norm(points - points[0], axis=1) < reach
    if not is_back.any():
        return len(points)
    end = int(is_back.argmax())
    is_last = along[-1] - along[end] < _NOT_WORTH_A_NOTE
    return end if is_last or _retraces(points, along, 0, end) else len(points)


def _retraces(points: Array, along: Array, first: int, end: int) -> bool:
    """Whether the line after `end` goes on along the lap from `first` to `end`."""
    later = points[min(np.searchsorted(along, along[end] + _RETRACED), len(points) - 1)]
    lap = resample_loop(points[first:end], STATION_SPACING)
    return bool(np.linalg.norm(lap - later, axis=1).min() < _RETRACE_ERROR)


def _lap_after_run_up(points: Array, along: Array, is_open: bool) -> tuple[int, int] | None:
    """Where the first lap begins and ends, if the line comes back to a point after its first.

    A line that is closed as it stands must hold half a lap more, as a loop may use a lane twice.
    """
    even = np.arange(0.0, along[-1], STATION_SPACING)
    line = np.column_stack([np.interp(even, along, axis) for axis in points.T])
    headings = np.gradient(line, axis=0)
    headings /= np.maximum(np.linalg.norm(headings, axis=1, keepdims=True), 1e-9)

    def same_way(early: Array, late: Array) -> Array:
        return np.sum(headings[early] * headings[late], axis=1) > _SAME_WAY

    # The first return gives the length of a lap. The line is searched a doubling part at a time.
    count = round(_MIN_LENGTH / STATION_SPACING)
    early = late = np.empty(0, int)
    while not len(late) and count < len(line):
        count *= 2
        early, late = KDTree(line[:count]).query_pairs(_RETURN, output_type="ndarray").T
        returns = (even[late] - even[early] > _MIN_LENGTH) & same_way(early, late)
        early, late = early[returns], late[returns]
    if not len(late):
        return None
    start, back = early[late.argmin()], late.min()

    # The lap is cut where the two passes are closest, or as soon as they are as good as one.
    late = np.arange(back, min(back + (back - start) // 2 + 1, len(line)))
    gaps, early = KDTree(line[start : (start + back) // 2 + 1]).query(line[late])
    gaps = np.where(same_way(early + start, late), gaps, np.inf)
    best = np.argmax(gaps <= max(gaps.min(), np.hypot(_ON_THE_LAP, STATION_SPACING / 2)))
    first, end = np.searchsorted(along, even[[start + early[best], late[best]]]).tolist()
    is_long = along[-1] > 1.5 * (along[end] - along[first]) + along[first]
    if end - first >= 3 and (is_open or is_long) and _retraces(points, along, first, end):
        return first, end
    return None
