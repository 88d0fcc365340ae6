"""Specks: the stray pixels that a mapping run leaves on open floor."""

import numpy as np
from scipy import ndimage, spatial

from f0_gym.support.arrays import Array
from f0_gym.track.extract.floor import EIGHT_WAYS, Floor
from f0_gym.track.grid import OccupancyGrid

_SPECK_AREA = 0.011  # m², four cells of 5 cm; a cone is larger
_HEAVY = 0.002  # specks for each free cell; where they are so many, they clump by chance
_HEAVY_EXTRA = 100  # specks more, so that a small map is not judged by a few
_CLUMP = 6  # cells
_STRIP_CELLS = 2_000_000  # counted at a time, as bincount copies its input at twice the size
_DOTS = 8  # in a row, to make a dotted wall
_DOTS_REACH = 0.9  # m, from the middle one
_DOTS_SCATTER = 0.04  # m, across the row
_DOTS_SLIMNESS = 5  # the least spread along the row, over that across it
_IN_SIGHT = 0.1  # m that a speck may lie beyond the first wall from the line
_BY_THE_WALL = 0.3  # m; no car passes between such a speck and the wall
_ACROSS = 1.5  # a speck is on the track within this many half-widths of the line


def find_specks(grid: OccupancyGrid) -> Array:
    """World points (N, 2) of the cells of free-standing walls so small that they are noise."""
    walls = ~grid.free
    labels, count = ndimage.label(walls, EIGHT_WAYS)
    sizes = np.zeros(count + 1, np.int64)
    for strip in np.array_split(labels, labels.size // _STRIP_CELLS + 1):
        sizes += np.bincount(strip.ravel(), minlength=count + 1)
    is_small = sizes <= max(_SPECK_AREA / grid.resolution**2, 2)
    if is_small.sum() > _HEAVY * sizes[0] + _HEAVY_EXTRA:
        is_small |= sizes <= _CLUMP
    is_small[0] = False
    rows, columns = np.nonzero(is_small[labels])
    points = grid.to_world(np.column_stack([columns, rows]) + 0.5)
    _, first, speck = np.unique(labels[rows, columns], return_index=True, return_inverse=True)
    return points[~_in_a_row(points[first])[speck]]


def clear(grid: OccupancyGrid, specks: Array) -> OccupancyGrid:
    """The grid with the cells at `specks` made free."""
    if not len(specks):
        return grid
    free = grid.free.copy()
    column, row = grid.to_cells(specks).astype(int).T
    free[row, column] = True
    return grid.with_free(free)


def specks_on_track(clean: Floor, specks: Array, line: Array) -> tuple[Array, Array]:
    """The specks on the track along `line`, and those of them that stand in a car's way."""
    distance, nearest = spatial.KDTree(line).query(specks)
    near = distance < _ACROSS * clean.clearance(line)[nearest]
    specks = specks[near]
    distance = distance[near]
    nearest = nearest[near]
    toward = (specks - line[nearest]) / np.maximum(distance, 1e-9)[:, None]
    to_wall = clean.roll(line[nearest], toward, 0.0, np.inf if len(specks) else 0.0)
    specks = specks[to_wall >= distance - _IN_SIGHT]
    return specks, specks[clean.clearance(specks) > _BY_THE_WALL]


def _in_a_row(points: Array) -> Array:
    """Whether each point is a dot of a wall that the LIDAR hit only here and there."""
    if len(points) < _DOTS:
        return np.zeros(len(points), bool)
    distances, neighbours = spatial.KDTree(points).query(points, _DOTS)
    offsets = points[neighbours] - points[neighbours].mean(axis=1, keepdims=True)
    covariances = offsets.transpose(0, 2, 1) @ offsets / _DOTS
    across, along = np.sqrt(np.abs(np.linalg.eigvalsh(covariances))).T
    is_slim = (across < _DOTS_SCATTER) & (along > _DOTS_SLIMNESS * across)
    straight = (distances[:, -1] < _DOTS_REACH) & is_slim
    in_a_row = np.zeros(len(points), bool)
    in_a_row[neighbours[straight]] = True
    return in_a_row
