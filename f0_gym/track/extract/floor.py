"""The part of a map that can hold a loop, at a resolution fit for searching it."""

import functools

import numpy as np
from scipy import ndimage

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid

EIGHT_WAYS = np.ones((3, 3), bool)
_CELL = 0.05  # m; maps are searched at about this
_MERGED_CELL = 1.2 * _CELL  # m, the most that finer cells are merged to
_SPLIT_BIAS = 0.1  # cells; so that one of 1.5 times _CELL is not split
_MARGIN = 4.0  # m of open floor kept around the outermost wall
_MAX_CELLS = 12_000_000


class Floor:
    """A map trimmed and rescaled, with smooth look-ups of the distance to its walls."""

    def __init__(self, grid: OccupancyGrid) -> None:
        self.grid = _rescale(grid)

    def clearance(self, xy: Array) -> Array:
        """Metres from world points (..., 2) to the nearest wall, interpolated between cells."""
        column, row = np.moveaxis(self.grid.to_cells(xy) - 0.5, -1, 0)
        return ndimage.map_coordinates(
            self.grid.clearance.metres, [row, column], order=1, output=float
        )

    def roll(self, points: Array, directions: Array, radius: float, limit: float) -> Array:
        """Metres, up to `limit`, that a disc rolls from each point before it meets a wall."""
        rolled = np.zeros(len(points))
        moving = np.arange(len(points))
        while len(moving):
            centres = points[moving] + directions[moving] * rolled[moving, None]
            slack = self.clearance(centres) - radius
            rolled[moving] += np.maximum(slack, 0.0)
            moving = moving[(slack > self.grid.resolution / 2) & (rolled[moving] < limit)]
        return np.minimum(rolled, limit)

    def at_open_edge(self, xy: Array, within: float) -> Array:
        """Whether each world point (N, 2) is near a place where free floor runs off the map."""
        size = np.array(self.grid.free.shape[::-1])
        cells = np.clip(self.grid.to_cells(xy).astype(int), 0, size - 1)
        near = within / self.grid.resolution
        last = size - 1
        column, row = np.where(cells < near, 0, np.where(cells > last - near, last, cells)).T
        return ((column != cells[:, 0]) | (row != cells[:, 1])) & self.grid.free[row, column]


def trim(grid: OccupancyGrid) -> OccupancyGrid:
    """The grid without its padding, be that wall or open floor."""
    grid = grid.crop(grid.free, margin=1)
    if grid.free.all():
        return grid
    return grid.crop(~grid.free, margin=round(_MARGIN / grid.resolution))


def region_at(grid: OccupancyGrid, xy: Array) -> OccupancyGrid:
    """The grid with only that floor left free which joins the free point `xy`."""
    labels, _ = ndimage.label(grid.free, EIGHT_WAYS)
    column, row = grid.to_cells(xy).astype(int)
    return grid.with_free(labels == labels[row, column])


def _rescale(grid: OccupancyGrid) -> OccupancyGrid:
    """A coarser cell is free only if all of it is."""
    free = grid.free
    resolution = grid.resolution
    merged = max(int(_MERGED_CELL / resolution), int(np.ceil(np.sqrt(free.size / _MAX_CELLS))))
    split = min(round(resolution / _CELL - _SPLIT_BIAS), int(np.sqrt(_MAX_CELLS / 4 / free.size)))
    if merged > 1:
        free = np.pad(free, [(0, -side % merged) for side in free.shape], mode="edge")
        free = functools.reduce(np.logical_and, (free[i::merged] for i in range(merged)))
        free = functools.reduce(np.logical_and, (free[:, i::merged] for i in range(merged)))
        return OccupancyGrid(free, resolution * merged, grid.origin)
    if split > 1:
        free = free.repeat(split, axis=0).repeat(split, axis=1)
        return OccupancyGrid(free, resolution / split, grid.origin)
    return grid
