"""Decide which loop in a map is the track, and draw its centreline."""

from typing import NamedTuple

import numpy as np
from scipy import spatial
from skimage import measure

from f0_gym.support.arrays import Array
from f0_gym.track.extract.floor import Floor, region_at, trim
from f0_gym.track.extract.loops import Loop, LoopSearch
from f0_gym.track.extract.smoothing import ease_bends, smooth_within_walls
from f0_gym.track.extract.specks import clear, find_specks, specks_on_track
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.track import STATION_SPACING, resample_loop

_AMBIGUOUS = 0.8  # a rival with this share of the best score leaves no choice to make
_NOTABLE = 0.4  # and one with this share is worth a warning
_APART = 0.15  # loops that share less of their way than this are different tracks
# A loop with this share of the length of one around it is more than infield furniture.
_NESTED = 0.5
_SAFE_ROOM = 0.35  # m from a speck to the centreline
_NEARLY_AS_ROOMY = 0.95
_SAME_LENGTH = 0.05  # the share within which a line around specks is the same loop
_FEW_SPECKS = 3  # on any track, and one more for each _STATIONS_A_SPECK
_STATIONS_A_SPECK = 250
_SPECK_SIZE = 0.3  # m; cells within such a square count as one speck
# A point is beside a line within this many times the line's room, and this many metres more.
_BESIDE_FACTOR = 1.5
_BESIDE_EXTRA = 0.3
_SIGHT = np.linspace(0.0, 0.95, 100)  # shares of the way to a point at which walls are looked for
_NESTED_SHARED = 0.1  # the most of its way that a loop shares with one around it,
_NESTED_INSIDE = 0.9  # and the least that lies inside that one
_TWIN_EVEN = 0.9  # the least share of even width, of each of two lanes
_TWIN_WIDTHS = 0.1  # the share within which their widths agree
_OUTER_EVEN = 0.8  # the least share of even width with which an outer loop wins
_CLEARLY_MORE = 0.25  # of the lap, even or walled


class Survey(NamedTuple):
    """What a map holds."""

    line: Array | None  # the centreline (N, 2), from any point and in either direction
    specks: Array  # (N, 2) cells to clear, since they would block the track
    doubt: str | None = None  # why there is no line, or why it may be the wrong one


def survey(grid: OccupancyGrid, start: Array | None = None) -> Survey:
    """Find the track; if the free world point `start` is given, the one reached from there."""
    grid = trim(grid)
    nothing = np.empty((0, 2))
    if start is not None and not grid.is_free(start):  # far out in the padding
        return Survey(None, nothing)
    specks = find_specks(grid)
    clean = clear(grid, specks)
    floor = Floor(clean if start is None else region_at(clean, start))
    line, doubt = _find_line(floor, start)
    if not len(specks) or (line is None and doubt):
        return Survey(line, nothing, doubt)
    if line is not None:
        on_track, in_the_way = specks_on_track(floor, specks, line)
        if not len(in_the_way):
            return Survey(line, nothing, doubt)
        if not _are_few(in_the_way, line):
            return Survey(line, on_track, doubt)
    # The specks may be real: a few posts to drive around, or the very marks of the track.
    raw = Floor(grid if start is None else region_at(grid, start))
    around, raw_doubt = _find_line(raw, start)
    if line is None:
        return Survey(around, nothing, raw_doubt)
    room = min(_SAFE_ROOM, _NEARLY_AS_ROOMY * floor.clearance(line).min())
    if (
        around is not None
        and abs(len(around) / len(line) - 1.0) < _SAME_LENGTH
        and raw.clearance(around).min() >= room
    ):
        return Survey(around, nothing, doubt)
    return Survey(line, on_track, doubt)


def specks_to_clear(clean: Floor, specks: Array, line: Array) -> Array:
    """Those of `specks` that must go if a given `line` is to be driven."""
    on_track, in_the_way = specks_on_track(clean, specks, line)
    passed = not len(on_track) or spatial.KDTree(line).query(on_track)[0].min() >= _SAFE_ROOM
    can_stay = not len(in_the_way) or (passed and _are_few(in_the_way, line))
    return on_track[:0] if can_stay else on_track


def passes(floor: Floor, line: Array, xy: Array) -> bool:
    """Whether the point `xy` is on the track along `line`: beside it, with no wall between."""
    distances = np.linalg.norm(line - xy, axis=1)
    near = line[distances < _BESIDE_FACTOR * floor.clearance(line) + _BESIDE_EXTRA]
    sights = near[:, None] + _SIGHT[:, None] * (xy - near)[:, None]
    return bool(floor.grid.is_free(sights).all(axis=1).any())


def _are_few(specks: Array, line: Array) -> bool:
    squares = np.unique(np.floor((specks - line[0]) / _SPECK_SIZE), axis=0)
    return len(squares) <= _FEW_SPECKS + len(line) / _STATIONS_A_SPECK


def _find_line(floor: Floor, start: Array | None) -> tuple[Array | None, str | None]:
    search = LoopSearch(floor)
    loops = search.loops()
    if start is not None:
        loops = [loop for loop in loops if passes(floor, loop.points, start)] or loops
    # The floor around a track's outer wall is a loop too, and a longer one.
    loops = [loop for loop in loops if not any(_yields_to(loop, other) for other in loops)] or loops
    if not loops:
        return None, None
    best = max(loops, key=lambda loop: loop.score)
    rivals = [
        loop
        for loop in loops
        if loop.score > _NOTABLE * best.score and _shared(loop, best) < _APART
    ]
    finished = search.finish(best)
    rivals = [loop for loop in rivals if _shared(loop, finished) < _APART]
    rival = max(rivals, key=lambda loop: loop.score, default=None)
    smooth = smooth_within_walls(floor, finished.points)
    line = ease_bends(floor, resample_loop(smooth, STATION_SPACING))
    if rival is None or start is not None:
        return line, None
    chosen = _describe(finished, rival)
    other = _describe(rival, finished)
    if rival.score > _AMBIGUOUS * finished.score or _are_twin_lanes(rival, finished):
        return None, f"is ambiguous: it holds {chosen} and {other}"
    return line, f"holds more than one loop: using {chosen}, not {other}"


def _describe(loop: Loop, other: Loop) -> str:
    """Name a loop by a point that would serve as `start`: roomy, and well away from the `other`."""
    away = spatial.KDTree(other.points).query(loop.points)[0]
    x, y = loop.points[np.where(away >= np.median(away), loop.room, 0.0).argmax()]
    return f"a loop of {loop.length:.0f} m through ({x:.1f}, {y:.1f})"


def _shared(loop: Loop, other: Loop) -> float:
    """The share of `loop` that runs on the same floor as `other`."""
    distances, nearest = spatial.KDTree(other.points).query(loop.points)
    return float((distances < np.maximum(loop.room, other.room[nearest])).mean())


def _surrounds(outer: Loop, inner: Loop) -> bool:
    if not _NESTED * outer.length < inner.length or _shared(inner, outer) > _NESTED_SHARED:
        return False
    return bool(measure.points_in_poly(inner.points[::10], outer.points).mean() > _NESTED_INSIDE)


def _are_twin_lanes(one: Loop, other: Loop) -> bool:
    """One around the other, both of even width, and of the same."""
    width_ratio = np.median(one.widths) / np.median(other.widths)
    alike = min(one.even, other.even) > _TWIN_EVEN and abs(width_ratio - 1.0) < _TWIN_WIDTHS
    return alike and (_surrounds(one, other) or _surrounds(other, one))


def _yields_to(loop: Loop, other: Loop) -> bool:
    """Of two nested loops the inner is the track, unless only the outer has an even width."""
    if loop is other or _are_twin_lanes(loop, other):
        return False
    for outer, inner in ((loop, other), (other, loop)):
        if _surrounds(outer, inner):
            more_even = outer.even > max(_OUTER_EVEN, inner.even + _CLEARLY_MORE)
            outer_wins = more_even or outer.walled > inner.walled + _CLEARLY_MORE
            return (loop is inner) == outer_wins
    return False
