"""The floor of a track as polygons: small in a page, and sharp at any zoom."""

import functools
import math

import numpy as np
from scipy import ndimage
from skimage import measure

from f0_gym import Track
from f0_gym.toolkit import Array

_MARGIN = 6.0  # m of the map around a loop
_MOST_EDGES = 120_000  # between free and other cells; a map with more is drawn coarser
_MOST_POINTS = 20_000
_TOLERANCE = 0.2  # cells


@functools.lru_cache(maxsize=8)
def floor_outline(track: Track, start: tuple[float, float] | None) -> list[Array]:
    """Closed polygons (K, 2) in the world, for even-odd filling: the floor that the loop, or else
    `start`, lies on.
    """
    anchors = track.centerline if start is None else np.array([start])
    grid = track.grid.crop_around(anchors, _MARGIN) if start is None else track.grid
    regions, _ = ndimage.label(grid.free)
    column, row = np.clip(
        grid.to_cells(anchors).astype(int), 0, np.array(regions.shape[::-1]) - 1
    ).T
    driven = np.setdiff1d(regions[row, column], [0])
    floor = np.isin(regions, driven) if len(driven) else grid.free
    coarseness = 1
    while (
        np.count_nonzero(np.diff(floor, axis=0)) + np.count_nonzero(np.diff(floor, axis=1))
        > _MOST_EDGES
    ):
        floor = measure.block_reduce(floor, 2, np.mean) > 0.5
        coarseness = 2 * coarseness
    contours = sorted(measure.find_contours(np.pad(floor, 1), 0.5), key=len, reverse=True)
    polygons = []
    points = 0
    for contour in contours:  # specks come last, and are what a crowded map loses
        if len(contour) > 24:
            smooth = ndimage.gaussian_filter1d(
                contour[:-1], min(math.log10(len(contour)), 2.0), axis=0, mode="wrap"
            )
            contour = measure.approximate_polygon(np.vstack([smooth, smooth[:1]]), _TOLERANCE)
        contour = contour[: -1 : math.ceil(len(contour) / (_MOST_POINTS / 2))]
        if (points := points + len(contour)) > _MOST_POINTS:
            break
        polygons.append(grid.to_world((contour[:, ::-1] - 0.5) * coarseness))
    return polygons
