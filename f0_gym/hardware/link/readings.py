"""What a car measures, and how it becomes what the simulator would show."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from f0_gym.sim.sensors import LidarParams
from f0_gym.support.arrays import Array

# No-returns that span no more than this are dropouts; wider ones are open space.
_WIDEST_GAP = math.radians(1.0)
_TRAVEL_STEP = 0.01  # s
# m/s² sideways. Odometry takes tyres never to slip, and at speed claims far more.
_MOST_GRIP = 20.0
_MOST_TRAVEL_STEPS = 1000
_SWERVE_TIME = 0.1  # s by which a car's yaw rate may lag that of odometry
_GAIN_MEMORY = 30.0  # m
_GAIN_PRIOR = 0.5  # m of driving that a gain of 1 counts as
_GAIN_LIMITS = (0.5, 2.0)


@dataclass(frozen=True)
class Scan:
    """One sweep, in the car's heading, from right to left."""

    time: float  # s, on the car's clock
    first: float  # rad
    step: float  # rad, above 0
    ranges: Array  # float32 m; NaN where nothing came back

    @classmethod
    def clean(
        cls, time: float, first: float, step: float, ranges: Array, nearest: float, farthest: float
    ) -> "Scan":
        """From a sensor's raw ranges, in which all outside its limits are codes for no return."""
        with np.errstate(invalid="ignore"):
            valid = (ranges > max(nearest, 0.0)) & (ranges <= farthest) & np.isfinite(ranges)
            # -inf: too near to measure.
            ranges = np.where(valid, ranges, np.where(ranges == -np.inf, nearest, np.nan))
        if step < 0.0:
            first = first + step * (len(ranges) - 1)
            step = -step
            ranges = ranges[::-1]
        return cls(time, first, step, np.ascontiguousarray(ranges, np.float32))

    @property
    def angles(self) -> Array:
        return self.first + self.step * np.arange(len(self.ranges))

    def nearest_beams(self, angles: Array) -> Array:
        """The beam that looks along each angle, or -1 where the sensor is blind."""
        beams = np.rint(
            ((angles - self.first + self.step / 2) % math.tau) / self.step - 0.5
        ).astype(int)
        return np.where(beams < len(self.ranges), beams, -1)

    def resample(self, lidar: LidarParams) -> Array:
        """The ranges of `lidar`'s beams.

        Each is a measured one, as a mean across an edge would be a phantom wall.
        """
        beams = self.nearest_beams(lidar.angles)
        ranges = np.where(beams >= 0, self._without_dropouts()[beams], np.nan)
        return np.fmin(ranges, np.float32(lidar.max_range))

    def _without_dropouts(self) -> Array:
        missing = np.isnan(self.ranges)
        returns = np.flatnonzero(~missing)
        gaps = np.flatnonzero(missing)
        if not len(returns):
            return self.ranges
        places = np.searchsorted(returns, gaps)
        edges = np.concatenate([[-1], returns, [len(missing)]])
        narrow = edges[places + 1] - edges[places] - 1 <= max(_WIDEST_GAP / self.step, 1.0)
        before = returns[np.maximum(places - 1, 0)]
        after = returns[np.minimum(places, len(returns) - 1)]
        filled = self.ranges.copy()
        filled[gaps[narrow]] = np.minimum(self.ranges[before], self.ranges[after])[narrow]
        return filled


class Travel(NamedTuple):
    """How the rear axle moved by odometry, in its frame at the start."""

    ahead: float  # m
    left: float  # m
    turn: float  # rad
    swerve: float  # rad: how much the yaw rate changed lately, times the duration


def reckon(odometry: Array, start: float, end: float) -> Travel:
    """Integrate rows of (time, speed, yaw rate) from `start` to `end`, which may be the earlier."""
    steps = min(int(abs(end - start) / _TRAVEL_STEP) + 1, _MOST_TRAVEL_STEPS)
    step = (end - start) / steps
    times = start + step * (np.arange(steps) + 0.5)
    most = _MOST_GRIP / np.maximum(np.abs(odometry[:, 1]), 1.0)
    yaw_rates = odometry[:, 2].clip(-most, most)
    moves, turns = (
        step * np.interp(times, odometry[:, 0], rates) for rates in (odometry[:, 1], yaw_rates)
    )
    headings = np.cumsum(turns) - turns / 2
    earlier = step * np.interp(times - _SWERVE_TIME, odometry[:, 0], yaw_rates)
    ahead = moves @ np.cos(headings)
    left = moves @ np.sin(headings)
    return Travel(
        float(ahead), float(left), float(turns.sum()), float(np.abs(turns - earlier).sum())
    )


class OdometryGain:
    """The factor from odometry's distances to true ones, learned from the poses of the last few
    dozen metres.
    """

    def __init__(self) -> None:
        # m by poses, and by odometry
        self._sums = np.full(2, _GAIN_PRIOR)
        self._pending = np.zeros(2)

    @property
    def value(self) -> float:
        return min(max(float(self._sums[0] / self._sums[1]), _GAIN_LIMITS[0]), _GAIN_LIMITS[1])

    def add(self, by_poses: float, by_odometry: float, is_sure: bool = True) -> None:
        """Note a move ahead.

        Along a bare corridor poses only repeat odometry, so moves wait for one that `is_sure`.
        """
        self._pending += np.sign(by_odometry) * np.array([by_poses, by_odometry])
        if is_sure:
            self._sums = self._sums * math.exp(-self._pending[1] / _GAIN_MEMORY) + self._pending
            self._pending = np.zeros(2)


def move_pose(pose: Array, ahead: float, left: float = 0.0, turn: float = 0.0) -> Array:
    """`pose` (x, y, yaw) after a move in its own frame."""
    x, y, yaw = pose
    cos, sin = math.cos(yaw), math.sin(yaw)
    return np.array(
        [
            x + ahead * cos - left * sin,
            y + ahead * sin + left * cos,
            math.remainder(yaw + turn, math.tau),
        ]
    )


def pose_changes(before: Array, after: Array) -> Array:
    """The moves (..., 3) between poses, as (ahead, left, turn) in the heading halfway."""
    change = after - before
    turn = (change[..., 2] + math.pi) % math.tau - math.pi
    cos, sin = np.cos(before[..., 2] + turn / 2), np.sin(before[..., 2] + turn / 2)
    dx, dy = change[..., 0], change[..., 1]
    return np.stack([dx * cos + dy * sin, dy * cos - dx * sin, turn], axis=-1)
