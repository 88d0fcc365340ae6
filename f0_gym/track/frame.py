"""The track frame: `s` along the centreline, `d` to its left.

Between stations both the point and its normal are interpolated, so the frame has no gaps or
overlaps at the corners of the polyline and inverts exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid, Placement, to_cells

# A point and its heading.
STATION = np.dtype([("x", "f8"), ("y", "f8"), ("cos", "f8"), ("sin", "f8")])
# m around the centreline's box; further out, the straight distance picks the station
_LABELLED_MARGIN = 20.0
# The chamfer lengths of steps between cells, whose ratio is nearly √2.
_SIDE = 5
_DIAGONAL = 7


class TrackFrame(NamedTuple):
    """A centreline for kernels: `track.frame`.

    Attributes:
        placement: Of `nearest`, which may cover less than the grid.
        length: Of a lap, in m.
        stations: Records (N,) of `x`, `y`, `cos` and `sin`. Station `i` lies at s = i · length / N.
        nearest: int32 (rows, columns): the station nearest by a way through free cells, or -1.
    """

    placement: Placement
    length: float
    stations: Array
    nearest: Array


def build_frame(grid: OccupancyGrid, centerline: Array, length: float) -> TrackFrame:
    """The frame of evenly spaced, closed `centerline` points (N, 2)."""
    tangents = np.roll(centerline, -1, axis=0) - np.roll(centerline, 1, axis=0)
    tangents /= np.maximum(np.linalg.norm(tangents, axis=1, keepdims=True), 1e-12)
    stations = np.hstack([centerline, tangents]).view(STATION)[:, 0]
    grid = grid.crop_around(centerline, _LABELLED_MARGIN)
    nearest = np.full(grid.free.shape, -1, np.int32)
    on_map = np.flatnonzero(grid.is_free(centerline))
    cells = grid.to_cells(centerline[on_map]).astype(np.int64)
    queue = np.empty(nearest.size + 1, np.int32)
    distance = np.zeros_like(nearest)
    _spread_stations(grid.free, on_map, cells, nearest, distance, distance.astype(bool), queue)
    return TrackFrame(grid.placement, length, stations, nearest)


@kernel(allocates=False)
def locate(frame: TrackFrame, x: float, y: float) -> tuple[float, float, float]:
    """A world point as (s, d, heading of the centreline), on its own side of any wall.

    Args:
        frame: `track.frame`.
        x: The point's, in m.
        y: The point's.
    """
    column, row = to_cells(frame.placement, x, y)
    station = -1
    if 0.0 <= row < frame.nearest.shape[0] and 0.0 <= column < frame.nearest.shape[1]:
        station = frame.nearest[int(row), int(column)]
    if station < 0:  # in a wall or cut off from the track: the straight distance is all there is
        least = math.inf
        station = 0
        for index in range(len(frame.stations)):
            distance = (frame.stations[index].x - x) ** 2 + (frame.stations[index].y - y) ** 2
            if distance < least:
                least = distance
                station = index
    return locate_near(frame, x, y, (station + 0.5) * frame.length / len(frame.stations))


@kernel(allocates=False)
def locate_near(frame: TrackFrame, x: float, y: float, guess: float) -> tuple[float, float, float]:
    """Like `locate`, but walking along the centreline from a guess.

    Args:
        frame: `track.frame`.
        x: The point's, in m.
        y: The point's.
        guess: An `s` near the answer, such as the last one.
    """
    stations = frame.stations
    count = len(stations)
    index = int(guess % frame.length / frame.length * count) % count
    a, b = stations[index], stations[(index + 1) % count]
    for _ in range(count):
        if (x - a.x) * a.cos + (y - a.y) * a.sin < 0.0:
            index = index - 1 if index > 0 else count - 1
        elif (x - b.x) * b.cos + (y - b.y) * b.sin > 0.0:
            index = index + 1 if index + 1 < count else 0
        else:
            break
        a, b = stations[index], stations[index + 1 if index + 1 < count else 0]
    # The offset is square to the interpolated tangent where c0 + c1·u + c2·u² = 0, for 0 ≤ u ≤ 1.
    dx = x - a.x
    dy = y - a.y
    ex = b.x - a.x
    ey = b.y - a.y
    turn_cos = b.cos - a.cos
    turn_sin = b.sin - a.sin
    c0 = dx * a.cos + dy * a.sin
    c1 = dx * turn_cos + dy * turn_sin - ex * a.cos - ey * a.sin
    c2 = -ex * turn_cos - ey * turn_sin
    divisor = math.sqrt(max(c1 * c1 - 4.0 * c2 * c0, 0.0)) - c1
    u = min(max(2.0 * c0 / divisor, 0.0), 1.0) if divisor > 0.0 else 0.0
    cos, sin = a.cos + u * turn_cos, a.sin + u * turn_sin
    d = ((dy - u * ey) * cos - (dx - u * ex) * sin) / math.sqrt(cos * cos + sin * sin)
    s = (index + u) * frame.length / count
    return (s if s < frame.length else 0.0), d, math.atan2(sin, cos)


@kernel(allocates=False)
def place(frame: TrackFrame, s: float, d: float) -> tuple[float, float, float]:
    """A point of the track frame as the world's (x, y, heading of the centreline).

    Args:
        frame: `track.frame`.
        s: Metres along the centreline. It wraps.
        d: Metres to its left.
    """
    count = len(frame.stations)
    along = s % frame.length / frame.length * count
    index = int(along)
    u = along - index
    a, b = frame.stations[index % count], frame.stations[(index + 1) % count]
    cos, sin = a.cos + u * (b.cos - a.cos), a.sin + u * (b.sin - a.sin)
    offset = d / math.sqrt(cos * cos + sin * sin)
    return (
        a.x + u * (b.x - a.x) - offset * sin,
        a.y + u * (b.y - a.y) + offset * cos,
        math.atan2(sin, cos),
    )


@kernel(allocates=False)
def locate_all(frame: TrackFrame, xy: Array, sd: Array) -> None:
    for i in range(len(xy)):
        sd[i, 0], sd[i, 1], _ = locate(frame, xy[i, 0], xy[i, 1])


@kernel(allocates=False)
def place_all(frame: TrackFrame, sd: Array, xy: Array) -> None:
    for i in range(len(sd)):
        xy[i, 0], xy[i, 1], _ = place(frame, sd[i, 0], sd[i, 1])


@kernel(allocates=False)
def _spread_stations(
    free: Array,
    stations: Array,
    cells: Array,
    nearest: Array,
    distance: Array,
    queued: Array,
    queue: Array,
) -> None:
    """Label free cells with their nearest station by chamfer distance, never across a wall.

    `distance` and `queued` come as zeros. `queue` is a ring; a cell is in it at most once.
    """
    rows, columns = free.shape
    head = tail = 0
    for i in range(len(stations)):
        column, row = cells[i, 0], cells[i, 1]
        if not queued[row, column]:
            nearest[row, column] = stations[i]
            queued[row, column] = True
            queue[tail] = row * columns + column
            tail += 1
    while head != tail:
        row, column = divmod(np.int64(queue[head]), columns)
        head = (head + 1) % len(queue)
        queued[row, column] = False
        for r in range(max(row - 1, 0), min(row + 2, rows)):
            for c in range(max(column - 1, 0), min(column + 2, columns)):
                if not (free[r, c] and free[row, c] and free[r, column]):
                    continue
                through = distance[row, column] + (_DIAGONAL if r != row and c != column else _SIDE)
                if nearest[r, c] < 0 or through < distance[r, c]:
                    nearest[r, c] = nearest[row, column]
                    distance[r, c] = through
                    if not queued[r, c]:
                        queued[r, c] = True
                        queue[tail] = r * columns + c
                        tail = (tail + 1) % len(queue)
