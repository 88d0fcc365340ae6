"""Make a track from a grid and the user's options.

This is the slow part of loading, which the cache skips.
"""

import math

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.file_kinds import LINE_FILE, naming_other_kinds
from f0_gym.track.extract.floor import Floor, region_at, trim
from f0_gym.track.extract.line_check import check_on_track, fit_line, laps_along
from f0_gym.track.extract.one_lap import find_strays, one_lap
from f0_gym.track.extract.specks import clear, find_specks
from f0_gym.track.extract.start_line import choose_start, turn_around
from f0_gym.track.extract.survey import Survey, passes, specks_to_clear, survey
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.io.cache import Built
from f0_gym.track.io.line_file import LineFile, parse_line_file
from f0_gym.track.io.line_speeds import speeds_along
from f0_gym.track.io.request import InputFile, Options
from f0_gym.track.track import Track, TrackError

_LARGE = 6_000_000  # cells; a larger grid loses its padding
_FAR_FROM_THE_LINE = 3.0  # m
_SURROUNDINGS = 10.0  # m around a line in which the map is looked at
_PLACES_NAMED = 5


def build(grid: OccupancyGrid, known: Track | None, options: Options, name: str) -> Built:
    """Find or read the lines of `grid`, or take those of a `known` track on it.

    `name` is for errors.
    """
    notes: list[tuple[str, str]] = []
    start = None if options.start is None else np.array(options.start[:2])
    if start is not None and not grid.is_free(start):
        raise TrackError(
            f"{name}: start {options.start} is in a wall or off the map; give a point on the track"
        )
    raceline = None if known is None else known.given_raceline
    speeds = None if known is None else known.given_speeds
    has_direction = True
    if options.centerline is not None:
        grid, line, _ = _read_line(grid, options.centerline, "centerline", notes)
        if start is None and not options.is_own_centerline:
            _check_same_floor(grid, line, options.centerline)
    elif known is not None and known.has_loop:
        line = known.centerline
    else:
        found = _survey(grid, start, options.raceline)
        if found.line is None and (found.doubt or options.raceline is None):
            return Built(_without_padding(grid, None), None, None, (), _no_loop(found, options))
        if found.doubt:
            notes.append(
                ("map", f"{found.doubt}; to choose, give start=(x, y) on the loop that you mean")
            )
        grid = _clear_specks(grid, found.specks, notes)
        if found.line is not None:
            line = choose_start(Floor(trim(grid)), found.line)
            has_direction = False
        elif options.raceline is not None:  # the loop exists only in the file
            grid, line, _ = _read_line(grid, options.raceline, "raceline", [])
    if options.raceline is not None:
        grid, raceline, rows = _read_line(grid, options.raceline, "raceline", notes)
        speeds = (
            speeds_along(raceline, rows, str(options.raceline.path))
            if options.keep_speeds
            else None
        )
    against = False
    if raceline is not None:
        source = name if options.raceline is None else str(options.raceline.path)
        against = laps_along(Track(grid, line), raceline, source) < 0
    if against and not has_direction:
        line = turn_around(line)
        against = False
    turned = options.reverse
    if options.start is not None:
        line, faces_back = _begin_at(Track(grid, line), options.start, name, notes)
        turned ^= faces_back
    line = turn_around(line) if turned else line
    if raceline is not None and against != turned:
        if speeds is not None:
            raise TrackError(
                f"{source} has speeds for the other direction than the lap's; "
                "add or leave out reverse, or load it without keep_speeds"
            )
        raceline = turn_around(raceline)
    return Built(_without_padding(grid, line), line, raceline, tuple(notes), None, speeds)


def _survey(grid: OccupancyGrid, start: Array | None, raceline: InputFile | None) -> Survey:
    """The map's own loop, unless `start` lies on another, or a raceline settles a doubt."""
    found = survey(grid)
    if start is None and raceline is not None and found.doubt:
        points = parse_line_file(raceline.path, raceline.content, "raceline").points
        start = next(iter(points[grid.is_free(points)]), None)
    if start is None:
        return found
    if found.line is not None and passes(Floor(trim(clear(grid, found.specks))), found.line, start):
        return found._replace(doubt=None)
    if found.line is not None and not found.doubt and _is_outside(grid, found.line, start):
        return found  # and `start` is refused
    return survey(grid, start)


def _no_loop(found: Survey, options: Options) -> str:
    if found.doubt:
        return f"{found.doubt}; give start=(x, y) on the one that you mean (--start X,Y)"
    if options.start is not None:
        return (
            f"has no loop that can be reached from start {options.start}; "
            "give a point on the track, or centerline=FILE"
        )
    return (
        "has no loop: no way at least 0.4 m wide leads around a barrier and back; "
        "race it with a line file (centerline=FILE, --centerline FILE), "
        "or drive it freely with laps=None"
    )


def _read_line(
    grid: OccupancyGrid, file: InputFile, role: str, notes: list[tuple[str, str]]
) -> tuple[OccupancyGrid, Array, LineFile]:
    """The grid without speckle that blocks the line, the line, and the rows that make it."""
    name = str(file.path)
    rows = parse_line_file(file.path, file.content, role)
    strays = find_strays(grid, rows.points)
    near = grid.crop_around(rows.points if strays.all() else rows.points[~strays], _SURROUNDINGS)
    specks = find_specks(near)
    floor = Floor(clear(near, specks))
    with naming_other_kinds(file.path, LINE_FILE, "give a line made for this map", file.content):
        check_on_track(floor, rows.points, name)
    if strays.any():
        places = ", ".join(map(rows.place, np.flatnonzero(strays)[:_PLACES_NAMED]))
        more = f" and {strays.sum() - _PLACES_NAMED} more" if strays.sum() > _PLACES_NAMED else ""
        notes.append((role, f"jumps far off its line at {places}{more}; leaving that out"))
        rows = rows.only(~strays)
    lap, cuts = one_lap(rows.points, name)
    rows = rows.only(lap)
    line, changes = fit_line(floor, rows.points, name)
    notes += [(role, change) for change in cuts + changes]
    return _clear_specks(grid, specks_to_clear(floor, specks, line), notes), line, rows


def _clear_specks(
    grid: OccupancyGrid, specks: Array, notes: list[tuple[str, str]]
) -> OccupancyGrid:
    if len(specks):
        note = f"has speckle that blocks the track; treating {len(specks)} stray pixels as free"
        notes.append(("map", note))
    return clear(grid, specks)


def _check_same_floor(grid: OccupancyGrid, line: Array, file: InputFile) -> None:
    """In a line drawing, a line from another frame can lie off the track and cross no wall."""
    found = survey(grid)
    if found.line is None or found.doubt:
        return
    if region_at(trim(clear(grid, found.specks)), found.line[0]).is_free(line).any():
        return
    point = line[grid.is_free(line)][0]
    if _is_outside(grid, found.line, point) or survey(grid, point).line is None:
        raise TrackError(
            f"{file.path} leaves the track: walls part it from the map's loop; "
            "give a line made for this map, "
            "or confirm this one with a start=(x, y) on it"
        )


def _is_outside(grid: OccupancyGrid, line: Array, xy: Array) -> bool:
    """Whether the free point `xy` is open to the edge of the map, and walled off from `line`."""
    grid = trim(grid)
    if not grid.is_free(xy):  # far out in the padding
        return True
    reached = region_at(grid, xy)
    return _runs_off_the_edge(reached) and not reached.is_free(line).any()


def _runs_off_the_edge(grid: OccupancyGrid) -> bool:
    return bool(grid.free[[0, -1]].any() or grid.free[:, [0, -1]].any())


def _begin_at(
    track: Track, start: tuple[float, ...], name: str, notes: list[tuple[str, str]]
) -> tuple[Array, bool]:
    """The centreline from the point beside `start`, and whether `start` faces against it."""
    near = track.grid.crop_around(np.vstack([track.centerline, start[:2]]), _SURROUNDINGS)
    if not region_at(near, np.array(start[:2])).is_free(track.centerline).any():
        raise TrackError(
            f"{name}: walls part start {start} from the track; give a point on the track"
        )
    s, d = track.to_frenet(start[:2])
    if abs(d) > _FAR_FROM_THE_LINE:
        note = f"has its centreline {abs(d):.1f} m from start {start}"
        notes.append(("map", f"{note}; the lap begins at the nearest point"))
    along = s + np.linspace(0.0, track.length, len(track.centerline), endpoint=False)
    line = track.to_world(np.column_stack([along, np.zeros_like(along)]))
    if len(start) < 3:
        return line, False
    facing = math.cos(start[2]), math.sin(start[2])
    return line, bool((line[1] - line[-1]) @ facing < 0.0)


def _without_padding(grid: OccupancyGrid, line: Array | None) -> OccupancyGrid:
    """Cut a large grid down to what a car on the track, or its beams, can reach."""
    if grid.free.size <= _LARGE:
        return grid
    grid = grid.crop(grid.free, margin=1)
    if line is None or grid.free.size <= _LARGE:
        return grid
    inner = trim(grid)
    reached = region_at(inner, line[0])
    return grid if _runs_off_the_edge(reached) else inner.crop(reached.free, margin=1)
