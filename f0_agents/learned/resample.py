"""One LIDAR's scan as another would have seen it."""

import numpy as np

from f0_gym import LidarParams
from f0_gym.toolkit import Array

_MEDIAN_REACH = 2  # beams to each side, at most


class Resampler:
    """Turns scans of `source` into scans of `target`, from the same point."""

    def __init__(self, source: LidarParams, target: LidarParams) -> None:
        self._angles = source.angles
        self._max_range = min(source.max_range, target.max_range)
        self._wanted = target.angles.clip(self._angles[0], self._angles[-1])
        # Beyond the field of view, suppose that the last wall seen runs on parallel to the car.
        sideways = np.abs(np.sin(self._wanted)) / np.maximum(np.abs(np.sin(target.angles)), 1e-3)
        self._stretch = np.where(
            (self._wanted == target.angles) | (source.beams == 1), 1.0, sideways
        )
        # A denser scan has beams to spare, and their median rids it of noise and dropouts.
        density = (source.beams / source.fov) / (target.beams / target.fov)
        self._reach = min(int(density / 2), _MEDIAN_REACH)
        nearest = np.interp(self._wanted, self._angles, np.arange(source.beams)).round().astype(int)
        self._windows = (nearest[:, None] + np.arange(-self._reach, self._reach + 1)).clip(
            0, source.beams - 1
        )

    def __call__(self, scan: Array) -> Array | None:
        """NaN and ranges of zero or less are filled in from their neighbours.

        None if there are no others.
        """
        if np.shape(scan) != self._angles.shape:
            raise ValueError(
                f"the race's LIDAR has {len(self._angles)} beams, "
                f"but the scan's shape is {np.shape(scan)}"
            )
        ranges = np.minimum(scan, self._max_range)
        valid = ranges > 0.0
        if not valid.all():
            if not valid.any():
                return None
            ranges = np.interp(self._angles, self._angles[valid], ranges[valid])
        if self._reach:
            return np.sort(ranges[self._windows])[:, self._reach] * self._stretch
        # Nearly linear along a wall.
        return self._stretch / np.interp(self._wanted, self._angles, 1.0 / ranges)
