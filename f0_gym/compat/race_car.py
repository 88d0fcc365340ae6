"""What scripts find in `env.sim.agents`."""

import dataclasses

import numpy as np
import numpy.typing as npt

from f0_gym.compat.params import Params
from f0_gym.sim.lidar import cast_scan, make_scanner
from f0_gym.sim.sensors import LidarParams
from f0_gym.support.arrays import Array
from f0_gym.track.track import Track


class ScanSimulator:
    """The LIDAR's figures, and scans of the walls from any pose."""

    def __init__(self, track: Track, lidar: LidarParams) -> None:
        self.num_beams = lidar.beams
        self.fov = lidar.fov
        self.max_range = lidar.max_range
        self.angle_increment = lidar.fov / (lidar.beams - 1)
        self._track = track
        self._lidar = dataclasses.replace(lidar, offset=0.0)

    def get_increment(self) -> float:
        return self.angle_increment

    def scan(
        self, pose: npt.ArrayLike, rng: np.random.Generator | None, std_dev: float = 0.01
    ) -> Array:
        """Ranges in metres from a sensor at `pose` (x, y, yaw), with noise if there is an `rng`."""
        x, y, yaw = np.asarray(pose, float).tolist()
        ranges = np.empty(self.num_beams, np.float32)
        cast_scan(make_scanner(self._track, self._lidar), x, y, yaw, ranges)
        noise = 0.0 if rng is None else rng.normal(0.0, std_dev, self.num_beams)
        return ranges.astype(float) + noise


class RaceCar:
    """One car. What a script writes to `state` or `params` holds from the next step.

    `state` is x, y, steering angle, speed, yaw in [0, 2π), yaw rate and slip angle. The kinematic
    model has only the first five.
    """

    scan_simulator: ScanSimulator

    def __init__(self, params: Params, is_ego: bool, time_step: float, lidar: LidarParams) -> None:
        self.params = params
        self.is_ego = is_ego
        self.time_step = time_step
        self.num_beams = lidar.beams
        self.fov = lidar.fov
        self.scan_angles = lidar.angles
        self.state = np.zeros(7)
        self.in_collision = False
