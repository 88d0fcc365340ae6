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
        squeeze = min(self.room.min() / (0.6 * np.median(self.room)), 1.0)
        return float(self.length * self.walled**2 * (1.0 + self.even) / 2 * squeeze)


class LoopSearch:
    """The search on one floor."""

    def __init__(self, floor: Floor) -> None:
        self._floor = floor
        grid = floor.grid
        self._stride = 2 if grid.free.size > _FINE_CELLS and grid.resolution < 0.07 else 1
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
            return self._redo(loop.way, 1.1 * roomy) or loop
        return loop

    def _label(self, half_gap: float, fences: tuple[tuple[Array, Array], ...] = ()) -> Array:
        """Number the pieces of wall, each grown by `half_gap`.

        The map's edge, and all that joins it, is 1.
        """
        blocked = self._room < max(half_gap, 0.75 * self._cell)
        for fence in fences:
            blocked[fence] = True
        return ndimage.label(blocked)[0]

    def _islands(self, labels: Array, half_gap: float, most: int, least_span: float) -> list[int]:
        """The labels of the largest islands, largest first."""
        boxes = ndimage.find_objects(labels)
        spans = (
            np.array([np.hypot(r.stop - r.start, c.stop - c.start) for r, c in boxes]) * self._cell
            - 2.8 * half_gap
        )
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
        tightness = np.clip(self._room, 0.1, roomy) ** -2
        costs = np.where((labels > 0) | (self._room > roomy + 2.5), -1.0, tightness + tightness**3)
        # Cut the floor from the island's last row to the map's edge, and walk from one side of the
        # cut to the other.
        row, column = divmod(
            labels.size - 1 - int((labels.ravel()[::-1] == island).argmax()), labels.shape[1]
        )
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
        return (
            None
            if again is None
            else self._measure(way._replace(cells=again.cells), labels == island)
        )

    def _measure(self, way: Way, island: Array) -> Loop:
        floor = self._floor
        points = resample_loop(
            floor.grid.to_world((way.cells[:, ::-1] - 1) * self._stride + 0.5), _SPACING
        )
        line = smooth_loop(points, 0.5 / _SPACING)
        left = normals_of(line)
        length = float(steps_of(line).sum())
        room = floor.clearance(points)
        # A gap that is narrower than any on the loop itself counts as wall, so that a row of cones
        # is one.
        radius = max(min(0.8 * room.min(), 0.9), 0.1)
        limit = max(_OPEN, length / 20)
        widths = np.full(len(points), 2 * radius)
        walled = np.ones(len(points), bool)
        open_edge = np.zeros(len(points), bool)
        for side in (left, -left):
            rolled = floor.roll(points, side, radius, limit)
            widths += rolled
            walled &= rolled < limit - radius
            open_edge |= floor.at_open_edge(
                points + side * rolled[:, None], radius + 2 * floor.grid.resolution
            )
        # The image's edge may be a track's outer wall, but not if the island has room for a track
        # of its own.
        if open_edge.any() and self._is_hollow(island, way.half_gap):
            walled &= ~open_edge
        even = walled & (np.abs(widths / np.median(widths) - 1.0) < 0.25)
        return Loop(way, points, room, widths, length, float(walled.mean()), float(even.mean()))

    def _is_hollow(self, island: Array, half_gap: float) -> bool:
        """Whether the island is an outline or a row of marks, rather than a solid block."""
        around, _ = ndimage.label(~island)
        inside = around != around[0, 0]
        return bool((self._room[inside] == 0).mean() < 0.5)

    def _is_a_track(self, loop: Loop, island: Array) -> bool:
        """Tell a barrier from the furniture of an open hall."""
        if loop.walled < 0.6:
            return False
        walls = island & (self._room < 0.75 * self._cell)
        span = self._span(walls)
        if span < max(_SMALL_ISLAND, 0.6 * np.median(loop.widths)):
            return loop.even > 0.95 and span >= max(_MIN_ISLAND, 0.5 * np.median(loop.widths))
        pieces, _ = ndimage.label(island & (self._room < max(0.1, 0.75 * self._cell)), EIGHT_WAYS)
        longest = self._span(walls & (pieces == np.bincount(pieces[pieces > 0]).argmax()))
        return longest >= _LONG_ISLAND or loop.even >= (0.6 if longest >= _SMALL_ISLAND else 0.75)

    def _span(self, mask: Array) -> float:
        """Metres across the true cells, the longest way."""
        cells = np.argwhere(mask)
        angles = np.linspace(0.0, np.pi, 8, endpoint=False)
        return (
            max(np.ptp(cells @ (np.cos(a), np.sin(a))) + 1 for a in angles) * self._cell
            if len(cells)
            else 0.0
        )

    def _detours(self, loop: Loop) -> Iterator[Loop]:
        """Longer loops that pass another island on its other side, where that side is as wide and
        as well walled.

        The levels close a gap only if it is narrower than all of the track; this closes the others.
        """
        way = loop.way
        labels = self._label(way.half_gap, way.fences)
        islands = self._islands(labels, way.half_gap, _SHORT_CUTS, _SMALL_ISLAND)
        others = [island for island in islands if island != labels[way.anchor]]
        if not others:
            return
        left = normals_of(smooth_loop(loop.points, 0.5 / _SPACING))
        ends = []
        for side in (left, -left):
            rolled = self._floor.roll(loop.points, side, way.half_gap / 4, _OPEN)
            cells = (
                self._floor.grid.to_cells(loop.points + side * rolled[:, None])[:, ::-1]
                / self._stride
                + 1
            )
            ends.append(np.clip(np.rint(cells).astype(int), 0, np.array(labels.shape) - 1))
        beside = np.column_stack([labels[tuple(cells.T)] for cells in ends])
        across = np.linalg.norm(ends[0] - ends[1], axis=1) * self._cell
        for other in others:
            between = np.flatnonzero((beside == other).any(axis=1) & (beside > 0).all(axis=1))
            if not len(between):
                continue
            gap = between[across[between].argmin()]
            rows, columns = draw.line(*ends[0][gap], *ends[1][gap])
            # with no diagonal step to slip through
            fence = np.r_[rows, rows[1:]], np.r_[columns, columns[:-1]]
            longer = self._redo(way._replace(fences=(*way.fences, fence)))
            if longer is None or longer.length <= loop.length:
                continue
            new = np.array(
                [np.abs(loop.points - point).max(axis=1).min() > 0.5 for point in longer.points]
            )
            # The way around a long barrier may hold an obstacle; the way around an obstacle must be
            # the wider.
            is_long = self._span(labels == other) - 2 * way.half_gap >= _LONG_ISLAND
            room = np.percentile(longer.room[new], 25 if is_long else 0) if new.any() else 0.0
            # A gap may even be wider than the track that it cuts off.
            is_far = is_long and longer.length > 1.08 * loop.length and longer.even > loop.even
            to_match = (
                min(loop.room[gap], np.percentile(loop.room, 25)) if is_far else loop.room[gap]
            )
            wide_enough = room >= to_match * (0.85 if is_long else 1.0)
            no_squeeze = (
                longer.room.min() >= 0.85 * min(loop.room.min(), 0.5) or longer.score > loop.score
            )
            if (
                wide_enough
                and no_squeeze
                and longer.walled >= loop.walled - 0.05
                and longer.even >= loop.even - 0.1
            ):
                yield longer
