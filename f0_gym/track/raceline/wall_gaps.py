"""The gaps between the walls and a car's rectangular body, as it moves along a line."""

from typing import NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid


class Gaps(NamedTuple):
    """The nearest wall to each of six parts of the body: its rear, middle and front on each side.

    Parts with no wall in range are left out.
    """

    point: Array  # int, the index of the point of the line on which the body is centred
    metres: Array  # from the body to the wall; negative where they overlap
    ahead: Array  # m from the body's centre, along it, to where it is nearest to the wall
    closing: Array  # the metres of gap that are lost as that place moves a metre to the left


class WallOutline:
    """The corners of the cells at which free space ends, indexed for searching."""

    def __init__(self, grid: OccupancyGrid) -> None:
        from scipy.spatial import KDTree

        free = np.pad(grid.free, 1).view(np.uint8)
        free_around = free[:-1, :-1] + free[1:, :-1] + free[:-1, 1:] + free[1:, 1:]
        self._corners = grid.to_world(np.argwhere(free_around % 4)[:, ::-1])
        self._tree = KDTree(self._corners)

    def gaps(self, line: Array, normals: Array, length: float, width: float, reach: float) -> Gaps:
        """The gaps of up to about `reach` metres around a body that points along `line` (N, 2)."""
        from scipy.spatial import KDTree

        radius = np.hypot(length, width) / 2 + reach
        pairs = KDTree(line).sparse_distance_matrix(self._tree, radius, output_type="ndarray")
        point = pairs["i"]
        dx, dy = (self._corners[pairs["j"]] - line[point]).T
        along = dx * normals[point, 1] - dy * normals[point, 0]
        across = dx * normals[point, 0] + dy * normals[point, 1]

        past_end = np.maximum(np.abs(along) - length / 2, 0.0)
        past_side = np.abs(across) - width / 2
        beside = past_end == 0.0
        metres = np.where(beside, past_side, np.hypot(past_end, np.maximum(past_side, 0.0)))
        sideways = np.where(beside, 1.0, np.maximum(past_side, 0.0) / np.maximum(metres, 1e-9))

        third = np.digitize(along, [-length / 6, length / 6])
        part = 6 * point + 2 * third + (across > 0)
        order = np.lexsort((metres, part))
        nearest = order[np.diff(part[order], prepend=-1) > 0]
        return Gaps(
            point[nearest],
            metres[nearest],
            np.clip(along[nearest], -length / 2, length / 2),
            (np.sign(across) * sideways)[nearest],
        )
