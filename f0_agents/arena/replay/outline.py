"""The floor of a track as polygons: small in a page, and sharp at any zoom."""

import functools
import math

import numpy as np
from scipy import ndimage
from skimage import measure

from f0_gym import OccupancyGrid, Track
from f0_gym.toolkit import Array

_MARGIN = 6.0  # m of the map around a loop
_MOST_EDGES = 120_000  # between free and other cells; a map with more is drawn coarser
_MOST_POINTS = 20_000
_TOLERANCE = 0.2  # cells
_SPECK_POINTS = 24  # a shorter contour would shrink away if it were smoothed
_MOST_BLUR = 2.0  # points of a contour, as a standard deviation


@functools.lru_cache(maxsize=8)
def floor_outline(track: Track, start: tuple[float, float] | None) -> list[Array]:
    """The floor that the loop, or else `start`, lies on, as polygons (K, 2) to fill even-odd."""
    anchors = track.centerline if start is None else np.array([start])
    grid = track.grid.crop_around(anchors, _MARGIN) if start is None else track.grid
    floor = _floor_under(grid, anchors)
    cells_per_pixel = 1
    while _count_edges(floor) > _MOST_EDGES:
        floor = measure.block_reduce(floor, 2, np.mean) > 0.5
        cells_per_pixel *= 2
    contours = sorted(measure.find_contours(np.pad(floor, 1), 0.5), key=len, reverse=True)
    polygons = []
    points = 0
    for contour in map(_simplify, contours):  # specks come last, and are what a crowded map loses
        if (points := points + len(contour)) > _MOST_POINTS:
            break
        polygons.append(grid.to_world((contour[:, ::-1] - 0.5) * cells_per_pixel))
    return polygons


def _floor_under(grid: OccupancyGrid, points: Array) -> Array:
    """The free cells that are connected to any of the world `points`; all, if none is free."""
    regions, _ = ndimage.label(grid.free)
    last_cell = np.array(regions.shape[::-1]) - 1
    column, row = np.clip(grid.to_cells(points).astype(int), 0, last_cell).T
    driven = np.setdiff1d(regions[row, column], [0])
    return np.isin(regions, driven) if len(driven) else grid.free


def _count_edges(floor: Array) -> int:
    return sum(int(np.count_nonzero(np.diff(floor, axis=axis))) for axis in (0, 1))


def _simplify(contour: Array) -> Array:
    """A closed contour without the steps of its cells, and without its repeated last point."""
    if len(contour) > _SPECK_POINTS:
        blur = min(math.log10(len(contour)), _MOST_BLUR)
        smooth = ndimage.gaussian_filter1d(contour[:-1], blur, axis=0, mode="wrap")
        contour = measure.approximate_polygon(np.vstack([smooth, smooth[:1]]), _TOLERANCE)
    return contour[: -1 : math.ceil(len(contour) / (_MOST_POINTS / 2))]
