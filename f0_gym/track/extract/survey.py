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
    on_track, in_the_way = (
        (nothing, nothing) if line is None else specks_on_track(floor, specks, line)
    )
    if line is not None and not len(in_the_way):
        return Survey(line, nothing, doubt)
    if line is not None and not _are_few(in_the_way, line):
        return Survey(line, on_track, doubt)
    # The specks may be real: a few posts to drive around, or the very marks of the track.
    raw = Floor(grid if start is None else region_at(grid, start))
    around, raw_doubt = _find_line(raw, start)
    if line is None:
        return Survey(around, nothing, raw_doubt)
    room = min(_SAFE_ROOM, 0.95 * floor.clearance(line).min())
    if (
        around is not None
        and abs(len(around) / len(line) - 1.0) < 0.05
        and raw.clearance(around).min() >= room
    ):
        return Survey(around, nothing, doubt)
    return Survey(line, on_track, doubt)


def specks_to_clear(clean: Floor, specks: Array, line: Array) -> Array:
    """Those of `specks` that must go if a given `line` is to be driven."""
    on_track, in_the_way = specks_on_track(clean, specks, line)
    passed = not len(on_track) or spatial.KDTree(line).query(on_track)[0].min() >= _SAFE_ROOM
    return (
        on_track[:0] if not len(in_the_way) or (passed and _are_few(in_the_way, line)) else on_track
    )


def passes(floor: Floor, line: Array, xy: Array) -> bool:
    """Whether the point `xy` is on the track along `line`: beside it, with no wall between."""
    distances = np.linalg.norm(line - xy, axis=1)
    near = line[distances < 1.5 * floor.clearance(line) + 0.3]
    sights = near[:, None] + np.linspace(0.0, 0.95, 100)[:, None] * (xy - near)[:, None]
    return bool(floor.grid.is_free(sights).all(axis=1).any())


def _are_few(specks: Array, line: Array) -> bool:
    """Up to three, and one more for each 25 m."""
    return len(np.unique(np.floor((specks - line[0]) / 0.3), axis=0)) <= 3 + len(line) / 250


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
    line = ease_bends(
        floor, resample_loop(smooth_within_walls(floor, finished.points), STATION_SPACING)
    )
    if rival is None or start is not None:
        return line, None
    if rival.score > _AMBIGUOUS * finished.score or _are_twin_lanes(rival, finished):
        return (
            None,
            f"is ambiguous: it holds {_describe(finished, rival)} and {_describe(rival, finished)}",
        )
    return (
        line,
        "holds more than one loop: "
        f"using {_describe(finished, rival)}, not {_describe(rival, finished)}",
    )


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
    if not _NESTED * outer.length < inner.length or _shared(inner, outer) > 0.1:
        return False
    return bool(measure.points_in_poly(inner.points[::10], outer.points).mean() > 0.9)


def _are_twin_lanes(one: Loop, other: Loop) -> bool:
    """One around the other, both of even width, and of the same."""
    alike = (
        min(one.even, other.even) > 0.9
        and abs(np.median(one.widths) / np.median(other.widths) - 1.0) < 0.1
    )
    return alike and (_surrounds(one, other) or _surrounds(other, one))


def _yields_to(loop: Loop, other: Loop) -> bool:
    """Of two loops, one around the other, the inner is the track, unless only the outer has a
    track's even width.
    """
    if loop is other or _are_twin_lanes(loop, other):
        return False
    for outer, inner in ((loop, other), (other, loop)):
        if _surrounds(outer, inner):
            outer_wins = (
                outer.even > max(0.8, inner.even + 0.25) or outer.walled > inner.walled + 0.25
            )
            return (loop is inner) == outer_wins
    return False
