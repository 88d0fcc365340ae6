"""Read the scan that a network was trained on from the LIDAR that a car has."""

import numpy as np

from f0_gym import LidarParams
from f0_gym.toolkit import Array


def match_beams(lidar: LidarParams, wanted: LidarParams, tolerance: float) -> Array:
    """For each beam `wanted`, the nearest of `lidar`, or -1 with none within `tolerance` rad."""
    apart = np.abs(lidar.angles - wanted.angles[:, None])
    return np.where(apart.min(axis=1) <= tolerance, apart.argmin(axis=1), -1)
