"""How far a car's body is from the walls, at each offset from each row of a reference line."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from f0_agents.prediction.reference_line import COS, CURVATURE, SIN, ReferenceLine, beside_row
from f0_agents.prediction.routes import MAX_OFFSET, route_line
from f0_gym import Track, VehicleParams
from f0_gym.toolkit import Array, ClearanceField, kernel

ROWS = 150  # of a route: 30 m, in which a car at 80% of our pace can be caught and passed
_STEERING_SHARE = 0.9  # of the tightest turn that a route may take
CELL = 0.025  # m across
_MIDDLE = round(MAX_OFFSET / CELL)  # the column of the line itself
_COLUMNS = 2 * _MIDDLE + 1
_MOST_INWARD = 0.7  # of the way to the centre of a bend, where offsets would fold over
WALL_GAP = 0.15  # m that a route likes to keep from a wall
LEAST_GAP = 0.04  # m, where it must squeeze through
RIGHT_EDGE, LEFT_EDGE, TIGHT_RIGHT, TIGHT_LEFT = range(4)  # offsets that keep those two gaps


class Walls(NamedTuple):
    """What a route needs to know of the track."""

    rows: Array  # the reference line's
    gaps: Array  # m, float32 (rows, _COLUMNS): from a body along the line to the nearest wall
    edges: Array  # m (rows, 4)
    tightest: float  # 1/m that a route may bend


class Room(NamedTuple):
    """A reference line, and the walls around it. It never changes."""

    reference: ReferenceLine
    walls: Walls

    def __deepcopy__(self, memo: dict[int, Any]) -> "Room":
        return self


@functools.lru_cache(16)
def measure_room(
    track: Track, vehicle: VehicleParams, max_speed: float | None, pace: float
) -> Room:
    reference = route_line(track, vehicle, max_speed, pace)
    count = len(reference.rows)
    tightest = _STEERING_SHARE * reference.car.max_curvature
    walls = Walls(
        reference.rows, np.empty((count, _COLUMNS), np.float32), np.empty((count, 4)), tightest
    )
    _fill(reference.walls, vehicle.length / 2, vehicle.width / 2, walls)
    return Room(reference, walls)


@kernel(allocates=False)
def _fill(field: ClearanceField, half_length: float, half_width: float, walls: Walls) -> None:
    rows = walls.rows
    reach = half_length - 0.5 * half_width  # three discs cover the body
    for row in range(len(rows)):
        dx, dy = reach * rows[row, COS], reach * rows[row, SIN]
        for column in range(_COLUMNS):
            offset = (column - _MIDDLE) * CELL
            x, y = beside_row(rows, row, offset)
            least = math.inf
            for end in (-1.0, 0.0, 1.0):
                least = min(least, wall_distance(field, x + end * dx, y + end * dy))
            is_folded = offset * rows[row, CURVATURE] > _MOST_INWARD
            walls.gaps[row, column] = min(least - half_width, 0.0 if is_folded else math.inf)
        edges_around(walls.gaps[row], 0.0, walls.edges[row])


@kernel(allocates=False)
def wall_distance(field: ClearanceField, x: float, y: float) -> float:
    """Metres from a point to the nearest wall, interpolated between cells."""
    at = field.placement
    dx, dy = x - at.x, y - at.y
    column = (dx * at.cos + dy * at.sin) / at.resolution - 0.5
    row = (dy * at.cos - dx * at.sin) / at.resolution - 0.5
    if not (0.0 <= row < field.metres.shape[0] - 1 and 0.0 <= column < field.metres.shape[1] - 1):
        return 0.0
    total = 0.0
    for up in range(2):
        for right in range(2):
            metres = field.metres[int(row) + up, int(column) + right]
            weight = abs(1 - up - row % 1.0) * abs(1 - right - column % 1.0)
            total += weight * (metres if metres > 0.0 else -0.5 * at.resolution)
    return total


@kernel(allocates=False, inline=True)
def gap_at(gaps: Array, offset: float) -> float:
    """Metres from the walls to a body at `offset` in a row of `gaps`; negative in an overlap."""
    return gaps[min(max(int(offset / CELL + _MIDDLE + 0.5), 0), _COLUMNS - 1)]


@kernel(allocates=False)
def edges_around(gaps: Array, offset: float, edges: Array) -> None:
    """Fill `edges` (4,) for the free stretch of a row that holds `offset`, or lies uphill of it."""
    column = min(max(int(offset / CELL + _MIDDLE + 0.5), 1), _COLUMNS - 2)
    start = column
    for step in (-1, 1):
        while 0 < column + step < _COLUMNS - 1 and gaps[column] < min(
            gaps[column + step], WALL_GAP
        ):
            column += step
    # The raceline keeps its whole body as far from the walls as there is room for.
    for side, step in ((RIGHT_EDGE, -1), (LEFT_EDGE, 1)):
        for part, gap in ((0, WALL_GAP), (TIGHT_RIGHT, LEAST_GAP)):
            edge = column
            while 0 <= edge + step < _COLUMNS and gaps[edge + step] >= gap:
                edge += step
            if offset == 0.0:
                edge = max(edge, start) if step > 0 else min(edge, start)
            edges[part + side] = (edge - _MIDDLE) * CELL
