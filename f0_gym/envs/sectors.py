"""A short scan that loses nothing narrow: the least range in each sector."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.sim.sensors import LidarParams
from f0_gym.support.arrays import Array

_LEAST_SINE = 1e-3


class Sectors:
    """Turns scans of `lidar` into `count` equal sectors over `fov` radians.

    Every beam within `fov` belongs to a sector. A sector that holds no beam takes the nearest.
    """

    def __init__(self, lidar: LidarParams, count: int, fov: float) -> None:
        angles = lidar.angles
        width = fov / count
        middles = (np.arange(count) + 0.5) * width - fov / 2
        edges = np.linspace(-fov / 2 - 1e-6, fov / 2 + 1e-6, count + 1)
        cuts = np.searchsorted(angles, edges)
        nearest = np.abs(angles - middles[:, None]).argmin(axis=1)
        is_empty = cuts[:-1] == cuts[1:]
        self._beams = lidar.beams
        self._firsts = np.where(is_empty, nearest, cuts[:-1])
        self._stops = np.where(is_empty, nearest + 1, cuts[1:])
        # Beyond the field of view, suppose that the last wall seen runs on parallel to the car.
        is_beyond = is_empty & (np.abs(middles) > lidar.fov / 2) & (lidar.beams > 1)
        sideways = np.abs(np.sin(angles[nearest])) / np.abs(np.sin(middles)).clip(_LEAST_SINE)
        self._stretch = np.where(is_beyond, sideways, 1.0).astype(np.float32)

    def __call__(self, scans: Array) -> Array:
        """From (cars, beams) to (cars, sectors).

        Ranges that are NaN, zero or less are left out. A scan with no others gives NaN.
        """
        if scans.shape[1:] != (self._beams,):
            raise ValueError(
                f"the race's LIDAR has {self._beams} beams, "
                f"but the scan's shape is {scans.shape[1:]}"
            )
        least = np.empty((len(scans), len(self._firsts)), np.float32)
        _find_least(np.array(scans, np.float32, order="C"), self._firsts, self._stops, least)
        return least * self._stretch


@kernel(allocates=False)
def _find_least(scans: Array, firsts: Array, stops: Array, least: Array) -> None:
    for car in range(len(scans)):
        last = np.float32(math.nan)
        for sector in range(len(firsts)):
            nearest = np.float32(math.inf)
            has_range = False
            for beam in range(np.uint64(firsts[sector]), np.uint64(stops[sector])):
                distance = scans[car, beam]
                has_range |= distance > 0.0
                nearest = distance if (distance > 0.0) & (distance < nearest) else nearest
            last = nearest if has_range else last  # a sector with no range takes its neighbour's
            least[car, sector] = last
        for sector in range(len(firsts) - 2, -1, -1):
            if math.isnan(least[car, sector]):
                least[car, sector] = least[car, sector + 1]
