"""The map as cells, and the tables that kernels read it through."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd import where
from f0_gym.support.arrays import Array, Floats


class Placement(NamedTuple):
    """Where a grid lies in the world."""

    x: float  # m, the outer corner of cell (0, 0)
    y: float
    cos: float  # of the grid's yaw
    sin: float
    resolution: float  # m, a cell's side


class Walls(NamedTuple):
    """A map for beams and bodies: `track.grid.walls`.

    Attributes:
        placement: Where the grid lies in the world.
        boxes: uint32 (rows + 2, columns + 2). `boxes[row + 1, column + 1]` packs four bytes: for
            the quadrants (+x +y), (-x +y), (+x -y) and (-x -y), the side in cells of the largest
            free square that has this cell at its corner. A wall is 0, and so is the border.
    """

    placement: Placement
    boxes: Array


class ClearanceField(NamedTuple):
    """How far each cell is from the walls: `track.grid.clearance`.

    Attributes:
        placement: Where the grid lies in the world.
        metres: float32 (rows, columns), from each cell's centre to the nearest wall; 0 in a wall.
    """

    placement: Placement
    metres: Array


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """A map. All that is not `free`, and all beyond the edge, stops cars and beams.

    Attributes:
        free: bool (rows, columns). Row 0 is the image's bottom row, so rows run along the grid's
            +y.
        resolution: A cell's side, in m.
        origin: x, y and yaw of the outer corner of cell (0, 0).
    """

    free: Array
    resolution: float
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        free = np.array(self.free, dtype=bool, order="C")
        free.flags.writeable = False
        object.__setattr__(self, "free", free)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (np.packbits(self.free), self.free.shape, self.resolution, self.origin)

    def __deepcopy__(self, memo: dict[int, Any]) -> "OccupancyGrid":
        return self

    @functools.cached_property
    def placement(self) -> Placement:
        x, y, yaw = self.origin
        return Placement(float(x), float(y), math.cos(yaw), math.sin(yaw), float(self.resolution))

    @functools.cached_property
    def walls(self) -> Walls:
        rows, columns = self.free.shape
        sides = np.zeros((rows + 2, columns + 2, 4), np.uint8)
        _fill_box_sides(self.free, sides)
        return Walls(self.placement, sides.view("<u4")[..., 0])

    @functools.cached_property
    def clearance(self) -> ClearanceField:
        metres = np.zeros(self.free.shape, np.float32)
        columns = self.free.shape[1]
        _fill_clearance(self.free, float(self.resolution), metres, np.zeros((3, columns + 3)))
        return ClearanceField(self.placement, metres)

    def with_free(self, free: Array) -> "OccupancyGrid":
        """Other cells at the same place.

        Args:
            free: The new grid's `free`.
        """
        return OccupancyGrid(free, self.resolution, self.origin)

    def crop(self, keep: Array, margin: int) -> "OccupancyGrid":
        """The part of the grid around some of its cells.

        Args:
            keep: bool (rows, columns), true for those cells.
            margin: Cells to keep around the box that holds them.
        """
        rows = np.flatnonzero(keep.any(axis=1))
        columns = np.flatnonzero(keep.any(axis=0))
        if not len(rows):
            return self
        return self._part(np.array([[columns[0], rows[0]], [columns[-1], rows[-1]]]), margin)

    def crop_around(self, xy: Array, margin: float) -> "OccupancyGrid":
        """The part of the grid around some points.

        Args:
            xy: World points (N, 2).
            margin: Metres to keep around the box that holds them.
        """
        cells = np.clip(self.to_cells(xy), 0, np.array(self.free.shape[::-1]) - 1)
        return self._part(cells.astype(int), math.ceil(margin / self.resolution))

    def _part(self, cells: Array, margin: int) -> "OccupancyGrid":
        columns, rows = (
            slice(max(axis.min() - margin, 0), axis.max() + margin + 1) for axis in cells.T
        )
        if self.free[rows, columns].shape == self.free.shape:
            return self
        x, y = self.to_world((columns.start, rows.start))
        return OccupancyGrid(
            self.free[rows, columns], self.resolution, (float(x), float(y), self.origin[2])
        )

    def to_cells(self, xy: npt.ArrayLike) -> Array:
        """Fractional (column, row); cell (0, 0) spans [0, 1) in both.

        Args:
            xy: World points (..., 2).
        """
        at = self.placement
        turn = np.array([[at.cos, -at.sin], [at.sin, at.cos]])
        return (np.asarray(xy, float) - (at.x, at.y)) @ turn / at.resolution

    def to_world(self, cells: npt.ArrayLike) -> Array:
        """The inverse of `to_cells`.

        Args:
            cells: Fractional (column, row), (..., 2).
        """
        at = self.placement
        turn = np.array([[at.cos, at.sin], [-at.sin, at.cos]])
        return np.asarray(cells, float) * at.resolution @ turn + (at.x, at.y)

    def is_free(self, xy: npt.ArrayLike) -> Array:
        """Whether each point lies in a free cell.

        Args:
            xy: World points (..., 2).
        """
        column, row = np.moveaxis(np.floor(self.to_cells(xy)), -1, 0)
        rows, columns = self.free.shape
        inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        row, column = np.where(inside, [row, column], 0).astype(int)
        return inside & self.free[row, column]


def _unpack(bits: Array, shape: tuple[int, int], resolution: float, origin: Any) -> OccupancyGrid:
    free = np.unpackbits(bits, count=shape[0] * shape[1]).reshape(shape)
    return OccupancyGrid(free, resolution, origin)


@kernel(allocates=False, inline=True)
def to_cells(at: Placement, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A world point as fractional (column, row)."""
    dx, dy = x - at.x, y - at.y
    return (dx * at.cos + dy * at.sin) / at.resolution, (dy * at.cos - dx * at.sin) / at.resolution


@kernel(allocates=False, inline=True)
def clearance_at(field: ClearanceField, x: Floats, y: Floats) -> Floats:
    """Metres from a point to the nearest wall, to within a cell; 0 in a wall or off the map.

    Args:
        field: `track.grid.clearance`.
        x: The point's x in m, or a SIMD vector of them.
        y: Its y.
    """
    column, row = to_cells(field.placement, x, y)
    rows, columns = field.metres.shape
    inside = (row >= 0.0) & (row < rows) & (column >= 0.0) & (column < columns)
    cell = int(where(inside, row, 0.0)) * columns + int(where(inside, column, 0.0))
    return where(inside, field.metres.reshape(-1)[cell], 0.0)


@kernel(allocates=False)
def _fill_box_sides(free: Array, sides: Array) -> None:
    rows, columns = free.shape
    for quadrant in range(4):
        right = 1 - 2 * (quadrant & 1)
        up = 1 - (quadrant & 2)
        for i in range(rows):
            row = rows - i if up > 0 else i + 1
            side = 0
            for j in range(columns):
                column = columns - j if right > 0 else j + 1
                beyond = min(
                    sides[row + up, column, quadrant], sides[row + up, column + right, quadrant]
                )
                side = min(side, int(beyond), 254) + 1 if free[row - 1, column - 1] else 0
                sides[row, column, quadrant] = side


@kernel(allocates=False)
def _fill_clearance(free: Array, resolution: float, metres: Array, scratch: Array) -> None:
    """Felzenszwalb and Huttenlocher's exact distance transform (2012), in place.

    SciPy's takes 8 times the memory.
    """
    rows, columns = free.shape
    for row in range(rows):  # cells to the nearest wall below, and then below or above
        for column in range(columns):
            if free[row, column]:
                metres[row, column] = metres[row - 1, column] + 1.0 if row else 1.0
    for row in range(rows - 1, -1, -1):
        for column in range(columns):
            metres[row, column] = min(
                metres[row, column], metres[row + 1, column] + 1.0 if row < rows - 1 else 1.0
            )
    # Along a row the squared distance is the lower envelope of one parabola for each column, and
    # one for each edge.
    apex = scratch[0]
    height = scratch[1]
    begins = scratch[2]
    for row in range(rows):
        last = 0
        apex[0] = -1.0
        height[0] = 0.0
        begins[0] = -math.inf
        for column in range(columns + 1):
            squared = np.float64(metres[row, column]) ** 2 if column < columns else 0.0
            while True:
                rise = squared + column**2 - height[last] - apex[last] ** 2
                crossing = rise / (2.0 * (column - apex[last]))
                if crossing > begins[last]:
                    break
                last -= 1
            last += 1
            apex[last] = column
            height[last] = squared
            begins[last] = crossing
        for column in range(columns - 1, -1, -1):
            while begins[last] > column:
                last -= 1
            cells = math.sqrt((column - apex[last]) ** 2 + height[last])
            metres[row, column] = max(cells - 0.5, 0.0) * resolution
