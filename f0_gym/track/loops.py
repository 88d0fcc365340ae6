"""Find the loops in a map.

A loop is a way around an island: a piece of wall that does not join the map's edge. Gaps would break an island
up or open a short cut, so the search is repeated with ever wider gaps counted as closed. Each loop is then scored
by how much of it runs between two walls.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.graph import MCP_Geometric

from f0_gym.support.arrays import Array
from f0_gym.track.floor import Floor
from f0_gym.track.smoothing import normals_of, smooth_loop
from f0_gym.track.track import resample_loop

_HALF_GAPS = (0.19, 0.26, 0.34, 0.44, 0.56, 0.7, 0.9, 1.15)  # m; at each level, a gap under twice this is closed
_SEARCH_CELL = 0.1  # m
_ISLANDS_A_LEVEL = 4
_MIN_ISLAND = 2.0  # m across; anything smaller is an obstacle
_ROOMY = 1.5  # m from the walls; more is no better
_OPEN = 8.0  # m; a wall further off does not bound a track
_SPACING = 0.2  # m


class Loop(NamedTuple):
    """A rough closed line, and the evidence that it is a track."""

    points: Array  # (N, 2), world, counter-clockwise
    length: float  # m
    walled: float  # the share that runs between two walls a usual width apart
    tightest: float  # m, the least distance from a wall


def find_loops(floor: Floor) -> list[Loop]:
    """Every distinct loop around one of the larger islands."""
    grid = floor.grid
    stride = max(round(_SEARCH_CELL / grid.resolution), 1)
    cell = stride * grid.resolution
    room = np.pad(grid.clearance.metres[::stride, ::stride], 1)
    loops: list[Loop] = []
    found: list[tuple[Array, Array]] = []  # each loop's cells, and the cells that it encloses
    for half_gap in _HALF_GAPS:
        blocked = room < max(half_gap, 0.75 * cell)
        for island in _islands(blocked, _MIN_ISLAND / cell + 2 * half_gap / cell):
            if any(not blocked[tuple(way.T)].any() and _same_island(island, inside) for way, inside in found):
                continue
            way = _way_around(island, blocked, room, cell)
            if way is None:
                continue
            found.append((way, island))
            points = grid.to_world((way[:, ::-1] - 1) * stride + 0.5)
            loops.append(_judge(floor, points, float(room[tuple(way.T)].min())))
    return loops


def _islands(blocked: Array, least_span: float) -> Iterator[Array]:
    labels, _ = ndimage.label(blocked)
    spans = np.array([np.hypot(r.stop - r.start, c.stop - c.start) for r, c in ndimage.find_objects(labels)])
    spans[labels[0, 0] - 1] = 0.0  # the map's edge, and all that joins it
    for index in np.argsort(-spans, kind="stable")[:_ISLANDS_A_LEVEL]:
        if spans[index] >= max(least_span, 0.25 * spans.max()):
            yield labels == index + 1


def _same_island(island: Array, earlier: Array) -> bool:
    return bool(island.flat[earlier.argmax()])


def _way_around(island: Array, blocked: Array, room: Array, cell: float) -> Array | None:
    """The cells (N, 2) of the cheapest way around, where a step costs more the nearer it is to a wall."""
    costs = np.where(blocked | (room > _OPEN / 2), -1.0, np.clip(room, 0.1, _ROOMY) ** -2.0)
    # Cut the floor from the island's last row to the map's edge, and walk from one side of the cut to the other.
    row, column = np.unravel_index(island.size - 1 - island.ravel()[::-1].argmax(), island.shape)
    crossing = range(row + 1, row + 1 + int((costs[row + 1 :, column] < 0).argmax()))
    costs[row:, column] = -1.0
    starts = [(r, column - 1) for r in crossing if costs[r, column - 1] > 0]
    ends = [(r, column + 1) for r in crossing if costs[r, column + 1] > 0]
    if not starts or not ends:
        return None
    search = MCP_Geometric(costs)
    totals, _ = search.find_costs(starts, ends, find_all_ends=False)
    end = min(ends, key=lambda at: totals[at])
    return np.array(search.traceback(end)) if np.isfinite(totals[end]) else None


def _judge(floor: Floor, rough: Array, tightest: float) -> Loop:
    points = resample_loop(rough, _SPACING)
    line = smooth_loop(points, np.ones(len(points)), 0.5 / _SPACING)
    length = float(np.linalg.norm(line - np.roll(line, 1, axis=0), axis=1).sum())
    left = normals_of(line)
    inner, outer = floor.reach(points, left, _OPEN), floor.reach(points, -left, _OPEN)
    beyond = floor.grid.to_cells(points - left * (outer[:, None] + 0.15))
    on_map = ((beyond > 0) & (beyond < floor.grid.free.shape[::-1])).all(axis=1)
    bounded = (inner < _OPEN) & (outer < _OPEN) & on_map
    return Loop(points, length, float(bounded.mean()), tightest)
