"""The part of a map that can hold a loop, at a resolution fit for searching it."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid

_CELL = 0.05  # m; finer maps are searched at about this
_MARGIN = 4.0  # m of open floor kept around the outermost wall
_MAX_CELLS = 12_000_000
_SPECK_AREA = 0.011  # m², four cells of 5 cm; a cone is larger
EIGHT_WAYS = np.ones((3, 3), bool)


@dataclass(frozen=True)
class Floor:
    """A grid with smooth look-ups of the distance to its walls."""

    grid: OccupancyGrid

    def clearance(self, xy: Array) -> Array:
        """Metres from world points (..., 2) to the nearest wall, interpolated between cells."""
        column, row = np.moveaxis(self.grid.to_cells(xy) - 0.5, -1, 0)
        return ndimage.map_coordinates(self.grid.clearance.metres, [row, column], order=1, output=float)

    def reach(self, points: Array, directions: Array, limit: float) -> Array:
        """Metres from each point along its direction until a wall comes within a hand's breadth, at most `limit`."""
        reach = np.zeros(len(points))
        moving = np.arange(len(points))
        while len(moving):
            room = self.clearance(points[moving] + directions[moving] * reach[moving, None])
            reach[moving] += room
            moving = moving[(room > max(0.1, self.grid.resolution)) & (reach[moving] < limit)]
        return np.minimum(reach, limit)

    @functools.cached_property
    def without_specks(self) -> "Floor":
        """Itself, if it has none."""
        specks = find_specks(self.grid)
        return (
            Floor(OccupancyGrid(self.grid.free | specks, self.grid.resolution, self.grid.origin))
            if specks.any()
            else self
        )


def find_specks(grid: OccupancyGrid) -> Array:
    """The cells of free-standing walls too small to be anything but noise."""
    labels, _ = ndimage.label(~grid.free, EIGHT_WAYS)
    is_speck = np.bincount(labels[~grid.free], minlength=1) <= max(_SPECK_AREA / grid.resolution**2, 2)
    is_speck[0] = False
    return is_speck[labels]


def trim(grid: OccupancyGrid) -> OccupancyGrid:
    """The grid without its padding, be that wall or open floor."""
    grid = grid.crop(grid.free, margin=1)
    return grid if grid.free.all() else grid.crop(~grid.free, margin=round(_MARGIN / grid.resolution))


def rescale(grid: OccupancyGrid) -> OccupancyGrid:
    """The grid at about the search's resolution. A coarser cell is free only if all of it is."""
    free, resolution = grid.free, grid.resolution
    merged = max(int(_CELL * 1.2 / resolution), int(np.ceil(np.sqrt(free.size / _MAX_CELLS))))
    split = min(round(resolution / _CELL - 0.1), int(np.sqrt(_MAX_CELLS / 4 / free.size)))
    if merged > 1:
        free = np.pad(free, [(0, -side % merged) for side in free.shape])
        free = functools.reduce(np.logical_and, (free[offset::merged] for offset in range(merged)))
        free = functools.reduce(np.logical_and, (free[:, offset::merged] for offset in range(merged)))
        return OccupancyGrid(free, resolution * merged, grid.origin)
    if split > 1:
        return OccupancyGrid(free.repeat(split, axis=0).repeat(split, axis=1), resolution / split, grid.origin)
    return grid
