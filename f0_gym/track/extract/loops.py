"""Find the loops in a map.

A loop is the cheapest way around an island: a piece of wall that does not join the map's edge. Gaps
would break an island up or open a short cut, so the search is repeated with ever wider gaps counted
as closed. Each loop is then measured for how much it looks like a track.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import draw, graph

from f0_gym.support.arrays import Array
from f0_gym.track.extract.floor import EIGHT_WAYS, Floor
from f0_gym.track.extract.smoothing import normals_of, smooth_loop, steps_of
from f0_gym.track.track import resample_loop

# m; at each level, a gap under twice this is closed
_HALF_GAPS = (0.19, 0.26, 0.34, 0.44, 0.56, 0.7, 0.9, 1.15)
_FINE_CELLS = 600_000  # a larger floor is searched at every other cell
_ISLANDS_A_LEVEL = 5
_SHORT_CUTS = 12  # tried for one loop
_MIN_ISLAND = 0.9  # m across; anything smaller is an obstacle
_SMALL_ISLAND = 1.5  # m across; only an even ring around one this small is a track
_LONG_ISLAND = 4.0  # m across; anything longer is surely a barrier
_ROOMY = 1.5  # m from the walls; more is no better, unless the whole track is wider
_OPEN = 8.0  # m; a wall further off does not bound a track
_SPACING = 0.2  # m
_SMOOTHING = 0.5  # m, the span over which a way is smoothed before it is measured
_COARSE_CELL = 0.07  # m; cells of this size or more are never skipped
_WALL_CELLS = 0.75  # a cell with less room than this, in cells, is wall
_GROWTH = 2.8  # half gaps by which growing an island lengthens its box's diagonal
_LEAST_ROOM = 0.1  # m
_BEYOND_ROOMY = 2.5  # m; floor this much further from the walls is not searched
_WIDE_MARGIN = 1.1  # times the usual half width, that counts as roomy on a wide track

# Measuring a loop
_SQUEEZE = 0.6  # of the usual room; a loop with less anywhere is marked down
_EVEN = 0.25  # of the usual width, within which a width is even
_DISC_SHARE = 0.8  # of the loop's least room: the radius of the disc that feels for its walls
_MAX_DISC = 0.9  # m
_OPEN_LAPS = 20  # on a long loop, a wall bounds the track within this fraction of a lap

# What makes a track
_LEAST_WALLED = 0.6
_SMALL_BY_WIDTH = 0.6  # of the track's width; an island is also small below this,
_MIN_BY_WIDTH = 0.5  # and an obstacle below this
# The share of even width that is needed around a small island, short walls, and scattered marks.
_EVEN_RING = 0.95
_EVEN_WALLS = 0.6
_EVEN_MARKS = 0.75

# What a detour must have, against the loop that it replaces
_NEW_FLOOR = 0.5  # m from that loop, beyond which a point is the detour's own
_FAR_LONGER = 1.08
_NEARLY_AS_WIDE = 0.85
_NO_SQUEEZE = 0.5  # m of room
_WALLED_LOSS = 0.05
_EVEN_LOSS = 0.1


class Way(NamedTuple):
    """A way around an island, in the search's cells."""

    cells: Array  # (N, 2) rows and columns
    half_gap: float  # m
    anchor: tuple[int, int]  # a cell of the island
    fences: tuple[tuple[Array, Array], ...] = ()  # rows and columns that close short cuts


class Loop(NamedTuple):
    """A rough closed line, and the evidence that it is a track."""

    way: Way
    points: Array  # (N, 2) in the world
    room: Array  # m (N,) from the nearest wall
    widths: Array  # m (N,) from wall to wall
    length: float  # m
    walled: float  # the share with a wall on both sides
    even: float  # the share whose width is within a quarter of the usual

    @property
    def score(self) -> float:
        """The length, marked down for open sides, uneven width and squeezing through gaps."""
        squeeze = min(self.room.min() / (_SQUEEZE * np.median(self.room)), 1.0)
        return float(self.length * self.walled**2 * (1.0 + self.even) / 2 * squeeze)


class LoopSearch:
    """The search on one floor."""

    def __init__(self, floor: Floor) -> None:
        self._floor = floor
        grid = floor.grid
        self._stride = 2 if grid.free.size > _FINE_CELLS and grid.resolution < _COARSE_CELL else 1
        self._cell = self._stride * grid.resolution
        self._room = np.pad(grid.clearance.metres[:: self._stride, :: self._stride], 1)

    def loops(self) -> list[Loop]:
        """Every distinct loop that could be a track."""
        tried: list[Way] = []
        loops = []
        for half_gap in _HALF_GAPS:
            labels = self._label(half_gap)
            for island in self._islands(labels, half_gap, _ISLANDS_A_LEVEL, _MIN_ISLAND):
                if any(
                    labels[way.anchor] == island and not labels[tuple(way.cells.T)].any()
                    for way in tried
                ):
                    continue
                way = self._way_around(labels, island, half_gap)
                if way is not None:
                    tried.append(way)
                    loop = self._measure(way, labels == island)
                    if self._is_a_track(loop, labels == island):
                        loops.append(loop)
        return loops

    def finish(self, loop: Loop) -> Loop:
        """The loop without short cuts, and down the middle even if the track is wide throughout."""
        for _ in range(_SHORT_CUTS):
            longer = next(self._detours(loop), None)
            if longer is None:
                break
            loop = longer
        roomy = float(np.percentile(loop.widths, 25)) / 2
        if roomy > _ROOMY:
            return self._redo(loop.way, _WIDE_MARGIN * roomy) or loop
        return loop

    def _label(self, half_gap: float, fences: tuple[tuple[Array, Array], ...] = ()) -> Array:
        """Number the pieces of wall, each grown by `half_gap`.

        The map's edge, and all that joins it, is 1.
        """
        blocked = self._room < max(half_gap, _WALL_CELLS * self._cell)
        for fence in fences:
            blocked[fence] = True
        return ndimage.label(blocked)[0]

    def _islands(self, labels: Array, half_gap: float, most: int, least_span: float) -> list[int]:
        """The labels of the largest islands, largest first."""
        boxes = ndimage.find_objects(labels)
        diagonals = np.array([np.hypot(r.stop - r.start, c.stop - c.start) for r, c in boxes])
        spans = diagonals * self._cell - _GROWTH * half_gap
        spans[0] = 0.0
        return [
            int(index) + 1
            for index in np.argsort(-spans, kind="stable")[:most]
            if spans[index] >= least_span
        ]

    def _way_around(
        self, labels: Array, island: int, half_gap: float, roomy: float = _ROOMY
    ) -> Way | None:
        # A step costs more near a wall, and so steeply more in a gap that an obstacle is passed on
        # its wider side.
        tightness = np.clip(self._room, _LEAST_ROOM, roomy) ** -2
        barred = (labels > 0) | (self._room > roomy + _BEYOND_ROOMY)
        costs = np.where(barred, -1.0, tightness + tightness**3)
        # Cut the floor from the island's last row to the map's edge, and walk from one side of the
        # cut to the other.
        last_cell = labels.size - 1 - int((labels.ravel()[::-1] == island).argmax())
        row, column = divmod(last_cell, labels.shape[1])
        crossing = range(row + 1, row + 1 + int((costs[row + 1 :, column] < 0).argmax()))
        costs[row:, column] = -1.0
        for _ in range(2):
            starts = [(r, column - 1) for r in crossing if costs[r, column - 1] > 0]
            ends = [(r, column + 1) for r in crossing if costs[r, column + 1] > 0]
            if not starts or not ends:
                return None
            search = graph.MCP_Geometric(costs)
            totals, _ = search.find_costs(starts, ends, find_all_ends=False)
            end = min(ends, key=totals.__getitem__)
            if not np.isfinite(totals[end]):
                return None
            cells = np.array(search.traceback(end))
            if abs(cells[0, 0] - end[0]) <= 2:
                break
            # The two ends do not meet: walk again, through the row that the roomier one chose.
            best = max(cells[0, 0], end[0], key=lambda r: self._room[r, column])
            crossing = range(max(best - 1, crossing.start), min(best + 2, crossing.stop))
        return Way(cells, half_gap, (row, column))

    def _redo(self, way: Way, roomy: float = _ROOMY) -> Loop | None:
        labels = self._label(way.half_gap, way.fences)
        island = labels[way.anchor]
        again = self._way_around(labels, island, way.half_gap, roomy) if island > 1 else None
        if again is None:
            return None
        return self._measure(way._replace(cells=again.cells), labels == island)

    def _measure(self, way: Way, island: Array) -> Loop:
        floor = self._floor
        cells = (way.cells[:, ::-1] - 1) * self._stride + 0.5
        points = resample_loop(floor.grid.to_world(cells), _SPACING)
        line = smooth_loop(points, _SMOOTHING / _SPACING)
        left = normals_of(line)
        length = float(steps_of(line).sum())
        room = floor.clearance(points)
        # A gap that is narrower than any on the loop itself counts as wall, so that a row of cones
        # is one.
        radius = max(min(_DISC_SHARE * room.min(), _MAX_DISC), _LEAST_ROOM)
        limit = max(_OPEN, length / _OPEN_LAPS)
        widths = np.full(len(points), 2 * radius)
        walled = np.ones(len(points), bool)
        open_edge = np.zeros(len(points), bool)
        for side in (left, -left):
            rolled = floor.roll(points, side, radius, limit)
            widths += rolled
            walled &= rolled < limit - radius
            stops = points + side * rolled[:, None]
            open_edge |= floor.at_open_edge(stops, radius + 2 * floor.grid.resolution)
        # The image's edge may be a track's outer wall, but not if the island has room for a track
        # of its own.
        if open_edge.any() and self._is_hollow(island, way.half_gap):
            walled &= ~open_edge
        even = walled & (np.abs(widths / np.median(widths) - 1.0) < _EVEN)
        return Loop(way, points, room, widths, length, float(walled.mean()), float(even.mean()))

    def _is_hollow(self, island: Array, half_gap: float) -> bool:
        """Whether the island is an outline or a row of marks, rather than a solid block."""
        around, _ = ndimage.label(~island)
        inside = around != around[0, 0]
        return bool((self._room[inside] == 0).mean() < 0.5)

    def _is_a_track(self, loop: Loop, island: Array) -> bool:
        """Tell a barrier from the furniture of an open hall."""
        if loop.walled < _LEAST_WALLED:
            return False
        walls = island & (self._room < _WALL_CELLS * self._cell)
        span = self._span(walls)
        width = np.median(loop.widths)
        if span < max(_SMALL_ISLAND, _SMALL_BY_WIDTH * width):
            return loop.even > _EVEN_RING and span >= max(_MIN_ISLAND, _MIN_BY_WIDTH * width)
        near_walls = island & (self._room < max(_LEAST_ROOM, _WALL_CELLS * self._cell))
        pieces, _ = ndimage.label(near_walls, EIGHT_WAYS)
        longest = self._span(walls & (pieces == np.bincount(pieces[pieces > 0]).argmax()))
        needed = _EVEN_WALLS if longest >= _SMALL_ISLAND else _EVEN_MARKS
        return longest >= _LONG_ISLAND or loop.even >= needed

    def _span(self, mask: Array) -> float:
        """Metres across the true cells, the longest way."""
        cells = np.argwhere(mask)
        angles = np.linspace(0.0, np.pi, 8, endpoint=False)
        if not len(cells):
            return 0.0
        return max(np.ptp(cells @ (np.cos(a), np.sin(a))) + 1 for a in angles) * self._cell

    def _detours(self, loop: Loop) -> Iterator[Loop]:
        """Longer loops, as wide and as well walled, that pass another island on its other side.

        The levels close a gap only if it is narrower than all of the track; this closes the others.
        """
        way = loop.way
        labels = self._label(way.half_gap, way.fences)
        islands = self._islands(labels, way.half_gap, _SHORT_CUTS, _SMALL_ISLAND)
        others = [island for island in islands if island != labels[way.anchor]]
        if not others:
            return
        left = normals_of(smooth_loop(loop.points, _SMOOTHING / _SPACING))
        ends = []
        for side in (left, -left):
            rolled = self._floor.roll(loop.points, side, way.half_gap / 4, _OPEN)
            stops = loop.points + side * rolled[:, None]
            cells = self._floor.grid.to_cells(stops)[:, ::-1] / self._stride + 1
            ends.append(np.clip(np.rint(cells).astype(int), 0, np.array(labels.shape) - 1))
        beside = np.column_stack([labels[tuple(cells.T)] for cells in ends])
        across = np.linalg.norm(ends[0] - ends[1], axis=1) * self._cell
        for other in others:
            between = np.flatnonzero((beside == other).any(axis=1) & (beside > 0).all(axis=1))
            if not len(between):
                continue
            gap = between[across[between].argmin()]
            rows, columns = draw.line(*ends[0][gap], *ends[1][gap])
            # The fence has no diagonal step to slip through.
            fence = np.r_[rows, rows[1:]], np.r_[columns, columns[:-1]]
            longer = self._redo(way._replace(fences=(*way.fences, fence)))
            if longer is None or longer.length <= loop.length:
                continue
            is_long = self._span(labels == other) - 2 * way.half_gap >= _LONG_ISLAND
            if _is_as_good(longer, loop, loop.room[gap], is_long):
                yield longer


def _is_as_good(detour: Loop, loop: Loop, gap_room: float, around_barrier: bool) -> bool:
    """Whether a detour is as much of a track as the loop that cuts through a gap instead."""
    apart = np.array([np.abs(loop.points - point).max(axis=1).min() for point in detour.points])
    own_room = detour.room[apart > _NEW_FLOOR]
    # The way around a long barrier may hold an obstacle; the way around an obstacle must be wider.
    room = np.percentile(own_room, 25 if around_barrier else 0) if len(own_room) else 0.0
    if around_barrier and detour.length > _FAR_LONGER * loop.length and detour.even > loop.even:
        # A gap may even be wider than the track that it cuts off.
        gap_room = min(gap_room, np.percentile(loop.room, 25))
    least_room = _NEARLY_AS_WIDE * min(loop.room.min(), _NO_SQUEEZE)
    return (
        room >= gap_room * (_NEARLY_AS_WIDE if around_barrier else 1.0)
        and (detour.room.min() >= least_room or detour.score > loop.score)
        and detour.walled >= loop.walled - _WALLED_LOSS
        and detour.even >= loop.even - _EVEN_LOSS
    )
